"""A fit applied to rows: `TLSResult.predict` and `TLSResult.corrected`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ftls_gpu._backends.matrices import (
    Matrix,
    computed,
    float_types,
    home,
    is_cupy,
    is_dask,
    is_sparse,
    sample_of,
    unmasked,
)
from ftls_gpu._backends.passes import stacked
from ftls_gpu._backends.problem import Problem
from ftls_gpu._inputs import arrays, door, frames
from ftls_gpu._inputs.labels import Labels
from ftls_gpu._models.row_errors.fit import RowCorrection
from ftls_gpu._numerics.linalg import Array, beside, is_complex, namespace, to_numpy

from .details import Details
from .storage import on_host, with_arrays

_BLOCK_ENTRIES = 2**20


class Fitted(NamedTuple):
    x: Array
    intercept: Array
    details: Details


def predict(fit: Fitted, A: Any) -> Array:
    A = frames.with_columns_as("A", A, fit.details.predictors, "the fit's predictors")
    labels = {"A": frames.labels(A)}
    if _is_lazy(A):
        return _lazily(fit, {"A": A}, labels, [tuple(fit.x.shape[1:])])[0]
    return _predicted(fit, labels, A)


def corrected(fit: Fitted, A: Any, B: Any) -> tuple[Array, Array]:
    details = fit.details
    A = frames.with_columns_as("A", A, details.predictors, "the fit's predictors")
    B = frames.with_columns_as("B", B, details.responses, "the fit's responses")
    labels = {"A": frames.labels(A), "B": frames.labels(B)}
    rows = door.in_step({"A": A, "B": B, "the fit's noise_std": frames.indexed_by(details.row_labels)}, lazily=True)
    named = {"A": rows["A"], "B": rows["B"]}
    if isinstance(details.projection, RowCorrection):
        named["noise_std"] = details.projection.std
    if _is_lazy(A) or _is_lazy(B):
        left, right = _lazily(fit, named, labels, None)
        return left, right
    return _corrected(fit, labels, *map(computed, named.values()))


def linear(matrix: Matrix, x: Array, intercept: Array, remainder: Array) -> Array:
    """``matrix @ x + intercept``. With a ``remainder`` of the intercept, the sum is taken in double precision."""
    xp, (dtype, wide) = namespace(x), float_types({"A": matrix, "x": x})
    working = dtype if remainder is None else wide
    x, intercept = xp.astype(x, working), xp.astype(intercept, working)
    if remainder is not None:
        intercept = intercept + xp.astype(beside(remainder, x), working)
    if is_sparse(matrix):
        return xp.astype(matrix @ x + intercept, dtype, copy=False)
    m, n = matrix.shape
    step = m if matrix.dtype == working else max(_BLOCK_ENTRIES // n, 1)
    blocks = (xp.astype(matrix[start : min(start + step, m), :], working, copy=False) for start in range(0, m, step))
    return stacked([xp.astype(block @ x + intercept, dtype, copy=False) for block in blocks])


def _is_lazy(value: Any) -> bool:
    return is_dask(value) or frames.is_dask_frame(value)


def _predicted(fit: Fitted, labels: Mapping[str, Labels], A: Any) -> Array:
    fit = _on_the_device_of(A, fit)
    with door.admitted({"the fit": fit.x, "its intercept": fit.intercept, "A": A}) as (plain, export):
        x, intercept = plain.pop("the fit"), plain.pop("its intercept")
        problem = _new_rows(x, plain, labels)
        problem.require(problem.m * _columns(x.shape), "predict")
        problem.check_finite()
        return export(linear(problem.matrices["A"], x, intercept, fit.details.intercept_remainder))


def _corrected(fit: Fitted, labels: Mapping[str, Labels], A: Any, B: Any, std: Matrix = None) -> tuple[Array, Array]:
    """``std`` holds the errors of these rows' entries, if each had its own."""
    fit = _on_the_device_of(A, fit)
    with door.admitted({"the fit": fit.x, "A": A, "B": B}) as (plain, export):
        x = plain.pop("the fit")
        problem = _new_rows(x, plain, labels)
        xp, n, projection = problem.xp, problem.n, with_arrays(fit.details.projection, partial(beside, array=x))
        if isinstance(projection, RowCorrection):
            if std.shape[0] != problem.m:
                raise ValueError(f"A has {problem.m} rows, but the fit has errors for each entry of {std.shape[0]}")
            projection = replace(projection, std=beside(std if home(std) == home(x) else to_numpy(std), x))
        problem.require(4 * problem.m * problem.k, "corrected")
        dtype = float_types({**problem.matrices, "x": x})[0]
        rows = xp.astype(projection.project(problem.joined() / problem.passes.scale), dtype, copy=False)
        return export(xp.reshape(rows[:, :n], plain["A"].shape)), export(xp.reshape(rows[:, n:], plain["B"].shape))


def _on_the_device_of(data: Any, fit: Fitted) -> Fitted:
    """A CuPy result is unpickled on whichever GPU is current, so its small arrays follow the data to another."""
    if not (is_cupy(fit.x) and is_cupy(data)) or home(fit.x) == home(data):
        return fit
    with door.admitted({"A": data}):
        x, intercept = (home(data)[0].asarray(array.get()) for array in (fit.x, fit.intercept))
    return Fitted(x, intercept, on_host(fit.details))


def _new_rows(x: Array, plain: Mapping[str, Array], labels: Mapping[str, Labels]) -> Problem:
    problem = door.problem_of(plain, labels, is_complex(x))
    _check_columns(x, plain)
    return problem


def _columns(shape: tuple[int, ...]) -> int:
    return shape[1] if len(shape) > 1 else 1


def _check_columns(x: Array, data: Mapping[str, Array]) -> None:
    for (name, array), expected in zip(data.items(), (x.shape[0], _columns(x.shape)), strict=False):
        if (columns := _columns(array.shape)) != expected:
            hint = " (a vector is one column; a single row has shape (1, n))" * (array.ndim == 1)
            raise ValueError(f"{name} has {columns} columns but the fit needs {expected}{hint}")


def _lazily(
    fit: Fitted, named: Mapping[str, Any], labels: Mapping[str, Labels], shapes: list[tuple[int, ...]] | None
) -> list[Array]:
    """The predictions, whose rows have ``shapes``; or with None, the corrected rows."""
    from ftls_gpu._backends.dask import rowwise

    plain = {name: arrays.as_array(name, value) for name, value in named.items()}
    data = {name: plain[name] for name in labels}
    _check_columns(fit.x, data)
    x = arrays.as_arrays({"the fit": fit.x} | {name: sample_of(array) for name, array in data.items()})["the fit"]
    prototype = namespace(x).zeros(0, dtype=float_types({**data, "x": x})[0])
    # Only what a block needs goes to the workers.
    details = fit.details._replace(uncertainty="", row_labels=None)
    if isinstance(details.projection, RowCorrection):
        details = details._replace(projection=replace(details.projection, std=None))
    function = partial(_on_block, fit._replace(details=details), {name: own.columns for name, own in labels.items()})
    return rowwise.mapped(function, list(plain.values()), shapes or [a.shape[1:] for a in data.values()], prototype)


def _on_block(fit: Fitted, columns: Mapping[str, Any], first: int | None, *blocks: Matrix) -> tuple[Array, ...]:
    labels = {name: Labels(own, first=first) for name, own in columns.items()}
    plain = [unmasked(name, block, first) for name, block in zip(("A", "B", "noise_std"), blocks, strict=False)]
    return (_predicted(fit, labels, *plain),) if len(plain) == 1 else _corrected(fit, labels, *plain)
