"""A fit under an error model, in the user's columns and units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ftls_gpu._backends.mixing import MixedPasses
from ftls_gpu._backends.problem import Problem
from ftls_gpu._numerics.linalg import Array, largest_magnitude, like
from ftls_gpu._numerics.precision import DOUBLE
from ftls_gpu._solvers.request import Request
from ftls_gpu._solvers.solution.fit import Fit, rounded
from ftls_gpu._solvers.solution.subspace import Subspace

from . import reduction
from .cost import cost_of
from .covariance import FromMoments, Known, Uncertainty
from .error_model import ErrorModel
from .row_errors import fit as york
from .transform import Coordinates, Correction

Solve = Callable[[Problem, Request], Fit]


class Projection(Protocol):
    def project(self, rows: Array) -> Array:
        """The corrected rows."""


@dataclass(frozen=True)
class ModelFit:
    #: The solver's fit, for how it was found. Its numbers are in the solver's columns and units.
    fit: Fit
    x: Array
    #: In double precision, and matched to the rounded ``x``: far from the origin, its rounding would exceed the noise.
    intercept: Array
    cost: float
    objective: float
    rank: int
    projection: Projection
    #: Or the reason that there is none.
    uncertainty: Uncertainty | str
    warning: str | None = None


def fitted(problem: Problem, model: ErrorModel, request: Request, solve: Solve) -> ModelFit:
    if model.entry_std is not None:
        return _by_entries(problem, model, request, solve)
    if not model.is_plain:
        return _by_reduction(problem, model, request, solve)
    fit = solve(problem, request)
    cost, objective = problem.unscaled(fit.cost), problem.unscaled(fit.objective)
    uncertainty = _uncertainty(problem, fit, fit.rank == problem.n, None)
    return ModelFit(fit, fit.x, problem.xp.zeros_like(fit.x[0, :]), cost, objective, fit.rank, fit.kept, uncertainty)


def _by_reduction(problem: Problem, model: ErrorModel, request: Request, solve: Solve) -> ModelFit:
    exact = reduction.exact_count(model)
    if request.rank < min(exact, problem.n):
        raise ValueError(
            f"rank must be at least {exact}, as that many exact columns are always kept; got {request.rank}"
        )
    inner, way_back, exact_rank = reduction.reduced(problem, model, max(request.rank - exact, 0))
    fit = solve(inner, replace(request, rank=request.rank - exact)) if inner.n else _least_squares(inner)
    coordinates = way_back()
    x, lift = coordinates.solution(fit.x, problem.n)
    x, rank = rounded(problem, x), fit.rank + exact_rank
    intercept = coordinates.intercept(x, lift) if model.intercept else problem.xp.zeros_like(lift)
    cost, objective = inner.unscaled(fit.cost), inner.unscaled(fit.objective)
    if problem.precision is not DOUBLE or (fit.split and problem.d > 1):  # Rounding X may show in the cost.
        cost = cost_of(problem, model, x, intercept)
        objective = cost if fit.objective == fit.cost else objective
    uncertainty = _uncertainty(inner, fit, rank == problem.n, coordinates)
    return ModelFit(fit, x, intercept, cost, objective, rank, Correction(coordinates, fit.kept), uncertainty)


def _least_squares(problem: Problem) -> Fit:
    """Projecting out the exact columns has left only the residuals."""
    nothing = Subspace(like(np.zeros((problem.d, 0)), problem.prototype), kept=True)
    assert isinstance(problem.passes, MixedPasses)
    cost = problem.passes.total
    return Fit(nothing.basis.T, 0, nothing, cost, cost, method="qr")


def _uncertainty(problem: Problem, fit: Fit, full_rank: bool, coordinates: Coordinates | None) -> Uncertainty | str:
    if problem.d > 1:
        return f"they are defined for one response, and B has {problem.d}"
    if fit.split or fit.truncated:
        return "the problem is nongeneric, so the data does not determine X"
    if not full_rank:
        return "the fit has a rank below n, so the data does not determine X"
    if isinstance(fit.moments, str):
        return fit.moments
    if problem.n and fit.moments is None:
        return "the solution is not unique, or could not be found accurately"
    return FromMoments(fit.moments, fit.x, fit.cost, problem.passes.scale, coordinates)


def _by_entries(problem: Problem, model: ErrorModel, request: Request, solve: Solve) -> ModelFit:
    if request.lam or request.rank < problem.n:
        raise ValueError(
            "rank and lam act on singular values, which a fit with an error for each entry does not have; "
            f"leave them out, or give noise_std the shape ({problem.k},)"
        )
    typical = york.typical_errors(problem, model)
    by_columns = replace(model, std=typical.std, entry_std=None)
    start = _by_reduction(problem, by_columns, replace(request, nongeneric="split", wants_moments=False), solve)
    found = york.solve(problem, model, start.x, start.intercept, typical)
    x = rounded(problem, found.x)
    intercept = found.intercept + found.centre @ (found.x - x)
    cost = found.cost if problem.precision is DOUBLE else york.cost_of(problem, model, x, intercept)
    still_huge = start.fit.split and largest_magnitude(x) >= largest_magnitude(start.x) / 2
    fit = replace(start.fit, inaccuracy=None, split=still_huge, gap_ratio=None)
    z = problem.xp.concat([found.x[:, 0], like(-np.ones(1), x), found.intercept])
    projection = york.RowCorrection(model.entry_std, like(model.std > 0, x), z)
    determined = found.factor is not None and found.converged and not still_huge
    uncertainty = Known(found.factor) if determined else "the data does not determine X"
    return ModelFit(fit, x, intercept, cost, cost, start.rank, projection, uncertainty, found.warning)
