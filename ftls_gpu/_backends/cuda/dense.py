"""Gram matrices, products and row norms of dense rows: by our kernels, or by cuBLAS where the rows suit it better."""

from typing import cast

import cupy
import numpy as np

from ftls_gpu._numerics.linalg import Array

from .launch import THREADS, WARP, ceil_divide, grid, lanes_for, launch, most_shared_words
from .sources import Dense, Rows

#: 22 groups of 4 columns make 253 pairs, and a block has 256 threads.
GRAM_COLUMNS = 88
_PRODUCT_WIDTHS = (1, 2, 4, 8)
# Small enough for two blocks to share any processor, so that one computes while the other loads.
_TILE_WORDS = 3840
# The rows of a tile of the wide Gram kernel, and the most groups of 4 columns in its windows.
_WIDE_ROWS, _WIDE_GROUPS = 28, 16
_NORMS_CHUNK = 16


def gram(rows: Rows, work: str = "double") -> Array:
    """By a kernel. ``work`` is the C type of the arithmetic."""
    k, size = rows.k, 8 if work == "double" else 4
    sums = cupy.empty((gram_shares(rows.size, k), k, k))
    if k <= GRAM_COLUMNS:
        groups = ceil_divide(k, 4)
        stride, slices = 4 * groups + 16 // size, THREADS // (groups * (groups + 1) // 2)
        height = min(_TILE_WORDS * 8 // size // (stride + 1), 64 * slices) // 4 * 4
        blocks, layout, name = sums.shape[0], (height,), "dense_gram"
    else:
        windows = ceil_divide(k, 4 * _WIDE_GROUPS)
        layout = _WIDE_ROWS * 8 // size, ceil_divide(k, 4 * windows), sums.shape[0]  # type: ignore[assignment]
        blocks, name = sums.shape[0] * windows * (windows + 1) // 2, "wide_gram"
    arguments = (rows.data(), rows.size, *map(np.int32, layout), sums)
    launch("gram", rows.dense_name(name, work), blocks, *arguments, shared_words=_TILE_WORDS)
    return cupy.sum(sums, axis=0)


def gram_shares(m: int, k: int) -> int:
    """Each share of the rows has an output of its own, which must stay small beside it."""
    windows = 1 if k <= GRAM_COLUMNS else ceil_divide(k, 4 * _WIDE_GROUPS)
    return max(min(m // max(16 * k, 512), ceil_divide(grid(m), windows * (windows + 1) // 2)), 1)


def suits_cublas(rows: Rows, dtype: type) -> bool:
    """Whether cuBLAS can read the wider matrix where it lies, in this type. The narrower may have to be copied."""
    if not rows.is_dense or rows.model.table is not None:
        return False
    narrow, wide = sorted(_matrices(rows), key=lambda matrix: matrix.shape[1])
    in_place = [
        matrix.dtype == dtype and (matrix.flags.c_contiguous or matrix.flags.f_contiguous) for matrix in (narrow, wide)
    ]
    # Converting float64 to float32 would round it once more than the error bound allows.
    return in_place[1] and (
        in_place[0] or (16 * narrow.shape[1] <= wide.shape[1] and narrow.itemsize <= wide.itemsize) or not narrow.size
    )


def cublas_gram(rows: Rows, dtype: type) -> Array:
    pieces = _pieces(rows, dtype)
    if len(pieces) == 1:
        return (pieces[0].T @ pieces[0]).astype(np.float64, copy=False)
    (a, b), n, out = pieces, rows.a.columns, cupy.empty((rows.k, rows.k))
    across = a.T @ b
    out[:n, :n], out[:n, n:], out[n:, :n], out[n:, n:] = a.T @ a, across, across.T, b.T @ b
    return out


def product_fits(k: int, width: int) -> bool:
    return width <= _PRODUCT_WIDTHS[-1] and _product_layout(k, padded_width(width))[2] <= most_shared_words()


def padded_width(width: int) -> int:
    return next(padded for padded in _PRODUCT_WIDTHS if padded >= width)


def product(rows: Rows, transposed: Array) -> Array:
    """The product with a basis that is transposed, contiguous and of a `padded_width`. Needs `product_fits`.

    The result is flat: the transpose of [normal; gram], and then the total.
    """
    width, k = transposed.shape
    height, slices, shared_words = _product_layout(k, width)
    sums = cupy.empty((grid(rows.size, max(height, 16 * width)), width * (k + width) + 1))
    arguments = (rows.data(), rows.size, transposed, np.int32(height), np.int32(slices), sums)
    launch(
        "fused_product", rows.dense_name("dense_product", width), sums.shape[0], *arguments, shared_words=shared_words
    )
    return cupy.sum(sums, axis=0)


def cublas_product(rows: Rows, basis: Array, with_normal: bool) -> tuple[Array, Array, Array]:
    """The fields of `Product`, all on the device. Needs `suits_cublas`."""
    pieces, bases = _pieces(rows, np.float64), (basis[: rows.a.columns], basis[rows.a.columns :])
    image = pieces[0] @ bases[0]
    if len(pieces) > 1:
        image += pieces[1] @ bases[1]
    normal = cupy.concatenate([piece.T @ image for piece in pieces]) if with_normal else cupy.zeros(basis.shape)
    # vdot would copy a matrix that is in Fortran order.
    flat = (piece if piece.flags.c_contiguous else piece.T for piece in pieces)
    return normal, image.T @ image, sum(cupy.vdot(piece, piece) for piece in flat)


def row_norms(rows: Rows, weights: Array, triangular: bool, out: Array) -> None:
    k, width = weights.shape
    step = 4 if width <= 4 else 16
    padded = cupy.zeros((k, step * ceil_divide(width, step)))
    padded[:, :width] = weights
    arguments = (rows.data(), rows.size, padded, np.int32(padded.shape[1]), np.int32(triangular), out)
    shared_words = THREADS * (_NORMS_CHUNK + 2) + _NORMS_CHUNK * step
    launch(
        "row_norms",
        rows.dense_name("dense_row_norms", step),
        grid(rows.size, THREADS),
        *arguments,
        shared_words=shared_words,
    )


def triangular_inverse(r: Array) -> Array:
    """With no wait, unlike cuSOLVER's. A singular factor gives entries that are not finite."""
    k, out = r.shape[0], cupy.zeros(r.shape)
    launch("row_norms", "invert_triangle", grid(k, WARP, WARP), cupy.ascontiguousarray(r), k, out, threads=WARP)
    return out


def _matrices(rows: Rows) -> list[Array]:
    return [cast(Dense, slab).values for slab in (rows.a, rows.b)]


def _pieces(rows: Rows, dtype: type) -> list[Array]:
    return [matrix.astype(dtype, copy=False) for matrix in _matrices(rows) if matrix.size]


def _product_layout(k: int, width: int) -> tuple[int, int, int]:
    """The rows of a tile, its slices, and the words of shared memory."""
    stride = ((k + width) | 1) + 1
    height = max(lanes_for(_TILE_WORDS / stride, THREADS), THREADS // WARP)
    slices = max(THREADS // (k + width), 1)
    return height, slices, height * stride + width * slices * (k + width)
