"""Solving with a positive definite matrix. The array API has its factor, but no triangular solve."""

import numpy as np

from .._linalg import Array, adjoint, namespace

_BLOCK = 128


def factor(hermitian: Array) -> Array | None:
    """L with L Lᴴ = ``hermitian``; None if that is not positive definite."""
    try:
        return namespace(hermitian).linalg.cholesky(hermitian)
    except np.linalg.LinAlgError:
        return None


class Triangular:
    """Substitution with a lower triangular L, by blocks."""

    def __init__(self, lower: Array) -> None:
        self.xp, self.lower, size = namespace(lower), lower, lower.shape[0]
        self.blocks = [slice(start, min(start + _BLOCK, size)) for start in range(0, size, _BLOCK)]
        self.inverses = [self.xp.linalg.inv(lower[block, block]) for block in self.blocks]

    def forward(self, vectors: Array) -> Array:
        """L⁻¹ ``vectors``"""
        solved = self.inverses[0] @ vectors[self.blocks[0], :]
        for block, inverse in zip(self.blocks[1:], self.inverses[1:], strict=True):
            rest = vectors[block, :] - self.lower[block, : block.start] @ solved
            solved = self.xp.concat([solved, inverse @ rest])
        return solved

    def backward(self, vectors: Array) -> Array:
        """L⁻ᴴ ``vectors``"""
        pieces: list[Array] = []
        for block, inverse in zip(self.blocks[::-1], self.inverses[::-1], strict=True):
            pieces.insert(0, adjoint(inverse) @ vectors[block, :])
            if block.start:
                vectors = vectors[: block.start, :] - adjoint(adjoint(pieces[0]) @ self.lower[block, : block.start])
        return self.xp.concat(pieces)
