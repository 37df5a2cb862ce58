"""The product of many vectors with long rows, which are used where they lie: a tile of them would crowd the cache.

Only whole vectors of the wider matrix are. Its last few columns, and the other matrix, go through a tile as usual.
"""

from functools import reduce
from operator import iadd
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numba import types

from ..._linalg import Array
from ..matrices import is_sparse
from ..passes import Product
from .arithmetic import energy, multiply, pull_back, sum_of_squares
from .compiler import entry
from .emit import LANES
from .products import NOTHING, Upcoming, add_product
from .sources import Slab, Source
from .tiles import Rows, aligned_zeros, load, padded_copy

if TYPE_CHECKING:
    from .passes import CpuPasses

_MIN_COLUMNS = 1000
# The rows in hand, and the columns whose part of the basis stays in the cache meanwhile.
_HEIGHT, _STRETCH = 32, 512


class _Numbers(NamedTuple):
    """A matrix in two forms. The array has a third axis, so that it is of one type to Numba, whatever its flags."""

    array: Array
    slab: Slab

    @classmethod
    def of(cls, matrix: Array) -> "_Numbers":
        return cls(np.broadcast_to(matrix[:, :, None], (*matrix.shape, 2)), Source(matrix).slab(0, len(matrix)))


class _Side(NamedTuple):
    basis: Array
    #: Empty if it is not asked for.
    normal: Array


def applies(passes: "CpuPasses") -> bool:
    place = _wider(passes)
    matrix, source = passes.matrices[place], passes.sources[place]
    in_place = not (is_sparse(matrix) or source.copies) and source.contiguous_rows and matrix.dtype == np.float64
    return passes.as_stored and in_place and source.columns >= _MIN_COLUMNS and not passes.sources[1 - place].copies


def product(passes: "CpuPasses", basis: Array, with_normal: bool, vet: bool) -> Product:
    """As `multiplying.product`."""
    place, width = _wider(passes), basis.shape[1]
    matrix, first = passes.matrices[place], place * passes.sources[0].columns
    whole = matrix.shape[1] // LANES * LANES
    # The columns that are used in place, then those of the other matrix, then the last few.
    order = np.r_[
        first : first + whole, :first, first + matrix.shape[1] : passes.k, first + whole : first + matrix.shape[1]
    ]
    bases = padded_copy(basis[order[:whole]]), padded_copy(basis[order[whole:]])
    rest = passes.sources[1 - place], Source(matrix[:, whole:])

    def task(part: range) -> Product:
        long, short = (_Side(own, aligned_zeros(len(own) * with_normal, width)) for own in bases)
        tile, image = aligned_zeros(_HEIGHT, passes.k - whole), aligned_zeros(_HEIGHT, width)
        gram, total, edge = aligned_zeros(width, width), 0.0, part.stop - len(part) % _HEIGHT
        last = np.zeros((_HEIGHT * (edge < part.stop), whole))
        last[: part.stop - edge] = matrix[edge : part.stop, :whole]
        for start, stop, numbers in (part.start, edge, matrix[part.start : edge, :whole]), (edge, part.stop, last):
            if start < stop:
                rows = Rows(rest[0].slab(start, stop), rest[1].slab(start, stop), stop - start, 1.0, None)
                total += _loop(_Numbers.of(numbers), long, rows, tile, short, image, gram, vet)
        return Product(np.concatenate([long.normal, short.normal]), gram, total)

    normal, gram, total = reduce(lambda sums, part: Product(*map(iadd, sums, part)), passes.map(task, basis.size))
    return Product(normal[np.argsort(order)] if with_normal else normal, gram, total)


def _wider(passes: "CpuPasses") -> int:
    return int(passes.sources[1].columns > passes.sources[0].columns)


@entry
def _loop(
    own: _Numbers, long: _Side, rows: Rows, tile: Array, short: _Side, image: Array, gram: Array, vet: bool
) -> float:
    slab: Any = own.slab
    total, columns = 0.0, slab.columns
    # Fetching the next rows would push these out of the cache.
    nothing_new = Upcoming(types.int64(image.ctypes.data), 1)
    for start in range(0, rows.size, _HEIGHT):
        first, loaded = slab.offset + start * slab.row_step, load(tile, rows, start)
        block = own.array[start : start + _HEIGHT, :, 0]
        multiply(tile, loaded, short.basis, image, NOTHING)
        for j in range(0, columns, _STRETCH):
            add_product(image, block[:, j : j + _STRETCH], long.basis[j : j + _STRETCH], 0, False, nothing_new)
        if long.normal.size:
            add_product(long.normal, block.T, image, 0, False, NOTHING)
            pull_back(tile, loaded, image, short.normal)
        add_product(gram, image.T, image, 0, True, NOTHING)
        if vet:
            total += energy(tile, loaded)
            for i in range(loaded):
                total += sum_of_squares(slab.values[first + i * slab.row_step :][:columns])
    return total
