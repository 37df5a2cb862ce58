"""Many fits applied to rows: predictions and residuals; and their confidence intervals."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, computed, dense, float_types, is_dask, lazy_namespace, namespace, to_numpy
from ftls_gpu._inputs import dimensions, door, frames, labels, masks
from ftls_gpu._inputs.batched import grids
from ftls_gpu._inputs.batched.groups import places_among
from ftls_gpu._models.distances import stacked_residuals
from ftls_gpu._numerics.linalg import identity, is_complex
from ftls_gpu._process.devices import moved_home
from ftls_gpu._results.uncertainty import checked_level, quantiles

from . import row_index

#: A `BatchedTLSResult`, which imports this module.
Result = Any

_SAVED_EARLIER = "these fits were saved by a release that did not keep {}; fit again"


class _Paired(NamedTuple):
    """Rows beside their fits, as a stack in double precision. A table's rows are each a stack of one."""

    #: Turns (..., r, d) into the caller's shape, type and library.
    published: Callable[[Array], Array]
    #: (..., n, d) and (..., 1, d).
    x: Array
    intercept: Array
    #: (..., r, n) and, if it was given, (..., r, d).
    A: Array
    B: Array = None

    def predictions(self) -> Array:
        if self.x.shape[-2] > 1 and not is_dask(self.A):
            return self.A @ self.x + self.intercept
        return sum(self.A[..., j, None] * self.x[..., None, j, :] for j in range(self.x.shape[-2])) + self.intercept


def predict(fits: Result, A: Any, groups: Any) -> Array:
    with _paired(fits, {"A": A}, groups) as rows:
        return rows.published(rows.predictions())


def residuals(fits: Result, A: Any, B: Any, groups: Any) -> Array:
    if (model := fits._model) is None:
        raise ValueError(_SAVED_EARLIER.format("their errors, which residuals need"))
    if change := fits._change:
        raise ValueError(change)
    tables = {name: table for name in ("weights", "by_row") if (table := getattr(model, name)) is not None}
    with _paired(fits, {"A": A, "B": B}, groups) as rows, np.errstate(invalid="ignore"):
        xp, d, misses = namespace(rows.x), rows.x.shape[-1], rows.B - rows.predictions()
        tables = {name: _for_rows(fits, table, rows.x, misses.shape[:-1]) for name, table in tables.items()}
        normals = xp.concat([rows.x, xp.broadcast_to(-identity(d, rows.x), (*rows.x.shape[:-2], d, d))], axis=-2)
        found = stacked_residuals(replace(model, **tables), normals, misses)
        if "weights" in tables:  # A row of weight zero may hold anything.
            found = lazy_namespace(found).where(tables["weights"] > 0, found, 0)
        return rows.published(found)


def conf_int(fits: Result, level: Any) -> Array:
    level, lead = checked_level(level), tuple(fits.status.shape)
    names = "x", "stderr", "intercept", "intercept_stderr", "rows", "rank"
    with door.admitted({name: grids.bare(getattr(fits, name)) for name in names}) as (plain, export):
        xp, (x, stderr, intercept, intercept_stderr, rows, rank) = namespace(plain["x"]), plain.values()
        if is_complex(x):
            raise TypeError("conf_int needs real fits, as complex numbers have no order; use stderr")

        def parameters(*members: Array) -> Array:
            flat = [xp.reshape(each, (*lead, math.prod(each.shape[len(lead) :]))) for each in members]
            return xp.concat(flat[: 1 + fits._has_intercept], axis=-1)

        freedom = (to_numpy(rows) - to_numpy(rank) - fits._has_intercept) * math.prod(intercept.shape[len(lead) :])
        distinct, places = np.unique(freedom, return_inverse=True)
        reach = quantiles(level, distinct + (math.inf if fits._model and fits._model.absolute else 0.0))
        reach = moved_home(reach[places].reshape(*lead, 1), x) * parameters(stderr, intercept_stderr)
        estimates = parameters(x, intercept)
        ends = export(xp.astype(xp.stack([estimates - reach, estimates + reach], axis=-1), x.dtype))
    if not frames.is_xarray(fits.status):
        return ends
    added = {grids.PARAMETER: parameter_names(fits), grids.BOUND: ("low", "high")}
    return grids.of_fits(fits.status).by_fit(ends, added)


def parameter_names(fits: Result) -> list[str]:
    """The names of ``x.ravel()`` and then the intercepts."""
    n, d = (*fits.x.shape[fits.status.ndim :], 1)[:2]
    rows = [*map(str, fits._predictors or [f"A[{i}]" for i in range(n)]), *["intercept"] * fits._has_intercept]
    responses = [""] if d == 1 else [f"{name}:" for name in fits._responses or [f"B[{j}]" for j in range(d)]]
    return [response + row for row in rows for response in responses]


@contextlib.contextmanager
def _paired(fits: Result, data: Mapping[str, Any], groups: Any) -> Iterator[_Paired]:
    if (groups is None) != (fits.groups is None):
        needs = "these fits are of groups, so give each row's label as groups="
        raise ValueError(needs if groups is None else "these fits are not one for each group, so leave out groups")
    lead, is_vector = tuple(fits.status.shape), fits.x.ndim == fits.status.ndim + 1
    (n, d), (data, grid) = (*fits.x.shape[len(lead) :], 1)[:2], _in_order(fits, data, groups)
    members = {"the fits": grids.bare(fits.x), "their intercepts": grids.bare(fits.intercept)}
    with door.admitted(members | {name: masks.gaps_as_nan(name, value) for name, value in data.items()}) as call:
        xp, (dtype, wide) = namespace(call.arrays["the fits"]), float_types(call.arrays)
        x, intercept, *tables = (_widened(array, wide) for array in call.arrays.values())
        x, intercept = xp.reshape(x, (*lead, n, d)), xp.reshape(intercept, (*lead, 1, d))
        is_table = _is_table(fits, tables[0])
        is_flat = is_vector and not is_table
        tables = [each[..., None] if each.ndim == 1 or (at and is_flat) else each for at, each in enumerate(tables)]
        if groups is not None:
            places = moved_home(places_among(groups, tables[0], fits.groups), x)
            x, intercept = xp.take(x, places, axis=0), xp.take(intercept, places, axis=0)
        for name, table, columns in zip(data, tables, (n, d), strict=False):
            rows = None if is_table else tables[0].shape[-2]
            _check_shape(name, tuple(table.shape), tuple(x.shape[:-2]), rows, columns)

        def published(found: Array) -> Array:
            found = found[:, 0, :] if is_table else found
            found = found[..., 0] if is_vector else found
            found = found.astype(dtype) if is_dask(found) else call.export(xp.astype(found, dtype, copy=False))
            return grid.by_row(found, {} if is_vector else {grids.RESPONSE: fits._responses}) if grid else found

        yield _Paired(published, x, intercept, *(table[:, None, :] if is_table else table for table in tables))


def _in_order(fits: Result, data: Mapping[str, Any], groups: Any) -> tuple[dict[str, Any], grids.Grid | None]:
    """The arguments with their columns, and any named dimensions, in the order of the fits'."""
    wanted = {"A": (fits._predictors, "the fits' predictors"), "B": (fits._responses, "the fits' responses")}
    row_axes = fits._row_axes if "B" in data else ()
    if frames.is_xarray(fits.status):
        data = {name: grids.with_variables_as(name, value, *wanted[name]) for name, value in data.items()}
        stack, _, grid = grids.as_stack(data, fits._dims, fits.status)
        dimensions.check_against(row_axes, None, "the data", grid.row_axes, tuple(grid.rows))
        return stack, grid
    if fits._layout == "stack":
        column_axes = {"A": int(frames.ndim(data["A"]) > 1), "B": fits.x.ndim - fits.status.ndim - 1}
        dimensions.check(data, column_axes)
        dimensions.check_not_transposed("A", data["A"], fits._dims, "the fitted data had")
        for name, value in data.items():
            own = grids.leading_axes(value, column_axes[name])
            dimensions.check_against(fits._fit_axes, None, name, own[:-1], frames.dims(value))
            dimensions.check_against(row_axes, None, name, own[-1:], frames.dims(value))
    else:
        if (index := frames.index(data["A"])) is not None and (fits._by_row or "B" in data):
            labels.check_rows({"A": index, "the fits": row_index.restored(fits._index)})
        data = door.in_step(data, others={"groups": groups})
    return {name: frames.with_columns_as(name, value, *wanted[name]) for name, value in data.items()}, None


def _is_table(fits: Result, A: Array) -> bool:
    """Whether each row of A has a fit of its own."""
    if fits._layout is None and fits.groups is None and A.ndim < 3 and fits.status.ndim == 1:
        raise ValueError(_SAVED_EARLIER.format("whether they are of windows or of a stack"))
    return fits._layout == "windows" or fits.groups is not None


def _widened(array: Array, wide: Any) -> Array:
    array = dense(array)
    return array.astype(wide) if is_dask(array) else namespace(array).astype(array, wide, copy=False)


def _check_shape(name: str, shape: tuple[int, ...], lead: tuple[int, ...], rows: int | None, columns: int) -> None:
    """``rows`` is None for a table."""
    if rows is None and shape != (*lead, columns):
        raise ValueError(
            f"{name} must have {lead[0]} rows, one for each fit or label, and {columns} columns; got shape {shape}"
        )
    if rows is not None and (shape[-2:] != (rows, columns) or not _broadcast(shape[:-2], lead)):
        raise ValueError(f"{name} must be a stack like the one that was fitted, {(*lead, rows, columns)}; got {shape}")


def _broadcast(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(one[::-1], other[::-1], strict=False))


def _for_rows(fits: Result, table: Array, x: Array, shape: tuple[int, ...]) -> Array:
    """The fits' weights or errors, for rows of this shape."""
    table = moved_home(computed(table), x)
    table = table if fits._layout == "stack" else table[:, None, :]
    rows, own = (shape[-1], table.shape[-2]) if fits._layout == "stack" else (shape[0], table.shape[0])
    if rows != own:
        raise ValueError(
            f"A has {rows} rows, but the fits have weights or errors for {own}; pass the rows that were fitted"
        )
    return namespace(x).astype(table, namespace(x).finfo(x.dtype).dtype, copy=False)
