"""The times of the rows, and a window's span in their units."""

import datetime
import math
import numbers
import re
import sys
from fractions import Fraction
from typing import Any

import numpy as np

from ftls_gpu._common.matrices import Array, computed, is_cupy, namespace, to_numpy
from ftls_gpu._common.validation import mask_of
from ftls_gpu._inputs import arrays, frames
from ftls_gpu._numerics.linalg import count

_SECOND = 10**9
#: The nanoseconds in each of NumPy's units of a fixed length.
_UNITS = {"W": 604_800 * _SECOND, "D": 86_400 * _SECOND, "h": 3600 * _SECOND, "m": 60 * _SECOND, "s": _SECOND}
_UNITS |= {"ms": 10**6, "us": 1000, "ns": 1}
# A lone m could be minutes or months.
_SPELLED = {unit: unit for unit in _UNITS if unit != "m"} | {"w": "W", "d": "D", "H": "h", "S": "s", "min": "m"}
_SPELLED |= {"week": "W", "day": "D", "hour": "h", "minute": "m", "second": "s"}
_TERM = re.compile(r"\s*(\d+\.?\d*|\.\d+)?\s*([A-Za-z]+)\s*")


def is_duration(window: Any) -> bool:
    is_offset = isinstance(window, getattr(sys.modules.get("pandas.tseries.offsets"), "BaseOffset", ()))
    return is_offset or isinstance(window, str | datetime.timedelta | np.timedelta64)


def are_times(index: Any) -> bool:
    """Whether a pandas index holds dates, durations or periods."""
    return index is not None and (index.dtype.kind in "mM" or hasattr(index, "to_timestamp"))


def with_span(times: Any, window: Any, m: int) -> tuple[Array, int | float]:
    """The times as int64 or float64, and the span in their units. For integers it is rounded up."""
    values = _as_array(times)
    if tuple(values.shape) != (m,):
        raise ValueError(f"times must have one entry for each of the {m} rows; got shape {tuple(values.shape)}")
    kind, xp = values.dtype.kind, namespace(values)
    if kind not in "mMiuf":
        raise TypeError(f"times must be dates, durations or real numbers; got {values.dtype}. Parse text first")
    if kind not in "iu" and count(present := xp.isfinite(values)) < m:
        raise _missing(int(np.argmin(to_numpy(present))))
    if (kind in "mM") != is_duration(window):
        wanted = 'a duration, such as "30D" or a timedelta' if kind in "mM" else "a number in their units"
        raise TypeError(f"times holds {values.dtype}, so window must be {wanted}; got {window!r}")
    span: Any = window
    if kind in "mM":
        unit = np.datetime_data(values.dtype)[0]
        unit = unit if unit in _UNITS else "D" if unit in "YM" else "ns"
        values, span = values.astype(f"{kind}8[{unit}]", copy=False).view(np.int64), _nanoseconds(window) / _UNITS[unit]
    elif isinstance(window, bool) or not isinstance(window, numbers.Real):
        raise TypeError(f"window must be a number in the units of times; got {window!r}")
    if not span > 0:
        raise ValueError(f"window must be a span greater than 0; got {window!r}")
    if kind == "f":
        return xp.astype(values, xp.float64, copy=False), float(span)
    if values.dtype == np.uint64:  # Flipping the top bit moves them all by the same amount.
        values = xp.astype(values, xp.int64) + -(2**63)
    return xp.astype(values, xp.int64, copy=False), math.ceil(min(span, 2**63 - 1))


def _as_array(times: Any) -> Array:
    times = times.compute() if frames.is_dask_frame(times) else computed(times)
    if frames.is_xarray(times):
        times = computed(times.data)
    if (hidden := mask_of(times)) is not None:
        raise _missing(int(np.argmax(hidden)))
    if frames.is_pandas_array(times) or (frames.is_pandas(times) and times.ndim == 1):
        return _of_pandas(getattr(times, "array", times))
    if hasattr(times, "device") and not isinstance(times, np.ndarray):
        values = arrays.as_array("times", times)
        return values if is_cupy(values) else to_numpy(values)
    values = np.asarray(times)
    return _of_objects(values.tolist()) if values.dtype == object and values.ndim == 1 else values


def _of_pandas(times: Any) -> Array:
    if (missing := np.asarray(times.isna())).any():
        raise _missing(int(np.argmax(missing)))
    times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
    values = np.asarray(times.tz_convert(None) if getattr(times, "tz", None) else times)
    return _of_objects(values.tolist()) if values.dtype == object else values


def _of_objects(times: list[Any]) -> Array:
    for row, time in enumerate(times):
        if time is None or time != time:
            raise _missing(row)
    if len({getattr(time, "tzinfo", None) is None for time in times}) > 1:
        raise TypeError("times has some entries with a time zone and some without; give all of them one")
    return np.array(list(map(_in_numpy, times)))


def _in_numpy(time: Any) -> Any:
    if hasattr(time, "to_numpy"):  # pandas' own have nanoseconds.
        return time.to_numpy()
    if isinstance(time, datetime.datetime) and time.tzinfo:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(time, datetime.date):
        return np.datetime64(time)
    return np.timedelta64(time) if isinstance(time, datetime.timedelta) else time


def _nanoseconds(window: Any) -> Fraction:
    refusal = ValueError(
        f'window must be a span of a fixed length, such as "30D", "1h30min" or a timedelta; got {window!r}. '
        "The units are W, D, h, min, s, ms, us and ns"
    )
    if isinstance(window, str):
        terms = [(size, word.removesuffix("s") if len(word) > 3 else word) for size, word in _TERM.findall(window)]
        if not terms or _TERM.sub("", window) or any(word not in _SPELLED for _, word in terms):
            raise refusal
        return sum((Fraction(size or 1) * _UNITS[_SPELLED[word]] for size, word in terms), Fraction())
    if not isinstance(window := _in_numpy(window), np.timedelta64):
        try:
            return Fraction(window.nanos)
        except (AttributeError, ValueError):
            raise refusal from None
    unit, multiple = np.datetime_data(window.dtype)
    if unit not in _UNITS or np.isnat(window):
        raise refusal
    return Fraction(int(window.astype(np.int64)) * multiple * _UNITS[unit])


def _missing(row: int) -> ValueError:
    return ValueError(f"times has a missing or infinite entry in row {row}; give that row a time, or leave it out")
