"""Finding the rows of each fit: sorting by integer keys of a small range, and sliding along sorted times."""

import numpy as np

from ftls_gpu._common.matrices import Array
from ftls_gpu._process.compiler import entry

# Keys are widened so many at a time, so that the loops are compiled for one type.
_STEP = 2**15


@entry
def _count(keys: Array, counts: Array) -> None:
    for key in keys:
        counts[key] += 1


@entry
def _place(keys: Array, first: int, free: Array, order: Array) -> None:
    for row in range(keys.size):
        order[free[keys[row]]] = first + row
        free[keys[row]] += 1


@entry
def slide(times: Array, span: float, starts: Array, begins: Array) -> int:
    """Write the first place of each window, as `grouping.time_windows` defines it, and return the longest window."""
    longest = 0
    for group in range(starts.size - 1):
        begin = starts[group]
        for place in range(starts[group], starts[group + 1]):
            limit = times[place] - span
            while begin < place and times[begin] <= limit:
                begin += 1
            begins[place], longest = begin, max(longest, place - begin + 1)
    return longest


def counting_sort(keys: Array, least: int, span: int) -> tuple[Array, Array, Array]:
    """The result of `grouping.grouped`, for keys from ``least`` to below ``least + span``."""

    def piece(top: int) -> Array:
        return np.subtract(keys[top : top + _STEP], least, dtype=np.int64)

    counts, order = np.zeros(span, np.int64), np.empty(len(keys), np.int32 if len(keys) < 2**31 else np.int64)
    for top in range(0, len(keys), _STEP):
        _count(piece(top), counts)
    free, present = np.cumsum(counts) - counts, np.flatnonzero(counts)
    starts = np.append(free[present], len(keys))
    for top in range(0, len(keys), _STEP):
        _place(piece(top), top, free, order)
    return (present + least).astype(keys.dtype), starts, order
