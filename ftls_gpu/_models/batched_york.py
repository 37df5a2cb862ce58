"""Many York fits: solved together by `row_errors.stacked`, and then one by one where that leaves them unsettled."""

import math
from dataclasses import replace

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import to_numpy
from ftls_gpu._passes.batched import factors
from ftls_gpu._passes.batched.batch import Batch, Results, Status
from ftls_gpu._solvers.batched import run
from ftls_gpu._solvers.batched.regression import Regressions, members_of
from ftls_gpu._solvers.exact import auto as exact
from ftls_gpu._solvers.request import Request

from .fitting import fitted
from .row_errors import stacked


@np.errstate(all="ignore")  # Each fit reports its own overflow, in its status.
def solve(batch: Batch) -> Results:
    if not batch.count:
        return batch.empty_results()
    if batch.d > 1 and frameworks.is_array(batch.parts[0]):
        raise TypeError("under jit, vmap, torch.func or torch.compile, errors for each row need one response")
    # Each start of a fit has several arrays of the size of its rows.
    chunks = factors.chunks(batch, factors.block_entries(batch) // batch.k)
    pieces = ((fits, stacked.solve(batch, batch.gathered(fits, 0, int(batch.sizes[fits].max())))) for fits in chunks)
    results = run.collected(batch, pieces)
    if frameworks.is_array(results["status"]):  # A trace cannot choose fits to search.
        return results
    for fit in np.flatnonzero(to_numpy(results["status"]) == Status.NOT_CONVERGED).tolist():
        for name, member in _searched(batch, fit).items():
            results[name][fit, ...] = batch.xp.astype(batch.beside(member), results[name].dtype)[0, ...]
    return results


def _searched(batch: Batch, fit: int) -> Results:
    """Solve one fit of the batch by the global search of `tls`, and return its results on the host."""
    xp, n, gathered = batch.xp, batch.k - batch.d, batch.gathered(np.array([fit]), 0, int(batch.sizes[fit]))
    assert gathered.errors is not None
    (A, B), rows = (xp.astype(part[0, ...], batch.dtype) for part in gathered.parts), to_numpy(gathered.rows)
    weights, errors = gathered.weights, gathered.errors[0, ...]
    if weights is not None:
        weights = weights[0, :, None]
        harmless = np.ones(batch.k) if errors.shape[1] == batch.k else np.eye(batch.k).ravel()
        errors = xp.where(weights > 0, errors, batch.beside(harmless))
    model = replace(batch.model, rows=int(rows[0]), weights=weights, by_row=errors)
    try:
        problem = Problem({"A": A, "B": B}).with_host_algebra()
        found = fitted(problem, model, Request("auto", n, wants_moments=True), exact.solve)
    except (ValueError, np.linalg.LinAlgError):  # The best hyperplane does not involve B, so there is no X.
        return {"status": np.array([int(Status.DEGENERATE)])}

    deviations = np.full((n + 1, batch.d), math.nan)
    if not isinstance(found.uncertainty, str):
        deviations = to_numpy(found.uncertainty.deviations(found.uncertainty.loadings))
    point = np.append(np.zeros(n), to_numpy(found.intercept))
    members = to_numpy(found.x), point, math.sqrt(found.cost), 1.0, found.rank, deviations
    one = Regressions(*(np.array([member]) for member in members))
    nongeneric = found.fit.split or found.fit.truncated
    status = Status.DEGENERATE if nongeneric else Status.NOT_CONVERGED if found.warning else Status.SOLVED
    on_host = replace(batch, dtype=np.float64, working=np.float64)
    return members_of(on_host, one, rows, np.array([True])) | {"status": np.array([int(status)])}
