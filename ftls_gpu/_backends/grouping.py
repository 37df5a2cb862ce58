"""Finding the rows of each group, by a stable sort of their keys, and those of each window of time."""

import numpy as np

from ftls_gpu._common.matrices import Array, is_cupy, namespace

from . import batched_dispatch

# Neighbouring keys are compared so many at a time, so that no sorted copy of them is made.
_STEP = 2**16


def grouped(keys: Array) -> tuple[Array, Array, Array | None]:
    """The sorted distinct keys, and the ``starts`` and ``order`` of `Groups`. Sorted rows need no order."""
    if is_cupy(keys):
        return _on_device(keys)
    pieces = (keys[top : top + _STEP + 1] for top in range(0, len(keys) - 1, _STEP))
    if all(np.all(piece[:-1] <= piece[1:]) for piece in pieces):
        return _runs(keys, None)
    return batched_dispatch.sorted_groups(keys, lambda: _runs(keys, np.argsort(keys, kind="stable")))


def first_places(starts: Array, places: int) -> Array:
    """For each place, the first place of its group."""
    xp = namespace(starts)
    if xp is np:
        return np.repeat(starts[:-1], np.diff(starts))
    return xp.take(starts, xp.searchsorted(starts, xp.arange(places, device=starts.device), side="right") - 1)


def time_windows(times: Array, span: float, starts: Array) -> tuple[Array, int]:
    """For each place, the first of its group whose time is later than its own less the span; and the longest window."""
    xp = namespace(times)
    if isinstance(span, int) and (least := int(xp.min(times))) - span < -(2**63):
        # The earliest times are moved up first, or the subtraction would overflow.
        limits = xp.maximum(times, least + span - 1) - (span - 1)
        begins = _bisected(times, limits, starts, "left")
        return begins, longest_window(begins)

    def by_arrays() -> tuple[Array, int]:
        begins = _bisected(times, times - span, starts, "right")
        return begins, longest_window(begins)

    return batched_dispatch.time_windows(times, span, starts, by_arrays)


def longest_window(begins: Array) -> int:
    xp = namespace(begins)
    return int(xp.max(xp.arange(begins.shape[0], device=begins.device) - begins)) + 1


def _bisected(times: Array, limits: Array, starts: Array, side: str) -> Array:
    """`searchsorted` within each place's own group, and up to that place."""
    xp, high = namespace(times), namespace(times).arange(times.shape[0])
    if starts.shape[0] == 2:
        return xp.minimum(xp.searchsorted(times, limits, side=side), high)
    low = first_places(starts, times.shape[0])
    for _ in range(longest_window(low).bit_length()):
        middle = (low + high) // 2
        inside = xp.take(times, middle) >= limits if side == "left" else xp.take(times, middle) > limits
        low, high = xp.where(inside, low, xp.minimum(middle + 1, high)), xp.where(inside, middle, high)
    return low


def _runs(keys: Array, order: Array | None) -> tuple[Array, Array, Array | None]:
    starts = [np.zeros(1, np.int64)]
    for top in range(0, len(keys) - 1, _STEP):
        piece = keys[top : top + _STEP + 1] if order is None else keys[order[top : top + _STEP + 1]]
        starts.append(top + 1 + np.flatnonzero(piece[:-1] != piece[1:]))
    firsts = np.concatenate(starts)
    return keys[firsts if order is None else order[firsts]], np.append(firsts, len(keys)), order


def _on_device(keys: Array) -> tuple[Array, Array, Array]:
    xp = namespace(keys)
    order = xp.argsort(keys)
    keys = xp.take(keys, order)
    edge = xp.ones(1, dtype=xp.bool)
    (starts,) = xp.nonzero(xp.concat([edge, keys[:-1] != keys[1:], edge]))
    return xp.take(keys, starts[:-1]), starts, order
