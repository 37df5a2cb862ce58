"""The choice of back end for matrices that are held in memory, on the host or a GPU."""

from collections.abc import Sequence

import numpy as np

from ftls_gpu._numerics.linalg import Array, is_complex, namespace, nonzero_or_one, triangular_factor

from .adjustment import Adjustment
from .generic import GenericPasses
from .matrices import Matrix, is_cupy, is_sparse, stored_entries
from .passes import Passes

# Below this a generic solve takes a tenth of a second or so on two Skylake cores, far less than importing Numba.
TUNED_MIN_ENTRIES = 4_000_000
# SciPy takes about this many times as long over an entry.
_SPARSE_WEIGHT = 10


def passes_for(
    matrices: Sequence[Matrix], prototype: Array, adjustment: Adjustment | None = None, whole: int = 0
) -> Passes:
    """The fastest back end for these matrices, side by side.

    If they are a block of larger data, ``whole`` is how many entries that has.
    """
    if is_cupy(matrices[0]):
        from .cuda.assembly import cuda_passes

        return cuda_passes(matrices, prototype, adjustment)
    work = sum(stored_entries(matrix) * (_SPARSE_WEIGHT if is_sparse(matrix) else 1) for matrix in matrices)
    if max(work, whole) >= TUNED_MIN_ENTRIES and isinstance(prototype, np.ndarray) and not is_complex(prototype):
        import numba

        if not numba.config.DISABLE_JIT:
            from .cpu.passes import CpuPasses

            return CpuPasses(matrices, prototype, adjustment, whole)
    return GenericPasses(matrices, prototype, adjustment)


def r_factors(stack: Array) -> Array:
    """The R factor of each matrix in a stack of floats, with a nonnegative diagonal."""
    xp = namespace(stack)
    if is_cupy(stack) and stack.size and not is_complex(stack):
        from .cuda import qr

        if qr.fits(stack.shape[2]):
            return qr.of_stack(stack)
    r = triangular_factor(stack)
    pivots = nonzero_or_one(xp.linalg.diagonal(r))
    # LAPACK's diagonal is real, so this multiplies by ±1; triu clears the negative zeros.
    return xp.triu(r * xp.conj(pivots / xp.abs(pivots))[..., None])


def triangular_inverse(r: Array) -> Array:
    """The inverse of an upper triangular matrix. If that is singular, its entries are not finite."""
    if is_cupy(r) and not is_complex(r):
        from .cuda import dense

        return dense.triangular_inverse(r)
    try:
        return namespace(r).linalg.inv(r)
    except np.linalg.LinAlgError:
        return r * np.nan
