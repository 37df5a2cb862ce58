"""Solving with a positive definite matrix. The array API has its factor, but no triangular solve."""

import numpy as np

from .._linalg import Array, adjoint, identity, namespace

_BLOCK = 128
_IN_PLACE_SIZE = 256


def factor(hermitian: Array, shift: float, lift: Array = None) -> Array | None:
    """L with L Lᴴ = ``hermitian`` + ``shift`` I + ``lift`` ``lift``ᴴ; None if that is not positive definite.

    What lies above the diagonal is not part of it.
    """
    xp, size = namespace(hermitian), hermitian.shape[0]
    if lift is None:
        matrix = xp.asarray(hermitian, copy=True)
    else:
        matrix = lift * adjoint(lift) if lift.shape[1] == 1 else lift @ adjoint(lift)
        matrix += hermitian
    try:
        if xp is np and size > _IN_PLACE_SIZE:
            import scipy.linalg

            np.fill_diagonal(matrix, np.diagonal(matrix) + shift)
            # The transpose is in LAPACK's order. NumPy's own copies take longer than the factoring.
            return scipy.linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)[0].conj()
        return xp.linalg.cholesky(matrix + shift * identity(size, matrix))
    except np.linalg.LinAlgError:
        return None


class Triangular:
    """Substitution with a lower triangular L, by blocks."""

    def __init__(self, lower: Array) -> None:
        self.xp, self.lower, size = namespace(lower), lower, lower.shape[0]
        self.blocks = [slice(start, min(start + _BLOCK, size)) for start in range(0, size, _BLOCK)]
        self.inverses = [
            self.xp.linalg.inv(adjoint(self.xp.triu(adjoint(lower[block, block])))) for block in self.blocks
        ]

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
