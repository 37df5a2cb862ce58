"""Checks of an array's type, shape, mask and sparse indices, which the passes then take on trust."""

import numbers
import sys
from collections.abc import Sequence

import numpy as np

from .matrices import Array, Matrix, is_cupy, is_sparse, namespace, to_numpy

_MASK_REMEDIES = {
    "weights": "fill them in, with .filled(0) to leave those rows out",
    "sample_weight": "fill them in, with .filled(0) to leave those rows out",
    "neighbors": "fill them in, with .filled(-1) for no neighbour",
}


def checked_matrix(name: str, array: Array) -> Matrix:
    """A `Matrix` from a numeric array with one or two dimensions, of which a vector is one column."""
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector or a matrix, but has {array.ndim} dimensions (shape {array.shape}); "
            "reshape it to one row for each observation"
        )
    if array.shape[0] == 0:
        raise ValueError(f"{name} has no rows (shape {array.shape}); it needs one for each observation")
    if array.ndim == 2 and array.shape[1] == 0:
        raise ValueError(f"{name} has no columns (shape {array.shape}); it needs at least one")
    if type(array) is np.ndarray or not is_sparse(array):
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


def has_mask(array: object) -> bool:
    """Whether this is a masked array of NumPy or astropy, even if it hides nothing."""
    if type(array) is np.ndarray or not isinstance(array, np.ndarray):
        return False
    return isinstance(array, (np.ma.MaskedArray, getattr(sys.modules.get("astropy.utils.masked"), "Masked", ())))


def mask_of(array: Array) -> Array | None:
    """Booleans that are true at the masked entries; None if there are none. Records are left to fail as non-numbers."""
    return mask if has_mask(array) and not array.dtype.names and (mask := np.asarray(array.mask)).any() else None


def as_masked(array: Array) -> Array:
    """View any NumPy array as NumPy's own kind of masked array."""
    return np.ma.MaskedArray(np.asarray(array), False if (mask := mask_of(array)) is None else mask)


def nan_under_mask(array: Array) -> Array:
    """A plain array of floats, with NaN for each masked entry."""
    return np.ma.filled(as_masked(array) * 1.0, np.nan)


def unmasked(name: str, array: Array, first_row: int | None = 0) -> Array:
    """The plain array under one of NumPy's subclasses. ``first_row`` is where a block starts, if that is known."""
    if (mask := mask_of(array)) is not None:
        row = np.nonzero(np.atleast_1d(mask))[0][0]
        raise masked_error(name, row, first_row, _MASK_REMEDIES.get(name, "remove those rows or fill them in"))
    return np.asarray(array) if isinstance(array, np.ndarray) else array


def masked_error(name: str, row: int, first_row: int | None, remedy: str, fit: Sequence[int] = ()) -> ValueError:
    where = f"row {row} of one of its blocks" if first_row is None else f"row {first_row + row}"
    return ValueError(f"{name} has masked entries, the first in {where}{f' of fit {list(fit)}' * bool(fit)}; {remedy}")


def _check_indices(name: str, matrix: Matrix) -> None:
    """Check the indices of a CSR or CSC matrix, since compiled loops and kernels trust them."""
    pointers, indices = matrix.indptr, matrix.indices
    lines, limit = (1, *matrix.shape)[-2:][:: 1 if matrix.format == "csr" else -1]
    valid = pointers.size == lines + 1
    if valid:
        # One transfer, on a GPU. Seen as unsigned, a negative index is a huge one.
        xp, unsigned = namespace(pointers), indices[: matrix.nnz].view(f"u{indices.itemsize}")
        largest = unsigned.max() if unsigned.size else pointers[0]
        facts = pointers[0], pointers[-1], (pointers[1:] < pointers[:-1]).any(), largest
        first, stored, descends, most = to_numpy(xp.stack([xp.astype(fact, xp.float64) for fact in facts]))
        valid = (
            first == 0
            and stored <= min(indices.size, matrix.data.size)
            and not descends
            and (not stored or most < limit)
        )
    if not valid:
        raise ValueError(f"{name} is a damaged sparse matrix: its indices do not fit its shape {matrix.shape}")


def numeric(name: str, array: Array) -> Array:
    """A NumPy array as numbers, or an error that says what else it holds."""
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    if array.dtype.kind not in "biufc":
        what = "text" if array.dtype.kind in "SUT" else "entries"
        raise TypeError(f"{name} must hold numbers, but holds {what} of type {array.dtype}; convert it to floats")
    return array


def _from_objects(name: str, array: Array) -> Array:
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of numbers, not a {type_name(array.item())}")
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


def type_name(value: object) -> str:
    kind = type(value)
    library = kind.__module__.partition(".")[0]
    return kind.__name__ if library == "builtins" else f"{library}.{kind.__name__}"
