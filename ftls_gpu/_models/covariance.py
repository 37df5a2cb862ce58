"""The covariance of a solution with one response, found when it is first asked for.

Let λⱼ and uⱼ be the kept eigenvalues and vectors of CᴴC, λ the dropped one, and σ² the variance of the noise. The fit's
normal then has the covariance σ² Σ uⱼ uⱼᴴ λⱼ / (λⱼ − λ)². Least squares would have 1 / λⱼ there, which is too small
when the noise in A is large.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ftls_gpu._numerics.linalg import Array, adjoint, all_right_singular, eigh_descending, like, namespace, outside
from ftls_gpu._solvers.solution.fit import Moments
from ftls_gpu._solvers.solution.subspace import Subspace

from .transform import Coordinates


class Uncertainty(Protocol):
    @property
    def factor(self) -> Array:
        """F, with a row for each entry of x and one for the intercept. Their covariance is σ² F Fᴴ."""

    @property
    def caveat(self) -> str | None:
        """Why it is only approximate, if it is."""


@dataclass(frozen=True)
class Known:
    factor: Array
    caveat: str | None = None


@dataclass(frozen=True)
class FromMoments:
    #: None if the solver had only the response left.
    moments: Moments | None
    #: The solver's x and cost, and the scale of its passes.
    x: Array
    cost: float
    scale: float
    coordinates: Coordinates | None

    @property
    def caveat(self) -> str | None:
        if not (self.moments and self.moments.error):
            return None
        error = self.moments.error
        size = f"up to {math.ceil(100 * error)}%" if math.isfinite(error) else "an unknown amount"
        return (
            f"the standard errors come from the sketch that this fit was refined from, and may be off by {size}, "
            "though most are much nearer; method='gram' or 'qr' gives them exactly"
        )

    @cached_property
    def factor(self) -> Array:
        xp, n, coordinates = namespace(self.x), self.x.shape[0], self.coordinates
        normal, spread = like(np.ones((1, 1)), self.x), like(np.zeros((1, 0)), self.x)
        if self.moments:
            normal, root = Subspace.of_solution(self.x).basis, self.cost**0.5
            values, vectors = self._singular_pairs(self.moments, normal)
            spread = vectors[:, :n] * (self.scale * values[:n] / (values[:n] - root) / (values[:n] + root))
        if coordinates is None:
            return propagated(xp.concat([normal, normal[:1, :] * 0]), xp.concat([spread, spread[:1, :] * 0]))
        parts = [coordinates.hyperplanes(spread)]
        if coordinates.mixing:
            parts.append(coordinates.unscaled(self.scale * coordinates.mixing.exact))
        if coordinates.centred_weight:
            nothing = xp.zeros_like(coordinates.shift)[:, None]
            parts.append((nothing, nothing[:1, :] + coordinates.centred_weight**-0.5))
        return propagated(xp.concat(coordinates.hyperplanes(normal)), xp.concat(list(map(xp.concat, parts)), axis=1))

    def _singular_pairs(self, moments: Moments, normal: Array) -> tuple[Array, Array]:
        if moments.squared:
            # An approximate matrix has a dropped direction of its own, and it is the fit's that must be left out.
            squares, vectors = eigh_descending(outside(normal, adjoint(outside(normal, moments.matrix))))
            values = squares**0.5
        else:
            values, vectors = all_right_singular(moments.matrix)
        # The inverse of a sketch's Gram matrix is too large by a known factor.
        return values / (1 - values.shape[0] / moments.sketch_rows) ** 0.5 if moments.sketch_rows else values, vectors


def propagated(normal: Array, spread: Array) -> Array:
    """`Uncertainty.factor`, from a hyperplane [z; c] with [a b] z + c = 0, and the same factor for that."""
    xp, n = namespace(normal), normal.shape[0] - 2
    (z, z_b), (dz, dz_b) = ((xp.concat([m[:n, :], m[n + 1 :, :]]), m[n : n + 1, :]) for m in (normal, spread))
    return (z / z_b * dz_b - dz) / z_b
