"""Leverage scores, and sampling by them.

If S keeps the geometry of C and S C = U Σ Vᴴ, then C V Σ⁻¹ is nearly orthonormal, and its squared row norms
are nearly the leverage scores.
"""

import numpy as np

from ftls_gpu._backends.dispatch import passes_for
from ftls_gpu._backends.problem import Problem
from ftls_gpu._numerics.linalg import (
    Array,
    adjoint,
    at_least,
    at_most,
    count,
    gaussian,
    nonzero_or_one,
    right_singular,
    squared_norms,
)
from ftls_gpu._numerics.precision import ROUNDOFF

from .columns import ColumnMap
from .operators import Sketch, draw_seed, sketch_of

# Sampling needs scores to within a small factor only, so a few random columns stand for C V Σ⁻¹.
_SAMPLING_COLUMNS = 16
_SCORING_COLUMNS = 256


def scores(problem: Problem, exact: bool, rng: np.random.Generator) -> Array:
    """The leverage score of each row of C."""
    sketch = sketch_of(problem, problem.m if exact else 40 * problem.k + 400, rng)
    values, vectors, units = _equilibrated_svd(problem, sketch.matrix)
    rounding = max(256 * ROUNDOFF * float(values[0]), 2 * problem.precision.roundoff)
    rank = max(count(values > rounding), 1)
    width = _SCORING_COLUMNS if sketch.rows < problem.m else rank
    weights = _whitening(nonzero_or_one(values[:rank]), vectors[:, :rank], width, rng) / units
    found = problem.passes.row_norms(weights)
    if sketch.rows < problem.m:
        found = found * (rank / (float(problem.xp.sum(found)) or 1.0))
    return at_most(found, 1.0)


def sample_rows(
    problem: Problem, embedding: Array, columns: ColumnMap | None, size: int, rng: np.random.Generator
) -> Sketch:
    """``size`` rescaled rows of C, drawn by the leverage scores of C T.

    ``embedding`` is a sketch of C, and ``columns`` is T, or None for the identity. This is priority
    sampling (Duffield, Lund and Thorup, 2007): unbiased, of a fixed size, and sure to take a dominant row.
    """
    xp = problem.xp
    if size >= problem.m:
        return sketch_of(problem, size, rng)
    values, vectors, units = _equilibrated_svd(problem, columns.reduce(embedding) if columns else embedding)
    # The floor silences a direction that C lacks, yet flags the rows of one that only the sketch lacks.
    weights = _whitening(at_least(values, 1e4 * ROUNDOFF), vectors, _SAMPLING_COLUMNS, rng) / units
    if columns is not None:
        weights = columns.expand(weights)

    problem.require(4 * size * problem.k, f"a sample of {size} rows")
    best = problem.passes.top_rows(weights, size + 1, draw_seed(rng))
    threshold = float(best.priorities[size])
    order = xp.argsort(best.indices[:size])
    inverse_chances = at_least(threshold / nonzero_or_one(xp.take(best.scores, order)), 1.0)
    return Sketch(problem.passes.take_rows(xp.take(best.indices, order), xp.sqrt(inverse_chances)), size)


def _equilibrated_svd(problem: Problem, sketch: Array) -> tuple[Array, Array, Array]:
    """Σ and V once the columns are divided by their norms, and those norms. Units must not decide the rank."""
    xp = problem.xp
    sizes = nonzero_or_one(xp.max(xp.abs(sketch), axis=0))
    sizes = sizes * nonzero_or_one(xp.sqrt(squared_norms(sketch / sizes, axis=0)))
    values, vectors = right_singular(passes_for([sketch / sizes], problem.prototype).r_factor())
    return values, vectors, sizes[:, None]


def _whitening(values: Array, vectors: Array, width: int, rng: np.random.Generator) -> Array:
    """V Σ⁻¹; or, if that has more than ``width`` columns, that many random combinations of them."""
    weights = vectors / values
    if weights.shape[1] <= width:
        return weights
    # Through Vᴴ, so that the signs which an SVD happens to give do not change what a seed draws.
    return weights @ (adjoint(vectors) @ gaussian(vectors.shape[0], width, rng, vectors))
