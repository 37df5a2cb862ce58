"""Folding rows into the summaries of `_passes.batched.factors`, by Householder reflections on packs.

A summary of k columns is a (k + 2)×(k + 2) matrix of packs. Its leading block is the triangle R, whose column 0 stands
for the intercept. Its last row holds the largest weight so far, then the origin, which is the row of that weight, and
last the number of rows. A tile is transposed: ``tile[j]`` holds the entries that go into column j of R.
"""

from ftls_gpu._common.matrices import Array
from ftls_gpu._process.compiler import ZERO, scalar

from .packs import any_of, fabs, full, get, larger, put, sqrt, where

# A column whose squared norm is between these can multiply any other, with no overflow or underflow that matters.
_SMALL, _LARGE = 1e-100, 1e100
# The least scale for a column, chosen so that its reciprocal is finite.
_LEAST_UNIT = 1e-300


@scalar
def clear(summary: Array) -> None:
    for i in range(summary.shape[0]):
        for j in range(summary.shape[1]):
            put(summary, i, j, 0.0)


@scalar
def copy(summary: Array, out: Array) -> None:
    last = summary.shape[0] - 1
    for i in range(last + 1):
        for j in range(i if i < last else 0, last + (i == last)):
            put(out, i, j, get(summary, i, j))


@scalar
def add_rows(summary: Array, tile: Array, top: int, bottom: int, scales: Array, intercept: bool) -> None:
    """Fold the rows ``top:bottom`` of a tile from `memory.load` into ``summary``. Those rows are overwritten."""
    k = tile.shape[0] - 1
    heaviest, rows = get(summary, k + 1, 0), get(summary, k + 1, k + 1)
    uneven = False
    for i in range(top, bottom):
        weight = get(tile, 0, i)
        rows, heavier = rows + where(weight != 0.0, 1.0, 0.0), weight > heaviest
        if intercept and any_of(heavier):
            heaviest = larger(heaviest, weight)
            for j in range(1, k + 1):
                _move(summary, j, where(heavier, get(tile, j, i), get(summary, k + 1, j)), scales[j - 1])
        if any_of(weight != 1.0):
            uneven = True
            if any_of((weight != 1.0) & (weight != 0.0)):
                put(tile, 0, i, sqrt(weight))
    put(summary, k + 1, 0, heaviest)
    put(summary, k + 1, k + 1, rows)
    for j in range(1, k + 1):
        origin, scale = get(summary, k + 1, j), full(scales[j - 1])
        for i in range(top, bottom):
            entry = (get(tile, j, i) - origin) * scale
            put(tile, j, i, where(get(tile, 0, i) != 0.0, entry * get(tile, 0, i), 0.0) if uneven else entry)
    for j in range(1 - intercept, k + 1):
        _reflect(summary, tile, j, top, bottom)


@scalar
def merge(summary: Array, other: Array, tile: Array, scales: Array, intercept: bool) -> None:
    """Fold the summary ``other`` into ``summary``. ``tile`` is scratch."""
    k = tile.shape[0] - 1
    heavier, lead = get(other, k + 1, 0) > get(summary, k + 1, 0), get(other, 0, 0)
    put(tile, 0, 0, lead)
    for j in range(1, k + 1):
        origin = get(other, k + 1, j)
        if any_of(heavier):
            _move(summary, j, where(heavier, origin, get(summary, k + 1, j)), scales[j - 1])
        put(tile, j, 0, get(other, 0, j) + lead * ((origin - get(summary, k + 1, j)) * scales[j - 1]))
        for i in range(1, j + 1):
            put(tile, j, i, get(other, i, j))
    put(summary, k + 1, 0, larger(get(summary, k + 1, 0), get(other, k + 1, 0)))
    put(summary, k + 1, k + 1, get(summary, k + 1, k + 1) + get(other, k + 1, k + 1))
    for j in range(1 - intercept, k + 1):
        _reflect(summary, tile, j, ZERO, j + 1)


@scalar
def _move(summary: Array, j: int, origin: Array, scale: float) -> None:
    last = summary.shape[0] - 1
    put(summary, 0, j, get(summary, 0, j) + get(summary, 0, 0) * ((get(summary, last, j) - origin) * scale))
    put(summary, last, j, origin)


@scalar
def _reflect(r: Array, tile: Array, j: int, top: int, bottom: int) -> None:
    """Move all of the tile's column j into row j of R, whose diagonal stays nonnegative."""
    pivot, unit = get(r, j, j), full(1.0)
    square = pivot * pivot
    for i in range(top, bottom):
        square = square + get(tile, j, i) * get(tile, j, i)
    unsafe = (square < _SMALL) | (square > _LARGE)
    if any_of(unsafe):
        # A reflection depends only on the direction of the column.
        unit = larger(pivot, _LEAST_UNIT)
        for i in range(top, bottom):
            unit = larger(unit, fabs(get(tile, j, i)))
        unit = where(unsafe, unit, 1.0)
        inverse = 1.0 / unit
        pivot = pivot * inverse
        rescaled = pivot * pivot
        for i in range(top, bottom):
            entry = get(tile, j, i) * inverse
            rescaled = rescaled + entry * entry
            put(tile, j, i, entry)
        square = where(unsafe, rescaled, square)
    norm = sqrt(square)
    put(r, j, j, norm * unit)
    if j + 1 == tile.shape[0]:
        return
    head = where(norm == 0.0, 1.0, pivot + norm)
    factor = 1.0 / where(norm == 0.0, 0.5, norm * head)
    for column in range(j + 1, tile.shape[0]):
        dot = head * get(r, j, column)
        for i in range(top, bottom):
            dot = dot + get(tile, j, i) * get(tile, column, i)
        dot = dot * factor
        put(r, j, column, dot * head - get(r, j, column))
        for i in range(top, bottom):
            put(tile, column, i, get(tile, column, i) - dot * get(tile, j, i))
