"""Newton's method for a local minimum of χ².

It treats the hyperplane z as a direction, so no column is special and a steep line is no harder than a flat one. Each
pass is made in a basis in which York's matrix was the identity at the last step, so bad conditioning costs no digits.
All arrays here are small, and on the host.
"""

import math

import numpy as np

from ftls_gpu._models.covariance import propagated
from ftls_gpu._numerics.linalg import Array, nonzero_or_one
from ftls_gpu._numerics.precision import ROUNDOFF

from .rows import Rows, Sums

_MAX_PASSES = 100
# Each step that fails is cut to a quarter, and one that gains more than expected is made four times as long.
_MAX_FAILURES = 8
# A gain below this part of the cost is hidden by its rounding.
_HIDDEN_GAIN = 1e-9
# York's covariance is of first order in the noise. It is used while the full one has no error this much larger.
_FIRST_ORDER_HOLDS = 1.08


class Descent:
    """``z`` has an entry for each column and then the offset. The masks say which have errors, and which may move."""

    def __init__(self, rows: Rows, z: Array, noisy: Array, free: Array) -> None:
        self._rows, self.noisy, self._free = rows, noisy, free
        self.z, self.converged = z, False
        self._basis = self.tangents(z)
        self.sums = rows.sums(z, self._basis)
        if not math.isfinite(self.sums.cost):  # A row whose only errors meet a zero in the start.
            self.z = z + 1e-3 * np.max(np.abs(z) * noisy) * noisy
            self.sums = rows.sums(self.z, self._basis)

    def restarted(self, z: Array) -> "Descent":
        return Descent(self._rows, z, self.noisy, self._free)

    def without_constant_columns(self, rounding: Array) -> "Descent":
        """Centring leaves only the ``rounding`` of an exact column that is constant, which must not be fitted."""
        lengths = self._basis @ np.sqrt(np.diagonal(self.sums.normal))
        constant = np.append(lengths[:-1] <= rounding * lengths[-1], False) & ~self.noisy
        return Descent(self._rows, self.z, self.noisy, self._free & ~constant) if constant.any() else self

    def tangents(self, z: Array) -> Array:
        """The axes along which z may move. The cost does not change along z itself, so its largest entry is held."""
        return np.eye(len(z))[:, self._free & (np.arange(len(z)) != np.argmax(np.abs(z) * self.noisy))]

    def run(self) -> None:
        self.converged = self._reaches_a_minimum()

    def covariance_factor(self, to_caller: Array) -> Array:
        """F, where F Fᵀ is the covariance of x and the intercept; None if they are not determined.

        That is N⁻¹ for York's matrix N, or H⁻¹ N H⁻¹ with the Hessian H. ``to_caller`` takes z to the caller's units.
        """
        whitening, curvatures, axes = _principal_axes(self.sums)
        if whitening.shape[1] < len(self.z) - 2 + self._free[-1] or curvatures[0] <= 0:
            return None
        first_order = propagated(to_caller @ self.z[:, None], to_caller @ self._basis @ whitening @ axes)
        full = first_order / curvatures
        holds = np.all(np.linalg.norm(full, axis=1) <= _FIRST_ORDER_HOLDS * np.linalg.norm(first_order, axis=1))
        return first_order if holds else full

    def _reaches_a_minimum(self) -> bool:
        failures = 0
        for _ in range(_MAX_PASSES):
            cost, (whitening, curvatures, axes) = self.sums.cost, _principal_axes(self.sums)
            slopes, lowest = axes.T @ (whitening.T @ self.sums.gradient), curvatures.min(initial=1)
            # Away from a minimum, negative curvature is turned into descent.
            step = -slopes / np.maximum(np.abs(curvatures), 1e-3 if lowest <= 0 else 0)
            gain, move = -float(slopes @ step), self._basis @ (whitening @ (axes @ step)) / 4**failures
            if failures > _MAX_FAILURES:
                return bool(gain <= 1e-10 * cost or cost <= self._rounding())
            if gain <= 1e-20 * cost or np.all(np.abs(move) <= 4 * ROUNDOFF * np.abs(self.z)):
                if failures or not lowest < 0 < cost:
                    return True
                move = self._basis @ (whitening @ axes[:, 0]) * math.sqrt(cost) / 4  # off a saddle
            if self._moved(move, whitening, gain):
                # Beside a pole, χ² can fall in a straight line far beyond what its curvature suggests.
                straight = gain > _HIDDEN_GAIN * cost and cost - self.sums.cost > 1.8 * gain / 4**failures
                failures = min(failures, 0) - 1 if straight and failures <= 0 else 0
            else:
                failures += 1 if gain > _HIDDEN_GAIN * cost else _MAX_FAILURES + 1
        return False

    def _moved(self, move: Array, whitening: Array, gain: float) -> bool:
        """Makes the move if it is for the better."""
        z, cost = self.z + move, self.sums.cost
        held = self.tangents(z)
        basis = self._basis @ whitening if np.array_equal(held.any(axis=1), self._basis.any(axis=1)) else held
        trial = self._rows.sums(z, basis)
        hidden = gain <= _HIDDEN_GAIN * cost and trial.cost <= cost * (1 + _HIDDEN_GAIN)
        if better := bool(trial.cost < cost or (hidden and _slope(trial) < _slope(self.sums) / 2)):
            self.z, self._basis, self.sums = z, basis, trial
        return better

    def _rounding(self) -> float:
        """The cost that rounding z alone may leave on data that fits exactly."""
        back = np.linalg.pinv(self._basis)
        return float((1e3 * ROUNDOFF) ** 2 * np.sum(self.z**2 * np.diagonal(back.T @ self.sums.normal @ back)))


def whitening_of(normal: Array) -> Array:
    """W with Wᵀ ``normal`` W = I, on the directions that the data determines."""
    lengths = nonzero_or_one(np.sqrt(np.diagonal(normal)))
    values, vectors = np.linalg.eigh(normal / lengths / lengths[:, None])
    real = values > 1e-15 * values.max(initial=0)
    return vectors[:, real] / np.sqrt(values[real]) / lengths[:, None]


def _principal_axes(sums: Sums) -> tuple[Array, Array, Array]:
    """The whitening, and the eigenvalues and vectors of the Hessian after it."""
    whitening = whitening_of(sums.normal)
    return whitening, *np.linalg.eigh(whitening.T @ sums.hessian @ whitening)


def _slope(sums: Sums) -> float:
    return float(np.linalg.norm(whitening_of(sums.normal).T @ sums.gradient))
