"""The errors and weights of many fits."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, is_cupy, is_dask, lazy_namespace, namespace, to_numpy
from ftls_gpu._inputs import frames, labels, masks, row_covariances
from ftls_gpu._inputs.column_options import accepted_errors, column_errors, on_host, shared_covariance, with_exact
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._numerics import linalg
from ftls_gpu._passes.error_model import ErrorModel

# A pivot of a correlation matrix below this is rounding.
_NO_VARIANCE = 2.0**-44


def by_row(options: ModelOptions) -> dict[str, Any]:
    """``noise_std`` or ``noise_cov``, if it varies by row."""
    found = {}
    for name, value, shared in ("noise_std", options.noise_std, 1), ("noise_cov", options.noise_cov, 2):
        value = masks.gathered(name, value) if isinstance(value, list | tuple) else value
        if value is not None and (frames.ndim(value) or np.ndim(value)) > shared:
            found[name] = value
    return found


def of_columns(
    options: ModelOptions, names: Sequence[Any], exact: list[int], parts: Sequence[Array]
) -> tuple[Array, Array]:
    """The standard deviations and correlations that all rows share."""
    k, std, correlation = len(names), np.ones(len(names)), None
    if options.noise_std is not None:
        accepted = accepted_errors(k, f"(..., rows, {k})")
        std = column_errors(options.noise_std, names, parts[0].shape[-2], accepted)
    elif options.noise_cov is not None:
        if (shape := on_host("noise_cov", options.noise_cov).shape) != (k, k):
            raise ValueError(
                f"noise_cov must have the shape ({k}, {k}), for the columns of A and then B, or (..., rows, {k}, {k}); "
                f"got {shape}"
            )
        std, correlation = shared_covariance(options.noise_cov, names, exact, any(map(is_complex, parts)))
    return with_exact(std, exact, parts[1].shape[-1]), correlation


def traced_scales(options: ModelOptions, k: int, exact: list[int]) -> tuple[Array, ModelOptions]:
    """`Batch.traced_scales`, if the errors of the columns are traced; and the options that go with them."""
    if frameworks.is_array(options.noise_cov):
        raise TypeError("under a trace, a noise_cov that all rows share must be a constant; pass it as nested lists")
    if not frameworks.is_array(std := options.noise_std):
        return None, options
    if tuple(std.shape) != (k,):
        raise ValueError(f"{accepted_errors(k, f'(..., rows, {k})')}; got shape {tuple(std.shape)}")
    xp = namespace(std)
    # Which columns are exact must be known, so an error of zero gives each fit the status 3.
    scales = 1 / xp.where(std > 0, xp.astype(std, xp.float64), math.nan)
    is_exact = linalg.like(np.isin(np.arange(k), exact), std, xp.bool)
    return xp.where(is_exact, 1.0, scales), options._replace(noise_std=np.ones(k))


def as_table(name: str, errors: Array, given: Any, columns: Sequence[Any], parts: Sequence[Array]) -> Array:
    """Errors by row, with a row's k or k² entries along the last axis. ``given`` is the argument with its labels."""
    k = len(columns)
    if any(map(is_complex, (*parts, errors))):
        shape = f"({k},)" if name == "noise_std" else f"({k}, {k})"
        raise ValueError(
            f"{name} with errors for each row needs real data and errors; "
            f"give it the shape {shape}, with weights for rows that are more precise"
        )
    if name == "noise_std":
        own = frames.labels(given).columns
        places = labels.order_of_errors(name, own, columns, is_table=True) if own else None
        return errors if places is None else errors[..., places]
    if errors.shape[-2:] != (k, k):
        raise ValueError(f"noise_cov must have the shape (..., rows, {k}, {k}), or ({k}, {k}); got {errors.shape}")
    if frames.is_xarray(given):
        axes = [tuple(found) for axis in (-2, -1) if (found := frames.coordinate(given, axis)) is not None] or [()]
        first, second = (labels.order_of_errors(name, axes[at], columns, is_table=False) for at in (0, -1))
        errors = errors[..., first or slice(None), :][..., second or slice(None)]
    return lazy_namespace(errors).reshape(errors, (*errors.shape[:-2], k * k))


def check_values(name: str, table: Array, weights: Array = None) -> None:
    """Refuse complex or negative weights or errors, and matrices that are no covariances.

    Values are not checked on a GPU, in Dask's blocks or under a trace, as that would take a wait or a read. There a bad
    one counts as an infinity.
    """
    if is_complex(table):
        raise ValueError(f"{name} must be real numbers of at least 0; got complex numbers")
    if is_cupy(table) or is_dask(table) or frameworks.is_array(table) or not math.prod(table.shape):
        return
    xp = namespace(table)
    if name == "noise_cov":
        row_covariances.check_stack(to_numpy(table), None if weights is None or is_dask(weights) else to_numpy(weights))
    elif np.fmin.reduce(table, axis=None) < 0 if xp is np else xp.any(xp.astype(table, xp.float64) < 0):
        place = tuple(np.argwhere((host := to_numpy(table)) < 0)[0].tolist())
        raise ValueError(f"{name} must be at least 0, but has {host[place]} at {list(place)}")


def unmixed(model: ErrorModel) -> tuple[Array, Array]:
    """`Batch.unmixing` for correlated errors, and the errors of the columns that it makes."""
    k, left = len(model.std), model.correlation.copy()
    unmixing, variances = np.eye(k, dtype=left.dtype), np.zeros(k)
    for j in range(k):
        if (pivot := left[j, j].real) > _NO_VARIANCE:
            shares, variances[j] = left[j, j + 1 :] / pivot, pivot
            unmixing[:, j + 1 :] -= np.outer(unmixing[:, j], shares)
            left[j + 1 :, j + 1 :] -= np.outer(left[j + 1 :, j], shares)
    units = linalg.nonzero_or_one(model.std)
    return unmixing * units / units[:, None], model.std * np.sqrt(variances)


def is_complex(array: Array) -> bool:
    return array.dtype.kind == "c" if isinstance(array.dtype, np.dtype) else linalg.is_complex(array)
