"""A and B from the files and columns that the command line names."""

import argparse
import codecs
import contextlib
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, Matrix, computed, dense, to_numpy
from ftls_gpu._files import formats as files
from ftls_gpu._files.cells.spelling import is_unnamed
from ftls_gpu._files.table import BLANK, CHOOSE, INDEX, ROW_NUMBERS, TEXT, ReadOptions, Table, listed

from . import model_flags, times
from .arguments import whole
from .times import Times

Load = Callable[[Table, list[list[int]]], list[Matrix]]

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
#: The name of a column of numbers that says when or what a row is.
_ROW_NAME = re.compile(r"(?i)(?:year|month|week|day|date|time(?:stamp)?|id)\b")
#: Some of those names, which are seldom a predictor's.
_NO_MEASUREMENT = re.compile(r"(?i)day|date|timestamp|(?:\w+[ _])?id")
_MAX_NAMING_COLUMNS = 4


class Column(NamedTuple):
    """A named column: number ``place`` of the matrix ``values``; or, with no place, the vector ``values``."""

    name: str
    values: Any
    place: int | None = None


class Dataset(NamedTuple):
    A: Matrix
    B: Matrix
    predictors: list[str]
    responses: list[str]
    #: The options of `tls` that the flags for the error model give.
    model: dict[str, Any]
    #: The table that holds A, which knows the rows that were left out.
    table: Table
    #: The labels for ``--group``.
    groups: Column | None = None
    #: For ``--window``, the date or label of each row, as an Arrow array; if the file has one.
    row_labels: Column | None = None
    #: The column of ``--times``, which then takes the place of ``row_labels``.
    times: Times | None = None
    #: All that the files hold, if the rows are to be written out again.
    columns: Sequence[Column] = ()

    def used_rows(self, inliers: Array | None) -> int:
        """How many rows were fitted: the ``inliers`` of a robust fit, or else those with a weight above zero."""
        if inliers is not None:
            return int(to_numpy(inliers).sum())
        weights = self.model.get("weights")
        return int(self.A.shape[0] if weights is None or isinstance(weights, str) else (weights > 0).sum())

    def outliers(self, inliers: Array) -> Array:
        """For each row, whether a robust fit left it out though its weight is above zero. The result is on the host."""
        weights, left_out = self.model.get("weights"), ~to_numpy(inliers)
        return left_out if weights is None or isinstance(weights, str) else left_out & computed(weights > 0)

    def freedom(self, rows: int, rank: int) -> int:
        """The degrees of freedom that a fit of this rank leaves to so many rows."""
        return max(rows - rank - bool(self.model.get("fit_intercept")), 0) * len(self.responses)


def add_arguments(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    kinds = "delimited text, a workbook, Parquet, .npy, .npz, .mat or Matrix Market; - for standard input"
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
    text.add_argument("--summary-rows", choices=("drop", "keep"), help="what to do with rows such as Total or Mean")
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


def read(
    options: argparse.Namespace, load: Load = Table.load, with_model: bool = False, every_column: bool = False
) -> Dataset:
    """Read the files that the flags name.

    ``with_model`` says that the command has the flags for the error model. ``every_column`` also keeps the columns that
    are not fitted, for ``--output``.
    """
    with contextlib.ExitStack() as open_files:
        tables = _tables(options, open_files)
        left, right = tables[0], tables[-1]
        roles = model_flags.columns_in(left, options) if with_model else model_flags.Roles()
        predictors, responses = _columns(left, right, options, roles)
        k = len(predictors + responses)
        model = model_flags.column_options(options, left, roles, predictors, k) if with_model else {}
        numbers = {"A": predictors, "B": responses if left is right else [], **roles.numbers(predictors[0])}
        numbers = {role: columns for role, columns in numbers.items() if columns}
        left.group = roles.group
        needs_labels = with_model and options.window and not roles.times
        naming = _naming_columns(left, set(chain(roles.group, *numbers.values()))) if needs_labels else []
        labels = list(dict.fromkeys([*roles.group, *roles.times, *naming]))
        loaded, left_columns = _load(left, numbers, labels, every_column, load)
        right_columns: dict[int, Column] = {}
        if left is not right:
            more, right_columns = _load(right, {"B": responses}, [], every_column, load)
            loaded |= more
    advice = left.advice_on_scarce(set(chain(*numbers.values())))
    if left.dropped and (m := loaded["A"].shape[0]) < (getattr(options, "rank", None) or len(predictors)):
        raise ValueError(
            f"{left.source} has {f'only {m}' if m else 'no'} row{'s' * (m != 1)} of numbers without a missing value, "
            f"of {m + left.dropped:,}{advice or f'; {CHOOSE}'}"
        )
    if not loaded["A"].shape[0]:
        raise ValueError(f"{left.source} has no rows of numbers")
    if left.dropped:
        left.notes.append(f"{left.source}: left out {left.dropped:,} of its rows, for missing values{advice}")
    names = [list(map(left.label, predictors)), list(map(right.label, responses))]
    _warn_of_choices(tables, predictors, names[0] + names[1], options)
    model |= model_flags.row_options(loaded, roles, options, left)
    groups = _group_labels(left, left_columns[roles.group[0]]) if roles.group else None
    row_labels = _row_labels(left, {column: left_columns[column] for column in naming})
    row_times = _times(left, roles.times[0], left_columns, groups, options) if roles.times else None
    columns = [left_columns[column] for column in sorted(left_columns)] if every_column else []
    # The two tables of one file may share their columns.
    shared = set(left.names) if left.source == right.source else set()
    columns += [each for _, each in sorted(right_columns.items()) if each.name not in shared]
    return Dataset(
        loaded["A"],
        loaded["B"],
        names[0],
        names[1],
        model,
        left,
        groups,
        row_labels,
        row_times,
        columns,
    )


def _tables(options: argparse.Namespace, open_files: contextlib.ExitStack) -> list[Table]:
    reading = ReadOptions(*(getattr(options, name) for name in ReadOptions._fields))
    paths = [options.file] if options.b_file is None else [options.file, options.b_file]
    if [*paths, getattr(options, "noise_cov", None)].count(files.STANDARD_INPUT) > 1:
        raise ValueError("only one file can be -, for standard input")
    tables = [table for path in paths for table in files.read(path, reading, open_files)]
    if len(tables) > 2:
        raise ValueError(f"too many matrices for A and B: {', '.join(table.source for table in tables)}")
    if len(tables) == 2:  # Else both A and B would have a "column 1".
        tables[1].noun = "B column"
        tables[0].or_drop = tables[1].or_drop = ""
    if options.drop_missing and (len(tables) > 1 or tables[0].chunks is None):
        raise ValueError("--drop-missing needs A and B in one table: text, a workbook or Parquet")
    return tables


def _columns(
    left: Table, right: Table, options: argparse.Namespace, roles: model_flags.Roles
) -> tuple[list[int], list[int]]:
    """Choose the columns of A, in ``left``, and of B, in ``right``. A default takes none that has another role."""
    predictors = left.find("--predictors", options.predictors or ())
    responses, taken = right.find("--response", options.response or ()), roles.taken
    if left is right:
        responses = responses or [left.last_but("--response", taken)]
    else:
        responses = responses or right.all_but("--response")
    predictors = predictors or left.all_but("--predictors", {*taken, *responses * (left is right)})
    if not responses:
        raise ValueError(f"{right.source} has no column of numbers for B")
    if not predictors:
        raise ValueError(
            f"{left.source} has no column left for A, of {left.width - left.margin} in all"
            + f", without {_described(left, left.unused)}" * any(left.unused.values())
            + "; a fit needs one of numbers for A and one for B, or B in a second file"
        )
    if left is right and (both := set(predictors).intersection(responses)):
        raise ValueError(f"{left.label(min(both))!r} is in both A and B; choose B with --response")
    if both := set(roles.group).intersection(predictors + responses * (left is right)):
        raise ValueError(f"--group: {left.label(min(both))!r} is the same all through a group, so it cannot be fitted")
    left.passed_over -= {*predictors, *responses * (left is right)}
    return predictors, responses


def _load(
    table: Table, numbers: dict[str, list[int]], labels: Sequence[int], every_column: bool, load: Load
) -> tuple[dict[str, Matrix], dict[int, Column]]:
    """Read a table. Return a matrix for each role in ``numbers``, and the columns ``labels``, or else every column."""
    wanted = [c for c in range(table.width) if table.unused.get(c) != BLANK] if every_column else labels
    places = {c: (role, place) for role, columns in numbers.items() for place, c in enumerate(columns) if wanted}
    table.kept = [column for column in wanted if column not in places]
    loaded = dict(zip(numbers, load(table, list(numbers.values())), strict=True))
    columns = {c: Column(table.label(c), loaded[places[c][0]], places[c][1]) for c in wanted if c in places}
    if table.kept and table.cells:
        columns |= {
            c: Column(table.label(c), each) for c, each in zip(table.kept, table.cells(table.kept), strict=True)
        }
    elif table.kept:
        (others,) = table.load([table.kept])
        columns |= {column: Column(table.label(column), others, place) for place, column in enumerate(table.kept)}
    return loaded, columns


def _naming_columns(table: Table, taken: Collection[int]) -> list[int]:
    """The first few columns that are not ``taken``, and may give each row a date or a label."""
    found = [column for column, why in table.unused.items() if why in (TEXT, INDEX, ROW_NUMBERS)]
    found += [column for column, name in enumerate(table.names) if _ROW_NAME.match(name)]
    return [column for column in dict.fromkeys(found) if column not in taken][:_MAX_NAMING_COLUMNS]


def _row_labels(table: Table, columns: dict[int, Column]) -> Column | None:
    """Choose the column that best tells the rows apart: the one with the most distinct values, and text in a tie."""
    if not columns:
        return None
    import pyarrow

    best, most = None, (0, False)
    for number, column in columns.items():
        name = column.name if table.names and not is_unnamed(table.names[number]) else "label"
        with contextlib.suppress(pyarrow.ArrowException):  # A column of lists, say, labels nothing.
            values = _in_arrow(column)
            if (merit := (len(values.unique()), not pyarrow.types.is_integer(values.type))) > most:
                best, most = Column(name, values), merit
    return best


def _times(
    table: Table, number: int, columns: dict[int, Column], groups: Column | None, options: argparse.Namespace
) -> Times:
    """Convert the column of ``--times``, which is ``columns[number]``."""
    column = columns[number]
    if column.place is not None and column.values.dtype.kind == "c":  # In a complex matrix, the times are complex too.
        if (values := dense(column.values[:, [column.place]])[:, 0]).imag.any():
            raise ValueError(f"--times: {column.name!r} holds complex numbers; choose another column")
        column = Column(column.name, values.real)
    name = "time" if table.names and is_unnamed(table.names[number]) else column.name
    return times.read(table, name, _in_arrow(column), groups and groups.values, options)


def _in_arrow(column: Column) -> Any:
    import pyarrow

    values = column.values if column.place is None else dense(column.values[:, [column.place]])[:, 0]
    if isinstance(values, np.ndarray):
        values = pyarrow.array(values.astype(values.dtype.newbyteorder("=")), from_pandas=True)
    return values.cast(values.type.value_type) if pyarrow.types.is_dictionary(values.type) else values


def _group_labels(table: Table, column: Column) -> Column:
    """Convert the column of ``--group`` to NumPy. Refuse a row with no label, and warn of labels that look alike."""
    import pyarrow

    values = _in_arrow(column)
    if pyarrow.types.is_nested(values.type):
        raise ValueError(f"--group: {column.name!r} holds {values.type}, not labels; choose another column")
    is_number = pyarrow.types.is_integer(values.type) or pyarrow.types.is_floating(values.type)
    absent = np.asarray(values.is_null(nan_is_null=True))
    labels = np.asarray(values if is_number else values.cast("string"))
    if (absent := absent if is_number else absent | (labels == "")).any():
        row = table.own_rows(absent.argmax()) + 1
        raise ValueError(
            f"--group: {table.source} has no label in {column.name!r} for row {row:,} of its data; "
            "fill it in, or remove the row"
        )
    spellings: dict[str, str] = {}
    for label in () if is_number else map(str, dict.fromkeys(labels)):
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(".")
        if (other := spellings.setdefault(plain, label)) != label:
            warnings.warn(
                f"--group: {other!a} and {label!a} are two groups; if they are one, spell them alike", stacklevel=1
            )
            break
    return Column(column.name, labels)


def _described(table: Table, columns: Collection[int]) -> str:
    """List unused columns with their reasons, as "'id', 'site' (text) and column 1 (row numbers)"."""
    by_reason = defaultdict(list)
    for column in sorted(columns):
        named = table.names and table.names[column]
        by_reason[table.unused[column]].append(repr(table.label(column)) if named else table.label(column))
    return " and ".join(f"{listed(names)} ({reason})" for reason, names in by_reason.items() if reason != BLANK)


def _warn_of_choices(
    tables: Sequence[Table], predictors: list[int], fitted: list[str], options: argparse.Namespace
) -> None:
    """Warn of all that was left out, or was fitted though it may not be data."""
    left, notes = tables[0], [note for table in tables for note in table.notes]
    for table in tables:
        passed = table.passed_over
        if table.arrays and len(tables) > 1 and table.source == tables[-1].source == left.source:
            passed = {c for c in passed if table.label(c) not in fitted} if table is left else set()
        if described := _described(table, passed):
            notes.append(f"{table.source}: left out {described}")
    doubts = {
        column: "is named like a date or a label"
        for column in predictors
        if _NO_MEASUREMENT.fullmatch(left.label(column))
    }
    doubts |= {column: "counts the rows" for column in predictors if column in left.counters}
    if doubts and len(predictors) > 1 and not options.predictors:
        notes.append(
            f"{left.source}: {left.label(min(doubts))!r} {doubts[min(doubts)]}, and is fitted as a predictor; "
            "if that is not meant, choose them with --predictors"
        )
    for note in notes:
        warnings.warn(note, stacklevel=1)
