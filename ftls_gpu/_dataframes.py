"""pandas and Polars: their numbers as arrays, and their labels for messages and tables."""

import numbers
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._linalg import Array


class Labels(NamedTuple):
    columns: tuple[Any, ...] = ()
    #: A pandas index, or None.
    index: Any = None
    #: If the rows are a block of larger data, where it starts; None if that is not known.
    first: int | None = 0

    def place(self, row: int, column: int) -> str:
        """Where an entry is, for after the word "in"."""
        label = None if self.index is None else self.index[row]
        known = "" if label is None or (isinstance(label, numbers.Integral) and label == row) else f", labelled {label}"
        row, known = (row, " of one of its blocks") if self.first is None else (row + self.first, known)
        if not self.columns:
            return f"row {row} (column {column}, counting from 0){known}"
        return f"row {row} (counting from 0{known}), column {self.columns[column]!r}"


def _is(value: Any, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)
    return isinstance(value, tuple(getattr(module, kind) for kind in kinds if hasattr(module, kind)))


def is_frame(value: Any) -> bool:
    """Whether this is a data frame or a series that is held in memory."""
    return _is(value, "pandas", "DataFrame", "Series") or _is(value, "polars", "DataFrame", "Series", "LazyFrame")


def is_dask_frame(value: Any) -> bool:
    return _is(value, "dask.dataframe", "DataFrame", "Series")


def labels(value: Any) -> Labels:
    if type(value) is np.ndarray or not (is_frame(value) or is_dask_frame(value)):
        return Labels()
    names = (
        tuple(value.columns) if hasattr(type(value), "columns") else () if value.name in (None, "") else (value.name,)
    )
    return Labels(names, _index(value))


def _index(value: Any) -> Any:
    plain = value is None or type(value) is np.ndarray
    return None if plain or not _is(value, "pandas", "DataFrame", "Series") else value.index


def to_array(name: str, frame: Any) -> Array:
    """A view where the library offers one. Missing values become NaN, which the first pass reports."""
    if _is(frame, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a Polars LazyFrame; call its collect method first")
    table = frame if len(frame.shape) == 2 else frame.to_frame()
    values = _from_pandas(name, table) if _is(table, "pandas", "DataFrame") else _from_polars(name, table)
    return values if len(frame.shape) == 2 else values[:, 0]


def check_indexes(named: Mapping[str, Any]) -> None:
    """Rows are matched by position, so pandas objects whose labels disagree are probably out of step."""
    compare_indexes({name: index for name, value in named.items() if (index := _index(value)) is not None})


def compare_indexes(indexes: Mapping[str, Any]) -> None:
    indexed = list(indexes.items())
    for name, index in indexed[1:]:
        first_name, first = indexed[0]
        if len(index) == len(first) and not index.equals(first):
            pairs = enumerate(zip(first, index, strict=True))
            row = next((row for row, (a, b) in pairs if a is not b and str(a) != str(b)), 0)
            raise ValueError(
                f"the indexes of {first_name} and {name} disagree: row {row} is labelled {first[row]} in {first_name} "
                f"but {index[row]} in {name}; align them with reindex, or pass .to_numpy() to match rows by position"
            )


def in_order_of(names: Sequence[Any], frame: Any) -> Any:
    """The frame with its columns in this order, if it has just these."""
    own = labels(frame).columns
    shuffled = len(set(own)) == len(own) == len(names) > 1 and set(own) == set(names) and own != tuple(names)
    return frame[list(names)] if shuffled else frame


def _from_pandas(name: str, table: Any) -> Array:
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
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in table.dtypes):
        return table.to_numpy(np.result_type(*types) if types else float)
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
