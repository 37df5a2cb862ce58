"""The fused product, in the way that suits the number of vectors and the storage."""

from functools import reduce
from operator import iadd
from typing import TYPE_CHECKING

import numpy as np

from ..._linalg import Array
from ..passes import Product
from . import long_rows, loops
from .tiles import aligned_zeros, capacity, padded, padded_copy, sparse_tile

if TYPE_CHECKING:
    from .passes import CpuPasses

# Up to this many vectors take turns on rows in the cache. More go through blocks of registers.
_NARROW = 3
# The numbers that stay in a core's first cache, and in its second, between their two uses.
_NEAR_ENTRIES, _CACHED_ENTRIES = 4000, 2**15


def product(passes: "CpuPasses", basis: Array, with_normal: bool, vet: bool) -> Product:
    """Padded, and with only the upper triangle of its Gram matrix. Its total is found only if asked to ``vet``."""
    width = basis.shape[1]
    if width > _NARROW and long_rows.applies(passes):
        return long_rows.product(passes, basis, with_normal, vet)
    vectors = _lines(width, passes.k, basis.T) if width <= _NARROW else padded_copy(basis)

    def task(part: range) -> Product:
        if width <= _NARROW:
            return _narrow(passes, part, vectors, vet)
        tile = passes.product_tile()
        image = aligned_zeros(capacity(tile), width)
        normal, gram = aligned_zeros(passes.k * with_normal, width), aligned_zeros(width, width)
        slabs = passes.slabs(part)
        total = sum(loops.block_product(rows, tile, vectors, image, normal, gram, vet) for _, rows in slabs)
        return Product(normal, gram, total)

    return reduce(lambda sums, part: Product(*map(iadd, sums, part)), passes.map(task, vectors.size))


def _narrow(passes: "CpuPasses", part: range, vectors: Array, vet: bool) -> Product:
    width, k = len(vectors), passes.k

    def fresh(height: int) -> loops.Narrow:
        return loops.Narrow(vectors, np.empty((width, height)), _lines(width, k), np.zeros((width, width)))

    if passes.as_stored and all(source.contiguous_rows or source.contiguous_columns for source in passes.sources):
        sums = fresh(_direct_height(passes))
        totals = [loops.direct_narrow_product(rows, sums, vet) for _, rows in passes.slabs(part)]
        if -np.inf not in totals:
            return Product(sums.normal.T, sums.gram, sum(totals))
    tile = sparse_tile(k) if passes.sparse else passes.dense_tile(min(_NEAR_ENTRIES // k + 1, 128))
    sums = fresh(capacity(tile))
    # That is how the sums of the columns are asked for, beside a column of ones.
    last_axis = k - 1 if vectors[-1, k - 1] == 1 and np.count_nonzero(vectors[-1]) == 1 else -1
    total = sum(loops.narrow_product(rows, tile, sums, last_axis) for _, rows in passes.slabs(part))
    return Product(sums.normal.T, sums.gram, total)


def _direct_height(passes: "CpuPasses") -> int:
    """Rows that are still in the cache for their second use. Columns are read in runs that are not too short."""
    if passes.by_rows:
        return padded(2048 * passes.m // max(passes.entries, passes.m) + 1, 4)
    return padded(min(max(_CACHED_ENTRIES // passes.k, 64), 512), 16)


def _lines(count: int, length: int, values: Array = 0.0) -> Array:
    """Rows that are padded and aligned. Unlike with `aligned_zeros`, there are no more than asked for."""
    lines = aligned_zeros(1, count * padded(length), multiple=1).reshape(count, -1)
    lines[:, :length] = values
    return lines
