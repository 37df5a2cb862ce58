"""Many fits through outliers. Short ones are gathered a block at a time, and long ones are read in place."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ftls_gpu._common.matrices import Array, computed, home, is_dask, namespace
from ftls_gpu._common.validation import has_mask, nan_under_mask
from ftls_gpu._numerics import stored_rounding
from ftls_gpu._numerics.linalg import count, identity, largest_magnitude
from ftls_gpu._numerics.stacks import counts, finite_or_zero, select
from ftls_gpu._passes.batched import factors
from ftls_gpu._passes.batched.batch import Batch, Gathered, Results, Status
from ftls_gpu._passes.batched.layouts import Groups, Stack
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._passes.passes import stacked
from ftls_gpu._solvers.batched import run

from . import refitting, search
from .sampling import Rows, places_of, rows_at

Solve = Callable[[Batch], Results]

# On a GPU a block fills its share of the memory, and the search holds this many times what a solve does.
_SEARCH_COPIES = 4
# The entries of a long fit that are read at once: on the host, they stay in the cache.
_HOST_ENTRIES, _DEVICE_SHARE = 2**17, 1 / 32
# Subtracting a point of the fit first takes time, and matters only beyond this many thresholds from the origin.
_FAR = 1e5


def solve(given: ErrorModel, threshold: float | None, ordinary: Solve, batch: Batch) -> Results:
    """The results, with each fit's ``threshold`` and ``inliers``. For groups, those are one vector over the places.

    ``given`` has the errors of the columns as the caller gave them, and ``ordinary`` solves a batch.
    """
    xp, device = home(batch.parts[0])
    task = search.Task(given, batch.k, batch.d, threshold, stored_rounding.roundoffs(batch.parts))
    is_ragged = isinstance(batch.layout, Groups)
    if not batch.count:
        shape = (0,) if is_ragged else (0, batch.bounds(np.zeros(1, int))[1][0])
        return batch.empty_results() | {
            "inliers": xp.zeros(shape, dtype=xp.bool, device=device),
            "threshold": batch.beside(np.zeros(0)),
            "_outliers": batch.beside(np.zeros(0, int)),
        }
    pieces, masks = [], []
    for fits, stack in _stacks(batch, task.sample_rows):
        results, inliers = _solved(task, ordinary, stack)
        pieces.append((fits, results))
        masks.append((fits, inliers))
    order = batch.beside(np.argsort(np.concatenate([fits for fits, _ in pieces]), kind="stable"))
    more = {
        name: xp.take(xp.concat([piece[name] for _, piece in pieces]), order) for name in ("threshold", "_outliers")
    }
    # Fits of one height come in order.
    inliers = _by_place(batch, masks) if is_ragged else stacked([mask for _, mask in masks])
    return run.collected(batch, pieces) | more | {"inliers": inliers}


def _stacks(batch: Batch, longest: int) -> Iterator[tuple[Array, Batch]]:
    """Yield some fits' numbers, and a stack of them. One above ``longest`` rows is alone, with no leading axis."""
    for chunk in factors.chunks(batch, factors.block_entries(batch) // (1 if batch.xp is np else _SEARCH_COPIES)):
        is_long = batch.sizes[chunk] > longest
        if not is_long.all():
            yield chunk[~is_long], _gathered(batch, chunk[~is_long])
        for fit in chunk[is_long]:
            yield np.array([fit]), _alone(batch, int(fit))


def _gathered(batch: Batch, fits: Array) -> Batch:
    """Some fits as a stack in memory, padded to the longest with rows of weight zero."""
    xp, batch = batch.xp, batch.with_operands(*map(in_memory, batch.operands))
    rows = batch.gathered(fits, 0, max(int(batch.sizes[fits].max()), 1))
    # The parts get their own types back, from which their rounding is judged.
    parts = [
        xp.astype(part, own.dtype) if xp.isdtype(own.dtype, ("real floating", "complex floating")) else part
        for part, own in zip(rows.parts, batch.parts, strict=True)
    ]
    stack = batch.with_operands(*parts, None if rows.weights is None else rows.weights[..., None], rows.errors)
    return replace(stack, layout=Stack((len(fits),)), omits=False)


def _alone(batch: Batch, fit: int) -> Batch:
    if not isinstance(batch.layout, Stack):
        batch, fit = _gathered(batch, np.array([fit])), 0
    place = (*map(int, np.unravel_index(fit, batch.shape)), ...)
    return replace(
        batch.with_operands(*(None if each is None else each[place] for each in batch.operands)), layout=Stack(())
    )


def in_memory(operand: Array | None) -> Array | None:
    operand = computed(operand)
    return nan_under_mask(operand) if has_mask(operand) else operand


def _solved(task: search.Task, ordinary: Solve, stack: Batch) -> tuple[Results, Array]:
    """Search and refit a stack of fits. Return their results, and their (fits, rows) inliers."""
    xp, usable = stack.xp, None
    if stack.model.weights is not None or stack.omits:
        usable = xp.concat([_weights(rows) != 0 for rows in _blocks(stack)], axis=1)
    rows = stack.beside(np.full(stack.count, stack.height)) if usable is None else counts(usable)
    found, enough = search.run(task, partial(_sampled, stack, usable)), rows >= task.fewest_rows
    within = partial(_within, task.model, stack, select(enough, finite_or_zero(found.threshold), math.inf))
    # Where the search has failed, the ordinary fit says why.
    is_found = xp.all(xp.isfinite(found.normals), axis=(1, 2))
    normals, offsets = select(is_found, found.normals, 0), select(is_found, found.offsets, 0)
    inliers = xp.concat(within(normals, found.centre, offsets), axis=1)

    def refit(inliers: Array) -> Results:
        chosen, weights = inliers[..., None] if stack.shape else inliers[0, :, None], computed(stack.model.weights)
        if weights is not None:
            chosen = xp.where(chosen, weights, xp.zeros_like(weights[..., :1, :]))
        return ordinary(replace(stack, model=replace(stack.model, weights=chosen), omits=False))

    results, unsettled = refitting.settled(inliers, refit, lambda results: within(*_hyperplanes(stack, results)))
    status, exists = results["status"], xp.isfinite(results["cost"])
    in_doubt = unsettled | ~is_found | found.has_rival | (found.chance > search.MOST_CHANCE)
    if task.d:  # The rows that determine a coefficient may all have been left out.
        in_doubt = in_doubt | ((results["rank"] < task.k - task.d) & (results["rows"] < rows))
        in_doubt = in_doubt | found.is_too_steep(results["x"])
    return results | {
        "status": select(~(in_doubt & (status == int(Status.SOLVED))), status, int(Status.NOT_CONVERGED)),
        "rows": xp.where(enough, results["rows"], rows),
        "_outliers": select(exists, rows - results["rows"], 0),
        "threshold": select(exists, found.threshold, math.nan) if task.threshold is None else found.threshold,
    }, select(exists, inliers, False)


def _blocks(stack: Batch) -> Iterator[Gathered]:
    step = stack.height
    if lazy := [part for part in stack.operands if part is not None and is_dask(part)]:
        step = max(lazy[0].chunks[-2])
    elif not stack.shape:
        step = max(_HOST_ENTRIES // stack.k, 1 if stack.xp is np else int(stack.height * _DEVICE_SHARE), 1)
    for top in range(0, stack.height, step):
        yield _some_rows(stack, slice(top, min(top + step, stack.height)))


def _some_rows(stack: Batch, rows: slice | Array) -> Gathered:
    def taken(operand: Array) -> Array:
        return in_memory(operand[..., rows, :] if isinstance(rows, slice) else rows_at(operand, rows))

    part = stack.with_operands(*(None if operand is None else taken(operand) for operand in stack.operands))
    return part.gathered(np.arange(stack.count), 0, part.height)


def _sampled(stack: Batch, usable: Array | None, most: int) -> tuple[Rows, bool]:
    """The `search.Sampler` of a stack. Only a long fit, which has no leading axis, is cut down to ``most`` rows."""
    xp, places = stack.xp, slice(0, stack.height)
    is_whole = bool(stack.shape) or (stack.height if usable is None else count(usable)) <= most
    if not stack.shape and (usable is None or count(usable)):
        places = places_of(None if usable is None else usable[0, :], stack.height, most, stack.parts[0])
    rows = _some_rows(stack, places)
    return Rows(xp.concat(rows.parts, axis=2), _weights(rows), rows.errors), is_whole


def _weights(rows: Gathered) -> Array:
    xp = namespace(rows.rows)
    return xp.ones_like(rows.parts[0][..., 0], dtype=xp.float64) if rows.weights is None else rows.weights


def _hyperplanes(stack: Batch, results: Results) -> tuple[Array, Array, Array]:
    """The first three fields of `search.Found`, from an ordinary fit."""
    xp = stack.xp
    if not stack.d:
        normals = xp.astype(results["axes"][:, -1:, :].mT, xp.float64)
        return normals, results["centroid"], xp.zeros_like(normals[:, 0, :])
    x, intercept = (xp.astype(results[name], stack.working) for name in ("x", "intercept"))
    normals = xp.concat([x, xp.broadcast_to(-identity(stack.d, x), (x.shape[0], stack.d, stack.d))], axis=1)
    return normals, xp.zeros_like(normals[:, :, 0]), intercept


@np.errstate(all="ignore")
def _within(
    given: ErrorModel, stack: Batch, threshold: Array, normals: Array, centre: Array, offsets: Array
) -> list[Array]:
    """The inlier mask in (fits, rows) blocks, for hyperplanes as in `search.Found`."""
    xp, n, masks = stack.xp, stack.parts[0].shape[-1], []
    skips_centring = xp is np and not stack.shape and largest_magnitude(centre) < _FAR * float(threshold[0])
    if skips_centring:
        offsets = offsets - (centre[:, None, :] @ normals)[:, 0, :]
    for parts, weights, errors, _ in _blocks(stack):
        misses = offsets[:, None, :]
        for part, own in zip(parts, (slice(0, n), slice(n, stack.k)), strict=False):
            misses = (part if skips_centring else part - centre[:, None, own]) @ normals[:, own, :] + misses
        model = replace(given, weights=None if weights is None else weights[..., None], by_row=errors)
        masks.append(refitting.are_near(model, normals, misses, threshold, parts))
    return masks


def _by_place(batch: Batch, masks: list[tuple[Array, Array]]) -> Array:
    """One vector from the padded masks of groups."""
    xp, firsts, total = batch.xp, np.empty(batch.count, np.int64), 0
    for fits, mask in masks:
        firsts[fits] = total + mask.shape[1] * np.arange(len(fits))
        total += math.prod(mask.shape)
    begins, ends = batch.bounds(np.arange(batch.count))
    places = np.repeat(firsts - begins, ends - begins) + np.arange(ends[-1])
    return xp.take(xp.concat([xp.reshape(mask, (-1,)) for _, mask in masks]), batch.beside(places))
