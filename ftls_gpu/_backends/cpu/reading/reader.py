"""How a pass divides the rows: into parts for the threads, slabs for the calls of a loop, and tiles for the cache."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import TypeVar

import numpy as np

from ftls_gpu._backends.cpu.estimates import TILE_ROWS, is_worth_threads, work_of
from ftls_gpu._common.matrices import Array
from ftls_gpu._passes.adjustment import Adjustment
from ftls_gpu._process.processor import LANES
from ftls_gpu._process.threads import in_order, ranges

from .sources import HostSource
from .tiles import Adjusted, LoopRows, Tile, aligned_zeros, padded, sparse_tile

_Result = TypeVar("_Result")

# Tuned on two cores of a Skylake server and of an EPYC, with 1 MB and 512 kB of level-2 cache a core.
_PART_ENTRIES = 2**22
_MIN_PARTS = 8
# A part of less work than this spends too much of its time in Python, where the threads wait for each other.
_LEAST_WORK = 1_000_000
_CACHED_OUTPUT = 2**14
_SLAB_ENTRIES = 2**18
_ADJUSTED_ROWS = 2**16


@dataclass(frozen=True)
class Reader:
    sources: list[HostSource]
    adjustment: Adjustment | None
    scale: float
    m: int
    k: int
    entries: int
    sparse: bool
    threads: int

    @property
    def as_stored(self) -> bool:
        """Whether loops may read the data without a tile."""
        return self.scale == 1.0 and not self.adjustment

    @property
    def by_rows(self) -> bool:
        """Whether the wider matrix has contiguous rows."""
        return bool(max(self.sources, key=lambda source: source.columns).contiguous_rows)

    def parts(self, output_entries: int) -> list[range]:
        """Cut the rows into parts for the threads. Each gets its own output, so a large output means few parts."""
        if not is_worth_threads(self.k, self.entries, self.sparse):
            return [range(self.m)]
        cheap_to_merge = self.entries // ((100 if output_entries > _CACHED_OUTPUT else 25) * output_entries)
        if cheap_to_merge >= _MIN_PARTS:
            # Cut without regard to the thread count, so that it does not change the rounding.
            work = work_of(min(output_entries // self.k, self.k), self.entries, self.sparse)
            few = min(2 ** int(math.log2(max(work / _LEAST_WORK, 2))), _MIN_PARTS)
            return ranges(self.m, min(cheap_to_merge, max(self.entries // _PART_ENTRIES, few)))
        return ranges(self.m, min(self.threads, max(self.entries // (12 * output_entries), 2)))

    def map(self, task: Callable[[range], _Result], output_entries: int) -> list[_Result]:
        return in_order(task, self.parts(output_entries), self.threads)

    def sum(self, task: Callable[[range], Array], output_entries: int) -> Array:
        return reduce(iadd, self.map(task, output_entries))

    def slabs(self, part: range) -> Iterator[tuple[int, LoopRows]]:
        """Yield (first row's index, rows) for each slab of a part: just one, unless rows are adjusted or copied."""
        a, b = self.sources
        step = len(part)
        if self.adjustment:
            step = _ADJUSTED_ROWS
        if a.copies or b.copies:
            step = padded(max(_SLAB_ENTRIES, 16 * self.k) * self.m // max(self.entries, self.m) + 1)
        for start in range(part.start, part.stop, step):
            stop = min(start + step, part.stop)
            slabs = a.slab(start, stop), b.slab(start, stop)
            yield start, LoopRows(*slabs, stop - start, self.scale, self._adjustment_of(start, stop))

    def dense_tile(self, rows: int = TILE_ROWS, multiple: int = LANES, dtype: type = np.float64) -> Array:
        return aligned_zeros(min(rows, self.m // 64 + 1), self.k, multiple, dtype)

    def product_tile(self) -> Tile:
        return sparse_tile(self.k) if self.sparse else self.dense_tile(32)

    def _adjustment_of(self, start: int, stop: int) -> Adjusted | None:
        if not self.adjustment:
            return None
        weights, shift, scales, ones, clears = self.adjustment
        roots = np.ones(stop - start) if weights is None else np.sqrt(weights[start:stop, 0], dtype=np.float64)
        return Adjusted(roots, np.array(shift), np.array(scales), ones, clears, np.flatnonzero(shift))
