"""Fit A X = B to the columns of a file."""

import argparse
import contextlib
import warnings
from typing import Any

from ftls_gpu import batched_tls, ftls, tls
from ftls_gpu._common.matrices import dense, is_dask
from ftls_gpu._files import streaming, writing
from ftls_gpu._files.table import Table

from . import (
    dataset,
    json_report,
    library_errors,
    many,
    many_flags,
    model_flags,
    output,
    plot,
    robust_flags,
    scheduling,
    summary,
)
from .arguments import choices_of, whole
from .placement import Placement

_EXACT_METHODS, _SKETCHED_METHODS = choices_of(tls, "method"), choices_of(ftls, "method")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    dataset.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one object instead of the summary")
    parser.add_argument("--plot", metavar="IMAGE", nargs="?", const="fit.png", help="draw the fit (default: fit.png)")
    parser.add_argument("--output", metavar="FILE", help="write the rows and their fit as .csv, .xlsx or .parquet")
    model_flags.add_arguments(parser)
    robust_flags.add_arguments(parser)
    many_flags.add_arguments(parser)

    large = parser.add_argument_group("large files", "these are streamed by Dask, if it is installed")
    large.add_argument("--stream", action="store_true", help="stream the file, however small")
    large.add_argument("--scheduler", metavar="ADDRESS", help="solve on this Dask cluster, whose workers see the file")

    solver = parser.add_argument_group("solver")
    solver.add_argument("--eps", type=float, help="sketch, for a cost within a factor 1 + EPS of the optimum")
    solver.add_argument("--seed", type=whole(0), default=0, help="of the sketch (default: 0)")
    solver.add_argument(
        "--method",
        default="auto",
        help=f"{', '.join(_EXACT_METHODS)}; with --eps, {', '.join(_SKETCHED_METHODS)} (default: auto)",
    )
    solver.add_argument("--rank", type=whole(0), help="keep only this many directions")
    solver.add_argument("--lam", type=float, help="lower each singular value of the fit by LAM (default: 0)")
    solver.add_argument(
        "--nongeneric",
        choices=choices_of(tls, "nongeneric"),
        help="what to do if no X attains the optimum (default: truncate; with --eps, split)",
    )


def run(options: argparse.Namespace) -> int:
    _check_method(options.method, options.eps)
    model_flags.check(options)
    robust_flags.check(options)
    is_many = many_flags.check(options)
    _check_targets(options)
    placement = Placement.chosen(options.device)
    with contextlib.ExitStack() as cleanup:
        loader = streaming.Loader(cleanup, options.stream, on_cluster=bool(options.scheduler))
        if options.scheduler:
            cleanup.enter_context(scheduling.on_cluster(options.scheduler))
        every_column = bool(options.output) and not is_many
        data = dataset.read(options, Table.load if is_many else loader, with_model=True, every_column=every_column)
        if not options.scheduler and (is_dask(data.A) or is_dask(data.B)):
            cleanup.enter_context(scheduling.locally())
        cleanup.enter_context(library_errors.naming_own_rows(data.table))
        arguments = _arguments(data, placement) | robust_flags.arguments(options)
        (_solve_many if is_many else _solve_one)(data, arguments, options)
    return 0


def _solve_one(data: dataset.Dataset, arguments: dict[str, Any], options: argparse.Namespace) -> None:
    chosen = {name: getattr(options, name) for name in ("method", "rank", "lam", "nongeneric")}
    arguments |= {name: value for name, value in chosen.items() if value is not None}
    with library_errors.naming_flags(options):
        fit = tls(**arguments) if options.eps is None else ftls(**arguments, eps=options.eps, rng=options.seed)
    # Files come first, as a reader of standard output may stop early.
    if options.output:
        output.save(options.output, data, fit, arguments["A"], arguments["B"])
    if options.plot:
        plot.save(options.plot, data, fit, arguments["A"], arguments["B"])
    print(json_report.of_fit(fit, data) if options.json else summary.of_fit(fit, data))


def _solve_many(data: dataset.Dataset, arguments: dict[str, Any], options: argparse.Namespace) -> None:
    arguments |= many_flags.arguments(data, options) | {"A": dense(arguments["A"]), "B": dense(arguments["B"])}
    with library_errors.naming_flags(options):
        result = batched_tls(**arguments)
    fits = many.Fits(result, data, many_flags.is_by_row(options))
    if fits.by_row and not fits.has_rows.any():
        warnings.warn("no window has enough rows for a fit; widen --window, or lower --min-rows", stacklevel=1)
    if options.output:
        names, columns = zip(*fits.columns(), strict=True)
        writing.write(options.output, names, [columns], len(columns[0]))
    if options.plot:
        plot.save_many(options.plot, fits)
    print(json_report.of_fits(fits) if options.json else fits.summary())


def _arguments(data: dataset.Dataset, placement: Placement) -> dict[str, Any]:
    """Return the fit's arguments, with each per-row array moved to the chosen device."""
    per_row = {"A": data.A, "B": dense(data.B)[:, 0] if data.B.shape[1] == 1 else data.B}
    per_row |= {name: value for name in ("weights", "noise_std") if hasattr(value := data.model.get(name), "ndim")}
    per_row |= {"noise_cov": value} if getattr(value := data.model.get("noise_cov"), "ndim", 0) == 3 else {}
    return data.model | dict(zip(per_row, placement.place(list(per_row.values())), strict=True))


def _check_targets(options: argparse.Namespace) -> None:
    inputs = [path for path in (options.file, options.b_file, options.noise_cov) if path]
    if options.output is not None:
        writing.check_target("--output", options.output, writing.ENDINGS, inputs)
    if options.plot:
        plot.check(options.plot, inputs)


def _check_method(method: str, eps: float | None) -> None:
    """Refuse a method that the solver lacks. This runs before the read, which may be long."""
    if method not in (_EXACT_METHODS if eps is None else _SKETCHED_METHODS):
        raise ValueError(
            f"--method must be one of {', '.join(_EXACT_METHODS)} without --eps, "
            f"or one of {', '.join(_SKETCHED_METHODS)} with it; got {method!r}"
        )
