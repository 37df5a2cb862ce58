"""The Gram matrix of a few dense columns, as dot products of the columns.

A row of so few entries fills a vector badly. So the tile is transposed, with a row for each column of the data, and
vectors run down the data's columns. Everything is summed in float64.
"""

import threading
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ftls_gpu._backends.cpu.estimates import NARROW_COLUMNS, TILE_ROWS
from ftls_gpu._backends.cpu.reading.sources import strided
from ftls_gpu._backends.cpu.reading.tiles import Adjusted, LoopRows, aligned_zeros, by_type, unsigned, upcoming
from ftls_gpu._backends.cpu.vectors.emit import INT, Operand, fetch, multiply_add, summed
from ftls_gpu._backends.cpu.vectors.simd import copy_square, copy_vector, prefetch
from ftls_gpu._common.matrices import Array
from ftls_gpu._process.compiler import ZERO, entry, inner
from ftls_gpu._process.processor import LANES

# Three columns against three fill the sixteen registers of AVX2.
_GROUP = 3
# The length of the tile's rows. At a power of two, they would compete for the same sets of the cache.
_PITCH = TILE_ROWS + 8


class _Scratch(threading.local):
    """A tile for each thread, kept between calls: allocating one takes as long as reading a thousand rows."""

    def __init__(self) -> None:
        self.tile = aligned_zeros(NARROW_COLUMNS + LANES, _PITCH)


_scratch = _Scratch()


def gram(slabs: Iterable[LoopRows], k: int) -> Array:
    """The Gram matrix of strided slabs with k columns, at most NARROW_COLUMNS."""
    out = np.zeros((k, k))
    for rows in slabs:
        _add_gram(rows, _scratch.tile, out)
    return out


def of_arrays(A: Array, B: Array = None) -> Array:
    """The Gram matrix of [A B], or of A alone. Both hold aligned floats."""
    a = strided(A)
    b = a._replace(columns=0) if B is None else strided(B)
    return gram([LoopRows(a, b, len(A), 1.0, None)], a.columns + b.columns)


def _block_of_dots(is_diagonal: bool) -> Any:
    """Make an intrinsic for the 3×3 dot products of the tile's rows from i with those from j, returned in C order.

    Each step of its loop prefetches from address ``ahead``, ``pace`` bytes further on than the last.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile, (i, j, length, ahead, pace) = Operand(context, builder, signature.args[0], arguments[0]), arguments[1:]
        tile.strides[0] = INT(8 * _PITCH)
        pairs = list(product(range(_GROUP), repeat=2))
        needed = [pair for pair in pairs if not is_diagonal or pair[0] <= pair[1]]
        sums = {pair: cgutils.alloca_once_value(builder, ir.VectorType(tile.element, LANES)(None)) for pair in needed}
        with cgutils.for_range(builder, builder.udiv(length, INT(LANES))) as loop:
            fetch(builder, builder.inttoptr(builder.add(ahead, builder.mul(pace, loop.index)), cgutils.voidptr_t))
            at = builder.mul(loop.index, INT(LANES))
            left, right = (
                [builder.load(tile.vector(first, at, down), align=8) for down in range(_GROUP)]
                for first in (i, i if is_diagonal else j)
            )
            for (one, other), total in sums.items():
                builder.store(multiply_add(builder, left[one], right[other], builder.load(total)), total)
        dots = {pair: summed(builder, builder.load(total)) for pair, total in sums.items()}
        return context.make_tuple(builder, signature.return_type, [dots.get(p) or dots[p[::-1]] for p in pairs])

    def declare(_: Any, tile: Any, i: Any, j: Any, length: Any, ahead: Any, pace: Any) -> Any:
        return types.UniTuple(types.float64, _GROUP**2)(tile, *[types.int64] * 5), generate

    return intrinsic(declare)


_dots_within, _dots_between = _block_of_dots(True), _block_of_dots(False)


@inner
def _copy_columns(slab: Any, start: int, count: int, tile: Array, top: int) -> None:
    """Copy ``count`` rows of a `Strided`, transposed, to ``tile[top:]``. Later rows of the tile may be overwritten."""
    values, row_step, column_step = slab.values, slab.row_step, slab.column_step
    first, done = slab.offset + start * row_step, 0
    if row_step == 1:
        done = count - count % LANES
        for j in range(slab.columns):
            for i in range(0, done, LANES):
                prefetch(values, first + j * column_step + i + TILE_ROWS)
                copy_vector(tile, top + j, i, 1.0, values, first + j * column_step + i)
    elif column_step == 1 and row_step > 0:
        # A row's last square reaches past the row, so it must not be taken at the end of the matrix.
        done = min(count, max(values.size - first - slab.columns - LANES, 0) // row_step) // LANES * LANES
        for j in range(0, slab.columns, LANES):
            for i in range(0, done, LANES):
                copy_square(tile, top + j, i, 1.0, values, first + i * row_step + j, row_step)
    for j in range(slab.columns):
        for i in range(done, count):
            tile[unsigned(top + j), unsigned(i)] = values[unsigned(first + i * row_step + j * column_step)]


def _scale_columns(how: None, rows: LoopRows, start: int, count: int, tile: Array) -> None:
    if rows.scale != 1.0:
        for j in range(rows.a.columns + rows.b.columns):
            for i in range(count):
                tile[j, i] *= rows.scale


def _adjust_columns(how: Adjusted, rows: LoopRows, start: int, count: int, tile: Array) -> None:
    for j in range(how.scales.size):
        shift, factor = how.shift[j], rows.scale * how.scales[j]
        for i in range(count):
            root = how.roots[unsigned(start + i)]
            tile[j, i] = 0.0 if how.clears & (root == 0) else (tile[j, i] - shift) * (factor * root)
    for i in range(count * how.ones):
        tile[how.scales.size, i] = rows.scale * how.roots[unsigned(start + i)]


_adjust = by_type(_adjust_columns, Adjusted, _scale_columns)


@entry
def _add_gram(rows: LoopRows, tile: Array, out: Array) -> None:
    k = out.shape[0]
    groups = -(-k // _GROUP)
    for start in range(0, rows.size, TILE_ROWS):
        count = min(TILE_ROWS, rows.size - start)
        _copy_columns(rows.a, start, count, tile, ZERO)
        _copy_columns(rows.b, start, count, tile, rows.a.columns)
        _adjust(rows.adjustment, rows, start, count, tile)
        length = -(-count // LANES) * LANES
        for j in range(k):
            for i in range(count, length):
                tile[j, i] = 0.0

        ahead, size = upcoming(rows, start + count, TILE_ROWS)
        pace = -(-size // (groups * (groups + 1) // 2 * (TILE_ROWS // LANES)))
        for i in range(0, k, _GROUP):
            for j in range(i, k, _GROUP):
                if i == j:
                    dots = _dots_within(tile, i, j, length, ahead, pace)
                else:
                    dots = _dots_between(tile, i, j, length, ahead, pace)
                ahead += pace * (TILE_ROWS // LANES)
                # The last group may reach past the columns, into rows of the tile that hold anything.
                for down in range(_GROUP):
                    for across in range(_GROUP):
                        if i + down < k and j + across < k:
                            out[unsigned(i + down), unsigned(j + across)] += dots[down * _GROUP + across]
    for i in range(k):
        for j in range(i):
            out[i, j] = out[j, i]
