"""The shapes of the data of many fits: a table of rows, or a stack."""

from typing import Any

import numpy as np

from ftls_gpu._common.matrices import Array, is_cupy, is_sparse
from ftls_gpu._common.validation import checked_matrix
from ftls_gpu._inputs import dimensions


def as_table(name: str, array: Array) -> Array:
    if is_sparse(array) and is_cupy(array):
        raise TypeError(f"{name} is sparse, and many fits on a GPU need dense rows; pass {name}.toarray()")
    matrix = checked_matrix(name, array)
    return matrix.tocsr() if is_sparse(matrix) else matrix


def as_stack(name: str, array: Array) -> Array:
    if is_sparse(array):
        raise TypeError(f"{name} is sparse, and a stack must be dense; pass {name}.toarray()")
    if array.ndim == 0 or 0 in array.shape[-2:]:
        raise ValueError(f"{name} must have shape (..., rows, columns), with at least one of each; got {array.shape}")
    return array[:, None] if array.ndim == 1 else array


def common(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    """The shape that these broadcast to, or None if they do not."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return None


def holds_vectors(b: tuple[int, ...], a: tuple[int, ...], b_dims: tuple[Any, ...], a_dims: tuple[Any, ...]) -> bool:
    """Whether B has the shape (..., r) and not (..., r, d).

    If both match A, xarray's name for A's rows decides. Without that, B holds vectors only if it has fewer axes than A.
    """
    vectors = b[-1:] == a[-2:-1] and common(b[:-1], a[:-2]) is not None
    matrices = b[-2:-1] == a[-2:-1] and common(b[:-2], a[:-2]) is not None
    if not (vectors or matrices):
        raise ValueError(
            f"A has shape {a}, which is (..., rows, columns), so B must be (..., {a[-2]}) or (..., {a[-2]}, d), "
            f"with leading axes that broadcast against {a[:-2]}; got {b}"
            + f". Axes go by position, so transpose B's {b_dims} to the order of A's {a_dims}"
            * bool(a_dims and b_dims)
        )
    rows = a_dims[-2:][0] if a_dims else None
    if vectors and matrices and rows in b_dims[-2:] and not dimensions.is_made_up(rows):
        return bool(b_dims[-1] == rows)
    return vectors and (not matrices or len(b) < len(a))
