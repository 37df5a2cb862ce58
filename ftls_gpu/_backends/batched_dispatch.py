"""The choice of a back end that reduces and solves each fit in one go."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ftls_gpu._common.matrices import Array, is_cupy
from ftls_gpu._passes.batched.batch import Batch, Results
from ftls_gpu._passes.batched.factors import Solve
from ftls_gpu._passes.batched.layouts import Windows
from ftls_gpu._process import compiling

from . import dispatch

_Result = TypeVar("_Result")

# The time that array operations take over a fit, a window, a key to sort and an entry, in units of `_UNIT_SECONDS`.
_FIT_WORK, _WINDOW_WORK, _SORT_WORK, _ENTRY_WORK, _UNIT_SECONDS = 100, 150, 16, 4, 1e-8
# From this width LAPACK's blocked factorizations are the faster.
_WIDEST_COMPILED = 40


def fused(batch: Batch, solve: Solve, by_arrays: Callable[[], Results]) -> Results:
    """Solve a batch on a compiled back end, or by ``by_arrays`` if none takes it.

    ``solve`` finishes, from their R factors, any fits that the back end cannot decide.
    """
    if is_cupy(batch.parts[0]):
        from .cuda import batched

        return by_arrays() if (results := batched.solve(batch)) is None else results
    if batch.xp is not np or np.dtype(batch.dtype).kind == "c" or batch.k > _WIDEST_COMPILED:
        return by_arrays()
    if isinstance(batch.layout, Windows):
        work = _WINDOW_WORK * batch.count + _ENTRY_WORK * batch.k * batch.height
    else:
        work = _FIT_WORK * batch.count + _ENTRY_WORK * batch.k * int(batch.sizes.sum())

    def compiled() -> Results:
        from .cpu.batched import driver

        return driver.solve(batch, solve) if driver.takes(batch) else by_arrays()

    return _either(f"fits of {type(batch.layout).__name__}", compiled, by_arrays, work, loops=3)


def sorted_groups(keys: Array, by_arrays: Callable[[], _Result]) -> _Result | tuple[Array, Array, Array]:
    """Group unsorted keys as `grouping.grouped` does: by counting for many integers in a narrow range."""
    if keys.dtype.kind not in "iu" or keys.dtype == np.uint64:
        return by_arrays()
    least, most = int(keys.min()), int(keys.max())
    if most - least >= len(keys) // 2:
        return by_arrays()

    def compiled() -> _Result | tuple[Array, Array, Array]:
        from .cpu.batched import sorting

        return sorting.counting_sort(keys, least, most - least + 1)

    return _either("counting sort", compiled, by_arrays, _SORT_WORK * len(keys))


def time_windows(
    times: Array, span: float, starts: Array, by_arrays: Callable[[], tuple[Array, int]]
) -> tuple[Array, int]:
    """`grouping.time_windows`, by a loop that is compiled when the fits' own is. It gains 1.5× on a whole call."""

    def compiled() -> tuple[Array, int]:
        from .cpu.batched import sorting

        begins = np.empty(len(times), np.int64)
        return begins, sorting.slide(np.ascontiguousarray(times), span, starts, begins)

    if not isinstance(times, np.ndarray):
        return by_arrays()
    return _either("fits of Windows", compiled, by_arrays, _WINDOW_WORK * len(times), loops=3)


def _either(
    job: str, compiled: Callable[[], _Result], by_arrays: Callable[[], _Result], work: int, loops: int = 1
) -> _Result:
    if work < dispatch.TUNED_MIN_ENTRIES:
        return by_arrays()
    return compiling.either(job, compiled, by_arrays, work * _UNIT_SECONDS, loops)
