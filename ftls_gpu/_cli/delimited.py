"""Tables in text: cells between commas, semicolons, tabs or spaces."""

import array
import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import accumulate, chain, islice
from typing import BinaryIO, NamedTuple

import numpy as np

from .._linalg import Array
from .table import Table

# Not a spreadsheet's #N/A, #DIV/0! or ####, nor a column named "#": skipping those would lose data.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#*[,;]|#+\t)")
_QUOTED = re.compile(r'"[^"]*"')
_BLANK = " \t\r\n,;\x1a"
_SAMPLE_LINES = 20


class TextOptions(NamedTuple):
    skip_rows: int
    #: None to tell from the first rows.
    header: bool | None


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_delimited(path: str, file: BinaryIO, options: TextOptions, open_files: ExitStack) -> Table:
    text = open_files.enter_context(_decoded(path, file))
    rows = _rows(path, islice(enumerate(text, 1), options.skip_rows, None))
    top = list(islice(rows, 2))
    if not top:
        raise ValueError(f"{path} has no data" + f" after line {options.skip_rows}" * bool(options.skip_rows))
    first = top[0]
    if len(top) == 2 and len(top[1].cells) > len(first.cells):
        raise _uneven(path, top[1], first, f"; if line {first.line} is a title, pass --skip-rows {first.line}")
    has_header = _has_header(path, top) if options.header is None else options.header
    if has_header and len(top) == 1:
        raise ValueError(f"{path} has a header on line {first.line}, but no rows of numbers")

    def load(groups: list[list[int]]) -> list[Array]:
        numbers = _numbers(table, first, chain(top[has_header:], rows), list(chain(*groups)))
        return np.split(numbers, list(accumulate(map(len, groups)))[:-1], axis=1)

    table = Table(path, len(first.cells), [cell.strip() for cell in first.cells] if has_header else (), load)
    return table


def _decoded(path: str, file: BinaryIO) -> io.TextIOWrapper:
    head = file.read(4096)
    file.seek(0)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in head:
        raise ValueError(f"{path} is not UTF-8 text, .npy, .npz or Matrix Market; save it as one of those")
    else:
        encoding = "utf-8-sig"
    # Digits are the same in every code page, so an unknown one can spoil only a name.
    return io.TextIOWrapper(file, encoding, errors="replace")


def _rows(path: str, numbered_lines: Iterable[tuple[int, str]]) -> Iterator[_Row]:
    """The rows that are not blank or comments, without their empty cells at the end."""
    lines = ((number, line) for number, line in numbered_lines if line.strip(_BLANK) and not _COMMENT.match(line))
    sample = list(islice(lines, _SAMPLE_LINES))
    delimiter = _delimiter([_QUOTED.sub("_", line).strip() for _, line in sample])
    current = 0

    def texts() -> Iterator[str]:
        nonlocal current
        for number, line in chain(sample, lines):
            current = number
            yield line.replace("\t", " ").strip() if delimiter == " " else line

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield _Row(current, cells)
    except csv.Error as error:
        raise ValueError(f"{path}, line {current}: {error}; is a quote left open above?") from error


def _delimiter(lines: list[str]) -> str:
    """The one that most lines have. A comma comes after the others, as it may be part of a number."""
    for candidate in ";\t,":
        if 2 * sum(candidate in line for line in lines) > len(lines):
            aligned = candidate == "\t" and any(re.search(r"\d +[-+.\d]", line) for line in lines[1:])
            return " " if aligned and all(map(_is_number, lines[-1].split())) else candidate
    # A single column may have a name of several words.
    return " " if any(len(line.split()) > 1 for line in lines[1:] or lines) else ","


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _has_header(path: str, top: list[_Row]) -> bool:
    first, second = top[0], top[-1]
    numeric = list(map(_is_number, first.cells))
    if not any(numeric):
        return True
    if all(numeric):
        counts_up = first.cells == [str(column) for column in range(len(first.cells))]
        if counts_up and len(first.cells) > 1 and any("." in cell for cell in second.cells):
            warnings.warn(
                f"{path}: line {first.line} was read as data, but looks like the column numbers that pandas writes; "
                "pass --header or --no-header",
                stacklevel=1,
            )
        return False
    if numeric == list(map(_is_number, second.cells)):
        return False
    raise ValueError(
        f"{path}, line {first.line} has both numbers and other cells, such as {first.cells[numeric.index(False)]!r}; "
        f"pass --header if it names the columns, or --skip-rows {first.line} to leave it out"
    )


def _numbers(table: Table, first: _Row, rows: Iterable[_Row], columns: list[int]) -> Array:
    values, lines = array.array("d"), array.array("q")
    for row in rows:
        if len(row.cells) != table.width:
            raise _uneven(table.source, row, first)
        try:
            values.extend(map(float, map(row.cells.__getitem__, columns)))
        except ValueError:
            column = next(column for column in columns if not _is_number(row.cells[column]))
            raise _bad_cell(table, row.line, column, row.cells[column].strip()) from None
        lines.append(row.line)
    numbers = np.frombuffer(values).reshape(-1, len(columns))
    finite = np.isfinite(numbers)
    if not finite.all():
        index, place = divmod(int(finite.argmin()), len(columns))
        raise _bad_cell(table, lines[index], columns[place], str(numbers[index, place]))
    return numbers


def _uneven(path: str, row: _Row, first: _Row, remedy: str = "; fill in or remove that row") -> ValueError:
    return ValueError(
        f"{path}, line {row.line} has {len(row.cells)} values but line {first.line} has {len(first.cells)}{remedy}"
    )


def _bad_cell(table: Table, line: int, column: int, cell: str) -> ValueError:
    if "," in cell and _is_number(re.sub("[,.]", "", cell)):
        remedy = "write numbers with a decimal point and no thousands separator"
    else:
        remedy = "correct it, or choose other columns with --predictors and --response"
    problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
    return ValueError(f"{table.source}, line {line}, {table.label(column)}: {problem}; {remedy}")
