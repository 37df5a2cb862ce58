"""The caller's matrices, described so that kernels can read them in place.

Kernels know only real numbers. They see a complex column as two: its real part, then its imaginary part.
"""

from typing import NamedTuple

import cupy
import numpy as np

from ftls_gpu._backends.matrices import Matrix, is_sparse
from ftls_gpu._numerics.linalg import Array

from .launch import struct

_C_TYPES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long long"}


class Dense(NamedTuple):
    values: Array

    @property
    def columns(self) -> int:
        return int(self.values.shape[1])

    @property
    def parameters(self) -> str:
        return _C_TYPES[self.values.dtype.name]

    @property
    def c_type(self) -> str:
        return f"Dense<{self.parameters}>"

    @property
    def row_step(self) -> int:
        return int(self.values.strides[0] // self.values.itemsize)

    def argument(self) -> Array:
        values = self.values
        return struct(values.data.ptr, self.row_step, values.strides[1] // values.itemsize, self.columns)


class Csr(NamedTuple):
    values: Array
    indices: Array
    pointers: Array
    columns: int

    @property
    def parameters(self) -> str:
        return f"{_C_TYPES[self.values.dtype.name]}, {_C_TYPES[self.indices.dtype.name]}"

    @property
    def c_type(self) -> str:
        return f"Csr<{self.parameters}>"

    def argument(self) -> Array:
        return struct(self.values.data.ptr, self.indices.data.ptr, self.pointers.data.ptr, self.columns)


Slab = Dense | Csr


class Rows(NamedTuple):
    """The rows of [A B] that one launch works through."""

    a: Slab
    b: Slab
    first: int
    size: int
    scale: float
    #: Stored entries in an average row.
    length: float

    @property
    def k(self) -> int:
        return self.a.columns + self.b.columns

    @classmethod
    def of(cls, matrix: Array) -> "Rows":
        return cls(Dense(matrix), no_columns(), 0, matrix.shape[0], 1.0, matrix.shape[1])

    def arguments(self) -> tuple[Array, Array, int, float]:
        return self.a.argument(), self.b.argument(), self.size, self.scale


def no_columns() -> Dense:
    return Dense(cupy.empty((1, 0)))


class Source:
    """Hands out slabs of consecutive rows of one matrix: dense, or CSR with no duplicates."""

    def __init__(self, matrix: Matrix) -> None:
        #: Real columns to each of the matrix's own.
        self.parts = 2 if matrix.dtype.kind == "c" else 1
        self.columns: int = self.parts * matrix.shape[1]
        self.matrix = _real_csr(matrix) if is_sparse(matrix) else matrix
        self.sparse = is_sparse(matrix)
        self.entries: int = self.matrix.values.size if self.sparse else matrix.shape[0] * self.columns
        #: Whether `slab` has to convert the rows.
        self.copies = not (self.sparse or _readable(matrix))

    def slab(self, start: int, stop: int) -> Slab:
        if self.sparse:
            csr: Csr = self.matrix
            return csr._replace(pointers=csr.pointers[start : stop + 1])
        rows = self.matrix[start:stop]
        return Dense(_real(rows) if self.copies or self.parts == 2 else rows)


def _readable(matrix: Array) -> bool:
    if matrix.dtype.kind == "c":
        return bool(matrix.flags.c_contiguous)
    return matrix.dtype in (np.float32, np.float64)


def _real(array: Array) -> Array:
    """Contiguous, in a type that kernels read, and with two entries for each complex one."""
    if array.dtype.kind != "c":
        return array.astype(np.float64, order="C")
    flat = cupy.ascontiguousarray(array).reshape(-1).view(array.dtype.char.lower())
    return flat.reshape((*array.shape[:-1], 2 * array.shape[-1]))


def _real_csr(matrix: Matrix) -> Csr:
    values, indices, pointers = map(cupy.ascontiguousarray, (matrix.data, matrix.indices, matrix.indptr))
    if values.dtype.kind == "c":
        doubled = 2 * indices.astype(np.int64)
        indices = cupy.stack([doubled, doubled + 1], axis=1).reshape(-1)
        return Csr(_real(values), indices, 2 * pointers.astype(np.int64), 2 * matrix.shape[1])
    if indices.dtype != pointers.dtype:
        indices, pointers = indices.astype(np.int64), pointers.astype(np.int64)
    return Csr(values if _readable(values) else _real(values), indices, pointers, matrix.shape[1])
