"""Weights and errors that a result needs after the call, when the caller is free to overwrite them.

A small array is copied. A large one is only referred to, with a fingerprint that shows whether it has changed.
"""

import math
from collections.abc import Collection

import numpy as np

from ftls_gpu._common.matrices import Array, is_cupy, is_dask, namespace, to_numpy
from ftls_gpu._passes.error_model import ErrorModel

#: Arrays of up to this many bytes are copied.
COPIED_BYTES = 2**20
#: The fields of an `ErrorModel` that grow with the rows.
TABLES = ("weights", "by_row", "across_rows")

Fingerprints = tuple[tuple[str, tuple[Array, ...]], ...]


def kept(table: Array) -> Array:
    """A matrix for a result to keep: a copy, unless it `is_borrowed`."""
    if type(table) is np.ndarray and table.nbytes <= COPIED_BYTES:
        return table.copy("K")
    if is_dask(table):
        return table.copy()  # Only the handle, which an assignment to the caller's would point at another graph.
    return table if is_borrowed(table) else namespace(table).asarray(table, copy=True)


def is_large(table: Array) -> bool:
    return bool(math.prod(table.shape) * table.dtype.itemsize > COPIED_BYTES)


def is_borrowed(table: Array) -> bool:
    """Whether the matrix is too large to copy, and of a kind that has a `fingerprint`."""
    has_bits = isinstance(table, np.ndarray) or is_cupy(table)
    return has_bits and is_large(table) and table.dtype.isnative and table.dtype.itemsize <= 8


def fingerprint(table: Array) -> tuple[Array, ...]:
    """Checksums of a matrix, of up to 3√m rows in all, found on its own device with no wait and no large temporary.

    The rows are laid out in a square, and their bits are summed as integers along both of its sides. Changes go unseen
    only if they cancel in every sum, which takes at least four. Integer sums are the same on any device, in any order.
    """
    if table.ndim > 2:  # A stack is read in the order of its memory, so that it is not copied.
        table = (table.ravel("K") if isinstance(table, np.ndarray) else table).reshape((-1, 1))
    (m, k), bits = table.shape, table.view(f"u{table.dtype.itemsize}")
    xp = namespace(table)
    side = math.isqrt(m) | 1  # Odd, so that adding one power of two to every entry does not wrap around to nothing.
    whole = m - m % side
    square = bits[:whole].reshape((-1, side, k))
    return xp.sum(square, axis=0), xp.sum(square, axis=(1, 2)), bits[whole:].copy()


def fingerprints_of(model: ErrorModel) -> Fingerprints:
    """For each of the model's arrays that is the caller's own, the name of its field and its fingerprint."""
    tables = zip(TABLES, (model.weights, model.by_row, model.across_rows), strict=True)
    borrowed = [(name, table) for name, table in tables if table is not None and is_borrowed(table)]
    return tuple([(name, fingerprint(table)) for name, table in borrowed])


def change(model: ErrorModel, fingerprints: Fingerprints, fields: Collection[str] = TABLES) -> str | None:
    """Say which of the model's ``fields`` the caller has overwritten since the fit; None if none."""
    for name, earlier in fingerprints:
        if name in fields and has_changed(table := getattr(model, name), earlier):
            is_std = name == "by_row" and table.shape[-1] == len(model.std)
            argument = "weights" if name == "weights" else "noise_std" if is_std else "noise_cov"
            return (
                f"the array given as {argument} has changed since the fit, which refers to it as it is too large "
                f"to copy; fit again, and pass a copy of any array that you will reuse"
            )
    return None


def has_changed(table: Array, earlier: tuple[Array, ...]) -> bool:
    pairs = zip(fingerprint(table), earlier, strict=True)
    return not all(np.array_equal(to_numpy(now), to_numpy(then)) for now, then in pairs)
