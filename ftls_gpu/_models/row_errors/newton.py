"""Newton's method for local minima of χ², from many points at once. They may be starts of one fit, or many fits.

Only the span of the hyperplanes matters, so no column is special and a steep line is no harder than a flat one. Each
sum is made in a basis in which York's matrix was the identity at the last step, so bad conditioning costs no digits.

Every array has a leading axis over the members that descend. A member's z holds d hyperplanes, each with an entry for
each column and then the offset.
"""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics.linalg import at_least, count, identity, like, nonzero_or_one
from ftls_gpu._numerics.precision import ROUNDOFF
from ftls_gpu._numerics.stacks import finite_or_zero, is_first_largest, lengths, may_hold, select

from .sums import Sums

#: A descent ends when a step would gain less than this part of the cost.
CONVERGED = 1e-20
_MAX_STEPS, _STIFF_PASSES = 100, 2
# Each step that fails is cut to a quarter, and one that gains more than expected is made four times as long.
_MAX_FAILURES = 8
# A gain below this part of the cost is hidden by its rounding.
_HIDDEN_GAIN = 1e-9
# A cost within this factor of its rounding is that of an exact fit.
_EXACT = 1e6

_Fields = TypeVar("_Fields", "Point", "_Progress")
# A trace cannot end when all members have, and holds the code of each step.
_TRACED_STEPS = 6


class Objective(Protocol):
    def sums(self, z: Array, basis: Array) -> Sums: ...

    def of_members(self, places: Array) -> "Objective": ...


class Point(NamedTuple):
    """Where each member is, and the quadratic model of χ² there."""

    z: Array
    cost: Array
    #: For each entry of a hyperplane, whether it may move.
    movable: Array
    #: Moves of z as columns, in which York's matrix is the identity and the Hessian is diagonal. Their rank is the
    #: number of directions that the data determines.
    directions: Array
    rank: Array
    #: Half of the gradient, and of the Hessian's diagonal in ascending order, along the directions.
    slopes: Array
    curvatures: Array


class _Progress(NamedTuple):
    #: The number of consecutive steps that have failed; or if negative, that have gained more than expected.
    failures: Array
    ended: Array
    converged: Array


class Newton(NamedTuple):
    objective: Objective
    #: For each member, 1 in the entries of a hyperplane that have errors, and otherwise 0.
    noisy: Array
    #: The entries that are fitted, on the host. They are the same for all members.
    free: Array
    #: Whether a few rows are so precise that they hide the others in a sum of squares.
    stiff: bool = False
    tolerance: float = CONVERGED

    def started(self, z: Array) -> Point:
        """The first point of each member, from its hyperplanes z."""
        point = self._scaled(z)
        xp, width = namespace(z), len(self.free)
        # A row whose only errors meet a zero in the start has an infinite cost.
        if may_hold(barred := ~xp.isfinite(point.cost)):
            nudges = like(1e-3 * np.cos(np.outer(np.arange(z.shape[1] // width), np.arange(width))), z)
            nudged = point.z + xp.reshape(nudges * self.noisy[:, None, :], z.shape)
            point = _chosen(barred, self._scaled(nudged), point)
        return point

    def descended(self, point: Point) -> tuple[Point, Array]:
        """Iterate from ``point``. Return where the members end, and a mask of those that reached a minimum."""
        xp = namespace(point.z)
        start = _Progress(xp.zeros_like(point.cost), ~xp.isfinite(point.cost), xp.zeros_like(point.cost, dtype=xp.bool))
        point, progress = self._continued(point, start, _MAX_STEPS)
        return point, progress.converged

    def at(self, z: Array, movable: Array, basis: Array) -> Point:
        """Evaluate χ² and its quadratic model at z, from sums in ``basis``, whose columns are moves of z."""
        xp, sums = namespace(z), self.objective.sums(z, basis)
        whitening = whitening_of(sums.normal)
        determined = xp.astype(xp.any(whitening != 0, axis=1), z.dtype)
        hessian = whitening.mT @ sums.hessian @ whitening + identity(basis.shape[2], z) * (1 - determined)[:, None, :]
        curvatures, axes = xp.linalg.eigh(finite_or_zero(hessian))
        turn = whitening @ axes
        slopes = (sums.gradient[:, None, :] @ turn)[:, 0, :]
        # A sum that has overflowed, or a factorization that has failed, must not pass for a minimum.
        cost = select(xp.isfinite(xp.sum(slopes + curvatures + xp.sum(hessian, axis=2), axis=1)), sums.cost, np.inf)
        return Point(z, cost, movable, basis @ turn, xp.sum(determined, axis=1), slopes, curvatures)

    def movable(self, z: Array) -> Array:
        """A mask of the entries that may move. χ² depends only on the span of z, so d large entries are held."""
        xp = namespace(z)
        return like(self.free, z, xp.bool) & (xp.sum(self._pivots(z), axis=1) == 0)

    def _continued(self, point: Point, progress: _Progress, steps: int) -> tuple[Point, _Progress]:
        xp, members = namespace(point.z), point.z.shape[0]
        is_traced = frameworks.is_array(point.z)
        for step in range(_TRACED_STEPS if is_traced else steps):
            move, gain, progress = self._proposed(point, progress)
            if is_traced:
                point, progress = self._tried(point, progress, select(~progress.ended, move, 0), gain)
                continue
            if not (going := count(~progress.ended)):
                return point, progress
            point, progress = self._tried(point, progress, select(~progress.ended, move, 0), gain)
            if 2 * going <= members:
                return self._continued_apart(point, progress, steps - step - 1)
        exact = ~progress.ended & (point.cost <= _EXACT * self._rounding(point))
        return point, progress._replace(ended=xp.ones_like(exact), converged=progress.converged | exact)

    def _continued_apart(self, point: Point, progress: _Progress, steps: int) -> tuple[Point, _Progress]:
        """`_continued`, with no work spent on the members that have ended."""
        xp, going = namespace(point.z), ~progress.ended
        (places,) = xp.nonzero(going)
        rest = self._replace(objective=self.objective.of_members(places), noisy=xp.take(self.noisy, places, axis=0))
        found, ending = rest._continued(_taken(point, places), _taken(progress, places), steps)
        back = xp.maximum(xp.cumulative_sum(xp.astype(going, xp.int64)) - 1, 0)
        return _chosen(going, _taken(found, back), point), _chosen(going, _taken(ending, back), progress)

    def _proposed(self, point: Point, progress: _Progress) -> tuple[Array, Array, _Progress]:
        """The next move of each member and the gain that it promises; and the progress, with those that end here."""
        xp, (failures, ended, converged), cost = namespace(point.z), progress, point.cost
        lowest = point.curvatures[:, 0]
        # Away from a minimum, negative curvature is turned into descent.
        step = -point.slopes / xp.maximum(xp.abs(point.curvatures), 1e-3 * xp.astype(lowest <= 0, cost.dtype)[:, None])
        gain = -xp.sum(point.slopes * step, axis=1)
        move = (point.directions @ step[:, :, None])[:, :, 0] / 4.0 ** failures[:, None]
        flat = (gain <= self.tolerance * cost) | xp.all(xp.abs(move) <= 4 * ROUNDOFF * xp.abs(point.z), axis=1)
        on_a_saddle, stalled = flat & (failures == 0) & (lowest < 0) & (cost > 0), failures > _MAX_FAILURES
        arrived = flat & ~on_a_saddle & ~stalled
        if may_hold(stalled & ~ended):
            rounding = self._rounding(point)
            arrived = arrived | (stalled & ((gain <= 1e-10 * cost + 100 * rounding) | (cost <= _EXACT * rounding)))
        move = select(~on_a_saddle, move, point.directions[:, :, 0] * xp.sqrt(cost)[:, None] / 4)
        return move, gain, _Progress(failures, ended | arrived | stalled, converged | (arrived & ~ended))

    def _tried(self, point: Point, progress: _Progress, move: Array, gain: Array) -> tuple[Point, _Progress]:
        """Evaluate each member's move, and accept it if it is an improvement."""
        xp, z, cost, failures = namespace(move), point.z + move, point.cost, progress.failures
        movable, basis = self.movable(z), point.directions
        if may_hold(changed := xp.any(movable != point.movable, axis=1)):
            basis = select(changed, self._first_basis(z, movable), basis)
        trial, shows = self.at(z, movable, basis), gain > _HIDDEN_GAIN * cost
        flatter = xp.sum(trial.slopes**2, axis=1) < xp.sum(point.slopes**2, axis=1) / 4
        better = (trial.cost < cost) | (~shows & flatter & (trial.cost <= cost * (1 + _HIDDEN_GAIN)))
        # Beside a pole, χ² can fall in a straight line far beyond what its curvature suggests.
        straight = shows & (failures <= 0) & (cost - trial.cost > 1.8 * gain / 4.0**failures)
        failures = select(better, select(straight, failures - 1, 0), select(shows, failures + 1, _MAX_FAILURES + 1.0))
        return _chosen(better & ~progress.ended, trial, point), progress._replace(failures=failures)

    def _scaled(self, z: Array) -> Point:
        """The point with the same span as z whose held entries form an identity matrix."""
        xp, planes = namespace(z), self._planes(z)
        held = planes @ self._pivots(z).mT
        z = xp.reshape(planes / held if planes.shape[1] == 1 else xp.linalg.solve(held, planes), z.shape)
        movable = self.movable(z)
        return self.at(z, movable, self._first_basis(z, movable))

    def _first_basis(self, z: Array, movable: Array) -> Array:
        basis = self._unit_moves(z, movable)
        for _ in range(_STIFF_PASSES * self.stiff):
            # What the precise rows hide is stretched until it shows, and not taken for undetermined.
            basis = basis @ whitening_of(self.objective.sums(z, basis).normal, floor=1e-12)
        return basis

    def _unit_moves(self, z: Array, movable: Array) -> Array:
        """A column for each movable entry of z, with a 1 there."""
        xp, d = namespace(z), z.shape[1] // len(self.free)
        movable = xp.concat([movable] * d, axis=1)
        numbers = xp.cumulative_sum(xp.astype(movable, xp.int64), axis=1) * xp.astype(movable, xp.int64)
        columns = like(np.arange(1, d * (np.count_nonzero(self.free) - d) + 1), numbers)
        return xp.astype(numbers[:, :, None] == columns, z.dtype)

    def _pivots(self, z: Array) -> Array:
        """For each hyperplane, a 1 in the entry that Gaussian elimination takes as its largest."""
        xp, planes, found = namespace(z), self._planes(z) * self.noisy[:, None, :], []
        while True:
            first, planes = planes[:, :1, :], planes[:, 1:, :]
            found.append(xp.astype(is_first_largest(xp.abs(first)), z.dtype))
            if not planes.shape[1]:
                return xp.concat(found, axis=1)
            planes = planes - planes @ found[-1].mT * first / nonzero_or_one(first @ found[-1].mT)

    def _planes(self, z: Array) -> Array:
        return namespace(z).reshape(z, (z.shape[0], -1, len(self.free)))

    def _rounding(self, point: Point) -> Array:
        """The cost that rounding z alone would leave on data that fits exactly."""
        xp, basis = namespace(point.z), self._unit_moves(point.z, point.movable)
        sizes = xp.sqrt(xp.linalg.diagonal(self.objective.sums(point.z, basis).normal))
        return (ROUNDOFF * lengths((point.z[:, None, :] @ basis)[:, 0, :] * sizes, 1)) ** 2


def whitening_of(normal: Array, floor: float = 0.0) -> Array:
    """W with Wᵀ ``normal`` W = I, but for a column of zeros for each direction that the data does not determine.

    With a ``floor`` on the eigenvalues, no direction is left out.
    """
    xp, normal = namespace(normal), finite_or_zero(normal)
    sizes = nonzero_or_one(xp.sqrt(xp.linalg.diagonal(normal)))[..., None]
    values, vectors = xp.linalg.eigh(normal / sizes / sizes.mT)
    values = at_least(values, floor)[..., None, :]
    determined = xp.astype(values > 1e-15 * values[..., -1:], values.dtype)
    return vectors * (determined / xp.sqrt(nonzero_or_one(values))) / sizes


def _taken(fields: _Fields, places: Array) -> _Fields:
    return type(fields)(*(namespace(places).take(field, places, axis=0) for field in fields))


def _chosen(members: Array, chosen: _Fields, otherwise: _Fields) -> _Fields:
    return type(chosen)(*(select(members, *pair) for pair in zip(chosen, otherwise, strict=True)))
