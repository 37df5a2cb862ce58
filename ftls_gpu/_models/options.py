"""The options that describe the errors, checked and in one form."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _dataframes, _inputs
from .._backends.matrices import Matrix, computed, dense, is_dask
from .._linalg import Array, count, is_complex, namespace, to_numpy
from .._problem import Problem


@dataclass(frozen=True)
class ErrorModel:
    intercept: bool
    #: The rows whose weight is not zero.
    rows: int
    #: A column of m numbers, or None.
    weights: Array = None
    #: The error of each column of C, on the host; zero if it is exact. None if all are 1.
    std: Array = None
    #: With e a row's errors over ``std``, the mean of eᴴe, on the host; None if they are independent.
    correlation: Array = None
    #: The error of each entry, m×k, or None. ``std`` then only tells which columns are exact.
    entry_std: Matrix = None
    #: Whether the errors were given in the data's units, so that the cost is a χ².
    calibrated: bool = False

    @property
    def is_plain(self) -> bool:
        return not self.intercept and self.weights is None and self.std is None


def parse(
    problem: Problem, fit_intercept: Any, exact_columns: Any, weights: Any, noise_std: Any, noise_cov: Any
) -> ErrorModel:
    if not isinstance(fit_intercept, bool | np.bool_):
        raise TypeError(f"fit_intercept must be True or False; got {fit_intercept!r}")
    if noise_std is not None and noise_cov is not None:
        raise ValueError(
            "noise_std and noise_cov both describe the errors; give one (the diagonal of noise_cov is std²)"
        )
    exact, rows = _exact(problem, exact_columns), problem.m
    std = correlation = entry_std = None
    if weights is not None:
        weights, rows = _weights(problem, weights)
    if noise_cov is not None:
        std, correlation = _covariance(problem, noise_cov, exact)
    elif noise_std is not None:
        std, entry_std = _std(problem, noise_std)
    if exact:
        std = np.ones(problem.k) if std is None else std
        std[exact] = 0.0
    if std is not None and np.count_nonzero(std) < problem.d:
        raise ValueError(
            f"{np.count_nonzero(std)} of the columns have an error, so nothing may be corrected to make the fit exact; "
            f"at least d = {problem.d} must have one"
        )
    calibrated = noise_std is not None or noise_cov is not None
    return ErrorModel(bool(fit_intercept), rows, weights, std, correlation, entry_std, calibrated)


def _exact(problem: Problem, columns: Any) -> list[int]:
    if isinstance(columns, tuple) and not columns:
        return []
    n, names = problem.n, problem.labels["A"].columns
    accepted = f"exact_columns must be positions in A from 0 to {n - 1}, or a mask of {n} booleans"
    accepted += f", or some of the names {', '.join(map(repr, names[:20]))}" if names else " (names need a data frame)"
    columns = to_numpy(columns) if hasattr(columns, "device") else columns
    columns = columns.tolist() if isinstance(columns, np.ndarray) else () if columns is None else columns
    wanted = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if any(isinstance(column, bool | np.bool_) for column in wanted):
        if len(wanted) != n or not all(isinstance(column, bool | np.bool_) for column in wanted):
            raise ValueError(f"{accepted}; got {columns!r}")
        return np.flatnonzero(wanted).tolist()
    places = []
    for column in wanted:
        named = [place for place, name in enumerate(names) if type(name) is not bool and name == column]
        if isinstance(column, numbers.Integral) and -n <= int(column) < n:
            if named and named != [int(column) % n]:
                raise ValueError(f"exact_columns: {column} is both a name and another column's position; pass a mask")
            named = [int(column) % n]
        if len(named) != 1:
            kind = ValueError if isinstance(column, str | numbers.Integral) else TypeError
            raise kind(f"{accepted}; got {column!r}" + f", which names {len(named)} columns" * bool(named))
        places += named
    return sorted(set(places))


def _weights(problem: Problem, value: Any) -> tuple[Array, int]:
    accepted = f"weights must be a vector of shape ({problem.m},): a finite number of at least 0 for each row"
    weights = _beside_the_data(problem, "weights", value)
    if tuple(weights.shape) != (problem.m,):
        raise ValueError(f"{accepted}; got shape {tuple(weights.shape)}. For an error in each column, see noise_std")
    column, positive = _nonnegative("weights", weights, accepted, _dataframes.labels(value))
    if not positive:
        raise ValueError(f"{accepted}, and they cannot all be zero")
    return column, positive


def _std(problem: Problem, value: Any) -> tuple[Array, Matrix]:
    m, k = problem.m, problem.k
    accepted = (
        f"noise_std must be finite numbers of at least 0, of shape ({k},) for the columns of A and then B, "
        f"or in tls with one response of shape ({m}, {k}) for each entry"
    )
    array = _inputs.as_array("noise_std", value)
    if array.ndim != 2:
        array = computed(array)
    else:
        array = _beside_the_data(problem, "noise_std", _dataframes.in_order_of(_names(problem), value))
    if tuple(array.shape) == (m, k):
        return np.ones(k), _nonnegative("noise_std", array, accepted, _dataframes.labels(value))[0]
    if tuple(array.shape) != (k,):
        raise ValueError(f"{accepted}; got shape {tuple(array.shape)}")
    std = to_numpy(array)[_order(problem, "noise_std", _dataframes.labels(value).index)]
    bad = np.flatnonzero(~(np.isfinite(std) & (std.real >= 0) & (std.imag == 0)))
    if bad.size:
        raise ValueError(f"{accepted}; entry {bad[0]} is {std[bad[0]]}")
    return std.real.astype(np.float64), None


def _covariance(problem: Problem, value: Any, exact: list[int]) -> tuple[Array, Array]:
    k, labels = problem.k, _dataframes.labels(value)
    accepted = f"noise_cov must be a finite, symmetric, positive semidefinite matrix of shape ({k}, {k})"
    given = to_numpy(dense(_inputs.as_arrays({"noise_cov": value})["noise_cov"]))
    if given.shape != (k, k):
        raise ValueError(f"{accepted}, for the columns of A and then B; got shape {given.shape}")
    order = _order(problem, "noise_cov", labels.columns)
    # The conjugate, as `numpy.cov` gives the mean of eᵀē.
    covariance = given[np.ix_(order, order)].astype(np.result_type(given.dtype, np.float64)).conj()
    if not np.isfinite(covariance).all():
        raise ValueError(f"{accepted}; it has a NaN or an infinity")
    if is_complex(covariance) and covariance.imag.any() and not is_complex(problem.model):
        raise ValueError(f"{accepted}; it is complex, but the data is real")
    covariance = covariance if is_complex(problem.model) else covariance.real
    std = np.sqrt(np.abs(np.diagonal(covariance)))
    divisors = np.where(std > 0, std, 1.0)
    correlation = covariance / divisors / divisors[:, None]
    slack = 16 * k * float(np.finfo(given.dtype if given.dtype.kind in "fc" else np.float64).eps)
    if np.abs(correlation - correlation.conj().T).max() > max(slack, 1e-10):
        raise ValueError(f"{accepted}; it is not symmetric")
    values, vectors = np.linalg.eigh((correlation + correlation.conj().T) / 2)
    if values[0] < -slack or covariance[std == 0].any():
        raise ValueError(f"{accepted}; it has the negative eigenvalue {np.linalg.eigvalsh(covariance)[0]:.3g}")
    correlation = (vectors * np.where(values > slack, values, 0.0)) @ vectors.conj().T
    std[exact] = 0.0
    noisy = np.outer(std > 0, std > 0)
    return std, correlation * noisy if np.any(covariance * noisy * ~np.eye(k, dtype=bool)) else None


def _names(problem: Problem) -> tuple[Any, ...]:
    return (*problem.labels["A"].columns, *problem.labels["B"].columns)


def _order(problem: Problem, name: str, labels: Any) -> list[int]:
    """Where each column of C is among these labels. Numbers that are labelled by name must not be taken by position."""
    names, labels = _names(problem), [] if labels is None else list(labels)
    if not any(isinstance(label, str) and label in names for label in labels):
        return list(range(problem.k))
    own = problem.labels["A"].columns
    # An unnamed B takes the labels that are left.
    names = names if len(names) == problem.k else (*own, *(label for label in labels if label not in own))
    if sorted(map(str, names)) != sorted(map(str, labels)) or len(set(names)) < len(names):
        raise ValueError(f"{name} is labelled {labels}, but the columns of A and B are {list(_names(problem))}")
    return [labels.index(column) for column in names]


def _beside_the_data(problem: Problem, name: str, value: Any) -> Array:
    array = _inputs.as_arrays({"A": problem.matrices["A"], name: value})[name]
    return array if any(map(is_dask, problem.matrices.values())) else computed(array)


def _nonnegative(name: str, array: Array, accepted: str, labels: _dataframes.Labels) -> tuple[Matrix, int]:
    """The array as a dense matrix, and how many of its entries are above zero."""

    def survey(block: Array, first: int, _: Array) -> tuple[int, tuple[int, int, float] | None]:
        xp = namespace(block)
        bad = xp.reshape(~(block >= 0), (-1,)), xp.reshape(~xp.isfinite(block), (-1,))
        if not (places := [int(xp.nonzero(mask)[0][0]) for mask in bad if count(mask)]):
            return count(block > 0), None
        row, column = divmod(min(places), block.shape[1])
        return 0, (first + row, column, float(block[row, column]))

    numbers_ = Problem({name: dense(array)})
    if is_complex(numbers_.model):
        raise ValueError(f"{accepted}; got complex numbers")
    matrix, xp = numbers_.matrices[name], numbers_.xp
    plain = not is_dask(matrix) and matrix.dtype == xp.float64
    if plain and float(xp.min(matrix)) > 0 and float(xp.max(matrix)) < math.inf:
        return matrix, numbers_.entries
    positive, found = numbers_.passes.fold(survey, lambda a, b: (a[0] + b[0], a[1] or b[1]))
    if found:
        where = labels.place(*found[:2]) if array.ndim == 2 or labels.index is not None else f"row {found[0]}"
        raise ValueError(f"{accepted}; it has {found[2]} in {where}")
    return matrix, positive
