"""These return V, not its adjoint."""

import cupy as _cupy


def gesvdj(a, full_matrices=True):
    left, values, right = _cupy.linalg.svd(a, full_matrices)
    return left, values, _cupy.conj(right).T


def gesvda(a):
    (matrix,) = (a[place] for place in range(a.shape[0]))
    assert matrix.shape[0] >= matrix.shape[1]
    return tuple(factor[None] for factor in gesvdj(matrix, False))
