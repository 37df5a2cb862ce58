"""The passes as compiled loops over parts of the rows, a thread to a part."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import TypeVar

import numpy as np

from ..._linalg import Array, triangular_factor
from .. import selection
from ..adjustment import Adjustment
from ..generic import GenericPasses, summation_error
from ..hashing import Gaussian, Operator, SparseSign
from ..matrices import Matrix, is_sparse
from ..passes import Candidates, Estimates, Product
from . import householder, loops, sparse_gram
from .emit import LANES
from .estimates import UNCACHED_COLUMNS, host_estimates
from .sources import Source
from .threads import in_order, thread_limit
from .tiles import Adjusted, Rows, Tile, aligned_zeros, capacity, padded, sparse_tile

_Result = TypeVar("_Result")

# Tuned on a 2-core Skylake server with 1 MB of level-2 cache a core.
_ARITHMETIC_TILE_ROWS = 128
_PART_ENTRIES = 2**22
_MIN_PARTS = 8
_SLAB_ENTRIES = 2**18
_BLAS_GRAM_COLUMNS = 600
#: The numbers that one core's own cache holds, and that all share.
_CACHED_ENTRIES, _SHARED_ENTRIES = 2**16, 2**19
_LONG_ROW = 128
_ADJUSTED_ROWS = 2**16
_SORTED_TILE_ENTRIES = 2**18


class CpuPasses(GenericPasses):
    """See `Passes`. What is not a loop over all the rows is inherited."""

    def __init__(self, matrices: Sequence[Matrix], model: Array, adjustment: Adjustment | None = None) -> None:
        super().__init__(matrices, model, adjustment)
        self._sources = _sources_of(matrices)
        self._threads = thread_limit()
        #: ‖C‖²_F at each scale, once a product has found it.
        self._totals: dict[float, float] = {}
        self._direct = all(source.contiguous_rows or source.contiguous_columns for source in self._sources)

    def sketch(self, operator: Operator) -> Array:
        if isinstance(operator, Gaussian):
            return super().sketch(operator)
        uncached = operator.rows * self.k > _SHARED_ENTRIES
        if uncached and operator.nonzeros == 1 and self.k >= _LONG_ROW and not self.sparse and self._whole_rows:
            return self._sorted_sketch(operator)
        panels = self._column_panels(operator.rows)
        if not panels:
            sums = reduce(iadd, self._map(lambda part: self._sketch_part(operator, part), operator.rows * self.k))
            return operator.magnitude * sums
        out = np.empty((operator.rows, self.k))

        def task(columns: range) -> None:
            sums = self._of_columns(columns)._sketch_part(operator, range(self.m))
            np.multiply(sums, operator.magnitude, out=out[:, columns.start : columns.stop])

        in_order(task, panels, self._threads)
        return out

    def gram(self) -> Array:
        if self._gram_by_blas:
            return super().gram()
        if self.sparse:
            return _mirrored(reduce(iadd, self._map(self._sparse_gram_part, self.k**2)))
        return self._dense_gram(LANES, np.float64)

    def rough_gram(self) -> Array:
        return self.gram() if self.sparse else self._dense_gram(2 * LANES, np.float32)

    def r_factor(self) -> Array:
        if self.m < 4 * self.k:
            return super().r_factor()

        def task(part: range) -> Array:
            tile, r = self._dense_tile(multiple=householder.PANEL), aligned_zeros(self.k, self.k, householder.PANEL)
            work = householder.workspace(tile)
            for _, rows in self._slabs(part):
                loops.r_factor(rows, tile, work, r)
            return r[: self.k, : self.k]

        return triangular_factor(np.concatenate(list(self._map(task, self.k**2))))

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
                    else self._dense_tile(min(4096 // self.k + 1, _ARITHMETIC_TILE_ROWS))
                )
                for _, rows in self._slabs(part):
                    loops.vector_product(rows, tile, vector, normal, energies)
            return Product(normal[:, None], energies[:1, None], energies[1])

        def block(part: range) -> Product:
            tile = self._product_tile()
            image = aligned_zeros(capacity(tile), width)
            normal, gram = aligned_zeros(self.k * with_normal, width), aligned_zeros(width, width)
            slabs = self._slabs(part)
            total = sum(loops.block_product(rows, tile, vectors, image, normal, gram, vet) for _, rows in slabs)
            return Product(normal, gram, total)

        parts = self._map(single if width == 1 else block, vectors.size)
        normal, gram, total = reduce(lambda sums, part: Product(*map(iadd, sums, part)), parts)
        normal = normal[: self.k, :width] if normal.size else None
        total = self._totals.setdefault(self.scale, float(total))
        return Product(normal, _mirrored(np.triu(gram[:width, :width])), total)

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
        return host_estimates(self.m, self.k, self.entries, self.sparse)._replace(sampling=self._sampling_seconds)

    def _gram_error(self) -> float:
        if self._gram_by_blas:
            return super()._gram_error()
        parts = self._parts(self.k**2)
        rows = len(parts[0])
        chain = rows if self.sparse else _ARITHMETIC_TILE_ROWS + rows / _ARITHMETIC_TILE_ROWS
        return summation_error(chain + len(parts))

    @property
    def _as_stored(self) -> bool:
        """Whether loops may read the data without a tile."""
        return self.scale == 1.0 and not self.adjustment

    @property
    def _whole_rows(self) -> bool:
        return self._as_stored and all(source.contiguous_rows and not source.copies for source in self._sources)

    @property
    def _gram_by_blas(self) -> bool:
        return not self.sparse and self.k >= _BLAS_GRAM_COLUMNS

    def _sketch_part(self, operator: SparseSign, part: range) -> Array:
        seed, edges = np.uint64(operator.seed), operator.band_edges
        direct = self._as_stored and all(source.contiguous_rows for source in self._sources)
        tile, out = None if direct else self._dense_tile(), aligned_zeros(operator.rows, self.k)
        for first, rows in self._slabs(part):
            if direct:
                loops.direct_sketch(rows, first, seed, edges, out.reshape(-1), out.shape[1])
            else:
                loops.sketch(rows, tile, first, seed, edges, out)
        return out[: operator.rows, : self.k]

    def _sorted_sketch(self, operator: SparseSign) -> Array:
        """Long rows are read as fast in any order, so the threads can share out the buckets, and one output."""
        buckets, signs = (field[:, 0] for field in operator.entries(0, self.m))
        order = np.argsort(buckets.astype(np.min_scalar_type(operator.rows)), kind="stable")
        ((_, rows),) = self._slabs(range(self.m))
        out, shares = np.zeros((operator.rows, self.k)), _ranges(operator.rows, 4 * self._threads)
        ends = np.concatenate([[0], np.cumsum(np.bincount(buckets, minlength=operator.rows))])

        def task(share: range) -> None:
            loops.sorted_sketch(rows, order[ends[share.start] : ends[share.stop]], buckets, signs, out.ravel(), self.k)

        in_order(task, shares, self._threads)
        return out

    def _column_panels(self, sketch_rows: int) -> list[range]:
        """Columns that are best sketched apart, as the whole sketch would not stay in the cache."""
        by_rows = max(self._sources, key=lambda source: source.columns).contiguous_rows
        width = padded(max(_CACHED_ENTRIES // (2 * sketch_rows), _LONG_ROW if by_rows else 8))
        if sketch_rows * self.k <= _SHARED_ENTRIES or 2 * width > self.k or any(map(is_sparse, self.matrices)):
            return []
        if self.adjustment and self.adjustment.ones:
            return []
        return _ranges(self.k, padded(-(-self.k // width), 2))

    def _of_columns(self, columns: range) -> "CpuPasses":
        pieces, left = [], 0
        for matrix in self.matrices:
            pieces.append(matrix[:, max(columns.start - left, 0) : max(columns.stop - left, 0)])
            left += matrix.shape[1]
        view = copy.copy(self)
        view._sources, view.k = _sources_of([piece for piece in pieces if piece.shape[1]]), len(columns)
        if adjustment := self.adjustment:
            own = slice(columns.start, columns.stop)
            view.adjustment = adjustment._replace(shift=adjustment.shift[own], scales=adjustment.scales[own])
        view.entries = self.m * view.k
        return view

    def _dense_gram(self, multiple: int, dtype: type) -> Array:
        def task(part: range) -> Array:
            tile, out = self._dense_tile(multiple=multiple, dtype=dtype), aligned_zeros(self.k, self.k, multiple)
            for _, rows in self._slabs(part):
                loops.gram(rows, tile, out)
            return out

        return _mirrored(np.triu(reduce(iadd, self._map(task, self.k**2))[: self.k, : self.k]))

    def _sparse_gram_part(self, part: range) -> Array:
        k, out = self.k, np.zeros((self.k, self.k))
        if k >= UNCACHED_COLUMNS:
            tile = sparse_tile(k, _SORTED_TILE_ENTRIES // 2, _SORTED_TILE_ENTRIES)
            counts, spans = np.empty(k + 1, np.uint32), np.empty((tile.values.size, 2), np.uint32)
            for _, rows in self._slabs(part):
                sparse_gram.by_columns(rows, tile, counts, spans, out)
            return out
        in_place = self._as_stored and [is_sparse(matrix) for matrix in self.matrices] in ([True], [True, False])
        if not (in_place and all(sparse_gram.in_place(rows, out) for _, rows in self._slabs(part))):
            out[:], tile = 0.0, sparse_tile(k)
            for _, rows in self._slabs(part):
                sparse_gram.by_rows(rows, tile, out)
        return out

    def _direct_product(self, part: range, vector: Array, normal: Array, energies: Array, vet: bool) -> bool:
        """Whether the product with one vector could be made from the data where it lies."""
        if not (self._as_stored and self._direct):
            return False
        by_rows = max(self._sources, key=lambda source: source.columns).contiguous_rows
        image = np.empty(padded(1024 * self.m // max(self.entries, self.m) + 1, 4) if by_rows else 512)
        slabs = self._slabs(part)
        return all(loops.direct_vector_product(rows, image, vector, normal, energies, vet) for _, rows in slabs)

    def _row_norms(self, vectors: Array, part: range) -> Array:
        tile, out = self._product_tile(), np.empty(len(part))
        image = aligned_zeros(capacity(tile), vectors.shape[1])
        for first, rows in self._slabs(part):
            loops.row_norms(rows, tile, vectors, image, out[first - part.start :])
        return out

    def _dense_tile(self, rows: int = _ARITHMETIC_TILE_ROWS, multiple: int = LANES, dtype: type = np.float64) -> Array:
        return aligned_zeros(min(rows, self.m // 64 + 1), self.k, multiple, dtype)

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
        return _ranges(self.m, count)

    def _map(self, task: Callable[[range], _Result], output_entries: int) -> list[_Result]:
        return in_order(task, self._parts(output_entries), self._threads)

    def _slabs(self, part: range) -> Iterator[tuple[int, Rows]]:
        """The part's rows, after the index of the first: in one piece unless they must be copied."""
        a, b = self._sources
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


def _ranges(size: int, count: int) -> list[range]:
    count = min(count, size)
    return [range(*pair) for pair in pairwise(size * i // count for i in range(count + 1))]


def _sources_of(matrices: Sequence[Matrix]) -> list[Source]:
    """The loops take two matrices, so a lone one gets an empty partner."""
    return [Source(matrix) for matrix in (*matrices, np.empty((matrices[0].shape[0], 0)))[:2]]


def _padded_copy(matrix: Array) -> Array:
    out = aligned_zeros(*matrix.shape)
    out[: matrix.shape[0], : matrix.shape[1]] = matrix
    return out


def _mirrored(halves: Array) -> Array:
    """The symmetric matrix whose off-diagonal entries are shared between the triangles of ``halves``."""
    out = halves + halves.T
    np.fill_diagonal(out, np.diagonal(halves))
    return out
