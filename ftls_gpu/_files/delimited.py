"""Tables in text. Arrow parses each stretch of lines that is regular; any other goes through `cells`."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from typing import BinaryIO

import numpy as np

from ftls_gpu._numerics.linalg import Array

from . import layout, progress
from .cells import TOTAL, Converter
from .table import ReadOptions, Table

_SAMPLE_LINES = 400
_STRETCH_CHARACTERS = 2**22
# Less is parsed before Arrow has been imported.
_ARROW_CHARACTERS = 2**16
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')


def read_delimited(path: str, file: BinaryIO, size: int, options: ReadOptions, open_files: ExitStack) -> Table:
    text = open_files.enter_context(_decoded(path, file, options.encoding))
    for _ in islice(text, options.skip_rows):
        pass
    sample = list(enumerate(_whole_cells(text, list(islice(text, _SAMPLE_LINES))), options.skip_rows + 1))
    while not any(layout.meaningful(sample)) and (more := list(islice(text, _SAMPLE_LINES))):
        sample = list(enumerate(more, sample[-1][0] + 1))
    hint = _EXCEL_HINT.fullmatch(sample[0][1]) if sample else None
    sample = sample[bool(hint) :]
    delimiter = options.delimiter or (hint[1] if hint else layout.delimiter_of(sample))
    options = options._replace(delimiter=delimiter)
    rows = list(layout.split(path, sample, delimiter))
    if not rows:
        raise ValueError(f"{path} has no data" + f" after line {options.skip_rows}" * bool(options.skip_rows))
    found = layout.find(path, rows, options.header, spaced=delimiter == " ")
    _check_lone_column(path, rows, found, options)

    def chunks(columns: list[int]) -> Iterator[Array]:
        converter, line = Converter(table, found.model, columns, options), sample[-1][0] + 1
        yield converter.numbers([row for row in rows if row.line >= found.start])
        with progress.reading(path, size) as tell:
            while lines := _whole_cells(text, text.readlines(_STRETCH_CHARACTERS)):
                numbers = _by_arrow(lines, delimiter, converter)
                if numbers is None:
                    numbers = converter.numbers(list(layout.split(path, enumerate(lines, line), delimiter)))
                line += len(lines)
                tell(_position(file))
                yield numbers

    table = Table(path, len(found.model.cells), found.names, chunks=chunks)
    return table


def _position(file: BinaryIO) -> int:
    """In the file on disk, if it is being decompressed."""
    return int(getattr(file, "fileobj", file).tell())


def _whole_cells(text: io.TextIOWrapper, lines: list[str]) -> list[str]:
    """With as many more lines as it takes to close a quote, within reason."""
    quotes = "".join(lines).count('"')
    for _ in range(100):
        if quotes % 2 == 0 or not (line := text.readline()):
            break
        lines.append(line)
        quotes += line.count('"')
    return lines


def _decoded(path: str, file: BinaryIO, encoding: str | None) -> io.TextIOWrapper:
    head = file.read(2**16)
    file.seek(0)
    if encoding is None:
        encoding = _encoding_of(path, head)
    # Digits are the same in every code page, so a wrong guess can spoil only a name.
    return io.TextIOWrapper(
        file, "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding, errors="replace"
    )


def _encoding_of(path: str, head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head:
        for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
            if 2 * high.count(0) > len(high) > 100 * low.count(0):
                return encoding
        raise ValueError(f"{path} is not text, .xlsx, Parquet, .npy, .npz or Matrix Market; save it as one of those")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _check_lone_column(path: str, rows: Sequence[layout.Row], found: layout.Layout, options: ReadOptions) -> None:
    """One name over pairs of whole numbers may be a title over two columns, or one column with decimal commas."""
    data = [row.cells for row in rows if row.line >= found.start]
    pairs = all(len(cells) == 2 and cells[1].isdecimal() and cells[0].lstrip("+-").isdecimal() for cells in data)
    if options.delimiter == "," and pairs and not found.names and rows[0].line < found.start and not options.decimal:
        raise ValueError(
            f"{path}, line {found.start}: {','.join(data[0])!r} may be one number or two; "
            "pass --delimiter ';' for one, or --decimal . for two"
        )


def _by_arrow(lines: list[str], delimiter: str, converter: Converter) -> Array | None:
    """None unless every line is a full row of finite numbers."""
    joined = "\n".join(map(" ".join, map(str.split, lines))) if delimiter == " " else "".join(lines)
    if len(joined) < _ARROW_CHARACTERS or any(mark in joined for mark in ("#", "//", "% ")):
        return None
    if any(TOTAL.match(line.lstrip('" ')) for line in lines[-2:]):
        return None
    if converter.decimal is None and ("." in joined or (delimiter != "," and "," in joined)):
        return None
    import pyarrow
    import pyarrow.csv

    width, wanted = len(converter.model.cells), list(map(str, converter.columns))
    # Rows may all end in empty cells.
    padded = delimiter != " " and lines[0].rstrip("\n").endswith(delimiter)
    spare = list(map(str, range(width, lines[0].count(delimiter) + 1))) if padded else []
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(joined.encode()),
            pyarrow.csv.ReadOptions(column_names=[*map(str, range(width)), *spare]),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pyarrow.float64()) | dict.fromkeys(spare, pyarrow.null()),
                include_columns=[*dict.fromkeys(wanted), *spare],
                null_values=[""],
                decimal_point=converter.decimal or ".",
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    numbers = np.stack([table[name].to_numpy() for name in wanted], axis=1)
    return numbers if len(numbers) == len(lines) - lines.count("\n") and np.isfinite(numbers).all() else None
