"""Tiles: a few rows of [A B], joined, scaled and in float64, that stay in the cache while a loop uses them.

A dense tile is a padded array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from ..._linalg import Array
from .compiler import OPTIONS, inner
from .simd import PAD, padded, prefetch
from .sources import Compressed, Slab, Strided

_SPARSE_TILE_ROWS = 128
_SPARSE_TILE_ENTRIES = 2048
# How far ahead of the copy to ask for the data, in entries.
_LOOKAHEAD = 1024
unsigned: Any = np.uint64  # An unsigned index spares Numba its test for a negative one.


class SparseTile(NamedTuple):
    """Rows in CSR form with no duplicates, in any order within a row."""

    values: Array
    indices: Array
    pointers: Array
    #: Scratch: where each column was last stored.
    places: Array


Tile = Array | SparseTile


class Rows(NamedTuple):
    """The rows that one call of a loop works through."""

    a: Slab
    b: Slab
    size: int
    scale: float


def aligned_zeros(rows: int, columns: int) -> Array:
    """A padded matrix whose rows start on cache lines."""
    shape = (padded(rows), padded(columns))
    raw = np.zeros(shape[0] * shape[1] + PAD)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + shape[0] * shape[1]].reshape(shape)


def sparse_tile(columns: int) -> SparseTile:
    room = _SPARSE_TILE_ENTRIES + columns
    pointers = np.zeros(_SPARSE_TILE_ROWS + 1, np.uint32)
    return SparseTile(np.empty(room), np.empty(room, np.uint32), pointers, np.zeros(columns, np.uint32))


def capacity(tile: Tile) -> int:
    return _SPARSE_TILE_ROWS if isinstance(tile, SparseTile) else int(tile.shape[0])


def by_type(for_kind: Callable[..., Any], kind: type, otherwise: Callable[..., Any]) -> Any:
    """A function for compiled code: ``for_kind`` if its first argument is a ``kind`` of named tuple."""

    def stub(*arguments: Any) -> None:
        raise TypeError("only compiled code can call this")

    def choose(first: Any, *rest: Any) -> Callable[..., Any]:
        return for_kind if isinstance(first, types.BaseNamedTuple) and first.instance_class is kind else otherwise

    overload(stub, jit_options=OPTIONS, strict=False)(choose)
    return stub


def _copy_strided(slab: Strided, start: int, rows: int, scale: float, tile: Array, column: int) -> None:
    first = slab.offset + start * slab.row_step
    if slab.column_step == 1 and slab.columns >= 4:
        ahead = (_LOOKAHEAD // slab.columns + 1) * slab.row_step if slab.columns < _LOOKAHEAD else _LOOKAHEAD
        for i in range(rows):
            row = first + i * slab.row_step
            for j in range(0, slab.columns, 8):
                prefetch(slab.values, row + ahead + j)
            for j in range(slab.columns):
                tile[i, unsigned(column + j)] = scale * slab.values[unsigned(row + j)]
    else:
        for j in range(slab.columns):
            top = first + j * slab.column_step
            for i in range(0, rows, 8):
                prefetch(slab.values, top + 4 * slab.column_step + i * slab.row_step)
            for i in range(rows):
                tile[i, unsigned(column + j)] = scale * slab.values[unsigned(top + i * slab.row_step)]


def _copy_compressed(slab: Compressed, start: int, rows: int, scale: float, tile: Array, column: int) -> None:
    for i in range(rows):
        for j in range(slab.columns):
            tile[i, unsigned(column + j)] = 0.0
        for p in range(slab.pointers[start + i], slab.pointers[start + i + 1]):
            tile[i, unsigned(column + slab.indices[unsigned(p)])] += scale * slab.values[unsigned(p)]


def _append_strided(slab: Strided, row: int, scale: float, tile: SparseTile, column: int, used: int) -> int:
    first = slab.offset + row * slab.row_step
    for j in range(slab.columns):
        value = slab.values[unsigned(first + j * slab.column_step)]
        if value != 0:
            tile.values[unsigned(used)] = scale * value
            tile.indices[unsigned(used)] = column + j
            used += 1
    return used


def _append_compressed(slab: Compressed, row: int, scale: float, tile: SparseTile, column: int, used: int) -> int:
    begin = used
    for p in range(slab.pointers[unsigned(row)], slab.pointers[unsigned(row + 1)]):
        index = unsigned(column + slab.indices[unsigned(p)])
        value = scale * slab.values[unsigned(p)]
        place = tile.places[index]
        if (unsigned(place - begin) < unsigned(used - begin)) & (tile.indices[place] == index):
            tile.values[place] += value
        else:
            tile.places[index] = used
            tile.values[unsigned(used)] = value
            tile.indices[unsigned(used)] = index
            used += 1
    return used


_copy = by_type(_copy_strided, Strided, _copy_compressed)
_append = by_type(_append_strided, Strided, _append_compressed)


def _load_dense(tile: Array, rows: Rows, start: int) -> int:
    loaded: int = min(tile.shape[0], rows.size - start)
    _copy(rows.a, start, loaded, rows.scale, tile, 0)
    _copy(rows.b, start, loaded, rows.scale, tile, rows.a.columns)
    for i in range(loaded, tile.shape[0]):
        for j in range(tile.shape[1]):
            tile[i, j] = 0.0
    return loaded


def _load_sparse(tile: SparseTile, rows: Rows, start: int) -> int:
    loaded = used = 0
    while loaded < _SPARSE_TILE_ROWS and start + loaded < rows.size and used <= _SPARSE_TILE_ENTRIES:
        used = _append(rows.a, start + loaded, rows.scale, tile, 0, used)
        used = _append(rows.b, start + loaded, rows.scale, tile, rows.a.columns, used)
        loaded += 1
        tile.pointers[loaded] = used
    return loaded


#: ``load(tile, rows, start)`` fills the tile from row ``start`` on, and returns how many rows it took.
load = by_type(_load_sparse, SparseTile, _load_dense)


@inner
def clear(matrix: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0
