"""Tables in .xlsx workbooks. A row's number in the sheet is its line."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from typing import Any, BinaryIO

from ftls_gpu._numerics.linalg import Array

from . import layout, progress
from .cells import Converter
from .spelling import Stored
from .table import ReadOptions, Table, reading

_SAMPLE_ROWS, _CHUNK_ROWS = 400, 2000


def read_workbook(path: str, file: BinaryIO, options: ReadOptions, open_files: ExitStack) -> Table:
    import openpyxl

    with reading(path, ".xlsx"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not concern the numbers
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    open_files.callback(book.close)
    sheet = _chosen(path, book.worksheets, options.sheet)
    size, rows = sheet.max_row or 0, _rows(path, sheet, options)
    sample = list(islice(rows, _SAMPLE_ROWS))
    if not sample:
        raise ValueError(f"{path} has no data in the sheet {sheet.title!r}")
    # A table need not start in the first column.
    margin = min(next(place for place, cell in enumerate(row.cells) if cell.strip()) for row in sample[-20:])
    sample = [row for row in (layout.trimmed(row.line, row.cells[margin:]) for row in sample) if row]
    found = layout.find(path, sample, options.header, spaced=False)

    def chunks(columns: list[int]) -> Iterator[Array]:
        converter = Converter(table, found.model, columns, options)
        later = (row._replace(cells=row.cells[margin:]) for row in rows)
        data = chain((row for row in sample if row.line >= found.start), later)
        with progress.reading(path, size, unit="row") as tell:
            while chunk := list(islice(data, _CHUNK_ROWS)):
                tell(chunk[-1].line)
                yield converter.numbers(chunk)

    table = Table(path, len(found.model.cells), found.names, chunks=chunks)
    return table


def _chosen(path: str, sheets: list[Any], wanted: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        filled = [sheet for sheet in sheets if next(_rows(path, sheet, ReadOptions()), None)] or sheets[:1]
        if len(filled) == 1:
            return filled[0]
    elif wanted in titles:
        return sheets[titles.index(wanted)]
    elif wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise ValueError(f"{path} has the sheets {', '.join(map(repr, titles))}; choose one with --sheet")


def _rows(path: str, sheet: Any, options: ReadOptions) -> Iterator[layout.Row]:
    sheet.reset_dimensions()  # Some programs record them wrongly, which would cut the table short.
    with reading(path, ".xlsx"):
        for line, values in islice(enumerate(sheet.iter_rows(values_only=True), 1), options.skip_rows, None):
            row = layout.trimmed(line, [_text(value) for value in values])
            if row and any(layout.meaningful([(line, ",".join(row.cells))])):
                yield row


def _text(value: Any) -> str:
    if isinstance(value, int | float):
        return Stored(repr(value + 0))
    return "" if value is None else str(value)
