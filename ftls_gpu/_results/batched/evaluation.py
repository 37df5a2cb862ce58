"""Many fits applied to rows: predictions and residuals; and their confidence intervals."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, computed, dense, float_types, is_dask, lazy_namespace, namespace, to_numpy
from ftls_gpu._inputs import dimensions, door, frames, labels, masks
from ftls_gpu._inputs.batched import grids
from ftls_gpu._inputs.batched.groups import places_among
from ftls_gpu._models import applied
from ftls_gpu._numerics.linalg import is_complex
from ftls_gpu._process.devices import moved_home
from ftls_gpu._results import live
from ftls_gpu._results.uncertainty import checked_level, quantiles

from . import row_index

#: A `BatchedTLSResult`, which imports this module.
Result = Any

_SAVED_EARLIER = "these fits were saved by a release that did not keep {}; fit again"


def predict(fits: Result, A: Any, groups: Any) -> Array:
    return _applied(fits, {"A": A}, groups)


def residuals(fits: Result, A: Any, B: Any, groups: Any) -> Array:
    if fits._errors is None:
        raise ValueError(_SAVED_EARLIER.format("their errors, which residuals need"))
    return _applied(fits, {"A": A, "B": B}, groups)


def conf_int(fits: Result, level: Any) -> Array:
    level, lead = checked_level(level), tuple(fits.status.shape)
    names = "x", "stderr", "intercept", "intercept_stderr", "rows", "rank"
    with door.admitted({name: frameworks.detached(grids.bare(getattr(fits, name))) for name in names}) as (
        plain,
        export,
    ):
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


def _applied(fits: Result, data: Mapping[str, Any], groups: Any) -> Array:
    """The residuals of A and B, or the predictions of A alone."""
    if (groups is None) != (fits.groups is None):
        needs = "these fits are of groups, so give each row's label as groups="
        raise ValueError(needs if groups is None else "these fits are not one for each group, so leave out groups")
    grid, is_table = None, _is_table(fits, data["A"])
    if not all(frameworks.is_array(value) for value in data.values()):
        data, grid = _in_order(fits, data, groups)
    if fits._was_traced or live.is_needed(fits.x, *data.values()):
        places = None if groups is None else places_among(groups, np.zeros((len(data["A"]), 0)), fits.groups)
        return live.of_many(fits, places, is_table, *data.values())
    members = {"the fits": grids.bare(fits.x), "their intercepts": grids.bare(fits.intercept)}
    with door.admitted(members | {name: masks.gaps_as_nan(name, value) for name, value in data.items()}) as call:
        xp, (dtype, wide) = namespace(call.arrays["the fits"]), float_types(call.arrays)
        x, intercept, *tables = (_widened(array, wide) for array in call.arrays.values())
        if groups is not None:
            places = moved_home(places_among(groups, tables[0], fits.groups), x)
            x, intercept = xp.take(x, places, axis=0), xp.take(intercept, places, axis=0)
        rows = applied.paired(x, intercept, fits.status.ndim, is_table, tables)
        with np.errstate(invalid="ignore"):
            found = rows.shaped(_residuals(fits, rows) if "B" in data else rows.predictions())
        found = found.astype(dtype) if is_dask(found) else call.export(xp.astype(found, dtype, copy=False))
    return grid.by_row(found, {} if rows.is_vector else {grids.RESPONSE: fits._responses}) if grid else found


def _residuals(fits: Result, rows: applied.Paired) -> Array:
    if change := fits._change:
        raise ValueError(change)
    xp, model = namespace(rows.x), fits._model
    tables = {name: table for name in ("weights", "by_row") if (table := getattr(model, name)) is not None}
    tables = {
        name: xp.astype(rows.for_rows(moved_home(computed(table), rows.x)), xp.float64, copy=False)
        for name, table in tables.items()
    }
    found = rows.residuals(replace(model, **tables))
    # A row of weight zero may hold anything.
    return lazy_namespace(found).where(tables["weights"] > 0, found, 0) if "weights" in tables else found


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
    if fits._layout is None and fits.groups is None and np.ndim(A) < 3 and fits.status.ndim == 1:
        raise ValueError(_SAVED_EARLIER.format("whether they are of windows or of a stack"))
    return fits._layout == "windows" or fits.groups is not None


def _widened(array: Array, wide: Any) -> Array:
    array = dense(array)
    return array.astype(wide) if is_dask(array) else namespace(array).astype(array, wide, copy=False)
