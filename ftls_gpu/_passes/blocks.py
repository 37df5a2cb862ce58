"""The passes over data that comes in blocks of rows, each with a back end of its own. A pass merges their results."""

import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from ftls_gpu._common.matrices import Array, Matrix, to_numpy
from ftls_gpu._numerics.linalg import like

from . import hashing, sampling
from .estimates import SINGLE_GRAM_ERROR, summation_error
from .hashing import Operator
from .passes import Merge, Passes, Product, added, first_sampled, merged_factors, stacked
from .sampling import Candidates

_Result = TypeVar("_Result")


class PlacedBlock(NamedTuple):
    """The passes over one block of rows, and where that block lies in the whole matrix."""

    passes: Passes
    #: The index of the block's first row.
    first: int
    #: The block's rows of the ``extra`` array of `Passes.fold`.
    extra: Array


class BlockPasses(Passes):
    """Passes that run a task on each block. A task may be sent to another process, so none refers to ``self``."""

    def __init__(self, edges: Sequence[int], k: int, prototype: Array) -> None:
        """Block i holds the rows from ``edges[i]`` to ``edges[i + 1]``, and at least one."""
        super().__init__(edges[-1], k, prototype)
        self.edges = edges
        #: The largest `gram_error` that a block has reported, in double precision and in single.
        self._gram_errors = {False: 0.0, True: SINGLE_GRAM_ERROR}

    @abstractmethod
    def _reduce(
        self,
        task: Callable[[PlacedBlock], _Result],
        merge: Merge,
        only: Sequence[int] | None = None,
        extra: Matrix = None,
    ) -> _Result:
        """Run ``task`` on every block, or on those numbered in ``only``, and merge the results in order."""

    def sketch(self, sketcher: Operator) -> Array:
        return self._reduce(lambda block: block.passes.sketch(sketcher.from_column(block.first)), operator.add)

    def gram(self) -> Array:
        return self._gram(lambda block: block.passes.gram())

    def single_gram(self) -> Array:
        return self._gram(lambda block: block.passes.single_gram(), single=True)

    def sampled_gram(self, first: int, step: int) -> Array:
        edges, offset = self.edges, partial(first_sampled, first, step)
        sampled = [i for i in range(len(edges) - 1) if edges[i] + offset(edges[i]) < edges[i + 1]]
        return self._gram(lambda block: block.passes.sampled_gram(offset(block.first), step), sampled)

    def r_factor(self) -> Array:
        return self._reduce(lambda block: block.passes.r_factor(), merged_factors)

    def product(self, basis: Array, with_normal: bool = True) -> Product:
        return Product(*self._reduce(lambda block: tuple(block.passes.product(basis, with_normal)), added))

    def joined(self) -> Array:
        return self._gathered(lambda block: block.passes.joined())

    def column_norms(self) -> Array:
        return self._reduce(lambda block: block.passes.column_norms(), operator.add)

    def residual(self, basis: Array) -> float:
        return self._reduce(lambda block: block.passes.residual(basis), operator.add)

    def row_norms(self, weights: Array, triangular: bool = False) -> Array:
        return self._gathered(lambda block: block.passes.row_norms(weights, triangular))

    def top_rows(self, weights: Array, count: int, seed: int) -> Candidates:
        def task(block: PlacedBlock) -> Candidates:
            best = block.passes.top_rows(weights, count, hashing.advanced(seed, block.first))
            return best._replace(indices=best.indices + block.first)

        return self._reduce(task, partial(sampling.merged, count=count))

    def take_rows(self, indices: Array, factors: Array) -> Array:
        wanted = to_numpy(indices)
        cuts = np.searchsorted(wanted, self.edges)
        shares = {self.edges[i]: slice(int(cuts[i]), int(cuts[i + 1])) for i in range(len(self.edges) - 1)}

        def task(block: PlacedBlock) -> Array:
            share = shares[block.first]
            return block.passes.take_rows(like(wanted[share] - block.first, factors, indices.dtype), factors[share])

        return self._gathered(task, np.flatnonzero(np.diff(cuts)).tolist())

    def fold(self, function: Callable[[Array, int, Array], _Result], merge: Merge, extra: Matrix = None) -> _Result:
        def task(block: PlacedBlock) -> _Result:
            return block.passes.fold(lambda rows, at, more: function(rows, block.first + at, more), merge, block.extra)

        return self._reduce(task, merge, extra=extra)

    def largest_entry(self) -> float:
        return float(self._reduce(lambda block: block.passes.largest_entry(), np.maximum))

    def first_nonfinite(self) -> tuple[int, int] | None:
        def task(block: PlacedBlock) -> tuple[int, int] | None:
            found = block.passes.first_nonfinite()
            return found and (block.first + found[0], found[1])

        return self._reduce(task, lambda earlier, later: earlier or later)

    def gram_error(self, single: bool = False) -> float:
        return self._gram_errors[single] + summation_error(len(self.edges))

    def _gram(
        self, task: Callable[[PlacedBlock], Array], only: Sequence[int] | None = None, single: bool = False
    ) -> Array:
        gram, error = self._reduce(
            lambda block: (task(block), block.passes.gram_error(single)),
            lambda a, b: (a[0] + b[0], max(a[1], b[1])),
            only,
        )
        self._gram_errors = self._gram_errors | {single: max(self._gram_errors[single], error)}
        return gram

    def _gathered(self, task: Callable[[PlacedBlock], Array], only: Sequence[int] | None = None) -> Array:
        return stacked(self._reduce(lambda block: [task(block)], operator.add, only))


class CopiedBlockPasses(BlockPasses):
    """Passes over data in memory, of which a changed copy is made a block at a time."""

    @abstractmethod
    def _copied(self, rows: slice) -> Passes:
        """The passes over the copy of these rows."""

    def _reduce(
        self,
        task: Callable[[PlacedBlock], _Result],
        merge: Merge,
        only: Sequence[int] | None = None,
        extra: Matrix = None,
    ) -> _Result:
        places = range(len(self.edges) - 1) if only is None else only
        return reduce(merge, (task(self._placed(slice(self.edges[i], self.edges[i + 1]), extra)) for i in places))

    def _placed(self, rows: slice, extra: Matrix) -> PlacedBlock:
        passes = self._copied(rows)
        passes.scale = self.scale
        return PlacedBlock(passes, rows.start, None if extra is None else extra[rows, :])
