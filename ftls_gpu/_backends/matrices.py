"""Telling dense matrices from sparse ones, and NumPy's from CuPy's."""

import math
import sys
from typing import Any, TypeAlias

import numpy as np

from .._linalg import Array

#: A two-dimensional array, a SciPy matrix in CSR or CSC form, or a CuPy one in CSR form with no duplicates.
Matrix: TypeAlias = Any


def is_sparse(matrix: object) -> bool:
    if type(matrix) is np.ndarray:
        return False
    return _sparse_of("scipy.sparse", matrix) or _sparse_of("cupyx.scipy.sparse", matrix)


def is_cupy(matrix: object) -> bool:
    """Whether this is a CuPy array or sparse matrix."""
    if type(matrix) is np.ndarray:
        return False
    return isinstance(matrix, getattr(sys.modules.get("cupy"), "ndarray", ())) or _sparse_of(
        "cupyx.scipy.sparse", matrix
    )


def _sparse_of(library: str, matrix: object) -> bool:
    # Whoever holds a sparse matrix has imported its library; others should not wait for that.
    module = sys.modules.get(library)
    return module is not None and hasattr(module, "issparse") and bool(module.issparse(matrix))


def is_dask(matrix: object) -> bool:
    return type(matrix) is not np.ndarray and isinstance(matrix, getattr(sys.modules.get("dask.array"), "Array", ()))


def sample_of(matrix: Matrix) -> Matrix:
    """Something of the kind that holds this matrix's numbers: for a Dask array, of its blocks."""
    return matrix._meta if is_dask(matrix) else matrix


def has_sparse_blocks(matrix: Matrix) -> bool:
    return is_sparse(sample_of(matrix))


def computed(small: Matrix) -> Matrix:
    return small.compute() if is_dask(small) else small


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


def stored_entries(matrix: Matrix) -> int:
    return int(matrix.nnz if is_sparse(matrix) else math.prod(matrix.shape))
