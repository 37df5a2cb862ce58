"""Turning what users pass into arrays, or into an error that says what is wrong."""

import contextlib
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from . import _dataframes, _dlpack
from ._backends.cuda import devices
from ._backends.matrices import Matrix, is_cupy, is_dask, is_sparse, sample_of
from ._linalg import Array, namespace


class Call(NamedTuple):
    #: The arguments, as from `as_arrays`.
    arrays: dict[str, Array]
    #: Turns a result into an array of the caller's library.
    export: Callable[[Array], Array]


@contextlib.contextmanager
def admitted(named: Mapping[str, Any]) -> Iterator[Call]:
    """The setting in which every public function works: on its arguments' device, and deaf to underflow."""
    arrays = as_arrays(named)
    first = _placed(named)[0]
    device = devices.working_on(home(arrays[first])[1]) if _on_gpu(arrays[first]) else contextlib.nullcontext()
    with device, np.errstate(under="ignore"):
        yield Call(arrays, _dlpack.lender(named[first]))


def in_step(named: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments that have the same rows, once their indexes are seen to agree. Dask's frames become its arrays."""
    _dataframes.check_indexes(named)
    if not any(map(_dataframes.is_dask_frame, named.values())):
        return dict(named)
    from ._backends.dask import frames

    return dict(named) | frames.in_step(named)


def as_arrays(named: Mapping[str, Any]) -> dict[str, Array]:
    """Numeric arrays or sparse matrices of one library, on one device. Arrays are not copied."""
    if all(type(value) is np.ndarray and value.dtype.kind in "biufc" for value in named.values()):
        return dict(named)
    arrays = {name: as_array(name, value) for name, value in named.items()}
    if any(map(is_dask, arrays.values())):
        from ._backends.dask import collections

        arrays = collections.with_known_shapes(arrays)
    placed = _placed(named)
    first = placed[0]
    xp, device = home(arrays[first])
    for name, array in arrays.items():
        if name not in placed:
            arrays[name] = xp.asarray(array, device=device)
        elif _on_gpu(array) != _on_gpu(arrays[first]):
            on_gpu, on_host = (name, first) if _on_gpu(array) else (first, name)
            raise ValueError(
                f"{on_gpu} is on a GPU device but {on_host} is on the host, and data is never moved unasked; "
                "move one with cupy.asarray or cupy.asnumpy, cupyx.scipy.sparse.csr_matrix or .get(), "
                "Tensor.to, or jax.device_put"
            )
        elif home(array)[0] is not xp:
            raise TypeError(
                f"{first} is a {_type_name(named[first])} but {name} is a {_type_name(named[name])}; "
                "convert one, so that both are arrays of one library on one device"
            )
        elif home(array)[1] != device:
            raise ValueError(
                f"{first} is on device {device} but {name} is on device {home(array)[1]}; "
                "move one to the other's device"
            )
    return arrays


def _on_gpu(array: Matrix) -> bool:
    return is_cupy(sample_of(array))


def _placed(named: Mapping[str, Any]) -> list[str]:
    """Lists belong to no library, so they follow the arguments that do."""
    return [name for name, value in named.items() if not isinstance(value, list | tuple)] or list(named)


def home(array: Matrix) -> tuple[Any, Any]:
    """The library and device in which results for this array belong."""
    array = sample_of(array)
    values = array.data if is_sparse(array) and is_cupy(array) else array
    if is_sparse(values) or isinstance(values, np.ndarray):
        return np, "cpu"
    return namespace(values), array_api_compat.device(values)


def as_matrix(name: str, array: Array) -> Matrix:
    """A view with two dimensions, of which a vector is one column. Sparse matrices become CSR or CSC."""
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector or a matrix, but has {array.ndim} dimensions (shape {array.shape}); "
            "reshape it to one row for each observation"
        )
    if array.shape[0] == 0:
        raise ValueError(f"{name} has no rows (shape {array.shape}); it needs one for each observation")
    if array.ndim == 2 and array.shape[1] == 0:
        raise ValueError(f"{name} has no columns (shape {array.shape}); it needs at least one")
    if not is_sparse(array):
        return array[:, None] if array.ndim == 1 else array
    if array.format in ("csr", "csc"):
        _check_indices(name, array)
    if array.ndim == 1:
        array = array.reshape((-1, 1))
    if is_cupy(array) or array.format not in ("csr", "csc"):
        array = array if array.format == "csr" else array.tocsr()
    # Our loops on the host add repeated entries as floats. Booleans and integers have sums of their own.
    if (is_cupy(array) or array.dtype.kind in "biu") and not array.has_canonical_format:
        array = array.copy()  # CuPy would do this to the caller's matrix, in its own products.
        array.sum_duplicates()
    return array


def float_types(arrays: Mapping[str, Matrix], any_complex: bool = False) -> tuple[Any, Any]:
    """The type of the results, and the double-precision type in which they are computed."""
    xp, device = home(next(iter(arrays.values())))
    dtypes = [array.dtype for array in arrays.values()]
    if xp is np:
        any_complex |= any(dtype.kind == "c" for dtype in dtypes)
        single = all(dtype.char in "efF" for dtype in dtypes)
    else:
        any_complex |= any(xp.isdtype(dtype, "complex floating") for dtype in dtypes)
        single = all(
            xp.isdtype(dtype, ("real floating", "complex floating")) and xp.finfo(dtype).bits <= 32 for dtype in dtypes
        )
        if "float64" not in xp.__array_namespace_info__().dtypes(device=device):
            raise TypeError(f"device {device} has no float64, which the solvers need; move the data to the CPU")
    narrow, wide = (xp.complex64, xp.complex128) if any_complex else (xp.float32, xp.float64)
    return narrow if single else wide, wide


def as_array(name: str, value: Any) -> Array:
    if is_sparse(value):
        return value
    if is_dask(value):
        return _checked_lazy(name, value)
    if _dataframes.is_dask_frame(value):
        from ._backends.dask import frames

        return frames.to_array(name, value)
    if _dataframes.is_frame(value):
        return _dataframes.to_array(name, value)
    if _dlpack.is_foreign(value):
        return _dlpack.borrow(name, value)
    if isinstance(value, np.ma.MaskedArray):
        _check_unmasked(name, value)
    elif isinstance(value, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in value):
        _check_unmasked(name, np.ma.asarray(value))
    elif not isinstance(value, np.ndarray | np.generic | list | tuple) and array_api_compat.is_array_api_obj(value):
        if array_api_compat.is_lazy_array(value) and not hasattr(value, "__dlpack__"):
            raise TypeError(f"{name} is a {_type_name(value)}, which is not supported; pass numpy.asarray({name})")
        return value
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular; give every row the same number of entries") from error
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    if array.dtype.kind not in "biufc":
        what = "text" if array.dtype.kind in "SUT" else "entries"
        raise TypeError(f"{name} must hold numbers, but holds {what} of type {array.dtype}; convert it to floats")
    return array


def _checked_lazy(name: str, array: Array) -> Array:
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but holds entries of type {array.dtype}; convert it to floats")
    sample = sample_of(array)
    if not (isinstance(sample, np.ndarray) or is_sparse(sample) or is_cupy(sample)):
        raise TypeError(
            f"the blocks of {name} are of type {_type_name(sample)}; they must be NumPy's, SciPy's or CuPy's"
        )
    return array


def _from_objects(name: str, array: Array) -> Array:
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of numbers, not a {_type_name(array.item())}")
    kinds = set(map(type, array.flat))
    others = {kind for kind in kinds if not issubclass(kind, numbers.Number | np.bool_)}
    if others:
        position, entry = next(pair for pair in np.ndenumerate(array) if type(pair[1]) in others)
        what = "the text" if isinstance(entry, str | bytes) else "the value"
        raise TypeError(
            f"{name} must hold numbers, but has {what} {entry!r} in row {position[0]}; "
            "convert it to a number, or remove its row or column"
        )
    any_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return array.astype(np.complex128 if any_complex else np.float64)


def _check_unmasked(name: str, array: Any) -> None:
    if np.ma.is_masked(array):
        row = np.nonzero(np.atleast_1d(array.mask))[0][0]
        raise ValueError(f"{name} has masked entries, the first in row {row}; remove those rows or fill them in")


def _check_indices(name: str, matrix: Matrix) -> None:
    """Compiled loops and kernels trust the indices."""
    pointers, indices = matrix.indptr, matrix.indices
    lines, limit = (1, *matrix.shape)[-2:][:: 1 if matrix.format == "csr" else -1]
    valid = (
        pointers.size == lines + 1
        and int(pointers[0]) == 0
        and (stored := int(pointers[-1])) <= min(indices.size, matrix.data.size)
        and not (pointers[1:] < pointers[:-1]).any()
        # Seen as unsigned, a negative index is a huge one.
        and (stored == 0 or int(indices[:stored].view(f"u{indices.itemsize}").max()) < limit)
    )
    if not valid:
        raise ValueError(f"{name} is a damaged sparse matrix: its indices do not fit its shape {matrix.shape}")


def _type_name(value: object) -> str:
    kind = type(value)
    library = kind.__module__.partition(".")[0]
    return kind.__name__ if library == "builtins" else f"{library}.{kind.__name__}"
