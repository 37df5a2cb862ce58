"""The options that make windows: by rows or by time, of the whole table or within groups."""

import numbers
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._backends import grouping
from ftls_gpu._common.matrices import Array, is_cupy, namespace, to_numpy
from ftls_gpu._inputs import arrays
from ftls_gpu._numerics.linalg import count
from ftls_gpu._passes.batched.layouts import Groups, Windows
from ftls_gpu._process.devices import moved_home

from . import times as clock


class WindowOptions(NamedTuple):
    """As the user gave them."""

    window: Any
    min_rows: Any
    times: Any

    def is_plain(self, groups: Any) -> bool:
        """Whether the windows are m − w + 1 of one length, and not one for each row."""
        return self.min_rows is None and self.times is None and groups is None and not clock.is_duration(self.window)

    def check(self) -> None:
        for name, value in ("min_rows", self.min_rows), ("times", self.times):
            if value is not None and self.window is None:
                raise ValueError(f"{name} describes windows, so it needs window")
        if self.min_rows is not None and not (_is_whole(self.min_rows) and self.min_rows >= 0):
            kind = ValueError if _is_whole(self.min_rows) else TypeError
            raise kind(f"min_rows must be a whole number of at least 0; got {self.min_rows!r}")


def windows(options: WindowOptions, table: Array, groups: Groups | None, index: Any) -> tuple[Windows, int | None]:
    """The layout, and ``min_rows`` if there is a fit for each row. ``index`` is the table's own, or None."""
    (window, min_rows, times), m = options, table.shape[0]
    if times is not None or clock.is_duration(window):
        if times is None and not clock.are_times(index):
            raise ValueError(f"window={window!r} is a span of time, so it needs times, or data with a DatetimeIndex")
        return _by_time(*clock.with_span(index if times is None else times, window, m), table, groups), int(
            min_rows or 0
        )
    if not _is_whole(window):
        raise TypeError(f"window must be a whole number of rows, or a span with times; got {window!r}")
    window = int(window)
    if options.is_plain(groups):
        if not 1 <= window <= m:
            raise ValueError(f"window must be from 1 to the {m} rows of the data; got {window}")
        return Windows(window, window - 1), None
    if window < 1:
        raise ValueError(f"window must be at least 1; got {window}")
    if (min_rows := window if min_rows is None else int(min_rows)) > window:
        raise ValueError(f"min_rows must be at most the window of {window} rows; got {min_rows}")
    if groups is None:
        return Windows(min(window, m), 0), min(min_rows, m + 1)
    floors = grouping.first_places(groups.starts, m)
    xp = namespace(floors)
    begins = xp.maximum(floors, xp.arange(m, device=floors.device) - (min(window, m) - 1))
    return Windows(grouping.longest_window(begins), 0, begins, groups.order), min(min_rows, m + 1)


def _by_time(times: Array, span: float, table: Array, groups: Groups | None) -> Windows:
    """The windows are found on a GPU if the times or groups and the data are there, and otherwise on the host."""
    on_gpu = arrays.on_gpu(table) and (is_cupy(times) or groups is not None)
    put: Any = partial(moved_home, data=table) if on_gpu else to_numpy
    times, starts = put(times), put(groups.starts if groups else np.array([0, times.shape[0]]))
    order = None if groups is None or groups.order is None else put(groups.order)
    xp = namespace(times)
    times = times if order is None else xp.take(times, order)
    falls = times[1:] < times[:-1]
    falls[starts[1:-1] - 1] = False
    if count(falls):
        place = int(np.argmax(to_numpy(falls)))
        rows = (place, place + 1) if order is None else to_numpy(order)[place : place + 2]
        raise ValueError(
            f"times must not fall{' within a group' * (groups is not None)}, but row {rows[1]} is earlier than "
            f"row {rows[0]}; sort the table by time"
        )
    begins, length = grouping.time_windows(times, span, starts)
    return Windows(length, 0, moved_home(begins, table), groups and groups.order)


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)
