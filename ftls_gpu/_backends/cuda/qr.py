"""R factors: by ``batched_qr.cu`` where a matrix's width fits in shared memory, else by cuSOLVER."""

from collections.abc import Iterable
from functools import reduce
from typing import cast

import cupy
import cupyx
import numpy as np

from ftls_gpu._numerics.linalg import Array

from .launch import SHARED_WORDS, THREADS, WARP, ceil_divide, grid, launch, most_shared_words, struct
from .sources import Dense, Rows

# As in the kernel.
_LANES = 8
# Folding fewer rows at a time would spend more on barriers than on arithmetic.
_MIN_FOLD, _MAX_FOLD = 32, 256
#: How many factors each level of the tree merges into one.
_FAN = 8
# A matrix gets one thread if its R fits in registers, and it is not so tall that a few would leave the device idle.
_SMALL_COLUMNS, _SMALL_ROWS, _SMALL_THREADS = (2, 4, 6, 8), 256, 128


def fits(k: int) -> bool:
    return (k + 1) * _stride(k) <= most_shared_words()


def tsqr(rows: Rows) -> Array:
    """The R factor of dense rows, with a nonnegative diagonal. Needs `fits`."""
    k = rows.k
    tiles = grid(rows.size, _FAN * _stride(k), _threads(k))
    while True:
        # A multiple of 4 rows keeps every tile aligned.
        each = rows.size if tiles == 1 else 4 * ceil_divide(rows.size, 4 * tiles)
        steps = (each * cast(Dense, slab).row_step for slab in (rows.a, rows.b))
        factors = _factor(rows, each, *steps)
        if tiles == 1:
            return factors[0]
        rows, tiles = Rows.of(factors.reshape((-1, k))), ceil_divide(tiles, _FAN)


def of_stack(stack: Array) -> Array:
    """The R factor of each matrix of a real stack that is not empty. Needs `fits`."""
    (count, rows, k), first, step = stack.shape, Dense(stack[0]), stack.strides[0] // stack.itemsize
    if not k <= min(rows, _SMALL_COLUMNS[-1]) or rows > _SMALL_ROWS:
        return _factor(Rows.of(stack[0])._replace(size=count * rows), rows, step, 0).astype(stack.dtype, copy=False)
    out, padded = cupy.empty((count, k, k), stack.dtype), next(columns for columns in _SMALL_COLUMNS if columns >= k)
    arguments = (struct(*first.words()), step, count, np.int32(rows), out)
    name, blocks = f"small_qr<{first.parameters}, {padded}>", grid(count, _SMALL_THREADS, _SMALL_THREADS)
    launch("batched_qr", name, blocks, *arguments, threads=_SMALL_THREADS)
    return out


def of_panels(panels: Iterable[Array]) -> Array:
    """The R factor of the panels, stacked."""
    # A QR has no way to fail but an illegal argument, which CuPy raises anyway. A check would stall every panel.
    with cupyx.errstate(linalg="ignore"):
        factors = (cupy.linalg.qr(panel, mode="r") for panel in panels)
        return reduce(lambda r, other: cupy.linalg.qr(cupy.concatenate([r, other]), mode="r"), factors)


def _factor(rows: Rows, each: int, a_step: int, b_step: int) -> Array:
    k, count = rows.k, ceil_divide(rows.size, each)
    stride, out = _stride(k), cupy.empty((count, min(each, k), k))
    batch = struct(a_step, b_step, each, rows.size)
    launch(
        "batched_qr",
        rows.dense_name("batched_qr"),
        grid(count, 1, _threads(k)),
        *(rows.data(), batch, np.int32(stride), out),
        threads=_threads(k),
        shared_words=(k + 1) * stride,
    )
    return out


def _threads(k: int) -> int:
    return min(WARP * ceil_divide(k * _LANES, WARP), THREADS)


def _stride(k: int) -> int:
    """The rows held at once. At 8 more than a multiple of 16, neighbouring columns fall in different banks."""
    fold = min(max(SHARED_WORDS // (k + 1) - k - 15, _MIN_FOLD), _MAX_FOLD)
    return 16 * ceil_divide(k + fold - 8, 16) + 8
