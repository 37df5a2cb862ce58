"""The passes as compiled loops over parts of the rows, a thread to a part."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import iadd
from typing import TypeVar

import numpy as np

from ..._linalg import Array, triangular_factor
from .. import selection
from ..adjustment import Adjustment
from ..generic import GenericPasses, summation_error
from ..hashing import Gaussian, Operator
from ..matrices import Matrix, is_sparse
from ..passes import Candidates, Estimates, Product
from . import householder, loops, sketching, sparse_gram
from .emit import LANES
from .estimates import UNCACHED_COLUMNS, host_estimates
from .sources import pair_of
from .threads import in_order, ranges, thread_limit
from .tiles import Adjusted, Rows, Tile, aligned_zeros, capacity, padded, sparse_tile

_Result = TypeVar("_Result")

# Tuned on two cores of a Skylake server and of an EPYC, with 1 MB and 512 kB of level-2 cache a core.
_ARITHMETIC_TILE_ROWS = 128
_PART_ENTRIES = 2**22
_MIN_PARTS = 8
_SLAB_ENTRIES = 2**18
_BLAS_GRAM_COLUMNS = 600
_ADJUSTED_ROWS = 2**16
_SORTED_TILE_ENTRIES = 2**18


class CpuPasses(GenericPasses):
    """See `Passes`. What is not a loop over all the rows is inherited."""

    def __init__(self, matrices: Sequence[Matrix], model: Array, adjustment: Adjustment | None = None) -> None:
        super().__init__(matrices, model, adjustment)
        self.sources = pair_of(matrices)
        self.threads = thread_limit()
        #: ‖C‖²_F at each scale, once a product has found it.
        self._totals: dict[float, float] = {}
        self._direct = all(source.contiguous_rows or source.contiguous_columns for source in self.sources)

    def sketch(self, operator: Operator) -> Array:
        return super().sketch(operator) if isinstance(operator, Gaussian) else sketching.sketch(self, operator)

    def gram(self) -> Array:
        if self._gram_by_blas:
            return super().gram()
        if self.sparse:
            return _mirrored(reduce(iadd, self.map(self._sparse_gram_part, self.k**2)))
        return self._dense_gram(LANES, np.float64)

    def rough_gram(self) -> Array:
        return self.gram() if self.sparse else self._dense_gram(2 * LANES, np.float32)

    def r_factor(self) -> Array:
        if self.m < 4 * self.k:
            return super().r_factor()

        def task(part: range) -> Array:
            tile, r = self.dense_tile(multiple=householder.PANEL), aligned_zeros(self.k, self.k, householder.PANEL)
            work = householder.workspace(tile)
            for _, rows in self.slabs(part):
                loops.r_factor(rows, tile, work, r)
            return r[: self.k, : self.k]

        return triangular_factor(np.concatenate(list(self.map(task, self.k**2))))

    def product(self, basis: Array, with_normal: bool = True) -> Product:
        width, vet = basis.shape[1], self.scale not in self._totals
        vectors = _padded_copy(basis)

        def single(part: range) -> Product:
            vector, normal, energies = sums = aligned_zeros(3, self.k)[:3]
            vector[:] = vectors[:, 0]
            if not self._direct_product(part, vector, normal, energies, vet):
                sums[1:] = 0.0
                tile = (
                    sparse_tile(self.k)
                    if self.sparse
                    else self.dense_tile(min(4096 // self.k + 1, _ARITHMETIC_TILE_ROWS))
                )
                for _, rows in self.slabs(part):
                    loops.vector_product(rows, tile, vector, normal, energies)
            return Product(normal[:, None], energies[:1, None], energies[1])

        def block(part: range) -> Product:
            tile = self._product_tile()
            image = aligned_zeros(capacity(tile), width)
            normal, gram = aligned_zeros(self.k * with_normal, width), aligned_zeros(width, width)
            slabs = self.slabs(part)
            total = sum(loops.block_product(rows, tile, vectors, image, normal, gram, vet) for _, rows in slabs)
            return Product(normal, gram, total)

        parts = self.map(single if width == 1 else block, vectors.size)
        normal, gram, total = reduce(lambda sums, part: Product(*map(iadd, sums, part)), parts)
        normal = normal[: self.k, :width] if normal.size else None
        total = self._totals.setdefault(self.scale, float(total))
        return Product(normal, _mirrored(np.triu(gram[:width, :width])), total)

    def residual(self, basis: Array) -> float:
        vectors, negated_transpose = _padded_copy(basis), _padded_copy(-basis.T)

        def task(part: range) -> float:
            tile = self.dense_tile()
            image = aligned_zeros(capacity(tile), basis.shape[1])
            return sum(loops.residual(rows, tile, vectors, negated_transpose, image) for _, rows in self.slabs(part))

        return sum(self.map(task, 1))

    def row_norms(self, weights: Array) -> Array:
        vectors = _padded_copy(weights)
        return np.concatenate(list(self.map(lambda part: self._row_norms(vectors, part), 1)))

    def top_rows(self, weights: Array, count: int, seed: int) -> Candidates:
        vectors = _padded_copy(weights)

        def task(part: range) -> Candidates:
            return selection.candidates(self._row_norms(vectors, part), part.start, count, seed)

        return reduce(lambda earlier, later: selection.merged(earlier, later, count), self.map(task, 1))

    def estimates(self) -> Estimates:
        return host_estimates(self.m, self.k, self.entries, self.sparse)._replace(sampling=self._sampling_seconds)

    def _gram_error(self) -> float:
        if self._gram_by_blas:
            return super()._gram_error()
        parts = self._parts(self.k**2)
        rows = len(parts[0])
        chain = rows if self.sparse else _ARITHMETIC_TILE_ROWS + rows / _ARITHMETIC_TILE_ROWS
        return summation_error(chain + len(parts))

    @property
    def as_stored(self) -> bool:
        """Whether loops may read the data without a tile."""
        return self.scale == 1.0 and not self.adjustment

    @property
    def _gram_by_blas(self) -> bool:
        return not self.sparse and self.k >= _BLAS_GRAM_COLUMNS

    def _dense_gram(self, multiple: int, dtype: type) -> Array:
        def task(part: range) -> Array:
            tile, out = self.dense_tile(multiple=multiple, dtype=dtype), aligned_zeros(self.k, self.k, multiple)
            for _, rows in self.slabs(part):
                loops.gram(rows, tile, out)
            return out

        return _mirrored(np.triu(reduce(iadd, self.map(task, self.k**2))[: self.k, : self.k]))

    def _sparse_gram_part(self, part: range) -> Array:
        k, out = self.k, np.zeros((self.k, self.k))
        if k >= UNCACHED_COLUMNS:
            tile = sparse_tile(k, _SORTED_TILE_ENTRIES // 2, _SORTED_TILE_ENTRIES)
            counts, spans = np.empty(k + 1, np.uint32), np.empty((tile.values.size, 2), np.uint32)
            for _, rows in self.slabs(part):
                sparse_gram.by_columns(rows, tile, counts, spans, out)
            return out
        in_place = self.as_stored and [is_sparse(matrix) for matrix in self.matrices] in ([True], [True, False])
        if not (in_place and all(sparse_gram.in_place(rows, out) for _, rows in self.slabs(part))):
            out[:], tile = 0.0, sparse_tile(k)
            for _, rows in self.slabs(part):
                sparse_gram.by_rows(rows, tile, out)
        return out

    def _direct_product(self, part: range, vector: Array, normal: Array, energies: Array, vet: bool) -> bool:
        """Whether the product with one vector could be made from the data where it lies."""
        if not (self.as_stored and self._direct):
            return False
        by_rows = max(self.sources, key=lambda source: source.columns).contiguous_rows
        image = np.empty(padded(1024 * self.m // max(self.entries, self.m) + 1, 4) if by_rows else 512)
        slabs = self.slabs(part)
        return all(loops.direct_vector_product(rows, image, vector, normal, energies, vet) for _, rows in slabs)

    def _row_norms(self, vectors: Array, part: range) -> Array:
        tile, out = self._product_tile(), np.empty(len(part))
        image = aligned_zeros(capacity(tile), vectors.shape[1])
        for first, rows in self.slabs(part):
            loops.row_norms(rows, tile, vectors, image, out[first - part.start :])
        return out

    def dense_tile(self, rows: int = _ARITHMETIC_TILE_ROWS, multiple: int = LANES, dtype: type = np.float64) -> Array:
        return aligned_zeros(min(rows, self.m // 64 + 1), self.k, multiple, dtype)

    def _product_tile(self) -> Tile:
        return sparse_tile(self.k) if self.sparse else self.dense_tile(32)

    def _parts(self, output_entries: int) -> list[range]:
        """Ranges of rows, each of which gets an output of its own."""
        cheap_to_merge = self.entries // (100 * output_entries)
        if cheap_to_merge >= _MIN_PARTS:
            # Cut without regard to the thread count, so that it does not change the rounding.
            count = min(cheap_to_merge, max(self.entries // _PART_ENTRIES, _MIN_PARTS))
        else:
            within_memory = max(self.entries // (12 * output_entries), 2)
            count = min(self.threads, within_memory)
        return ranges(self.m, count)

    def map(self, task: Callable[[range], _Result], output_entries: int) -> list[_Result]:
        return in_order(task, self._parts(output_entries), self.threads)

    def slabs(self, part: range) -> Iterator[tuple[int, Rows]]:
        """The part's rows, after the index of the first: in one piece unless they must be copied."""
        a, b = self.sources
        step = len(part)
        if self.adjustment:
            step = _ADJUSTED_ROWS
        if a.copies or b.copies:
            step = padded(max(_SLAB_ENTRIES, 16 * self.k) * self.m // max(self.entries, self.m) + 1)
        for start in range(part.start, part.stop, step):
            stop = min(start + step, part.stop)
            slabs = a.slab(start, stop), b.slab(start, stop)
            yield start, Rows(*slabs, stop - start, self.scale, self._adjustment_of(start, stop))

    def _adjustment_of(self, start: int, stop: int) -> Adjusted | None:
        if not self.adjustment:
            return None
        weights, shift, scales, ones = self.adjustment
        roots = np.ones(stop - start) if weights is None else np.sqrt(weights[start:stop, 0], dtype=np.float64)
        return Adjusted(roots, np.array(shift), np.array(scales), ones)


def _padded_copy(matrix: Array) -> Array:
    out = aligned_zeros(*matrix.shape)
    out[: matrix.shape[0], : matrix.shape[1]] = matrix
    return out


def _mirrored(halves: Array) -> Array:
    """The symmetric matrix whose off-diagonal entries are shared between the triangles of ``halves``."""
    out = halves + halves.T
    np.fill_diagonal(out, np.diagonal(halves))
    return out
