"""The two ends of the spectrum from which the iterative method can work. Each starts from a sketch."""

from typing import NamedTuple

import numpy as np

from .._linalg import Array, adjoint, all_right_singular, at_least, right_singular
from .._problem import Problem
from .._sketch.operators import gaussian, sketch_of
from .ritz import RitzPairs, with_others
from .spectrum import FLOOR


class Corrections(NamedTuple):
    #: Directions in which the Ritz vectors should move.
    steps: Array
    #: A matrix whose columns are as long as the backward errors of the Ritz pairs.
    errors: Array


class SmallEnd:
    """The dropped directions. The sketch is a preconditioner, so the condition number does not slow them."""

    kept = False

    @staticmethod
    def sketch_rows(problem: Problem, width: int) -> int:
        # A larger sketch saves passes, for as long as it is small beside the data.
        return min(max(problem.entries // (50 * problem.k), 6 * problem.k), 40 * problem.k) + 32

    def __init__(self, problem: Problem, width: int, rng: np.random.Generator) -> None:
        self.xp = problem.xp
        self.max_width = problem.k
        sketch = sketch_of(problem, self.sketch_rows(problem, width), rng)
        self.values, self.vectors = all_right_singular(sketch.matrix)
        self.largest = float(self.values[0])

    def guesses(self, start: int, stop: int) -> Array:
        return self.xp.flip(self.vectors, axis=1)[:, start:stop]

    def arranged(self, basis: Array) -> Array:
        """Turned so that C maps its columns to nearly orthogonal ones, as `ritz_pairs` needs."""
        return basis @ right_singular(self.values[:, None] * (adjoint(self.vectors) @ basis))[1]

    def corrections(self, pairs: RitzPairs) -> Corrections:
        # Residuals are orthogonal to the block, so only singular values beyond it matter.
        values = at_least(self.values, max(float(pairs.values[-1]), FLOOR * self.largest) or 1.0)[:, None]
        scaled = (adjoint(self.vectors) @ pairs.residuals) / values
        return Corrections(self.vectors @ (scaled / values), scaled)

    def singular_pairs(self, pairs: RitzPairs) -> tuple[Array, Array]:
        return with_others(pairs.reversed(), self.values, self.vectors)


class LargeEnd:
    """The kept directions, for when they are few. Nothing here is k×k."""

    kept = True

    @staticmethod
    def sketch_rows(problem: Problem, width: int) -> int:
        return 4 * width + 8

    def __init__(self, problem: Problem, width: int, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.max_width = problem.k if problem.k <= 512 else min(2 * width + 64, problem.k)
        values, self.vectors = right_singular(sketch_of(problem, self.sketch_rows(problem, width), rng).matrix)
        self.largest = float(values[0])

    def guesses(self, start: int, stop: int) -> Array:
        missing = stop - self.vectors.shape[1]
        if missing > 0:
            random = gaussian(self.problem.k, missing, self.rng, self.vectors)
            self.vectors = self.problem.xp.concat([self.vectors, random], axis=1)
        return self.vectors[:, start:stop]

    def arranged(self, basis: Array) -> Array:
        return basis

    def corrections(self, pairs: RitzPairs) -> Corrections:
        scaled = pairs.residuals / at_least(pairs.values, FLOOR * self.largest or 1.0)
        return Corrections(scaled, scaled)

    def singular_pairs(self, pairs: RitzPairs) -> tuple[Array, Array]:
        return pairs.values, pairs.vectors
