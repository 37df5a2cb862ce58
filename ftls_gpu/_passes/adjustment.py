"""Weights, shifts and scales, which the passes apply to the rows as they read them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, Matrix, is_sparse, namespace, to_numpy
from ftls_gpu._numerics.linalg import like

# NumPy's loop along so short a row is mostly overhead.
_SHORT_ROW = 24


class Adjustment(NamedTuple):
    """Row i of C is read as √weights[i] · [(row − shift) · scales, 1]; the 1 only with ``ones``."""

    #: A column of m numbers, or None.
    weights: Array
    #: A sparse matrix is filled in wherever its shift is not zero.
    shift: Array
    scales: Array
    ones: bool = False
    #: Whether a row of weight zero reads as zeros, even if it holds NaN. Only for dense NumPy data.
    clears: bool = False

    def of_rows(self, rows: slice | Array) -> "Adjustment":
        if self.weights is None:
            return self
        if isinstance(rows, slice):
            return self._replace(weights=self.weights[rows, :])
        return self._replace(weights=namespace(self.weights).take(self.weights, rows, axis=0))

    def applied(self, pieces: Sequence[Matrix]) -> list[Matrix]:
        """Adjusted copies of matrices that stand side by side, then the ones if any. Meant for a few rows at a time."""
        xp, rows, left, out = namespace(self.shift), pieces[0].shape[0], 0, []
        real = self.scales.dtype
        roots = (
            like(np.ones(1), self.scales)[:, None] if self.weights is None else xp.sqrt(xp.astype(self.weights, real))
        )
        for piece in pieces:
            columns = slice(left, left + piece.shape[1])
            left = columns.stop
            if is_sparse(piece):
                out.append(_scaled(_shifted(piece.tocsr(), self.shift[columns]), roots[:, 0], self.scales[columns]))
            else:
                # Real data may meet a complex X.
                wide = xp.astype(piece, self.shift.dtype, copy=False)
                out.append((wide - self.shift[columns]) * self.scales[columns] * roots)
        if self.ones:
            out.append(roots * like(np.ones((rows, 1)), self.shift) if self.weights is None else roots)
        return out

    def joined(self, pieces: Sequence[Array]) -> Array:
        """The result of `applied` as one array, for dense NumPy pieces. Making no copies is 2 to 5 times as fast."""
        widest, k = max(pieces, key=lambda piece: piece.shape[1]), self.shift.size
        by_columns = k <= _SHORT_ROW or widest.strides[0] == widest.itemsize
        block, left = np.empty((len(widest), k + self.ones), self.shift.dtype, "F" if by_columns else "C"), 0
        for piece in pieces:
            columns = slice(left, left + piece.shape[1])
            # Where the layouts differ, NumPy's inner loop runs along the last axis.
            np.subtract(piece.T, self.shift[columns, None], block.T[columns], dtype=block.dtype, casting="unsafe")
            left = columns.stop
        block[:, k:] = 1.0
        if (self.scales != 1.0).any():
            block[:, :k] *= self.scales
        if self.weights is not None:
            block *= np.sqrt(self.weights, dtype=self.scales.dtype)
        if self.clears:
            block[np.flatnonzero(self.weights == 0)] = 0.0
        return block


def _shifted(matrix: Matrix, shift: Array) -> Matrix:
    xp, places = namespace(shift), np.flatnonzero(to_numpy(shift))
    if not places.size:
        return matrix
    rows, index = matrix.shape[0], matrix.indices.dtype
    counter = xp.arange(rows * places.size, dtype=index)
    indices = xp.take(like(places, shift, index), counter % places.size)
    pointers = xp.arange(0, (rows + 1) * places.size, places.size, dtype=index)
    return matrix - type(matrix)((xp.take(shift, indices), indices, pointers), shape=matrix.shape)


def _scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    xp, stored = namespace(columns), matrix.nnz
    values, indices = matrix.data[:stored], xp.asarray(matrix.indices[:stored], copy=True)
    values = xp.astype(values, xp.complex128 if values.dtype.kind == "c" else xp.float64) * xp.take(columns, indices)
    if rows.shape[0] == matrix.shape[0]:
        owners = xp.searchsorted(matrix.indptr, xp.arange(stored, dtype=matrix.indptr.dtype), side="right") - 1
        values = values * xp.take(rows, owners)
    return type(matrix)((values, indices, xp.asarray(matrix.indptr, copy=True)), shape=matrix.shape)
