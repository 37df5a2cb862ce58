"""A .npy file on disk: mapped whole, or read a piece at a time."""

import math
import os
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ftls_gpu._backends.matrices import checked_matrix
from ftls_gpu._inputs.arrays import as_arrays
from ftls_gpu._numerics.linalg import Array

from .table import Piece, Table, columns_of, reading

_PIECE_BYTES = 2**25


class Stored(NamedTuple):
    """A matrix in a file, from the byte ``offset`` on."""

    path: str
    offset: int
    shape: tuple[int, int]
    dtype: Any
    by_columns: bool = False

    def pieces(self, columns: list[int]) -> list[Piece]:
        m, width = self.shape
        step = max(_PIECE_BYTES // (width * self.dtype.itemsize), 1)
        spans = ((start, min(step, m - start)) for start in range(0, m, step))
        return [Piece(rows, self.dtype, partial(self._read, start, rows, columns)) for start, rows in spans]

    def _read(self, start: int, rows: int, columns: list[int]) -> Array:
        """Not through a map, whose pages would count as this process's memory, and which dies if the file shrinks."""
        m, width = self.shape
        with open(self.path, "rb") as file:

            def entries(first: int, count: int) -> Array:
                file.seek(self.offset + first * self.dtype.itemsize)
                if len(found := np.fromfile(file, self.dtype, count)) < count:
                    raise ValueError(f"{self.path} is cut short: it ends before row {start + rows} of {m}")
                return found

            if self.by_columns:
                return np.stack([entries(column * m + start, rows) for column in columns]).T
            return columns_of(entries(start * width, rows * width).reshape(rows, width), columns)


def read_npy(path: str, file: BinaryIO, size: int) -> Table:
    with reading(path, ".npy"):
        version = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError("it holds Python objects, which are not safe to load")
        if size < (needed := file.tell() + math.prod(shape) * dtype.itemsize):
            raise ValueError(f"it is cut short, with {size:,} of its {needed:,} bytes")
    m, width = checked_matrix(path, as_arrays({path: np.broadcast_to(np.zeros((), dtype), shape)})[path]).shape
    stored = Stored(os.path.abspath(path), file.tell(), (m, width), dtype, by_columns)

    def mapped() -> Array:
        return np.memmap(path, dtype, "r", stored.offset, stored.shape, "F" if by_columns else "C")

    return Table(path, width, (), matrix=mapped, pieces=stored.pieces)
