"""Many fits under an error model, in memory or on Dask."""

from dataclasses import replace
from functools import partial

import numpy as np

from ftls_gpu._backends import dask_dispatch
from ftls_gpu._common.matrices import Array, is_dask, namespace
from ftls_gpu._passes.batched.batch import Batch, Results
from ftls_gpu._passes.batched.layouts import Stack, Windows
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._solvers.batched import run

from . import batched_york


def solve(batch: Batch) -> Results:
    """The results, with a window's in the place of the row that it ends with."""
    if _is_lazy(batch):
        results = dask_dispatch.solve(batch, in_memory, None if batch.model.varies else run.from_factors)
    else:
        results = in_memory(batch)
    if isinstance(batch.layout, Windows) and (order := batch.order) is not None:
        places = places_of_rows(order)
        for name, member in results.items():
            results[name] = batch.xp.take(member, places, axis=0)
    return results


def through_outliers(batch: Batch, given: ErrorModel, threshold: float | None) -> Results:
    """See `robust.many.solve`."""
    from .robust import many

    given = replace(given, weights=None, by_row=None)
    if _is_lazy(batch) and isinstance(batch.layout, Stack) and batch.count > 1:
        return dask_dispatch.solve(batch, partial(many.solve, given, threshold, in_memory), None)
    if batch.count > 1 or not isinstance(batch.layout, Stack):
        batch = batch.with_operands(*map(many.in_memory, batch.operands))
    return many.solve(given, threshold, solve, batch)


def _is_lazy(batch: Batch) -> bool:
    return bool(batch.count) and any(map(is_dask, batch.operands))


def places_of_rows(order: Array) -> Array:
    if not isinstance(order, np.ndarray):
        return namespace(order).argsort(order)
    places = np.empty(len(order), np.intp)
    places[order] = np.arange(len(order))
    return places


def in_memory(batch: Batch) -> Results:
    return batched_york.solve(batch) if batch.model.varies else run.solve(batch)
