"""The passes as compiled loops over parts of the rows, a thread to a part."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import TypeVar

import numpy as np

from ..._linalg import Array, triangular_factor
from .. import selection
from ..generic import GenericPasses, summation_error
from ..hashing import Gaussian, Operator
from ..matrices import Matrix
from ..passes import Candidates, Estimates, Product
from . import householder, loops
from .simd import padded
from .sources import Source, Strided
from .threads import in_order, thread_limit
from .tiles import Rows, Tile, aligned_zeros, capacity, sparse_tile

_Result = TypeVar("_Result")

# Tuned on a 2-core Skylake server with 1 MB of level-2 cache a core.
_ARITHMETIC_TILE_ROWS = 128
_PART_ENTRIES = 2**21
_MIN_PARTS = 8
_SLAB_ENTRIES = 2**18
_BLAS_GRAM_COLUMNS = 600


class CpuPasses(GenericPasses):
    """See `Passes`. What is not a loop over all the rows is inherited."""

    def __init__(self, matrices: Sequence[Matrix], model: Array) -> None:
        super().__init__(matrices, model)
        self._sources = [Source(matrix) for matrix in (*matrices, np.empty((self.m, 0)))[:2]]
        self._threads = thread_limit()

    def sketch(self, operator: Operator) -> Array:
        if isinstance(operator, Gaussian):
            return super().sketch(operator)
        seed, edges = np.uint64(operator.seed), operator.band_edges

        def task(part: range) -> Array:
            tile, out = self._dense_tile(), aligned_zeros(operator.rows, self.k)
            for first, rows in self._slabs(part):
                if self._direct:
                    loops.direct_sketch(rows, first, seed, edges, out.reshape(-1), out.shape[1])
                else:
                    loops.sketch(rows, tile, first, seed, edges, out)
            return out

        sums = reduce(iadd, self._map(task, operator.rows * self.k))
        return operator.magnitude * sums[: operator.rows, : self.k]

    def gram(self) -> Array:
        if self._gram_by_blas:
            return super().gram()

        def task(part: range) -> Array:
            tile, out = self._arithmetic_tile(), aligned_zeros(self.k, self.k)
            for _, rows in self._slabs(part):
                loops.gram(rows, tile, out)
            return out

        sums = reduce(iadd, self._map(task, self.k**2))[: self.k, : self.k]
        return _mirrored(sums if self.sparse else np.triu(sums))

    def r_factor(self) -> Array:
        if self.m < 4 * self.k:
            return super().r_factor()

        def task(part: range) -> Array:
            tile, r = self._dense_tile(), aligned_zeros(self.k, self.k)
            work = householder.workspace(tile)
            for _, rows in self._slabs(part):
                loops.r_factor(rows, tile, work, r)
            return r[: self.k, : self.k]

        return triangular_factor(np.concatenate(list(self._map(task, self.k**2))))

    def product(self, basis: Array) -> Product:
        width = basis.shape[1]
        vectors = _padded_copy(basis)

        def single(part: range) -> Product:
            tile, (vector, normal, energies) = self._arithmetic_tile(), aligned_zeros(3, self.k)[:3]
            vector[:] = vectors[:, 0]
            for _, rows in self._slabs(part):
                # The energy of a sparse row needs its duplicates summed, which a tile does.
                if self._direct and isinstance(rows.a, Strided) and isinstance(rows.b, Strided):
                    loops.direct_vector_product(rows, vector, normal, energies)
                else:
                    loops.vector_product(rows, tile, vector, normal, energies)
            return Product(normal[:, None], energies[:1, None], energies[1])

        def block(part: range) -> Product:
            tile = self._product_tile()
            image = aligned_zeros(capacity(tile), width)
            normal, gram = aligned_zeros(self.k, width), aligned_zeros(width, width)
            total = sum(loops.block_product(rows, tile, vectors, image, normal, gram) for _, rows in self._slabs(part))
            return Product(normal, gram, total)

        parts = self._map(single if width == 1 else block, vectors.size)
        normal, gram, total = reduce(lambda sums, part: Product(*map(iadd, sums, part)), parts)
        return Product(normal[: self.k, :width], _mirrored(np.triu(gram[:width, :width])), float(total))

    def residual(self, basis: Array) -> float:
        vectors, negated_transpose = _padded_copy(basis), _padded_copy(-basis.T)

        def task(part: range) -> float:
            tile = self._dense_tile()
            image = aligned_zeros(capacity(tile), basis.shape[1])
            return sum(loops.residual(rows, tile, vectors, negated_transpose, image) for _, rows in self._slabs(part))

        return sum(self._map(task, 1))

    def row_norms(self, weights: Array) -> Array:
        vectors = _padded_copy(weights)
        return np.concatenate(list(self._map(lambda part: self._row_norms(vectors, part), 1)))

    def top_rows(self, weights: Array, count: int, seed: int) -> Candidates:
        vectors = _padded_copy(weights)

        def task(part: range) -> Candidates:
            return selection.candidates(self._row_norms(vectors, part), part.start, count, seed)

        return reduce(lambda earlier, later: selection.merged(earlier, later, count), self._map(task, 1))

    def estimates(self) -> Estimates:
        # Seconds on two slow cores. They ignore the thread count, so that it cannot change the method chosen.
        flop = 5e-11
        dense_entries = self.m * self.k
        entries = self.entries if self.sparse else dense_entries
        read = 1e-3 + 1e-8 * self.m + entries * (4e-9 if self.sparse else 1.2e-9)
        return Estimates(
            read=read,
            gram=read + entries * (1e-9 * entries / self.m if self.sparse else 0.9 * self.k * flop),
            r_factor=read + dense_entries * (4e-9 + 2.5 * min(self.m, self.k) * flop),
            scatter=5e-9 * self.m + entries * (4e-9 if self.sparse else 5e-10),
            product_column=entries * (6e-10 if self.sparse else 4 * flop),
            flop=flop,
        )

    def gram_error(self) -> float:
        if self._gram_by_blas:
            return super().gram_error()
        parts = self._parts(self.k**2)
        rows = len(parts[0])
        chain = rows if self.sparse else _ARITHMETIC_TILE_ROWS + rows / _ARITHMETIC_TILE_ROWS
        return summation_error(chain + len(parts))

    @property
    def _direct(self) -> bool:
        return self.scale == 1.0 and all(source.contiguous_rows for source in self._sources)

    @property
    def _gram_by_blas(self) -> bool:
        return not self.sparse and self.k >= _BLAS_GRAM_COLUMNS

    def _row_norms(self, vectors: Array, part: range) -> Array:
        tile, out = self._product_tile(), np.empty(len(part))
        image = aligned_zeros(capacity(tile), vectors.shape[1])
        for first, rows in self._slabs(part):
            loops.row_norms(rows, tile, vectors, image, out[first - part.start :])
        return out

    def _dense_tile(self, rows: int = _ARITHMETIC_TILE_ROWS) -> Array:
        return aligned_zeros(min(rows, self.m // 64 + 1), self.k)

    def _arithmetic_tile(self) -> Tile:
        return sparse_tile(self.k) if self.sparse else self._dense_tile()

    def _product_tile(self) -> Tile:
        return sparse_tile(self.k) if self.sparse else self._dense_tile(32)

    def _parts(self, output_entries: int) -> list[range]:
        """Ranges of rows, each of which gets an output of its own."""
        cheap_to_merge = self.entries // (100 * output_entries)
        if cheap_to_merge >= _MIN_PARTS:
            # Cut without regard to the thread count, so that it does not change the rounding.
            count = min(cheap_to_merge, max(self.entries // _PART_ENTRIES, _MIN_PARTS))
        else:
            within_memory = max(self.entries // (12 * output_entries), 2)
            count = min(self._threads, within_memory)
        count = min(count, self.m)
        return [range(*pair) for pair in pairwise(self.m * i // count for i in range(count + 1))]

    def _map(self, task: Callable[[range], _Result], output_entries: int) -> Iterator[_Result]:
        return in_order(task, self._parts(output_entries), self._threads)

    def _slabs(self, part: range) -> Iterator[tuple[int, Rows]]:
        """The part's rows, after the index of the first: in one piece unless they must be copied."""
        a, b = self._sources
        step = len(part)
        if a.copies or b.copies:
            step = padded(max(_SLAB_ENTRIES, 16 * self.k) * self.m // max(self.entries, self.m) + 1)
        for start in range(part.start, part.stop, step):
            stop = min(start + step, part.stop)
            yield start, Rows(a.slab(start, stop), b.slab(start, stop), stop - start, self.scale)


def _padded_copy(matrix: Array) -> Array:
    out = aligned_zeros(*matrix.shape)
    out[: matrix.shape[0], : matrix.shape[1]] = matrix
    return out


def _mirrored(halves: Array) -> Array:
    """The symmetric matrix whose off-diagonal entries are shared between the triangles of ``halves``."""
    out = halves + halves.T
    np.fill_diagonal(out, np.diagonal(halves))
    return out
