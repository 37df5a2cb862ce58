"""Back ends: implementations of `passes.Passes`, and the choice among them."""

from collections.abc import Sequence

import numpy as np

from .._linalg import Array, is_complex
from .generic import GenericPasses
from .matrices import Matrix, stored_entries
from .passes import Passes

# Below this a generic solve takes a tenth of a second or so, far less than importing Numba.
TUNED_MIN_ENTRIES = 4_000_000


def passes_for(matrices: Sequence[Matrix], model: Array) -> Passes:
    """The fastest back end for these matrices, side by side. ``model`` is as in `GenericPasses`."""
    large = sum(map(stored_entries, matrices)) >= TUNED_MIN_ENTRIES
    if large and isinstance(model, np.ndarray) and not is_complex(model):
        import numba

        if not numba.config.DISABLE_JIT:
            from .cpu import CpuPasses

            return CpuPasses(matrices, model)
    return GenericPasses(matrices, model)
