"""From the arguments of `batched_tls` or `fit_plane` to a result."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ftls_gpu._common import frameworks
from ftls_gpu._common.errors import AccuracyWarning, NongenericWarning, warn
from ftls_gpu._common.matrices import Array, is_cupy, namespace, to_numpy
from ftls_gpu._gradients import attaching
from ftls_gpu._gradients import live as lives
from ftls_gpu._gradients.live import Live
from ftls_gpu._inputs import custody, dimensions, frames
from ftls_gpu._inputs.batched import door, grids
from ftls_gpu._inputs.batched.windows import WindowOptions
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._models import many
from ftls_gpu._passes.batched.batch import Results, Status
from ftls_gpu._passes.batched.layouts import Groups, Stack, Windows
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._results.batched import tables
from ftls_gpu._results.batched.results import BatchedTLSResult, PlaneResult
from ftls_gpu._solvers.batched.planes import facing

from .options import Outliers

_NOT_DIFFERENTIABLE = "stderr", "intercept_stderr", "threshold"


class _Solved(NamedTuple):
    results: Results
    #: As `robust.many.solve` gives them, or None.
    inliers: Array


def regressions(
    A: Any,
    B: Any,
    model: ModelOptions,
    groups: Any,
    windows: WindowOptions,
    dim: Any,
    omits: bool,
    outliers: Outliers | None,
    is_traced: bool = False,
) -> BatchedTLSResult:
    if outliers and windows.window is not None:
        raise ValueError("windows cannot be robust, as each would need a search of its own; pass them as a stack")
    named = {"A": A, "B": B, "weights": model.weights, "noise_std": model.noise_std, "noise_cov": model.noise_cov}
    live = lives.of(named, is_traced)
    with contextlib.ExitStack() as context:
        named = _entered(context, live, named, outliers or groups is not None or windows.times is not None)
        A, B = named.pop("A"), named.pop("B")
        call = context.enter_context(door.regressions(A, B, model._replace(**named), groups, windows, dim, omits))
        (results, by_place), batch = _solved(call, outliers, tables.REGRESSIONS), call.batch
        skipped, (predictors, responses) = getattr(batch.layout, "skipped", 0), call.names
        of_b = {grids.RESPONSE: (batch.d, responses)} if call.response_shape else {}
        of_x = {grids.PREDICTOR: (batch.k - batch.d, predictors)} | of_b
        axes = {"x": of_x, "stderr": of_x, "intercept": of_b, "intercept_stderr": of_b}
        members = _published(call, results, {name: [size for size, _ in own.values()] for name, own in axes.items()})
        kept = _kept(replace(call.model, weights=None, by_row=None) if live and live.is_traced else call.model, skipped)
        inliers, fingerprints = _as_given(call, by_place), custody.fingerprints_of(kept)
    errors = live.errors(call.model, batch.k) if live else None
    if live and errors:
        members = _with_derivatives(live, call, errors, members, results, by_place)
    if call.grid:
        added = {name: {key: labels for key, (_, labels) in own.items()} for name, own in axes.items()}
        members = {name: call.grid.by_fit(member, added.get(name, {})) for name, member in members.items()}
        inliers = None if inliers is None else call.grid.by_row(inliers, {})
    has_tables = call.model.weights is not None or call.model.varies
    return BatchedTLSResult(
        **members,
        groups=call.groups,
        inliers=inliers,
        _has_intercept=batch.model.intercept,
        _predictors=predictors,
        _responses=responses,
        _layout={Stack: "stack", Windows: "windows"}.get(type(batch.layout), "groups"),
        _errors=vars(kept),
        _live_errors=errors.kept(skipped) if errors else None,
        _was_traced=bool(live and live.is_traced),
        _fingerprints=fingerprints,
        _by_row=call.by_row,
        _index=call.index[skipped:] if call.index is not None and (call.by_row or has_tables) else None,
        _dims=tuple(call.grid.rows) if call.grid else frames.dims(A),
        _fit_axes=dimensions.kept(call.axes),
        _row_axes=dimensions.kept(call.row_axes if has_tables else ()),
    )


def planes(
    points: Any,
    neighbors: Any,
    weights: Any,
    groups: Any,
    viewpoint: Any,
    omits: bool,
    outliers: Outliers | None,
    is_traced: bool = False,
) -> PlaneResult:
    named = {"points": points, "weights": weights, "neighbors": neighbors, "viewpoint": viewpoint}
    live = lives.of(named, is_traced)
    with contextlib.ExitStack() as context:
        named = _entered(context, live, named, outliers or groups is not None)
        call = context.enter_context(door.planes(**named, groups=groups, omits=omits))
        (results, by_place), batch = _solved(call, outliers, tables.PLANES), call.batch
        if call.viewpoint is not None:
            results["axes"] = facing(results["axes"], results["centroid"], call.viewpoint)
        xp, centre = batch.xp, results["centroid"]
        results["centroid"] = xp.astype(centre, batch.dtype, copy=False)
        if live or frameworks.is_array(points):
            results["_remainder"] = xp.astype(centre - results["centroid"], batch.dtype)
        members = _published(call, results, {name: member.shape[1:] for name, member in results.items()})
        inliers, centre = _as_given(call, by_place), xp.reshape(centre, (*batch.shape, batch.k))
    if live:
        members = _with_derivatives(live, call, live.errors(call.model, batch.k), members, results, by_place)
    return PlaneResult(
        **members,
        groups=call.groups,
        inliers=inliers,
        _centre=centre,  # Not exported, as JAX would round it to float32.
        _coordinates=call.names[0],
        _dims=frames.dims(points),
        _planes=dimensions.kept(call.axes),
    )


def _entered(
    context: contextlib.ExitStack, live: Live | None, named: Mapping[str, Any], needs_values: Any
) -> dict[str, Any]:
    """Enter the solver's context, and return the arguments that it gets."""
    if not live:
        return dict(named)
    if live.is_traced and needs_values:
        raise TypeError(
            "groups, times and robust fits depend on the values, so they cannot run under jit, vmap or torch.func; "
            "make the call outside those, or pass a stack with weights"
        )
    context.enter_context(live.solving())
    return live.detached(named)


def _solved(call: door.Call, outliers: Outliers | None, meanings: Sequence[str]) -> _Solved:
    """Solve the fits, and issue the warning about those that are not ok."""
    batch = call.batch
    if not outliers:
        _report((results := many.solve(batch))["status"], meanings, expects_too_few=call.by_row)
        return _Solved(results, None)
    if not isinstance(batch.layout, Groups) and batch.count and batch.sizes[0] < (fewest := batch.fewest_rows + 2):
        raise ValueError(f"a robust fit needs at least {fewest} rows to tell an outlier; these have {batch.sizes[0]}")
    results = many.through_outliers(batch, call.model, outliers.threshold)
    _report(results["status"], (*meanings[:-1], tables.IN_DOUBT))
    return _Solved(results, results.pop("inliers"))


def _report(status: Array, meanings: Sequence[str], expects_too_few: bool = False) -> None:
    if is_cupy(status) or frameworks.is_array(status):
        return
    status = to_numpy(status)
    if (status := status * (status != int(Status.TOO_FEW_ROWS)) if expects_too_few else status).any():
        kind = NongenericWarning if status.max() == Status.DEGENERATE else AccuracyWarning
        warn(kind(tables.faults(status, meanings)))


def _as_given(call: door.Call, inliers: Array) -> Any:
    """The inliers in the caller's library, shaped as the rows or the neighbours."""
    batch = call.batch
    if inliers is None:
        return None
    if call.as_neighbors:
        return call.as_neighbors(inliers, call.export)
    if isinstance(batch.layout, Groups):
        return call.export(inliers if batch.order is None else batch.xp.take(inliers, many.places_of_rows(batch.order)))
    return call.export(batch.xp.reshape(inliers, (*batch.shape, inliers.shape[1])))


def _with_derivatives(
    live: Live, call: door.Call, errors: lives.Errors, members: Results, results: Results, inliers: Array
) -> Results:
    """The published ``members``, in the framework. ``results`` are the same with one leading axis."""
    xp, members = namespace(live.example), {name: live.lent(member) for name, member in members.items()}
    if not call.batch.count:
        return members
    flat = {name: xp.reshape(member, tuple(results[name].shape)) for name, member in members.items()}
    found, in_doubt = attaching.to_batch(live, call.batch, call.parts, errors, flat, inliers)
    if live.is_traced or is_cupy(call.batch.parts[0]):
        found["status"] = xp.where(in_doubt & (flat["status"] == 0), int(Status.NOT_CONVERGED), flat["status"])
    elif doubts := int(in_doubt.sum()):
        warn(AccuracyWarning(f"{doubts:,} of the fits are not unique, or nearly so, and have no reliable gradient"))
    cost = found["cost"]
    if call.batch.d:
        freedom = (flat["rows"] - flat["rank"] - int(call.batch.model.intercept)) * call.batch.d
        change = (cost - frameworks.detached(cost)) / xp.where(freedom > 0, freedom, 1)
        found["residual_variance"] = flat["residual_variance"] + xp.where(freedom > 0, change, 0.0)
    found |= {name: lives.refusing(name, flat[name], cost) for name in _NOT_DIFFERENTIABLE if name in flat}
    return members | {name: xp.reshape(member, tuple(members[name].shape)) for name, member in found.items()}


def _kept(model: ErrorModel, skipped: int) -> ErrorModel:
    """The model for a result to keep. A window's weight and errors are those of its last row."""
    weights, by_row = (
        None if table is None else custody.kept(table[skipped:, ...]) for table in (model.weights, model.by_row)
    )
    return replace(model, weights=weights, by_row=by_row)


def _published(call: door.Call, results: Results, shapes: Mapping[str, Sequence[int]]) -> dict[str, Any]:
    """The members in the caller's library, with the fits' own axes."""
    xp, lead = call.batch.xp, call.batch.shape
    return {name: call.export(xp.reshape(member, (*lead, *shapes.get(name, ())))) for name, member in results.items()}
