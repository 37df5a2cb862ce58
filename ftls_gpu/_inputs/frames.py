"""The labels of pandas, Polars, xarray and astropy's tables, and the numbers of the first two as arrays."""

import math
import numbers
import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ftls_gpu._common.matrices import Array

from .labels import Labels, order

_NO_LABELS = Labels()
_SMALL_FRAME = 2**18


def _is(value: Any, library: str, *kinds: str) -> bool:
    return _derives(value.__class__, library, kinds)


@lru_cache(256)
def _derives(own: type, library: str, kinds: tuple[str, ...]) -> bool:
    """Whether ``own`` is a subclass of one of the ``kinds`` in ``library``, without importing that library.

    The answer can be cached, as a type cannot derive from a class that is not imported yet.
    """
    module = sys.modules.get(library)
    return issubclass(own, tuple(getattr(module, kind) for kind in kinds if hasattr(module, kind)))


def is_frame(value: Any) -> bool:
    """Whether this is a data frame or a series that is held in memory."""
    return is_pandas(value) or _is(value, "polars", "DataFrame", "Series", "LazyFrame")


def is_dask_frame(value: Any) -> bool:
    return _is(value, "dask.dataframe", "DataFrame", "Series")


def is_pandas(value: Any) -> bool:
    return _is(value, "pandas", "DataFrame", "Series")


def is_pandas_array(value: Any) -> bool:
    return _is(value, "pandas", "Index") or _is(value, "pandas.api.extensions", "ExtensionArray")


def is_arrow(value: Any) -> bool:
    return _is(value, "pyarrow", "Array", "ChunkedArray")


def is_xarray(value: Any) -> bool:
    return _is(value, "xarray", "DataArray", "Variable")


def is_dataset(value: Any) -> bool:
    return _is(value, "xarray", "Dataset")


def is_astropy_table(value: Any) -> bool:
    return _is(value, "astropy.table", "Table")


def is_astropy_image(value: Any) -> bool:
    return _is(value, "astropy.nddata", "NDData")


def is_labelled(value: Any) -> bool:
    return is_frame(value) or is_dask_frame(value) or is_xarray(value) or is_astropy_table(value)


def ndim(value: Any) -> int:
    """The number of axes of an array, frame or table, without reading it; 0 for anything else, such as a list."""
    if is_astropy_table(value):
        return 2
    return len(getattr(value, "shape", ())) if is_frame(value) else getattr(value, "ndim", 0)


def dims(value: Any) -> tuple[Any, ...]:
    return tuple(value.dims) if is_xarray(value) else ()


def coordinate(array: Any, axis: int) -> Any:
    """The pandas index along one axis of an xarray object, or None."""
    return getattr(array, "indexes", {}).get(array.dims[axis]) if array.ndim else None


def labels(value: Any, errors: Any = None) -> Labels:
    """The labels of an argument.

    An xarray vector that was selected along the last dimension of ``errors`` has the name that it was selected by.
    """
    if type(value) is np.ndarray or not is_labelled(value):
        return _NO_LABELS
    if _is(value, "polars", "LazyFrame"):  # It will be refused, and asking for its columns warns.
        return _NO_LABELS
    if is_astropy_table(value):
        return Labels(tuple(value.colnames))
    if is_xarray(value):
        return Labels(_xarray_columns(value, dims(errors)[-2:]), index(value), dims=dims(value))
    names = (
        tuple(value.columns)
        if hasattr(type(value), "columns")
        else ()
        if value.name is None or value.name == ""
        else (value.name,)
    )
    return Labels(names, index(value))


def _xarray_columns(array: Any, selectors: Sequence[Any]) -> tuple[Any, ...]:
    if array.ndim > 1:
        return () if (found := coordinate(array, -1)) is None else tuple(found)
    coordinates = getattr(array, "coords", {})
    selected = [coordinates[name].item() for name in selectors if name in coordinates and not coordinates[name].ndim]
    name = selected[0] if selected else getattr(array, "name", None)
    # Dask names an array that has no name after its graph.
    return () if name is None or name == getattr(array.data, "name", "") else (name,)


def index(value: Any) -> Any:
    """The labels along the first axis of a pandas or xarray object, as a pandas index; or None."""
    if value is None or type(value) is np.ndarray:
        return None
    return value.index if is_pandas(value) else coordinate(value, 0) if is_xarray(value) else None


def to_array(name: str, frame: Any) -> Array:
    """Convert a frame or series to NumPy, as a view if possible. Missing values become NaN, for a pass to report."""
    if _is(frame, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a Polars LazyFrame; call its collect method first")
    if is_pandas(frame):
        # Asking a small frame for its types takes longer than converting it.
        if math.prod(frame.shape) < _SMALL_FRAME and (values := frame.to_numpy()).dtype == np.float64:
            return values
        types = set(frame.dtypes.to_numpy()) if frame.ndim == 2 else {frame.dtype}
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in types):
            return frame.to_numpy(np.result_type(*types) if types else float)
    table = frame if len(frame.shape) == 2 else frame.to_frame()
    values = _from_pandas(name, table) if _is(table, "pandas", "DataFrame") else _from_polars(name, table)
    return values if len(frame.shape) == 2 else values[:, 0]


def with_columns_as(argument: str, value: Any, wanted: Sequence[Any], owner: str) -> Any:
    """A frame with its columns in the order of ``wanted``. Anything else is returned as it is."""
    if not wanted or _is(value, "polars", "LazyFrame"):
        return value
    # A series that stands for the only column has no order to get wrong, and its name may be anything.
    if len(getattr(value, "shape", ())) == 1 and (len(wanted) == 1 or is_xarray(value)):
        return value
    return columns_at(value, order(argument, labels(value).columns, wanted, owner))


def with_rows_as(argument: str, value: Any, wanted: Sequence[Any], owner: str) -> Any:
    """A pandas or xarray object with its rows in the order of ``wanted``. Anything else is returned as it is."""
    value = value.compute() if is_dask_frame(value) else value
    places = None if index(value) is None else order(argument, index(value), wanted, owner)
    return value if places is None else value.iloc[places] if is_pandas(value) else value[places]


def columns_at(frame: Any, places: list[int] | None) -> Any:
    if places is None:
        return frame
    if is_xarray(frame):
        return frame[..., places]
    if is_astropy_table(frame):
        return frame[[frame.colnames[place] for place in places]]
    return frame.iloc[:, places] if index(frame) is not None else frame[[frame.columns[place] for place in places]]


def plain_index(labelled: Any) -> Any:
    """A pandas index as a range or an array, for a result to keep."""
    if _is(labelled, "pandas", "RangeIndex"):
        return range(labelled.start, labelled.stop, labelled.step)
    return None if labelled is None else labelled.to_numpy()


def indexed_by(row_labels: Any) -> Any:
    """A dummy series with the labels from `plain_index`; None without labels, or if pandas is not imported."""
    pandas = sys.modules.get("pandas")
    return None if row_labels is None or pandas is None else pandas.Series(False, pandas.Index(row_labels))


def _from_pandas(name: str, table: Any) -> Array:
    """Copy a table of objects or pandas extension types to a NumPy array."""
    types = []
    for place, (column, dtype) in enumerate(table.dtypes.items()):
        if dtype.kind in "biufc":
            types.append(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))
            continue
        present = table.iloc[:, place].reset_index(drop=True).dropna()
        for row, entry in present.items():
            if not isinstance(entry, numbers.Number | np.bool_):
                raise _not_numbers(name, column, entry, row)
        types.append(complex if any(isinstance(entry, complex | np.complexfloating) for entry in present) else float)
    common = np.result_type(*types, np.float32 if all(np.dtype(kind).kind in "fc" for kind in types) else np.float64)
    columns = (column.astype(object) if column.dtype.kind == "O" else column for _, column in table.items())
    return np.stack([column.to_numpy(common, na_value=np.nan) for column in columns]).T


def _from_polars(name: str, table: Any) -> Array:
    polars = sys.modules["polars"]
    for column, dtype in table.schema.items():
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)) and table[column].count():
            row = table[column].is_not_null().arg_max()
            raise _not_numbers(name, column, table[column][row], row)
    single = all(dtype == polars.Float32 for dtype in table.dtypes)
    return (table if single else table.cast(polars.Float64)).to_numpy()


def _not_numbers(name: str, column: Any, entry: Any, row: int) -> TypeError:
    what = "the text" if isinstance(entry, str | bytes) else "the value"
    return TypeError(
        f"{name} must hold numbers, but has {what} {entry!r} in row {row}, column {column!r}; "
        "convert that column to numbers, or leave it out"
    )
