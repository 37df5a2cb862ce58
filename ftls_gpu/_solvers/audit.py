"""A start for `refinement` from a Gram matrix in single precision, whose error is measured and not merely bounded.

Rounding errors mostly cancel, so the true error E is often a thousand times below its bound. Let L Lᴴ be the rough
matrix, less the dropped value and with the dropped directions lifted. If ‖L⁻¹ E L⁻ᴴ‖ < 1, the true matrix has a gap
too. The power method shows that, with one more vector in the first few passes.
"""

import math

import numpy as np

from .._linalg import Array, adjoint, diagonal, namespace, norm
from .._precision import SINGLE
from .._problem import Problem
from .._sketch.operators import gaussian
from . import cholesky, surrogate
from .cholesky import Factor
from .surrogate import Bottom, Surrogate

#: What is proved of that norm, and the chance that the proof is fooled.
_BOUND, _RISK = 0.5, 1e-6
#: With a larger one, refining would be slow and the standard errors poor.
_WORTHWHILE = 0.03


class Audit:
    """An eigenvalue μ of L⁻¹ E L⁻ᴴ leaves at least μᵖ·|z| after p steps from a random vector, for a normal number z."""

    def __init__(self, rough: Array, lower: Factor) -> None:
        self._rough, self._lower, self._steps = rough, lower, 0
        self._vector = gaussian(rough.shape[0], 1, np.random.default_rng(1), rough)
        self.failed = False

    @property
    def passed(self) -> bool:
        return not self.failed and norm(self._vector) <= _RISK * _BOUND**self._steps

    def probe(self) -> Array:
        return self._lower.backward(self._vector)

    def take(self, probe: Array, product: Array) -> None:
        """``product`` is CᴴC ``probe``."""
        before, self._vector = norm(self._vector), self._lower.forward(product - self._rough @ probe)
        self._steps += 1
        self.failed = not norm(self._vector) <= _WORTHWHILE * before


def expected_error(gram: Array, m: int) -> float:
    """A guess at ‖E‖ where the small eigenvalues are, for data of m rows with about this Gram matrix."""
    k: int = gram.shape[0]
    return SINGLE.roundoff * float(namespace(gram).sum(diagonal(gram))) / k * max(math.sqrt(128 * k / m), 0.1)


def bottom_of(problem: Problem, rough: Array) -> tuple[Bottom, Audit] | None:
    """The `Bottom` holds only once the audit is passed."""
    xp, bottom = problem.xp, surrogate.bottom_of(problem, Surrogate(rough, 0.0, error=expected_error(rough, problem.m)))
    if bottom is None:
        return None
    guesses = bottom.guesses
    below = min(float(xp.max(diagonal(adjoint(guesses) @ (rough @ guesses)))), bottom.above)
    lower = cholesky.factor(rough, -below, lift=math.sqrt(float(xp.sum(diagonal(rough)))) * guesses)
    if lower is None:
        return None
    above = below + (1 - _BOUND) * (bottom.above - below)
    return bottom._replace(above=above, lower=lower, ceiling=above / (1 - _BOUND)), Audit(rough, lower)
