"""A k×k stand-in for CᴴC that is known to lie below it. It gives a start, a preconditioner, and a proof of the gap."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from .._linalg import Array, adjoint, namespace, norm, orthonormal
from .._problem import Problem
from .._sketch.operators import gaussian
from . import cholesky
from .certificate import stretch
from .cholesky import Factor
from .davidson import Davidson
from .fit import Moments
from .spectrum import FLOOR

#: Up to this size, finding every eigenvector is as fast as finding a few.
EIGH_COLUMNS = 256
_THREADED_COLUMNS = 3000
_MAX_STEPS = 40
# The part of the estimated gap that is then proved.
_PROVED_SHARE = 0.75


class Surrogate(NamedTuple):
    matrix: Array
    #: A bound on its rounding error, relative to its norm.
    rounding: float
    #: The most by which it overstates the energy of any direction, and of one in the space of the least few.
    stretch: float = 1.0
    stretch_at_cut: float = 1.0
    #: The part of the data's energy that it is expected to hold.
    share: float = 1.0
    sketch_rows: int | None = None
    #: An error beyond ``rounding``, in its own units.
    error: float = 0.0

    @classmethod
    def of_sketch(cls, gram: Array, rows: int, dropped: int, margin: float) -> "Surrogate":
        anywhere, at_cut = (stretch(dimension, rows, margin) ** 2 for dimension in (gram.shape[0], dropped + 1))
        return cls(gram, FLOOR * (1 + (min(rows, 384) + rows / 128) / 64), anywhere, at_cut, sketch_rows=rows)


class Bottom(NamedTuple):
    """What is known of the small end of the spectrum."""

    #: Guesses at the dropped directions.
    guesses: Array
    #: A lower bound on the least eigenvalue of CᴴC that is kept.
    above: float
    #: An estimate of σ₁, more likely low than high.
    largest: float
    #: L, where L Lᴴ is at most ``ceiling`` at that eigenvalue, and grows no faster than CᴴC beyond it.
    lower: Factor
    ceiling: float
    #: An estimate of the eigenvalue that ``above`` bounds.
    next_square: float | None = None
    moments: Moments | None = None


def algebra(problem: Problem) -> AbstractContextManager[None]:
    """The setting for factoring a surrogate. NumPy and SciPy each have threads, which spin against each other."""
    return problem.passes.quiet_blas() if problem.k < _THREADED_COLUMNS else nullcontext()


def bottom_of(problem: Problem, surrogate: Surrogate) -> Bottom | None:
    """None if the surrogate shows no gap that could be relied on."""
    with algebra(problem):
        return _bottom_of(problem, surrogate)


def _bottom_of(problem: Problem, surrogate: Surrogate) -> Bottom | None:
    matrix, dropped, rng = surrogate.matrix, problem.d, np.random.default_rng(0)
    top = _largest_eigenvalue(matrix, rng)
    noise = 2 * (surrogate.rounding + FLOOR) * top + surrogate.error
    lower = cholesky.factor(matrix, 2 * noise) if top else None
    if lower is None:
        return None
    if problem.k <= EIGH_COLUMNS:
        values, vectors = problem.xp.linalg.eigh(matrix)
        below, level = float(values[dropped - 1]), float(values[dropped])
        estimate = level
    else:
        search = _least_pairs(matrix, lower, dropped, noise, rng, rough=surrogate.stretch > 1 or surrogate.share < 1)
        vectors, below = search.vectors, float(search.values[dropped - 1])
        estimate = float(search.values[dropped])
        level = below + _PROVED_SHARE * (estimate - below)
        # Lifting the dropped directions leaves a matrix above this level only if all other eigenvalues are.
        if cholesky.factor(matrix, -level, lift=math.sqrt(top) * vectors[:, :dropped]) is None:
            return None
    above = (level - 2 * noise) / surrogate.stretch_at_cut
    if above <= max(below, 0.0) / surrogate.share + 4 * noise:
        return None
    largest, ceiling = math.sqrt(top / surrogate.stretch_at_cut), surrogate.stretch * above + 3 * noise
    moments = Moments(matrix, True, surrogate.sketch_rows)
    return Bottom(vectors[:, :dropped], above, largest, lower, ceiling, estimate, moments)


def glimpse(matrix: Array, dropped: int) -> tuple[float, float]:
    """Rough values of the gap above the least ``dropped`` eigenvalues, and of the largest one. Nothing is proved."""
    rng = np.random.default_rng(0)
    top = _largest_eigenvalue(matrix, rng)
    lower = cholesky.factor(matrix, 100 * FLOOR * top)
    if lower is None:
        return 0.0, top
    basis = gaussian(matrix.shape[0], dropped + 1, rng, matrix)
    for _ in range(3):
        basis = orthonormal(lower.backward(lower.forward(basis)))
    values = namespace(matrix).linalg.eigvalsh(adjoint(basis) @ (matrix @ basis))
    return float(values[-1] - values[-2]), top


def seconds(problem: Problem) -> float:
    estimates, k = problem.passes.estimates(), problem.k
    return 2e-3 + (estimates.eigh(k) if k <= EIGH_COLUMNS else 0.01 + (1.5 * k + 1500) * k**2 * estimates.flop)


def _largest_eigenvalue(matrix: Array, rng: np.random.Generator) -> float:
    """Within a factor of two or so, from below."""
    vector, length = gaussian(matrix.shape[0], 1, rng, matrix), 0.0
    for _ in range(8):
        vector = matrix @ (vector / (norm(vector) or 1.0))
        length = norm(vector)
    return length


def _least_pairs(
    matrix: Array, lower: Factor, dropped: int, noise: float, rng: np.random.Generator, rough: bool
) -> Davidson:
    """The dropped pairs, to two digits if ``rough``; and the next value to within a few percent of the gap."""
    start = lower.backward(lower.forward(gaussian(matrix.shape[0], dropped + 1, rng, matrix)))
    search, last_guard, last_error = Davidson(lambda vectors: matrix @ vectors, start), math.inf, math.inf
    for _ in range(min(_MAX_STEPS, matrix.shape[0] // (2 * search.wanted))):
        whitened, guard = lower.forward(search.residuals), float(search.values[dropped])
        gap, error = guard - float(search.values[dropped - 1]), norm(whitened[:, :dropped]) * math.sqrt(abs(guard))
        converged = error <= (1e-3 if rough else 1e-13) * gap or last_error / 2 <= error <= 4 * noise
        if converged and last_guard - guard <= 0.02 * gap + noise:
            break
        search.expand(lower.backward(whitened))
        last_guard, last_error = guard, error
    return search
