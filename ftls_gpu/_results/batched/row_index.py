"""A pandas index as plain values for a pickle, which must open without pandas, and in any of its releases."""

import contextlib
import re
from typing import Any

import numpy as np

from ftls_gpu._inputs import frames


def stored(index: Any) -> Any:
    """A tuple with the name, values and type of each level. An index that is stored already passes through."""
    if index is None or isinstance(index, tuple):
        return index
    return tuple(_level(index.get_level_values(level)) for level in range(index.nlevels))


def restored(index: Any) -> Any:
    """The pandas index, from itself or from `stored`."""
    if not isinstance(index, tuple):
        return index
    import pandas

    levels = []
    for name, values, dtype, zone in index:
        level = pandas.Index(range(*values) if isinstance(values, tuple) else values, name=name)
        if zone:
            level = level.tz_localize("UTC")
        with contextlib.suppress(TypeError, ValueError, KeyError):  # The labels matter more than their type.
            level = level.tz_convert(zone) if zone else level.astype(dtype)
        levels.append(level)
    return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)


def _level(level: Any) -> tuple[Any, Any, str, str]:
    zone = getattr(level, "tz", None)
    if hasattr(level, "to_timestamp"):  # A period is its text, with its type.
        values = np.asarray(level.astype(str), str)
    else:
        values = frames.plain_index(level.tz_convert(None) if zone else level)
    values = (values.start, values.stop, values.step) if isinstance(values, range) else values
    return (
        level.name,
        values,
        str(level.dtype),
        re.sub(r"^tzfile\(.*zoneinfo/(.*).\)$", r"dateutil/\1", str(zone or "")),
    )
