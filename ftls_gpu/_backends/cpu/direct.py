"""Arithmetic on rows where they lie, for passes that do too little with them to repay a copy to a tile.

``vector`` and ``out`` are flat, and start at the slab's first column. Nothing is scaled.
"""

from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._numerics.linalg import Array

from .arithmetic import indexed_add, indexed_dot
from .compiler import inner
from .emit import LANES
from .simd import add_flat_vector, add_four, four_dots, four_dots_and_energy, prefetch
from .sources import Compressed, Strided
from .tiles import Rows, by_type, unsigned

# How far ahead to ask for the data, in entries.
_LOOKAHEAD = 1024


class _Lines(NamedTuple):
    """The rows or the columns of a block, whichever are contiguous. Line i starts at ``first + i * step``."""

    values: Array
    first: int
    step: int
    length: int
    #: How many entries further on the data lies that should be fetched meanwhile.
    ahead: int


@inner
def _dots(lines: _Lines, vector: Array, out: Array, with_energy: bool) -> float:
    """``out[i] += line i @ vector``. May return the lines' squared norm, and does so ``with_energy``."""
    values, first, step, length, ahead = lines
    energy, whole = 0.0, out.size - out.size % 4 if length >= LANES else 0
    for i in range(0, whole, 4):
        top = first + i * step
        if with_energy:
            sums = four_dots_and_energy(values, top, step, length, top + ahead, vector)
        else:
            sums = four_dots(values, top, step, length, top + ahead, vector)
        for line in range(4):
            out[unsigned(i + line)] += sums[line]
        energy += sums[4]
    for i in range(whole, out.size):
        dot = 0.0
        for j in range(length):
            value = np.float64(values[unsigned(first + i * step + j)])
            dot, energy = dot + value * vector[j], energy + value * value
        out[unsigned(i)] += dot
    return energy


@inner
def _combine(lines: _Lines, factors: Array, out: Array) -> None:
    """``out += factors[i] * line i``"""
    values, first, step, length, ahead = lines
    whole = factors.size - factors.size % 4 if length >= LANES else 0
    for i in range(0, whole, 4):
        top = first + i * step
        four = factors[unsigned(i)], factors[unsigned(i + 1)], factors[unsigned(i + 2)], factors[unsigned(i + 3)]
        add_four(values, top, step, length, top + ahead + 2 * step, out, four)
    for i in range(whole, factors.size):
        factor = factors[unsigned(i)]
        for j in range(length):
            out[j] += factor * values[unsigned(first + i * step + j)]


@inner
def _lines_of(slab: Strided, start: int, rows: int) -> _Lines:
    first = slab.offset + start * slab.row_step
    if slab.row_step == 1:
        return _Lines(slab.values, first, slab.column_step, rows, rows)
    return _Lines(slab.values, first, slab.row_step, slab.columns, rows * slab.row_step)


def _forward_strided(slab: Strided, start: int, vector: Array, image: Array, with_total: bool) -> float:
    if slab.row_step != 1:
        return _dots(_lines_of(slab, start, image.size), vector, image, with_total)
    _combine(_lines_of(slab, start, image.size), vector[: slab.columns], image)
    return 0.0


def _backward_strided(slab: Strided, start: int, image: Array, out: Array, with_total: bool) -> float:
    if slab.row_step == 1:
        return _dots(_lines_of(slab, start, image.size), image, out[: slab.columns], with_total)
    _combine(_lines_of(slab, start, image.size), image, out)
    return 0.0


def _both_ways_strided(slab: Strided, start: int, vector: Array, image: Array, out: Array, with_total: bool) -> float:
    return float(forward(slab, start, vector, image, with_total) + backward(slab, start, image, out, with_total))


def _forward_compressed(slab: Compressed, start: int, vector: Array, image: Array, with_total: bool) -> float:
    for i in range(image.size):
        image[i] += indexed_dot(
            slab.values, slab.indices, slab.pointers[start + i], slab.pointers[start + i + 1], vector
        )
    return _checked_energy(slab, start, start + image.size) if with_total else 0.0


def _both_ways_compressed(
    slab: Compressed, start: int, vector: Array, image: Array, out: Array, with_total: bool
) -> float:
    values, indices, begin = slab.values, slab.indices, slab.pointers[start]
    for i in range(image.size):
        end = slab.pointers[unsigned(start + i + 1)]
        prefetch(values, begin + _LOOKAHEAD // 4)
        prefetch(indices, begin + _LOOKAHEAD // 4)
        image[i] += indexed_dot(values, indices, begin, end, vector)
        indexed_add(values, indices, begin, end, image[i], out)
        begin = end
    return _checked_energy(slab, start, start + image.size) if with_total else 0.0


@inner
def _checked_energy(slab: Compressed, start: int, stop: int) -> float:
    values, energy = slab.values[slab.pointers[start] : slab.pointers[stop]], 0.0
    for q in range(values.size):
        energy += np.float64(values[q]) ** 2
    return energy if ascending(slab, start, stop) else -np.inf


@inner
def ascending(slab: Compressed, start: int, stop: int) -> bool:
    """Whether the indices in each of these rows ascend, so that there are no duplicates."""
    begin, end = slab.pointers[start], slab.pointers[stop]
    indices, descents = slab.indices[begin:end], 0
    for p in range(indices.size - 1):
        descents += indices[p] >= indices[p + 1]
    # Where one row ends and the next begins, a descent is in order.
    for i in range(start + 1, stop):
        p = slab.pointers[unsigned(i)]
        if slab.pointers[unsigned(i - 1)] < p < end:
            descents -= slab.indices[unsigned(p - 1)] >= slab.indices[unsigned(p)]
    return descents == 0


def _backward_compressed(slab: Compressed, start: int, image: Array, out: Array, with_total: bool) -> float:
    for i in range(image.size):
        _add_compressed_row(slab, start + i, image[i], out, 0)
    return 0.0


def _add_strided_row(slab: Strided, row: int, factor: float, out: Array, at: int) -> None:
    first, whole = slab.offset + row * slab.row_step, slab.columns - slab.columns % LANES
    for j in range(0, whole, LANES):
        add_flat_vector(out, at + j, factor, slab.values, first + j)
    for j in range(whole, slab.columns):
        out[unsigned(at + j)] += factor * slab.values[unsigned(first + j)]


@inner
def _add_compressed_row(slab: Compressed, row: int, factor: float, out: Array, at: int) -> None:
    p, end = unsigned(slab.pointers[unsigned(row)]), unsigned(slab.pointers[unsigned(row + 1)])
    while p < end:
        out[unsigned(at + slab.indices[p])] += factor * slab.values[p]
        p += unsigned(1)


@inner
def _add_row_before(slab: Any, row: int, following: int, factor: float, out: Array, at: int) -> None:
    """`add_row`, for rows in no order. It fetches the ``following`` one bit by bit, as a burst would stall it."""
    first, whole = slab.offset + row * slab.row_step, slab.columns - slab.columns % LANES
    soon = slab.offset + following * slab.row_step
    for j in range(0, whole, LANES):
        prefetch(slab.values, soon + j)
        add_flat_vector(out, at + j, factor, slab.values, first + j)
    prefetch(slab.values, soon + slab.columns - 1)
    for j in range(whole, slab.columns):
        out[unsigned(at + j)] += factor * slab.values[unsigned(first + j)]


@inner
def add_rows(rows: Rows, order: Array, factors: Array, start: int, stop: int, out: Array) -> None:
    """``out += factors[start:stop] @ rows[order[start:stop]]``, for dense data with contiguous rows."""
    for place in range(start, stop):
        row, following = order[place], order[min(place + 1, order.size - 1)]
        _add_row_before(rows.a, row, following, factors[place], out, 0)
        _add_row_before(rows.b, row, following, factors[place], out, rows.a.columns)


def _fetch_strided(slab: Strided, row: int) -> None:
    for j in range(0, min(slab.columns, _LOOKAHEAD // 2), 8):
        prefetch(slab.values, slab.offset + row * slab.row_step + j)


def _fetch_compressed(slab: Compressed, row: int) -> None:
    """The processor sees for itself what comes next."""


#: ``image += slab[start : start + image.size] @ vector``. A strided slab needs contiguous rows or columns.
#: If asked ``with_total``, it returns the rows' squared norm, less what `backward` returns; or −∞ if they may hold
#: duplicates.
forward = by_type(_forward_strided, Strided, _forward_compressed)
#: ``out += slab[start : start + image.size].T @ image``
backward = by_type(_backward_strided, Strided, _backward_compressed)
#: `forward` and then `backward`.
both_ways = by_type(_both_ways_strided, Strided, _both_ways_compressed)
#: ``out[at:] += factor * slab[row]``. A strided slab needs contiguous rows.
add_row = by_type(_add_strided_row, Strided, _add_compressed_row.py_func)  # type: ignore[attr-defined]
#: Start loading a row.
fetch_row = by_type(_fetch_strided, Strided, _fetch_compressed)
