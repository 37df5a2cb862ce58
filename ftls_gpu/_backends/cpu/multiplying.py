"""The fused product Cᵀ(C V), in the way that suits the number of vectors and the storage."""

from functools import reduce

import numpy as np

from ftls_gpu._backends.passes import Product, added
from ftls_gpu._numerics.linalg import Array

from . import loops
from .direct import Narrow
from .estimates import is_narrow_product
from .reader import Reader
from .sources import Compressed, strided
from .tiles import SparseTile, aligned_zeros, capacity, mirrored, padded, padded_copy, sparse_tile

# The numbers that stay in a core's first cache, and in its second, between their two uses.
_NEAR_ENTRIES, _CACHED_ENTRIES = 2000, 2**15


def product(reader: Reader, basis: Array, with_normal: bool, with_total: bool) -> Product:
    k, width = basis.shape
    narrow = is_narrow_product(width, k)
    vectors = _lines(width, k, basis.T) if narrow else padded_copy(basis)

    def task(part: range) -> Product:
        if narrow:
            return _narrow(reader, part, vectors, with_total)
        tile = reader.product_tile()
        image = aligned_zeros(capacity(tile), width)
        normal, gram = aligned_zeros(k * with_normal, width), aligned_zeros(width, width)
        slabs = reader.slabs(part)
        total = sum(loops.block_product(rows, tile, vectors, image, normal, gram, with_total) for _, rows in slabs)
        return Product(normal, gram, total)

    normal, gram, total = reduce(lambda a, b: Product(*added(a, b)), reader.map(task, vectors.size))
    return Product(normal[:k, :width] if normal.size else None, mirrored(np.triu(gram[:width, :width])), float(total))


def _narrow(reader: Reader, part: range, vectors: Array, with_total: bool) -> Product:
    width, k = len(vectors), reader.k

    def fresh(height: int) -> Narrow:
        return Narrow(vectors, np.empty((width, height)), _lines(width, k), np.zeros((width, width)))

    # Leaving out the tile gains 1.3× on dense float32, and 1.8× on sparse rows (Zen 3).
    if reader.as_stored and all(source.contiguous_rows or source.contiguous_columns for source in reader.sources):
        sums = fresh(_height(reader))
        totals = [loops.direct_narrow_product(rows, sums, with_total) for _, rows in reader.slabs(part)]
        if -np.inf not in totals:
            return Product(sums.normal.T, sums.gram, sum(totals))
    tile = sparse_tile(k) if reader.sparse else reader.dense_tile(_height(reader))
    view = Compressed(tile.values, tile.indices, tile.pointers, k) if isinstance(tile, SparseTile) else strided(tile)
    sums = fresh(capacity(tile))
    total = sum(loops.narrow_product(rows, tile, view, sums, with_total) for _, rows in reader.slabs(part))
    return Product(sums.normal.T, sums.gram, total)


def _height(reader: Reader) -> int:
    """Rows that are still in the cache for their second use. Columns are read in runs that are not too short."""
    if reader.by_rows:
        return padded(_NEAR_ENTRIES * reader.m // max(reader.entries, reader.m) + 1, 4)
    return padded(min(max(_CACHED_ENTRIES // reader.k, 64), 512), 16)


def _lines(count: int, length: int, values: Array = 0.0) -> Array:
    """Rows that are padded and aligned. Unlike with `aligned_zeros`, there are no more than asked for."""
    lines = aligned_zeros(1, count * padded(length), multiple=1).reshape(count, -1)
    lines[:, :length] = values
    return lines
