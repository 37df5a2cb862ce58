"""The passes over data that comes in blocks of rows, each with a back end of its own. A pass merges their results."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._linalg import Array, gram_of, like, namespace, to_numpy, triangular_factor
from . import hashing, selection
from .generic import summation_error
from .hashing import Operator
from .matrices import Matrix
from .passes import ROUGH_GRAM_ERROR, Candidates, Passes, Product

_Result = TypeVar("_Result")
Merge = Callable[[Any, Any], Any]


class Block(NamedTuple):
    passes: Passes
    #: The index of its first row in the whole.
    first: int
    #: Its rows of the array that was handed to `Passes.fold`.
    extra: Array


class BlockPasses(ABC):
    """See `Passes`. A task may be sent to another process, so none refers to ``self``."""

    def __init__(self, edges: Sequence[int], model: Array) -> None:
        """Block i holds the rows from ``edges[i]`` to ``edges[i + 1]``, and at least one."""
        self.edges, self.model, self.scale = edges, model, 1.0
        #: The largest that a block has reported, in double precision and rough.
        self._gram_errors = {False: 0.0, True: ROUGH_GRAM_ERROR}

    @abstractmethod
    def _reduce(
        self, task: Callable[[Block], _Result], merge: Merge, only: Sequence[int] | None = None, extra: Matrix = None
    ) -> _Result:
        """The results of the task on all blocks, or ``only`` some, merged so that their order is kept."""

    def sketch(self, operator_: Operator) -> Array:
        return self._reduce(lambda block: block.passes.sketch(operator_.from_column(block.first)), operator.add)

    def sketch_gram(self, operator_: Operator) -> Array:
        return gram_of(self.sketch(operator_))

    def gram(self) -> Array:
        return self._gram(lambda block: block.passes.gram())

    def rough_gram(self) -> Array:
        return self._gram(lambda block: block.passes.rough_gram(), rough=True)

    def sampled_gram(self, first: int, step: int) -> Array:
        def offset(start: int) -> int:
            return max(first - start, (first - start) % step)

        edges = self.edges
        sampled = [i for i in range(len(edges) - 1) if edges[i] + offset(edges[i]) < edges[i + 1]]
        return self._gram(lambda block: block.passes.sampled_gram(offset(block.first), step), sampled)

    def r_factor(self) -> Array:
        return self._reduce(lambda block: block.passes.r_factor(), lambda *pair: triangular_factor(_stacked(*pair)))

    def product(self, basis: Array, with_normal: bool = True) -> Product:
        return Product(*self._reduce(lambda block: tuple(block.passes.product(basis, with_normal)), added))

    def joined(self) -> Array:
        return self._gathered(lambda block: block.passes.joined())

    def column_norms(self) -> Array:
        return self._reduce(lambda block: block.passes.column_norms(), operator.add)

    def residual(self, basis: Array) -> float:
        return self._reduce(lambda block: block.passes.residual(basis), operator.add)

    def row_norms(self, weights: Array) -> Array:
        return self._gathered(lambda block: block.passes.row_norms(weights))

    def top_rows(self, weights: Array, count: int, seed: int) -> Candidates:
        def task(block: Block) -> Candidates:
            best = block.passes.top_rows(weights, count, hashing.advanced(seed, block.first))
            return best._replace(indices=best.indices + block.first)

        return self._reduce(task, lambda earlier, later: selection.merged(earlier, later, count))

    def take_rows(self, indices: Array, factors: Array) -> Array:
        wanted = to_numpy(indices)
        cuts = np.searchsorted(wanted, self.edges)
        shares = {self.edges[i]: slice(int(cuts[i]), int(cuts[i + 1])) for i in range(len(self.edges) - 1)}

        def task(block: Block) -> Array:
            share = shares[block.first]
            return block.passes.take_rows(like(wanted[share] - block.first, factors, indices.dtype), factors[share])

        return self._gathered(task, np.flatnonzero(np.diff(cuts)).tolist())

    def fold(self, function: Callable[[Array, int, Array], _Result], merge: Merge, extra: Matrix = None) -> _Result:
        def task(block: Block) -> _Result:
            return block.passes.fold(lambda rows, at, more: function(rows, block.first + at, more), merge, block.extra)

        return self._reduce(task, merge, extra=extra)

    def largest_entry(self) -> float:
        return float(self._reduce(lambda block: block.passes.largest_entry(), np.maximum))

    def first_nonfinite(self) -> tuple[int, int]:
        def task(block: Block) -> tuple[int, int] | None:
            if math.isfinite(block.passes.largest_entry()):
                return None
            row, column = block.passes.first_nonfinite()
            return block.first + row, column

        found = self._reduce(task, lambda earlier, later: earlier or later)
        assert found, "every entry is finite"
        return found

    def quiet_blas(self) -> AbstractContextManager[None]:
        return nullcontext()

    def gram_error(self, rough: bool = False) -> float:
        return self._gram_errors[rough] + summation_error(len(self.edges))

    def _gram(self, task: Callable[[Block], Array], only: Sequence[int] | None = None, rough: bool = False) -> Array:
        gram, error = self._reduce(
            lambda block: (task(block), block.passes.gram_error(rough)),
            lambda a, b: (a[0] + b[0], max(a[1], b[1])),
            only,
        )
        self._gram_errors = self._gram_errors | {rough: max(self._gram_errors[rough], error)}
        return gram

    def _gathered(self, task: Callable[[Block], Array], only: Sequence[int] | None = None) -> Array:
        return _stacked(*self._reduce(lambda block: [task(block)], operator.add, only))


def added(earlier: Sequence[Any], later: Sequence[Any]) -> tuple[Any, ...]:
    """A `Merge` for tuples of sums."""
    return tuple(None if a is None or b is None else a + b for a, b in zip(earlier, later, strict=True))


def _stacked(*pieces: Array) -> Array:
    return namespace(pieces[0]).concat(pieces)
