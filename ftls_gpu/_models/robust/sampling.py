"""Choosing a bounded sample of each fit's rows, and putting it in standard units."""

from typing import NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, home, is_dask, namespace, to_numpy
from ftls_gpu._numerics.linalg import identity, is_complex, like, nonzero_or_one, real_part
from ftls_gpu._numerics.stacks import medians, select, take_each
from ftls_gpu._passes.batched.batch import take_rows
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._passes.hashing import uniforms

from .sample import Sample, Units

_SEED = 0x5A3
# In standard units an entry is at most this large, so that its square is finite.
_FARTHEST = 1e100


class Rows(NamedTuple):
    """Rows in the caller's units, in double precision."""

    #: (fits, rows, k)
    values: Array
    #: (fits, rows); zero for a row that is not there.
    weights: Array
    #: Each row's standard deviations, (fits, rows, k), or covariance, (fits, rows, k²); or None.
    errors: Array


def rows_at(table: Array, places: Array) -> Array:
    """Some rows of a matrix, in memory."""
    return table[to_numpy(places)].compute() if is_dask(table) else take_rows(table, places)


def places_of(usable: Array | None, rows: int, most: int, example: Array) -> Array:
    """The places of up to ``most`` of one fit's rows, as a stratified sample of those that are ``usable``."""
    xp, device = home(example)
    found = None if usable is None else xp.nonzero(usable)[0]
    rows = rows if found is None else int(found.shape[0])
    edges = np.arange(min(most, rows) + 1) * rows // max(min(most, rows), 1)
    ranks = edges[1:] - np.ceil(uniforms(_SEED, 0, len(edges) - 1) * np.diff(edges)).astype(np.int64)
    return xp.asarray(ranks, device=device) if found is None else xp.take(found, xp.asarray(ranks, device=device))


def standardized(rows: Rows, model: ErrorModel, units: Units | None = None) -> Sample:
    """Put rows in standard units: their own, unless those of an earlier sample are given."""
    xp, k = namespace(rows.values), rows.values.shape[2]
    rows = _usable_first(rows)
    used = rows.weights > 0
    columns = xp.reshape(xp.reshape(rows.values.mT, (-1,)), rows.values.mT.shape)  # Makes each column contiguous.
    centre, spread, distance = units or (*_centre_and_spread(columns, used, model.intercept), None)
    columns = (columns - centre[:, :, None]) / spread[:, :, None]
    columns = select(xp.abs(columns) < _FARTHEST, columns, _FARTHEST) * xp.astype(used, columns.dtype)[:, None, :]
    std, weights, variances = like(model.column_std(k), spread) / spread, rows.weights, None
    padding = int(model.intercept)
    if rows.errors is None:
        distance = xp.max(std, axis=1) if distance is None else distance
        std = std / distance[:, None]
        correlation = np.eye(k) if model.correlation is None else model.correlation
        metric = _padded(like(correlation, columns) * std[:, :, None] * std[:, None, :], padding, 2)
    else:  # The size of a row's errors goes into its weight, and only their shape into `variances`.
        sizes, variances, metric = _row_errors(rows.errors, used, std, padding)
        distance = medians(sizes[:, None, :], used)[:, 0] if distance is None else distance
        weights = weights * xp.minimum(xp.maximum(distance[:, None] / sizes, 1e-40), 1e40) ** 2
    if model.intercept:
        columns = xp.concat([columns, xp.astype(used, columns.dtype)[:, None, :]], axis=1)
    return Sample(columns, weights, metric, variances, Units(centre, spread, distance))


def _row_errors(errors: Array, used: Array, std: Array, padding: int) -> tuple[Array, Array, Array]:
    """Each row's largest standard deviation, its `Sample.variances` in units of that, and their mean, the metric."""
    xp, k = namespace(errors), std.shape[1]
    is_diagonal, width = errors.shape[2] == k, k + padding
    own = (errors if is_diagonal else xp.sqrt(errors[:, :, :: k + 1])) * std[:, None, :]
    sizes = nonzero_or_one(xp.max(own, axis=2))
    factors = std[:, None, :] / sizes[:, :, None]
    if is_diagonal:
        variances = _padded((errors * factors) ** 2, padding, 1)
    else:
        variances = xp.reshape(errors, (*used.shape, k, k)) * factors[..., None] * factors[..., None, :]
        variances = xp.reshape(_padded(variances, padding, 2), (*used.shape, -1))
    variances = select(used, variances, 0).mT
    mean = xp.sum(variances, axis=2) / nonzero_or_one(xp.sum(xp.astype(used, xp.float64), axis=1))[:, None]
    metric = mean[:, :, None] * identity(width, mean) if is_diagonal else xp.reshape(mean, (-1, width, width))
    return sizes, variances, metric


def _usable_first(rows: Rows) -> Rows:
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
    centre = xp.astype(medians(real_part(columns), used), columns.dtype) * float(intercept)
    if intercept and is_complex(columns):
        centre = centre + 1j * xp.astype(medians(xp.imag(columns), used), columns.dtype)
    sizes = xp.abs(columns - centre[:, :, None])
    return centre, nonzero_or_one(medians(sizes, used[:, None, :] & (sizes > 0)))


def _padded(array: Array, count: int, axes: int) -> Array:
    """The array with ``count`` more zeros, at most one, along each of its last ``axes``."""
    xp = namespace(array)
    for axis in range(-axes, 0) if count else ():
        array = xp.concat([array, xp.zeros_like(xp.sum(array, axis=axis, keepdims=True))], axis=axis)
    return array
