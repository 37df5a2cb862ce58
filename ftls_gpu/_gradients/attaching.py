"""Giving the members of a detached result their derivatives. Their values stay as they are, bit for bit."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ftls_gpu._common.frameworks import detached, is_torch, is_traced
from ftls_gpu._common.matrices import Array, namespace, to_numpy
from ftls_gpu._numerics.stacks import select
from ftls_gpu._passes.batched import factors
from ftls_gpu._passes.batched.batch import Batch, Results, Status, take_rows
from ftls_gpu._passes.batched.layouts import Groups, Stack, Windows

from . import planes, regressions, whitening
from .live import Errors, Live, adapter_of, widest
from .moments import Rows

# Beyond this part of the inverse of the unit roundoff, the rounding of the Hessian shows in a gradient.
_MOST_GROWTH = 1e-3


class Data(NamedTuple):
    """Some fits' live rows, with a leading axis over the fits."""

    parts: Sequence[Array]
    #: (fits, rows), or None.
    weights: Array
    #: (fits, rows, k or k²), or one row that all share.
    errors: Array
    #: Booleans (fits, rows) for the rows that are there and are no outliers; None for all.
    present: Array


class Attached(NamedTuple):
    members: Results
    #: Which fits have a value but no reliable derivative, as they are not unique or nearly so.
    in_doubt: Array


def to_batch(
    live: Live, batch: Batch, parts: Sequence[Array], errors: Errors, results: Results, inliers: Array
) -> Attached:
    """``results`` are in the framework, with one leading axis. ``inliers`` are as `robust.many.solve` gives them."""
    xp, names = namespace(live.example), ("A", "B") if batch.d else ("points",)
    parts = [live.operand(name, part) for name, part in zip(names, parts, strict=True)]
    may_have_gaps, pieces, numbers = batch.omits or errors.weights is not None, [], []
    for fits, data in _gathered(live, batch, parts, errors, inliers):
        if isinstance(batch.layout, Windows) and batch.order is not None:
            fits = to_numpy(batch.order)[fits]
        in_order = len(fits) == batch.count and np.all(np.diff(fits) == 1)
        own = (
            results
            if in_order
            else {name: xp.take(member, live.lent(fits), axis=0) for name, member in results.items()}
        )
        pieces.append(to_fits(data, own, batch.model.intercept, may_have_gaps))
        numbers.append(fits)
    if in_order:
        return pieces[0]
    places = live.lent(np.argsort(np.concatenate(numbers)))

    def joined(arrays: Sequence[Array]) -> Array:
        return xp.take(xp.concat(arrays), places, axis=0)

    members = {name: joined([piece.members[name] for piece in pieces]) for name in pieces[0].members}
    return Attached(members, joined([piece.in_doubt for piece in pieces]))


def to_fits(data: Data, results: Mapping[str, Array], intercept: bool, may_have_gaps: bool) -> Attached:
    """The members that have derivatives, for fits whose rows have been gathered."""
    found: Attached = adapter_of(data.errors).compiled(_attached, (2, 3))(data, dict(results), intercept, may_have_gaps)
    return found


def _attached(data: Data, results: Mapping[str, Array], intercept: bool, may_have_gaps: bool) -> Attached:
    xp, adapter, is_plane = namespace(data.errors), adapter_of(data.errors), "axes" in results
    ok = exists = xp.isfinite(results["cost"])
    if not is_plane:
        ok = ok & (results["status"] != int(Status.DEGENERATE)) & (results["rank"] == data.parts[0].shape[2])
    # A plane's gaps are those of the data itself, so its own precision will do.
    dtype = results["axes"].dtype if is_plane else widest(data.errors)
    # On the host it costs nothing to learn that no fit needs masking.
    are_all_ok = is_torch(ok) and ok.device.type == "cpu" and not is_traced(ok) and bool(xp.all(ok))
    rows = _rows(data, None if are_all_ok else ok, may_have_gaps or data.errors.ndim == 3)

    def if_ok(member: Array) -> Array:
        return member if are_all_ok else select(ok, member, 0)

    def known(name: str) -> Array:
        return if_ok(xp.astype(results[name], dtype, copy=False))

    if is_plane:
        change = adapter.moments(rows._replace(centre=known("centroid")), only_change=True)
        weight = known("rows") if rows.weights is None else xp.sum(xp.astype(detached(rows.weights), dtype), axis=1)
        # A spread that is only rounding has a corner, and axes that are not unique have no gaps.
        spread, is_unique = known("spread"), (results["status"] != int(Status.DEGENERATE))[:, None]
        spread = xp.where(is_unique & (spread > 16 * xp.finfo(dtype).eps * spread[:, :1]), spread, 0.0)
        changes = adapter.plane_changes(change, weight, known("axes"), spread, known("_remainder"))
        found, in_doubt = dict(zip(planes.MEMBERS, changes, strict=True)), xp.zeros_like(ok)
    else:
        rows = rows._replace(centre=_near_point(rows, dtype, intercept), intercept=intercept)
        found, growth = _of_regressions(rows, data.errors, known("x"), known("intercept"), ok)
        is_short_of_rank = exists & ~ok & (results["status"] == int(Status.SOLVED))
        in_doubt = is_short_of_rank | ~(growth * xp.finfo(dtype).eps < _MOST_GROWTH)
    members = {
        name: results[name] + xp.astype(if_ok(each), results[name].dtype, copy=False) for name, each in found.items()
    }
    return Attached(members, in_doubt)


def _of_regressions(rows: Rows, errors: Array, x: Array, intercept: Array, ok: Array) -> tuple[Results, Array]:
    """`regressions.changes`, and how much they may magnify rounding."""
    xp, varies, white = namespace(x), errors.ndim == 3, None
    covariances = regressions.covariances_of(errors if varies else errors[None, ...], rows, varies)
    if x.dtype == xp.float32:
        white = whitening.of(rows, covariances, x, ok)
        rows, covariances, x, intercept = white.rows, white.covariances, xp.zeros_like(x), xp.zeros_like(intercept)
    if varies:
        condition = regressions.with_errors_by_row(rows, covariances, x, intercept, ok)
    else:
        condition = regressions.with_shared_errors(adapter_of(x).moments(rows), covariances[:, 0, ...], x, ok)
    found, growth = regressions.changes(condition, rows.centre, x.shape[1]), condition.growth
    return (white.restored(found), xp.maximum(growth, white.condition * growth**0.5)) if white else (found, growth)


def _rows(data: Data, ok: Array, may_have_gaps: bool) -> Rows:
    """The rows, as yet with no centre. One of weight zero is used if it is finite, as its weight has a derivative."""
    xp, weights = namespace(data.errors), data.weights
    masks = [] if data.present is None else [data.present]
    if may_have_gaps:
        tables = [
            *data.parts,
            *[data.errors] * (data.errors.ndim == 3),
            *([] if weights is None else [weights[..., None]]),
        ]
        masks += map(_are_moderate, tables)
    if ok is not None:
        masks.append(ok[:, None])
    used = reduce(xp.logical_and, masks) if masks else None
    return Rows(tuple(data.parts), weights if weights is None else select(used, weights, 0), used, None, True)


def _are_moderate(table: Array) -> Array:
    """Which rows are finite, and small enough for their squares to be."""
    xp = namespace(table)
    dtype = xp.float64 if table.dtype == xp.float64 else xp.float32
    return xp.abs(xp.sum(detached(table), axis=2, dtype=dtype)) < 1e-3 * float(xp.finfo(dtype).max) ** 0.5


def _near_point(rows: Rows, dtype: object, intercept: bool) -> Array:
    """Each fit's heaviest row, or zeros with no intercept."""
    xp, first = namespace(rows.parts[0]), [detached(part[:, 0, :]) for part in rows.parts]
    if rows.used is not None and intercept:
        ranks = xp.astype(rows.used, xp.int8) if rows.weights is None else detached(rows.weights) * 1.0
        is_heaviest = xp.argmax(ranks, axis=1)[:, None, None]
        first = [xp.take_along_axis(detached(part), is_heaviest, axis=1)[:, 0, :] for part in rows.parts]
    point = xp.concat([xp.astype(row, dtype) for row in first], axis=1)
    return select(xp.isfinite(point), point, 0) if intercept else xp.zeros_like(point)


def _gathered(
    live: Live, batch: Batch, parts: Sequence[Array], errors: Errors, inliers: Array
) -> Iterator[tuple[Array, Data]]:
    """Yield the numbers of some fits of like height, and their rows."""
    varies = batch.model.varies

    def data(pick: Callable[[Array], Array], present: Array) -> Data:
        weights = None if errors.weights is None else pick(errors.weights)[..., 0]
        return Data(list(map(pick, parts)), weights, pick(errors.table) if varies else errors.table, present)

    if isinstance(batch.layout, Stack):
        yield (
            np.arange(batch.count),
            data(partial(_flattened, batch.shape), None if inliers is None else live.lent(inliers)),
        )
        return
    for fits in factors.chunks(batch, 2**62):
        height = max(int(batch.sizes[fits].max()), 1)
        with live.solving():
            pick, present = batch.picker(fits, 0, height)
            index = pick(batch.beside(np.arange(batch.height)[:, None]))[..., 0]
            present = None if present is None else present > 0
        if inliers is not None and isinstance(batch.layout, Groups):
            places = np.minimum(batch.bounds(fits)[0][:, None] + np.arange(height), max(inliers.shape[0] - 1, 0))
            own = take_rows(inliers, batch.beside(places))
            present = own if present is None else present & own
        elif inliers is not None:
            present = inliers
        yield (
            fits,
            data(partial(_taken, live.lent(index)), None if present is None else live.lent(present)),
        )


def _flattened(shape: tuple[int, ...], stack: Array) -> Array:
    xp, tail = namespace(stack), stack.shape[-2:]
    return xp.reshape(xp.broadcast_to(stack, (*shape, *tail)), (math.prod(shape), *tail))


def _taken(index: Array, table: Array) -> Array:
    # The standard's `take` would first look for negative entries.
    rows = table.index_select(0, index.reshape(-1)) if is_torch(table) else table[index.reshape(-1)]
    return rows.reshape((*index.shape, table.shape[1]))
