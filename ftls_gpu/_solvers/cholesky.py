"""Solving with a positive definite matrix. The array API has its factor, but no triangular solve."""

from functools import partial
from typing import Protocol

import numpy as np

from .._linalg import Array, adjoint, identity, namespace

_BLOCK = 128
_IN_PLACE_SIZE = 256


class Factor(Protocol):
    """A matrix L to solve with."""

    def forward(self, vectors: Array) -> Array:
        """L⁻¹ ``vectors``"""

    def backward(self, vectors: Array) -> Array:
        """L⁻ᴴ ``vectors``"""


def factor(hermitian: Array, shift: float, lift: Array = None) -> Factor | None:
    """L with L Lᴴ = ``hermitian`` + ``shift`` I + ``lift`` ``lift``ᴴ; None if that is not positive definite."""
    xp, size = namespace(hermitian), hermitian.shape[0]
    if lift is None:
        matrix = xp.asarray(hermitian, copy=True)
    else:
        matrix = lift * adjoint(lift) if lift.shape[1] == 1 else lift @ adjoint(lift)
        matrix += hermitian
    try:
        if xp is np and size > _IN_PLACE_SIZE:
            return _InPlace(matrix, shift)
        return Triangular(xp.linalg.cholesky(matrix + shift * identity(size, matrix)))
    except np.linalg.LinAlgError:
        return None


class _InPlace:
    """By SciPy, as NumPy's copies take longer than the factoring."""

    def __init__(self, matrix: Array, shift: float) -> None:
        import scipy.linalg

        np.fill_diagonal(matrix, np.diagonal(matrix) + shift)
        # The adjoint is the same matrix, in LAPACK's order.
        lower, _ = scipy.linalg.cho_factor(adjoint(matrix), lower=True, overwrite_a=True, check_finite=False)
        self._solve = partial(scipy.linalg.solve_triangular, lower, lower=True, check_finite=False)

    def forward(self, vectors: Array) -> Array:
        return self._solve(vectors)

    def backward(self, vectors: Array) -> Array:
        return self._solve(vectors, trans="C")


class Triangular:
    """A `Factor`: substitution by blocks."""

    def __init__(self, lower: Array) -> None:
        self.xp, self.lower, size = namespace(lower), lower, lower.shape[0]
        self.blocks = [slice(start, min(start + _BLOCK, size)) for start in range(0, size, _BLOCK)]
        self.inverses = [self.xp.linalg.inv(lower[block, block]) for block in self.blocks]

    def forward(self, vectors: Array) -> Array:
        solved = self.inverses[0] @ vectors[self.blocks[0], :]
        for block, inverse in zip(self.blocks[1:], self.inverses[1:], strict=True):
            rest = vectors[block, :] - self.lower[block, : block.start] @ solved
            solved = self.xp.concat([solved, inverse @ rest])
        return solved

    def backward(self, vectors: Array) -> Array:
        pieces: list[Array] = []
        for block, inverse in zip(self.blocks[::-1], self.inverses[::-1], strict=True):
            pieces.insert(0, adjoint(inverse) @ vectors[block, :])
            if block.start:
                vectors = vectors[: block.start, :] - adjoint(adjoint(pieces[0]) @ self.lower[block, : block.start])
        return self.xp.concat(pieces)
