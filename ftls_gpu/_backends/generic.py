"""The passes on the array API, a block of rows at a time: the oracle for every other back end."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np

from .._linalg import Array, adjoint, count, gram_of, is_complex, largest_magnitude, like, namespace, squared_norms
from .._linalg import triangular_factor as r_of
from .._precision import ROUNDOFF
from . import selection
from .adjustment import Adjustment
from .hashing import Gaussian, Operator
from .host_memory import free_host_memory
from .matrices import Matrix, dense, is_sparse, stored_entries
from .passes import ROUGH_GRAM_ERROR, Candidates, Estimates, Product, is_mostly_zero

_Result = TypeVar("_Result")

_BLOCK_ENTRIES = 2**18
# BLAS needs this many rows to reach full speed on a wide block.
_MIN_BLOCK_ROWS = 256


class GenericPasses:
    """See `Passes`. SciPy's sparse matrices stay sparse in every pass whose work allows it."""

    def __init__(
        self, matrices: Sequence[Matrix], model: Array, adjustment: Adjustment | None = None, whole: int = 0
    ) -> None:
        """``model`` is any array with the library, device and type that results should have. See `passes_for`."""
        self.matrices, self.adjustment, self.whole = matrices, adjustment, whole
        ones = bool(adjustment and adjustment.ones)
        self.model = model
        self.xp = namespace(model)
        self.scale = 1.0
        self.m: int = matrices[0].shape[0]
        self.k: int = sum(matrix.shape[1] for matrix in matrices) + ones
        self.entries = sum(stored_entries(matrix) for matrix in matrices) + self.m * ones
        self.sparse = is_mostly_zero(self.entries, self.m, self.k)

    def sketch(self, operator: Operator) -> Array:
        blocks = self._blocks(min_entries=operator.rows * self.k)
        return sum(self._sketch_block(operator, start, block) for start, block in blocks)

    def sketch_gram(self, operator: Operator) -> Array:
        return gram_of(self.sketch(operator))

    def gram(self) -> Array:
        return sum(dense(self._adjoint(block) @ block) for _, block in self._blocks(min_entries=self.k**2))

    def rough_gram(self) -> Array:
        return self.gram()

    def sampled_gram(self, first: int, step: int) -> Array:
        rows, adjustment = slice(first, None, step), self.adjustment
        matrices = [matrix[rows, :] for matrix in self.matrices]
        # A small sample does not repay compiling a loop.
        kind = type(self) if max(self.entries, self.whole) > 4 * _BLOCK_ENTRIES * step else GenericPasses
        sample = kind(matrices, self.model, adjustment and adjustment.of_rows(rows))
        sample.scale = self.scale
        return sample.gram()

    def r_factor(self) -> Array:
        def fold(r: Array, other: Array) -> Array:
            return r_of(self.xp.concat([r, other]))

        blocks = self._blocks(min_entries=4 * self.k**2, densify=True)
        return reduce(fold, (r_of(block) for _, block in blocks))

    def product(self, basis: Array, with_normal: bool = True) -> Product:
        normal: Array = 0.0
        gram: Array = 0.0
        total = 0.0
        for _, block in self._blocks():
            image = block @ basis
            normal = normal + self._adjoint(block) @ image if with_normal else None
            gram += gram_of(image)
            total += float(squared_norms(block.data if is_sparse(block) else block))
        return Product(normal, gram, total)

    def joined(self) -> Array:
        return self._join(self.matrices, slice(None), densify=True)

    def column_norms(self) -> Array:
        return sum(
            (abs(block) ** 2).sum(axis=0) if is_sparse(block) else squared_norms(block, axis=0)
            for _, block in self._blocks()
        )

    def residual(self, basis: Array) -> float:
        blocks = self._blocks(densify=True)
        return sum(float(squared_norms(block - (block @ basis) @ adjoint(basis))) for _, block in blocks)

    def row_norms(self, weights: Array) -> Array:
        return self.xp.concat([squared_norms(block @ weights, axis=1) for _, block in self._blocks()])

    def top_rows(self, weights: Array, count: int, seed: int) -> Candidates:
        found = (
            selection.candidates(squared_norms(block @ weights, axis=1), start, count, seed)
            for start, block in self._blocks()
        )
        return reduce(lambda earlier, later: selection.merged(earlier, later, count), found)

    def take_rows(self, indices: Array, factors: Array) -> Array:
        def rows(matrix: Matrix) -> Matrix:
            # np.take would first copy the whole of a strided array.
            return matrix[indices] if self.xp is np else self.xp.take(matrix, indices, axis=0)

        return self._join(list(map(rows, self.matrices)), indices, densify=True) * factors[:, None]

    def fold(
        self, function: Callable[[Array, int, Array], _Result], merge: Callable[[Any, Any], Any], extra: Any = None
    ) -> _Result:
        def result(start: int, block: Array) -> _Result:
            return function(block, start, None if extra is None else extra[start : start + block.shape[0], :])

        return reduce(merge, (result(start, block) for start, block in self._blocks(densify=True)))

    def largest_entry(self) -> float:
        largest = [0.0]
        for _, block in self._blocks():
            values = block.data if is_sparse(block) else block
            parts = (self.xp.real(values), self.xp.imag(values)) if is_complex(values) else (values,)
            largest += map(largest_magnitude, parts)
        return float(np.max(largest)) / self.scale

    def first_nonfinite(self) -> tuple[int, int]:
        for start, block in self._blocks():
            if is_sparse(block):
                entries = block.tocoo()
                bad = ~np.isfinite(entries.data)
                rows, columns = entries.row[bad], entries.col[bad]
            else:
                rows, columns = self.xp.nonzero(~self.xp.isfinite(block))
            if rows.shape[0]:
                return start + int(rows[0]), int(self.xp.min(columns[: count(rows == rows[0])]))
        raise AssertionError("every entry is finite")

    def quiet_blas(self) -> AbstractContextManager[None]:
        return nullcontext()

    def estimates(self) -> Estimates:
        flop = 1e-10 if is_complex(self.model) else 2.5e-11
        dense_entries = self.m * self.k
        entries = self.entries if self.sparse else dense_entries
        return Estimates(
            read=1e-4 + entries * (3e-8 if self.sparse else 5e-9),
            gram=3e-4 + entries * (3e-8 + 1e-8 * entries / self.m if self.sparse else 4e-9 + self.k * flop),
            r_factor=1e-4 + dense_entries * (2e-8 + 10 * min(self.m, self.k) * flop),
            scatter=3e-8 * self.m + entries * (2e-8 if self.sparse else 1.5e-9),
            product_column=entries * (2e-9 if self.sparse else 6 * flop),
            flop=flop,
            sampling=self._sampling_seconds,
        )

    def gram_error(self, rough: bool = False) -> float:
        return ROUGH_GRAM_ERROR if rough else self._gram_error()

    def _gram_error(self) -> float:
        # SciPy adds a block's rows one by one; BLAS adds a few hundred at a time.
        rows = min(self.m, self._block_rows(self.k**2, not self.sparse))
        chain = rows if self.sparse else min(rows, 384) + rows / 256
        return summation_error(chain + self.m / rows)

    def free_memory(self) -> float:
        return free_host_memory() if self.xp is np else math.inf

    @property
    def _sampling_seconds(self) -> float:
        return math.inf if any(map(is_sparse, self.matrices)) else 1e-3

    @cached_property
    def _by_rows(self) -> list[Matrix]:
        return [matrix.tocsr() if is_sparse(matrix) else matrix for matrix in self.matrices]

    def _block_rows(self, min_entries: int, densify: bool) -> int:
        width = self.k if densify else max(self.entries / self.m, 1)
        floor = min(_MIN_BLOCK_ROWS, self.m // 32 + 1)
        return max(int(max(_BLOCK_ENTRIES, min_entries) / width), floor)

    def _blocks(self, min_entries: int = 0, densify: bool = False) -> Iterator[tuple[int, Matrix]]:
        """Each block of rows of C, after the index of its first row."""
        densify = densify or not self.sparse
        step = self._block_rows(min_entries, densify)
        for start in range(0, self.m, step):
            rows = slice(start, min(start + step, self.m))
            yield start, self._join([matrix[rows, :] for matrix in self._by_rows], rows, densify)

    def _join(self, pieces: Sequence[Matrix], rows: slice | Array, densify: bool) -> Matrix:
        """``pieces`` are these ``rows`` of each matrix."""
        dtype = self.model.dtype
        # Widened first, so that duplicates are summed in double precision.
        pieces = [_widened(piece, dtype, densify) if is_sparse(piece) else piece for piece in pieces]
        if self.adjustment:
            pieces = self.adjustment.of_rows(rows).applied(pieces)
        if self.xp is not np:
            block = self.xp.concat([self.xp.astype(piece, dtype) for piece in pieces], axis=1)
        elif densify:
            block = np.concatenate(pieces, axis=1, dtype=dtype)
        else:
            import scipy.sparse

            block = scipy.sparse.hstack([scipy.sparse.csr_array(piece, dtype=dtype) for piece in pieces], "csr")
            block.sum_duplicates()
        return block if self.scale == 1.0 else block * self.scale

    def _adjoint(self, block: Matrix) -> Matrix:
        return block.conj(copy=False).T if is_sparse(block) else adjoint(block)

    def _sketch_block(self, operator: Operator, start: int, block: Matrix) -> Array:
        rows = block.shape[0]
        if self.xp is np and not isinstance(operator, Gaussian):
            import scipy.sparse

            buckets, values = operator.entries(start, start + rows)
            pointers = np.arange(rows + 1) * operator.nonzeros
            columns = scipy.sparse.csc_array((values.ravel(), buckets.ravel(), pointers), (operator.rows, rows))
            return dense(columns @ block)
        # S is dense, or the library has no scatter-add, so multiply by a few dense columns of S at a time.
        out: Any = 0.0
        step = max(_BLOCK_ENTRIES // operator.rows, min(self.k, _MIN_BLOCK_ROWS))
        for first in range(0, rows, step):
            stop = min(first + step, rows)
            transposed = operator.columns(start + first, start + stop)
            out += like(transposed, self.model).T @ block[first:stop, :]
        return out


def _widened(matrix: Matrix, dtype: Any, densify: bool) -> Matrix:
    """Not by ``astype``, which sorts and sums the caller's matrix in place."""
    wide = type(matrix)((matrix.data.astype(dtype, copy=False), matrix.indices, matrix.indptr), matrix.shape)
    return wide.toarray() if densify else wide


def summation_error(chain: float) -> float:
    """Relative error of a sum with ``chain`` additions in a row, even if equal terms all round one way."""
    return (16 + chain / 4) * ROUNDOFF
