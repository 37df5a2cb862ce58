"""Linnet's weighted Deming fit, for a line whose errors are in proportion to the level.

With λ the variance of x's error over y's, the level of a row is (x̂ + λ ŷ)/(1 + λ) at its corrected point, and the row
weighs the inverse square of that. The corrected point depends on the line, so the fit is a fixed point: weigh the rows,
solve Deming's 2×2 eigenproblem, and repeat. The first weights come from the rows as they were measured.

A level is a linear function of [x y 1], so no weight is ever stored. Many lines are iterated at once, which is how the
jackknife refits without each row.
"""

import operator
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array, namespace, to_numpy
from ftls_gpu._numerics.linalg import count, like, nonzero_or_one
from ftls_gpu._numerics.precision import ROUNDOFF
from ftls_gpu._passes.error_model import ErrorModel

from .jackknife import UndeterminedError
from .row_errors.rows import Block, Rows

_MAX_STEPS = 500
# The iteration ends when no line moves by more than this part of the spread of the data.
_TOLERANCE = 1e-13
# Below this, a step that is no shorter than the last is rounding.
_ROUNDING = 1e-9
_ROUNDED = 32 * ROUNDOFF
# The weights of all the lines that are iterated at once have about this many entries.
_BATCH_ENTRIES = 2**18
# Two methods that report in one unit seldom differ by this factor. Miles and kilometres differ by 1.6.
_OTHER_UNITS = 1.5
# Means within this factor of each other are in one unit, whatever the slope.
_SAME_UNITS = 1.25


class LinnetLine(NamedTuple):
    #: The slope as a 1×1 matrix and the intercept as a vector of one entry, on the host.
    x: Array
    intercept: Array
    converged: bool


class Linnet:
    """The fixed-point iteration for one data set, and the jackknife's refits of it."""

    def __init__(self, problem: Problem, model: ErrorModel) -> None:
        std, units = model.column_std(2), np.full(2, problem.check_finite() or 1.0)
        self._rows = Rows(problem, replace(model, std=None, correlation=None), np.zeros(2), units)
        level = measured_level(model)
        check_levels(self._rows, level)
        if model.intercept:
            # The lowest levels weigh the most, and moments about any other centre would lose digits.
            moments = to_numpy(self._rows.fold(partial(_block_moments, level[None, :], np.array([-1])), operator.add))
            self._rows = Rows(
                problem, replace(model, std=None, correlation=None), units * moments[0, 2, :2] / moments[0, 2, 2], units
            )
        self.centre, self._weights = self._rows.shift[:1], model.weights
        self._covariance, self._intercept = model.covariance(2) / std.max() ** 2, model.intercept
        self._measured = np.append(level[:2], level[:2] @ self._rows.shift / units[0])

    def fit(self, start: Array = None) -> LinnetLine:
        """Iterate to the line. ``start``, a slope and an intercept, sets the first weights if it is given."""
        none = np.array([-1])
        levels = (
            self._measured[None, :]
            if start is None
            else self._levels(self._rows.hyperplanes(start[:1, None], start[1:])[None, :])
        )
        z, converged = self._fixed_points(self._solved(levels, none)[0], none)
        if not z[0, 1]:
            raise ValueError("the best line is vertical or not unique, so no X expresses it; does A vary with B?")
        check_levels(self._rows, self._levels(z)[0])
        slope, intercept = self._estimates(z)[0]
        return LinnetLine(np.array([[slope]]), np.array([intercept]), bool(converged[0]))

    def refits(self, line: LinnetLine) -> Iterator[Array]:
        """The change in slope and intercept when each row is left out, for some rows at a time."""
        m, z = self._rows.m, self._rows.hyperplanes(line.x, line.intercept)
        step = max(_BATCH_ENTRIES // m, 16)
        used = np.arange(m) if self._weights is None else np.flatnonzero(to_numpy(self._weights))
        for start in range(0, len(used), step):
            left_out = used[start : start + step]
            found, converged = self._fixed_points(np.tile(z / np.hypot(*z[:2]), (len(left_out), 1)), left_out)
            if (failed := ~converged | (found[:, 1] == 0)).any():
                raise UndeterminedError(int(left_out[failed][0]))
            yield self._estimates(found) - np.append(line.x, line.intercept)

    def _fixed_points(self, z: Array, left_out: Array) -> tuple[Array, Array]:
        """Iterate many lines at once, and return them with a mask of those that converged.

        Each row of z is a line with a unit normal. ``left_out`` has the data row that each omits, or −1 for none.
        """
        done, damping, last = np.zeros(len(z), bool), np.ones(len(z)), np.zeros_like(z)
        for _ in range(_MAX_STEPS):
            active = np.flatnonzero(~done)
            found, spreads = self._solved(self._levels(z[active]), left_out[active])
            steps = found * np.where(np.sum(found[:, :2] * z[active, :2], axis=1) < 0, -1, 1)[:, None] - z[active]
            scaled = steps / np.column_stack([np.ones((len(active), 2)), nonzero_or_one(spreads)])
            size, before = np.linalg.norm(scaled, axis=1), np.linalg.norm(last[active], axis=1)
            # A line that swings to and fro is moved only part of the way.
            damping[active] /= 1 + (np.sum(scaled * last[active], axis=1) < -0.5 * before**2)
            z[active] += damping[active, None] * steps
            done[active], last[active] = (
                (size <= _TOLERANCE) | ((before > 0) & (before <= size) & (size < _ROUNDING)),
                scaled,
            )
            if done.all():
                break
        return z, done

    def _solved(self, levels: Array, left_out: Array) -> tuple[Array, Array]:
        """Deming's line for each of these levels, and the weighted root mean square of the data."""
        moments = to_numpy(self._rows.fold(partial(_block_moments, levels, left_out), operator.add))
        means = moments[:, :2, 2] / moments[:, 2:, 2] * self._intercept
        scatter = moments[:, :2, :2] - means[:, :, None] * moments[:, None, 2, :2]
        # What centring leaves of a constant column is rounding, and must not tilt the line.
        sizes = (
            np.linalg.diagonal(moments)[:, :2]
            + _ROUNDED * moments[:, 2, 2:] * (self._rows.shift / self._rows.units) ** 2
        )
        xx, yy = np.where(np.linalg.diagonal(scatter) > _ROUNDED * sizes, np.linalg.diagonal(scatter), 0.0).T
        xy = scatter[:, 0, 1] * ((xx * yy > 0) & (scatter[:, 0, 1] ** 2 > _ROUNDED**2 * xx * yy))
        (vx, vxy), (_, vy) = self._covariance
        # The least root of det(scatter − cost·Σ), in a form that allows a singular Σ.
        half, determinant = (xx * vy + yy * vx) / 2 - xy * vxy, xx * yy - xy**2
        root = np.sqrt(np.maximum(half**2 - determinant * (vx * vy - vxy**2), 0))
        cost = determinant / nonzero_or_one(half + root)
        xx, xy, yy = xx - cost * vx, xy - cost * vxy, yy - cost * vy
        normals = np.where((xx >= yy)[:, None], np.column_stack([xy, -xx]), np.column_stack([yy, -xy]))
        normals /= nonzero_or_one(np.linalg.norm(normals, axis=1, keepdims=True))
        spreads = np.sqrt((moments[:, 0, 0] + moments[:, 1, 1]) / moments[:, 2, 2])
        return np.column_stack([normals, -np.sum(normals * means, axis=1)]), spreads

    def _levels(self, z: Array) -> Array:
        return _at_corrected_points(self._measured, z, self._covariance)

    def _estimates(self, z: Array) -> Array:
        z = self._rows.in_callers_units(z)
        return -z[:, ::2] / z[:, 1:2]


def with_level(model: ErrorModel, x: Array, intercept: Array) -> ErrorModel:
    """The model with the levels that this line gives."""
    covariance = model.covariance(2)
    z = np.concatenate([to_numpy(x)[0], [-1.0], to_numpy(intercept)])[None, :]
    return replace(model, level=_at_corrected_points(measured_level(model), z, covariance)[0])


def measured_level(model: ErrorModel) -> Array:
    """The level of a row as it was measured, as coefficients of [x y 1]."""
    return np.append(_shares(model.covariance(2)), 0.0)


def doubt_about_units(problem: Problem, x: Array, weights: Array = None) -> str | None:
    """The text of a warning if the slope ``x`` shows that A and B are in different units; else None.

    Both errors are multiples of one level, so they are the two coefficients of variation only where x̂ is about ŷ.
    Over a narrow range the slope may be far from 1 by chance, so the means must differ too.
    """
    slope = float(to_numpy(x)[0, 0])
    if not slope or 1 / _OTHER_UNITS <= abs(slope) <= _OTHER_UNITS:
        return None
    sum_x, sum_y = np.abs(to_numpy(problem.passes.fold(_block_sums, operator.add, weights)))
    if sum_x / _SAME_UNITS <= sum_y <= sum_x * _SAME_UNITS:
        return None
    return (
        f"weights='proportional' takes x and y to be in one unit, but the slope is {slope:.3g}. So their errors are "
        "not in the proportions that were given or assumed, and the fit, its cost and its standard errors may be "
        f"wrong. Divide the response by the factor between the units, or else by {abs(slope):.3g}; fit again; and "
        "multiply the slope, the intercept and their standard errors by that factor"
    )


def _block_sums(rows: Array, _: int, weights: Array) -> Array:
    xp = namespace(rows)
    return xp.sum(rows if weights is None else rows * xp.astype(weights, rows.dtype), axis=0)


def check_levels(rows: Rows, level: Array) -> None:
    """Raise if a row's level is not positive. ``level`` holds coefficients of [x y 1], in the units of ``rows``."""

    def first_bad(block: Block) -> tuple[int, float] | None:
        levels = like(level, block.columns) @ block.columns
        if not count(bad := (levels <= 0) & (block.columns[-1, :] > 0)):
            return None
        row = int(namespace(levels).nonzero(bad)[0][0])
        return block.first + row, float(levels[row])

    if found := rows.fold(first_bad, lambda earlier, later: earlier or later):
        raise ValueError(not_positive(found[0], found[1] * rows.units[0]))


def not_positive(row: int, level: float) -> str:
    return (
        f"weights='proportional' needs a positive level in every row, but row {row} has the level {level:.3g}; "
        "remove that row, or give each row its own errors with noise_std"
    )


def _shares(covariance: Array) -> Array:
    """The shares of x and y in the level: 1/(1 + λ) and λ/(1 + λ)."""
    return np.diagonal(covariance)[::-1] / np.trace(covariance)


def _at_corrected_points(level: Array, z: Array, covariance: Array) -> Array:
    """The ``level`` of a row's corrected point, as a function of the row itself, for each line z."""
    moves = z[:, :2] @ covariance
    return level - z * (moves @ level[:2] / nonzero_or_one(np.sum(moves * z[:, :2], axis=1)))[:, None]


def _block_moments(levels: Array, left_out: Array, block: Block) -> Array:
    """The weighted 3×3 Gram matrix of [x y 1], for each level."""
    xp, columns = namespace(block.columns), block.columns
    kept = xp.astype(block.indices() != like(left_out[:, None], columns, xp.int64), columns.dtype)
    weights = kept / nonzero_or_one((like(levels, columns) @ columns) ** 2)
    return xp.reshape(weights @ xp.reshape(columns[:, None, :] * columns, (9, -1)).T, (-1, 3, 3))
