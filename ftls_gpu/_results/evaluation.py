"""A fit applied to rows: predictions and their standard errors, corrected rows, and residuals."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import (
    Array,
    Matrix,
    computed,
    float_types,
    home,
    is_cupy,
    is_dask,
    is_sparse,
    namespace,
    sample_of,
    to_numpy,
)
from ftls_gpu._common.validation import unmasked
from ftls_gpu._inputs import arrays, custody, dimensions, door, frames, gaps, masks
from ftls_gpu._inputs.labels import Labels
from ftls_gpu._models import proportional
from ftls_gpu._models.covariance import Uncertainty
from ftls_gpu._models.distances import ModelCorrection, RowCorrection, distances
from ftls_gpu._numerics.linalg import beside, count, identity, is_complex, like, nonzero_or_one
from ftls_gpu._numerics.stacks import select
from ftls_gpu._passes.passes import stacked

from .details import Details
from .storage import on_host, with_arrays

_BLOCK_ENTRIES = 2**20


class Fitted(NamedTuple):
    x: Array
    intercept: Array
    details: Details


#: A function of (fit, labels, *data, *tables of errors), whose outputs have a row for each row of the data.
_OfRows = Callable[..., Sequence[Array]]


def predict(fit: Fitted, A: Any) -> Array:
    return _of_predictors(_predicted, fit, A, real=False)


def band(fit: Fitted, source: Uncertainty, noise: float, A: Any) -> Array:
    """The standard errors of `predict`, if the parameters have ``noise`` squared times the covariance of ``source``."""
    return _of_predictors(partial(_band, source, noise), fit, A, real=True)


def corrected(fit: Fitted, A: Any, B: Any) -> tuple[Array, Array]:
    projection = fit.details.projection
    tables = {"noise_std": projection.std} if isinstance(projection, RowCorrection) else {}
    if isinstance(projection, RowCorrection | ModelCorrection):
        _check_unchanged(fit, ("by_row",) if tables else custody.TABLES)
    left, right = _of_rows(_corrected, fit, A, B, tables, ("A", "B"))
    return left, right


def residuals(fit: Fitted, A: Any, B: Any) -> Array:
    if (model := fit.details.model) is None:
        raise ValueError("this fit has no residuals: it was saved by a release that did not keep its errors; fit again")
    _check_unchanged(fit, custody.TABLES)
    tables = {name: table for name in ("weights", "by_row") if (table := getattr(model, name)) is not None}
    return _of_rows(partial(_residuals, tuple(tables)), fit, A, B, tables, ("B",))[0]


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


def with_columns_as_fitted(argument: str, A: Any, details: Details) -> Any:
    """New rows of predictors, with their columns in the order of the fit's."""
    dimensions.check_not_transposed(argument, A, details.dims, "the fitted data had")
    return frames.with_columns_as(argument, A, details.predictors, "the fit's predictors")


def _check_unchanged(fit: Fitted, fields: Sequence[str]) -> None:
    if change := fit.details.change(fields):
        raise ValueError(change)


def _is_lazy(value: Any) -> bool:
    return is_dask(value) or frames.is_dask_frame(value)


def _of_predictors(function: _OfRows, fit: Fitted, A: Any, real: bool) -> Array:
    """Apply ``function`` to A, with its columns matched to the fit's, lazily for Dask. ``real`` is for the output."""
    A = with_columns_as_fitted("A", A, fit.details)
    labels = {"A": frames.labels(A)}
    A = masks.gaps_as_nan("A", A) if fit.details.omits else A
    if _is_lazy(A):
        return _lazily(function, fit, {"A": A}, labels, [tuple(fit.x.shape[1:])], real)[0]
    return function(fit, labels, A)[0]


def _of_rows(
    function: _OfRows, fit: Fitted, A: Any, B: Any, tables: Mapping[str, Matrix], shaped_as: tuple[str, ...]
) -> Sequence[Array]:
    """Apply ``function`` to A and B, with their labels matched to the fit's, lazily for Dask.

    ``tables`` are the fit's weights or errors, with a row for each row that was fitted. ``shaped_as`` names the
    argument whose shape each output has.
    """
    details = fit.details
    A = with_columns_as_fitted("A", A, details)
    B = frames.with_columns_as("B", B, details.responses, "the fit's responses")
    labels = {"A": frames.labels(A), "B": frames.labels(B)}
    whole = details.model is not None and details.model.across_rows is not None
    fitted = frames.indexed_by(details.row_labels if tables or whole else None)
    owner = "the fit's weights" if list(tables) == ["weights"] else "the fit's noise_std"
    rows = door.in_step({"A": A, "B": B, owner: fitted}, lazily=True)
    named = {"A": rows["A"], "B": rows["B"]}
    if details.omits:
        named = {name: masks.gaps_as_nan(name, value) for name, value in named.items()}
    elif "weights" in tables:  # A row of weight zero has a residual of zero, whatever its masks hide.
        named = arrays.with_masks_filled(named, tables["weights"])
    named |= tables
    if (_is_lazy(A) or _is_lazy(B)) and not whole:
        # The caller's arrays may change before the graph is computed.
        named |= {name: table.copy() for name, table in tables.items() if custody.is_borrowed(table)}
        return _lazily(function, fit, named, labels, shaped_as, real=False)
    return function(fit, labels, *map(computed, named.values()))


def _predicted(fit: Fitted, labels: Mapping[str, Labels], A: Any) -> tuple[Array]:
    fit = _on_the_device_of(A, fit)
    with door.admitted({"the fit": fit.x, "its intercept": fit.intercept, "A": A}) as (plain, export):
        x, intercept = plain.pop("the fit"), plain.pop("its intercept")
        problem = _new_rows(x, plain, labels)
        problem.require(problem.m * _columns(x.shape), "predict")
        _check_finite(fit, problem)
        return (export(linear(problem.matrices["A"], x, intercept, fit.details.intercept_remainder)),)


def _band(source: Uncertainty, noise: float, fit: Fitted, labels: Mapping[str, Labels], A: Any) -> tuple[Array]:
    if (moved := _on_the_device_of(A, fit)) is not fit:
        fit, source = moved, on_host(source)
    with door.admitted({"the fit": fit.x, "A": A}) as (plain, export):
        x = plain.pop("the fit")
        problem, xp = _new_rows(x, plain, labels), namespace(x)
        problem.require(problem.m * _columns(x.shape), "predict_stderr")
        _check_finite(fit, problem)

        def of_block(rows: Array, *_: object) -> list[Array]:
            loadings = like(source.loadings, rows)
            return [noise * source.deviations(rows @ loadings[:-1, :] + loadings[-1:, :])]

        errors = xp.reshape(stacked(problem.passes.fold(of_block, list.__add__)), (problem.m, *x.shape[1:]))
        return (export(xp.astype(errors, xp.finfo(float_types({**problem.matrices, "x": x})[0]).dtype)),)


def _corrected(fit: Fitted, labels: Mapping[str, Labels], A: Any, B: Any, std: Matrix = None) -> tuple[Array, Array]:
    """The corrected A and B, for data in memory. ``std`` holds the errors of these rows, if each had its own."""
    fit = _on_the_device_of(A, fit)
    with door.admitted({"the fit": fit.x, "A": A, "B": B}) as (plain, export):
        x = plain.pop("the fit")
        problem = _new_rows(x, plain, labels)
        xp, n, projection = problem.xp, problem.n, fit.details.projection
        _check_rows(fit, problem, [] if std is None else [std])
        if isinstance(projection, RowCorrection):
            projection = replace(projection, std=_beside_the_rows(std, x))
        elif isinstance(projection, ModelCorrection):
            projection = replace(
                projection, model=replace(projection.model, weights=computed(projection.model.weights))
            )
        else:
            projection = with_arrays(projection, partial(beside, array=x))
        problem.require(4 * problem.m * problem.k, "corrected")
        dtype = float_types({**problem.matrices, "x": x})[0]
        filled = gaps.filled(problem) if fit.details.omits else problem
        rows = xp.astype(projection.project(filled.joined() / filled.passes.scale), dtype, copy=False)
        rows = select(~gaps.rows_with_nan(problem.matrices), rows, math.nan) if fit.details.omits else rows
        return export(xp.reshape(rows[:, :n], plain["A"].shape)), export(xp.reshape(rows[:, n:], plain["B"].shape))


def _residuals(
    fields: tuple[str, ...], fit: Fitted, labels: Mapping[str, Labels], A: Any, B: Any, *tables: Matrix
) -> tuple[Array]:
    """The residuals of data in memory. ``tables`` hold these rows' part of the model's per-row ``fields``."""
    fit = _on_the_device_of(A, fit)
    assert fit.details.model
    with door.admitted({"the fit": fit.x, "its intercept": fit.intercept, "A": A, "B": B}) as (plain, export):
        x, intercept = plain.pop("the fit"), plain.pop("its intercept")
        problem, xp, model = _new_rows(x, plain, labels), namespace(x), fit.details.model
        _check_rows(fit, problem, tables)
        tables = tuple(_beside_the_rows(table, x) for table in tables)
        problem.require(2 * problem.m * problem.d, "residuals")
        _check_finite(fit, problem)
        remainder, start = fit.details.intercept_remainder, labels["A"].first or 0

        def of_block(rows: Array, first: int, _: object) -> list[Array]:
            normals = xp.concat([xp.reshape(like(x, rows), (problem.n, -1)), -identity(problem.d, rows)])
            offset = like(intercept, rows) + (0 if remainder is None else like(remainder, rows))
            own = {field: table[first : first + rows.shape[0], :] for field, table in zip(fields, tables, strict=True)}
            found = -distances(replace(model, **own), normals, rows @ normals + offset).residuals
            if model.level is None:
                return [found]
            levels = rows @ like(model.level[:2], rows) + float(model.level[2])
            if fit.details.outliers is not None:  # A row with no positive level is an outlier, as far out as can be.
                return [
                    xp.where(levels[:, None] <= 0, xp.sign(found) * math.inf, found / nonzero_or_one(levels)[:, None])
                ]
            if count(levels <= 0):
                row = int(xp.nonzero(levels <= 0)[0][0])
                raise ValueError(proportional.not_positive(start + first + row, float(levels[row])))
            return [found / levels[:, None]]

        if model.across_rows is None:
            pieces = problem.passes.fold(of_block, list.__add__)
        else:
            pieces = of_block(problem.passes.joined(), 0, None)
        dtype = float_types({**problem.matrices, "x": x})[0]
        return (export(xp.reshape(xp.astype(stacked(pieces), dtype, copy=False), plain["B"].shape)),)


def _check_finite(fit: Fitted, problem: Problem) -> None:
    """Refuse an infinity; and a NaN, unless the fit left out such rows. Theirs is then the result."""
    if not math.isfinite(problem.passes.largest_entry()):
        (gaps.filled(problem) if fit.details.omits else problem).check_finite()


def _check_rows(fit: Fitted, problem: Problem, tables: Sequence[Matrix]) -> None:
    lengths, model = [table.shape[0] for table in tables], fit.details.model
    if model and model.across_rows is not None:
        lengths.append(model.across_rows.shape[0] // problem.k)
    if lengths and lengths[0] != problem.m:
        raise ValueError(
            f"A has {problem.m} rows, but the fit has weights or errors for each entry of {lengths[0]}; "
            "pass the rows that were fitted"
        )


def _on_the_device_of(data: Any, fit: Fitted) -> Fitted:
    """Move the fit to the data's GPU, if it is on another: a CuPy result is unpickled on whichever GPU is current."""
    if not (is_cupy(fit.x) and is_cupy(data)) or home(fit.x) == home(data):
        return fit
    with door.admitted({"A": data}):
        x, intercept = (home(data)[0].asarray(array.get()) for array in (fit.x, fit.intercept))
    return Fitted(x, intercept, on_host(fit.details))


def _beside_the_rows(table: Array, x: Array) -> Array:
    return beside(table if home(table) == home(x) else to_numpy(table), x)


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
    function: _OfRows,
    fit: Fitted,
    named: Mapping[str, Any],
    labels: Mapping[str, Labels],
    shapes: Sequence[tuple[int, ...] | str],
    real: bool,
) -> list[Array]:
    """Map ``function`` over the blocks of Dask arguments, and return lazy outputs.

    ``shapes`` has, for each output, the shape of one row, or the name of the argument whose shape it has.
    """
    from ftls_gpu._backends.dask import rowwise

    plain = {name: arrays.as_array(name, value) for name, value in named.items()}
    data = {name: plain[name] for name in labels}
    _check_columns(fit.x, data)
    x = arrays.as_arrays({"the fit": fit.x} | {name: sample_of(array) for name, array in data.items()})["the fit"]
    xp, dtype = namespace(x), float_types({**data, "x": x})[0]
    prototype = xp.zeros(0, dtype=xp.finfo(dtype).dtype if real else dtype)
    # Only what a block needs goes to the workers.
    model = fit.details.model and replace(fit.details.model, weights=None, by_row=None)
    details = fit.details._replace(uncertainty="", row_labels=None, model=model, trend=None, fingerprints=())
    if isinstance(details.projection, RowCorrection):
        details = details._replace(projection=replace(details.projection, std=None))
    columns = {name: own.columns for name, own in labels.items()}
    on_block = partial(_on_block, function, fit._replace(details=details), columns, tuple(named))
    rows = [data[shape].shape[1:] if isinstance(shape, str) else shape for shape in shapes]
    return rowwise.mapped(on_block, list(plain.values()), rows, prototype)


def _on_block(
    function: _OfRows, fit: Fitted, columns: Mapping[str, Any], names: Sequence[str], first: int | None, *blocks: Matrix
) -> Sequence[Array]:
    labels = {name: Labels(own, first=first) for name, own in columns.items()}
    return function(fit, labels, *(unmasked(name, block, first) for name, block in zip(names, blocks, strict=True)))
