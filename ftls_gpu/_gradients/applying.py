"""Predictions, residuals and distances where the fit or the rows are live. A NaN in either reaches no gradient."""

import math
from dataclasses import replace

from ftls_gpu._common.frameworks import is_array
from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._models import applied
from ftls_gpu._numerics.stacks import finite_or_zero, select
from ftls_gpu._passes.error_model import ErrorModel

from .live import adapter_of, lent, widest


def to_rows(
    x: Array,
    intercept: Array,
    remainder: Array,
    is_table: bool,
    A: Array,
    B: Array,
    weights: Array,
    errors: Array,
    axes: int,
) -> Array:
    """The residuals of rows, or without B their predictions, for fits with so many leading ``axes``.

    ``remainder`` is what rounding took from the intercept, or None.
    """
    example = next(each for each in (x, A, B) if is_array(each))
    arrays = (
        None if each is None else lent(each, example) for each in (x, intercept, remainder, A, B, weights, errors)
    )
    return adapter_of(example).compiled(_to_rows, (0, 1))(is_table, axes, *arrays)


def _to_rows(
    is_table: bool,
    axes: int,
    x: Array,
    intercept: Array,
    remainder: Array,
    A: Array,
    B: Array,
    weights: Array,
    errors: Array,
) -> Array:
    xp, wide, tables = namespace(x), widest(x), [A] if B is None else [A, B]
    dtype = (
        xp.float32
        if all(xp.isdtype(each.dtype, "real floating") and xp.finfo(each.dtype).bits <= 32 for each in (x, *tables))
        else wide
    )
    x, intercept, *tables = (xp.astype(each, wide, copy=False) for each in (x, intercept, *tables))
    intercept = intercept if remainder is None else intercept + xp.astype(remainder, wide)
    rows = applied.paired(x, intercept, axes, is_table, tables)
    exists = xp.all(xp.isfinite(rows.x), axis=(-2, -1))[..., None]
    for table in rows.tables:
        exists = exists & xp.all(xp.isfinite(table), axis=-1)
    clean = rows._replace(
        x=finite_or_zero(rows.x),
        intercept=finite_or_zero(rows.intercept),
        tables=list(map(finite_or_zero, rows.tables)),
    )
    if B is None:
        found = select(exists, clean.predictions(), math.nan)
    else:
        weights, errors = (None if each is None else xp.astype(rows.for_rows(each), wide) for each in (weights, errors))
        exists = exists & xp.all(xp.isfinite(errors), axis=-1)
        model = ErrorModel(True, 0, by_row=select(xp.isfinite(errors), errors, 1))
        found = select(
            exists,
            clean.residuals(replace(model, weights=None if weights is None else select(weights > 0, weights, 1))),
            math.nan,
        )
        found = found if weights is None else xp.where(weights > 0, found, 0.0)
    return xp.astype(rows.shaped(found), dtype, copy=False)


def distances(normal: Array, centroid: Array, remainder: Array, points: Array) -> Array:
    """The signed distances of points from planes. ``remainder`` is what rounding took from the centroid."""
    example = next(each for each in (normal, points) if is_array(each))
    arrays = (lent(each, example) for each in (normal, centroid, remainder, points))
    return adapter_of(example).compiled(_distances, ())(*arrays)


def _distances(normal: Array, centroid: Array, remainder: Array, points: Array) -> Array:
    xp = namespace(normal)
    normal, centroid, remainder = applied.beside_points(points, normal, centroid, remainder)
    exists = xp.all(xp.isfinite(normal), axis=-1) & xp.all(xp.isfinite(points), axis=-1)
    normal, centroid, remainder, points = map(finite_or_zero, (normal, centroid, remainder, points))
    apart = points - centroid
    return select(exists, xp.sum((apart - xp.astype(remainder, apart.dtype)) * normal, axis=-1), math.nan)
