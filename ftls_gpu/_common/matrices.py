"""Telling kinds of arrays apart: dense or sparse, on the host or a GPU, in memory or lazy."""

import math
import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

#: An array of any array-API library.
Array: TypeAlias = Any
#: A two-dimensional array, a SciPy matrix in CSR or CSC form, a CuPy one in CSR form with no duplicates, or a Dask
#: array of such blocks.
Matrix: TypeAlias = Any


def namespace(array: Array) -> Any:
    # NumPy 2 follows the standard itself, and the wrapper around it is slow to import.
    return np if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)


def to_numpy(small: Array) -> Array:
    """Bring a small array to the host. It is for the few numbers that steer a solve: data is never moved."""
    if isinstance(small, np.ndarray):
        return small
    if hasattr(small, "get"):
        return small.get()
    return small.compute() if hasattr(small, "compute") else np.from_dlpack(small, device="cpu")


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
    """An array of the kind that holds the numbers: the matrix itself, or for Dask an empty example of its blocks."""
    return matrix._meta if is_dask(matrix) else matrix


def has_sparse_blocks(matrix: Matrix) -> bool:
    return is_sparse(sample_of(matrix))


def lazy_namespace(array: Array) -> Any:
    """`namespace`, but NumPy's for a Dask array, as its functions keep that lazy."""
    return np if is_dask(array) else namespace(array)


def computed(small: Matrix) -> Matrix:
    return small.compute() if is_dask(small) else small


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


def stored_entries(matrix: Matrix) -> int:
    if type(matrix) is np.ndarray:
        return matrix.size
    return int(matrix.nnz if is_sparse(matrix) else math.prod(matrix.shape))


def home(array: Matrix) -> tuple[Any, Any]:
    """The library and device in which results for this array belong."""
    if type(array) is np.ndarray:
        return np, "cpu"
    array = sample_of(array)
    values = array.data if is_sparse(array) and is_cupy(array) else array
    if is_sparse(values) or isinstance(values, np.ndarray):
        return np, "cpu"
    return namespace(values), array_api_compat.device(values)


def float_types(arrays: Mapping[str, Matrix], any_complex: bool = False) -> tuple[Any, Any]:
    """The type of the results, and the double-precision type in which they are computed."""
    xp, device = home(next(iter(arrays.values())))
    if xp is np:
        codes = {array.dtype.char for array in arrays.values()}
        any_complex, single = any_complex or not codes.isdisjoint("FDG"), codes.issubset("efF")
    else:
        dtypes = [array.dtype for array in arrays.values()]
        any_complex |= any(xp.isdtype(dtype, "complex floating") for dtype in dtypes)
        single = all(
            xp.isdtype(dtype, ("real floating", "complex floating")) and xp.finfo(dtype).bits <= 32 for dtype in dtypes
        )
        if "float64" not in xp.__array_namespace_info__().dtypes(device=device):
            raise TypeError(f"device {device} has no float64, which the solvers need; move the data to the CPU")
    narrow, wide = (xp.complex64, xp.complex128) if any_complex else (xp.float32, xp.float64)
    return narrow if single else wide, wide
