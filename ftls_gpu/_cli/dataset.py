"""A and B from the files and columns that the command line names."""

import argparse
import codecs
import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from ftls_gpu._backends.matrices import Matrix, dense
from ftls_gpu._files import formats as files
from ftls_gpu._files.table import ReadOptions, Table

from . import model_flags
from .arguments import whole

Loader = Callable[[Table, list[list[int]]], list[Matrix]]

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


class Dataset(NamedTuple):
    A: Matrix
    B: Matrix
    predictors: list[str]
    responses: list[str]
    #: The options of `tls` that the flags for the error model give.
    model: dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    kinds = "CSV or other delimited text, .xlsx, Parquet, .npy, .npz or Matrix Market"
    parser.add_argument("file", metavar="FILE", nargs="?" if optional else None, help=kinds)
    parser.add_argument("b_file", metavar="B_FILE", nargs="?", help="a second file, which holds B")

    columns = parser.add_argument_group("columns", "COLUMNS are names or numbers from 1, with commas between them")
    columns.add_argument("--response", metavar="COLUMNS", action="append", help="those of B (default: the last)")
    columns.add_argument("--predictors", metavar="COLUMNS", action="append", help="those of A (default: the others)")

    text = parser.add_argument_group("tables", "each of these is detected if it is not given")
    text.add_argument("--skip-rows", metavar="N", type=whole(0), default=0, help="leave out the first N lines")
    text.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    text.add_argument("--delimiter", type=_delimiter, help="between cells: a character, tab or space")
    text.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    text.add_argument("--encoding", type=_encoding, help="such as utf-8, utf-16 or cp1251")
    text.add_argument("--sheet", help="of a workbook: its name, or its number from 1")
    text.add_argument("--drop-missing", action="store_true", help="leave out rows where a chosen cell is not a number")


def _delimiter(text: str) -> str:
    if len(found := _DELIMITERS.get(text, text)) != 1 or not found.isascii() or found in '"\r\n.-+' or found.isalnum():
        raise argparse.ArgumentTypeError(
            f"must be one character that is not part of a number, tab or space, not {text!r}"
        )
    return found


def _encoding(text: str) -> str:
    try:
        "".encode(text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"there is no text encoding named {text!r}") from None
    return codecs.lookup(text).name


def read(options: argparse.Namespace, load: Loader = Table.load, with_model: bool = False) -> Dataset:
    with contextlib.ExitStack() as open_files:
        tables = _tables(options, open_files)
        left, right = tables[0], tables[-1]
        weights, errors = model_flags.columns_in(left, options) if with_model else ([], [])
        predictors, responses = _columns(left, right, options, {*weights, *errors} - {None})
        model = model_flags.small_options(options, left, predictors, len(predictors + responses)) if with_model else {}
        groups = {
            "A": predictors,
            "B": responses if left is right else [],
            "weights": weights,
            "errors": [predictors[0] if column is None else column for column in errors],
        }
        groups = {name: columns for name, columns in groups.items() if columns}
        loaded = dict(zip(groups, load(left, list(groups.values())), strict=True))
        B = loaded["B"] if left is right else load(right, [responses])[0]
    if not loaded["A"].shape[0]:
        raise ValueError(f"{left.source} has no rows of numbers" + " without a missing value" * bool(left.dropped))
    if left.dropped:
        warnings.warn(f"{left.source}: left out {left.dropped:,} of its rows, for missing values", stacklevel=1)
    if weights:
        model["weights"] = dense(loaded["weights"])[:, 0]
    if errors:
        model["noise_std"] = model_flags.entry_errors(loaded["errors"], errors, options.noise_kind)
    return Dataset(loaded["A"], B, list(map(left.label, predictors)), list(map(right.label, responses)), model)


def _tables(options: argparse.Namespace, open_files: contextlib.ExitStack) -> list[Table]:
    reading = ReadOptions(*(getattr(options, name) for name in ReadOptions._fields))
    paths = [options.file] if options.b_file is None else [options.file, options.b_file]
    tables = [table for path in paths for table in files.read(path, reading, open_files)]
    if len(tables) > 2:
        raise ValueError(f"too many matrices for A and B: {', '.join(table.source for table in tables)}")
    if options.drop_missing and (len(tables) > 1 or tables[0].chunks is None):
        raise ValueError("--drop-missing needs A and B in one table: text, .xlsx or Parquet")
    return tables


def _columns(left: Table, right: Table, options: argparse.Namespace, taken: set[Any]) -> tuple[list[int], list[int]]:
    """Those of A and of B. By default, none that is ``taken`` for weights or errors."""
    predictors = left.find("--predictors", options.predictors or ())
    responses = right.find("--response", options.response or ())
    if left is right:
        responses = responses or [max(set(range(left.width)) - taken, default=0)]
    else:
        responses = responses or right.all_but("--response")
    predictors = predictors or left.all_but("--predictors", [*taken, *responses * (left is right)])
    if not predictors:
        raise ValueError(
            f"{left.source} has no column left for A, of {left.width} in all; "
            "a fit needs one for A and one for B, or B in a second file"
        )
    if left is right and (both := set(predictors).intersection(responses)):
        raise ValueError(f"{left.label(min(both))!r} is in both A and B; choose B with --response")
    return predictors, responses
