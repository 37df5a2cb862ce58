"""The passes over real data on a GPU. Each waits for the device a fixed number of times, whatever m is."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import TypeVar

import cupy
import numpy as np

from ftls_gpu._backends.estimates import SINGLE_GRAM_ERROR, Estimates, is_mostly_zero, summation_error
from ftls_gpu._backends.hashing import Gaussian, Operator
from ftls_gpu._backends.matrices import Matrix
from ftls_gpu._backends.passes import Merge, Passes, Product
from ftls_gpu._backends.sampling import Candidates
from ftls_gpu._numerics.linalg import Array

from . import dense, devices, qr, sketching, sparse
from .launch import copies_for
from .sources import Csr, Rows, Slab, Source, no_columns

_Result = TypeVar("_Result")

#: The most that a pass converts, densifies or multiplies out at a time.
_PANEL_ENTRIES = 2**23
# Beyond this many columns, cuBLAS forms the float32 Gram matrix, so many rows at a time. Users may have it round to
# TF32.
_WIDE_COLUMNS, _SINGLE_ROWS, _CUBLAS_SINGLE_ERROR = 256, 1024, 2.0**-9


class CudaPasses(Passes):
    """The matrices must be on the current device. Complex columns count twice, as in `Source`."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self.sources = [Source(matrix) for matrix in matrices]
        super().__init__(matrices[0].shape[0], sum(source.columns for source in self.sources), cupy.empty(0))
        self.entries = sum(source.entries for source in self.sources)
        self.sparse = is_mostly_zero(self.entries, self.m, self.k)
        self._panel_rows = max(_PANEL_ENTRIES // self.k, 1)

    def sketch(self, sketcher: Operator) -> Array:
        if isinstance(sketcher, Gaussian):
            return sketcher.magnitude * self._gaussian_sketch(sketcher)
        edges = cupy.asarray(sketcher.band_edges)
        copies = cupy.zeros((copies_for(sketcher.rows * self.k, self.entries), sketcher.rows, self.k))
        for rows in self._slabs():
            sketching.add_sketch(rows, sketcher.seed, edges, copies)
        return sketcher.magnitude * cupy.sum(copies, axis=0)

    def gram(self) -> Array:
        if self.sparse:
            return sum(map(sparse.gram, self._slabs()))
        if self.k <= dense.GRAM_COLUMNS:
            return sum(map(dense.gram, self._dense_slabs()))
        return sum(panel.T @ panel for panel in self.panels())

    def single_gram(self) -> Array:
        if not self._has_single_gram:
            return self.gram()
        if self.k <= dense.GRAM_COLUMNS:
            return sum(dense.gram(rows, "float") for rows in self._dense_slabs())
        out = cupy.zeros((self.k, self.k))
        for panel in self.panels():
            single = panel.astype(np.float32)
            for start in range(0, single.shape[0], _SINGLE_ROWS):
                out += single[start : start + _SINGLE_ROWS].T @ single[start : start + _SINGLE_ROWS]
        return out

    def sampled_gram(self, first: int, step: int) -> Array:
        sample = CudaPasses([source.matrix[first::step] for source in self.sources])
        sample.scale = self.scale
        return sample.gram()

    def r_factor(self) -> Array:
        if not qr.fits(self.k):
            return qr.of_panels(self.panels(min_rows=2 * self.k))
        factors = map(qr.tsqr, self._dense_slabs())
        return reduce(lambda r, other: qr.tsqr(Rows.of(cupy.concatenate([r, other]))), factors)

    def product(self, basis: Array, with_normal: bool = True) -> Product:
        width = basis.shape[1]
        if self.sparse:
            parts = (sparse.product(rows, basis) for rows in self._slabs(max(_PANEL_ENTRIES // width, 1)))
        elif dense.product_fits(self.k, width):
            parts = (dense.product(rows, basis) for rows in self._dense_slabs())
        else:
            parts = (dense.wide_product(rows, basis, with_normal) for rows in self._dense_slabs(self._panel_rows))
        normal, gram, total = reduce(lambda a, b: (a[0] + b[0], a[1] + b[1], a[2] + b[2]), parts)
        return Product(normal if with_normal else None, gram, float(total))

    def joined(self) -> Array:
        return next(self.panels(min_rows=self.m))

    def column_norms(self) -> Array:
        sums = []
        for source in self.sources:
            sums.append(cupy.zeros(source.columns))
            for place, values in enumerate(self._values(source)):
                squares = (self.scale * values.astype(np.float64)) ** 2
                if source.sparse:
                    indices = source.matrix.indices[place * _PANEL_ENTRIES :][: values.size]
                    sums[-1] += cupy.bincount(indices, squares, source.columns)
                else:
                    sums[-1] += cupy.sum(squares, axis=0)
        return cupy.concatenate(sums)

    def row_norms(self, weights: Array) -> Array:
        out = cupy.empty(self.m)
        for rows in self._slabs() if self.sparse else self._dense_slabs():
            (sparse if self.sparse else dense).row_norms(rows, weights, out[rows.first :])
        return out

    def top_rows(self, weights: Array, count: int, seed: int) -> Candidates:
        return sketching.best_rows(self.row_norms(weights), count, seed)

    def take_rows(self, indices: Array, factors: Array) -> Array:
        indices, factors = cupy.ascontiguousarray(indices), cupy.ascontiguousarray(factors)
        out, left = cupy.zeros((indices.size, self.k)), 0
        for source in self.sources:
            if source.copies:
                taken = Source(source.matrix[indices]).slab(0, indices.size)
                slab, places = taken, cupy.arange(indices.size, dtype=np.int64)
            else:
                slab, places = source.slab(0, self.m), indices
            sketching.gather(slab, source.entries / self.m, places, factors, self.scale, out[:, left:])
            left += source.columns
        return out

    def fold(self, function: Callable[[Array, int, Array], _Result], merge: Merge, extra: Matrix = None) -> _Result:
        pairs = zip(self._ranges(self._panel_rows), self.panels(), strict=True)
        return reduce(merge, (function(panel, a, None if extra is None else extra[a:b]) for (a, b), panel in pairs))

    def largest_entry(self) -> float:
        largest = cupy.zeros(())
        for source in self.sources:
            for values in self._values(source):
                largest = cupy.maximum(largest, cupy.max(cupy.abs(values)))
        return float(largest)

    def first_nonfinite(self) -> tuple[int, int] | None:
        found, left = [], 0
        for source in self.sources:
            if place := self._first_nonfinite(source):
                found.append((place[0], left + place[1]))
            left += source.columns
        return min(found, default=None)

    def estimates(self) -> Estimates:
        # From data sheets, not measured: 500 GB/s, 0.5 TFLOP/s in float64, 20 atomic additions a nanosecond.
        flop, atomic = 2e-12, 5e-11
        dense_entries = self.m * self.k
        entries = self.entries if self.sparse else dense_entries
        read = 1e-4 + entries * (3e-11 if self.sparse else 2e-11)
        return Estimates(
            read=read,
            gram=read + entries * (atomic * entries / self.m if self.sparse else 2 * self.k * flop),
            r_factor=3e-4 + read + dense_entries * (4e-11 + 8 * min(self.m, self.k) * flop),
            scatter=entries * (atomic if self.sparse else atomic / 4),
            product_column=entries * (atomic if self.sparse else 4 * flop),
            # cuSOLVER runs far below the speed of a product.
            flop=5 * flop,
            normal=100 * flop,
            # Single precision is 32 to 64 times faster on most GPUs, and twice on the rest.
            single_gram=read * (1 if self.k <= dense.GRAM_COLUMNS else 5) + entries * self.k * flop / 4
            if self._has_single_gram
            else math.inf,
            sampling=math.inf if any(source.sparse for source in self.sources) else 2e-4,
        )

    def gram_error(self, single: bool = False) -> float:
        if single:
            return SINGLE_GRAM_ERROR if self.k <= dense.GRAM_COLUMNS else _CUBLAS_SINGLE_ERROR
        if self.sparse:
            chain = self.m / sparse.gram_copies(self.m, self.k, self.entries / self.m) + 64
        elif self.k <= dense.GRAM_COLUMNS:
            blocks = dense.gram_blocks(self.m, self.k)
            chain = self.m / blocks + blocks + 256
        else:
            chain = self._panel_rows  # cuBLAS may add a panel's rows one by one.
        return summation_error(min(chain + self.m / self._panel_rows, self.m))

    def free_memory(self) -> float:
        return devices.free_bytes()

    def panels(self, min_rows: int = 0) -> Iterator[Array]:
        """Consecutive rows of C: joined, dense, scaled and in float64."""
        for start, stop in self._ranges(max(self._panel_rows, min_rows)):
            yield self.take_rows(cupy.arange(start, stop, dtype=np.int64), cupy.ones(stop - start))

    @property
    def _has_single_gram(self) -> bool:
        return not self.sparse and not dense.GRAM_COLUMNS < self.k <= _WIDE_COLUMNS

    def _gaussian_sketch(self, sketcher: Gaussian) -> Array:
        out, left = cupy.zeros((self.k, sketcher.rows)), 0
        for source in self.sources:
            part = out[left : left + source.columns]
            if source.sparse:
                sketching.add_sparse_gaussian(source.matrix, self.m, self.scale, sketcher, part)
            else:
                for start, stop in self._ranges(max(_PANEL_ENTRIES // max(sketcher.rows, source.columns), 1)):
                    panel = self.scale * source.slab(start, stop).values.astype(np.float64, copy=False)
                    part += panel.T @ sketching.normals(sketcher, start, stop)
            left += source.columns
        return out.T

    def _ranges(self, step: int) -> Iterator[tuple[int, int]]:
        return ((start, min(start + step, self.m)) for start in range(0, self.m, step))

    def _slabs(self, most_rows: int | None = None) -> Iterator[Rows]:
        """The rows as they are stored: in one piece, unless they must be converted or the caller sets a limit."""
        converted = sum(source.columns for source in self.sources if source.copies)
        step = min(most_rows or self.m, max(_PANEL_ENTRIES // converted, 1) if converted else self.m)
        for start, stop in self._ranges(step):
            slabs: list[Slab] = [*(source.slab(start, stop) for source in self.sources), no_columns()]
            yield Rows(slabs[0], slabs[1], start, stop - start, self.scale, self.entries / self.m)

    def _dense_slabs(self, most_rows: int | None = None) -> Iterator[Rows]:
        if not any(source.sparse for source in self.sources):
            return self._slabs(most_rows)
        starts = range(0, self.m, self._panel_rows)
        return (Rows.of(panel)._replace(first=start) for start, panel in zip(starts, self.panels(), strict=True))

    def _values(self, source: Source) -> Iterator[Array]:
        """The stored entries, in pieces of a bounded size."""
        if source.sparse:
            values = source.matrix.values
            return (values[start : start + _PANEL_ENTRIES] for start in range(0, values.size, _PANEL_ENTRIES))
        return (source.slab(start, stop).values for start, stop in self._ranges(self._panel_rows))

    def _first_nonfinite(self, source: Source) -> tuple[int, int] | None:
        passed = 0
        for values in self._values(source):
            bad = ~cupy.isfinite(values).reshape(-1)
            if bad.any():
                place = passed + int(cupy.argmax(bad))
                if not source.sparse:
                    return divmod(place, source.columns)
                csr: Csr = source.matrix
                return int(cupy.sum(csr.pointers <= place)) - 1, int(csr.indices[place])
            passed += values.size
        return None
