"""Turning what users pass into arrays of one library, or into an error that says what is wrong."""

from collections.abc import Mapping
from typing import Any

import array_api_compat
import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, Matrix, home, is_cupy, is_dask, is_sparse, sample_of
from ftls_gpu._common.validation import has_mask, numeric, type_name, unmasked
from ftls_gpu._process.devices import moved_home

from . import dlpack, frames, masks


def are_plain(named: Mapping[str, Any]) -> bool:
    """Whether all the values are plain NumPy arrays of numbers, which need no conversion."""
    return all(type(value) is np.ndarray and value.dtype.kind in "biufc" for value in named.values())


def as_arrays(named: Mapping[str, Any]) -> dict[str, Array]:
    """Convert the arguments to numeric arrays or sparse matrices of one library and device. Arrays are not copied."""
    if are_plain(named):
        return dict(named)
    arrays = {name: as_array(name, value) for name, value in named.items()}
    if any(map(is_dask, arrays.values())):
        from ftls_gpu._common import collections

        arrays = collections.with_known_shapes(arrays)
    first = (with_a_place := placed(named))[0]
    xp, device = home(arrays[first])
    for name, array in arrays.items():
        if name not in with_a_place:
            arrays[name] = moved_home(array, arrays[first])
        elif on_gpu(array) != on_gpu(arrays[first]):
            there, here = (name, first) if on_gpu(array) else (first, name)
            raise ValueError(
                f"{there} is on a GPU device but {here} is on the host, and data is never moved unasked; "
                "move one with cupy.asarray or cupy.asnumpy, cupyx.scipy.sparse.csr_matrix or .get(), "
                "Tensor.to, or jax.device_put"
            )
        elif home(array)[0] is not xp:
            raise TypeError(
                f"{first} is a {type_name(named[first])} but {name} is a {type_name(named[name])}; "
                "convert one, so that both are arrays of one library on one device"
            )
        elif home(array)[1] != device and not frameworks.computes_in_place():
            raise ValueError(
                f"{first} is on device {device} but {name} is on device {home(array)[1]}; "
                "move one to the other's device"
            )
    return arrays


def on_gpu(array: Matrix) -> bool:
    return is_cupy(sample_of(array))


def placed(named: Mapping[str, Any]) -> list[str]:
    """The names of the arguments that decide the library and device. Lists have neither, and follow the others."""
    return [name for name, value in named.items() if not isinstance(value, list | tuple)] or list(named)


def as_array(name: str, value: Any) -> Array:
    if is_sparse(value):
        return value
    if is_dask(value):
        return _checked_lazy(name, value)
    if frames.is_dask_frame(value):
        from . import dask_frames

        return dask_frames.to_array(name, value)
    if frames.is_frame(value):
        return frames.to_array(name, value)
    if dlpack.is_foreign(value):
        return dlpack.borrow(name, value)
    if has_mask(value := masks.gathered(name, value)):
        unmasked(name, value)
    elif not isinstance(value, np.ndarray | np.generic | list | tuple) and array_api_compat.is_array_api_obj(value):
        if array_api_compat.is_lazy_array(value) and not hasattr(value, "__dlpack__"):
            raise TypeError(f"{name} is a {type_name(value)}, which is not supported; pass numpy.asarray({name})")
        return value
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular; give every row the same number of entries") from error
    return numeric(name, array)


def with_masks_filled(named: Mapping[str, Any], weights: Any) -> dict[str, Any]:
    """`masks.filled` for each argument of one fit. The ``weights`` are converted only if one has a mask."""
    named = {name: masks.gathered(name, value) for name, value in named.items()}
    if isinstance(weights, str) or not any(has_mask(sample_of(value)) for value in named.values()):
        return named
    weights = None if weights is None else as_array("weights", weights)
    return {name: masks.filled(name, value, weights) for name, value in named.items()}


def _checked_lazy(name: str, array: Array) -> Array:
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but holds entries of type {array.dtype}; convert it to floats")
    sample = sample_of(array)
    if not (isinstance(sample, np.ndarray) or is_sparse(sample) or is_cupy(sample)):
        raise TypeError(
            f"the blocks of {name} are of type {type_name(sample)}; they must be NumPy's, SciPy's or CuPy's"
        )
    return array
