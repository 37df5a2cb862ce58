"""Fit A X = B to the columns of a file, with no intercept."""

import argparse
import contextlib
import json
import math
from typing import NamedTuple

from .. import TLSResult, ftls, tls
from .._api import NONGENERIC_CHOICES
from .._backends.matrices import Matrix, dense, is_cupy
from .._solvers import exact, sketched
from .._summary import describe
from . import files
from .delimited import TextOptions
from .placement import Placement, to_host, where
from .table import Table


class _Data(NamedTuple):
    A: Matrix
    B: Matrix
    predictors: list[str]
    responses: list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="CSV or other delimited text, .npy, .npz or Matrix Market")
    parser.add_argument("b_file", metavar="B_FILE", nargs="?", help="a second file, which holds B")
    parser.add_argument("--json", action="store_true", help="print one object with x, cost, rank, method and device")

    columns = parser.add_argument_group("columns", "COLUMNS are names or numbers from 1, with commas between them")
    columns.add_argument("--response", metavar="COLUMNS", action="append", help="those of B (default: the last)")
    columns.add_argument("--predictors", metavar="COLUMNS", action="append", help="those of A (default: the others)")

    text = parser.add_argument_group("text files")
    text.add_argument("--skip-rows", metavar="N", type=_count, default=0, help="leave out the first N lines")
    text.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the first row is names (default: detect)"
    )

    solver = parser.add_argument_group("solver")
    solver.add_argument("--eps", type=float, help="sketch, for a cost within a factor 1 + EPS of the optimum")
    solver.add_argument("--seed", type=_count, default=0, help="of the sketch (default: 0)")
    solver.add_argument(
        "--method",
        default="auto",
        help=f"{', '.join(exact.METHODS)}; with --eps, {', '.join(sketched.METHODS)} (default: auto)",
    )
    solver.add_argument("--rank", type=_count, help="keep only this many directions")
    solver.add_argument("--lam", type=float, help="lower each singular value of the fit by LAM (default: 0)")
    solver.add_argument(
        "--nongeneric",
        choices=NONGENERIC_CHOICES,
        help="what to do if no X attains the optimum (default: truncate; with --eps, split)",
    )


def run(options: argparse.Namespace) -> int:
    _check_method(options.method, options.eps)
    placement = Placement.chosen(options.device)
    data = _read(options)
    A, B = placement.place([data.A, dense(data.B)[:, 0] if data.B.shape[1] == 1 else data.B])
    shared = {
        name: value for name in ("method", "rank", "lam", "nongeneric") if (value := vars(options)[name]) is not None
    }
    fit = tls(A, B, **shared) if options.eps is None else ftls(A, B, eps=options.eps, rng=options.seed, **shared)
    print(_as_json(fit) if options.json else describe(fit, data.predictors, data.responses, where(A)))
    return 0


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 to 2**63 - 1, not {text!r}")
    return int(text)


def _check_method(method: str, eps: float | None) -> None:
    """Before the read, which may be long."""
    if method not in (exact.METHODS if eps is None else sketched.METHODS):
        raise ValueError(
            f"--method must be one of {', '.join(exact.METHODS)} without --eps, "
            f"or one of {', '.join(sketched.METHODS)} with it; got {method!r}"
        )


def _read(options: argparse.Namespace) -> _Data:
    text = TextOptions(options.skip_rows, options.header)
    with contextlib.ExitStack() as open_files:
        paths = [options.file] if options.b_file is None else [options.file, options.b_file]
        tables = [table for path in paths for table in files.read(path, text, open_files)]
        if len(tables) > 2:
            raise ValueError(f"too many matrices for A and B: {', '.join(table.source for table in tables)}")
        left, right = tables[0], tables[-1]
        predictors = left.find("--predictors", options.predictors or ())
        responses = right.find("--response", options.response or ())
        if left is right:
            predictors, responses = _within_one(left, predictors, responses)
            A, B = left.load([predictors, responses])
        else:
            predictors, responses = predictors or left.all_but("--predictors"), responses or right.all_but("--response")
            (A,), (B,) = left.load([predictors]), right.load([responses])
    return _Data(A, B, list(map(left.label, predictors)), list(map(right.label, responses)))


def _within_one(table: Table, predictors: list[int], responses: list[int]) -> tuple[list[int], list[int]]:
    responses = responses or [table.width - 1]
    predictors = predictors or table.all_but("--predictors", responses)
    if not predictors:
        raise ValueError(
            f"{table.source} has no column left for A, of {table.width} in all; "
            "a fit needs one for A and one for B, or B in a second file"
        )
    if both := set(predictors).intersection(responses):
        raise ValueError(f"{table.label(min(both))!r} is in both A and B; choose B with --response")
    return predictors, responses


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
