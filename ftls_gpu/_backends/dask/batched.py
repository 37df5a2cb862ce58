"""Many fits on Dask arrays. A task solves the fits of one block, and only their results are gathered.

A stack is cut along its leading axes, and windows along the rows, with the overlap that they need. Where one fit has
rows in many blocks, as a group has, each task returns the R factors of its rows instead, and those are merged.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import dask
import numpy as np

from ftls_gpu._backends.grouping import grouped
from ftls_gpu._common.collections import call, constant
from ftls_gpu._common.matrices import Array, computed, dense, home, is_dask, to_numpy
from ftls_gpu._common.validation import has_mask, nan_under_mask
from ftls_gpu._passes.batched import factors
from ftls_gpu._passes.batched.batch import Batch, Results
from ftls_gpu._passes.batched.factors import Factors
from ftls_gpu._passes.batched.layouts import Groups, Stack, Windows

InMemory = Callable[[Batch], Results]
FromFactors = Callable[[Batch, Factors], Results]

# A task takes this many rows of a stack for each column, so that its factors are smaller than its blocks.
_ROWS_A_COLUMN = 4


def solve(batch: Batch, in_memory: InMemory, from_factors: FromFactors | None) -> Results:
    """Solve the batch. Without ``from_factors``, each task gets all the rows of its fits."""
    if isinstance(batch.layout, Windows):
        pieces = dask.compute(*_of_windows(batch, batch.layout, in_memory))
        return {name: batch.xp.concat([piece[name] for piece in pieces]) for name in pieces[0]}
    if isinstance(batch.layout, Stack):
        return _of_stack(batch, in_memory, from_factors)
    if from_factors is None or batch.xp is not np:
        raise TypeError(
            "with groups, and either errors for each row or a GPU, all the rows of a fit must be in memory; "
            "compute the Dask arrays first"
        )
    return _solved(_Job(from_factors, batch, batch.layout), _of_groups(batch))


def _cuts(batch: Batch, axis: int, least: int = 1) -> list[slice]:
    """The blocks along an axis of the operand that has the most there, joined until each is ``least`` long."""
    operands: tuple[Array, ...] = batch.operands
    edges, chunks = [0], max((operand.chunks[axis] for operand in filter(is_dask, operands)), key=len)
    for edge in np.cumsum(chunks).tolist():
        if edge - edges[-1] >= least or edges[-1] < edge == sum(chunks):
            edges.append(edge)
    return list(map(slice, edges, edges[1:]))


def _of_windows(batch: Batch, layout: Windows, in_memory: InMemory) -> Iterator[Any]:
    if layout.order is not None:
        order = to_numpy(layout.order)
        batch = batch.with_operands(*(None if operand is None else operand[order] for operand in batch.operands))
    # With no fewer windows in a task than a window has rows, no row is read more than twice.
    for cut in _cuts(batch, 0, layout.length):
        first, stop = max(cut.start - layout.skipped, 0), cut.stop - layout.skipped
        if first < stop:
            top = int(batch.bounds(np.array([first]))[0][0])
            begins = None if layout.begins is None else layout.begins[first:stop] - top
            own = Windows(min(layout.length, cut.stop - top), first + layout.skipped - top, begins)
            yield _task(_Job(in_memory, batch, own), batch, slice(top, cut.stop))


def _of_stack(batch: Batch, in_memory: InMemory, from_factors: FromFactors | None) -> Results:
    xp, lead = batch.xp, len(batch.shape)
    cuts = [_cuts(batch, axis) for axis in range(lead)]
    row_cuts = _cuts(batch, lead, _ROWS_A_COLUMN * (batch.k + 1) if from_factors else batch.height)
    blocks, cells, tasks = [_blocks(operand, [*cuts, row_cuts]) for operand in batch.operands], list(product(*cuts)), []
    for place, cell in zip(np.ndindex(*map(len, cuts)), cells, strict=True):
        own, is_whole = Stack(tuple(cut.stop - cut.start for cut in cell)), len(row_cuts) == 1
        job = _Job(in_memory if is_whole else _factors, batch, own)
        level = [call(_run, job, *(each[(*place, rows)] for each in blocks)) for rows in range(len(row_cuts))]
        while len(level) > 1:
            level = [call(_merged, job, *level[i : i + 2]) for i in range(0, len(level), 2)]
        tasks.append(
            call(_solved, _Job(from_factors, batch, own), level[0]) if from_factors and not is_whole else level[0]
        )
    pieces, numbers = dask.compute(*tasks), np.arange(batch.count).reshape(batch.shape)
    places = batch.beside(np.argsort(np.concatenate([np.ravel(numbers[cell]) for cell in cells]), kind="stable"))
    return {name: xp.take(xp.concat([piece[name] for piece in pieces]), places, axis=0) for name in pieces[0]}


def _blocks(operand: Array | None, cuts: Sequence[Sequence[slice]]) -> Array:
    """An array of the operand's lazy blocks between these cuts, with whole columns."""
    if operand is not None and is_dask(operand):
        chunks = (*(tuple(cut.stop - cut.start for cut in axis) for axis in cuts), -1)
        # Optimized apart, operands with one source would each read it.
        return operand.rechunk(chunks).to_delayed(optimize_graph=False)[..., 0]
    found = np.empty(tuple(map(len, cuts)), object)
    for place, cell in zip(np.ndindex(found.shape), product(*cuts), strict=True):
        found[place] = None if operand is None else constant(operand[cell])
    return found


def _of_groups(batch: Batch) -> Factors:
    numbers, cuts = np.repeat(np.arange(batch.count), batch.sizes), _cuts(batch, 0)
    if batch.order is not None:
        numbers[batch.order] = numbers.copy()
    local = [grouped(numbers[cut]) for cut in cuts]
    jobs = (_Job(_factors, batch, Groups(starts, order)) for _, starts, order in local)
    tasks = (_task(job, batch, cut) for job, cut in zip(jobs, cuts, strict=True))
    count, k, dtype = batch.count, batch.k, batch.working
    whole = Factors(np.zeros((count, k), dtype), np.zeros((count, k + 1, k + 1), dtype), np.zeros(count, np.int64))
    for (present, *_), found in zip(local, dask.compute(*tasks), strict=True):
        for field, value in zip(whole, factors.merged(batch, whole.taken(present), found), strict=True):
            field[present] = value
    return whole


class _Job:
    """A function and its batch without rows. Dask would look inside a tuple or a data class, and rebuild it."""

    def __init__(self, function: Callable[..., Any], batch: Batch, layout: Any) -> None:
        (xp, device), self.function = home(batch.parts[0]), function
        parts = (xp.zeros((0, part.shape[-1]), dtype=part.dtype, device=device) for part in batch.parts)
        self.empty = replace(batch.with_operands(*parts, None, None), layout=layout)


def _task(job: _Job, batch: Batch, rows: slice) -> Any:
    return call(_run, job, *(None if operand is None else operand[rows] for operand in batch.operands))


def _run(job: _Job, *operands: Array | None) -> Any:
    return job.function(job.empty.with_operands(*(None if each is None else _plain(each) for each in operands)))


def _plain(block: Array) -> Array:
    """The block as a dense array in memory, with NaN for each masked entry."""
    return nan_under_mask(block) if has_mask(block) else dense(computed(block))


@np.errstate(all="ignore")
def _factors(batch: Batch) -> Factors:
    return factors.in_order(batch)


@np.errstate(all="ignore")
def _merged(job: _Job, *pieces: Factors) -> Factors:
    return factors.merged(job.empty, *pieces)


def _solved(job: _Job, found: Factors) -> Results:
    results, xp = job.function(job.empty, found), job.empty.xp
    return {name: xp.astype(results[name], member.dtype) for name, member in job.empty.empty_results().items()}
