"""Planted problems: the data is made from a known X."""

from typing import NamedTuple

import numpy as np

from .._backends.matrices import Matrix, is_sparse
from .._linalg import Array


class Planted(NamedTuple):
    A: Matrix
    b: Array
    x: Array

    @property
    def nbytes(self) -> int:
        parts = (self.A.data, self.A.indices, self.A.indptr) if is_sparse(self.A) else (self.A,)
        return sum(part.nbytes for part in (*parts, self.b))


def dense(m: int, n: int, noise: float) -> Planted:
    """Standard normal A and x, then the same noise on both sides."""
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((m, n)), rng.standard_normal(n)
    b = A @ x + noise * rng.standard_normal(m)
    for rows in np.array_split(A, 64):
        rows += noise * rng.standard_normal(rows.shape)
    return Planted(A, b, x)


def sparse(m: int, n: int, per_row: int, noise: float) -> Planted:
    """CSR, with one standard normal entry in each of ``per_row`` bands of columns, and noise on b."""
    import scipy.sparse

    rng = np.random.default_rng(0)
    edges = (np.arange(per_row + 1) * n // per_row).astype(np.int32)
    columns = rng.integers(edges[:-1], edges[1:], (m, per_row), dtype=np.int32)
    pointers = np.arange(m + 1, dtype=np.int32) * per_row
    A = scipy.sparse.csr_array((rng.standard_normal(m * per_row), columns.ravel(), pointers), (m, n))
    x = rng.standard_normal(n)
    return Planted(A, A @ x + noise * rng.standard_normal(m), x)
