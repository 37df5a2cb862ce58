"""``nan_policy="omit"`` for one fit: a row with a NaN in its data, its weight or its errors gets the weight zero."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array, Matrix, computed, home, is_dask, is_sparse, lazy_namespace, sample_of
from ftls_gpu._numerics.linalg import count, like
from ftls_gpu._numerics.stacks import have_gaps
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._passes.gaps import without_nan

from . import arrays, frames, masks
from .model_options import ModelOptions

# Up to this many entries, a filled copy of the data is as small as a block of it.
_COPIED_ENTRIES = 300_000
_SCANNED_ENTRIES = 2**17


class Gaps(NamedTuple):
    #: The problem and options in which each NaN reads as a harmless number.
    problem: Problem
    options: ModelOptions
    #: A column of booleans for the rows that have no gap; None if none has.
    whole: Array
    #: The same for the errors alone.
    with_errors: Array = None

    def restored(self, model: ErrorModel) -> ErrorModel:
        """The model of the options, with NaN again in the rows whose errors are missing."""
        if self.with_errors is None:
            return model
        return replace(model, by_row=lazy_namespace(model.by_row).where(self.with_errors, model.by_row, math.nan))


def of_whole_rows(model: ErrorModel, whole: Array) -> ErrorModel:
    """The model to fit, in which the other rows have no weight, and errors that are harmless."""
    model = model.of_some_rows(whole)
    if (table := model.by_row) is None or not count(rows_with_nan({"errors": table})):
        return model
    k = len(model.std)
    harmless = np.ones(k) if table.shape[1] == k else np.eye(k).ravel()
    return replace(model, by_row=lazy_namespace(table).where(whole, table, like(harmless, sample_of(table))))


def options_with_nan(options: ModelOptions) -> ModelOptions:
    """The options with NaN for whatever else is missing."""
    names = "weights", "noise_std", "noise_cov"
    return options._replace(**{name: masks.gaps_as_nan(name, getattr(options, name)) for name in names})


def found(problem: Problem, options: ModelOptions) -> Gaps:
    """Find the rows with gaps, in one read of the data."""
    m, k, first = problem.m, problem.k, problem.matrices["A"]
    shapes = {"weights": (m,), "noise_std": (m, k), "noise_cov": (m, k, k)}
    missing, replaced = rows_with_nan(problem.matrices), {}
    has_gaps, with_errors = bool(count(missing)), None
    for name, shape in shapes.items():
        if (value := getattr(options, name)) is None or (frames.ndim(value) or np.ndim(value)) != len(shape):
            continue
        value = value.compute() if frames.is_dask_frame(value) else value
        if tuple((array := arrays.as_arrays({"A": first, name: value})[name]).shape) != shape:
            continue  # It is refused later.
        table = lazy_namespace(array).reshape(array, (m, math.prod(shape[1:])))
        if count(own := rows_with_nan({name: table})):
            missing, with_errors = missing | own, None if name == "weights" else ~own[:, None]
            harmless = like(np.eye(k) if name == "noise_cov" else float(name == "noise_std"), sample_of(array))
            clean = lazy_namespace(array).where(own[(slice(None), *[None] * (len(shape) - 1))], harmless, array)
            replaced[name] = _labelled_as(value, clean)
    if not (lost := count(missing)):
        return Gaps(problem, options, None)
    if lost == m:
        raise ValueError(f"each of the {m} rows has a NaN or a missing value, so nan_policy='omit' leaves none")
    return Gaps(filled(problem) if has_gaps else problem, options._replace(**replaced), ~missing[:, None], with_errors)


def rows_with_nan(named: Mapping[str, Matrix]) -> Array:
    found = [_of_lazy(matrix) if is_dask(matrix) else _of_matrix(matrix) for matrix in named.values()]
    return computed(found[0] if len(found) == 1 else found[0] | found[1])


def _of_lazy(matrix: Matrix) -> Array:
    from ftls_gpu._backends.dask import rowwise

    xp, device = home(matrix)
    return rowwise.mapped(_of_block, [matrix], [()], xp.zeros(0, dtype=xp.bool, device=device))[0]


def _of_block(_: int | None, block: Matrix) -> list[Array]:
    return [_of_matrix(block)]


def _of_matrix(matrix: Matrix) -> Array:
    (xp, _), (m, k) = home(matrix), matrix.shape
    if is_sparse(matrix):
        matrix = matrix.tocsr()
        marks = type(matrix)(
            (xp.astype(xp.isnan(matrix.data), xp.float64), matrix.indices, matrix.indptr), shape=(m, k)
        )
        return marks @ xp.ones(k) > 0
    if not xp.isdtype(matrix.dtype, ("real floating", "complex floating")):
        return xp.zeros_like(matrix[:, 0], dtype=xp.bool)
    if xp is not np:
        step = max(m // 8, _SCANNED_ENTRIES)
        return xp.concat([have_gaps([matrix[top : min(top + step, m), :]]) for top in range(0, m, step)])
    missing, step, ones = np.empty(m, bool), max(_SCANNED_ENTRIES // k, m // 32, 1), np.ones(k, matrix.dtype)
    with np.errstate(all="ignore"):
        for top in range(0, m, step):
            # BLAS sums the rows fastest. Infinities may cancel to a NaN too, so the few rows found are read again.
            block = matrix[top : top + step]
            found = missing[top : top + step] = np.isnan(block[:, 0] if k == 1 else block @ ones)
            if k > 1 and (rows := np.flatnonzero(found)).size and np.isinf(suspects := block[rows]).any():
                missing[top + rows] = np.isnan(suspects).any(axis=1)
    return missing


def filled(problem: Problem) -> Problem:
    """The problem with 0 for each NaN. Dask's blocks are filled as they come, and so are those of large dense data."""
    is_lazy = any(map(is_dask, problem.matrices.values()))
    in_place = not is_lazy and problem.entries > _COPIED_ENTRIES and not any(map(is_sparse, problem.matrices.values()))
    if in_place:
        return problem.with_matrices(problem.matrices, has_gaps=True)
    return problem.with_matrices(
        {
            name: matrix.map_blocks(_filled_block, meta=sample_of(matrix)) if is_dask(matrix) else _filled_block(matrix)
            for name, matrix in problem.matrices.items()
        }
    )


def _filled_block(block: Matrix) -> Matrix:
    return without_nan(block.tocsr() if is_sparse(block) and block.format != "csc" else block)


def _labelled_as(given: Any, values: Array) -> Any:
    """The values with the labels of the argument, by which its columns are yet to be matched."""
    if frames.is_xarray(given):
        return given.copy(data=values)
    if not frames.is_frame(given) or values.ndim == 1:
        return values
    if frames.is_pandas(given):
        return type(given)(values, given.index, given.columns)
    return type(given)(values, schema=given.columns, orient="row")
