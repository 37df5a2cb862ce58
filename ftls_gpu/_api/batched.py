"""Many small fits in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from ftls_gpu._common.errors import AccuracyWarning, NongenericWarning, warn
from ftls_gpu._common.matrices import Array, is_cupy, to_numpy
from ftls_gpu._inputs import custody, dimensions, frames
from ftls_gpu._inputs.batched import door, grids
from ftls_gpu._inputs.batched.windows import WindowOptions
from ftls_gpu._inputs.column_options import omits
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._models import many
from ftls_gpu._passes.batched.batch import Results, Status
from ftls_gpu._passes.batched.layouts import Groups, Stack, Windows
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._results.batched import tables
from ftls_gpu._results.batched.results import BatchedTLSResult, PlaneResult
from ftls_gpu._solvers.batched.planes import facing

from . import options


def batched_tls(
    A: Any,
    B: Any,
    *,
    groups: Any = None,
    window: Any = None,
    min_rows: int | None = None,
    times: Any = None,
    dim: Any = None,
    fit_intercept: bool = False,
    exact_columns: Any = (),
    weights: Any = None,
    noise_std: Any = None,
    noise_cov: Any = None,
    absolute_noise: bool = False,
    nan_policy: Literal["propagate", "omit"] = "propagate",
    robust: bool = False,
    threshold: float | None = None,
) -> BatchedTLSResult:
    """Many total least squares fits, each as accurate as `tls`, and none affected by another.

    A fit that fails has a nonzero ``status``. On the host one warning counts those; on a GPU the call does not wait,
    so ``status`` is the only report.

    Parameters
    ----------
    A, B
        A stack: ``A`` is (..., r, n), and ``B`` is (..., r) or (..., r, d). Leading axes broadcast. With ``groups`` or
        ``window`` they are as in `tls`.
    groups
        A label for each row, in any order. There is a fit for each label, in sorted order.
    window
        Alone, fit i is of rows i to ``i + window - 1``. With ``min_rows``, ``times`` or ``groups`` there is a fit for
        each row instead, of the window that ends at that row and lies within its group, as in pandas' ``rolling``.
    min_rows
        A window with fewer usable rows has status 2, with no warning. By default it is ``window``, or for a span of
        time the fewest rows that make a fit.
    times
        The time of each row, which must not fall within a group. ``window`` is then a span, such as ``"30D"``, a
        timedelta or a number, and holds the times in (t − window, t]. A ``DatetimeIndex`` of the data serves too.
    dim
        For xarray, the dimension or dimensions that hold a fit's rows. ``A`` is a DataArray, or a Dataset with a
        variable for each predictor. Arguments broadcast by name, and the members of the result are DataArrays.
    fit_intercept, exact_columns, absolute_noise, robust, threshold
        As in `tls`. Windows cannot be robust.
    weights
        A precision for each row, shaped as the rows are. A row of weight zero may hold anything, so zeros pad a ragged
        stack.
    noise_std
        The errors of the columns of ``A`` and then ``B``, of shape (k,); or (..., r, k), one for each entry.
    noise_cov
        Instead, the covariance of a row's errors, of shape (k, k); or (..., r, k, k), one for each row.
    nan_policy : {"propagate", "omit"}
        A row with a NaN, a null or a masked entry gives its fits status 3, or is left out of them.

    Examples
    --------
    >>> x, y = [0.0, 1.0, 2.0, 0.0, 1.0, 2.0], [1.0, 3.0, 5.0, 4.0, 3.0, 2.0]
    >>> fits = batched_tls(x, y, groups=["a", "a", "a", "b", "b", "b"], fit_intercept=True)
    >>> fits.x[:, 0].round(12), fits.intercept.round(12)
    (array([ 2., -1.]), array([1., 4.]))
    """
    model = ModelOptions(fit_intercept, exact_columns, weights, noise_std, noise_cov, absolute_noise)
    windows, omitting = WindowOptions(window, min_rows, times), omits(nan_policy, "propagate")
    if (outliers := options.outliers(robust, threshold)) and window is not None:
        raise ValueError("windows cannot be robust, as each would need a search of its own; pass them as a stack")
    with door.regressions(A, B, model, groups, windows, dim, omitting) as call:
        (results, inliers), batch = _solved(call, outliers, tables.REGRESSIONS), call.batch
        predictors, responses = call.names
        of_b = {grids.RESPONSE: (batch.d, responses)} if call.response_shape else {}
        of_x = {grids.PREDICTOR: (batch.k - batch.d, predictors)} | of_b
        axes = {"x": of_x, "stderr": of_x, "intercept": of_b, "intercept_stderr": of_b}
        members = _published(call, results, {name: [size for size, _ in own.values()] for name, own in axes.items()})
        if call.grid:
            added = {name: {key: labels for key, (_, labels) in own.items()} for name, own in axes.items()}
            members = {name: call.grid.by_fit(member, added.get(name, {})) for name, member in members.items()}
            inliers = None if inliers is None else call.grid.by_row(inliers, {})
        kept, skipped = _kept(call), getattr(batch.layout, "skipped", 0)
        has_tables = kept.weights is not None or kept.varies
        has_index = call.index is not None and (call.by_row or has_tables)
        return BatchedTLSResult(
            **members,
            groups=call.groups,
            inliers=inliers,
            _has_intercept=batch.model.intercept,
            _predictors=predictors,
            _responses=responses,
            _layout={Stack: "stack", Windows: "windows"}.get(type(batch.layout), "groups"),
            _errors=vars(kept),
            _fingerprints=custody.fingerprints_of(kept),
            _by_row=call.by_row,
            _index=call.index[skipped:] if has_index else None,
            _dims=tuple(call.grid.rows) if call.grid else frames.dims(A),
            _fit_axes=dimensions.kept(call.axes),
            _row_axes=dimensions.kept(call.row_axes if has_tables else ()),
        )


def fit_plane(
    points: Any,
    *,
    neighbors: Any = None,
    weights: Any = None,
    groups: Any = None,
    viewpoint: Any = None,
    nan_policy: Literal["propagate", "omit"] = "propagate",
    robust: bool = False,
    threshold: float | None = None,
) -> PlaneResult:
    """The plane that lies closest to some points, or many such planes. No coordinate is singled out.

    Parameters
    ----------
    points
        (m, k), or a stack (..., r, k). With k = 2 the plane is a line.
    neighbors
        (b, r) rows of ``points``, as a KD-tree returns them, for b planes. −1 and m stand for none. They may also be
        ragged: a list of rows for each plane, or a sparse (b, m) matrix whose stored entries are the neighbours.
    weights
        A precision for each point.
    groups
        A label for each point. There is a plane for each label, in sorted order.
    viewpoint
        A point that the normals face, or one for each plane.
    nan_policy : {"propagate", "omit"}
        As in `batched_tls`.
    robust, threshold
        As in `tls`. With a threshold, each plane is the one that the most points lie close to.

    Examples
    --------
    >>> wall = fit_plane([[2.0, 0.0, 0.0], [2.0, 1.0, 0.0], [2.0, 0.0, 3.0], [2.0, 1.0, 3.0]])
    >>> wall.normal.round(12), wall.distance([[5.0, 1.0, 1.0]]).round(12)
    (array([1., 0., 0.]), array([3.]))
    """
    outliers = options.outliers(robust, threshold)
    with door.planes(points, neighbors, weights, groups, viewpoint, omits(nan_policy, "propagate")) as call:
        (results, inliers), batch = _solved(call, outliers, tables.PLANES), call.batch
        if call.viewpoint is not None:
            results["axes"] = facing(results["axes"], results["centroid"], call.viewpoint)
        xp, centre = batch.xp, results["centroid"]
        results["centroid"] = xp.astype(centre, batch.dtype, copy=False)
        shapes = {name: member.shape[1:] for name, member in results.items()}
        return PlaneResult(
            **_published(call, results, shapes),
            groups=call.groups,
            inliers=inliers,
            # Not exported, as JAX would round it to float32.
            _centre=xp.reshape(centre, (*batch.shape, batch.k)),
            _coordinates=call.names[0],
            _dims=frames.dims(points),
            _planes=dimensions.kept(call.axes),
        )


def _solved(call: door.Call, outliers: options.Outliers | None, meanings: Sequence[str]) -> tuple[Results, Any]:
    """The results, with their warning issued; and any inliers, as the caller gets them."""
    batch = call.batch
    if not outliers:
        _report((results := many.solve(batch))["status"], meanings, expects_too_few=call.by_row)
        return results, None
    if not isinstance(batch.layout, Groups) and batch.count and batch.sizes[0] < (fewest := batch.fewest_rows + 2):
        raise ValueError(f"a robust fit needs at least {fewest} rows to tell an outlier; these have {batch.sizes[0]}")
    results = many.through_outliers(batch, call.model, outliers.threshold, by_row=call.groups is not None)
    _report(results["status"], (*meanings[:-1], tables.IN_DOUBT))
    inliers = results.pop("inliers")
    if call.as_neighbors:
        return results, call.as_neighbors(inliers, call.export)
    return results, call.export(
        inliers if inliers.ndim == 1 else batch.xp.reshape(inliers, (*batch.shape, inliers.shape[1]))
    )


def _kept(call: door.Call) -> ErrorModel:
    """The model for a result to keep. A window's weight and errors are those of its last row."""
    model, skipped = call.model, getattr(call.batch.layout, "skipped", 0)
    weights, by_row = (
        None if table is None else custody.kept(table[skipped:, ...]) for table in (model.weights, model.by_row)
    )
    return replace(model, weights=weights, by_row=by_row)


def _published(call: door.Call, results: Results, shapes: Mapping[str, Sequence[int]]) -> dict[str, Any]:
    """The members in the caller's library, with the fits' own axes."""
    batch = call.batch
    return {
        name: call.export(batch.xp.reshape(member, (*batch.shape, *shapes.get(name, ()))))
        for name, member in results.items()
    }


def _report(status: Array, meanings: Sequence[str], expects_too_few: bool = False) -> None:
    if is_cupy(status):
        return
    status = to_numpy(status)
    if (status := status * (status != int(Status.TOO_FEW_ROWS)) if expects_too_few else status).any():
        kind = NongenericWarning if status.max() == Status.DEGENERATE else AccuracyWarning
        warn(kind(tables.faults(status, meanings)))
