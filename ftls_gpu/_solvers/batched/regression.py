"""X and its standard errors for many fits, from their spectra.

With Z the dropped singular vectors, split as C is into Z_A and Z_B, the solution of minimum norm is X = −Z_A Z_B⁺. The
cut starts at rank n, and moves as in `solution.cut`: past a tie, and down while Z_B is singular, which makes the fit
nongeneric. Each round of that takes all the fits whose cut is at one place.
"""

import math
from typing import NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics.linalg import at_least, count, like, nonzero_or_one
from ftls_gpu._numerics.precision import ROUNDOFF
from ftls_gpu._numerics.stacks import adjoints, lengths, may_hold, product, select
from ftls_gpu._passes.batched.batch import Batch, Results, Status
from ftls_gpu._passes.batched.factors import Factors
from ftls_gpu._solvers.solution.cut import SUSPECT_COSINE, SUSPECT_IF_ROUNDING
from ftls_gpu._solvers.solution.ties import Tie, least_norm_order
from ftls_gpu._solvers.standard_errors import ErrorFactors, leaks

from .spectra import Spectra


class Regressions(NamedTuple):
    """Many fits in the caller's units, however they were found."""

    x: Array
    #: A point that each fit passes through.
    point: Array
    #: The cost is ``(root_cost * unit) ** 2``, which may overflow where the standard errors do not.
    root_cost: Array
    unit: Array
    rank: Array
    #: The standard errors of X and below it the intercepts, for noise whose size is ``unit``.
    deviations: Array


class _ScaledSolutions(NamedTuple):
    """The solutions of many fits, in the scaled columns and in units of the largest singular value."""

    x: Array
    root_cost: Array
    #: The last d rows of Z_B⁺.
    gains: Array
    #: The number of kept vectors, and that number before a tie was dropped whole to find the least X.
    cut: Array
    rank: Array
    truncated: Array


class _WayBack(NamedTuple):
    """From the solver's columns, which are unmixed and then scaled, to the caller's."""

    n: int
    scales: Array
    unmixing: Array
    #: The inverse of the responses' block of that.
    remixing: Array

    @classmethod
    def of(cls, batch: Batch, x: Array) -> "_WayBack":
        n, scales, t = batch.k - batch.d, batch.scales(x), batch.unmixing
        return cls(n, scales, *((None, None) if t is None else (like(t, x), like(np.linalg.inv(t[n:, n:]), x))))

    def solution(self, x: Array) -> Array:
        n, t = self.n, self.unmixing
        x = x * (self.scales[:n, None] / self.scales[n:])
        return x if t is None else (t[:n, :n] @ x - t[:n, n:]) @ self.remixing

    def of_predictors(self, moves: Array) -> Array:
        moves = moves * self.scales[: self.n, None]
        return moves if self.unmixing is None else self.unmixing[: self.n, : self.n] @ moves

    def of_responses(self, gains: Array) -> Array:
        gains = gains / self.scales[self.n :]
        return gains if self.unmixing is None else gains @ self.remixing


def solve(batch: Batch, factors: Factors, found: Spectra) -> Results:
    n = batch.k - batch.d
    _order_tied_vectors(found, batch)
    solution, exists = _solved(found, batch)
    usable = found.status == int(Status.SOLVED)
    status = select(~(usable & (solution.truncated | ~exists)), found.status, int(Status.DEGENERATE))

    rank, way_back = solution.rank + found.exact_rank, _WayBack.of(batch, solution.x)
    deviations = _error_factors(found, solution, way_back).deviations()
    determined = (rank == n) & (solution.cut == solution.rank)
    deviations = select(determined, deviations, math.nan)
    is_clear = (determined | ~found.in_doubt) & ~found.drowned
    status = select(is_clear | (status != int(Status.SOLVED)), status, int(Status.NOT_CONVERGED))
    x = way_back.solution(solution.x)
    fits = Regressions(x, found.mean, solution.root_cost, found.unit, rank, deviations)
    return members_of(batch, fits, factors.rows, usable & exists) | {"status": status}


def members_of(batch: Batch, fits: Regressions, rows: Array, usable: Array) -> Results:
    """The members of the result, except the status. A fit that is not ``usable`` gets NaN."""
    xp, n, has_intercept = namespace(rows), batch.k - batch.d, batch.model.intercept
    x = xp.astype(xp.astype(fits.x, batch.dtype, copy=False), batch.working, copy=False)
    # Matched to the rounded X: far from the origin, its rounding would exceed the noise.
    intercept = fits.point[:, n:] - product(fits.point[:, None, :n], x)[:, 0, :]
    freedom = xp.astype((rows - fits.rank - int(has_intercept)) * batch.d, xp.float64)
    freedom, cost = select(freedom > 0, freedom, math.nan), (fits.root_cost * fits.unit) ** 2
    noise = 1 / fits.unit if batch.model.absolute else fits.root_cost / xp.sqrt(freedom)
    errors = fits.deviations * noise[:, None, None]
    members = {
        "x": x,
        "intercept": intercept if has_intercept else xp.zeros_like(intercept),
        "cost": cost,
        "stderr": errors[:, :n, :],
        "intercept_stderr": errors[:, n, :] * float(has_intercept),
        "residual_variance": cost / freedom,
    }
    results = {name: select(usable, member, math.nan) for name, member in members.items()}
    return results | {"rank": select(usable, fits.rank, 0), "rows": rows}


def _order_tied_vectors(found: Spectra, batch: Batch) -> None:
    """Where a tie spans the cut and ends before the last value, turn its vectors to give the least X. On NumPy only."""
    n, std, full = batch.k - batch.d, batch.model.std, found.values.shape[1] - batch.d
    if batch.d < 2 or not full or batch.xp is not np or not std[n:].all():
        return
    values, tolerance, rows = found.levels, found.tolerance(full), np.argsort(std == 0, kind="stable")
    tied = (values[:, full - 1] - values[:, full] <= tolerance) & (values[:, full - 1] - values[:, -1] > tolerance)
    for fit in np.flatnonzero(tied):
        own, slack = values[fit], tolerance[fit]
        tie = Tie(count(own - own[full] > slack), count(own[full - 1] - own <= slack), at_zero=False)
        found.vectors[fit, rows] = least_norm_order(found.vectors[fit, rows], tie, full)


def _solved(found: Spectra, batch: Batch) -> tuple[_ScaledSolutions, Array]:
    """The solution of each fit at its final cut, and a mask of the fits that have one."""
    xp, values, full = namespace(found.values), found.levels, found.values.shape[1] - batch.d
    cut = rank = xp.full_like(found.exact_rank, full)
    truncated = done = xp.zeros_like(found.vacuous)
    solution = None
    for place in range(full, -1, -1):
        here = cut == place
        if solution is not None and not may_hold(here):
            continue
        if place:
            tolerance = found.tolerance(place)
            tied = here & (values[:, place - 1] - values[:, place] <= tolerance)
            start = xp.sum(xp.astype(values - values[:, place, None] > tolerance[:, None], xp.int64), axis=1)
            lowered = tied & (truncated | (values[:, place] <= tolerance))
            # Any d of the equal last vectors are optimal, and the least X lies among them all.
            moved = lowered | (tied & (values[:, place - 1] - values[:, -1] <= tolerance))
            cut, rank, here = xp.where(moved, start, cut), xp.where(lowered, start, rank), here & ~moved
        *members, singular = _at_cut(found, place, batch)
        candidate = _ScaledSolutions(*members, cut, rank, truncated)  # type: ignore[call-arg]
        pairs = zip(candidate, solution or candidate, strict=True)
        solution, done = _ScaledSolutions(*(select(here, new, old) for new, old in pairs)), done | (here & ~singular)
        failed = here & singular
        cut, rank, truncated = select(~failed, cut, place - 1), select(~failed, rank, place - 1), truncated | failed
    assert solution is not None
    return solution, done & ~found.vacuous


def _at_cut(found: Spectra, cut: int, batch: Batch) -> tuple[Array, Array, Array, Array]:
    """Solve with ``cut`` vectors kept: X, the root of its cost, its gains, and whether Z_B is numerically singular."""
    xp, n, values = namespace(found.values), batch.k - batch.d, found.values
    # An exact response is not part of a unit vector, so its row has a length, and a rounding error, of its own.
    units = nonzero_or_one(lengths(xp.concat([found.exact_basis, found.vectors], axis=2)[:, n:, :], 2))[:, :, None]
    responses = found.vectors[:, n:, :] / units
    if batch.d == 1:
        cosines = lengths(responses[:, :, cut:], 2)
        left, right = xp.ones_like(responses[:, :, :1]), responses[:, :, cut:] / nonzero_or_one(cosines)[:, :, None]
    else:
        left, cosines, right = xp.linalg.svd(responses[:, :, cut:], full_matrices=False)
    inverse = adjoints(left / units) / nonzero_or_one(cosines)[:, :, None]
    x = -product(product(found.vectors[:, :n, cut:], adjoints(right)), inverse)
    root_cost = lengths(lengths(right, 1) * values[:, cut:], 1)

    noise = xp.full_like(root_cost, ROUNDOFF)
    if cut:
        # A singular vector leaks into its neighbours by the error over the gap.
        kept, below = values[:, :cut], values[:, cut : cut + 1]
        rounding = found.rounding + xp.minimum(found.of_offsets, 2 * values)
        from_data = kept * xp.max(rounding[:, cut:], axis=1)[:, None] + below * rounding[:, :cut]
        errors = found.error[:, None] + 2 * from_data / nonzero_or_one(kept + below)
        shares = xp.abs(product(adjoints(left)[:, -1:, :], responses[:, :, :cut]))[:, 0, :]
        noise = noise + lengths(shares * errors / at_least(kept - below, ROUNDOFF), 1)
    drops_rounding = (found.levels[:, cut + batch.d - 1] == 0) & (values[:, -1] < found.of_offsets[:, -1])
    suspect = (cosines[:, -1] <= SUSPECT_COSINE) | (drops_rounding & (cosines[:, -1] <= SUSPECT_IF_ROUNDING))
    singular = suspect & (cosines[:, -1] <= noise)
    if not batch.model.std[n:].all():
        rounding = found.error * xp.max(xp.abs(found.exact_basis[:, n:, :]) / units, axis=(1, 2))
        singular = singular | (cosines[:, -1] <= rounding)
    return x, root_cost, product(adjoints(right)[:, -batch.d :, :], inverse), singular


def _error_factors(found: Spectra, solution: _ScaledSolutions, way_back: _WayBack) -> ErrorFactors:
    """The factors of the standard errors of X and the intercepts.

    Noise moves X along each exact and each kept vector, and moves the intercepts with X and with the mean.
    """
    xp, (_, n, d) = namespace(solution.x), solution.x.shape
    full, exact = found.values.shape[1] - d, found.exact_basis.shape[2]
    vectors = xp.concat([found.exact_basis, found.vectors[:, :, :full]], axis=2)
    of_x = way_back.of_predictors(vectors[:, :n, :] + product(solution.x, vectors[:, n:, :]))
    of_mean = xp.astype(found.unit / nonzero_or_one(found.root_weight), of_x.dtype)[:, None, None]
    of_intercepts = xp.concat([-product(found.mean[:, None, :n], of_x), of_mean], axis=2)
    left = xp.concat([xp.concat([of_x, xp.zeros_like(of_x[:, :, :1])], axis=2), of_intercepts], axis=1)
    kept, dropped = found.values[:, :full, None], found.values[:, None, full:]
    sizes = xp.concat([xp.ones_like(dropped)] * exact + [leaks(kept, dropped), xp.ones_like(dropped)], axis=1)
    return ErrorFactors(left, sizes, way_back.of_responses(solution.gains))
