"""A start for `refinement` with nothing k×k, for many columns that are far from dependent, as sparse ones often are.

The preconditioner is D, the squared lengths of the columns. If D^-½ CᴴC D^-½ is above some level on all but d
directions, then σₙ² is at least that level times the least of D. Lanczos steps from a random vector prove such a level.
"""

import math
from collections.abc import Callable

import numpy as np

from .._linalg import Array, adjoint, namespace, norm, orthonormal, outside, real_part
from .._problem import Problem
from .._sketch.operators import gaussian
from .davidson import Davidson
from .surrogate import Bottom

# The chance that a random vector hides an eigenvalue below the level.
_RISK = 1e-9
# The level lies this far from the dropped values to the next. A higher one takes more steps to prove.
_LEVEL_SHARE = 0.3
# The guess is good enough once its residual is this small beside the columns.
_ROUGH = 1e-3


class Diagonal:
    """A `cholesky.Factor`."""

    def __init__(self, entries: Array) -> None:
        self.entries = entries[:, None]

    def forward(self, vectors: Array) -> Array:
        return vectors / self.entries

    backward = forward


def bottom_of(problem: Problem, passes: int) -> Bottom | None:
    """None if a guess, or then a gap, is not found in so many passes."""
    # A fixed seed: the answer does not depend on it, and `tls` is repeatable.
    xp, rng = problem.xp, np.random.default_rng(0)
    lengths = xp.sqrt(problem.column_norms())
    shortest, longest = float(xp.min(lengths)), float(xp.max(lengths))
    if shortest <= 1e-12 * longest:
        return None
    scaling = Diagonal(lengths)
    search = _guess(problem, scaling, passes, rng)
    if search is None:
        return None
    guessed = orthonormal(search.vectors * scaling.entries)

    def multiply(vector: Array) -> Array:
        return scaling.forward(problem.product(scaling.backward(vector)).normal)

    level = _proved_level(multiply, guessed, float(xp.max(search.values)) / shortest**2, passes, rng)
    if level is None:
        return None
    above = level * shortest**2
    return Bottom(search.vectors, above, longest / 2, Diagonal(math.sqrt(level) * lengths), above)


def _guess(problem: Problem, scaling: Diagonal, passes: int, rng: np.random.Generator) -> Davidson | None:
    start = scaling.backward(gaussian(problem.k, problem.d, rng, problem.model))
    search = Davidson(lambda vectors: problem.product(vectors).normal, start)
    for _ in range(min(passes, problem.k // problem.d - 1)):
        whitened = scaling.forward(search.residuals)
        if norm(whitened) <= _ROUGH * norm(search.vectors * scaling.entries):
            return search
        search.expand(scaling.backward(whitened))
    return None


def _proved_level(
    multiply: Callable[[Array], Array], known: Array, floor: float, steps: int, rng: np.random.Generator
) -> float | None:
    """A level over ``floor`` that the matrix is above, outside ``known``.

    Let θ be the Ritz values, and β the lengths of the steps. An eigenvector with a value λ below all θ has a share of
    at most Π β / Π (θ − λ) in the start. A random start has less than a share s of it with a chance under s √k.
    """
    xp, size = namespace(known), known.shape[0]
    vector = orthonormal(outside(known, gaussian(size, 1, rng, known)))
    values, lengths = list[float](), list[float]()
    for _ in range(min(steps, size - known.shape[1])):
        known, image = xp.concat([known, vector], axis=1), multiply(vector)
        values.append(float(real_part(adjoint(vector) @ image)[0, 0]))
        ritz = np.linalg.eigvalsh(np.diag(values) + np.diag(lengths, -1))
        if ritz[0] <= max(floor, 1e-8 * ritz[-1]):
            return None
        vector = outside(known, outside(known, image))
        lengths.append(max(norm(vector), 1e-16 * ritz[-1]))
        level = floor + _LEVEL_SHARE * (ritz[0] - floor)
        if np.sum(np.log(lengths / (ritz - level))) <= math.log(_RISK / math.sqrt(size)):
            return float(level)
        vector = vector / lengths[-1]
    return None
