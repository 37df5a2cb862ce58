"""Back ends: implementations of `passes.Passes`, and the choice among them."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._linalg import Array, is_complex, namespace, nonzero_or_one, triangular_factor
from .adjustment import Adjustment
from .generic import GenericPasses
from .matrices import Matrix, is_cupy, is_dask, is_sparse, stored_entries
from .passes import Passes

# Below this a generic solve takes a tenth of a second or so, far less than importing Numba.
TUNED_MIN_ENTRIES = 4_000_000
# SciPy takes about this many times as long over an entry.
_SPARSE_WEIGHT = 10


def passes_for(
    matrices: Sequence[Matrix], model: Array, adjustment: Adjustment | None = None, whole: int = 0
) -> Passes:
    """The fastest back end for these matrices, side by side.

    ``model`` is as in `GenericPasses`. If they are a block of larger data, ``whole`` is how many entries that has.
    """
    if any(map(is_dask, matrices)):
        from .dask.passes import DaskPasses

        return DaskPasses(matrices, model)
    if is_cupy(model):
        from .cuda.adjusted import AdjustedPasses
        from .cuda.complex import ComplexPasses
        from .cuda.passes import CudaPasses

        def plain(matrices: Sequence[Matrix]) -> Passes:
            return ComplexPasses(CudaPasses(matrices)) if is_complex(model) else CudaPasses(matrices)

        return AdjustedPasses(matrices, model, adjustment, plain) if adjustment else plain(matrices)
    work = sum(stored_entries(matrix) * (_SPARSE_WEIGHT if is_sparse(matrix) else 1) for matrix in matrices)
    large = max(work, whole) >= TUNED_MIN_ENTRIES
    if large and isinstance(model, np.ndarray) and not is_complex(model):
        import numba

        if not numba.config.DISABLE_JIT:
            from .cpu.passes import CpuPasses

            return CpuPasses(matrices, model, adjustment, whole)
    return GenericPasses(matrices, model, adjustment)


def adjusted(passes: Passes, matrices: Sequence[Matrix], model: Array, adjustment: Adjustment) -> Passes:
    """The passes over ``matrices`` with an adjustment, given those without."""
    if any(map(is_dask, matrices)):
        from .dask.passes import DaskPasses

        return cast(DaskPasses, passes).adjusted(adjustment)  # which shares what has been read
    return passes_for(matrices, model, adjustment)


def r_factors(stack: Array) -> Array:
    """The R factor of each matrix in a stack of floats, with a nonnegative diagonal."""
    xp = namespace(stack)
    if is_cupy(stack) and stack.size and not is_complex(stack):
        from .cuda import qr

        if qr.fits(stack.shape[2]):
            return xp.astype(qr.of_stack(stack), stack.dtype, copy=False)
    r = triangular_factor(stack)
    pivots = nonzero_or_one(xp.linalg.diagonal(r))
    # LAPACK's diagonal is real, so this multiplies by ±1; triu clears the negative zeros.
    return xp.triu(r * xp.conj(pivots / xp.abs(pivots))[..., None])
