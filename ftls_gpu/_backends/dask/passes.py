"""The passes as Dask graphs."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from ftls_gpu._backends.cpu.estimates import host_estimates
from ftls_gpu._common import collections
from ftls_gpu._common.matrices import Array, Matrix, has_sparse_blocks, is_cupy, is_dask, namespace, stored_entries
from ftls_gpu._numerics.linalg import adjoint, gram_of, is_complex, norm, squared_norms, triangular_factor
from ftls_gpu._passes.adjustment import Adjustment
from ftls_gpu._passes.blocks import BlockPasses, PlacedBlock
from ftls_gpu._passes.estimates import Estimates, is_mostly_zero
from ftls_gpu._passes.passes import Merge, Product
from ftls_gpu._process import blas, devices
from ftls_gpu._process.host_memory import free_host_memory

from . import tasks

_Result = TypeVar("_Result")

# The seconds to start a pass, to schedule a block, and to fetch a byte from disk or the network.
_GRAPH_SECONDS, _BLOCK_SECONDS, _BYTE_SECONDS = 0.02, 1e-3, 5e-9
# How full sparse blocks are is not known until they are read.
_ASSUMED_DENSITY = 0.05
_KEPT_FACTORS = 3


class DaskPasses(BlockPasses):
    """The passes over Dask collections. Once the R factor is known, those that can use it read no more data."""

    def __init__(self, named: Mapping[str, Matrix], prototype: Array) -> None:
        matrices, self._names = list(named.values()), list(named)
        super().__init__(collections.row_edges(matrices), sum(matrix.shape[1] for matrix in matrices), prototype)
        self._matrices, self._resident = matrices, all(map(collections.is_resident, matrices))
        self._blocks = [collections.blocks_at(matrix, self.edges) for matrix in matrices]
        self._adjustment: Adjustment | None = None
        self._weights: list[Any] = [None] * (len(self.edges) - 1)
        #: The R factor at each scale.
        self._factors: dict[float, Array] = {}
        #: A centred factor for each weights and scale. The `adjusted` views share these, and derive R from them.
        #: Each is kept with its weights, so that no others can take their ``id``.
        self._centred: dict[tuple[int, float], tuple[tasks.Centred, Array]] = {}

    def adjusted(self, adjustment: Adjustment) -> "DaskPasses":
        view = copy.copy(self)
        view._adjustment, view._factors, view.scale = adjustment, {}, 1.0
        view.k += adjustment.ones
        if adjustment.weights is not None:
            view._weights = collections.blocks_at(adjustment.weights, self.edges)
        return view

    def r_factor(self) -> Array:
        if self.scale not in self._factors:
            self._factors[self.scale] = (
                self._adjusted_factor(self._adjustment) if self._adjustment else super().r_factor()
            )
        return self._factors[self.scale]

    def gram(self) -> Array:
        return super().gram() if (r := self._known_factor()) is None else gram_of(r)

    def product(self, basis: Array, with_normal: bool = True) -> Product:
        if (r := self._known_factor()) is None:
            return super().product(basis, with_normal)
        image = r @ basis
        return Product(adjoint(r) @ image, gram_of(image), norm(r) ** 2)

    def column_norms(self) -> Array:
        return super().column_norms() if (r := self._known_factor()) is None else squared_norms(r, axis=0)

    def residual(self, basis: Array) -> float:
        r = self._known_factor()
        return super().residual(basis) if r is None else norm(r - (r @ basis) @ adjoint(basis)) ** 2

    def single_threaded_blas(self) -> AbstractContextManager[None]:
        return blas.one_thread()

    def estimates(self) -> Estimates:
        estimates = self._first_estimates()
        return estimates._replace(r_factor=0.0) if self._has_factor else estimates

    def free_memory(self) -> float:
        return devices.free_bytes() if is_cupy(self.prototype) else free_host_memory()

    def _first_estimates(self) -> Estimates:
        m, k = self.m, self.k
        sizes = [
            stored_entries(matrix) * (_ASSUMED_DENSITY if is_dask(matrix) and has_sparse_blocks(matrix) else 1)
            for matrix in self._matrices
        ]
        inner = host_estimates(
            m, k, sum(sizes) * (4 if is_complex(self.prototype) else 1), is_mostly_zero(sum(sizes), m, k)
        )
        fetch = _GRAPH_SECONDS + _BLOCK_SECONDS * len(self.edges)
        if not self._resident:
            fetch += _BYTE_SECONDS * sum(
                size * matrix.dtype.itemsize for size, matrix in zip(sizes, self._matrices, strict=True)
            )
        in_memory = self._resident and not any(map(has_sparse_blocks, self._matrices))
        return inner._replace(
            read=fetch + inner.read,
            # A Gram matrix may need a second read, to correct it.
            gram=2 * fetch + inner.gram,
            r_factor=fetch + inner.r_factor,
            single_gram=fetch + inner.single_gram if in_memory else math.inf,
            sampling=0.0 if in_memory and fetch < inner.gram / 8 else math.inf,
        )

    @property
    def _key(self) -> tuple[int, float]:
        return id(self._adjustment and self._adjustment.weights), self.scale

    @property
    def _has_factor(self) -> bool:
        return self.scale in self._factors or (self._adjustment is not None and self._key in self._centred)

    def _known_factor(self) -> Array | None:
        """The R factor, or None if it is neither known nor worth finding now.

        An error model takes several passes to set up, so with an adjustment R is found first if it is cheap.
        """
        if not self._has_factor:
            estimates = self._first_estimates()
            if not self._adjustment or estimates.r_factor > estimates.gram + estimates.read:
                return None
        return self.r_factor()

    def _adjusted_factor(self, adjustment: Adjustment) -> Array:
        if self._key not in self._centred:
            for old in list(self._centred)[:-_KEPT_FACTORS]:
                del self._centred[old]
            self._centred[self._key] = self._computed(tasks.CentredJob(self._setup)), adjustment.weights
        xp, rows = namespace(self.prototype), self._centred[self._key][0].about(adjustment.shift)
        scaled = rows[:, :-1] * adjustment.scales
        return triangular_factor(xp.concat([scaled, rows[:, -1:]], axis=1) if adjustment.ones else scaled)

    def _reduce(
        self,
        task: Callable[[PlacedBlock], _Result],
        merge: Merge,
        only: Sequence[int] | None = None,
        extra: Matrix = None,
    ) -> _Result:
        result: _Result = self._computed(tasks.PassJob(task, merge, self._setup), only, extra)
        return result

    @property
    def _setup(self) -> tasks.BlockSetup:
        adjustment = self._adjustment and self._adjustment._replace(weights=None)
        entries = sum(map(stored_entries, self._matrices))
        return tasks.BlockSetup(self._names, self.prototype, adjustment, self.scale, entries)

    def _computed(
        self, job: tasks.PassJob | tasks.CentredJob, only: Sequence[int] | None = None, extra: Matrix = None
    ) -> Any:
        edges, count = self.edges, len(self.edges) - 1
        extras = [None] * count if extra is None else collections.blocks_at(extra, edges)
        arguments = [
            (edges[i], edges[i + 1] - edges[i], self._weights[i], extras[i], *(blocks[i] for blocks in self._blocks))
            for i in (range(count) if only is None else only)
        ]
        graph = collections.reduction(tasks.on_block, tasks.merged, job, arguments)
        with self.single_threaded_blas():  # for as long as the whole pass, if it runs in this process
            return graph.compute()
