"""Solving a whole batch: by a compiled back end if there is one, and otherwise a bounded block at a time."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ftls_gpu._backends.batched import dispatch, factors
from ftls_gpu._backends.batched.batch import Batch, Results
from ftls_gpu._numerics.linalg import Array

from . import planes, regression, york


def solve(batch: Batch) -> Results:
    if not batch.count:
        return batch.empty_results()
    general = partial(from_factors, batch)
    # Each fit reports its own overflow, in its status.
    with np.errstate(all="ignore"):
        if batch.errors is not None:
            return _collected(batch, york.solve(batch))
        if (results := dispatch.fused(batch, general)) is not None:
            return results
        return _collected(batch, ((fits, general(found)) for fits, found in factors.of_all(batch)))


def from_factors(batch: Batch, found: factors.Factors) -> Results:
    with np.errstate(all="ignore"):  # This may be on another thread.
        return (regression.solve if batch.model.d else planes.solve)(found, batch.model)


def _collected(batch: Batch, pieces: Iterable[tuple[Array, Results]]) -> Results:
    xp, results = batch.xp, batch.empty_results()
    if xp is np:
        for fits, piece in pieces:
            for name, member in results.items():
                member[fits] = piece[name]
        return results
    # The array API cannot assign through an index.
    numbers, found = zip(*pieces, strict=True)
    places = batch.beside(np.argsort(np.concatenate(numbers)))
    return {
        name: xp.take(xp.concat([xp.astype(piece[name], member.dtype) for piece in found]), places, axis=0)
        for name, member in results.items()
    }
