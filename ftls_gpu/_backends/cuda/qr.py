"""R factors: by ``batched_qr.cu`` where a matrix's width fits in shared memory, else by cuSOLVER."""

from collections.abc import Iterable
from functools import reduce
from typing import cast

import cupy
import cupyx
import numpy as np

from ftls_gpu._numerics.linalg import Array

from .launch import SHARED_WORDS, THREADS, WARP, ceil_divide, grid, launch, most_shared_words, struct
from .sources import Dense, Rows, no_columns

# As in the kernel.
_LANES = 8
# Folding fewer rows at a time would spend more on barriers than on arithmetic.
_MIN_FOLD, _MAX_FOLD = 32, 256
#: How many factors each level of the tree merges into one.
_FAN = 8


def fits(k: int) -> bool:
    return k * _stride(k) <= most_shared_words()


def tsqr(rows: Rows) -> Array:
    """The R factor of dense rows, with a nonnegative diagonal. Needs `fits`."""
    k = rows.k
    tiles = grid(rows.size, _FAN * _stride(k), _threads(k))
    while True:
        each = ceil_divide(rows.size, tiles)
        steps = (each * cast(Dense, slab).row_step for slab in (rows.a, rows.b))
        factors = _factor(rows, each, *steps)
        if tiles == 1:
            return factors[0]
        rows, tiles = Rows.of(factors.reshape((-1, k))), ceil_divide(tiles, _FAN)


def of_stack(stack: Array) -> Array:
    """The R factor of each matrix of a real stack that is not empty, in float64. Needs `fits`."""
    count, rows, _ = stack.shape
    first = Rows(Dense(stack[0]), no_columns(), 0, count * rows, 1.0, 0)
    return _factor(first, rows, stack.strides[0] // stack.itemsize, 0)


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
        f"batched_qr<{rows.a.parameters}, {rows.b.parameters}>",
        grid(count, 1, _threads(k)),
        *(rows.a.argument(), rows.b.argument(), batch, rows.scale, np.int32(stride), out),
        threads=_threads(k),
        shared_words=k * stride,
    )
    return out


def _threads(k: int) -> int:
    return min(WARP * ceil_divide(k * _LANES, WARP), THREADS)


def _stride(k: int) -> int:
    """The rows held at once. At 8 more than a multiple of 16, neighbouring columns fall in different banks."""
    fold = min(max(SHARED_WORDS // k - k - 15, _MIN_FOLD), _MAX_FOLD)
    return 16 * ceil_divide(k + fold - 8, 16) + 8
