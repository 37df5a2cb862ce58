"""Sparse sign sketches, in the way that suits the size of the output: rows are added to it at random."""

import copy
from functools import reduce
from operator import iadd
from typing import TYPE_CHECKING

import numpy as np

from ..._linalg import Array
from ..hashing import SparseSign
from ..matrices import is_sparse
from . import loops, wide_gram
from .sources import pair_of
from .threads import in_order, ranges
from .tiles import aligned_zeros, padded

if TYPE_CHECKING:
    from .passes import CpuPasses

# The numbers that one core's own cache holds, and that all share.
_CACHED_ENTRIES, _SHARED_ENTRIES = 2**16, 2**19
_LONG_ROW = 128
# Beside this many columns, a bucket and a sign for each row take little memory.
_MANY_COLUMNS = 64


def sketch(passes: "CpuPasses", operator: SparseSign) -> Array:
    if operator.rows * passes.k > _SHARED_ENTRIES and can_sort(passes, operator):
        return _sorted_sketch(passes, operator)
    whole_columns = passes.as_stored and all(source.contiguous_columns for source in passes.sources)
    if whole_columns and operator.nonzeros == 1 and passes.k >= _MANY_COLUMNS:
        return _by_columns(passes, operator)
    panels = _column_panels(passes, operator.rows)
    if not panels:
        sums = reduce(iadd, passes.map(lambda part: _sketch_part(passes, operator, part), operator.rows * passes.k))
        return operator.magnitude * sums
    out = np.empty((operator.rows, passes.k))

    def task(columns: range) -> None:
        sums = _sketch_part(_of_columns(passes, columns), operator, range(passes.m))
        np.multiply(sums, operator.magnitude, out=out[:, columns.start : columns.stop])

    in_order(task, panels, passes.threads)
    return out


def _sketch_part(passes: "CpuPasses", operator: SparseSign, part: range) -> Array:
    seed, edges = np.uint64(operator.seed), operator.band_edges
    direct = passes.as_stored and all(source.contiguous_rows for source in passes.sources)
    tile, out = None if direct else passes.dense_tile(), aligned_zeros(operator.rows, passes.k)
    for first, rows in passes.slabs(part):
        if direct:
            loops.direct_sketch(rows, first, seed, edges, out.reshape(-1), out.shape[1])
        else:
            loops.sketch(rows, tile, first, seed, edges, out)
    return out[: operator.rows, : passes.k]


def can_sort(passes: "CpuPasses", operator: SparseSign) -> bool:
    """Long rows are read as fast in any order, so the threads can share out the buckets."""
    whole_rows = passes.as_stored and all(source.contiguous_rows and not source.copies for source in passes.sources)
    return operator.nonzeros == 1 and passes.k >= _LONG_ROW and whole_rows and not any(map(is_sparse, passes.matrices))


def sorted_gram(passes: "CpuPasses", operator: SparseSign) -> Array:
    order, ends, signs = _by_bucket(operator, passes.m)
    ((_, rows),) = passes.slabs(range(passes.m))

    def task(share: range) -> Array:
        work = wide_gram.Workspace.of(passes.k, np.float64, 8)
        wide_gram.of_buckets(rows, order, ends[share.start : share.stop + 1], signs, work)
        return work.blocks

    shares = ranges(operator.rows, passes.part_count(passes.k**2))
    return wide_gram.assembled(reduce(iadd, in_order(task, shares, passes.threads)), passes.k)


def _by_bucket(operator: SparseSign, m: int) -> tuple[Array, Array, Array]:
    """The rows in order of their buckets, where each bucket begins, and the signs in that order."""
    buckets, signs = (field[:, 0] for field in operator.entries(0, m))
    order = np.argsort(buckets.astype(np.min_scalar_type(operator.rows)), kind="stable")
    return order, np.concatenate([[0], np.cumsum(np.bincount(buckets, minlength=operator.rows))]), signs[order]


def _sorted_sketch(passes: "CpuPasses", operator: SparseSign) -> Array:
    order, ends, signs = _by_bucket(operator, passes.m)
    ((_, rows),) = passes.slabs(range(passes.m))
    out, shares = np.zeros((operator.rows, passes.k)), ranges(operator.rows, 4 * passes.threads)

    def task(share: range) -> None:
        loops.sorted_sketch(rows, order, ends[share.start : share.stop + 1], signs, out[share.start :])

    in_order(task, shares, passes.threads)
    return out


def _by_columns(passes: "CpuPasses", operator: SparseSign) -> Array:
    places, values = operator.entries(0, passes.m)
    buckets, signs = places[:, 0].astype(np.uint32), values[:, 0].astype(np.float32)
    out = np.zeros((passes.k, operator.rows))

    def task(columns: range) -> None:
        first = columns.start
        for source in _of_columns(passes, columns).sources:
            loops.column_sketch(source.slab(0, passes.m), buckets, signs, out[first:])
            first += source.columns

    in_order(task, ranges(passes.k, 4 * passes.threads), passes.threads)
    return out.T


def _column_panels(passes: "CpuPasses", sketch_rows: int) -> list[range]:
    """Columns that are best sketched apart, as the whole sketch would not stay in the cache."""
    width = padded(max(_CACHED_ENTRIES // (2 * sketch_rows), _LONG_ROW if passes.by_rows else 8))
    if sketch_rows * passes.k <= _SHARED_ENTRIES or 2 * width > passes.k or any(map(is_sparse, passes.matrices)):
        return []
    if passes.adjustment and passes.adjustment.ones:
        return []
    return ranges(passes.k, padded(-(-passes.k // width), 2))


def _of_columns(passes: "CpuPasses", columns: range) -> "CpuPasses":
    pieces, left = [], 0
    for matrix in passes.matrices:
        pieces.append(matrix[:, max(columns.start - left, 0) : max(columns.stop - left, 0)])
        left += matrix.shape[1]
    view = copy.copy(passes)
    view.sources, view.k = pair_of([piece for piece in pieces if piece.shape[1]]), len(columns)
    if adjustment := passes.adjustment:
        own = slice(columns.start, columns.stop)
        view.adjustment = adjustment._replace(shift=adjustment.shift[own], scales=adjustment.scales[own])
    view.entries = passes.m * view.k
    return view
