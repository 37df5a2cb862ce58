"""The passes for an `Adjustment` that shifts sparse columns, which no kernel can do as it reads.

The adjustment is applied to a slab of rows at a time, which fills those columns in, and the slab then goes through the
usual kernels.
"""

from collections.abc import Callable, Sequence

import cupy

from ftls_gpu._common.matrices import Array, Matrix, dense, namespace, stored_entries
from ftls_gpu._passes.adjustment import Adjustment
from ftls_gpu._passes.blocks import CopiedBlockPasses
from ftls_gpu._passes.estimates import Estimates
from ftls_gpu._passes.passes import Passes

_SLAB_ENTRIES = 2**23


class FilledInPasses(CopiedBlockPasses):
    def __init__(
        self,
        matrices: Sequence[Matrix],
        prototype: Array,
        adjustment: Adjustment,
        plain: Callable[[Sequence[Matrix]], Passes],
    ) -> None:
        """``plain(matrices)`` makes the passes over matrices that need no adjustment."""
        adjustment = adjustment._replace(shift=cupy.asarray(adjustment.shift), scales=cupy.asarray(adjustment.scales))
        m, last = matrices[0].shape[0], matrices[-1]
        entries = sum(map(stored_entries, matrices)) + m * (last.shape[1] + 1) * adjustment.ones
        k = sum(matrix.shape[1] for matrix in matrices) + adjustment.ones
        super().__init__([*range(0, m, max(_SLAB_ENTRIES * m // max(entries, m), 1)), m], k, prototype)
        self._matrices, self._adjustment, self._plain, self._whole = matrices, adjustment, plain, plain(matrices)

    def estimates(self) -> Estimates:
        plain = self._whole.estimates()
        copying = 6 * plain.read  # Three elementwise operations, each of which reads and writes.
        slower = {
            name: getattr(plain, name) + copying for name in ("read", "gram", "r_factor", "single_gram", "sampling")
        }
        return plain._replace(**slower)

    def free_memory(self) -> float:
        return self._whole.free_memory()

    def _copied(self, rows: slice) -> Passes:
        pieces = self._adjustment.of_rows(rows).applied([matrix[rows] for matrix in self._matrices])
        if len(pieces) > 2:  # The kernels take two matrices, so the ones join B.
            pieces[1:] = [namespace(self.prototype).concat([dense(pieces[1]), pieces[2]], axis=1)]
        return self._plain(pieces)
