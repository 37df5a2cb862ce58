"""Back ends: implementations of `passes.Passes`, and the choice among them."""

from collections.abc import Sequence

import numpy as np

from .._linalg import Array, is_complex, namespace, nonzero_or_one, triangular_factor
from .generic import GenericPasses
from .matrices import Matrix, is_cupy, stored_entries
from .passes import Passes

# Below this a generic solve takes a tenth of a second or so, far less than importing Numba.
TUNED_MIN_ENTRIES = 4_000_000


def passes_for(matrices: Sequence[Matrix], model: Array) -> Passes:
    """The fastest back end for these matrices, side by side. ``model`` is as in `GenericPasses`."""
    if is_cupy(model):
        from .cuda.complex import ComplexPasses
        from .cuda.passes import CudaPasses

        return ComplexPasses(CudaPasses(matrices)) if is_complex(model) else CudaPasses(matrices)
    large = sum(map(stored_entries, matrices)) >= TUNED_MIN_ENTRIES
    if large and isinstance(model, np.ndarray) and not is_complex(model):
        import numba

        if not numba.config.DISABLE_JIT:
            from .cpu import CpuPasses

            return CpuPasses(matrices, model)
    return GenericPasses(matrices, model)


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
