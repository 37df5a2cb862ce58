"""A result applied to rows, where derivatives are taken through either."""

from typing import Any

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array
from ftls_gpu._gradients import live
from ftls_gpu._inputs import arrays

from . import evaluation

#: A `TLSResult`, a `BatchedTLSResult` or a `PlaneResult`, which import this module.
Result = Any


def is_needed(member: Array, *rows: Any) -> bool:
    if frameworks.is_compiling(member, *rows):
        return True
    return any(map(frameworks.is_live, (member, *rows))) and all(map(live.is_plain, (member, *rows)))


def of_one(fit: Result, A: Any, B: Any = None) -> Array:
    """The residuals of a `TLSResult`, or without B its predictions."""
    details, model = fit._details, fit._details.model
    if not frameworks.is_array(A):
        A = evaluation.with_columns_as_fitted("A", A, details)
    errors = (None, None) if B is None else details.live_errors or _errors(fit, model, details.change(), A, B)
    return _applying(fit.x, A, B).to_rows(fit.x, fit.intercept, details.intercept_remainder, False, A, B, *errors, 0)


def of_many(fits: Result, places: Array, is_table: bool, A: Any, B: Any = None) -> Array:
    """The same for a `BatchedTLSResult`. After groups, ``places`` has each row's fit."""
    errors = (None, None) if B is None else fits._live_errors or _errors(fits, fits._model, fits._change, A, B)
    x, intercept = fits.x, fits.intercept
    if places is not None:
        places = live.lent(places, x) if frameworks.is_array(x) else places
        x, intercept = x[places], intercept[places]
    return _applying(x, A, B).to_rows(x, intercept, None, is_table, A, B, *errors, fits.status.ndim)


def distances(planes: Result, points: Any) -> Array:
    remainder = planes._remainder
    if remainder is None:
        remainder = planes._centre - arrays.as_array("centroid", planes.centroid)
    return _applying(planes.axes, points).distances(planes.normal, planes.centroid, remainder, points)


def _errors(fit: Result, model: Any, change: str | None, *rows: Any) -> live.Errors:
    """The weights and errors of a fit that had no derivatives, in the framework."""
    if change:
        raise ValueError(change)
    example = next(filter(frameworks.is_array, (fit.x, *rows)))
    k = sum((*fit.x.shape[getattr(fit, "status", np.zeros(())).ndim :], 1)[:2])
    return live.Live({"rows": example}, False).errors(model, k)


def _applying(*arrays: Any) -> Any:
    if frameworks.is_compiling(*arrays):
        from ftls_gpu._gradients import compiling

        return compiling
    from ftls_gpu._gradients import applying

    return applying
