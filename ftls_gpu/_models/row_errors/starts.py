"""Other minima of χ² for several predictors, by Newton's method from many starts at once: a search, not a proof.

Let the entries of z for the columns with errors have length 1. Then sᵢ² is at most the largest variance in row i, so
χ²(z) ≥ zᵀK z, with K = Σ cᵀc over that variance. All that fit as well as a known minimum therefore lie in a cone
around K's least eigenvector. If no row's s changes much within the cone, χ² is convex there, and has no other minimum.
Otherwise starts are drawn from the cone. They descend on a sample of the rows, and those that end well go on with all.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ftls_gpu._backends import hashing
from ftls_gpu._numerics.linalg import Array, at_least, like, namespace, nonzero_or_one, to_numpy

from .newton import Descent, whitening_of
from .rows import Block, Rows, block_sums

# The most by which a row's s may change within the cone, for χ² to count as convex.
_SMALL_CHANGE = 0.1
_SAMPLE_ROWS, _SAMPLE_ROWS_A_COLUMN = 256, 8
# A cone this narrow, on more rows than the sample has, gets the fewest starts.
_NARROW_CONE = 0.3
_MOST_STARTS, _FEWEST_STARTS, _MAX_STEPS = 96, 6, 50
# A minimum of the sample goes on if it is within this factor of the known one's, and among the first few.
_SAMPLE_SLACK, _MOST_FINALISTS = 1.5, 6
_SEED = 0x59A1C3


class _Survey(NamedTuple):
    #: K, in a given basis, on the host.
    lower_bound: Array
    #: The largest ratio of a row's largest variance to its s² at the known minimum.
    sensitivity: float
    #: A priority sample (Duffield, Lund and Thorup), in which precise rows are likelier. It has a column for each row,
    #: which holds its entries, their variances, its score and its priority.
    sample: Array


def minima(rows: Rows, known: Descent, margin: float) -> list[Descent]:
    """Distinct minima, lowest first. They include any found within the factor ``margin`` of the lowest."""
    noisy, level = known.noisy, margin * known.sums.cost
    z = known.z / np.linalg.norm(known.z * noisy)
    basis, size = np.column_stack([z, known.tangents(z)]), _SAMPLE_ROWS + _SAMPLE_ROWS_A_COLUMN * len(z)
    survey = rows.fold(partial(_survey, like(basis, rows.prototype), size + 1), partial(_merged, size + 1))

    # In these coordinates the cone is about as wide as it is long.
    lengths = basis.T @ (noisy[:, None] * basis)
    metric = survey.lower_bound + level * lengths
    turn = whitening_of(metric)
    if turn.shape[1] < 2:
        return [known]
    cone = math.sqrt(max(np.linalg.eigvalsh(level * turn.T @ lengths @ turn)[-2], 0.0))
    if 2 * cone * math.sqrt(survey.sensitivity) <= _SMALL_CHANGE:
        return [known]

    def whitened(descent: Descent) -> Array:
        return _unit(turn.T @ metric @ np.linalg.lstsq(basis, descent.z)[0])

    sampled = survey.sample.shape[1] > size
    count = _FEWEST_STARTS if sampled and cone < _NARROW_CONE else _MOST_STARTS * 36 // len(z) ** 2
    starts = _starts(whitened(known), min(max(count, _FEWEST_STARTS), _MOST_STARTS))
    ends, costs = _descended(_as_block(survey.sample, size), basis @ turn, starts)

    found, seen = [known], [ends[0]]
    limit = margin * (_SAMPLE_SLACK * costs[0] if sampled else costs.min())
    for place in np.argsort(costs):
        if costs[place] <= limit and len(seen) <= _MOST_FINALISTS and _is_new(ends[place], seen):
            seen.append(ends[place])
            descent = known.restarted(basis @ turn @ ends[place])
            descent.run()
            if _is_new(whitened(descent), list(map(whitened, found))):
                found.append(descent)
    return sorted(found, key=lambda descent: descent.sums.cost)


def _survey(basis: Array, size: int, block: Block) -> _Survey:
    xp, (columns, variances, first) = namespace(basis), block
    largest = nonzero_or_one(xp.max(variances, axis=0))
    ratios = largest / xp.maximum(basis[:, 0] ** 2 @ variances, 1e-30 * largest)
    turned, scores = basis.T @ columns, columns[-1, :] ** 2 * xp.sqrt(ratios) / largest
    priorities = scores / like(hashing.uniforms(_SEED, first, first + scores.shape[0]), basis)
    chosen = _highest(priorities, size)
    sample = xp.concat(
        [xp.take(table, chosen, axis=1) for table in (columns, variances, xp.stack([scores, priorities]))]
    )
    sensitivity = float(xp.max(ratios * xp.astype(scores > 0, ratios.dtype)))
    return _Survey(to_numpy((turned / largest) @ turned.T), sensitivity, sample)


def _merged(size: int, earlier: _Survey, later: _Survey) -> _Survey:
    xp = namespace(earlier.sample)
    both = xp.concat([earlier.sample, later.sample], axis=1)
    sample = xp.take(both, _highest(both[-1, :], size), axis=1)
    return _Survey(earlier.lower_bound + later.lower_bound, max(earlier.sensitivity, later.sensitivity), sample)


def _highest(priorities: Array, size: int) -> Array:
    """The places of the highest priorities, in falling order."""
    xp = namespace(priorities)
    if xp is np and priorities.size > size:
        places = np.argpartition(-priorities, size)[:size]
        return places[np.argsort(-priorities[places])]
    return xp.argsort(-priorities)[: min(size, priorities.shape[0])]


def _as_block(sample: Array, size: int) -> Block:
    """The first ``size`` rows, weighted so that their χ² estimates that of all the rows."""
    xp, lines = namespace(sample), (sample.shape[0] - 2) // 2
    if sample.shape[1] <= size:
        return Block(sample[:lines, :], sample[lines:-2, :])
    inverse_chances = at_least(sample[-1, size] / nonzero_or_one(sample[-2, :size]), 1.0)
    return Block(sample[:lines, :size] * xp.sqrt(inverse_chances), sample[lines:-2, :size])


def _starts(known: Array, count: int) -> Array:
    """The known minimum, and directions at all distances from it. The seed is fixed, as `tls` is repeatable."""
    scatter = np.random.default_rng(_SEED).standard_normal((count, len(known))) / math.sqrt(len(known))
    return _unit(known + np.append(0, np.geomspace(0.1, 10, count - 1))[:, None] * scatter)


def _descended(block: Block, basis: Array, points: Array) -> tuple[Array, Array]:
    """Where trust-region Newton steps on the unit sphere lead each row of ``points``, and χ² there."""

    def sums_at(trials: Array) -> list[Array]:
        z, directions = like(trials @ basis.T, block.columns), like(basis, block.columns)
        return [np.array(to_numpy(field)) for field in block_sums(z, directions, block)[:3]]

    costs, gradients, hessians = sums_at(points)
    radii, active = np.full(len(points), 0.25), np.flatnonzero(np.isfinite(costs))
    for _ in range(_MAX_STEPS):
        radial = points[active, :, None] * points[active, None, :]
        across = np.eye(points.shape[1]) - radial
        curvatures, axes = np.linalg.eigh(across @ hessians[active] @ across + costs[active, None, None] * radial)
        slopes = (gradients[active, None, :] @ axes)[:, 0, :]
        # Negative curvature is turned into descent.
        steps = -slopes / nonzero_or_one(np.abs(curvatures))
        moving = (-np.sum(slopes * steps, axis=1) > 1e-9 * costs[active]) & (radii[active] > 1e-9)
        active, steps = active[moving], (axes @ steps[:, :, None])[moving, :, 0]
        if not active.size:
            break
        lengths = np.linalg.norm(steps, axis=1)
        allowed = np.minimum(lengths, radii[active])
        trials = _unit(points[active] + steps * (allowed / lengths)[:, None])
        found = sums_at(trials)
        better = found[0] < costs[active]
        radii[active] = np.where(better, np.minimum(2 * radii[active], 1.0), allowed / 4)
        for field, values in zip((points, costs, gradients, hessians), (trials, *found), strict=True):
            field[active[better]] = values[better]
    return points, costs


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _is_new(direction: Array, others: list[Array]) -> bool:
    return bool(np.all(np.abs(np.array(others) @ direction) < 1 - 1e-7))
