"""The options that describe the errors: checked, matched with the data's labels, and made an `ErrorModel`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array, Matrix, computed, dense, is_cupy, is_dask, namespace, to_numpy
from ftls_gpu._common.validation import checked_matrix, unmasked
from ftls_gpu._numerics.linalg import count, is_complex, over_rows
from ftls_gpu._passes.error_model import ErrorModel

from . import arrays, custody, frames, masks, row_covariances
from .column_options import accepted_errors, column_errors, exact_places, flag, on_host, shared_covariance, with_exact
from .labels import Labels, are_made_up, order_of_errors


class ModelOptions(NamedTuple):
    """The options that describe the errors, as the user gave them."""

    fit_intercept: Any
    exact_columns: Any
    weights: Any
    noise_std: Any
    noise_cov: Any
    absolute_noise: Any = False

    def flags(self) -> tuple[bool, bool]:
        """Check that the options go together, and return ``fit_intercept`` and ``absolute_noise``."""
        intercept, absolute = flag("fit_intercept", self.fit_intercept), flag("absolute_noise", self.absolute_noise)
        if self.noise_std is not None and self.noise_cov is not None:
            raise ValueError(
                "noise_std and noise_cov both describe the errors; give one (the diagonal of noise_cov is std²)"
            )
        if (
            absolute
            and self.noise_std is self.noise_cov is None
            and (self.weights is None or isinstance(self.weights, str))
        ):
            raise ValueError(
                "absolute_noise trusts the errors that are given, but none are; give noise_std or noise_cov"
            )
        return intercept, absolute


def parse(problem: Problem, labelled: Mapping[str, Labels], options: ModelOptions) -> ErrorModel:
    """Check the options against the data and its labels, and build the `ErrorModel`."""
    (_, exact_columns, weights, noise_std, noise_cov, _), (fit_intercept, absolute) = options, options.flags()
    exact, rows = exact_places(problem.n, labelled["A"].columns, exact_columns), problem.m
    std = correlation = by_row = across_rows = None
    if proportional := isinstance(weights, str):
        _check_proportional(problem, weights)
        weights = None
    elif weights is not None:
        weights, rows = _weights(problem, weights)
        weights = custody.kept(weights)
    if noise_cov is not None:
        noise_cov = noise_cov.compute() if frames.is_dask_frame(noise_cov) else noise_cov
        sized = noise_cov if hasattr(noise_cov, "shape") else masks.gathered("noise_cov", noise_cov)
        shape = tuple(sized.shape if hasattr(sized, "shape") else arrays.as_array("noise_cov", sized).shape)
        if len(shape) == 3:
            stack = _covariances(problem, _names(problem, labelled), noise_cov, shape, weights)
            by_row = row_covariances.of_each_row(stack, labelled["A"], exact, problem.d, weights)
            std, by_row = np.ones(problem.k), custody.kept(by_row)
        elif problem.m > 1 and shape == (problem.m * problem.k,) * 2:
            std, across_rows = np.ones(problem.k), custody.kept(_across_rows(problem, noise_cov, shape))
        elif shape != (problem.k,) * 2:
            raise _wrong_covariance_shape(problem, shape)
        else:
            names = _names(problem, labelled)
            std, correlation = shared_covariance(noise_cov, names, exact, is_complex(problem.prototype))
    elif noise_std is not None:
        std, by_row = _std(problem, _names(problem, labelled), noise_std, weights)
        by_row = None if by_row is None else custody.kept(by_row)
    if proportional and (by_row is not None or across_rows is not None):
        raise ValueError(
            "weights='proportional' and errors for each row both say how the errors vary; give one, or with the "
            "former give noise_std the shape (2,), as parts of the level"
        )
    if exact or std is not None:
        std = with_exact(np.ones(problem.k) if std is None else std, exact, problem.d)
    calibrated = noise_std is not None or noise_cov is not None
    errors = weights, std, correlation, by_row, calibrated or absolute, across_rows
    return ErrorModel(fit_intercept, rows, *errors, proportional, absolute=absolute)


def _names(problem: Problem, labelled: Mapping[str, Labels]) -> Sequence[Any]:
    return labelled["A"].padded(problem.n) + labelled["B"].padded(problem.d)


def _check_proportional(problem: Problem, word: str) -> None:
    if word != "proportional":
        raise ValueError(f"weights must be a vector of shape ({problem.m},), or 'proportional'; got {word!r}")
    if problem.k > 2 or is_complex(problem.prototype):
        raise ValueError(
            f"weights='proportional' needs a real line, with n = d = 1; here n = {problem.n} and d = {problem.d}. "
            f"Give each entry its own error, with noise_std of shape ({problem.m}, {problem.k})"
        )


def _growing_covariance(problem: Problem, value: Any, shape: tuple[int, ...]) -> Array:
    """Convert a ``noise_cov`` for each row, or across rows, to an array on the data's device, and check its shape."""
    array = _beside_the_data(problem, "noise_cov", value)
    if tuple(array.shape) != shape:
        raise _wrong_covariance_shape(problem, tuple(array.shape))
    if is_complex(problem.prototype) or "complex" in str(array.dtype):
        raise ValueError(f"noise_cov of shape {shape} needs real data and errors; give it the shape {(problem.k,) * 2}")
    return array


def _covariances(problem: Problem, names: Sequence[Any], value: Any, shape: tuple[int, ...], weights: Array) -> Array:
    """Convert a ``noise_cov`` for each row. If one axis of its matrices has no labels, it follows the other."""
    if shape != (problem.m, problem.k, problem.k):
        raise _wrong_covariance_shape(problem, shape)
    if frames.is_xarray(value):
        given = [tuple(found) for axis in (1, 2) if (found := frames.coordinate(value, axis)) is not None] or [()]
        rows, columns = (order_of_errors("noise_cov", given[at], names, is_table=False) for at in (0, -1))
        value = value[:, rows or slice(None), columns or slice(None)]
    return _growing_covariance(problem, masks.filled("noise_cov", value, weights, np.eye(problem.k)), shape)


def _across_rows(problem: Problem, value: Any, shape: tuple[int, ...]) -> Array:
    if problem.d > 1:
        raise ValueError(
            f"noise_cov of shape {shape}, across rows, needs one response, and B has {problem.d}; if the rows are "
            f"independent, give it the shape ({problem.m}, {problem.k}, {problem.k})"
        )
    own = frames.labels(value)
    if not all(axis is None or not len(axis) or are_made_up(axis) for axis in (own.columns, own.index)):
        raise ValueError(
            "the labels of a noise_cov across rows cannot be matched with the data; order it column after column of "
            "A and B, and pass .to_numpy()"
        )
    row_covariances.require_room(problem)
    return row_covariances.across_rows(_growing_covariance(problem, value, shape), problem.m)


def _wrong_covariance_shape(problem: Problem, shape: tuple[int, ...]) -> ValueError:
    m, k = problem.m, problem.k
    hints = {
        (k, k, m): ". Move its last axis to the front",
        (m, m): ", which could be the covariance of any one column; put it in its block of the last shape",
        (m, k): ", which could hold variances or standard deviations; give the latter as noise_std",
    }
    return ValueError(
        f"noise_cov must be a finite, symmetric, positive semidefinite matrix of shape ({k}, {k}), for the columns of "
        f"A and then B; or in tls of shape ({m}, {k}, {k}) for each row, or ({m * k}, {m * k}) across rows; "
        f"got shape {shape}{hints.get(shape, '')}"
    )


def _weights(problem: Problem, value: Any) -> tuple[Array, int]:
    """Check the weights, and return them as an m×1 column, with the number that are positive."""
    if type(value) is np.ndarray and value.shape == (problem.m,) and _is_plainly_positive(problem, value):
        return value[:, None], problem.m
    accepted = f"weights must be a vector of shape ({problem.m},): a finite number of at least 0 for each row"
    weights = _beside_the_data(problem, "weights", value)
    if tuple(weights.shape) != (problem.m,):
        raise ValueError(f"{accepted}; got shape {tuple(weights.shape)}. For an error in each column, see noise_std")
    column, positive = _nonnegative("weights", weights, accepted, frames.labels(value))
    if not positive:
        raise ValueError(f"{accepted}, and they cannot all be zero")
    return column, positive


def _std(problem: Problem, names: Sequence[Any], value: Any, weights: Array) -> tuple[Array, Matrix]:
    """Check ``noise_std``. Return the k column errors and None; or k ones and the m×k errors of the entries."""
    m, k = problem.m, problem.k
    accepted = accepted_errors(k, f"in tls of shape ({m}, {k})")
    if type(value) is np.ndarray and value.shape == (m, k) and _is_plainly_positive(problem, value):
        return np.ones(k), value
    value = masks.gathered("noise_std", value) if isinstance(value, list | tuple) else value
    own = frames.labels(value)
    if is_table := frames.ndim(value) == 2:
        value = frames.columns_at(value, order_of_errors("noise_std", own.columns, names, True))
        value, own = masks.filled("noise_std", value, weights, 1), frames.labels(value)
    elif frames.is_dask_frame(value):
        value = value.compute()
    array = _beside_the_data(problem, "noise_std", value) if is_table else on_host("noise_std", value)
    if tuple(array.shape) == (m, k):
        if is_complex(problem.prototype):
            raise ValueError(
                "noise_std with an error for each entry needs real data; "
                f"give it the shape ({k},), with weights for rows that are more precise"
            )
        array = array if is_table else _beside_the_data(problem, "noise_std", value)
        return np.ones(k), _nonnegative("noise_std", array, accepted, own)[0]
    if is_table:
        raise ValueError(f"{accepted}; got shape {tuple(array.shape)}")
    return column_errors(value, names, m, accepted), None


def _is_plainly_positive(problem: Problem, table: Array) -> bool:
    """Whether ``table`` is float64 and all finite and positive, beside real NumPy data.

    This commonest case skips `_nonnegative`, whose own work would show in a small fit.
    """
    on_host = type(problem.matrices["A"]) is np.ndarray and problem.prototype.dtype == table.dtype == np.float64
    return on_host and bool(0 < table.min() <= table.max() < math.inf)


def _beside_the_data(problem: Problem, name: str, value: Any) -> Array:
    array = arrays.as_arrays({"A": problem.matrices["A"], name: value})[name]
    # A small lazy array on the host is read once, here, so that the result does not depend on its source.
    stays_lazy = any(map(is_dask, problem.matrices.values())) and (custody.is_large(array) or arrays.on_gpu(array))
    return array if stays_lazy else unmasked(name, computed(array))


def _nonnegative(name: str, array: Array, accepted: str, labels: Labels) -> tuple[Matrix, int]:
    """Check that all entries are finite and at least 0. Return a dense matrix, and the number of positive entries."""

    def survey(block: Array, first: int, _: Array) -> tuple[int, tuple[int, int, float] | None]:
        xp = namespace(block)
        bad = xp.reshape(~(block >= 0), (-1,)), xp.reshape(~xp.isfinite(block), (-1,))
        if not (places := [int(xp.nonzero(mask)[0][0]) for mask in bad if count(mask)]):
            return count(block > 0), None
        row, column = divmod(min(places), block.shape[1])
        return 0, (first + row, column, float(block[row, column]))

    numbers_ = Problem({name: checked_matrix(name, dense(array))})
    if is_complex(numbers_.prototype):
        raise ValueError(f"{accepted}; got complex numbers")
    matrix, xp = numbers_.matrices[name], numbers_.xp
    if not is_dask(matrix) and xp.isdtype(matrix.dtype, "real floating"):
        # CuPy spreads the reduction of a whole array over the device only if that is contiguous.
        is_strided = is_cupy(matrix) and not (matrix.flags.c_contiguous or matrix.flags.f_contiguous)
        extremes = [extreme(over_rows(extreme, matrix) if is_strided else matrix) for extreme in (xp.min, xp.max)]
        least, most = to_numpy(xp.stack(extremes))
        if least >= 0 and most < math.inf:
            counted = matrix > 0 if is_strided and not least else matrix
            return matrix, numbers_.entries if least > 0 else int(xp.count_nonzero(counted))
    positive, found = numbers_.passes.fold(survey, lambda a, b: (a[0] + b[0], a[1] or b[1]))
    if found:
        where = labels.place(*found[:2]) if array.ndim == 2 or labels.index is not None else f"row {found[0]}"
        raise ValueError(f"{accepted}; it has {found[2]} in {where}")
    return matrix, positive
