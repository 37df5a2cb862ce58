"""The passes over data whose rows of weight zero hold NaN. Those read as zero, from a copy of one block at a time."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

from ftls_gpu._common.matrices import Array, Matrix, is_sparse, namespace

from .adjustment import Adjustment
from .blocks import CopiedBlockPasses
from .estimates import Estimates
from .passes import Passes

# A block has this many entries, or else this share of the rows; and enough rows to outweigh its k×k results.
_FEWEST_ENTRIES, _BLOCKS, _ROWS_A_COLUMN = 2**16, 24, 4


def without_nan(matrix: Matrix) -> Matrix:
    """A copy with 0 for each NaN."""
    if is_sparse(matrix):
        return type(matrix)((without_nan(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
    xp = namespace(matrix)
    return (
        xp.where(xp.isnan(matrix), 0, matrix)
        if xp.isdtype(matrix.dtype, ("real floating", "complex floating"))
        else matrix
    )


class GapPasses(CopiedBlockPasses):
    def __init__(
        self,
        matrices: Sequence[Array],
        adjustment: Adjustment | None,
        passes_of: Callable[[Sequence[Array], Adjustment | None], Passes],
    ) -> None:
        """``passes_of`` makes the passes over dense matrices that hold no NaN."""
        self._matrices, self._adjustment, self._passes_of = matrices, adjustment, passes_of
        self._whole = whole = passes_of(matrices, adjustment)
        step = max(_FEWEST_ENTRIES // whole.k, whole.m // _BLOCKS, _ROWS_A_COLUMN * whole.k)
        super().__init__([*range(0, whole.m, step), whole.m], whole.k, whole.prototype)

    def estimates(self) -> Estimates:
        plain = self._whole.estimates()
        copying = {name: getattr(plain, name) + 3 * plain.read for name in ("read", "gram", "r_factor", "single_gram")}
        return plain._replace(**copying, sampling=float("inf"))

    def free_memory(self) -> float:
        return self._whole.free_memory()

    def single_threaded_blas(self) -> AbstractContextManager[None]:
        return self._whole.single_threaded_blas()

    def _copied(self, rows: slice) -> Passes:
        pieces = [without_nan(matrix[rows, :]) for matrix in self._matrices]
        return self._passes_of(pieces, self._adjustment and self._adjustment.of_rows(rows))
