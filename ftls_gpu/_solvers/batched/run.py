"""Solving a whole batch: by a compiled back end if there is one, and otherwise a bounded block at a time."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ftls_gpu._backends import batched_dispatch
from ftls_gpu._common.matrices import Array
from ftls_gpu._passes.batched import factors, windows
from ftls_gpu._passes.batched.batch import Batch, Results
from ftls_gpu._passes.batched.layouts import Windows

from . import planes, regression, spectra


def solve(batch: Batch) -> Results:
    if not batch.count:
        return batch.empty_results()
    general = partial(from_factors, batch)
    # Each fit reports its own overflow, in its status.
    with np.errstate(all="ignore"):
        return batched_dispatch.fused(batch, general, partial(by_arrays, batch))


def by_arrays(batch: Batch) -> Results:
    """Solve the batch with array operations, a bounded block of fits at a time."""
    pieces = (windows if isinstance(batch.layout, Windows) else factors).of_all(batch)
    return collected(batch, ((fits, from_factors(batch, found, fits)) for fits, found in pieces))


def from_factors(batch: Batch, found: factors.Factors, fits: Array = None) -> Results:
    """Solve some regressions or planes from their R factors. ``fits`` are their numbers, if their rows can be read."""
    with np.errstate(all="ignore"):  # This may be on another thread.
        return (regression.solve if batch.d else planes.solve)(batch, found, spectra.of(batch, found, fits))


def collected(batch: Batch, pieces: Iterable[tuple[Array, Results]]) -> Results:
    """Assemble the results of the whole batch from ``pieces``, each the indices of some fits and their results."""
    xp, results = batch.xp, batch.empty_results()
    if xp is np:
        for fits, piece in pieces:
            places = slice(fits[0], fits[-1] + 1) if np.all(np.diff(fits) == 1) else fits
            for name, member in results.items():
                member[places] = piece[name]
        return results
    # The array API cannot assign through an index.
    numbers, found = zip(*pieces, strict=True)
    places = batch.beside(np.argsort(np.concatenate(numbers)))
    return {
        name: xp.take(xp.concat([xp.astype(piece[name], member.dtype) for piece in found]), places, axis=0)
        for name, member in results.items()
    }
