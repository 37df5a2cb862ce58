"""The way to Dask's back end for many fits, which is imported only for Dask's arrays."""

from collections.abc import Callable

import numpy as np

from ftls_gpu._passes.batched.batch import Batch, Results


def solve(batch: Batch, in_memory: Callable[[Batch], Results], from_factors: Callable[..., Results] | None) -> Results:
    from .dask import batched

    with np.errstate(all="ignore"):
        return batched.solve(batch, in_memory, from_factors)
