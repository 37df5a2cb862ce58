"""Many fits under an error model, in memory or on Dask."""

import numpy as np

from ftls_gpu._common.matrices import is_dask
from ftls_gpu._passes.batched.batch import Batch, Results
from ftls_gpu._passes.batched.layouts import Windows
from ftls_gpu._solvers.batched import run

from . import batched_york


def solve(batch: Batch) -> Results:
    """The results, with a window's in the place of the row that it ends with."""
    if batch.count and any(map(is_dask, batch.operands)):
        from ftls_gpu._backends.dask import batched

        with np.errstate(all="ignore"):
            results = batched.solve(batch, in_memory, None if batch.model.varies else run.from_factors)
    else:
        results = in_memory(batch)
    if isinstance(batch.layout, Windows) and (order := batch.order) is not None:
        if batch.xp is np:
            places = np.empty(len(order), np.intp)
            places[order] = np.arange(len(order))
        else:
            places = batch.xp.argsort(order)
        for name, member in results.items():
            results[name] = batch.xp.take(member, places, axis=0)
    return results


def in_memory(batch: Batch) -> Results:
    return batched_york.solve(batch) if batch.model.varies else run.solve(batch)
