"""From a pack of summaries to planes, or to regressions with one response, as in `_solvers.batched`.

Only plain cases are decided here. A fit that is anywhere near a tie, a nongeneric problem or dependent exact columns
gets the status `UNDECIDED`, and the general solver takes its summary. Columns are in the order exact, noisy, response.
"""

import math
from typing import NamedTuple

from ftls_gpu._common.matrices import Array
from ftls_gpu._process.compiler import scalar

from .jacobi import diagonalize
from .packs import Pack, any_of, fabs, full, get, larger, put, single, sqrt, where

#: The first slots of the results. Then come x and its standard errors; or the centroid, the spread and the axes.
STATUS, ROWS, COST, RANK, VARIANCE, INTERCEPT, INTERCEPT_STDERR, X = range(8)
CENTROID = RANK
UNDECIDED = -1.0
_TOO_FEW_ROWS, _NOT_FINITE = 2.0, 3.0
# A few times the thresholds at which the general solver sees a tie, a small cosine, and dependent columns.
_TIE, _SUSPECT_COSINE, _DEPENDENT = 2.0**-44, 2e-4, 1e-12
_LEAST_UNIT, _MOST_SLACK = 1e-290, 0.1
# Jacobi leaves a column alone whose squared norm is so small a part of the largest.
_TOO_SHORT_TO_TURN = 1e-50


class FitSpec(NamedTuple):
    """What all the fits of a batch share: their kind and their error model."""

    is_plane: bool
    #: Whether to leave every fit to the general solver.
    only_reduce: bool
    intercept: bool
    exact: int
    fewest_rows: int
    #: Whether the size of the errors is trusted.
    absolute: bool
    #: The unit roundoff of the results' type.
    roundoff: float
    #: The largest unit roundoff of the data's types.
    stored_roundoff: float
    #: What each column was multiplied by, and the reciprocals.
    scales: Array
    errors: Array


@scalar
def solve(summary: Array, spec: FitSpec, columns: Array, vectors: Array, out: Array) -> None:
    """Solve a pack of fits from their summary, and write slot s of the results to ``out[s, 0]``.

    ``columns`` and ``vectors`` are scratch.
    """
    k, e = spec.scales.size, spec.exact
    size, rows = k - e, get(summary, k + 1, k + 1)
    put(out, ROWS, 0, rows)
    if spec.only_reduce:
        put(out, STATUS, 0, UNDECIDED)
        return
    poison, unit, energy = full(0.0), full(_LEAST_UNIT), full(0.0)
    for i in range(k + 1):
        for j in range(i, k + 1):
            poison = poison + 0.0 * get(summary, i, j)
            unit = larger(unit, fabs(get(summary, i, j))) if i > e else unit
    inverse = where(poison == 0.0, 1.0 / unit, 0.0)
    for j in range(size):
        for i in range(size):
            put(columns, j, i, get(summary, 1 + e + i, 1 + e + j) * inverse if i <= j else full(0.0))
            put(columns, j, size + i, 1.0 * (i == j))
        for i in range(1, 2 + e + j):
            entry = get(summary, i, 1 + e + j) * inverse
            energy = energy + entry * entry
    doubt = diagonalize(columns, size)

    tie = (_TIE + 16.0 * spec.roundoff) * sqrt(energy)
    gap = (
        sqrt(get(columns, size - 2, 2 * size)) - sqrt(get(columns, size - 1, 2 * size)) if size > 1 else full(math.inf)
    )
    put(out, COST, 0, get(columns, size - 1, 2 * size) * unit * unit)
    offsets = full(0.0)
    if spec.is_plane:
        for j in range(k):
            offset = _offset_rounding(summary, spec, j) * inverse
            offsets = offsets + offset * offset
        tie = tie + sqrt(offsets)
        _plane(summary, columns, unit, where(tie < _MOST_SLACK * gap, tie / gap, _MOST_SLACK), out)
    else:
        doubt = doubt + _extend(summary, spec, columns, unit, vectors)
        for j in range(k):
            share = larger(fabs(get(vectors, k - 1, j)), fabs(get(vectors, max(k - 2, e), j)))
            offsets = offsets + _offset_rounding(summary, spec, j) * inverse * share
        cosine, tie = fabs(get(columns, size - 1, 2 * size - 1)), tie + offsets
        doubt = where(((cosine > _SUSPECT_COSINE) & (cosine * gap > offsets)) | (cosine * gap > tie), doubt, 1.0)
        doubt = where(_regression(summary, spec, columns, unit, vectors, out) < math.inf, doubt, 1.0)
    level = get(columns, size - 1, 2 * size)
    doubt = where((gap > tie) & (unit > _LEAST_UNIT) & ((level > _TOO_SHORT_TO_TURN) | (level == 0.0)), doubt, 1.0)

    status = where(rows < spec.fewest_rows, _TOO_FEW_ROWS, where(doubt == 0.0, 0.0, UNDECIDED))
    status = where(poison == 0.0, status, _NOT_FINITE)
    put(out, STATUS, 0, status)
    failed = status > 0.0
    if any_of(failed):
        for slot in range(COST, out.shape[0]):
            blank = 0.0 if slot == RANK and not spec.is_plane else math.nan
            put(out, slot, 0, where(failed, blank, get(out, slot, 0)))


@scalar
def _offset_rounding(summary: Array, spec: FitSpec, j: int) -> Pack:
    """A few times the length of the rounding that column j carries from its offset."""
    origin = get(summary, spec.scales.size + 1, 1 + j) * spec.scales[j]
    return 8.0 * spec.stored_roundoff * fabs(get(summary, 0, 1 + j) + get(summary, 0, 0) * origin)


@scalar
def _plane(summary: Array, columns: Array, unit: Pack, slack: Pack, out: Array) -> None:
    """Write the planes. Components of an axis that are within ``slack`` of its largest count as equal to that."""
    k, share = columns.shape[0], 1.0 / get(summary, 0, 0)
    for j in range(k):
        put(out, CENTROID + j, 0, get(summary, k + 1, 1 + j) + get(summary, 0, 1 + j) * share)
        put(out, CENTROID + k + j, 0, sqrt(get(columns, j, 2 * k)) * unit * share)
        largest, leading = full(0.0), full(0.0)
        for i in range(k):
            largest = larger(largest, fabs(get(columns, j, k + i)))
        for i in range(k):
            leading = where(largest - slack > fabs(get(columns, j, k + i)), leading, get(columns, j, k + i))
        for i in range(k):
            put(out, CENTROID + (2 + j) * k + i, 0, get(columns, j, k + i) * where(leading < 0.0, -1.0, 1.0) + 0.0)


@scalar
def _extend(summary: Array, spec: FitSpec, columns: Array, unit: Pack, vectors: Array) -> Pack:
    """Back-substitute through R₁₁, the block of the e exact columns. Returns 1 where those may be dependent, else 0.

    ``vectors[j]`` gets ``unit`` times column j of R₁₁⁻¹ for j < e, and otherwise singular vector j − e, extended by its
    entries in the exact columns.
    """
    k, e = spec.scales.size, spec.exact
    for j in range(k):
        for i in range(e, k):
            put(vectors, j, i, get(columns, j - e, k - 2 * e + i) if j >= e else full(0.0))
    growth, floor = full(0.0), max(_DEPENDENT, 8.0 * spec.roundoff)
    for i in range(e - 1, -1, -1):
        length = _offset_rounding(summary, spec, i) * (1.0 / floor)
        for row in range(1, 2 + i):
            length = length + fabs(get(summary, row, 1 + i))
        inverse = 1.0 / get(summary, 1 + i, 1 + i)
        for j in range(k):
            entry = unit if i == j else full(0.0)
            for column in range(i + 1, k):
                entry = entry - get(summary, 1 + i, 1 + column) * get(vectors, j, column)
            put(vectors, j, i, entry * inverse)
            growth = growth + fabs(entry * inverse * (length / unit)) if j < e else growth
    return where(growth * floor < 1.0, 0.0, 1.0)


@scalar
def _regression(summary: Array, spec: FitSpec, columns: Array, unit: Pack, vectors: Array, out: Array) -> Pack:
    """Write X, the intercept and their standard errors to ``out``.

    Returns the sum of the unscaled variances, which is not finite if one has overflowed.
    """
    k, e, scales = spec.scales.size, spec.exact, spec.scales
    n, size, error = k - 1, k - e, spec.errors[k - 1]
    level, gain = get(columns, size - 1, 2 * size), -1.0 / get(vectors, n, n)
    freedom = get(out, ROWS, 0) - (n + spec.intercept)
    per_freedom = where(freedom > 0.0, 1.0 / freedom, math.nan)
    noise = gain * gain if spec.absolute else level * per_freedom * gain * gain
    error_size = error / unit if spec.absolute else full(error)
    # `vectors[n]` becomes X, and each vector before it gives the move of X along one kept direction.
    for i in range(n):
        put(vectors, n, i, get(vectors, n, i) * gain)
        put(out, X + n + i, 0, 0.0)
    share = 1.0 / get(summary, 0, 0) if spec.intercept else full(0.0)
    at_zero, per_unit = share * share, 1.0 / unit
    for j in range(n):
        leak, at_mean = full(1.0), full(0.0)
        if j >= e:
            value = get(columns, j - e, 2 * size)
            leak = value / ((value - level) * (value - level))
        for i in range(n):
            move = get(vectors, j, i) + get(vectors, n, i) * get(vectors, j, n)
            put(out, X + n + i, 0, get(out, X + n + i, 0) + leak * move * move)
            at_mean = at_mean + move * (get(summary, k + 1, 1 + i) * scales[i] + get(summary, 0, 1 + i) * share)
        at_mean = at_mean * per_unit
        at_zero = at_zero + leak * at_mean * at_mean

    total, intercept = at_zero, get(summary, k + 1, k) + get(summary, 0, k) * share * error
    for i in range(n):
        x, variance = get(vectors, n, i) * (scales[i] * error), get(out, X + n + i, 0)
        x = single(x) if spec.roundoff > 1e-10 else x
        intercept = intercept - x * (get(summary, k + 1, 1 + i) + get(summary, 0, 1 + i) * share * spec.errors[i])
        total = total + where(variance > _LEAST_UNIT, variance, math.inf)
        put(out, X + i, 0, x)
        put(out, X + n + i, 0, sqrt(variance * noise) * (scales[i] * error_size))
    put(out, INTERCEPT, 0, intercept + 0.0)
    put(out, INTERCEPT_STDERR, 0, sqrt(at_zero * noise) * unit * error_size)
    put(out, VARIANCE, 0, get(out, COST, 0) * per_freedom)
    put(out, RANK, 0, n)
    return total
