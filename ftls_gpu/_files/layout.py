"""Finding the table among the first rows of a file: what separates its cells, and where its names and numbers begin."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .spelling import is_number

# Not a spreadsheet's #N/A, #DIV/0! or ####, nor a column named "#": skipping those would lose data.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|#*[,;]|#+\t)|//|%\s)")
_QUOTED = re.compile(r'"[^"]*"')
_BLANK = ' \t\r\n,;|"\x1a\u00a0\ufeff'
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "."}

Line = tuple[int, str]


class Row(NamedTuple):
    line: int
    #: Without the empty ones at the end.
    cells: list[str]


class Layout(NamedTuple):
    #: Empty if there is no header.
    names: list[str]
    #: The row that says how many columns there are, and the line on which the data begins.
    model: Row
    start: int


def meaningful(lines: Iterable[Line]) -> Iterator[Line]:
    return ((number, text) for number, text in lines if text.strip(_BLANK) and not _COMMENT.match(text))


def split(source: str, lines: Iterable[Line], delimiter: str) -> Iterator[Row]:
    current = first = 0

    def texts() -> Iterator[str]:
        nonlocal current, first
        for current, text in meaningful(lines):
            first = first or current
            yield text.replace("\t", " ").strip() if delimiter == " " else text

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            if row := trimmed(first, cells):
                yield row
            first = 0
    except csv.Error as error:
        raise ValueError(f"{source}, line {first}: {error}; is a quote left open?") from error


def trimmed(line: int, cells: list[str]) -> Row | None:
    while cells and not cells[-1].strip():
        cells.pop()
    return Row(line, cells) if cells else None


def delimiter_of(sample: Sequence[Line]) -> str:
    """The one that most lines with digits have. A comma comes after the others, as it may be part of a number."""
    texts = [text.strip() for _, text in meaningful(sample)]
    texts = [_QUOTED.sub("0", text) for text in texts if re.search(r"\d", text)] or texts
    texts = texts[len(texts) // 2 :]  # past any title
    spaced = _share_of_numbers(texts, None)
    for candidate in ";\t|,":
        if 2 * sum(candidate in text for text in texts) > len(texts):
            return " " if candidate in "\t," and spaced > _share_of_numbers(texts, candidate) else candidate
    return " " if any(len(text.split()) > 1 for text in texts) and spaced else ","


def _share_of_numbers(texts: Sequence[str], delimiter: str | None) -> float:
    cells = [cell.strip() for text in texts for cell in text.split(delimiter)]
    if delimiter is None and len(cells) == len(texts):
        return 0.0
    return sum(is_number(cell) and " " not in cell and not cell.endswith(",") for cell in cells) / max(len(cells), 1)


def find(source: str, rows: Sequence[Row], header: bool | None, spaced: bool) -> Layout:
    """``rows`` are the first of the file, and ``spaced`` says that spaces separate them, as they do words."""
    kinds = [tuple(map(is_number, row.cells)) for row in rows]
    usual = Counter(kind for kind in kinds[::-1] if any(kind)).most_common(1)
    if not usual:
        if len(rows) == 1 and header is not False:
            raise ValueError(f"{source} has a header on line {rows[0].line}, but no rows of numbers")
        return _layout(rows, 0, header is not False)
    pattern, width = usual[0][0], len(usual[0][0])
    first_data = next(place for place, kind in enumerate(kinds) if kind == pattern or (all(kind) and len(kind) > 1))
    if header:
        return _layout(rows, next(place for place, kind in enumerate(kinds) if 2 * len(kind) > width), True)

    above = range(first_data)
    worded = [
        i for i in above if not any(kinds[i]) and not {cell.strip().lower() for cell in rows[i].cells} <= _MISSING
    ]
    headers = [place for place in worded if len(kinds[place]) == width]
    # The last columns may be named, but mostly empty.
    headers = headers or [place for place in worded[-1:] if len(kinds[place]) > width and not spaced]
    if header is None and headers:
        # A title may happen to have a word for each column, but seldom a cell for each.
        place = headers[-1] if spaced or width == 1 else headers[0]
        return _layout(rows, place, True)
    start = next(
        place for place, kind in enumerate(kinds) if place == first_data or not _is_title(rows[place], width, spaced)
    )
    first = rows[start]
    if start < first_data and len(first.cells) < width and not is_number(first.cells[0]):
        raise uneven(
            source, rows[first_data], first, f"; if line {first.line} is a title, pass --skip-rows {first.line}"
        )
    if start < first_data and header is None and len(first.cells) == width:
        words = (cell for cell, number, usual in zip(first.cells, kinds[start], pattern, strict=True) if usual > number)
        if (word := next(words, "")).strip().lower() not in _MISSING:
            raise ValueError(
                f"{source}, line {first.line} has both numbers and other cells, such as {word!r}; "
                f"pass --header if it names the columns, or --skip-rows {first.line} to leave it out"
            )
    if header is None:
        _point_out_numbered_columns(source, rows[start:])
    return _layout(rows, start, False)


def uneven(source: str, row: Row, model: Row, remedy: str = "; fill in or remove that row") -> ValueError:
    return ValueError(
        f"{source}, line {row.line} has {len(row.cells)} values but line {model.line} has {len(model.cells)}{remedy}"
    )


def _is_title(row: Row, width: int, spaced: bool) -> bool:
    if is_number(row.cells[0]) or row.cells[0].strip().lower() in _MISSING:
        return False
    # With one name too few, it is more likely a header over row labels.
    return len(row.cells) == 1 < width or (spaced and len(row.cells) not in (width, width - 1))


def _layout(rows: Sequence[Row], place: int, has_header: bool) -> Layout:
    model = rows[place]
    if not has_header:
        widest = max(rows[place : place + 3], key=lambda row: len(row.cells))  # The first may end in an empty cell.
        return Layout([], model if len(rows[-1].cells) == len(model.cells) else widest, model.line)
    # A quoted name may run over several lines.
    end = model.line + sum(cell.count("\n") for cell in model.cells)
    return Layout([" ".join(cell.strip().splitlines()) for cell in model.cells], model, end + 1)


def _point_out_numbered_columns(source: str, rows: Sequence[Row]) -> None:
    first, second = rows[0], rows[min(1, len(rows) - 1)]
    counts_up = first.cells == [str(column) for column in range(len(first.cells))]
    if counts_up and len(first.cells) > 1 and any("." in cell for cell in second.cells):
        warnings.warn(
            f"{source}: line {first.line} was read as data, but looks like the column numbers that pandas writes; "
            "pass --header or --no-header",
            stacklevel=1,
        )
