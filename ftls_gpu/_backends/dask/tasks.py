"""What runs on a worker."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ... import _inputs
from ..._linalg import Array, adjoint, is_complex, largest_magnitude, like, namespace, triangular_factor
from .. import blas, passes_for
from ..adjustment import Adjustment
from ..blocks import Block, Merge
from ..cuda import devices
from ..matrices import Matrix, dense, is_cupy
from .collections import check_rows


@contextlib.contextmanager
def on_worker(model: Array) -> Iterator[None]:
    """Dask runs a task on each core, so each takes one thread. The caller judges what is not finite."""
    device = devices.working_on(model.device) if is_cupy(model) else contextlib.nullcontext()
    with device, np.errstate(all="ignore"), blas.as_worker():
        yield


class Job:
    """One pass. It is a single value in the graph, so that a large operand is sent to each worker only once."""

    def __init__(self, model: Array, adjustment: Adjustment | None, scale: float, entries: int) -> None:
        """``adjustment`` has no weights, which come with each block. ``entries`` counts those of all blocks."""
        self.model, self.adjustment, self.scale, self.entries = model, adjustment, scale, entries

    def block(self, matrices: Sequence[Matrix], adjustment: Adjustment | None, first: int, extra: Array) -> Block:
        passes = passes_for(matrices, self.model, adjustment, self.entries)
        passes.scale = self.scale
        return Block(passes, first, extra)


class PassJob(Job):
    def __init__(self, task: Callable[[Block], Any], merge: Merge, *setting: Any) -> None:
        super().__init__(*setting)
        self.task, self.merge = task, merge

    def result(self, matrices: Sequence[Matrix], weights: Array, first: int, extra: Array) -> Any:
        adjustment = self.adjustment and self.adjustment._replace(weights=weights)
        return self.task(self.block(matrices, adjustment, first, extra))


class Centred(NamedTuple):
    """The R factor of the weighted rows [C − shift, 1]. Every `Adjustment` with these weights follows from it."""

    r: Array
    shift: Array
    weight: float

    def about(self, shift: Array) -> Array:
        """A matrix with the Gram matrix of [C − ``shift``, 1]."""
        ones = self.r[:, -1:]
        return namespace(ones).concat([self.r[:, :-1] + ones * (self.shift - shift), ones], axis=1)


class CentredJob(Job):
    """Each block is centred on its own means, so that a large offset costs no digits."""

    def result(self, matrices: Sequence[Matrix], weights: Array, first: int, extra: Array) -> Centred:
        xp, k = namespace(self.model), sum(matrix.shape[1] for matrix in matrices)
        plain = Adjustment(weights, like(np.zeros(k), self.model), like(np.ones(k), self.model, xp.float64), True)
        last = like(np.arange(k + 1)[:, None] == k, self.model)
        sums = self.block(matrices, plain, first, None).passes.product(last / self.scale).normal
        weight, shift = largest_magnitude(sums[k:, :]), plain.shift
        if weight > 0 and np.isfinite(largest_magnitude(sums)):
            shift = adjoint(sums[:k, :])[0, :] / weight
        return Centred(self.block(matrices, plain._replace(shift=shift), first, None).passes.r_factor(), shift, weight)

    @staticmethod
    def merge(earlier: Centred, later: Centred) -> Centred:
        weight = earlier.weight + later.weight
        shift = earlier.shift + (later.shift - earlier.shift) * (later.weight / weight if weight else 0.0)
        stacked = namespace(shift).concat([earlier.about(shift), later.about(shift)])
        return Centred(triangular_factor(stacked), shift, weight)


def on_block(job: PassJob | CentredJob, first: int, rows: int, weights: Array, extra: Array, *blocks: Matrix) -> Any:
    for block in blocks:
        check_rows(block, rows)
    with on_worker(job.model):
        named = _inputs.as_arrays({"the Dask array's meta": job.model} | dict(zip("AB", blocks, strict=False)))
        matrices = [_inputs.as_matrix(f"a block of {name}", named[name]) for name in "AB"[: len(blocks)]]
        if not is_complex(job.model) and any(matrix.dtype.kind == "c" for matrix in matrices):
            raise TypeError("a block is complex, but its Dask array has a real dtype")
        return job.result(matrices, weights if weights is None else dense(weights), first, dense(extra))


def merged(job: PassJob | CentredJob, *results: Any) -> Any:
    with on_worker(job.model):
        return reduce(job.merge, results)
