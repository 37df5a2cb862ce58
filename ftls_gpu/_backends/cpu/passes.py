"""The passes as compiled loops over parts of the rows, a thread to a part."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import reduce
from operator import iadd
from typing import TypeVar

import numpy as np

from ..._linalg import Array, triangular_factor
from .. import blas, selection
from ..adjustment import Adjustment
from ..generic import GenericPasses, summation_error
from ..hashing import Gaussian, Operator, SparseSign
from ..matrices import Matrix, is_sparse
from ..passes import Candidates, Estimates, Product
from . import householder, loops, multiplying, sketching, sparse_gram, wide_gram
from .emit import LANES
from .estimates import UNCACHED_COLUMNS, host_estimates
from .sources import pair_of
from .threads import in_order, ranges, thread_limit
from .tiles import Adjusted, Rows, Tile, aligned_zeros, capacity, padded, padded_copy, sparse_tile

_Result = TypeVar("_Result")

# Tuned on two cores of a Skylake server and of an EPYC, with 1 MB and 512 kB of level-2 cache a core.
_ARITHMETIC_TILE_ROWS = wide_gram.DEPTH
_PART_ENTRIES = 2**22
_MIN_PARTS = 8
_SLAB_ENTRIES = 2**18
_WIDE_COLUMNS = 200
_ADJUSTED_ROWS = 2**16
_SORTED_TILE_ENTRIES = 2**18


class CpuPasses(GenericPasses):
    """See `Passes`. What is not a loop over all the rows is inherited."""

    def __init__(
        self, matrices: Sequence[Matrix], model: Array, adjustment: Adjustment | None = None, whole: int = 0
    ) -> None:
        super().__init__(matrices, model, adjustment, whole)
        self.sources = pair_of(matrices)
        self.threads = thread_limit()
        #: ‖C‖²_F at each scale, once a product has found it.
        self._totals: dict[float, float] = {}
        self.by_rows = max(self.sources, key=lambda source: source.columns).contiguous_rows

    def sketch(self, operator: Operator) -> Array:
        return super().sketch(operator) if isinstance(operator, Gaussian) else sketching.sketch(self, operator)

    def sketch_gram(self, operator: Operator) -> Array:
        if isinstance(operator, SparseSign) and self.k >= _WIDE_COLUMNS and sketching.can_sort(self, operator):
            return sketching.sorted_gram(self, operator)
        return super().sketch_gram(operator)

    def gram(self) -> Array:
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
        width = basis.shape[1]
        normal, gram, total = multiplying.product(self, basis, with_normal, vet=self.scale not in self._totals)
        normal = normal[: self.k, :width] if normal.size else None
        total = self._totals.setdefault(self.scale, float(total))
        return Product(normal, _mirrored(np.triu(gram[:width, :width])), total)

    def residual(self, basis: Array) -> float:
        vectors, negated_transpose = padded_copy(basis), padded_copy(-basis.T)

        def task(part: range) -> float:
            tile = self.dense_tile()
            image = aligned_zeros(capacity(tile), basis.shape[1])
            return sum(loops.residual(rows, tile, vectors, negated_transpose, image) for _, rows in self.slabs(part))

        return sum(self.map(task, 1))

    def column_norms(self) -> Array:
        def task(part: range) -> Array:
            tile, out = sparse_tile(self.k), np.zeros(self.k)
            for _, rows in self.slabs(part):
                loops.column_norms(rows, tile, out)
            return out

        return reduce(iadd, self.map(task, self.k)) if self.sparse else super().column_norms()

    def row_norms(self, weights: Array) -> Array:
        vectors = padded_copy(weights)
        return np.concatenate(list(self.map(lambda part: self._row_norms(vectors, part), 1)))

    def top_rows(self, weights: Array, count: int, seed: int) -> Candidates:
        vectors = padded_copy(weights)

        def task(part: range) -> Candidates:
            return selection.candidates(self._row_norms(vectors, part), part.start, count, seed)

        return reduce(lambda earlier, later: selection.merged(earlier, later, count), self.map(task, 1))

    def quiet_blas(self) -> AbstractContextManager[None]:
        return blas.one_thread()  # Its idle threads would spin, against the loops.

    def estimates(self) -> Estimates:
        single = all(matrix.dtype == np.float32 for matrix in self.matrices)
        slowness = (0.4 if single else 1.0) * (1.0 if self.by_rows else 1 + min(self.k / 400, 2.0))
        estimates = host_estimates(self.m, self.k, self.entries, self.sparse, LANES, slowness)
        return estimates._replace(sampling=self._sampling_seconds)

    def _gram_error(self) -> float:
        parts = self._parts(self.k**2)
        rows = len(parts[0])
        chain = rows if self.sparse else _ARITHMETIC_TILE_ROWS + rows / _ARITHMETIC_TILE_ROWS
        return summation_error(chain + len(parts))

    @property
    def as_stored(self) -> bool:
        """Whether loops may read the data without a tile."""
        return self.scale == 1.0 and not self.adjustment

    def _dense_gram(self, multiple: int, dtype: type) -> Array:
        def wide(part: range) -> Array:
            work = wide_gram.Workspace.of(self.k, dtype, 16 if self.by_rows else wide_gram.DEPTH)
            for _, rows in self.slabs(part):
                wide_gram.of_rows(rows, work)
            return work.blocks

        if self.k >= _WIDE_COLUMNS:
            return wide_gram.assembled(reduce(iadd, self.map(wide, self.k**2)), self.k)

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

    def _row_norms(self, vectors: Array, part: range) -> Array:
        tile, out = self.product_tile(), np.empty(len(part))
        image = aligned_zeros(capacity(tile), vectors.shape[1])
        for first, rows in self.slabs(part):
            loops.row_norms(rows, tile, vectors, image, out[first - part.start :])
        return out

    def dense_tile(self, rows: int = _ARITHMETIC_TILE_ROWS, multiple: int = LANES, dtype: type = np.float64) -> Array:
        return aligned_zeros(min(rows, self.m // 64 + 1), self.k, multiple, dtype)

    def product_tile(self) -> Tile:
        return sparse_tile(self.k) if self.sparse else self.dense_tile(32)

    def part_count(self, output_entries: int) -> int:
        """Each part gets an output of its own."""
        cheap_to_merge = self.entries // (100 * output_entries)
        if cheap_to_merge >= _MIN_PARTS:
            # Cut without regard to the thread count, so that it does not change the rounding.
            return min(cheap_to_merge, max(self.entries // _PART_ENTRIES, _MIN_PARTS))
        return min(self.threads, max(self.entries // (12 * output_entries), 2))

    def _parts(self, output_entries: int) -> list[range]:
        return ranges(self.m, self.part_count(output_entries))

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
        return Adjusted(roots, np.array(shift), np.array(scales), ones, np.flatnonzero(shift))


def _mirrored(halves: Array) -> Array:
    """The symmetric matrix whose off-diagonal entries are shared between the triangles of ``halves``."""
    out = halves + halves.T
    np.fill_diagonal(out, np.diagonal(halves))
    return out
