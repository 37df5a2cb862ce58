"""The arguments of a call through which derivatives are taken."""

import contextlib
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.errors import AccuracyWarning, warn
from ftls_gpu._common.matrices import Array, is_cupy, is_dask, is_sparse, namespace
from ftls_gpu._common.validation import has_mask
from ftls_gpu._inputs import frames
from ftls_gpu._numerics.linalg import like
from ftls_gpu._passes.error_model import ErrorModel


class Errors(NamedTuple):
    """Weights and errors in the framework, with zeros for those of exact columns."""

    #: (..., rows, 1), or None.
    weights: Array
    #: Standard deviations (..., rows, k) or covariances (..., rows, k²). Shared ones have a single row.
    table: Array

    def kept(self, skipped: int = 0) -> tuple[Array, Array]:
        """For a result: without the first rows, and safe from an optimizer's step."""
        tables = (each if each is None or each.shape[-2] == 1 else each[..., skipped:, :] for each in self)
        weights, table = (each.clone() if frameworks.is_torch(each) else each for each in tables)
        return weights, table


class Live(NamedTuple):
    #: The arguments that are arrays of the framework.
    arrays: Mapping[str, Array]
    is_traced: bool

    @property
    def example(self) -> Array:
        return next(iter(self.arrays.values()))

    def detached(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments for the solver. Under a trace, data that was on the host joins the framework."""
        found = {name: frameworks.detached(self.arrays.get(name, value)) for name, value in named.items()}
        for name, value in found.items() if self.is_traced else ():
            is_option = name in ("noise_std", "noise_cov") and np.ndim(value) <= 1 + (name == "noise_cov")
            if is_option and frameworks.is_array(value) and frameworks.is_constant(self.arrays[name]):
                found[name] = np.array(self.arrays[name].tolist())
            elif isinstance(value, np.ndarray) and not is_option:
                found[name] = self.lent(value)
        return found

    @contextlib.contextmanager
    def solving(self) -> Iterator[None]:
        """The context of the solver. Under a trace it runs in the framework, and in double precision."""
        with contextlib.ExitStack() as stack:
            if self.is_traced:
                stack.enter_context(frameworks.computing_in_place())
            if self.is_traced and not frameworks.is_torch(self.example):
                stack.enter_context(sys.modules["jax"].enable_x64(True))
            yield

    def lent(self, array: Array) -> Array:
        return lent(array, self.example)

    def operand(self, name: str, plain: Array) -> Array:
        """The argument in the shape of its converted form, before any broadcasting; or that form, if it is not live."""
        if name not in self.arrays:
            return self.lent(plain)
        return namespace(self.example).reshape(self.arrays[name], tuple(plain.shape))

    def errors(self, model: ErrorModel, k: int) -> Errors:
        xp, std = namespace(self.example), model.column_std(k)
        name = next((name for name in ("noise_std", "noise_cov") if name in self.arrays), "")
        if model.by_row is not None:
            table = self.operand(name, model.by_row)
        elif name:
            table = xp.reshape(self.arrays[name], (1, -1))
        else:
            table = self.lent((std if model.correlation is None else model.covariance(k).ravel())[None, :])
        table, noisy = xp.astype(table, widest(table), copy=False), std > 0
        if not noisy.all():
            table = xp.where(
                like(noisy if table.shape[-1] == k else np.outer(noisy, noisy).ravel(), table, xp.bool), table, 0.0
            )
        return Errors(None if model.weights is None else self.operand("weights", model.weights), table)


def of(named: Mapping[str, Any], is_traced: bool = False) -> Live | None:
    """The call's `Live`; or None if no argument is live, or the data is of a kind that has no derivatives here."""
    if not any(map(frameworks.is_array, named.values())) and not isinstance(named.get("noise_std"), list | tuple):
        return None
    named = dict(named)
    std = named.get("noise_std")
    if isinstance(std, list | tuple) and (live := list(filter(frameworks.is_live, std))):
        named["noise_std"] = namespace(live[0]).stack(
            [each if frameworks.is_array(each) else like(each, live[0]) for each in std]
        )
    is_dense = all(is_plain(value) for name, value in named.items() if name != "neighbors")
    if not (is_traced or any(map(frameworks.is_live, named.values()))) or not is_dense:
        return None
    arrays = {name: value for name, value in named.items() if frameworks.is_array(value)}
    if widest(example := next(iter(arrays.values()))) != namespace(example).float64:
        for name in filter(lambda name: _needs_float64(named.get(name)), ("A", "B", "points")):
            warn(AccuracyWarning(f"{name} lies too far from the origin for float32; centre it, or set jax_enable_x64"))
    return Live(arrays, is_traced or any(map(frameworks.is_traced, arrays.values())))


def adapter_of(example: Array) -> Any:
    if frameworks.is_torch(example):
        from . import torch_adapter

        return torch_adapter
    from . import jax_adapter

    return jax_adapter


def widest(example: Array) -> Any:
    """float64, unless JAX has it switched off."""
    xp = namespace(example)
    return xp.float64 if frameworks.is_torch(example) else xp.result_type(float)


def lent(array: Array, example: Array) -> Array:
    """An array in the framework of ``example``, on its device, and of a type that the framework allows."""
    xp = namespace(example)
    if frameworks.is_array(array):
        return (
            array
            if frameworks.is_torch(array)
            else array.astype(sys.modules["jax"].dtypes.canonicalize_dtype(array.dtype))
        )
    if is_cupy(array):
        return xp.from_dlpack(array.copy(order="C"))
    return xp.asarray(np.array(array, order="C"), device=example.device if frameworks.is_torch(example) else None)


def refusing(name: str, value: Array, live: Array) -> Array:
    """A member that has no derivative, with an error in its place if the fit is ``live``."""
    if not frameworks.is_live(live) or is_dask(value):
        return value
    message = f"no gradient flows through {name}; if it is meant as a constant, detach it or stop its gradient"
    return adapter_of(live).refusing(lent(value, live), live, message)


def _needs_float64(data: Any) -> bool:
    if not (isinstance(data, np.ndarray) and data.dtype == np.float64 and data.size):
        return False
    rows = np.nan_to_num(data.reshape(-1, data.shape[-1] if data.ndim > 1 else 1))
    return bool(np.any((np.abs(rows).max(axis=0) > 1e4 * (spread := np.ptp(rows, axis=0))) & (spread > 0)))


def is_plain(value: Any) -> bool:
    """Whether derivatives can be taken beside this argument: it is real, dense, in memory, and has no mask."""
    if is_sparse(value) or is_dask(value) or has_mask(value) or frames.is_xarray(value) or frames.is_dask_frame(value):
        return False
    is_strided = not frameworks.is_torch(value) or str(value.layout).endswith("strided")
    return is_strided and "complex" not in str(getattr(value, "dtype", ""))
