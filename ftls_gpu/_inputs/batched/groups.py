"""The labels that say which group each row is in: numbers, text, dates or categories, none of them missing."""

import datetime
import numbers
import sys
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from ftls_gpu._common.matrices import Array, computed, is_cupy, namespace, to_numpy
from ftls_gpu._common.validation import mask_of
from ftls_gpu._inputs import arrays, dlpack, frames, masks
from ftls_gpu._numerics.linalg import count

# Up to here, a float64 holds every integer.
_EXACT_INTEGERS = 2**53


def group_labels(value: Any, table: Array, weights: Array) -> tuple[Array, Callable[[Array], Array]]:
    """A key for each row that sorts as its label does, and a function from keys to labels."""
    value = value.compute() if frames.is_dask_frame(value) else computed(value)
    value = _without_mask(value, table, weights)
    if frames.is_xarray(value) and frames.is_pandas_array(value.data):
        value = value.data  # xarray's own conversion would drop a time zone.
    if frames.is_frame(value):
        _check_shape(tuple(value.shape), table)
        return _of_series(value)
    if frames.is_arrow(value):
        _check_shape((len(value),), table)
        value = value.cast(value.type.value_type) if hasattr(value.type, "index_type") else value
        _check_present(np.asarray(value.is_null()))
        if getattr(value.type, "tz", None):
            return np.asarray(value), _in_zone(sys.modules["pyarrow"].scalar(0, value.type).as_py().tzinfo)
    if dlpack.is_foreign(value):
        value = dlpack.borrow("groups", value)
    if is_cupy(value):
        arrays.as_arrays({"the data": table, "groups": value})
        keys = value
    elif hasattr(value, "__array_namespace__") and not isinstance(value, np.ndarray | np.generic):
        xp, device, keys = namespace(value), value.device, to_numpy(value)
        return _checked(keys, table), lambda distinct: xp.asarray(distinct, device=device)
    else:
        keys = np.asarray(value)
        if isinstance(value, list | tuple) and _has_altered(keys, value):
            keys = np.array(value, object)
    _check_shape(keys.shape, table)
    return _of_objects(keys) if keys.dtype.kind in "OT" else (_checked(keys, table), lambda distinct: distinct)


def places_among(value: Any, table: Array, known: Array) -> Array:
    """For each row's label, its place among the ``known`` ones, on the host."""
    keys, decode = group_labels(value, table, None)
    distinct, inverse = np.unique(to_numpy(keys), return_inverse=True)
    own, known = (_hashable(labels) for labels in (decode(distinct), known))
    places = {label: place for place, label in enumerate(known)}
    if unknown := [label for label in own if label not in places]:
        raise ValueError(f"groups has the label {unknown[0]!r}, which was not fitted; leave out its rows")
    return np.array([places[label] for label in own], np.int64)[inverse]


def _hashable(labels: Array) -> list[Any]:
    """Labels as objects that are equal where they are, whatever the unit of a date."""
    labels = labels if isinstance(labels, np.ndarray) else to_numpy(arrays.as_array("groups", labels))
    return list(labels) if labels.dtype.kind in "mM" else labels.tolist()


def _without_mask(value: Any, table: Array, weights: Array) -> Any:
    """Give each row with a masked label, which must have weight zero, the label of the first row that has one."""
    if (hidden := mask_of(array := masks.gathered("groups", value))) is None:
        return value
    _check_shape(hidden.shape, table)
    fits = weights is not None and weights.shape == hidden.shape and not hidden.all()
    masks.check("groups", hidden, weights if fits else None)
    rows = np.where(hidden, np.argmin(hidden), np.arange(len(hidden)))
    return [value[row] for row in rows] if isinstance(value, list | tuple) else np.asarray(array)[rows]


def _has_altered(keys: Array, labels: Any) -> bool:
    """Whether NumPy, in giving a list one type, may have spelled out numbers as text, or rounded integers."""
    if keys.dtype.kind == "f" and (np.abs(keys) >= _EXACT_INTEGERS).any():
        return any(isinstance(label, numbers.Integral) for label in labels)
    return keys.dtype.kind in "SU"


def _check_present(missing: Array) -> None:
    if missing.any():
        raise _missing(int(np.argmax(missing)))


def _checked(keys: Array, table: Array) -> Array:
    _check_shape(keys.shape, table)
    if keys.dtype.kind in "fcmM" and count(missing := keys != keys):
        raise _missing(int(np.argmax(to_numpy(missing))))
    return keys


def _check_shape(shape: tuple[int, ...], table: Array) -> None:
    if shape != table.shape[:1]:
        raise ValueError(f"groups must have one label for each of the {table.shape[0]} rows; got shape {shape}")


def _of_series(series: Any) -> tuple[Array, Callable[[Array], Array]]:
    is_pandas = frames.is_pandas(series)
    _check_present(np.asarray(series.isna() if is_pandas else series.is_null()))
    if is_pandas and not (isinstance(series.dtype, np.dtype) and series.dtype.kind != "O"):
        # pandas hashes text far faster than Python can.
        codes, found = series.factorize()
        ranks, decode = _of_objects(np.asarray(found, object))
        return ranks[codes], decode
    if zone := getattr(series.dtype, "time_zone", None):
        return series.to_numpy(), _in_zone(zoneinfo.ZoneInfo(zone))
    if str(series.dtype) == "Time" and ((nanoseconds := series.to_physical().to_numpy()) % 1000).any():
        return nanoseconds.astype("m8[ns]"), lambda distinct: distinct  # Python's times would round them.
    # NumPy has no type for Polars' widest integers.
    is_wide = not is_pandas and (series.dtype.is_decimal() or str(series.dtype).endswith("Int128"))
    keys = np.array(series.to_list(), object) if is_wide else series.to_numpy()
    return _of_objects(keys) if keys.dtype.kind == "O" else (_checked(keys, keys), lambda distinct: distinct)


def _in_zone(zone: datetime.tzinfo) -> Callable[[Array], Array]:
    """A function from NumPy's times, which are in UTC, to objects that keep their time zone."""

    def decode(instants: Array) -> Array:
        if ((rounded := instants.astype("M8[us]")) == instants).all():
            times = [time.replace(tzinfo=datetime.UTC).astimezone(zone) for time in rounded.tolist()]
        else:  # Python's own times have no nanoseconds.
            import pandas

            times = list(pandas.DatetimeIndex(instants, tz="UTC").tz_convert(zone))
        return np.fromiter(times, object, len(times))

    return decode


def _of_objects(labels: Array) -> tuple[Array, Callable[[Array], Array]]:
    """`group_labels` for Python objects. A row's key is the rank of its label among the distinct labels."""
    listed, absent = labels.tolist(), getattr(sys.modules.get("pandas"), "NA", None)
    distinct = set(listed)
    if lacking := {id(label) for label in distinct if label is None or label is absent or label != label}:
        raise _missing(next(row for row, label in enumerate(listed) if id(label) in lacking))
    if all(type(label) is datetime.datetime and label.tzinfo for label in distinct):
        # Within one zone Python compares the clock, which shows an hour twice when it is put back.
        instants = np.array([label.astimezone(datetime.UTC).replace(tzinfo=None) for label in listed], "M8[us]")
        _, firsts, keys = np.unique(instants, return_index=True, return_inverse=True)
        return keys, labels[firsts].__getitem__
    try:
        ordered = sorted(distinct)
    except TypeError:
        kinds = " and ".join(sorted({type(label).__name__ for label in distinct}))
        raise TypeError(
            f"groups has labels that cannot be sorted, of types {kinds}; convert them to one type"
        ) from None
    ranks = {label: rank for rank, label in enumerate(ordered)}
    plain = len(kind := set(map(type, ordered))) == 1 and kind <= {str, int, float, bool}
    if not plain or (table := np.array(ordered)).tolist() != ordered or (kind == {int} and table.dtype.kind == "f"):
        table = np.fromiter(ordered, object, len(ordered))
    return np.fromiter(map(ranks.__getitem__, listed), np.int32, len(listed)), table.__getitem__


def _missing(row: int) -> ValueError:
    return ValueError(f"groups has a missing label in row {row}; give that row a label, or leave it out")
