"""Fit A X = B to the columns of a file, with no intercept."""

import argparse
import json
import math

from .. import TLSResult, ftls, tls
from .._api import NONGENERIC_CHOICES
from .._backends.matrices import dense, is_cupy
from .._solvers import exact, sketched
from .._summary import describe
from . import dataset
from .arguments import whole
from .placement import Placement, to_host, where


def add_arguments(parser: argparse.ArgumentParser) -> None:
    dataset.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one object with x, cost, rank, method and device")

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
    placement = Placement.chosen(options.device)
    data = dataset.read(options)
    A, B = placement.place([data.A, dense(data.B)[:, 0] if data.B.shape[1] == 1 else data.B])
    shared = {
        name: value for name in ("method", "rank", "lam", "nongeneric") if (value := vars(options)[name]) is not None
    }
    fit = tls(A, B, **shared) if options.eps is None else ftls(A, B, eps=options.eps, rng=options.seed, **shared)
    print(_as_json(fit) if options.json else describe(fit, data.predictors, data.responses, where(A)))
    return 0


def _check_method(method: str, eps: float | None) -> None:
    """Before the read, which may be long."""
    if method not in (exact.METHODS if eps is None else sketched.METHODS):
        raise ValueError(
            f"--method must be one of {', '.join(exact.METHODS)} without --eps, "
            f"or one of {', '.join(sketched.METHODS)} with it; got {method!r}"
        )


def _as_json(fit: TLSResult) -> str:
    x = to_host(fit.x)
    return json.dumps(
        {
            "x": {"real": x.real.tolist(), "imag": x.imag.tolist()} if x.dtype.kind == "c" else x.tolist(),
            "cost": fit.cost if math.isfinite(fit.cost) else None,  # JSON has no infinity.
            "rank": fit.rank,
            "method": fit.method,
            "device": "cuda" if is_cupy(fit.x) else "cpu",
        }
    )
