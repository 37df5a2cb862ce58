"""Fits along named dimensions. xarray's arguments are broadcast by name into a stack, and results labelled again."""

import math
import sys
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, is_dask, lazy_namespace
from ftls_gpu._common.validation import type_name
from ftls_gpu._inputs import dimensions, frames
from ftls_gpu._inputs.labels import Labels, order, order_of_errors

#: The dimensions that results add.
PREDICTOR, RESPONSE, PARAMETER, BOUND = ADDED = "predictor", "response", "parameter", "bound"
# How many of an argument's dimensions run over the columns of A and B.
_COLUMN_AXES = {"noise_std": 1, "noise_cov": 2}


class Grid(NamedTuple):
    """The dimensions of the fits and of their rows, with their sizes."""

    fits: dict[Hashable, int]
    rows: dict[Hashable, int]
    coords: dict[Hashable, Any]
    #: The order in which the data had those dimensions.
    order: tuple[Hashable, ...]

    @property
    def row_axes(self) -> tuple[dimensions.Axis, ...]:
        indexes = {name: self.coords[name].to_index() for name in self.rows if name in self.coords}
        return tuple(dimensions.Axis(name, size, indexes.get(name)) for name, size in self.rows.items())

    def by_fit(self, values: Array, added: Mapping[str, Sequence[Any]]) -> Any:
        """Label an array with the fits' axes first, and then the ``added`` dimensions, which may have labels."""
        return self._labelled(values, (*self.fits, *added), added)

    def by_row(self, values: Array, added: Mapping[str, Sequence[Any]]) -> Any:
        """Label an array that has the fits' axes, then their rows, and then the ``added`` dimensions."""
        xp, shape = (
            lazy_namespace(values),
            (*self.fits.values(), *self.rows.values(), *values.shape[len(self.fits) + 1 :]),
        )
        labelled = self._labelled(xp.reshape(values, shape), (*self.fits, *self.rows, *added), added)
        return labelled.transpose(*self.order, ...)

    def _labelled(self, values: Array, dims: tuple[Hashable, ...], added: Mapping[str, Sequence[Any]]) -> Any:
        own = {name: coordinate for name, coordinate in self.coords.items() if set(coordinate.dims) <= set(dims)}
        own |= {name: list(labels) for name, labels in added.items() if len(labels)}
        return sys.modules["xarray"].DataArray(values, own, dims)


def of_fits(status: Any) -> Grid:
    """The grid of a result, without its rows."""
    return Grid(dict(status.sizes), {}, dict(status.coords), status.dims)


def leading_axes(value: Any, column_axes: int) -> tuple[dimensions.Axis, ...]:
    """The axes of an xarray stack's fits and rows. Anything else has none."""
    return dimensions.axes(value)[: value.ndim - column_axes] if frames.is_xarray(value) else ()


def bare(member: Any) -> Array:
    """A member of a result, without xarray's labels."""
    return member.data if frames.is_xarray(member) else member


def with_variables_as(argument: str, value: Any, wanted: Sequence[Any], owner: str) -> Any:
    """A Dataset with its variables in the order of ``wanted``. Anything else is returned as it is."""
    places = order(argument, given := list(value.data_vars), wanted, owner) if frames.is_dataset(value) else None
    return value if places is None else value[[given[place] for place in places]]


def as_stack(named: Mapping[str, Any], dim: Any, status: Any = None) -> tuple[dict[str, Any], dict[str, Labels], Grid]:
    """The arguments as those of a stack, the names of the columns of A and B, and the grid.

    To apply fits to new data, give their ``status``. Any dimension that it lacks then holds rows.
    """
    data = {name: _variables(name, named[name]) for name in ("A", "B") if name in named}
    labels = {name: Labels(_names(named[name])) for name in data}
    arrays = {name: data[name] for name in reversed(data)}
    known = list(dict.fromkeys(each for variables in arrays.values() for array in variables for each in array.dims))
    wanted = list(dim) if isinstance(dim, list | tuple | set) else [dim]
    if status is None and (not wanted or not set(wanted) <= set(known) or len(set(wanted)) < len(wanted)):
        raise ValueError(f"dim must name distinct dimensions of A or B, which have {tuple(known)}; got {dim!r}")
    if named.get("weights") is not None:
        arrays["weights"] = _variables("weights", named["weights"], several=False)
    columns = [name for key in data for name in labels[key].padded(len(data[key]))]
    errors = {name: _errors(name, named.get(name), known, columns) for name in _COLUMN_AXES}
    arrays |= {name: found for name, found in errors.items() if found}
    every = [(name, array) for name, variables in arrays.items() for array in variables if frames.is_xarray(array)]
    every += [("the fits", status)] * (status is not None)
    dimensions.check_by_name(every)

    sizes = {each: size for _, array in every for each, size in array.sizes.items()}
    if status is None:
        rows = [each for each in known if each in wanted]
    else:
        rows = [each for each in dict.fromkeys([*wanted, *known]) if each in known and each not in status.dims]
    fits = [each for each in sizes if each not in rows] if status is None else status.dims
    coords = _coordinates([array for _, array in every])
    if taken := [each for each in (*sizes, *coords) if each in ADDED]:
        raise ValueError(f"the results have a dimension named {taken[0]!r}, so rename the data's")
    grid = Grid({each: sizes[each] for each in fits}, {each: sizes[each] for each in rows}, coords, tuple(known))

    stack = dict(named) | {name: _side_by_side(variables, grid) for name, variables in arrays.items()}
    for name in "B", "weights":
        if name in arrays and not frames.is_dataset(named[name]):
            stack[name] = stack[name][..., 0]
    if errors["noise_cov"]:
        table = stack["noise_cov"]
        stack["noise_cov"] = lazy_namespace(table).reshape(table, (*table.shape[:-1], len(columns), len(columns)))
    return stack, labels, grid


def _variables(name: str, value: Any, several: bool = True) -> list[Any]:
    if several and frames.is_dataset(value) and len(value):
        return list(value.data_vars.values())
    if not (frames.is_xarray(value) and hasattr(value, "coords")):
        kinds = "DataArray" + ", or a Dataset with a variable for each column" * several
        raise TypeError(f"with dim, {name} must be an xarray {kinds}; got a {type_name(value)}")
    return [value]


def _names(value: Any) -> tuple[Any, ...]:
    if frames.is_dataset(value):
        return tuple(value.data_vars)
    # Dask names an array that has no name after its graph.
    return () if value.name is None or value.name == getattr(value.data, "name", "") else (value.name,)


def _errors(name: str, value: Any, known: Sequence[Hashable], columns: Sequence[Any]) -> list[Any]:
    """Errors that vary over the data, as an array or number for each entry of a row's errors; else nothing."""
    k, axes = len(columns), _COLUMN_AXES[name]
    if axes == 1 and frames.is_dataset(value):
        arrays, places = list(value.data_vars.values()), order_of_errors(name, tuple(value.data_vars), columns, True)
        arrays = arrays if places is None else [arrays[place] for place in places]
    elif axes == 1 and isinstance(value, list | tuple) and any(map(frames.is_xarray, value)):
        arrays = list(value)
    elif frames.is_xarray(value) and set(value.dims) & set(known):
        own = [each for each in value.dims if each not in known]
        if [value.sizes[each] for each in own] != [k] * axes:
            raise ValueError(
                f"{name} must have, beside dimensions of the data, {axes} of size {k} for the columns of A and B; "
                f"it has {dict(value.sizes)}"
            )
        given = [tuple(value.indexes[each]) for each in own if each in value.indexes] or [()]
        orders = [order_of_errors(name, given[at], columns, axes == 1) or range(k) for at in (0, -1)[:axes]]
        return [value.isel(dict(zip(own, entry, strict=True)), drop=True) for entry in product(*orders)]
    elif value is not None and (frames.ndim(value) or np.ndim(value)) > axes:
        raise TypeError(f"with dim, a {name} that varies over the data must be of xarray, so that its axes have names")
    else:
        return []
    if len(arrays) != k or not all(frames.is_xarray(each) or np.ndim(each) == 0 for each in arrays):
        raise ValueError(f"{name} must have a DataArray or a number for each of the {k} columns of A and then B")
    return arrays


def _coordinates(arrays: Sequence[Any]) -> dict[Hashable, Any]:
    """Those of all the arrays, but for scalars on which they differ, such as the band that each was selected by."""
    found = [(key, value.variable) for array in arrays for key, value in array.coords.items()]
    scalars = {key: value for key, value in found if not value.dims}
    clashes = {key for key, value in found if not value.dims and not value.equals(scalars[key])}
    return {key: value for key, value in scalars.items() if key not in clashes} | {
        key: value for key, value in reversed(found) if value.dims
    }


def _side_by_side(variables: Sequence[Any], grid: Grid) -> Array:
    """The variables as the columns of a stack. One variable is not copied, unless its rows lie apart."""
    views = [each.variable.set_dims([*grid.fits, *grid.rows]).data for each in variables if frames.is_xarray(each)]
    example, lead = next(filter(is_dask, views), views[0]), len(grid.fits)
    xp, shape = lazy_namespace(example), np.broadcast_shapes(*(view.shape[:lead] for view in views))
    found, columns = iter(views), []
    for each in variables:
        view = next(found) if frames.is_xarray(each) else xp.asarray(float(each))
        view = xp.broadcast_to(view, (*shape, *grid.rows.values()))
        columns.append(xp.reshape(view, (*shape, math.prod(grid.rows.values()))))
    return columns[0][..., None] if len(columns) == 1 else xp.stack(columns, axis=-1)
