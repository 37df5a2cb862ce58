"""A and B from the files and columns that the command line names."""

import argparse
import contextlib
from typing import NamedTuple

from .._backends.matrices import Matrix
from . import files
from .arguments import whole
from .delimited import TextOptions
from .table import Table


class Dataset(NamedTuple):
    A: Matrix
    B: Matrix
    predictors: list[str]
    responses: list[str]


def add_arguments(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    kinds = "CSV or other delimited text, .npy, .npz or Matrix Market"
    parser.add_argument("file", metavar="FILE", nargs="?" if optional else None, help=kinds)
    parser.add_argument("b_file", metavar="B_FILE", nargs="?", help="a second file, which holds B")

    columns = parser.add_argument_group("columns", "COLUMNS are names or numbers from 1, with commas between them")
    columns.add_argument("--response", metavar="COLUMNS", action="append", help="those of B (default: the last)")
    columns.add_argument("--predictors", metavar="COLUMNS", action="append", help="those of A (default: the others)")

    text = parser.add_argument_group("text files")
    text.add_argument("--skip-rows", metavar="N", type=whole(0), default=0, help="leave out the first N lines")
    text.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the first row is names (default: detect)"
    )


def read(options: argparse.Namespace) -> Dataset:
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
    return Dataset(A, B, list(map(left.label, predictors)), list(map(right.label, responses)))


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
