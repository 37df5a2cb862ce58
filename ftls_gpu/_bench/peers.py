"""What one would write without this library. Each takes C = [A b], already joined, and returns x."""

import numpy as np

from .._backends.matrices import Matrix
from .._linalg import Array


def least_squares(C: Array) -> Array:
    return np.linalg.lstsq(C[:, :-1], C[:, -1])[0]


def thin_svd(C: Array) -> Array:
    return _solution(np.linalg.svd(C, full_matrices=False).Vh[-1])


def gram_eigh(C: Array) -> Array:
    return _solution(np.linalg.eigh(C.T @ C).eigenvectors[:, 0])


def svds(C: Matrix) -> Array:
    import scipy.sparse.linalg

    start = np.random.default_rng(0).standard_normal(C.shape[1])
    return _solution(scipy.sparse.linalg.svds(C, k=1, which="SM", v0=start, return_singular_vectors="vh")[2][0])


def _solution(smallest: Array) -> Array:
    return -smallest[:-1] / smallest[-1]
