"""Fit A X = B to the columns of a file."""

import argparse
import contextlib
import json

import numpy as np

from ftls_gpu import TLSResult, ftls, tls
from ftls_gpu._api.driver import NONGENERIC_CHOICES
from ftls_gpu._backends.matrices import dense, is_cupy, is_dask
from ftls_gpu._files import streaming
from ftls_gpu._numerics.linalg import Array, to_numpy
from ftls_gpu._results.summary import describe
from ftls_gpu._solvers.exact import auto as exact
from ftls_gpu._solvers.sketched import auto as sketched

from . import dataset, model_flags, plot, scheduling
from .arguments import whole
from .placement import Placement, where


def add_arguments(parser: argparse.ArgumentParser) -> None:
    dataset.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one object instead of the summary")
    parser.add_argument("--plot", metavar="IMAGE", nargs="?", const="fit.png", help="draw the fit (default: fit.png)")
    model_flags.add_arguments(parser)

    large = parser.add_argument_group("large files", "these are streamed by Dask, if it is installed")
    large.add_argument("--stream", action="store_true", help="stream the file, however small")
    large.add_argument("--scheduler", metavar="ADDRESS", help="solve on this Dask cluster, whose workers see the file")

    solver = parser.add_argument_group("solver")
    solver.add_argument("--eps", type=float, help="sketch, for a cost within a factor 1 + EPS of the optimum")
    solver.add_argument("--seed", type=whole(0), default=0, help="of the sketch (default: 0)")
    solver.add_argument(
        "--method",
        default="auto",
        help=f"{', '.join(exact.METHODS)}; with --eps, {', '.join(sketched.METHODS)} (default: auto)",
    )
    solver.add_argument("--rank", type=whole(0), help="keep only this many directions")
    solver.add_argument("--lam", type=float, help="lower each singular value of the fit by LAM (default: 0)")
    solver.add_argument(
        "--nongeneric",
        choices=NONGENERIC_CHOICES,
        help="what to do if no X attains the optimum (default: truncate; with --eps, split)",
    )


def run(options: argparse.Namespace) -> int:
    _check_method(options.method, options.eps)
    if options.plot:
        plot.check(options.plot)
    placement = Placement.chosen(options.device)
    with contextlib.ExitStack() as cleanup:
        loader = streaming.Loader(cleanup, options.stream, on_cluster=bool(options.scheduler))
        if options.scheduler:
            cleanup.enter_context(scheduling.on_cluster(options.scheduler))
        data = dataset.read(options, loader, with_model=True)
        if not options.scheduler and (is_dask(data.A) or is_dask(data.B)):
            cleanup.enter_context(scheduling.locally())
        fit = _fitted(data, placement, options)
        print(_as_json(fit) if options.json else describe(fit, data.predictors, data.responses, where(fit.x)))
        if options.plot:
            plot.save(options.plot, data, fit)
    return 0


def _fitted(data: dataset.Dataset, placement: Placement, options: argparse.Namespace) -> TLSResult:
    long = {"A": data.A, "B": dense(data.B)[:, 0] if data.B.shape[1] == 1 else data.B}
    long |= {name: value for name in ("weights", "noise_std") if hasattr(value := data.model.get(name), "ndim")}
    chosen = {name: getattr(options, name) for name in ("method", "rank", "lam", "nongeneric")}
    arguments = data.model | dict(zip(long, placement.place(list(long.values())), strict=True))
    arguments |= {name: value for name, value in chosen.items() if value is not None}
    return tls(**arguments) if options.eps is None else ftls(**arguments, eps=options.eps, rng=options.seed)


def _check_method(method: str, eps: float | None) -> None:
    """Before the read, which may be long."""
    if method not in (exact.METHODS if eps is None else sketched.METHODS):
        raise ValueError(
            f"--method must be one of {', '.join(exact.METHODS)} without --eps, "
            f"or one of {', '.join(sketched.METHODS)} with it; got {method!r}"
        )


def _as_json(fit: TLSResult) -> str:
    fields = {"intercept": fit.intercept, "residual_variance": fit.residual_variance}
    if hasattr(fit, "stderr"):
        fields |= {"stderr": fit.stderr, "intercept_stderr": fit.intercept_stderr}
    route = {"rank": fit.rank, "method": fit.method, "device": "cuda" if is_cupy(fit.x) else "cpu"}
    first = {"x": _plain(fit.x), "cost": _plain(fit.cost)}
    return json.dumps(first | route | {name: _plain(value) for name, value in fields.items()})


def _plain(values: Array) -> object:
    values = np.asarray(values) if isinstance(values, float) else to_numpy(values)
    if values.dtype.kind == "c":
        return {"real": _plain(values.real), "imag": _plain(values.imag)}
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()  # JSON has no infinity.
