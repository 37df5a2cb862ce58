"""One matrix, stored in every way that users store them."""

import numpy as np
import scipy.sparse


def _read_only(M):
    M = M.copy()
    M.flags.writeable = False
    return M


def _strided(M):
    wide = np.full((2 * M.shape[0], 3 * M.shape[1]), np.nan, M.dtype)
    wide[::2, ::3] = M
    return wide[::2, ::3]


def _window(M):
    return np.pad(M, 2, constant_values=np.nan)[2:-2, 2:-2]


def _record_field(M):
    """Unaligned, with a row stride that is no multiple of the item size."""
    records = np.zeros(len(M), [("flag", "u1"), ("values", M.dtype, M.shape[1:])])
    records["values"] = M
    return records["values"]


def _messy(kind):
    def store(M):
        """Each entry is stored as two halves, in a shuffled order."""
        tidy = kind(M)
        lines = np.repeat(np.arange(len(tidy.indptr) - 1), np.diff(tidy.indptr))
        order = np.lexsort((np.random.default_rng(0).random(2 * tidy.nnz), np.tile(lines, 2)))
        return kind((np.tile(tidy.data / 2, 2)[order], np.tile(tidy.indices, 2)[order], 2 * tidy.indptr), M.shape)

    return store


def _long_indices(M):
    matrix = scipy.sparse.csr_array(M)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


DENSE = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": _strided,
    "window": _window,
    "reversed": lambda M: M[::-1, ::-1].copy()[::-1, ::-1],
    "upside-down": lambda M: M[::-1].copy()[::-1],
    "read-only": _read_only,
    "byte-swapped": lambda M: M.astype(M.dtype.newbyteorder()),
    "record-field": _record_field,
}
SPARSE = {
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "csr_matrix": scipy.sparse.csr_matrix,
    "coo": scipy.sparse.coo_array,
    "lil": scipy.sparse.lil_array,
    "dok": scipy.sparse.dok_array,
    "bsr": scipy.sparse.bsr_array,
    "messy-csr": _messy(scipy.sparse.csr_array),
    "messy-csc": _messy(scipy.sparse.csc_array),
    "long-indices": _long_indices,
}
STORAGE = DENSE | SPARSE


def snapshot(matrix):
    """Equal only if the storage is the same too: sorting a user's indices is a change."""
    if not scipy.sparse.issparse(matrix):
        return matrix.tobytes(), matrix.strides, matrix.flags.writeable
    if matrix.format not in ("csr", "csc"):
        return snapshot(matrix.toarray()), matrix.nnz
    return [snapshot(part) for part in (matrix.data, matrix.indices, matrix.indptr)]
