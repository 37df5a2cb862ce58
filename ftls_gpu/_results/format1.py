"""Opening pickles of format 1, which named private classes.

`install` puts stand-ins where pickle will look for those classes, and `as_format_2` turns what they catch into records.
The modules in `_OLD_CLASSES` no longer exist, and no new one may take their names.
"""

import math
import sys
import types
from collections import namedtuple
from typing import Any

from ftls_gpu._inputs import frames

_DETAILS = "rows projection notes has_intercept calibrated predictors responses uncertainty gap_ratio"
#: The module and name of each class, its kind of record, and its fields if it was a named tuple.
_OLD_CLASSES = [
    ("_result", "Details", "details", _DETAILS),
    ("_solvers.subspace", "Subspace", "subspace", ""),
    ("_solvers.shrinkage", "Shrinkage", "shrinkage", ""),
    ("_solvers.fit", "Moments", "moments", "matrix squared sketch_rows"),
    ("_backends.mixed", "Mixing", "mixing", "keep exact gamma"),
    ("_models.coordinates", "Coordinates", "coordinates", ""),
    ("_models.coordinates", "Correction", "correction", ""),
    ("_models.york", "Correction", "row correction", ""),
    ("_models.uncertainty", "Known", "known covariance", ""),
    ("_models.uncertainty", "FromMoments", "covariance from moments", ""),
]


def install() -> None:
    for module, name, kind, fields in _OLD_CLASSES:
        bases = (namedtuple(name, fields),) if fields else ()
        setattr(_module(module), name, type(name, bases, {"record_kind": kind}))
    # Errors that were given as a Dask frame were stored as a graph that calls this.
    _module("_dataframes").to_array = frames.to_array


def as_format_2(state: dict[str, Any]) -> dict[str, Any]:
    fields = {name: _as_record(value) for name, value in state.items()}
    if "_details" not in fields:  # From before there were error models.
        old = {"rows": fields.pop("_rows"), "projection": fields.pop("_kept"), "notes": fields.pop("_notes")}
        fields["_details"] = {"kind": "details"} | old
    return fields


def _module(name: str) -> Any:
    return sys.modules.setdefault(f"ftls_gpu.{name}", types.ModuleType(f"ftls_gpu.{name}"))


def _as_record(value: Any) -> Any:
    if (kind := getattr(type(value), "record_kind", None)) is None:
        return value
    fields = dict(value._asdict() if hasattr(value, "_asdict") else vars(value))
    if kind == "covariance from moments":
        fields.pop("factor", None)  # It was only cached.
    if kind == "moments" and fields["sketch_rows"]:
        fields["error"] = math.inf  # Nothing was proved about this sketch.
    return {"kind": kind} | {name: _as_record(field) for name, field in fields.items()}
