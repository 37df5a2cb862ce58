"""York's fit of many small data sets at once, with errors for each row.

A line starts from the best of a scan over all slopes, and a wider fit from the regression of each column on the others.
A fit is settled here only if it has one response and that shows a single minimum. The rest get the status
`NOT_CONVERGED`, so that the caller can give each the global search of one fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, home, namespace
from ftls_gpu._numerics import stored_rounding
from ftls_gpu._numerics.linalg import identity, like, nonzero_or_one
from ftls_gpu._numerics.precision import ROUNDOFF
from ftls_gpu._numerics.stacks import are_definite, finite_or_zero, is_first_largest, may_hold, select
from ftls_gpu._passes.batched import factors
from ftls_gpu._passes.batched.batch import Batch, Gathered, Results, Status
from ftls_gpu._solvers.batched.regression import Regressions, members_of

from . import york_covariance
from .newton import Newton, Point, whitening_of
from .rows import Block, shrinkage
from .sums import OverBlock
from .typical import HUGE

# In units of the typical errors: close together where a line's variances change, and sparser towards the axes.
_SLOPES = np.exp(np.sinh(np.linspace(-3.3, 3.3, 48)))
_SCAN = np.column_stack([np.concatenate([-_SLOPES[::-1], _SLOPES]), -np.ones(2 * len(_SLOPES))])
# A scaled Gram matrix is taken to have no eigenvalue below this.
_FLOOR = 1e-14
# The most by which the variance of a miss may change within the cone. Second minima have been seen from 6 on.
_MOST_CHANGE = 2
_FAR_HIGHER = 2


class _Standardized(NamedTuple):
    #: The rows less ``origin``, and over ``units``, which are the typical errors.
    block: Block
    origin: Array
    units: Array
    #: See `Newton.noisy`.
    noisy: Array
    #: Whether all the rows that count have finite entries and errors, and at least one error.
    valid: Array


def solve(batch: Batch, gathered: Gathered) -> Results:
    xp, n = batch.xp, batch.k - batch.d
    data, free = _standardized(batch, gathered), np.append(np.ones(batch.k, bool), batch.model.intercept)
    if batch.d > 1:
        none, nothing = xp.zeros_like(data.valid), xp.zeros_like(data.origin[:, 0])
        shaped = xp.zeros((nothing.shape[0], n + 1, batch.d), dtype=nothing.dtype, device=home(nothing)[1])
        found = Regressions(shaped[:, :n, :], data.origin, nothing, nothing, gathered.rows, shaped)
        return _results(batch, found, gathered.rows, data.valid, none)
    starts, single = _scanned(data.block) if n == 1 else _regressions(data.block, free)
    usable = data.valid & (gathered.rows >= batch.fewest_rows)
    best, agreed = _lowest(
        data, select(usable if frameworks.is_array(usable) else usable & single, starts, math.nan), free
    )
    z = best.z / -nonzero_or_one(best.z[:, n : n + 1])
    settled = usable & single & agreed & york_covariance.exists(best, n + batch.model.intercept)
    settled = settled & (xp.abs(best.z[:, n]) > 1e-7 * xp.max(xp.abs(best.z) * data.noisy, axis=1))
    settled = settled & (~_may_meet_an_axis(batch, data) if n == 1 else _is_confined(data, best, free))
    settled = settled & _is_above_rounding(batch, data, best)

    deviations, _ = york_covariance.deviations(*york_covariance.roots(best, data.origin, data.units))
    x = z[:, :n] * data.units[:, n:] / data.units[:, :n]
    point = xp.concat([data.origin[:, :n], data.origin[:, n:] + z[:, -1:] * data.units[:, n:]], axis=1)
    ones, rank = xp.ones_like(best.cost), xp.full_like(gathered.rows, n)
    found = Regressions(x[:, :, None], point, xp.sqrt(best.cost), ones, rank, deviations[:, :, None])
    return _results(batch, found, gathered.rows, data.valid, settled)


def _results(batch: Batch, found: Regressions, rows: Array, valid: Array, settled: Array) -> Results:
    status = select(settled, batch.xp.zeros_like(rows), int(Status.NOT_CONVERGED))
    status = select(rows >= batch.fewest_rows, status, int(Status.TOO_FEW_ROWS))
    # Under a trace no search follows, so a fit that is in doubt keeps the best that was found.
    usable = (
        valid & (rows >= batch.fewest_rows) & (found.root_cost < math.inf) if frameworks.is_array(rows) else settled
    )
    return members_of(batch, found, rows, usable) | {"status": select(valid, status, int(Status.NOT_FINITE))}


def deviations_of(batch: Batch, gathered: Gathered) -> tuple[Array, Array | None, Array]:
    """The error of each entry; each row's correlations, or None; and which rows have valid errors or no weight."""
    assert gathered.errors is not None
    xp, k, table, correlations = batch.xp, batch.k, gathered.errors, None
    used = xp.ones_like(table[:, :, 0], dtype=xp.bool) if gathered.weights is None else gathered.weights != 0
    errors, good = select(used, table, 0), xp.ones_like(used)
    if table.shape[2] > k:
        covariances, errors = xp.reshape(errors, (*used.shape, k, k)), xp.sqrt(errors[:, :, :: k + 1])
        units, eye = nonzero_or_one(errors), identity(k, errors)
        found = covariances / units[..., None] / units[..., None, :]
        correlations = eye + (1 - eye) * finite_or_zero(found) * shrinkage(k, batch.model.by_row)
        good = xp.all(xp.abs(found - found.mT) < 1e-6, axis=(2, 3)) & are_definite(correlations)
    errors = errors * batch.beside(1.0 * (batch.model.std > 0))
    good = good & xp.all(xp.isfinite(errors) & (errors >= 0), axis=2)
    return errors, correlations, good & ((xp.sum(xp.astype(errors > 0, xp.int64), axis=2) >= batch.d) | ~used)


def _standardized(batch: Batch, gathered: Gathered) -> _Standardized:
    xp, weights = batch.xp, gathered.weights
    assert gathered.errors is not None
    used = xp.ones_like(gathered.errors[:, :, 0], dtype=xp.bool) if weights is None else weights != 0
    errors, correlations, good = deviations_of(batch, gathered)
    units = _typical(errors, batch.k + 2)
    # Dividing a row and its errors by one number changes no χ², and keeps a fill value out of the mean.
    excess = xp.max(errors / units[:, None, :], axis=2)
    if may_hold(huge := excess > HUGE):
        excess = select(huge, excess, 1)
        errors, weights = errors / excess[:, :, None], (1 if weights is None else weights) / excess / excess
    origin, stack = factors.centred(gathered._replace(weights=weights), batch.model.intercept)
    valid = xp.all(good & xp.all(xp.isfinite(stack), axis=2), axis=1)
    ones = stack[:, :, :1] if batch.model.intercept else xp.zeros_like(stack[:, :, :1])
    columns = xp.concat([stack[:, :, -batch.k :] / units[:, None, :], ones], axis=2)
    deviations = select(used, errors / units[:, None, :], 1)
    variances = deviations**2
    if correlations is not None:
        variances = xp.reshape(correlations * deviations[..., None] * deviations[..., None, :], gathered.errors.shape)
    noisy = xp.concat([xp.astype(xp.any(errors > 0, axis=1), errors.dtype), xp.zeros_like(units[:, :1])], axis=1)
    # Flattening a transpose copies it, so that each column of each fit is contiguous.
    block = Block(*(xp.reshape(xp.reshape(table.mT, (-1,)), table.mT.shape) for table in (columns, variances)))
    return _Standardized(block, origin, units, noisy, valid)


def _typical(errors: Array, enough: int) -> Array:
    """The geometric mean of each column's nonzero errors; without the huge ones, if ``enough`` others remain."""
    xp, present = namespace(errors), errors > 0
    moderate = present & (errors <= HUGE**2 * xp.min(select(present, errors, math.inf), axis=1)[:, None, :])
    are_enough = xp.sum(xp.astype(moderate, xp.int64), axis=1)[:, None, :] >= enough
    counted = xp.astype(moderate | (present & ~are_enough), errors.dtype)
    return xp.exp(xp.sum(counted * xp.log(nonzero_or_one(errors)), axis=1) / nonzero_or_one(xp.sum(counted, axis=1)))


def _lowest(data: _Standardized, starts: Array, free: Array) -> tuple[Point, Array]:
    """The end of each fit's first descent, and whether all its starts led to the same minimum."""
    xp, (fits, each, width) = namespace(starts), starts.shape
    owners = like(np.arange(fits * each) // each, starts, xp.int64)
    newton = Newton(OverBlock(data.block.of_fits(owners)), xp.take(data.noisy, owners, axis=0), free)
    ends, converged = newton.descended(newton.started(xp.reshape(starts, (-1, width))))
    best, costs = Point(*(field[::each, ...] for field in ends)), xp.reshape(ends.cost, (fits, each))
    misses = (xp.abs(best.z)[:, None, :] @ xp.abs(data.block.columns))[:, 0, :]
    rounding = 1e-30 * xp.sum(misses**2 / nonzero_or_one(data.block.across(best.z)), axis=1)
    same = xp.abs(costs - costs[:, :1]) <= 1e-9 * costs[:, :1] + rounding[:, None]
    return best, xp.all(xp.reshape(converged, (fits, each)) & same, axis=1)


def _scanned(block: Block) -> tuple[Array, Array]:
    """The best line of the scan, and whether it is the only minimum there."""
    xp, pieces = namespace(block.columns), []
    ones = block.columns[:, 2:, :]
    for slopes in np.split(_SCAN, 12):
        z = like(slopes, ones)
        misses, inverses = z @ block.columns[:, :2, :], 1 / (like(_pairs(slopes, block), ones) @ block.variances)
        offsets = -((misses * inverses) @ ones.mT) / nonzero_or_one(inverses @ ones.mT**2)
        pieces.append((xp.sum((misses + offsets * ones) ** 2 * inverses, axis=2), offsets[:, :, 0]))
    costs, offsets = (xp.concat(piece, axis=1) for piece in zip(*pieces, strict=True))
    # The steepest lines of either sign are neighbours.
    around = xp.concat([costs[:, -1:], costs, costs[:, :1]], axis=1)
    is_minimum = (costs < around[:, :-2]) & (costs <= around[:, 2:])
    is_lowest = is_first_largest(-costs)
    lowest, others = xp.astype(is_lowest, costs.dtype), select(is_minimum & ~is_lowest, costs, math.inf)
    start = xp.concat([lowest @ like(_SCAN, costs), xp.sum(select(is_lowest, offsets, 0), axis=1)[:, None]], axis=1)
    # Under a trace no search can follow, so the other minima need only be far higher.
    margin = _FAR_HIGHER * xp.min(costs, axis=1) if frameworks.is_array(costs) else math.inf
    return start[:, None, :], xp.any(is_minimum, axis=1) & (xp.min(others, axis=1) >= margin)


def _pairs(z: Array, block: Block) -> Array:
    """The products of entries of each z that weigh the block's variances or covariances."""
    return z**2 if block.is_diagonal else (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)


def _regressions(block: Block, free: Array) -> tuple[Array, Array]:
    """Starts from regressing each column on the others (rows of the inverse Gram matrix), and a mask of finite fits."""
    xp, root = namespace(block.columns), _inverse_root(block.columns, free)
    inverse = (root @ root.mT)[:, :-1, :]
    return inverse, xp.all(xp.isfinite(inverse), axis=(1, 2))


def _is_above_rounding(batch: Batch, data: _Standardized, best: Point) -> Array:
    """False where rounding may have shaped the minimum: that of a row that pins the fit, or of the data's offsets."""
    xp, columns = batch.xp, data.block.columns
    z, inverses = xp.abs(best.z), 1 / nonzero_or_one(data.block.across(best.z))
    of_misses = xp.sum((z[:, None, :] @ xp.abs(columns))[:, 0, :] ** 2 * inverses, axis=1) * ROUNDOFF**2
    is_pinned = xp.max(inverses, axis=1) > 1e12 * xp.min(inverses, axis=1)
    roundoffs = like(stored_rounding.ROUNDINGS * stored_rounding.roundoffs(batch.parts), z)
    in_a_miss = xp.sum(z[:, :-1] * xp.abs(data.origin) / data.units * roundoffs, axis=1)
    of_offsets = in_a_miss**2 * xp.sum(columns[:, -1, :] ** 2 * inverses, axis=1)
    is_steep = z[:, -2] < 0.1 * xp.max(z * data.noisy, axis=1)
    return ~(is_pinned & (of_misses > 1e-9 * best.cost)) & ~(is_steep & (best.cost < of_offsets))


def _is_confined(data: _Standardized, best: Point, free: Array) -> Array:
    """Whether hyperplanes far from the best are certainly worse, and χ² changes its shape little among the rest.

    With each row's largest variance in place of all of them, χ² is no larger, and is a Rayleigh quotient. That confines
    the hyperplanes that fit as well to a cone.
    """
    xp, columns = namespace(best.z), data.block.columns
    largest = (xp.max if data.block.is_diagonal else xp.sum)(data.block.own_variances(), axis=1)
    root = _inverse_root(columns / xp.sqrt(largest)[:, None, :], free) * data.noisy[:, :, None]
    squared_cone = best.cost * xp.linalg.eigh(finite_or_zero(root.mT @ root))[0][:, -2]
    sensitivity = xp.max(largest / data.block.across(best.z), axis=1) * xp.sum((best.z * data.noisy) ** 2, axis=1)
    return (2 * squared_cone < 1) & (squared_cone * sensitivity < _MOST_CHANGE)


def _inverse_root(columns: Array, free: Array) -> Array:
    """W such that W Wᵀ inverts the Gram matrix of the free columns. Its other rows are zero."""
    gram = columns @ columns.mT + like(np.diag(~free), columns)
    return whitening_of(gram, _FLOOR) * like(free[:, None], columns)


def _may_meet_an_axis(batch: Batch, data: _Standardized) -> Array:
    """Whether the exact entries of a column are equal. χ² jumps down on the line through them, which no scan finds."""
    xp, columns, variances = batch.xp, data.block.columns, data.block.own_variances()
    exact = (variances == 0) & (data.noisy[:, :2, None] > 0)
    several = xp.sum(xp.astype(exact, xp.int64), axis=2) > int(batch.model.intercept)
    if not may_hold(several):
        return xp.any(several, axis=1)
    values = columns[:, :2, :] / nonzero_or_one(columns[:, 2:, :])
    low, high = xp.min(select(exact, values, math.inf), axis=2), xp.max(select(exact, values, -math.inf), axis=2)
    return xp.any(several & (high - low <= 64 * ROUNDOFF * (xp.abs(low) + xp.abs(data.origin / data.units))), axis=1)
