"""How results are pickled: as a format number and plain values, so that the code behind them is free to move.

Since format 2, the state of a result is a dict of its fields. Each private object in it is a *record*: a dict of that
object's fields, and its kind. So the kinds below and the names of their fields are the format. To change one, raise
`FORMAT` and add a step to `restored`. Format 3 only has more fields, whose defaults stand for format 2.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.errors import AccuracyWarning, warn
from ftls_gpu._common.matrices import Array, computed, is_cupy, to_numpy
from ftls_gpu._models.covariance import FromMoments, Known
from ftls_gpu._models.distances import ModelCorrection, RowCorrection
from ftls_gpu._models.transform import Coordinates, Correction
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._passes.mixing import Mixing
from ftls_gpu._solvers.solution.fit import Moments
from ftls_gpu._solvers.solution.shrinkage import Shrinkage
from ftls_gpu._solvers.solution.subspace import Subspace

from . import format1
from .details import Details
from .trend import Sample

FORMAT = 3

_CLASSES: dict[str, Any] = {
    "details": Details,
    "subspace": Subspace,
    "shrinkage": Shrinkage,
    "correction": Correction,
    "row correction": RowCorrection,
    "model correction": ModelCorrection,
    "error model": ErrorModel,
    "coordinates": Coordinates,
    "mixing": Mixing,
    "known covariance": Known,
    "covariance from moments": FromMoments,
    "moments": Moments,
}
_KINDS = {kind: name for name, kind in _CLASSES.items()}


def stored(fields: dict[str, Any]) -> dict[str, Any]:
    """The state to pickle, from the fields of a result."""
    # CuPy's arrays load on whichever device is current, which need not be that of x. So private ones go to the host.
    details = on_host(fields["_details"]._replace(live_errors=None))
    fields = {name: frameworks.detached(value) for name, value in fields.items()}
    if change := details.change():
        warn(AccuracyWarning(f"the stored result will refuse to compute from its weights or errors: {change}"))
    return {"format": FORMAT} | {name: _as_record(value) for name, value in (fields | {"_details": details}).items()}


def on_host(value: Any) -> Any:
    if isinstance(value, Details):
        prints = tuple((name, tuple(map(to_numpy, parts))) for name, parts in value.fingerprints)
        value = value._replace(fingerprints=prints)
    return with_arrays(value, lambda array: array.get() if is_cupy(array) else array)


def with_arrays(value: Any, function: Callable[[Array], Array]) -> Any:
    """Copy a private object of a result, with ``function`` applied to each array of floats within it."""
    if type(value) in _KINDS:
        return type(value)(**{name: with_arrays(getattr(value, name), function) for name in _field_names(value)})
    is_floats = getattr(getattr(value, "dtype", None), "kind", "") in ("f", "c") and not isinstance(value, np.generic)
    return function(computed(value)) if is_floats else value


def restored(state: dict[str, Any]) -> dict[str, Any]:
    """The fields of a result, from a state of any format up to ours."""
    fields = without_format(state) if "format" in state else format1.as_format_2(state)
    return {name: _from_record(value) for name, value in fields.items()}


def without_format(state: dict[str, Any]) -> dict[str, Any]:
    """The state without its format number. A format later than ours is refused."""
    if (number := state.get("format", 1)) > FORMAT:
        raise ValueError(
            f"this was saved in format {number} by a later release of ftls_gpu, and this one reads formats up to "
            f"{FORMAT}; upgrade ftls_gpu to open it"
        )
    return {name: value for name, value in state.items() if name != "format"}


def _as_record(value: Any) -> Any:
    if isinstance(value, Sample):
        return value.trend()
    if type(value) not in _KINDS:
        return computed(value)  # A lazy array would refer to code, and to files that may go.
    return {"kind": _KINDS[type(value)]} | {name: _as_record(getattr(value, name)) for name in _field_names(value)}


def _field_names(value: Any) -> list[str]:
    return getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]


def _from_record(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return _CLASSES[value["kind"]](**{name: _from_record(field) for name, field in value.items() if name != "kind"})
