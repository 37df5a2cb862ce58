"""A bounded sample of each fit's rows, in standard units, and the distances of those rows from trial hyperplanes.

Trials have the shape (fits, trials, d, width): d hyperplanes, each with an entry for each column and then any offset.
"""

import math
from typing import NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, home, namespace
from ftls_gpu._numerics import stored_rounding
from ftls_gpu._numerics.linalg import identity, is_complex, like, nonzero_or_one, real_part
from ftls_gpu._numerics.stacks import conjugate, counts, finite_or_zero, may_hold, select, take_each
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._passes.hashing import uniforms

_SEED = 0x5A3
# In standard units an entry is at most this large, so that its square is finite.
_FARTHEST = 1e100
# A step leaves alone what the inliers determine to less than this.
_RIDGE = 1e-12
# A predictor that has one value in this share of the rows is *flat*.
_FLAT = 0.4
# Against least squares, a fit's vertical misses are this large only if its predictors are mostly noise.
_STEEPER = 4.0
_MEDIAN_STEPS = 6


class Rows(NamedTuple):
    """Rows in the caller's units, in double precision."""

    #: (fits, rows, k)
    values: Array
    #: (fits, rows); zero for a row that is not there.
    weights: Array
    #: (fits, rows, k or k²), or None.
    errors: Array


class Units(NamedTuple):
    #: (fits, k): the median of each column, or zero with no intercept, and its typical distance from that.
    centre: Array
    spread: Array
    #: (fits,): a distance in the caller's units times this is one in the sample's.
    distance: Array


class Sample(NamedTuple):
    #: (fits, width, rows): the columns, and then ones if there is an intercept. The rows that count come first.
    columns: Array
    weights: Array
    #: (fits, width, width): the covariance of the errors, or its mean if each row has its own.
    metric: Array
    #: Those, as (fits, width or width², rows); or None.
    variances: Array
    units: Units

    @property
    def counts(self) -> Array:
        return counts(self.weights > 0)

    def of_fits(self, places: Array) -> "Sample":
        def taken(array: Array) -> Array:
            return None if array is None else namespace(array).take(array, places, axis=0)

        return Sample(*map(taken, self[:4]), Units(*map(taken, self.units)))  # type: ignore[call-arg]

    def normalized(self, z: Array) -> Array:
        """The same trials, with hyperplanes whose typical errors are independent and of size 1."""
        xp, done = namespace(z), list[tuple[Array, Array]]()
        for j in range(z.shape[2]):
            plane = z[:, :, j, :]
            for earlier, image in done:
                plane = plane - earlier * xp.sum(image * plane, axis=2, keepdims=True)
            image = conjugate(plane) @ self.metric
            size = xp.sqrt(xp.abs(xp.sum(image * plane, axis=2, keepdims=True)))
            done.append((plane / size, image / size))
        return xp.stack([plane for plane, _ in done], axis=2)

    def misses(self, z: Array) -> Array:
        xp, (fits, trials, d, width) = namespace(z), z.shape
        return xp.reshape(xp.reshape(z, (fits, trials * d, width)) @ self.columns, (fits, trials, d, -1))

    def precisions(self, z: Array) -> Array:
        """The inverse variance of each of the `misses`, in a shape that broadcasts to theirs."""
        xp, (fits, trials, d, width) = namespace(z), z.shape
        if self.variances is None:
            return self.weights[:, None, None, :]
        pairs = z * z if self.variances.shape[1] == width else z[..., None] * z[..., None, :]
        spreads = xp.reshape(xp.reshape(pairs, (fits, trials * d, -1)) @ self.variances, (fits, trials, d, -1))
        return self.weights[:, None, None, :] / xp.maximum(spreads, 1e-30)

    def squares(self, z: Array) -> Array:
        """The squared distances (fits, trials, rows) from `normalized` trials. A row that is not there has NaN."""
        xp, misses = namespace(z), self.misses(z)
        squares = xp.abs(misses) if is_complex(misses) else misses
        squares *= squares
        squares *= self._replace(weights=select(self.weights > 0, self.weights, math.nan)).precisions(z)
        return squares[:, :, 0, :] if z.shape[2] == 1 else xp.sum(squares, axis=2)

    def refitted(self, z: Array, inliers: Array) -> Array:
        """The trials after a step of inverse iteration towards the fits of their ``inliers``."""
        xp, width = namespace(z), z.shape[3]
        z, columns = finite_or_zero(z), self.columns[:, None, :, :]
        precisions = xp.sum(self.precisions(z), axis=2) / self.precisions(z).shape[2] * xp.astype(inliers, xp.float64)
        weighted = conjugate(columns) * precisions[:, :, None, :]
        gram, pull, metric = weighted @ columns.mT, weighted @ self.misses(z).mT, self.metric[:, None, :, :]
        if self.variances is not None:
            metric = precisions @ self.variances.mT
            is_diagonal = metric.shape[2] == width
            metric = metric[..., None] * identity(width, z) if is_diagonal else xp.reshape(metric, gram.shape)
        images = metric @ z.mT
        sizes = nonzero_or_one(xp.sum(conjugate(z.mT) * images, axis=2))
        # From the misses themselves, so that the rounding of the Gram matrix does not move the fixed point.
        gradient = pull - (images / sizes[:, :, None, :]) @ (conjugate(z) @ pull)
        diagonal = real_part(xp.linalg.diagonal(gram))
        ridge = _RIDGE * (diagonal + 1e-6 * nonzero_or_one(diagonal[..., -1:]))
        step = xp.linalg.solve(
            finite_or_zero(gram) + finite_or_one(ridge)[..., None] * identity(width, z), finite_or_zero(gradient)
        )
        return self.normalized(z - step.mT)

    def with_flat_columns_exact(self, n: int) -> "Sample":
        """The sample with no error in those of the first n columns that are flat, as sparse ones are.

        Otherwise the hyperplane on which such a column is constant would hold the most rows, and it is no regression.
        """
        xp, width = namespace(self.weights), self.metric.shape[1]
        equal = counts((self.columns == 0) & (self.weights > 0)[:, None, :])
        is_flat = (xp.astype(equal, xp.float64) >= _FLAT * xp.astype(self.counts, xp.float64)[:, None]) & like(
            np.arange(width) < n, equal, xp.bool
        )
        # An exact response needs the errors of the others.
        has_errors = xp.all(xp.abs(xp.linalg.diagonal(self.metric)[:, n : self.units.centre.shape[1]]) > 0, axis=1)
        kept = xp.astype(~(is_flat & has_errors[:, None]), xp.float64)
        pairs = kept[:, :, None] * kept[:, None, :]
        if self.variances is None:
            return self._replace(metric=self.metric * pairs)
        factors = kept * kept if self.variances.shape[1] == width else xp.reshape(pairs, (-1, width * width))
        return self._replace(metric=self.metric * pairs, variances=self.variances * factors[:, :, None])

    def vertical(self, d: int) -> "Sample":
        """The sample as least squares sees it, with errors in the d responses alone.

        No regression can then come near its rows just by being steep, as it can if columns are sparse or collinear.
        """
        k, width = self.units.centre.shape[1], self.metric.shape[1]
        is_response = (k - d <= np.arange(width)) & (np.arange(width) < k)
        metric = namespace(self.metric).zeros_like(self.metric) + like(np.diag(is_response), self.metric)
        return self._replace(metric=metric, variances=None) if d else self

    def steadily_refitted(self, z: Array, inliers: Array, d: int) -> Array:
        """`refitted`, but by least squares where that would make a regression with d responses much too steep."""
        xp, vertical = namespace(z), self.vertical(d)
        found = self.refitted(z, inliers)
        if not d:
            return found
        plain = vertical.refitted(vertical.normalized(z), inliers)
        ours, least = (
            xp.sum(select(inliers, vertical.squares(each), 0), axis=2) for each in (vertical.normalized(found), plain)
        )
        return select(ours <= _STEEPER * least, found, self.normalized(plain))

    def rare_columns(self, n: int) -> Array:
        """How many rows differ from the centre in each of the first n columns."""
        return counts(self.columns[:, :n, :] != 0)

    def with_rare_columns_fitted(self, z: Array, d: int) -> Array:
        """One trial for each fit, with the coefficient of each flat predictor moved to the median of its own rows.

        Few subsets hold those rows, and a trimmed sum of squares can do without them.
        """
        xp, n = namespace(z), self.units.centre.shape[1] - d
        if not d or is_complex(z):
            return z
        columns, is_rare = self.columns[:, :n, :], 4 * self.rare_columns(n) < self.counts[:, None]
        for _ in range(_MEDIAN_STEPS if may_hold(is_rare) else 0):
            ratios = (self.misses(z)[:, 0, j : j + 1, :] / columns for j in range(d))
            moves = xp.stack([select(is_rare, _median(each, columns != 0), 0) for each in ratios], axis=1)
            z = z - xp.concat([moves, xp.zeros_like(z[:, 0, :, n:])], axis=2)[:, None, ...]
        return self.normalized(z)

    def rounding(self, z: Array, roundoffs: Array) -> Array:
        """How far rounding alone may put each row from the trials, squared, and shaped as `squares`."""
        xp, k = namespace(z), len(roundoffs)
        stored = xp.abs(self.columns[:, :k, :] + (self.units.centre / self.units.spread)[:, :, None])
        of_data = (
            xp.abs(z[..., :k])
            @ (stored * like(2 * stored_rounding.ROUNDINGS * roundoffs[:, None], stored))[:, None, ...]
        )
        of_fit = (
            1e-12
            * xp.max(xp.abs(z), axis=3, keepdims=True)
            * (1 + xp.sum(xp.abs(self.columns), axis=1))[:, None, None, :]
        )
        return xp.sum((of_data + of_fit) ** 2 * self.precisions(z), axis=2)

    def in_callers_units(self, z: Array) -> tuple[Array, Array]:
        """The (fits, k, d) normals of one trial for each fit, and the (fits, d) misses of `Units.centre`."""
        xp, k = namespace(z), self.units.centre.shape[1]
        normals = z[:, 0, :, :k].mT / self.units.spread[:, :, None]
        sizes = xp.max(xp.abs(normals), axis=1)
        return normals / sizes[:, None, :], xp.sum(z[:, 0, :, k:], axis=2) / sizes


def finite_or_one(array: Array) -> Array:
    return select(namespace(array).isfinite(array), array, 1)


def places_of(usable: Array | None, rows: int, most: int, example: Array) -> Array:
    """The places of up to ``most`` of one fit's rows, one from each of equal shares of those that are ``usable``."""
    xp, device = home(example)
    found = None if usable is None else xp.nonzero(usable)[0]
    rows = rows if found is None else int(found.shape[0])
    edges = np.arange(min(most, rows) + 1) * rows // max(min(most, rows), 1)
    ranks = edges[1:] - np.ceil(uniforms(_SEED, 0, len(edges) - 1) * np.diff(edges)).astype(np.int64)
    return xp.asarray(ranks, device=device) if found is None else xp.take(found, xp.asarray(ranks, device=device))


def of(rows: Rows, model: ErrorModel, units: Units | None = None) -> Sample:
    """Put rows in standard units: their own, unless those of an earlier sample are given."""
    xp, k = namespace(rows.values), rows.values.shape[2]
    rows = usable_first(rows)
    used, columns = rows.weights > 0, xp.reshape(xp.reshape(rows.values.mT, (-1,)), rows.values.mT.shape)
    centre, spread, distance = units or (*_centre_and_spread(columns, used, model.intercept), None)
    columns = (columns - centre[:, :, None]) / spread[:, :, None]
    columns = select(xp.abs(columns) < _FARTHEST, columns, _FARTHEST) * xp.astype(used, columns.dtype)[:, None, :]
    std, weights, variances = like(model.column_std(k), spread) / spread, rows.weights, None
    padding = int(model.intercept)
    if rows.errors is None:
        distance = xp.max(std, axis=1) if distance is None else distance
        std = std / distance[:, None]
        correlation = np.eye(k) if model.correlation is None else model.correlation
        metric = like(correlation, columns) * std[:, :, None] * std[:, None, :]
    else:
        is_diagonal = rows.errors.shape[2] == k
        own = (rows.errors if is_diagonal else xp.sqrt(rows.errors[:, :, :: k + 1])) * std[:, None, :]
        sizes = nonzero_or_one(xp.max(own, axis=2))
        distance = _median(sizes[:, None, :], used)[:, 0] if distance is None else distance
        weights = weights * xp.minimum(xp.maximum(distance[:, None] / sizes, 1e-40), 1e40) ** 2
        factors = std[:, None, :] / sizes[:, :, None]
        if is_diagonal:
            variances = _padded((rows.errors * factors) ** 2, padding, 1)
        else:
            variances = xp.reshape(rows.errors, (*used.shape, k, k)) * factors[..., None] * factors[..., None, :]
            variances = xp.reshape(_padded(variances, padding, 2), (*used.shape, -1))
        variances = select(used, variances, 0).mT
        metric = xp.sum(variances, axis=2) / nonzero_or_one(xp.sum(xp.astype(used, xp.float64), axis=1))[:, None]
        width, padding = k + padding, 0
        metric = metric[:, :, None] * identity(width, metric) if is_diagonal else xp.reshape(metric, (-1, width, width))
    if model.intercept:
        columns = xp.concat([columns, xp.astype(used, columns.dtype)[:, None, :]], axis=1)
    return Sample(columns, weights, _padded(metric, padding, 2), variances, Units(centre, spread, distance))


def usable_first(rows: Rows) -> Rows:
    """The rows that have a weight and are finite, in their order, followed by zeros."""
    xp, tables = namespace(rows.values), [table for table in (rows.values, rows.errors) if table is not None]
    used = (rows.weights > 0) & xp.isfinite(rows.weights)
    for table in tables:
        used = used & xp.all(xp.isfinite(table), axis=2)
    if xp is np and used.all():
        return rows
    order = xp.argsort(xp.astype(~used, xp.int8), axis=1, stable=True)
    return Rows(*(None if table is None else take_each(select(used, table, 0), order) for table in rows))


def _centre_and_spread(columns: Array, used: Array, intercept: bool) -> tuple[Array, Array]:
    xp = namespace(columns)
    centre = xp.astype(_median(real_part(columns), used), columns.dtype) * float(intercept)
    if intercept and is_complex(columns):
        centre = centre + 1j * xp.astype(_median(xp.imag(columns), used), columns.dtype)
    sizes = xp.abs(columns - centre[:, :, None])
    return centre, nonzero_or_one(_median(sizes, used[:, None, :] & (sizes > 0)))


def _median(values: Array, counted: Array) -> Array:
    """The lower median of the counted entries along the last axis; zero where there are none."""
    xp = namespace(values)
    counted = xp.broadcast_to(counted if counted.ndim == 3 else counted[:, None, :], values.shape)
    middle = (counts(counted)[..., None] - 1) // 2
    ordered = xp.sort(select(counted, values, math.inf), axis=2, stable=False)
    return xp.sum(select(xp.arange(values.shape[2], device=home(values)[1]) == middle, ordered, 0), axis=2)


def _padded(array: Array, count: int, axes: int) -> Array:
    """The array with ``count`` more zeros, at most one, along each of its last ``axes``."""
    xp = namespace(array)
    for axis in range(-axes, 0) if count else ():
        array = xp.concat([array, xp.zeros_like(xp.sum(array, axis=axis, keepdims=True))], axis=axis)
    return array
