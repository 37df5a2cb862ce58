"""An error for each entry: York's fit, in any number of variables.

A hyperplane z misses row c by r = c·z, which has the variance s² = Σ σⱼ² zⱼ². The fit minimizes χ² = Σ r² / s², by
Newton's method on z as a direction, so that no column is special and a steep line is no harder than a flat one.
"""

import math
import operator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backends.adjustment import Adjustment
from .._backends.blocks import added
from .._backends.matrices import Matrix, computed, is_dask
from .._linalg import Array, count, like, namespace, nonzero_or_one, to_numpy
from .._precision import ROUNDOFF
from .._problem import Problem
from .options import ErrorModel
from .uncertainty import propagated

_MAX_PASSES = 100
# York's covariance is of first order in the noise. It is used while the full one has no error this much larger.
_FIRST_ORDER_HOLDS = 1.08


class Sums(NamedTuple):
    """At one z, in a given basis. With ĉ the rows corrected to z, ``normal`` is Σ ĉᵀĉ / s²."""

    cost: float
    #: Half of the gradient and of the Hessian of the cost.
    gradient: Array
    hessian: Array
    normal: Array


class Solution(NamedTuple):
    x: Array
    intercept: Array
    cost: float
    #: As in `Uncertainty`; None if the solution is not determined.
    factor: Array
    converged: bool


class _Data:
    """The rows, less ``shift``, which is their mean if they are ``centred``. Small matrices here are on the host."""

    def __init__(self, problem: Problem, model: ErrorModel, centred: bool) -> None:
        self.problem, self.model, self.shift = problem, model, np.zeros(problem.k)
        shift, scales = like(self.shift, problem.model), like(np.ones(problem.k), problem.model)
        self.passes = problem.adjusted(Adjustment(model.weights, shift, scales, ones=True)).passes
        if centred:
            sums = to_numpy(self.passes.fold(lambda rows, *_: rows[:, -1] @ rows, operator.add))
            self.shift = sums[:-1] / sums[-1]

    def sums(self, z: Array, basis: Array) -> Sums:
        noisy = np.append(self.model.std > 0, False)
        constants = (like(small, self.problem.model) for small in (np.append(self.shift, 0), noisy, z, basis))
        cost, *matrices = self.passes.fold(partial(_block_sums, *constants), added, self.model.entry_std)
        return Sums(cost, *map(to_numpy, matrices))


def _misses(rows: Array, std: Array, z: Array) -> tuple[Array, Array, Array]:
    """The variances of the entries, and r and s² of each row. The last column of ``rows`` has no error."""
    xp = namespace(rows)
    variances = xp.concat([std**2, xp.zeros_like(rows[:, :1])], axis=1)
    return variances, (rows @ z)[:, None], (variances @ z**2)[:, None]


def _block_sums(shift: Array, noisy: Array, z: Array, basis: Array, rows: Array, _: int, std: Array) -> Sums:
    xp = namespace(rows)
    rows = rows - rows[:, -1:] * shift
    variances, misses, spreads = _misses(rows, xp.astype(std, z.dtype) * noisy[:-1], z)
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
    n, data = problem.n, _Data(problem, model, centred=model.intercept)
    shift = data.shift
    z = np.append(to_numpy(x)[:, 0], -1.0)
    z = np.append(z, (to_numpy(intercept)[0] + shift @ z) * model.intercept)
    free = np.eye(n + 2)[:, : n + 1 + model.intercept]

    def tangents(z: Array) -> Array:
        """The cost does not change along z, so its largest entry is held."""
        return free[:, free[np.argmax(np.abs(z[:-1]) * units)] == 0]

    basis, converged, failures = tangents(z), False, 0
    if not math.isfinite((sums := data.sums(z, basis)).cost):
        # A row whose only errors meet a zero in the start.
        z = z + np.append(1e-3 * np.max(np.abs(z[:-1]) * units) / np.where(units > 0, units, np.inf), 0)
        sums = data.sums(z, basis)
    if model.intercept:
        # Centring leaves only rounding of an exact column that is constant, so its coefficient is held too.
        lengths = basis @ np.sqrt(np.diagonal(sums.normal))
        floor = max(1e-13, 2 * problem.precision.roundoff) * lengths[-1] * np.abs(shift)
        if (constant := np.append((lengths[:-1] <= floor) & (units == 0), False)).any():
            free = free[:, ~constant]
            sums = data.sums(z, basis := tangents(z))
    for _ in range(_MAX_PASSES):
        whitening = _whitening(sums.normal)
        curvatures, axes = np.linalg.eigh(whitening.T @ sums.hessian @ whitening)
        slopes = axes.T @ (whitening.T @ sums.gradient)
        # Away from a minimum, negative curvature is turned into descent.
        step = -slopes / np.maximum(np.abs(curvatures), 1e-3 if curvatures.min(initial=1) <= 0 else 0)
        gain, move = -float(slopes @ step), basis @ (whitening @ (axes @ step)) / 4**failures
        settled = gain <= 1e-20 * sums.cost or np.all(np.abs(move) <= 4 * ROUNDOFF * np.abs(z)) or failures > 8
        if settled and not failures and curvatures.min(initial=1) < 0 < sums.cost:  # a saddle
            move, settled = basis @ (whitening @ axes[:, 0]) * math.sqrt(sums.cost) / 4, False
        if settled:
            converged = failures <= 8 or gain <= 1e-10 * sums.cost or sums.cost <= _rounding(z, sums, basis)
            break
        held = tangents(z + move)
        next_basis = basis @ whitening if np.array_equal(held.any(axis=1), basis.any(axis=1)) else held
        trial = data.sums(z + move, next_basis)
        # Close to the end, rounding hides the gain in the cost.
        if trial.cost < sums.cost or (
            trial.cost <= sums.cost * (1 + 1e-9) and gain <= 1e-9 * sums.cost and _flatter(trial, sums)
        ):
            z, basis, sums, failures = z + move, next_basis, trial, 0
        else:
            failures += 1 if gain > 1e-9 * sums.cost else 9
    if z[n] == 0 or (abs(z[n]) * units[n] < 1e-14 * np.max(np.abs(z[:-1]) * units) and units[n]):
        raise ValueError(
            "the best fit does not involve B at all, so no X expresses it; make another column the response"
        )

    spread = _spread(sums, basis, z, shift)
    z = np.append(z[:-1], z[-1] - shift @ z[:-1])
    factor = None if spread is None else like(spread, x)
    return Solution(like(-z[:n, None] / z[n], x), like(-z[-1:] / z[n], x), sums.cost, factor, bool(converged))


def _whitening(normal: Array) -> Array:
    """W with Wᵀ ``normal`` W = I, on the directions that the data determines."""
    lengths = nonzero_or_one(np.sqrt(np.diagonal(normal)))
    values, vectors = np.linalg.eigh(normal / lengths / lengths[:, None])
    real = values > 1e-15 * values[-1]
    return vectors[:, real] / np.sqrt(values[real]) / lengths[:, None]


def _flatter(trial: Sums, sums: Sums) -> bool:
    slopes = [np.linalg.norm(_whitening(one.normal).T @ one.gradient) for one in (trial, sums)]
    return bool(slopes[0] < slopes[1] / 2)


def _rounding(z: Array, sums: Sums, basis: Array) -> float:
    """The cost that rounding z alone may leave on data that fits exactly."""
    back = np.linalg.pinv(basis)
    return float((1e3 * ROUNDOFF) ** 2 * np.sum(z**2 * np.diagonal(back.T @ sums.normal @ back)))


def _spread(sums: Sums, basis: Array, z: Array, shift: Array) -> Array:
    """`Uncertainty.factor`: from York's matrix N as N⁻¹, or with the Hessian H as H⁻¹ N H⁻¹."""
    whitening = _whitening(sums.normal)
    curvatures, axes = np.linalg.eigh(whitening.T @ sums.hessian @ whitening)
    if whitening.shape[1] < len(z) - 2 + basis[-1].any() or curvatures[0] <= 0:
        return None
    unshifted = np.eye(len(z))
    unshifted[-1, :-1] = -shift
    first_order = propagated(unshifted @ z[:, None], unshifted @ basis @ whitening @ axes)
    full = first_order / curvatures
    holds = np.all(np.linalg.norm(full, axis=1) <= _FIRST_ORDER_HOLDS * np.linalg.norm(first_order, axis=1))
    return first_order if holds else full


def cost_of(problem: Problem, model: ErrorModel, x: Array, intercept: Array) -> float:
    problem.check_finite()
    z = np.concatenate([to_numpy(x)[:, 0], [-1.0], to_numpy(intercept)])
    return _Data(problem, model, centred=False).sums(z / np.abs(z).max(), np.eye(len(z), 1)).cost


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
