"""Newton's method for York's fit. It works on z as a direction, so no column is special and a steep line is no harder
than a flat one. All arrays here are small, and on the host.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg import Array, nonzero_or_one
from .._precision import ROUNDOFF
from .uncertainty import propagated

_MAX_PASSES = 100
# Each step that fails is cut to a quarter.
_MAX_FAILURES = 8
# A gain below this part of the cost is hidden by its rounding.
_HIDDEN_GAIN = 1e-9
# York's covariance is of first order in the noise. It is used while the full one has no error this much larger.
_FIRST_ORDER_HOLDS = 1.08


class Sums(NamedTuple):
    """At one z, in a given basis. With ĉ the rows corrected to z, ``normal`` is Σ ĉᵀĉ / s²."""

    cost: float
    #: Half of the gradient and of the Hessian of the cost.
    gradient: Array
    hessian: Array
    normal: Array


class Descent:
    """``z`` has an entry for each column and then the offset. ``measure(z, basis)`` is a pass over the data."""

    def __init__(self, measure: Callable[[Array, Array], Sums], z: Array, units: Array, with_offset: bool) -> None:
        """``units`` are the typical errors of the columns."""
        self._measure, self._units, self.z = measure, units, z
        self._free = np.eye(len(z))[:, : len(z) - 1 + with_offset]
        self._basis = self._tangents(z)
        self.sums = measure(z, self._basis)
        if not math.isfinite(self.sums.cost):  # A row whose only errors meet a zero in the start.
            self.z = z + np.append(1e-3 * np.max(self.sizes) / np.where(units > 0, units, np.inf), 0)
            self.sums = measure(self.z, self._basis)

    @property
    def sizes(self) -> Array:
        """How much each column's error counts in a row's miss."""
        return np.abs(self.z[:-1]) * self._units

    def hold_constant_columns(self, rounding: Array) -> None:
        """Centring leaves only the ``rounding`` of an exact column that is constant, which must not be fitted."""
        lengths = self._basis @ np.sqrt(np.diagonal(self.sums.normal))
        constant = np.append((lengths[:-1] <= rounding * lengths[-1]) & (self._units == 0), False)
        if constant.any():
            self._free = self._free[:, ~constant]
            self._basis = self._tangents(self.z)
            self.sums = self._measure(self.z, self._basis)

    def run(self) -> bool:
        """Returns whether it converged."""
        failures = 0
        for _ in range(_MAX_PASSES):
            cost, (whitening, curvatures, axes) = self.sums.cost, _principal_axes(self.sums)
            slopes, lowest = axes.T @ (whitening.T @ self.sums.gradient), curvatures.min(initial=1)
            # Away from a minimum, negative curvature is turned into descent.
            step = -slopes / np.maximum(np.abs(curvatures), 1e-3 if lowest <= 0 else 0)
            gain, move = -float(slopes @ step), self._basis @ (whitening @ (axes @ step)) / 4**failures
            if failures > _MAX_FAILURES:
                return gain <= 1e-10 * cost or cost <= self._rounding()
            if gain <= 1e-20 * cost or np.all(np.abs(move) <= 4 * ROUNDOFF * np.abs(self.z)):
                if failures or not lowest < 0 < cost:
                    return True
                move = self._basis @ (whitening @ axes[:, 0]) * math.sqrt(cost) / 4  # off a saddle
            if self._moved(move, whitening, gain):
                failures = 0
            else:
                failures += 1 if gain > _HIDDEN_GAIN * cost else _MAX_FAILURES + 1
        return False

    def spread(self, shift: Array) -> Array:
        """`Uncertainty.factor`: from York's matrix N as N⁻¹, or with the Hessian H as H⁻¹ N H⁻¹."""
        z, (whitening, curvatures, axes) = self.z, _principal_axes(self.sums)
        if whitening.shape[1] < len(z) - 2 + self._basis[-1].any() or curvatures[0] <= 0:
            return None
        unshifted = np.eye(len(z))
        unshifted[-1, :-1] = -shift
        first_order = propagated(unshifted @ z[:, None], unshifted @ self._basis @ whitening @ axes)
        full = first_order / curvatures
        holds = np.all(np.linalg.norm(full, axis=1) <= _FIRST_ORDER_HOLDS * np.linalg.norm(first_order, axis=1))
        return first_order if holds else full

    def _tangents(self, z: Array) -> Array:
        """The cost does not change along z, so its largest entry is held."""
        return self._free[:, self._free[np.argmax(np.abs(z[:-1]) * self._units)] == 0]

    def _moved(self, move: Array, whitening: Array, gain: float) -> bool:
        """Makes the move if it is for the better."""
        z, cost = self.z + move, self.sums.cost
        held = self._tangents(z)
        basis = self._basis @ whitening if np.array_equal(held.any(axis=1), self._basis.any(axis=1)) else held
        trial = self._measure(z, basis)
        hidden = gain <= _HIDDEN_GAIN * cost and trial.cost <= cost * (1 + _HIDDEN_GAIN)
        if better := trial.cost < cost or (hidden and _slope(trial) < _slope(self.sums) / 2):
            self.z, self._basis, self.sums = z, basis, trial
        return better

    def _rounding(self) -> float:
        """The cost that rounding z alone may leave on data that fits exactly."""
        back = np.linalg.pinv(self._basis)
        return float((1e3 * ROUNDOFF) ** 2 * np.sum(self.z**2 * np.diagonal(back.T @ self.sums.normal @ back)))


def _whitening(normal: Array) -> Array:
    """W with Wᵀ ``normal`` W = I, on the directions that the data determines."""
    lengths = nonzero_or_one(np.sqrt(np.diagonal(normal)))
    values, vectors = np.linalg.eigh(normal / lengths / lengths[:, None])
    real = values > 1e-15 * values[-1]
    return vectors[:, real] / np.sqrt(values[real]) / lengths[:, None]


def _principal_axes(sums: Sums) -> tuple[Array, Array, Array]:
    """The whitening, and the eigenvalues and vectors of the Hessian after it."""
    whitening = _whitening(sums.normal)
    return whitening, *np.linalg.eigh(whitening.T @ sums.hessian @ whitening)


def _slope(sums: Sums) -> float:
    return float(np.linalg.norm(_whitening(sums.normal).T @ sums.gradient))
