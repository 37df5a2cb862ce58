"""The column of ``--times``, as dates, durations or numbers that suit the span of ``--window``."""

import argparse
import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array
from ftls_gpu._files import dates
from ftls_gpu._files.cells import spelling
from ftls_gpu._files.table import Table


class Times(NamedTuple):
    name: str
    #: The Arrow array that the file holds, which results show.
    cells: Any
    #: The NumPy array that `batched_tls` takes, and whether it was converted from time zones to UTC.
    values: Array
    in_utc: bool


def read(table: Table, name: str, cells: Any, groups: Array | None, options: argparse.Namespace) -> Times:
    """Convert the Arrow array ``cells``. Refuse a time that is missing, unreadable or falling, with its own row."""

    def row(place: int) -> str:
        return f"row {table.own_rows(place) + 1:,}"

    def shown(place: int) -> str:
        return repr(str(cells[place])[:60])

    where, has_unit = f"--times: {table.source}", isinstance(options.window, str)
    if (absent := _absent(cells)).any():
        raise ValueError(
            f"{where} has no time in {name!r} for {row(absent.argmax())} of its data; fill it in, or remove the row"
        )
    try:
        values, in_utc = _converted(cells, name, options.decimal)
    except dates.CellError as error:
        raise ValueError(f"{where}, {row(error.place)} of its data, {name}: {shown(error.place)} {error}") from error
    if (compact := _compact_dates(values)) is not None:
        if has_unit:
            values = compact
        else:
            warnings.warn(
                f"--times: {name!r} is taken for numbers; if it holds dates, give --window a unit, such as 30D",
                stacklevel=1,
            )
    _check_span(name, values, options.window)
    if fall := _first_fall(values, groups):
        before, after = fall
        raise ValueError(
            f"{where}, {row(after)} of its data, {name}: {shown(after)} is earlier than {shown(before)} in "
            f"{row(before)}{', of the same group' * (groups is not None)}; sort the rows by time, oldest first"
            + ", or name the series with --group if there are several"
            * (groups is None)
        )
    return Times(name, cells, values, in_utc)


def _absent(cells: Any) -> Array:
    """For each cell, whether it is empty, is not finite, or has a word such as NA."""
    from pyarrow import compute, types

    absent = cells.is_null()
    if types.is_floating(cells.type):
        return ~np.isfinite(np.asarray(cells))
    if _is_text(cells):
        words = r"^\s*(?:[-–—?.*#]*|#?n[./]?a\.?|na[nt]|null|none|missing|[-+]?inf)\s*$"
        absent = compute.or_kleene(absent, compute.match_substring_regex(cells, words, ignore_case=True))
    return np.asarray(absent)


def _is_text(cells: Any) -> bool:
    return str(cells.type) in ("string", "large_string")


def _converted(cells: Any, name: str, decimal: str | None) -> dates.Parsed:
    import pyarrow
    from pyarrow import types

    kind = cells.type
    if _is_text(cells):
        is_number = spelling.is_number(str(cells[0]))
        return dates.Parsed(_numbers(cells.to_pylist(), decimal)) if is_number else dates.parse(cells)
    if types.is_time(kind):
        return dates.Parsed(np.asarray(cells.cast(pyarrow.time64("ns")).cast("int64")).view("m8[ns]"))
    if types.is_decimal(kind):
        return dates.Parsed(np.asarray(cells.cast("float64")))
    if any(test(kind) for test in (types.is_integer, types.is_floating, types.is_date, types.is_duration)):
        return dates.Parsed(np.asarray(cells))
    if types.is_timestamp(kind):
        return dates.Parsed(np.asarray(cells), bool(kind.tz))
    raise ValueError(f"--times: {name!r} holds {kind}, not dates or numbers; choose another column")


def _numbers(texts: list[str], decimal: str | None) -> Array:
    """Read numbers that the file's reader kept as text, such as 007 or nanoseconds since 1970."""
    if all(map(spelling.is_whole, texts)):
        with contextlib.suppress(OverflowError):
            return np.array(list(map(int, texts)), np.int64)
    shown = spelling.marks_shown(texts)
    decimal = decimal or max(shown, key=shown.__getitem__, default=None)
    if not decimal and (doubtful := [place for place, text in enumerate(texts) if "," in text]):
        raise dates.CellError(doubtful[0], "has a comma that may mark decimals or thousands; say which with --decimal")
    numbers = np.array([spelling.parse(text, decimal or ".") for text in texts], np.float64)
    if not (finite := np.isfinite(numbers)).all():
        raise dates.CellError(int(finite.argmin()), "is not a number, as the first is; correct it")
    return numbers


def _compact_dates(values: Array) -> Array | None:
    """The dates that whole numbers such as 20240131 spell, or None if they are not all such."""
    import pyarrow

    if values.dtype.kind in "iu" and values.min() >= 1800_01_01 and values.max() <= 2200_01_01:
        with contextlib.suppress(dates.CellError):
            return dates.parse(pyarrow.array(values).cast("string")).values
    return None


def _check_span(name: str, values: Array, window: float | str) -> None:
    """Refuse a span with a unit for numbers, and one with no unit for dates."""
    if values.dtype.kind in "mM" and not isinstance(window, str):
        raise ValueError(
            f"--times: {name!r} holds dates or times, so --window needs a unit, such as {window}D or {window}min; "
            "for a number of rows, leave out --times"
        )
    if values.dtype.kind not in "mM" and isinstance(window, str):
        raise ValueError(f"--times: {name!r} holds numbers, so --window must be a number in their unit; got {window!r}")


def _first_fall(values: Array, groups: Array | None) -> tuple[int, int] | None:
    """The places of the first two consecutive rows of one group whose times fall, or None."""
    groups = np.zeros(len(values), bool) if groups is None else groups
    order = np.argsort(groups, kind="stable")
    before, after = order[:-1], order[1:]
    falls = np.flatnonzero((values[after] < values[before]) & (groups[after] == groups[before]))
    if not len(falls):
        return None
    first = falls[after[falls].argmin()]
    return int(before[first]), int(after[first])
