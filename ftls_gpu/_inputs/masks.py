"""Masked entries, of NumPy and astropy. What a mask hides is never used, so only a row of weight zero may have one."""

import contextlib
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ftls_gpu._common.matrices import Array, computed, dense, is_dask, sample_of, to_numpy
from ftls_gpu._common.validation import has_mask, mask_of, masked_error, nan_under_mask, numeric

from . import frames


def gathered(name: str, value: Any) -> Any:
    """Turn an astropy table, or a container that hides masks from NumPy, into an array. Others pass through."""
    if type(value) is np.ndarray:
        return value
    if frames.is_xarray(value):
        return value.data if has_mask(sample_of(value.data)) else value
    if frames.is_astropy_table(value):
        return _of_table(name, value)
    if frames.is_astropy_image(value) and value.mask is not None:
        return np.ma.MaskedArray(value.data, value.mask)
    if isinstance(value, list | tuple) and _holds_masks(value):
        items = [gathered(name, item) for item in value]
        try:
            return _stacked(items, axis=0)
        except ValueError as error:
            raise ValueError(f"{name} is not rectangular; give every row the same number of entries") from error
    return value


def gaps_as_nan(name: str, value: Any, keep_mask: bool = False) -> Any:
    """An argument with NaN for each None, and for each masked entry. Only then is it copied.

    With ``keep_mask``, an array in memory keeps its mask instead.
    """
    array = gathered(name, value)
    if is_dask(array) and has_mask(sample_of(array)):
        return array.map_blocks(nan_under_mask, meta=np.zeros((0,) * array.ndim, array.dtype) * 1.0)
    if isinstance(array, list | tuple):
        with contextlib.suppress(ValueError):  # A ragged list is refused later.
            array = objects if (objects := np.asarray(array)).dtype == object else array
    if not isinstance(array, np.ndarray):
        return value
    hidden = mask_of(array)
    if array.dtype == object:
        hidden = np.vectorize(_is_null, otypes=[bool])(np.asarray(array)) | (hidden is not None and hidden)
    elif hidden is None or keep_mask:
        return value
    filled = numeric(name, np.where(hidden, np.nan, np.asarray(array)))
    return filled.tolist() if isinstance(value, list | tuple) else filled


def _is_null(entry: Any) -> bool:
    return entry is None or entry is getattr(sys.modules.get("pandas"), "NA", None)


def taken_off(named: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The arguments as views without masks, and the masks that hide something. Pass each of those to `check`."""
    named = {name: gathered(name, value) for name, value in named.items()}
    found = {name: mask for name, value in named.items() if (mask := mask_of(value)) is not None}
    named |= {name: np.asarray(value) for name, value in named.items() if has_mask(value)}
    # Objects are copied to numbers anyway, and a masked one may be None.
    return named | {name: np.where(found[name], 0, named[name]) for name in found if named[name].dtype == object}, found


def check(name: str, hidden: Array, weights: Array, first_row: int | None = 0) -> None:
    """Raise unless each row in ``hidden``, of shape (..., rows), has weight zero in every fit that it is part of."""
    if weights is not None:
        hidden = hidden & (to_numpy(dense(computed(weights))) != 0)
    if hidden.any():
        *fit, row = (int(place) for place in np.unravel_index(np.argmax(hidden), hidden.shape))
        raise masked_error(
            name,
            row,
            first_row,
            "give those rows weight zero, remove them, fill them in, or pass nan_policy='omit'",
            fit,
        )


def filled(name: str, value: Any, weights: Array, fill: Any = 0) -> Any:
    """An argument of one fit, with ``fill`` for the masked entries in its rows of weight zero. Others are an error.

    Only an argument that has masked entries is copied, and Dask's lazily. A matrix ``fill`` replaces a whole row.
    """
    array = gathered(name, value)
    if not has_mask(sample_of(array)) or not array.ndim:
        return array
    if not is_dask(array):
        return _filled(name, fill, 0, array, weights)[0]
    if weights is None:
        return array
    from ftls_gpu._backends.dask import rowwise

    rows, prototype = array.rechunk(dict.fromkeys(range(1, array.ndim), -1)), np.zeros(0, array.dtype)
    return rowwise.mapped(partial(_filled, name, fill), [rows, weights], [array.shape[1:]], prototype)[0]


def _filled(name: str, fill: Any, first_row: int | None, array: Array, weights: Array) -> tuple[Array]:
    if (mask := mask_of(array)) is None:
        return (np.asarray(array),)
    if weights is not None and weights.shape not in ((len(array),), (len(array), 1)):
        raise ValueError(f"weights must have an entry for each of the {len(array)} rows of {name}; got {weights.shape}")
    hidden = mask.any(axis=tuple(range(1, mask.ndim)))
    check(name, hidden, None if weights is None else np.ravel(to_numpy(dense(computed(weights)))), first_row)
    values = np.asarray(array).copy(order="K")
    values[hidden if np.ndim(fill) else mask] = fill
    return (values,)


def _holds_masks(items: Sequence[Any]) -> bool:
    """Whether a nested list has anything with a mask, at any depth."""
    while not (kinds := set(map(type, items))) <= {float, int, bool, complex, str, np.float64, np.ndarray}:
        if kinds <= {list, tuple}:
            items = list(chain.from_iterable(items))
        else:
            return any(has_mask(gathered("a list", item)) for item in items if not np.isscalar(item))
    return False


def _of_table(name: str, table: Any) -> Array:
    columns = [table[column] for column in table.colnames]
    for title, column in zip(table.colnames, columns, strict=True):
        if np.ndim(column) != 1:
            raise ValueError(f"column {title!r} of {name} has the shape {column.shape}; split it into single columns")
        if mask_of(column) is None or column.dtype.kind != "O":
            numeric(f"column {title!r} of {name}", np.asarray(column))
    return _stacked(columns, axis=1) if columns else np.empty((0, 0))


def _stacked(items: Sequence[Any], axis: int) -> Array:
    values = [np.asarray(item) for item in items]
    masks = [np.zeros(np.shape(item), bool) if (mask := mask_of(item)) is None else mask for item in items]
    return np.ma.MaskedArray(np.stack(values, axis), np.stack(masks, axis))
