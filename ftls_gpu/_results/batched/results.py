"""The results of many fits. Every member is an array with the fits' axes first, and they pickle as they are."""

from dataclasses import dataclass, field
from typing import Any

from ftls_gpu._common import frameworks
from ftls_gpu._common.errors import AccuracyWarning, warn
from ftls_gpu._common.matrices import Array, computed, namespace, sample_of
from ftls_gpu._common.validation import has_mask, unmasked
from ftls_gpu._gradients.live import refusing
from ftls_gpu._inputs import custody, dimensions, frames
from ftls_gpu._inputs.door import admitted
from ftls_gpu._models import applied
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._results import live, storage

from . import evaluation, row_index, tables


class _Fits:
    """Pickling and `ok`, shared by `BatchedTLSResult` and `PlaneResult`."""

    status: Array

    def __getstate__(self) -> dict[str, Any]:
        return {"format": storage.FORMAT} | {name: frameworks.detached(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(storage.without_format(state))

    @property
    def ok(self) -> Array:
        """Whether each fit was solved: ``status == 0``."""
        if frameworks.is_array(self.status) or frames.is_xarray(self.status):
            return self.status == 0
        with admitted({"status": self.status}) as call:
            return call.export(call.arrays["status"] == 0)


@dataclass(frozen=True, eq=False)
class BatchedTLSResult(_Fits):
    """The fits of `batched_tls`. Each member has the fits' axes first, and is NaN where a fit has no such value.

    Attributes
    ----------
    x, intercept, cost, rank, stderr, intercept_stderr, residual_variance
        As in `TLSResult`. ``cost`` and ``residual_variance`` are float64, and a fit that is NaN has rank 0.
    rows
        The rows of nonzero weight in each fit.
    status
        0 solved; 1 nongeneric, and truncated as by `tls`; 2 too few rows; 3 a NaN or an infinity in a row of nonzero
        weight; 4 did not converge. With 2 and 3 the fit is NaN.
    groups
        The sorted labels, or None.
    inliers, threshold
        For robust fits, booleans shaped as the rows or the neighbours, and each fit's threshold; else None. ``rows``
        then counts the inliers, and status 4 also means that a distinct fit does as well, or may have been missed.
    """

    x: Array
    intercept: Array
    cost: Array
    rank: Array
    stderr: Array
    intercept_stderr: Array
    residual_variance: Array
    rows: Array
    status: Array
    groups: Array | None
    _has_intercept: bool = field(repr=False)
    _predictors: tuple[Any, ...] = field(repr=False)
    _responses: tuple[Any, ...] = field(repr=False)
    inliers: Array | None = field(default=None, repr=False)
    threshold: Array | None = None
    #: How many usable rows each robust fit has left out.
    _outliers: Array | None = field(default=None, repr=False)
    #: "stack", "groups" or "windows"; None in a result that was stored before results kept it, as are the errors.
    _layout: str | None = field(default=None, repr=False)
    #: The fields of the `ErrorModel`, whose large arrays are the caller's own.
    _errors: dict[str, Any] | None = field(default=None, repr=False)
    #: The weights and errors in their framework, if derivatives are taken through the fits. They are stored only for
    #: fits that were traced, whose ``_errors`` lack them.
    _live_errors: Any = field(default=None, repr=False)
    _was_traced: bool = field(default=False, repr=False)
    _fingerprints: custody.Fingerprints = field(default=(), repr=False)
    #: The `_change` that was found when the result was stored.
    _lost: str | None = field(default=None, repr=False)
    #: Whether there is a fit for each row; and the index of the rows, if that or the model needs it.
    _by_row: bool = field(default=False, repr=False)
    _index: Any = field(default=None, repr=False)
    #: With ``dim``, the dimensions of a fit's rows. Otherwise those of A, if it came from xarray.
    _dims: tuple[Any, ...] = field(default=(), repr=False)
    #: xarray's axes that new data must share, and that the members do not have: of the fits, and of weighted rows.
    _fit_axes: dimensions.PlainAxes = field(default=(), repr=False)
    _row_axes: dimensions.PlainAxes = field(default=(), repr=False)

    __module__ = "ftls_gpu"

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {
            "_index": row_index.stored(self._index),
            "_fingerprints": (),
            "_live_errors": tuple(map(frameworks.detached, self._live_errors)) if self._was_traced else None,
        }
        if model := self._model:
            if change := self._change:
                warn(AccuracyWarning(f"the stored fits will have no residuals: {change}"))
                state["_lost"] = change
            state["_errors"] = {name: computed(value) for name, value in vars(storage.on_host(model)).items()}
        return state

    @property
    def _change(self) -> str | None:
        """How the caller has overwritten the weights or errors, if at all."""
        return self._lost or (custody.change(self._model, self._fingerprints) if self._model else None)

    @property
    def _model(self) -> ErrorModel | None:
        return ErrorModel(**self._errors) if self._errors else None

    def conf_int(self, level: float = 0.95) -> Array:
        """Shaped (..., parameters, 2): (low, high) for ``x.ravel()`` and then any intercepts, as in `TLSResult`."""
        return refusing("conf_int", evaluation.conf_int(self, level), self.x)

    def predict(self, A: Any, *, groups: Any = None) -> Array:
        """``A @ x + intercept``, with each row's own fit. A row with a NaN gets NaN.

        After a stack, ``A`` is a stack with any number of rows. After groups, it is any rows, with their ``groups``.
        After windows, it has one row for each fit.
        """
        return evaluation.predict(self, A, groups)

    def residuals(self, A: Any, B: Any, *, groups: Any = None) -> Array:
        """Each row's distance from its own fit in units of its error, shaped as ``B`` and positive above the fit.

        The rows are given as to `predict`. If they had weights or errors of their own, they must be the same rows.
        """
        return evaluation.residuals(self, A, B, groups)

    def summary(self) -> str:
        """The number of fits of each status, and the spread of each coefficient over those that are ok."""
        return tables.describe(self)

    def to_frame(self) -> Any:
        """A pandas frame with a row for each fit, indexed by its row, its label, its coordinates or its place."""
        return tables.frame(self)


@dataclass(frozen=True, eq=False)
class PlaneResult(_Fits):
    """The planes of `fit_plane`. Each member has the planes' axes first.

    Attributes
    ----------
    centroid
        The weighted mean of the points, which lies in the plane.
    axes
        Orthonormal rows, by falling spread: the first is the best line, and the last is `normal`. The largest
        component of each is positive, unless the normal faces a viewpoint.
    spread
        The root mean square of the points along each axis.
    cost
        The weighted sum of their squared distances from the plane, in float64.
    rows
        The points of nonzero weight.
    status
        0 solved; 1 the normal is not unique; 2 too few points; 3 a NaN or an infinity; 4 did not converge. With 2 and 3
        the plane is NaN.
    groups
        The sorted labels, or None.
    inliers, threshold
        For robust fits, booleans shaped as the rows or the neighbours, and each fit's threshold; else None. ``rows``
        then counts the inliers, and status 4 also means that a distinct fit does as well, or may have been missed.
    """

    axes: Array
    spread: Array
    cost: Array
    rows: Array
    status: Array
    groups: Array | None
    centroid: Array
    #: The centroid in float64, on which distances depend far from the origin.
    _centre: Array = field(repr=False)
    _coordinates: tuple[Any, ...] = field(repr=False)
    inliers: Array | None = field(default=None, repr=False)
    threshold: Array | None = None
    #: How many usable rows each robust fit has left out.
    _outliers: Array | None = field(default=None, repr=False)
    #: If derivatives are taken through the planes, what rounding took from the centroid.
    _remainder: Array | None = field(default=None, repr=False)
    #: The dimensions of the points, if they came from xarray; and the name, size and labels of each axis of the planes.
    _dims: tuple[Any, ...] = field(default=(), repr=False)
    _planes: dimensions.PlainAxes = field(default=(), repr=False)

    __module__ = "ftls_gpu"

    @property
    def normal(self) -> Array:
        """The unit normal. It faces the viewpoint; with none, its largest component is positive."""
        return self.axes[..., -1, :]

    def distance(self, points: Any) -> Array:
        """The signed distances of points from the planes, positive on the side of `normal`.

        One plane takes any shape (..., k). Many planes take one point each, shaped as `centroid`, or with one more
        axis, (..., r, k), r points each. Leading axes broadcast.
        """
        if frameworks.is_array(points) and live.is_needed(self.axes, points):
            return live.distances(self, points)
        dimensions.check_not_transposed("points", points, self._dims, "the fitted points had")
        own = dimensions.axes(points)
        leading = own[: -2 if len(own) > self._centre.ndim else -1]
        dimensions.check_against(self._planes, self.groups, "points", leading, frames.dims(points))
        points = frames.with_columns_as("points", points, self._coordinates, "the points that were fitted")
        if len(getattr(points, "shape", ())) == 1:
            points = frames.with_rows_as("points", points, self._coordinates, "the points that were fitted")
        if live.is_needed(self.axes, points):
            return live.distances(self, points)
        with admitted(
            {"the plane": frameworks.detached(self.axes), "its centroid": self._centre, "points": points}
        ) as call:
            axes, centre, points = call.arrays.values()
            points = unmasked("points", computed(points)) if has_mask(sample_of(points)) else points
            xp, (normal, centre) = namespace(axes), applied.beside_points(points, axes[..., -1, :], centre)
            single = points.dtype == axes.dtype == xp.float32
            distances = xp.sum((points - centre) * normal, axis=-1)
            return refusing(
                "these points", call.export(xp.astype(distances, xp.float32) if single else distances), self.axes
            )
