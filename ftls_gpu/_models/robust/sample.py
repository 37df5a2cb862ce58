"""A sample of each fit's rows, in standard units: their distances from trial hyperplanes, and refits of those.

Trials z are shaped (fits, trials, d, width): d hyperplanes, each with k entries for the columns and then any offset.
"""

import math
from typing import NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics import stored_rounding
from ftls_gpu._numerics.linalg import identity, is_complex, like, nonzero_or_one, real_part
from ftls_gpu._numerics.stacks import conjugate, counts, finite_or_zero, may_hold, medians, select

# A step leaves alone what the inliers determine to less than this.
_RIDGE = 1e-12
# A predictor that has one value in this share of the rows is *flat*.
_FLAT = 0.4
# Against least squares, a fit's vertical misses are this large only if its predictors are mostly noise.
_STEEPER = 4.0
_MEDIAN_STEPS = 6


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
    #: Each row's own covariance, (fits, width², rows), or only its diagonal, (fits, width, rows); or None.
    variances: Array
    units: Units

    @property
    def k(self) -> int:
        return int(self.units.centre.shape[1])

    @property
    def counts(self) -> Array:
        return counts(self.weights > 0)

    def of_fits(self, places: Array) -> "Sample":
        def taken(array: Array) -> Array:
            return None if array is None else namespace(array).take(array, places, axis=0)

        return Sample(*map(taken, self[:4]), Units(*map(taken, self.units)))  # type: ignore[call-arg]

    def normalized(self, z: Array) -> Array:
        """The same trials, orthonormal in the `metric` by Gram-Schmidt, so that their `misses` are distances."""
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
        """The signed residuals z·row, shaped (fits, trials, d, rows)."""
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
        """The trials after a step of inverse iteration towards the fits of their (fits, trials, rows) ``inliers``."""
        xp, width = namespace(z), z.shape[3]
        z, columns = finite_or_zero(z), self.columns[:, None, :, :]
        precisions = self.precisions(z)
        precisions = xp.sum(precisions, axis=2) / precisions.shape[2] * xp.astype(inliers, xp.float64)
        weighted = conjugate(columns) * precisions[:, :, None, :]
        gram, gram_z, metric = weighted @ columns.mT, weighted @ self.misses(z).mT, self.metric[:, None, :, :]
        if self.variances is not None:
            metric = precisions @ self.variances.mT
            is_diagonal = metric.shape[2] == width
            metric = metric[..., None] * identity(width, z) if is_diagonal else xp.reshape(metric, gram.shape)
        images = metric @ z.mT
        sizes = nonzero_or_one(xp.sum(conjugate(z.mT) * images, axis=2))
        # From the misses themselves, so that the rounding of the Gram matrix does not move the fixed point.
        gradient = gram_z - (images / sizes[:, :, None, :]) @ (conjugate(z) @ gram_z)
        diagonal = real_part(xp.linalg.diagonal(gram))
        ridge = _RIDGE * (diagonal + 1e-6 * nonzero_or_one(diagonal[..., -1:]))
        damped = finite_or_zero(gram) + select(xp.isfinite(ridge), ridge, 1)[..., None] * identity(width, z)
        return self.normalized(z - xp.linalg.solve(damped, finite_or_zero(gradient)).mT)

    def with_flat_columns_exact(self, d: int) -> "Sample":
        """The sample with no error in the flat predictors, such as sparse ones, of a regression with d responses.

        Otherwise the hyperplane on which such a column is constant would hold the most rows, and it is no regression.
        """
        xp, width, n = namespace(self.weights), self.metric.shape[1], self.k - d if d else 0
        zeros = xp.astype(counts((self.columns == 0) & (self.weights > 0)[:, None, :]), xp.float64)
        is_predictor = like(np.arange(width) < n, zeros, xp.bool)
        is_flat = is_predictor & (zeros >= _FLAT * xp.astype(self.counts, xp.float64)[:, None])
        # An exact response needs the errors of the others.
        has_errors = xp.all(xp.abs(xp.linalg.diagonal(self.metric)[:, n : self.k]) > 0, axis=1)
        kept = xp.astype(~(is_flat & has_errors[:, None]), xp.float64)
        pairs = kept[:, :, None] * kept[:, None, :]
        if self.variances is None:
            return self._replace(metric=self.metric * pairs)
        factors = kept if self.variances.shape[1] == width else xp.reshape(pairs, (-1, width * width))
        return self._replace(metric=self.metric * pairs, variances=self.variances * factors[:, :, None])

    def vertical(self, d: int) -> "Sample":
        """The sample as least squares sees it, with errors in the d responses alone.

        No regression can then come near its rows just by being steep, as it can if columns are sparse or collinear.
        """
        places = np.arange(self.metric.shape[1])
        is_response = (self.k - d <= places) & (places < self.k)
        metric = namespace(self.metric).zeros_like(self.metric) + like(np.diag(is_response), self.metric)
        return self._replace(metric=metric, variances=None) if d else self

    def refitted_as_regression(self, z: Array, inliers: Array, d: int) -> Array:
        """`refitted` `with_flat_columns_exact`, for d responses or none."""
        if not d:
            return self.refitted(z, inliers)
        guarded = self.with_flat_columns_exact(d)
        return self.normalized(guarded.refitted(guarded.normalized(z), inliers))

    def refitted_unless_steep(self, z: Array, inliers: Array, d: int) -> Array:
        """`refitted_as_regression`, but by least squares where that would be much too steep."""
        xp, vertical, found = namespace(z), self.vertical(d), self.refitted_as_regression(z, inliers, d)
        if not d:
            return found
        plain = vertical.refitted(vertical.normalized(z), inliers)
        ours, least = (
            xp.sum(select(inliers, vertical.squares(each), 0), axis=2) for each in (vertical.normalized(found), plain)
        )
        return select(ours <= _STEEPER * least, found, self.normalized(plain))

    def nonzeros(self, n: int) -> Array:
        """How many rows differ from the centre in each of the first n columns."""
        return counts(self.columns[:, :n, :] != 0)

    def with_rare_columns_fitted(self, z: Array, d: int) -> Array:
        """One trial for each fit, with the coefficient of each rare predictor moved to the median of its own rows.

        A rare one is nonzero in under a quarter of the rows. Few subsets hold those, and a trimmed sum can omit them.
        """
        xp, n = namespace(z), self.k - d
        if not d or is_complex(z):
            return z
        columns, is_rare = self.columns[:, :n, :], 4 * self.nonzeros(n) < self.counts[:, None]
        for _ in range(_MEDIAN_STEPS if may_hold(is_rare) else 0):
            ratios = (self.misses(z)[:, 0, j : j + 1, :] / columns for j in range(d))
            moves = xp.stack([select(is_rare, medians(each, columns != 0), 0) for each in ratios], axis=1)
            z = z - xp.concat([moves, xp.zeros_like(z[:, 0, :, n:])], axis=2)[:, None, ...]
        return self.normalized(z)

    def rounding(self, z: Array, roundoffs: Array) -> Array:
        """How far rounding alone may put each row from the trials, squared, and shaped as `squares`."""
        xp, k = namespace(z), len(roundoffs)
        stored = xp.abs(self.columns[:, :k, :] + (self.units.centre / self.units.spread)[:, :, None])
        entry_errors = stored * like(2 * stored_rounding.ROUNDINGS * roundoffs[:, None], stored)
        of_data = xp.abs(z[..., :k]) @ entry_errors[:, None, ...]
        row_sizes = 1 + xp.sum(xp.abs(self.columns), axis=1)
        of_fit = 1e-12 * xp.max(xp.abs(z), axis=3, keepdims=True) * row_sizes[:, None, None, :]
        return xp.sum((of_data + of_fit) ** 2 * self.precisions(z), axis=2)

    def tolerances(self, t2: Array) -> Array:
        """How far a row of median weight may move along each of the k columns, and stay within the threshold."""
        xp, weight = namespace(t2), medians(self.weights[:, None, :], self.weights > 0)
        return xp.sqrt(xp.abs(xp.linalg.diagonal(self.metric))[:, : self.k] * t2[:, None] / weight)

    def in_callers_units(self, z: Array) -> tuple[Array, Array]:
        """The (fits, k, d) normals of each fit's first trial, and the (fits, d) misses of `Units.centre`."""
        xp, k = namespace(z), self.k
        normals = z[:, 0, :, :k].mT / self.units.spread[:, :, None]
        sizes = xp.max(xp.abs(normals), axis=1)
        return normals / sizes[:, None, :], xp.sum(z[:, 0, :, k:], axis=2) / sizes
