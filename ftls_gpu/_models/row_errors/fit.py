"""York's fit from a closed-form start: descend, search for a lower minimum, and return to the caller's units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftls_gpu._backends.adjustment import Adjustment
from ftls_gpu._backends.matrices import Matrix, computed, is_dask
from ftls_gpu._backends.passes import added
from ftls_gpu._backends.problem import Problem
from ftls_gpu._models import centring
from ftls_gpu._models.error_model import ErrorModel
from ftls_gpu._numerics.linalg import Array, count, like, namespace, nonzero_or_one, to_numpy

from . import line, starts
from .newton import Descent
from .rows import Rows, cost_at

# Minima fit about equally well if their χ² differ by less than this many residual variances: a test at the 5% level.
_EQUALLY_GOOD = 3.84


class TypicalErrors(NamedTuple):
    #: The geometric mean of each column's errors that are not zero; zero if all are.
    std: Array
    #: How many entries of each column are exact, in rows whose weight is not zero.
    exact_entries: Array


class Solution(NamedTuple):
    x: Array
    intercept: Array
    #: The weighted means of A's columns, or zeros if there is no intercept.
    centre: Array
    cost: float
    #: As from `Descent.covariance_factor`.
    factor: Array
    converged: bool
    #: Why this may not be the answer that is wanted.
    warning: str | None


def typical_errors(problem: Problem, model: ErrorModel) -> TypicalErrors:
    """An error for each column, from which the closed-form fit makes a start."""
    noisy = like(model.std > 0, problem.prototype)

    def survey(std: Array, first: int, weights: Array) -> tuple[Array, Array, int | None]:
        xp, std = namespace(std), std * noisy
        used = xp.ones_like(std[:, 0]) if weights is None else xp.astype(weights[:, 0] > 0, std.dtype)
        present = xp.astype(std > 0, std.dtype)
        stuck = xp.astype(present @ noisy == 0, std.dtype) * used > 0
        first_stuck = first + int(xp.nonzero(stuck)[0][0]) + 1 if count(stuck) else None
        return used @ xp.log(nonzero_or_one(std)), used @ present, first_stuck

    errors, weights = Problem({"noise_std": model.entry_std}), model.weights
    weights = weights if is_dask(model.entry_std) else computed(weights)
    logs, counts, stuck = errors.passes.fold(survey, lambda a, b: (*added(a[:2], b[:2]), a[2] or b[2]), weights)
    if stuck:
        raise ValueError(
            f"noise_std leaves no entry of row {stuck - 1} with an error, so that row cannot be corrected; "
            "give one of them a small error to pin the fit there, or give the row weight 0"
        )
    logs, counts = to_numpy(logs), to_numpy(counts)
    return TypicalErrors(np.exp(logs / np.maximum(counts, 1)) * (counts > 0), model.rows - counts)


def solve(problem: Problem, model: ErrorModel, x: Array, intercept: Array, typical: TypicalErrors) -> Solution:
    """The lowest minimum that is found from the start ``x`` and ``intercept``."""
    n, shift, units = problem.n, _means(problem, model), nonzero_or_one(typical.std)
    rows, noisy = Rows(problem, model, shift, units), np.append(typical.std > 0, False)
    z = np.append(to_numpy(x)[:, 0], -1.0)
    z = np.append(z * units, (to_numpy(intercept)[0] + shift @ z) * model.intercept)
    best = Descent(rows, z / np.max(np.abs(z) * noisy), noisy, np.append(np.ones(problem.k, bool), model.intercept))
    if model.intercept:
        best = best.without_constant_columns(max(1e-13, 2 * problem.precision.roundoff) * np.abs(shift) / units)
    best.run()
    best, warning = _searched(rows, model, best)

    to_caller = np.diag(np.append(1 / units, 1.0))
    to_caller[-1, :-1] = -shift / units
    z, cost, converged = to_caller @ best.z, best.sums.cost, best.converged
    involves_b = abs(best.z[n]) > 1e-14 * noisy[n] * np.max(np.abs(best.z) * noisy)
    factor = best.covariance_factor(to_caller) if involves_b else None
    for axis in _lines_along_axes(problem, model, typical):
        if (axis_cost := cost_at(problem, model, axis)) < cost * (1 - line.TOLERANCE):
            z, cost, converged, involves_b, factor = axis, axis_cost, True, axis[n] != 0, None
    if not involves_b:
        raise ValueError(
            "the best fit does not involve B at all, so no X expresses it; make another column the response"
        )
    if not converged:
        warning = "the iteration for an error in each entry did not converge; is there a trend?"
    x, intercept, centre = (like(values, x) for values in (-z[:n, None] / z[n], -z[-1:] / z[n], shift[:n]))
    return Solution(x, intercept, centre, cost, None if factor is None else like(factor, x), converged, warning)


def cost_of(problem: Problem, model: ErrorModel, x: Array, intercept: Array) -> float:
    problem.check_finite()
    return cost_at(problem, model, np.concatenate([to_numpy(x)[:, 0], [-1.0], to_numpy(intercept)]))


def _means(problem: Problem, model: ErrorModel) -> Array:
    zeros, ones = (like(np.full(problem.k, value), problem.prototype) for value in (0.0, 1.0))
    if not model.intercept:
        return np.zeros(problem.k)
    return to_numpy(centring.means(problem, Adjustment(model.weights, zeros, ones), all_columns=True)[0])


def _searched(rows: Rows, model: ErrorModel, local: Descent) -> tuple[Descent, str | None]:
    """The lowest minimum, and a warning about it."""
    n = len(local.z) - 2
    # With errors in one column alone, the fit is weighted least squares.
    if np.count_nonzero(local.noisy) < 2 or local.sums.cost == 0:
        return local, None
    if n == 1:
        best, finished = line.lowest(rows, local, model.intercept)
        return best, None if finished else "the search over all slopes did not finish, so another line may fit better"
    freedom = model.rows - n - model.intercept
    margin = 1 + _EQUALLY_GOOD / max(freedom, 1)
    best, *others = starts.minima(rows, local, margin)
    if not others or freedom < 1 or others[0].sums.cost > margin * best.sums.cost:
        return best, None
    return best, (
        f"distinct minima fit about equally well, with chi-square {best.sums.cost:.6g} and {others[0].sums.cost:.6g}; "
        "this is the lowest that was found, but the data does not choose between them, and the standard errors "
        "describe this one alone"
    )


def _lines_along_axes(problem: Problem, model: ErrorModel, typical: TypicalErrors) -> list[Array]:
    """The horizontal or vertical lines that pass through all the exact entries of a column."""
    columns = np.flatnonzero(typical.exact_entries > model.intercept)
    if problem.n > 1 or not typical.std.all() or not columns.size:
        return []
    rows = Rows(problem, model, np.zeros(2), np.ones(2))
    values = {column: line.shared_exact_value(rows, int(column)) for column in columns}
    return [
        np.append(np.eye(2)[column], -value)
        for column, value in values.items()
        if value is not None and (model.intercept or value == 0)
    ]


@dataclass(frozen=True)
class RowCorrection:
    """Moves each row to the hyperplane z, each entry in proportion to its variance."""

    #: The caller's own array, which is not copied.
    std: Matrix
    noisy: Array
    z: Array

    def project(self, rows: Array) -> Array:
        normal, offset = self.z[:-1], self.z[-1]
        variances = (namespace(rows).astype(self.std, rows.dtype) * self.noisy) ** 2
        multipliers = (rows @ normal + offset) / nonzero_or_one(variances @ normal**2)
        return rows - multipliers[:, None] * variances * normal
