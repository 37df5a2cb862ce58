"""The choice of a back end that reduces and solves each fit in one go."""

import numpy as np

from ftls_gpu._backends import dispatch
from ftls_gpu._backends.matrices import is_cupy
from ftls_gpu._numerics.linalg import Array

from .batch import Batch, Results, Windows
from .factors import Solve

# In the time that array operations take over a fit, a window, a key to sort and an entry, the generic passes read so
# many entries.
_FIT_ENTRIES, _WINDOW_ENTRIES, _SORT_ENTRIES, _ENTRY_WEIGHT = 100, 150, 16, 2
# From this width LAPACK's blocked factorizations are the faster.
_WIDEST_COMPILED = 40


def fused(batch: Batch, solve: Solve) -> Results | None:
    """None if the batch is best left to array operations. ``solve`` takes any fits that the back end cannot decide."""
    if is_cupy(batch.parts[0]):
        from ftls_gpu._backends.cuda import batched

        return batched.solve(batch)
    if batch.xp is not np or np.dtype(batch.model.dtype).kind == "c" or batch.model.k > _WIDEST_COMPILED:
        return None
    if isinstance(batch.layout, Windows):
        work = _WINDOW_ENTRIES * batch.count + _ENTRY_WEIGHT * batch.model.k * batch.height
    else:
        work = _FIT_ENTRIES * batch.count + _ENTRY_WEIGHT * batch.model.k * int(batch.sizes.sum())
    if not _worth_compiling(work):
        return None
    from ftls_gpu._backends.cpu.batched import driver

    return driver.solve(batch, solve) if driver.takes(batch) else None


def counting_sort(keys: Array) -> tuple[Array, Array, Array] | None:
    """As `grouping.grouped`; None unless the keys are many integers, in a range no wider than their number."""
    if keys.dtype.kind not in "iu" or keys.dtype == np.uint64 or not _worth_compiling(_SORT_ENTRIES * len(keys)):
        return None
    least, most = int(keys.min()), int(keys.max())
    if most - least >= len(keys) // 2:
        return None
    from ftls_gpu._backends.cpu.batched import sorting

    return sorting.counting_sort(keys, least, most - least + 1)


def _worth_compiling(entries: int) -> bool:
    if entries < dispatch.TUNED_MIN_ENTRIES:
        return False
    import numba

    return not numba.config.DISABLE_JIT
