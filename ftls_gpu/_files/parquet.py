"""Tables in Parquet: one file, or a folder of them in the order of their names."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ftls_gpu._numerics.linalg import Array

from . import progress
from .table import Piece, ReadOptions, Table, reading

_PIECE_ENTRIES = 2**22


def files_in(folder: str) -> list[str]:
    root = Path(folder).resolve()
    shown = (path for path in root.rglob("*") if not any(part[0] in "._" for part in path.relative_to(root).parts))
    found = [str(path) for path in shown if path.is_file()]
    if not found:
        raise ValueError(f"{folder} is a folder with no files in it; give a file, or a folder of Parquet files")
    for path in found:
        with open(path, "rb") as file:
            if file.read(4) != b"PAR1":
                raise ValueError(f"{folder}: a folder must hold Parquet files alone, and {Path(path).name} is not one")
    # part.10 comes after part.9.
    return sorted(
        found, key=lambda path: [word.zfill(20) if word.isdecimal() else word for word in re.split(r"(\d+)", path)]
    )


def read_parquet(source: str, files: Sequence[str | BinaryIO], options: ReadOptions) -> Table:
    import pyarrow.parquet

    footers = []
    for file in files:
        with reading(file if isinstance(file, str) else source, "Parquet"):
            footers.append(pyarrow.parquet.read_metadata(file))
    schemas = [footer.schema.to_arrow_schema() for footer in footers]
    index = (schemas[0].pandas_metadata or {}).get("index_columns", ())
    names = [name for name in schemas[0].names if name not in index]

    def pieces(columns: list[int]) -> list[Piece]:
        wanted, found = [names[column] for column in columns], list[Piece]()
        dtype = np.result_type(
            *(_dtype(file, source, schema, wanted) for file, schema in zip(files, schemas, strict=True))
        )
        for file, footer in zip(files, footers, strict=True):
            groups, rows, first = list[int](), 0, 0
            for group in range(footer.num_row_groups):
                groups, rows = [*groups, group], rows + footer.row_group(group).num_rows
                if rows * len(wanted) >= _PIECE_ENTRIES or group == footer.num_row_groups - 1:
                    where = file if isinstance(file, str) else source
                    found.append(
                        Piece(
                            rows, dtype, partial(_load, file, where, groups, wanted, dtype, first, options.drop_missing)
                        )
                    )
                    groups, rows, first = [], 0, first + rows
        return found

    def chunks(columns: list[int]) -> Iterator[Array]:
        done, every = 0, pieces(columns)
        with progress.reading(source, sum(piece.rows for piece in every), unit="row") as tell:
            for piece in every:
                numbers = piece.load()
                table.dropped += piece.rows - len(numbers)
                tell(done := done + piece.rows)
                yield numbers

    in_pieces = not options.drop_missing and all(isinstance(file, str) for file in files)
    table = Table(source, len(names), names, chunks=chunks, pieces=pieces if in_pieces else None)
    return table


def _dtype(file: object, source: str, schema: Any, wanted: list[str]) -> Any:
    from pyarrow import types

    where = file if isinstance(file, str) else source
    for name in wanted:
        if schema.names.count(name) != 1:
            raise ValueError(f"{where} has {schema.names.count(name)} columns named {name!r}, and needs one")
        kind = schema.field(name).type
        if not any(test(kind) for test in (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)):
            raise ValueError(
                f"{where}: column {name!r} holds {kind}, not numbers; "
                "choose other columns with --predictors and --response"
            )
    return np.float32 if all(types.is_float32(schema.field(name).type) for name in wanted) else np.float64


def _load(file: Any, where: str, groups: list[int], wanted: list[str], dtype: Any, first: int, drop: bool) -> Array:
    """``first`` is how many of the file's rows come before these."""
    import pyarrow.parquet

    with reading(where, "Parquet"):
        opened = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
        numbers, done = (
            np.empty((sum(opened.metadata.row_group(g).num_rows for g in groups), len(wanted)), dtype, "F"),
            0,
        )
        kind = pyarrow.from_numpy_dtype(dtype)
        for batch in opened.iter_batches(row_groups=groups, columns=list(dict.fromkeys(wanted)), use_threads=False):
            for place, name in enumerate(wanted):
                column = batch[name].cast(kind, safe=False)
                numbers[done : done + len(batch), place] = column.to_numpy(zero_copy_only=False)
            done += len(batch)
        if done != len(numbers):
            raise ValueError("it has fewer rows than its footer says")
    finite = np.isfinite(numbers)
    if finite.all():
        return numbers
    if drop:
        return numbers[finite.all(axis=1)]
    row, column = np.argwhere(~finite)[0]
    raise ValueError(
        f"{where}, row {first + row} (counting from 0), {wanted[column]}: the value is missing or not finite; "
        "correct it, or leave out such rows with --drop-missing"
    )
