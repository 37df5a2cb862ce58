"""The options that describe whole columns, and so are the same for one fit and for many."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ftls_gpu._common.matrices import Array, computed, dense, to_numpy
from ftls_gpu._common.validation import unmasked
from ftls_gpu._numerics.linalg import is_complex

from . import arrays, frames, masks
from .labels import Labels, are_made_up, order, order_of_errors


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def omits(nan_policy: Any, default: str) -> bool:
    if not isinstance(nan_policy, str) or nan_policy not in (default, "omit"):
        raise ValueError(f"nan_policy must be {default!r} or 'omit'; got {nan_policy!r}")
    return nan_policy == "omit"


def on_host(name: str, value: Any) -> Array:
    """Convert a small option, such as the errors of the columns, to a dense NumPy array."""
    return to_numpy(dense(unmasked(name, computed(arrays.as_arrays({name: value})[name]))))


def accepted_errors(k: int, by_entry: str) -> str:
    """The start of an error message that says which shapes ``noise_std`` may have."""
    return (
        f"noise_std must be finite numbers of at least 0, of shape ({k},) for the columns of A and then B, "
        f"or {by_entry} for each entry"
    )


def column_errors(value: Any, names: Sequence[Any], rows: int, accepted: str) -> Array:
    """Check a ``noise_std`` with a number for each column, and return it in the order of the columns' ``names``."""
    std, index = on_host("noise_std", value), frames.index(value)
    places = None if index is None else order_of_errors("noise_std", index, names, is_table=False)
    if std.shape != (len(names),):
        hint = ", which could be the errors of any one column" * (std.shape == (rows,))
        raise ValueError(f"{accepted}; got shape {std.shape}{hint}")
    std = std[places or slice(None)]
    bad = np.flatnonzero(~(np.isfinite(std) & (std.real >= 0) & (std.imag == 0)))
    if bad.size:
        raise ValueError(f"{accepted}; entry {bad[0]} is {std[bad[0]]}")
    return std.real.astype(np.float64)


def shared_covariance(value: Any, names: Sequence[Any], exact: list[int], complex_data: bool) -> tuple[Array, Array]:
    """Split a k×k ``noise_cov`` into standard deviations and a correlation matrix, which is None if diagonal."""
    k = len(names)
    accepted = f"noise_cov must be a finite, symmetric, positive semidefinite matrix of shape ({k}, {k})"
    given = _covariance_in_order(on_host("noise_cov", value), frames.labels(value), names)
    # The conjugate, as `numpy.cov` gives the mean of eᵀē.
    covariance = given.astype(np.result_type(given.dtype, np.float64)).conj()
    if not np.isfinite(covariance).all():
        raise ValueError(f"{accepted}; it has a NaN or an infinity")
    if is_complex(covariance) and covariance.imag.any() and not complex_data:
        raise ValueError(f"{accepted}; it is complex, but the data is real")
    covariance = covariance if complex_data else covariance.real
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


def _covariance_in_order(given: Array, own: Labels, names: Sequence[Any]) -> Array:
    """Put a labelled covariance in the order of the data's columns. An unlabelled axis follows the other."""
    axis = list(own.columns)
    if own.index is not None and are_made_up(axis) and set(axis) != set(own.index):
        axis = list(own.index)
    elif own.index is not None and (rows := order("noise_cov's index", own.index, axis, "its columns")):
        given = given[rows]
    places = order_of_errors("noise_cov", axis, names, is_table=False)
    return given if places is None else given[np.ix_(places, places)]


def with_exact(std: Array, exact: list[int], d: int) -> Array:
    """Set ``std`` to zero for the ``exact`` columns, in place. At least d columns must keep an error."""
    std[exact] = 0.0
    if np.count_nonzero(std) < d:
        raise ValueError(
            f"{np.count_nonzero(std)} of the columns have an error, so nothing may be corrected to make the fit exact; "
            f"at least d = {d} must have one"
        )
    return std


def exact_places(n: int, names: Sequence[Any], columns: Any) -> list[int]:
    """The positions in A of the ``exact_columns``."""
    if isinstance(columns, tuple) and not columns:
        return []
    accepted = f"exact_columns must be positions in A from 0 to {n - 1}, or a mask of {n} booleans"
    accepted += f", or some of the names {', '.join(map(repr, names[:20]))}" if names else " (names need a data frame)"
    columns = _in_order_if_a_mask(columns, names)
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


def _in_order_if_a_mask(columns: Any, names: Sequence[Any]) -> Any:
    """Match a series or dict of booleans with A's columns by its keys. Other ``columns`` pass through."""
    if frames.is_xarray(columns):
        columns = columns.to_series() if columns.ndim == 1 and frames.index(columns) is not None else columns.to_numpy()
    if not (isinstance(columns, Mapping) or frames.is_pandas(columns)):
        return unmasked("exact_columns", masks.gathered("exact_columns", columns))
    keys, values = [key for key, _ in columns.items()], [value for _, value in columns.items()]
    if not all(isinstance(value, bool | np.bool_) for value in values) or not values:
        return columns
    if isinstance(columns, Mapping):
        return [key for key, value in columns.items() if value]
    return [values[place] for place in order("exact_columns", keys, names, "the columns of A") or range(len(keys))]
