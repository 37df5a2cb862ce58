"""Tiles: a few rows of [A B], joined, scaled and in float64, that stay in the cache while a loop uses them.

A dense tile is a padded array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from ftls_gpu._backends.cpu.estimates import TILE_ROWS
from ftls_gpu._backends.cpu.vectors.products import NOTHING, Upcoming
from ftls_gpu._backends.cpu.vectors.simd import adjust_vector, copy_square, copy_vector, prefetch
from ftls_gpu._common.matrices import Array
from ftls_gpu._process.compiler import OPTIONS, inlined, inner
from ftls_gpu._process.processor import LANES

from .sources import Compressed, Slab, Strided

unsigned: Any = np.uint64  # An unsigned index spares Numba its test for a negative one.
_ROWS_AHEAD = 4
# A loop along so short a row is mostly overhead, so such rows are copied downwards.
_SHORT_ROW = 16


class SparseTile(NamedTuple):
    """Rows in CSR form with no duplicates, in any order within a row."""

    values: Array
    indices: Array
    pointers: Array
    #: Scratch: where each column was last stored.
    places: Array


Tile = Array | SparseTile


class LoopRows(NamedTuple):
    """The rows of [A B] that one call of a compiled loop works through, and how to scale and adjust them."""

    a: Slab
    b: Slab
    size: int
    scale: float
    #: Numba compiles separately for None, so plain data never waits for the adjusting code to compile.
    adjustment: "Adjusted | None"


class Adjusted(NamedTuple):
    """An `Adjustment` for one slab, with the square roots of its rows' weights in place of the weights."""

    roots: Array
    shift: Array
    scales: Array
    ones: bool
    clears: bool
    #: The columns whose shift is not zero.
    shifted: Array


def padded(size: int, multiple: int = LANES) -> int:
    return -(-size // multiple) * multiple


def aligned_zeros(rows: int, columns: int, multiple: int = LANES, dtype: type = np.float64) -> Array:
    """A matrix that starts on a cache line, with both dimensions padded to a ``multiple``."""
    shape = (padded(rows, multiple), padded(columns, multiple))
    raw: Array = np.zeros(shape[0] * shape[1] + 16, dtype)
    skip = -raw.ctypes.data % 64 // raw.itemsize
    return raw[skip : skip + shape[0] * shape[1]].reshape(shape)


def padded_copy(matrix: Array) -> Array:
    out = aligned_zeros(*matrix.shape)
    out[: matrix.shape[0], : matrix.shape[1]] = matrix
    return out


def mirrored(halves: Array) -> Array:
    """A symmetric matrix with the diagonal of ``halves``, and ``halves + halves.T`` elsewhere."""
    out = halves + halves.T
    np.fill_diagonal(out, np.diagonal(halves))
    return out


def sparse_tile(columns: int) -> SparseTile:
    room, pointers = 2048 + columns, np.zeros(TILE_ROWS + 1, np.uint32)
    return SparseTile(np.empty(room), np.empty(room, np.uint32), pointers, np.zeros(columns, np.uint32))


def capacity(tile: Tile) -> int:
    return int(tile.pointers.size - 1 if isinstance(tile, SparseTile) else tile.shape[0])


def by_type(for_kind: Callable[..., Any], kind: type, otherwise: Callable[..., Any]) -> Any:
    """An overload for compiled code: ``for_kind`` if argument 0 is the named tuple ``kind``, else ``otherwise``."""

    def stub(*arguments: Any) -> None:
        raise TypeError("only compiled code can call this")

    def choose(first: Any, *rest: Any) -> Callable[..., Any]:
        return for_kind if isinstance(first, types.BaseNamedTuple) and first.instance_class is kind else otherwise

    overload(stub, jit_options=OPTIONS, strict=False)(choose)
    return stub


def _copy_strided(slab: Strided, start: int, rows: int, scale: float, tile: Array, column: int) -> None:
    first = slab.offset + start * slab.row_step
    last = slab.columns - LANES  # This vector may overlap the one before it.
    if slab.column_step == 1 and LANES <= slab.columns <= _SHORT_ROW:
        for j in range(0, slab.columns, LANES):
            for i in range(rows):
                copy_vector(
                    tile, i, column + min(j, last), scale, slab.values, first + i * slab.row_step + min(j, last)
                )
    elif slab.column_step == 1 and slab.columns >= LANES:
        apart = slab.row_step > 2 * slab.columns
        for i in range(rows):
            row = first + i * slab.row_step
            if apart:  # The processor does not prefetch rows that lie far apart, as those of a sample do.
                for j in range(0, slab.columns + 7, 8):
                    prefetch(slab.values, row + _ROWS_AHEAD * slab.row_step + j)
            for j in range(0, last, LANES):
                copy_vector(tile, i, column + j, scale, slab.values, row + j)
            copy_vector(tile, i, column + last, scale, slab.values, row + last)
    elif slab.row_step == 1 and slab.columns >= LANES and rows % LANES == 0:
        # With few columns, prefetch the next tile's rows; with many, the columns further right.
        ahead = rows if slab.columns <= 4 * LANES else 2 * LANES * slab.column_step
        for stop in range(LANES, slab.columns + LANES, LANES):
            j = min(stop, slab.columns) - LANES
            top = first + j * slab.column_step
            for i in range(0, rows, LANES):
                for across in range(i // LANES % (8 // LANES), LANES, 8 // LANES):
                    prefetch(slab.values, top + ahead + across * slab.column_step + i)
                copy_square(tile, i, column + j, scale, slab.values, top + i, slab.column_step)
    else:
        for j in range(slab.columns):
            top = first + j * slab.column_step
            for i in range(rows):
                tile[i, unsigned(column + j)] = scale * slab.values[unsigned(top + i * slab.row_step)]


def _copy_compressed(slab: Compressed, start: int, rows: int, scale: float, tile: Array, column: int) -> None:
    for i in range(rows):
        for j in range(slab.columns):
            tile[i, unsigned(column + j)] = 0.0
        for p in range(slab.pointers[start + i], slab.pointers[start + i + 1]):
            tile[i, unsigned(column + slab.indices[unsigned(p)])] += scale * slab.values[unsigned(p)]


def _adjust_strided(
    slab: Strided, start: int, loaded: int, scale: float, how: Adjusted, tile: Array, column: int
) -> None:
    """`_copy` with an adjustment. The shift comes first, while the entry has all its digits."""
    shift, scales = how.shift[column:], how.scales[column:]
    first = slab.offset + start * slab.row_step
    if slab.column_step == 1 and slab.columns >= LANES:
        last = slab.columns - LANES
        for i in range(loaded):
            row, factor = first + i * slab.row_step, scale * how.roots[unsigned(start + i)]
            for j in range(0, last, LANES):
                adjust_vector(tile, i, column + j, factor, slab.values, row + j, how.shift, how.scales)
            adjust_vector(tile, i, column + last, factor, slab.values, row + last, how.shift, how.scales)
        return
    for j in range(slab.columns):
        top, factor = first + j * slab.column_step, scale * scales[j]
        for i in range(loaded):
            value = slab.values[unsigned(top + i * slab.row_step)] - shift[j]
            tile[i, unsigned(column + j)] = value * (factor * how.roots[unsigned(start + i)])


def _adjust_compressed(
    slab: Compressed, start: int, loaded: int, scale: float, how: Adjusted, tile: Array, column: int
) -> None:
    for i in range(loaded):
        for j in range(slab.columns):
            tile[i, unsigned(column + j)] = -how.shift[unsigned(column + j)]
        for p in range(slab.pointers[start + i], slab.pointers[start + i + 1]):
            tile[i, unsigned(column + slab.indices[unsigned(p)])] += slab.values[unsigned(p)]
        for j in range(slab.columns):
            tile[i, unsigned(column + j)] *= scale * how.roots[start + i] * how.scales[unsigned(column + j)]


def _append_strided(slab: Strided, row: int, scale: float, tile: SparseTile, column: int, used: int) -> int:
    first = slab.offset + row * slab.row_step
    for j in range(slab.columns):
        value = slab.values[unsigned(first + j * slab.column_step)]
        if value != 0:
            tile.values[unsigned(used)] = scale * value
            tile.indices[unsigned(used)] = column + j
            tile.places[unsigned(column + j)] = used
            used += 1
    return used


def _append_compressed(slab: Compressed, row: int, scale: float, tile: SparseTile, column: int, used: int) -> int:
    begin = used
    for p in range(slab.pointers[unsigned(row)], slab.pointers[unsigned(row + 1)]):
        index = unsigned(column + slab.indices[unsigned(p)])
        used = _add_entry(tile, begin, used, index, scale * slab.values[unsigned(p)])
    return used


@inlined
def _add_entry(tile: SparseTile, begin: int, used: int, index: int, value: float) -> int:
    """Add to the row that is stored from ``begin`` to ``used``, and return where it ends now."""
    place = tile.places[index]
    if (unsigned(place - begin) < unsigned(used - begin)) & (tile.indices[place] == index):
        tile.values[place] += value
        return used
    tile.places[index] = used
    tile.values[unsigned(used)] = value
    tile.indices[unsigned(used)] = index
    return used + 1


def _strided_after(slab: Strided, start: int, rows: int) -> Upcoming:
    if not slab.columns <= slab.row_step <= 2 * slab.columns:
        return NOTHING
    first, width = slab.offset + start * slab.row_step, slab.values.itemsize
    return Upcoming(types.int64(slab.values.ctypes.data) + first * width, rows * slab.row_step * width)


def _compressed_after(slab: Compressed, start: int, rows: int) -> Upcoming:
    return NOTHING


_after = by_type(_strided_after, Strided, _compressed_after)
_copy = by_type(_copy_strided, Strided, _copy_compressed)
_adjust = by_type(_adjust_strided, Strided, _adjust_compressed)
_append = by_type(_append_strided, Strided, _append_compressed)


def _fill_plain(how: None, rows: LoopRows, start: int, loaded: int, tile: Array) -> None:
    _copy(rows.a, start, loaded, rows.scale, tile, 0)
    _copy(rows.b, start, loaded, rows.scale, tile, rows.a.columns)


def _fill_adjusted(how: Adjusted, rows: LoopRows, start: int, loaded: int, tile: Array) -> None:
    _adjust(rows.a, start, loaded, rows.scale, how, tile, 0)
    _adjust(rows.b, start, loaded, rows.scale, how, tile, rows.a.columns)
    for i in range(loaded * how.ones):
        tile[i, how.scales.size] = rows.scale * how.roots[start + i]
    for i in range(loaded * how.clears):
        for j in range(how.scales.size * (how.roots[start + i] == 0)):
            tile[i, j] = 0.0


def _add_plain(how: None, rows: LoopRows, row: int, tile: SparseTile, used: int) -> int:
    used = _append(rows.a, row, rows.scale, tile, 0, used)
    return int(_append(rows.b, row, rows.scale, tile, rows.a.columns, used))


def _add_adjusted(how: Adjusted, rows: LoopRows, row: int, tile: SparseTile, used: int) -> int:
    begin, factor = used, rows.scale * how.roots[row]
    used = _append(rows.a, row, 1.0, tile, 0, used)
    used = _append(rows.b, row, 1.0, tile, rows.a.columns, used)
    for column in how.shifted:
        used = _add_entry(tile, begin, used, unsigned(column), -how.shift[column])
    for p in range(begin, used):
        tile.values[p] *= factor * how.scales[tile.indices[p]]
    if how.ones:
        tile.values[used], tile.indices[used] = factor, how.scales.size
    return int(used + how.ones)


_fill = by_type(_fill_adjusted, Adjusted, _fill_plain)
_add_row = by_type(_add_adjusted, Adjusted, _add_plain)


def _load_dense(tile: Array, rows: LoopRows, start: int) -> int:
    loaded: int = min(tile.shape[0], rows.size - start)
    _fill(rows.adjustment, rows, start, loaded, tile)
    for i in range(loaded, tile.shape[0]):
        for j in range(tile.shape[1]):
            tile[i, j] = 0.0
    return loaded


def _load_sparse(tile: SparseTile, rows: LoopRows, start: int) -> int:
    loaded = used = 0
    most_rows, room = min(tile.pointers.size - 1, rows.size - start), tile.values.size - tile.places.size
    while loaded < most_rows and used <= room:
        used = _add_row(rows.adjustment, rows, start + loaded, tile, used)
        loaded += 1
        tile.pointers[loaded] = used
    return loaded


#: ``load(tile, rows, start)`` fills the tile from row ``start`` on, and returns how many rows it took.
load = by_type(_load_sparse, SparseTile, _load_dense)


@inner
def upcoming(rows: LoopRows, start: int, count: int) -> Upcoming:
    """The memory to prefetch for ``count`` rows of the wider matrix; `NOTHING` unless they lie close together."""
    found: Upcoming = _after(rows.a, start, count) if rows.a.columns >= rows.b.columns else _after(rows.b, start, count)
    return found


@inner
def clear(matrix: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0
