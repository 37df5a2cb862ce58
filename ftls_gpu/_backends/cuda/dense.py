"""Gram matrices, products and row norms of dense rows: by our kernels, or by cuBLAS where those are too wide."""

from typing import cast

import cupy
import numpy as np

from ftls_gpu._numerics.linalg import Array

from .launch import SHARED_WORDS, THREADS, WARP, ceil_divide, grid, lanes_for, launch
from .sources import Dense, Rows

#: 22 groups of 4 columns make 253 pairs, and a block has 256 threads.
GRAM_COLUMNS = 88
_PRODUCT_WIDTHS = (1, 2, 4, 8)
# Small enough for several blocks to share a processor, so that one computes while another loads.
_TILE_WORDS = 2560
_NORMS_CHUNK = 16


def gram(rows: Rows, work: str = "double") -> Array:
    """For up to `GRAM_COLUMNS` columns. ``work`` is the C type of the arithmetic."""
    k, height = rows.k, _gram_height(rows.k)
    sums = cupy.empty((gram_blocks(rows.size, k), k, k))
    name = f"dense_gram<{rows.a.parameters}, {rows.b.parameters}, {work}>"
    launch("gram", name, sums.shape[0], *rows.arguments(), np.int32(height), sums, shared_words=_TILE_WORDS)
    return cupy.sum(sums, axis=0)


def gram_blocks(m: int, k: int) -> int:
    # Each block has an output of its own, which must stay small beside its share of the data.
    return grid(m, max(_gram_height(k), 16 * k))


def product_fits(k: int, width: int) -> bool:
    return width <= _PRODUCT_WIDTHS[-1] and _product_layout(k, _padded_width(width))[2] <= SHARED_WORDS


def product(rows: Rows, basis: Array) -> tuple[Array, Array, Array]:
    """The fields of `Product`, all on the device. Needs `product_fits`."""
    k, width = basis.shape
    padded = _padded_width(width)
    height, slices, shared_words = _product_layout(k, padded)
    transposed = cupy.zeros((padded, k))
    transposed[:width] = basis.T
    blocks = grid(rows.size, max(height, 16 * padded * slices))
    sums, squares = cupy.empty((blocks, padded, slices, k + padded)), cupy.empty(blocks * THREADS // WARP)
    launch(
        "fused_product",
        f"dense_product<{rows.a.parameters}, {rows.b.parameters}, {padded}>",
        blocks,
        *(*rows.arguments(), transposed, np.int32(height), np.int32(slices), sums, squares),
        shared_words=shared_words,
    )
    both = cupy.sum(sums, axis=(0, 2))[:width].T
    return both[:k], both[k : k + width], cupy.sum(squares)


def wide_product(rows: Rows, basis: Array, with_normal: bool) -> tuple[Array, Array, Array]:
    """`product` by cuBLAS, which reads contiguous float64 in place."""
    a, b = (cast(Dense, slab).values.astype(np.float64, copy=False) for slab in (rows.a, rows.b))
    pieces = [piece if rows.scale == 1.0 else rows.scale * piece for piece in (a, b) if piece.size]
    bases = (basis[: rows.a.columns], basis[rows.a.columns :])
    image: Array = sum(piece @ part for piece, part in zip(pieces, bases, strict=False))
    normal = cupy.concatenate([piece.T @ image for piece in pieces]) if with_normal else 0.0
    return normal, image.T @ image, sum(cupy.vdot(piece, piece) for piece in pieces)


def row_norms(rows: Rows, weights: Array, out: Array) -> None:
    k, width = weights.shape
    step = 4 if width <= 4 else 16
    padded = cupy.zeros((k, step * ceil_divide(width, step)))
    padded[:, :width] = weights
    launch(
        "row_norms",
        f"dense_row_norms<{rows.a.parameters}, {rows.b.parameters}, {step}>",
        grid(rows.size, THREADS),
        *(*rows.arguments(), padded, np.int32(padded.shape[1]), out),
        shared_words=THREADS * (_NORMS_CHUNK + 1) + _NORMS_CHUNK * step,
    )


def _gram_height(k: int) -> int:
    return _TILE_WORDS // (k | 1)


def _padded_width(width: int) -> int:
    return next(padded for padded in _PRODUCT_WIDTHS if padded >= width)


def _product_layout(k: int, width: int) -> tuple[int, int, int]:
    """The rows of a tile, its slices, and the words of shared memory."""
    stride = (k + width) | 1
    height = max(lanes_for(_TILE_WORDS / stride, THREADS), THREADS // WARP)
    slices = max(THREADS // (k + width), 1)
    return height, slices, height * stride + width * slices * (k + width)
