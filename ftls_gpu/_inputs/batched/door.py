"""Conversion of stacks, groups, windows and neighbour lists to a `Batch` of many fits.

Shapes and options are checked here. The numbers in the data are not, since each fit reports its own.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._backends.grouping import grouped
from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, computed, dense, is_sparse
from ftls_gpu._common.validation import unmasked
from ftls_gpu._inputs import arrays, dimensions, dlpack, door, frames, labels, masks
from ftls_gpu._inputs.column_options import exact_places
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._passes.batched.batch import Batch
from ftls_gpu._passes.batched.layouts import Groups
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._process.devices import moved_home

from . import assembly, errors, grids, shapes
from .groups import group_labels
from .neighbors import AsGiven
from .neighbors import neighbors as neighbors_layout
from .windows import WindowOptions, windows


class Call(NamedTuple):
    """The converted arguments of `batched_tls` or `fit_plane`."""

    batch: Batch
    #: The errors as they were given: not broadcast, not unmixed, and with no weights for masks.
    model: ErrorModel
    #: A and B, or the points, with their last two axes and before any broadcasting.
    parts: tuple[Array, ...]
    export: Callable[[Array], Array]
    #: The sorted labels of the groups, or None.
    groups: Array | None
    #: The names of the columns of A or of the points, and of B; empty if they have none.
    names: tuple[tuple[Any, ...], tuple[Any, ...]]
    #: The shape of one row of B: empty if it is a vector.
    response_shape: tuple[int, ...] = ()
    #: Whether there is a fit for each row, and the pandas index of a table's rows, or None.
    by_row: bool = False
    index: Any = None
    grid: grids.Grid | None = None
    #: xarray's axes along which the fits lie, unless there is a grid; and those of a stack's rows.
    axes: tuple[dimensions.Axis, ...] = ()
    row_axes: tuple[dimensions.Axis, ...] = ()
    #: The points that the normals face, or None.
    viewpoint: Array = None
    #: For ragged neighbours; else None.
    as_neighbors: AsGiven | None = None


@contextlib.contextmanager
def regressions(
    A: Any, B: Any, options: ModelOptions, groups: Any, window: WindowOptions, dim: Any, omits: bool
) -> Iterator[Call]:
    """Check and convert the arguments of `batched_tls`. Inside the context, the data's device is current."""
    window.check()
    window = window._replace(times=window.times.compute()) if frames.is_dask_frame(window.times) else window
    intercept, absolute = options.flags()
    is_table, grid, own = groups is not None or window.window is not None, None, dict[str, labels.Labels]()
    if dim is not None:
        if is_table:
            raise ValueError("dim says which rows make a fit, and so do groups and window; give one")
        stack, own, grid = grids.as_stack({"A": A, "B": B} | options._asdict(), dim)
        A, B, options = stack.pop("A"), stack.pop("B"), ModelOptions(**stack)
    by_row = errors.by_row(options)
    named = {"A": A, "B": B, "weights": options.weights} | by_row
    own = own or {name: frames.labels(named[name], options.noise_std) for name in ("A", "B")}
    given, hidden = _in_step(named, {"groups": groups, "times": window.times}, is_table, omits)
    with door.admitted(given) as (plain, export):
        if is_table:
            a, b, vector = shapes.as_table("A", plain["A"]), shapes.as_table("B", plain["B"]), plain["B"].ndim == 1
            if a.shape[0] != b.shape[0]:
                raise ValueError(f"A has {a.shape[0]} rows but B has {b.shape[0]}; each needs one for each observation")
        else:
            a = shapes.as_stack("A", plain["A"])
            vector = shapes.holds_vectors(plain["B"].shape, a.shape, own["B"].dims, own["A"].dims)
            dimensions.check(named, {"A": plain["A"].ndim > 1, "B": not vector, "noise_std": 1, "noise_cov": 2})
            b = shapes.as_stack("B", plain["B"][..., None] if vector else plain["B"])
        n, d = a.shape[-1], b.shape[-1]
        # A frame that holds a response for each fit has columns that are not B's.
        responses = own["B"] if plain["B"].ndim == 1 or not vector or grid else labels.Labels()
        columns, exact = (
            own["A"].padded(n) + responses.padded(d),
            exact_places(n, own["A"].columns, options.exact_columns),
        )
        scales = None
        if not by_row and frameworks.computes_in_place():
            scales, options = errors.traced_scales(options, n + d, exact)
        std, correlation = errors.of_columns(options._replace(**dict.fromkeys(by_row)), columns, exact, (a, b))
        for name, value in by_row.items():
            # What is under a mask may be negative.
            table = np.where(hidden[name], np.nan, plain[name]) if name in hidden else plain[name]
            plain[name] = errors.as_table(name, dense(table), value, columns, (a, b))

        layout, found = (None, None) if groups is None else _groups(a, groups, plain.get("weights"))
        indexes = map(frames.index, (A, B, window.times, groups, options.weights) if is_table else ())
        index, min_rows = next((index for index in indexes if index is not None), None), None
        if window.window is not None:
            if index is None and not window.is_plain(groups) and (lazy := list(filter(frames.is_dask_frame, (A, B)))):
                index = lazy[0].index.compute()
            (layout, min_rows), found = windows(window, a, layout, index), None
        model = ErrorModel(intercept, a.shape[-2], std=std, correlation=correlation, absolute=absolute)
        rows_of = {"A": int(plain["A"].ndim > 1), "B": int(not vector), "noise_std": 1, "noise_cov": 2}
        batch, model = assembly.batch_of({"A": a, "B": b}, plain, layout, model, _by_row(hidden, rows_of), omits)
        axes = (
            () if is_table else max(grids.leading_axes(A, rows_of["A"]), grids.leading_axes(B, rows_of["B"]), key=len)
        )
        yield Call(
            replace(batch, min_rows=min_rows or 0, traced_scales=scales),
            model,
            (a, b),
            export,
            _exported(found, groups),
            names=(own["A"].columns, responses.columns),
            response_shape=() if vector else (d,),
            by_row=min_rows is not None,
            index=index,
            grid=grid,
            axes=axes[:-1],
            row_axes=grid.row_axes if grid else axes[-1:],
        )


@contextlib.contextmanager
def planes(points: Any, neighbors: Any, weights: Any, groups: Any, viewpoint: Any, omits: bool) -> Iterator[Call]:
    """Check and convert the arguments of `fit_plane`. Inside the context, the data's device is current."""
    if groups is not None and neighbors is not None:
        raise ValueError("groups and neighbors both say which points make a plane; give one")
    named, is_table = {"points": points, "weights": weights}, groups is not None or neighbors is not None
    given, hidden = _in_step(named, {"groups": groups}, is_table, omits)
    if not is_table:
        dimensions.check(named, {"points": 1})
    if frames.dims(points)[:1] and frames.dims(points)[:1] == frames.dims(neighbors)[1:]:
        wanted = frames.dims(neighbors)[::-1]
        dimensions.check_not_transposed("neighbors", neighbors, wanted, "a row for each point needs")
    with door.admitted(given) as (plain, export):
        cloud, names = plain["points"], frames.labels(points).columns
        if cloud.ndim < 2 or cloud.shape[-1] < 2:
            raise ValueError(
                f"points must have a row for each point, of at least 2 coordinates; got shape {cloud.shape}"
            )
        if errors.is_complex(cloud):
            raise TypeError("points must be real; for complex data, use batched_tls")
        cloud = (shapes.as_table if is_table else shapes.as_stack)("points", cloud)
        layout, found = (None, None) if groups is None else _groups(cloud, groups, plain.get("weights"))
        as_given = None
        if neighbors is not None:
            layout, as_given = neighbors_layout(cloud, neighbors)
            plain |= {} if weights is None else {"weights": computed(plain["weights"])}
        model = ErrorModel(True, cloud.shape[-2], std=np.ones(cloud.shape[-1]))
        batch, model = assembly.batch_of({"points": cloud}, plain, layout, model, _by_row(hidden, {"points": 1}), omits)
        axes = dimensions.axes(neighbors)[:1] if frames.is_xarray(neighbors) else dimensions.axes(points)[:-2]
        dimensions.check_against(
            dimensions.kept(axes), found, "viewpoint", dimensions.axes(viewpoint)[:-1], frames.dims(viewpoint)
        )
        if neighbors is not None and frames.ndim(viewpoint) == 2:
            labels.check_rows({"points": frames.index(points), "viewpoint": frames.index(viewpoint)})
        facing = None if viewpoint is None else _viewpoint(viewpoint, batch, names)
        yield Call(
            batch,
            model,
            (cloud,),
            export,
            _exported(found, groups),
            (names, ()),
            axes=axes,
            viewpoint=facing,
            as_neighbors=as_given,
        )


def _viewpoint(value: Any, batch: Batch, names: tuple[Any, ...]) -> Array:
    """The viewpoint of each plane, in float64 and beside the data."""
    in_order = frames.with_rows_as if frames.ndim(value) == 1 else frames.with_columns_as
    array = computed(
        arrays.as_array("viewpoint", frameworks.detached(in_order("viewpoint", value, names, "the points")))
    )
    shape, each = tuple(array.shape), (*batch.shape, batch.k)
    if shape[-1:] != (batch.k,) or shapes.common(shape, each) != each or is_sparse(array) or errors.is_complex(array):
        raise ValueError(
            f"viewpoint must be a real point of shape ({batch.k},), or one for each plane, {each}; got shape {shape}"
        )
    if isinstance(array, np.ndarray):
        if not np.isfinite(array := unmasked("viewpoint", array)).all():
            raise ValueError("viewpoint has a NaN or an infinity; for a direction, give a point far along it")
        array = batch.beside(array)
    xp, array = batch.xp, arrays.as_arrays({"points": batch.parts[0], "viewpoint": array})["viewpoint"]
    return xp.reshape(xp.broadcast_to(xp.astype(array, xp.float64, copy=False), each), (-1, batch.k))


def _in_step(
    named: Mapping[str, Any], others: Mapping[str, Any], is_table: bool, omits: bool
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Check the labels of the rows. Return the arguments that were given, without their masks, and those masks."""
    given = {name: value for name, value in named.items() if value is not None or name in ("A", "B", "points")}
    # The first axis of a stack need not be its rows, so xarray's are left to `dimensions.check`.
    by_first_axis = is_table or any(map(frames.is_dask_frame, given.values()))
    compared = {name: value for name, value in given.items() if by_first_axis or not frames.is_xarray(value)}
    given |= door.in_step(compared, others=others)
    if omits:
        given = {name: masks.gaps_as_nan(name, value, keep_mask=name != "weights") for name, value in given.items()}
    bare, hidden = masks.taken_off({name: value for name, value in given.items() if name != "weights"})
    return given | bare, hidden


def _by_row(hidden: Mapping[str, Array], column_axes: Mapping[str, int]) -> dict[str, Array]:
    """Which rows of each argument have a masked entry."""
    return {name: mask.any(axis=tuple(range(-column_axes[name], 0))) for name, mask in hidden.items()}


def _exported(found: Array | None, groups: Any) -> Array | None:
    return None if found is None else dlpack.lender(groups)(found)


def _groups(table: Array, groups: Any, weights: Array) -> tuple[Any, Array]:
    """The groups of the table's rows, and their sorted labels."""
    keys, decode = group_labels(groups, table, weights)
    distinct, starts, order = grouped(keys)
    starts, order = (index if index is None else moved_home(index, table) for index in (starts, order))
    return Groups(starts, order), decode(distinct)
