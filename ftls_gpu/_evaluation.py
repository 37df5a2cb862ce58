"""A fit applied to rows: `TLSResult.predict` and `TLSResult.corrected`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _dataframes
from ._backends.matrices import Matrix, computed, is_dask, is_sparse, sample_of
from ._dataframes import Labels
from ._inputs import Call, admitted, as_array, as_arrays, float_types
from ._linalg import Array, is_complex, namespace
from ._models.york import fit as york
from ._problem import Problem

if TYPE_CHECKING:
    from ._result import TLSResult


def predict(fit: "TLSResult", A: Any) -> Array:
    labels = {"A": _dataframes.labels(A)}
    if _is_lazy(A):
        return _lazily(fit, {"A": A}, labels, [tuple(fit.x.shape[1:])])[0]
    return _predicted(fit, labels, A)


def corrected(fit: "TLSResult", A: Any, B: Any) -> tuple[Array, Array]:
    labels, projection = {"A": _dataframes.labels(A), "B": _dataframes.labels(B)}, fit._details.projection
    errors = {"noise_std": projection.std} if isinstance(projection, york.Correction) else {}
    if _is_lazy(A) or _is_lazy(B):
        left, right = _lazily(fit, {"A": A, "B": B} | errors, labels, None)
        return left, right
    return _corrected(fit, labels, A, B, *map(computed, errors.values()))


def _is_lazy(value: Any) -> bool:
    return is_dask(value) or _dataframes.is_dask_frame(value)


def _predicted(fit: "TLSResult", labels: Mapping[str, Labels], A: Any) -> Array:
    with admitted({"the fit": fit.x, "its intercept": fit.intercept, "A": A}) as call:
        intercept = call.arrays.pop("its intercept")
        x, problem = _checked(fit, call, labels)
        xp, matrix = problem.xp, problem.matrices["A"]
        dtype = float_types({"A": matrix, "x": x})[0]
        problem.require(problem.m * fit._shape[1], "predict")
        problem.check_finite()
        if xp is not np and not is_sparse(matrix):  # The standard does not mix integers with floats.
            matrix = xp.astype(matrix, dtype, copy=False)
        return call.export(xp.astype(matrix @ xp.astype(x, dtype), dtype, copy=False) + xp.astype(intercept, dtype))


def _corrected(
    fit: "TLSResult", labels: Mapping[str, Labels], A: Any, B: Any, std: Matrix = None
) -> tuple[Array, Array]:
    """``std`` holds the errors of these rows' entries, if each had its own."""
    with admitted({"the fit": fit.x, "A": A, "B": B}) as call:
        x, problem = _checked(fit, call, labels)
        xp, n, projection = problem.xp, problem.n, fit._details.projection
        if isinstance(projection, york.Correction):
            if std.shape[0] != problem.m:
                raise ValueError(f"A has {problem.m} rows, but the fit has errors for each entry of {std.shape[0]}")
            projection = replace(projection, std=std)
        problem.require(4 * problem.m * problem.k, "corrected")
        dtype = float_types({**problem.matrices, "x": x})[0]
        rows = xp.astype(projection.project(problem.joined() / problem.passes.scale), dtype, copy=False)
        left, right = xp.reshape(rows[:, :n], problem.shapes["A"]), xp.reshape(rows[:, n:], problem.shapes["B"])
        return call.export(left), call.export(right)


def _checked(fit: "TLSResult", call: Call, labels: Mapping[str, Labels]) -> tuple[Array, Problem]:
    """``x`` as the back ends see it, and the new data."""
    x = call.arrays.pop("the fit")
    problem = Problem(call.arrays, is_complex(x), labels)
    _check_columns(fit, problem.shapes)
    return x, problem


def _check_columns(fit: "TLSResult", shapes: Mapping[str, tuple[int, ...]]) -> None:
    for (name, shape), expected in zip(shapes.items(), fit._shape, strict=False):
        if (columns := shape[1] if len(shape) > 1 else 1) != expected:
            hint = " (a vector is one column; a single row has shape (1, n))" * (len(shape) == 1)
            raise ValueError(f"{name} has {columns} columns but the fit needs {expected}{hint}")


def _lazily(
    fit: "TLSResult", named: Mapping[str, Any], labels: Mapping[str, Labels], shapes: list[tuple[int, ...]] | None
) -> list[Array]:
    """The predictions, whose rows have ``shapes``; or with None, the corrected rows."""
    from ._backends.dask import rowwise

    arrays = {name: as_array(name, value) for name, value in named.items()}
    data = {name: arrays[name] for name in labels}
    _check_columns(fit, {name: array.shape for name, array in data.items()})
    x = as_arrays({"the fit": fit.x} | {name: sample_of(array) for name, array in data.items()})["the fit"]
    model = namespace(x).zeros(0, dtype=float_types({**data, "x": x})[0])
    # Only what a block needs goes to the workers.
    details = fit._details._replace(uncertainty="")
    if isinstance(details.projection, york.Correction):
        details = details._replace(projection=replace(details.projection, std=None))
    names = {name: Labels(own.columns) for name, own in labels.items()}
    function = partial(_on_block, replace(fit, _details=details), names)
    return rowwise.mapped(
        function, list(arrays.values()), shapes or [array.shape[1:] for array in data.values()], model
    )


def _on_block(fit: "TLSResult", names: Mapping[str, Labels], first: int | None, *blocks: Matrix) -> tuple[Array, ...]:
    labels = {name: own._replace(first=first) for name, own in names.items()}
    return (_predicted(fit, labels, *blocks),) if len(blocks) == 1 else _corrected(fit, labels, *blocks)
