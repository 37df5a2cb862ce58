"""Telling dense matrices from SciPy's sparse ones."""

import math
import sys
from typing import Any, TypeAlias

from .._linalg import Array

#: A two-dimensional array, or a SciPy matrix in CSR or CSC form.
Matrix: TypeAlias = Any


def is_sparse(matrix: object) -> bool:
    # Whoever holds a sparse matrix has imported scipy.sparse; others should not wait for it.
    module = sys.modules.get("scipy.sparse")
    return module is not None and hasattr(module, "issparse") and bool(module.issparse(matrix))


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


def stored_entries(matrix: Matrix) -> int:
    return int(matrix.nnz if is_sparse(matrix) else math.prod(matrix.shape))
