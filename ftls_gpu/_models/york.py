"""An error for each entry: York's fit, in any number of variables.

A hyperplane z misses row c by r = c·z, which has the variance s² = Σ σⱼ² zⱼ². The fit minimizes χ² = Σ r² / s².
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backends.adjustment import Adjustment
from .._backends.blocks import added
from .._backends.matrices import Matrix, computed, is_dask
from .._linalg import Array, count, like, namespace, nonzero_or_one, to_numpy
from .._problem import Problem
from . import centring
from .descent import Descent, Sums
from .options import ErrorModel


class Solution(NamedTuple):
    x: Array
    intercept: Array
    cost: float
    #: As in `Uncertainty`; None if the solution is not determined.
    factor: Array
    converged: bool


def _weighting(problem: Problem, model: ErrorModel) -> Adjustment:
    zeros, ones = (like(np.full(problem.k, value), problem.model) for value in (0.0, 1.0))
    return Adjustment(model.weights, zeros, ones, ones=True)


def _measure(problem: Problem, model: ErrorModel, shift: Array) -> Callable[[Array, Array], Sums]:
    """The pass that `Descent` needs, over the rows less ``shift``."""
    passes = problem.adjusted(_weighting(problem, model)).passes

    def sums(z: Array, basis: Array) -> Sums:
        constants = (like(small, problem.model) for small in (np.append(shift, 0), model.std > 0, z, basis))
        cost, *matrices = passes.fold(partial(_block_sums, *constants), added, model.entry_std)
        return Sums(cost, *map(to_numpy, matrices))

    return sums


def _misses(rows: Array, std: Array, z: Array) -> tuple[Array, Array, Array]:
    """The variances of the entries, and r and s² of each row. The last column of ``rows`` has no error."""
    xp = namespace(rows)
    variances = xp.concat([std**2, xp.zeros_like(rows[:, :1])], axis=1)
    return variances, (rows @ z)[:, None], (variances @ z**2)[:, None]


def _block_sums(shift: Array, noisy: Array, z: Array, basis: Array, rows: Array, _: int, std: Array) -> Sums:
    xp = namespace(rows)
    rows = rows - rows[:, -1:] * shift
    variances, misses, spreads = _misses(rows, xp.astype(std, z.dtype) * noisy, z)
    if count((spreads == 0)[:, 0]) and count(xp.abs(misses) * xp.astype(spreads == 0, z.dtype) > 0):
        return Sums(math.inf, *(0 * small for small in (z @ basis, basis.T @ basis, basis.T @ basis)))
    sigmas = xp.sqrt(nonzero_or_one(spreads))
    pulls, moves = misses / sigmas, variances * z / sigmas
    corrected, overshot = (((rows - steps * pulls * moves) / sigmas) @ basis for steps in (1, 2))
    curvature = xp.sum(variances * (pulls / sigmas) ** 2, axis=0)
    hessian = overshot.T @ overshot - basis.T @ (curvature[:, None] * basis)
    return Sums(float(xp.sum(pulls**2)), pulls[:, 0] @ corrected, hessian, corrected.T @ corrected)


def typical_errors(problem: Problem, model: ErrorModel) -> Array:
    """An error for each column, from which the closed-form fit makes a start. Rows that are precise count most."""
    noisy = like(model.std > 0, problem.model)

    def survey(std: Array, first: int, weights: Array) -> tuple[Array, Array, int | None]:
        xp, std = namespace(std), std * noisy
        used = xp.ones_like(std[:, :1]) if weights is None else xp.astype(weights > 0, std.dtype)
        stuck = xp.astype(xp.max(std, axis=1) == 0, std.dtype) * used[:, 0] > 0
        present = xp.astype(std > 0, std.dtype) * used
        logs = xp.sum(xp.log(nonzero_or_one(std)) * present, axis=0)
        return logs, xp.sum(present, axis=0), first + int(xp.nonzero(stuck)[0][0]) + 1 if count(stuck) else None

    errors, weights = Problem({"noise_std": model.entry_std}), model.weights
    weights = weights if is_dask(model.entry_std) else computed(weights)
    logs, counts, stuck = errors.passes.fold(survey, lambda a, b: (*added(a[:2], b[:2]), a[2] or b[2]), weights)
    if stuck:
        raise ValueError(
            f"noise_std leaves no entry of row {stuck - 1} with an error, so that row cannot be corrected; "
            "give one of them a small error to pin the fit there, or give the row weight 0"
        )
    logs, counts = to_numpy(logs), to_numpy(counts)
    return np.exp(logs / np.maximum(counts, 1)) * (counts > 0)


def solve(problem: Problem, model: ErrorModel, x: Array, intercept: Array, units: Array) -> Solution:
    """From the start ``x`` and ``intercept``. ``units`` are the typical errors of the columns."""
    n, shift = problem.n, np.zeros(problem.k)
    if model.intercept:
        shift = to_numpy(centring.means(problem, _weighting(problem, model), sparse_too=True)[0])
    z = np.append(to_numpy(x)[:, 0], -1.0)
    z = np.append(z, (to_numpy(intercept)[0] + shift @ z) * model.intercept)
    descent = Descent(_measure(problem, model, shift), z, units, model.intercept)
    if model.intercept:
        descent.hold_constant_columns(max(1e-13, 2 * problem.precision.roundoff) * np.abs(shift))
    converged, z = descent.run(), descent.z
    if z[n] == 0 or 0 < descent.sizes[n] < 1e-14 * np.max(descent.sizes):
        raise ValueError(
            "the best fit does not involve B at all, so no X expresses it; make another column the response"
        )

    spread, offset = descent.spread(shift), z[-1:] - shift @ z[:-1]
    factor = None if spread is None else like(spread, x)
    return Solution(like(-z[:n, None] / z[n], x), like(-offset / z[n], x), descent.sums.cost, factor, converged)


def cost_of(problem: Problem, model: ErrorModel, x: Array, intercept: Array) -> float:
    problem.check_finite()
    z = np.concatenate([to_numpy(x)[:, 0], [-1.0], to_numpy(intercept)])
    return _measure(problem, model, np.zeros(problem.k))(z / np.abs(z).max(), np.eye(len(z), 1)).cost


@dataclass(frozen=True)
class Correction:
    """Moves each row to the hyperplane, each entry in proportion to its variance."""

    #: The caller's own array, which is not copied.
    std: Matrix
    noisy: Array
    z: Array

    def project(self, rows: Array) -> Array:
        xp = namespace(rows)
        with_ones = xp.concat([rows, xp.ones_like(rows[:, :1])], axis=1)
        variances, misses, spreads = _misses(with_ones, xp.astype(self.std, rows.dtype) * self.noisy, self.z)
        return rows - (misses / nonzero_or_one(spreads) * variances * self.z)[:, :-1]
