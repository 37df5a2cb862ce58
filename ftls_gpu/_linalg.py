"""Small dense linear algebra on the array API."""

import math
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

#: An array of any array-API library.
Array: TypeAlias = Any

_SMALL = 2**16


def namespace(array: Array) -> Any:
    # NumPy 2 follows the standard itself, and the wrapper around it is slow to import.
    return np if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)


def like(host: Any, model: Array, dtype: Any = None) -> Array:
    """A small host array, in the library and on the device of ``model``; by default of its type too."""
    xp = namespace(model)
    if xp is np:
        return np.asarray(host, model.dtype if dtype is None else dtype)
    moved = xp.asarray(host, device=array_api_compat.device(model))
    return xp.astype(moved, model.dtype if dtype is None else dtype, copy=False)


def to_numpy(small: Array) -> Array:
    """For the few numbers that steer a solve. Data is never moved."""
    if isinstance(small, np.ndarray):
        return small
    if hasattr(small, "get"):
        return small.get()
    return small.compute() if hasattr(small, "compute") else np.from_dlpack(small, device="cpu")


def identity(size: int, model: Array) -> Array:
    return namespace(model).eye(size, dtype=model.dtype, device=array_api_compat.device(model))


def is_complex(array: Array) -> bool:
    if isinstance(array, np.ndarray):  # `isdtype` is slow enough to show in a small fit.
        return bool(array.dtype.kind == "c")
    return bool(namespace(array).isdtype(array.dtype, "complex floating"))


def adjoint(matrix: Array) -> Array:
    return namespace(matrix).conj(matrix).T if is_complex(matrix) else matrix.T


def gram_of(matrix: Array) -> Array:
    return adjoint(matrix) @ matrix


def real_part(array: Array) -> Array:
    return namespace(array).real(array) if is_complex(array) else array


def squared_norms(matrix: Array, axis: int | None = None) -> Array:
    xp = namespace(matrix)
    magnitudes = xp.abs(matrix) if is_complex(matrix) else matrix
    return (np.add.reduce if xp is np else xp.sum)(magnitudes * magnitudes, axis=axis)


def norm(matrix: Array) -> float:
    """The Frobenius norm."""
    return math.sqrt(float(squared_norms(matrix)))


def largest_magnitude(array: Array) -> float:
    """The largest absolute value: NaN if there is one, and 0 for an empty array."""
    xp = namespace(array)
    size = math.prod(array.shape)
    if size > _SMALL and not is_complex(array):  # with no temporary as large as the array
        return float(xp.maximum(xp.max(array), -xp.min(array)))
    return float(np.abs(array).max() if xp is np else xp.max(xp.abs(array))) if size else 0.0


def count(mask: Array) -> int:
    xp = namespace(mask)
    return int(np.count_nonzero(mask) if xp is np else xp.sum(xp.astype(mask, xp.int64)))


def diagonal(hermitian: Array) -> Array:
    xp = namespace(hermitian)
    return xp.abs(xp.linalg.diagonal(hermitian))


def orthonormal(matrix: Array) -> Array:
    return namespace(matrix).linalg.qr(matrix)[0]


def complement(basis: Array) -> Array:
    """An orthonormal basis of all that is orthogonal to ``basis``."""
    return namespace(basis).linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def outside(basis: Array, vectors: Array) -> Array:
    """The part of ``vectors`` that is orthogonal to the orthonormal ``basis``."""
    return vectors - basis @ (adjoint(basis) @ vectors)


def triangular_factor(matrix: Array) -> Array:
    """The R of a QR factorization, of one matrix or a stack."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.qr(matrix, mode="r")
    return namespace(matrix).linalg.qr(matrix)[1]


def checked_svd(matrix: Array) -> tuple[Array, Array]:
    """Like `right_singular`, by the library's plain thin SVD.

    cuSOLVER's has been seen to return wrong factors of large matrices with no error, so they are tried on a vector.
    """
    left, values, right = namespace(matrix).linalg.svd(matrix, full_matrices=False)
    probe = like(np.random.default_rng(0).standard_normal((matrix.shape[1], 1)), matrix)
    turned, allowed = right @ probe, 1e-9 * norm(probe)
    reproduces = norm(matrix @ probe - left @ (values[:, None] * turned)) <= allowed * float(values[0])
    if not (reproduces and abs(norm(left @ turned) - norm(turned)) <= allowed):
        raise np.linalg.LinAlgError(f"the SVD of a matrix of shape {matrix.shape} came out wrong; use method='qr'")
    return values, adjoint(right)


def right_singular(matrix: Array) -> tuple[Array, Array]:
    """Singular values in descending order, and right singular vectors as columns."""
    xp = namespace(matrix)
    rows, columns = matrix.shape
    if 2 * rows < columns:
        # LAPACK is several times faster on the tall orientation.
        vectors, values, _ = xp.linalg.svd(adjoint(matrix), full_matrices=False)
        return values, vectors
    if rows > 2 * columns:
        matrix = triangular_factor(matrix)
    _, values, right = xp.linalg.svd(matrix, full_matrices=False)
    return values, adjoint(right)


def all_right_singular(matrix: Array) -> tuple[Array, Array]:
    """Like `right_singular`, with the null space too when there are fewer rows than columns."""
    xp = namespace(matrix)
    values, vectors = right_singular(matrix)
    missing = vectors.shape[0] - vectors.shape[1]
    if missing == 0:
        return values, vectors
    return xp.concat([values, like(np.zeros(missing), values)]), xp.concat([vectors, complement(vectors)], axis=1)


def eigh_descending(hermitian: Array) -> tuple[Array, Array]:
    """Eigenpairs of a positive semidefinite matrix, largest first. Rounding never makes one negative."""
    xp = namespace(hermitian)
    values, vectors = xp.linalg.eigh(hermitian)
    return at_least(xp.flip(values), 0.0), xp.flip(vectors, axis=1)


def at_least(values: Array, floor: float) -> Array:
    xp = namespace(values)
    return xp.maximum(values, xp.full_like(values, floor))


def at_most(values: Array, ceiling: float) -> Array:
    xp = namespace(values)
    return xp.minimum(values, xp.full_like(values, ceiling))


def nonzero_or_one(values: Array) -> Array:
    """A safe divisor."""
    xp = namespace(values)
    return xp.where(values == 0, xp.ones_like(values), values)


def spectral_norm(tall: Array) -> float:
    return math.sqrt(largest_magnitude(namespace(tall).linalg.eigvalsh(gram_of(tall))))
