"""A fit under an error model, in the user's columns and units."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array, namespace, to_numpy
from ftls_gpu._numerics.linalg import diagonal, largest_magnitude, like
from ftls_gpu._numerics.precision import DOUBLE, SINGLE
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._passes.mixing import MixedPasses
from ftls_gpu._solvers.request import Request
from ftls_gpu._solvers.solution.fit import Fit, Moments, rounded
from ftls_gpu._solvers.solution.subspace import Subspace
from ftls_gpu._solvers.standard_errors import EMPIRICAL, FIRST_ORDER, JACKKNIFE, SANDWICH, SECOND_ORDER

from . import jackknife, nearly_exact, proportional, reduction
from .cost import cost_of
from .covariance import FromMoments, Uncertainty
from .distances import ModelCorrection, RowCorrection
from .row_errors import fit as york
from .row_errors import plain_line
from .row_errors.typical import typical_errors
from .transform import Coordinates, Correction

Solve = Callable[[Problem, Request], Fit]

# A pass that takes less than this is always worth making for standard errors.
_BRIEF_SECONDS = 0.25


class Projection(Protocol):
    def project(self, rows: Array) -> Array:
        """The corrected rows."""


class ModelFit(NamedTuple):
    #: The solver's own fit, which tells how X was found. Its numbers are in the solver's columns and units.
    fit: Fit
    x: Array
    #: In double precision, and matched to the rounded ``x``: far from the origin, its rounding would exceed the noise.
    intercept: Array
    cost: float
    objective: float
    rank: int
    projection: Projection
    #: The covariance, or the reason that there is none.
    uncertainty: Uncertainty | str
    warning: str | None = None


class Estimate(NamedTuple):
    """A fit, and what the loops of `wrapping` found around it."""

    fit: ModelFit
    #: The model of the rows that were fitted, with any scatter.
    model: ErrorModel
    inliers: Array = None
    threshold: float | None = None
    outliers: int | None = None
    #: The scatter, and the ends of its interval.
    scatter: tuple[float, float, float] | None = None
    doubts: tuple[str, ...] = ()


def fitted(problem: Problem, model: ErrorModel, request: Request, solve: Solve, formula: str = "auto") -> ModelFit:
    """Fit the problem under any error model, with ``solve`` for plain TLS. ``formula`` chooses the covariance."""
    if model.varies or model.proportional:
        if request.lam or request.rank < problem.n:
            raise ValueError(
                "rank and lam act on singular values, which a fit with errors that vary by row does not have; "
                f"leave them out, or give noise_std the shape ({problem.k},) and weights as numbers"
            )
        if (
            request.method == "auto"
            and problem.precision is DOUBLE
            and (line := plain_line.solve(problem, model, formula))
        ):
            return _of_plain_line(model, line)
        start = request._replace(nongeneric="split", wants_moments=False)
        return (_by_rows if model.varies else _by_levels)(problem, model, start, solve, formula)
    if model.is_plain:
        found = _plain(problem, request, solve, formula)
    else:
        found, _ = _with_shared_errors(problem, model, request, solve, formula)
    if formula not in EMPIRICAL or isinstance(found.uncertainty, str):
        return found
    x, intercept = to_numpy(found.x), to_numpy(found.intercept)
    if formula == SANDWICH:
        return found._replace(uncertainty=york.covariance_at(problem, model, np.vstack([x, intercept]), formula))
    factor = partial(jackknife.factor_by_downdating, problem, model, x, intercept, found.cost)
    return found._replace(uncertainty=jackknife.covariance(factor, problem.d))


def _plain(problem: Problem, request: Request, solve: Solve, formula: str) -> ModelFit:
    fit = solve(problem, request)
    cost, objective = problem.unscaled(fit.cost), problem.unscaled(fit.objective)
    uncertainty = _uncertainty(problem, request, fit, fit.rank == problem.n, None, formula)
    return ModelFit(fit, fit.x, like(np.zeros(problem.d), fit.x), cost, objective, fit.rank, fit.kept, uncertainty)


def _with_shared_errors(
    problem: Problem, model: ErrorModel, request: Request, solve: Solve, formula: str
) -> tuple[ModelFit, Array]:
    """Fit by `_by_reduction`, with columns of negligible error taken as exact. Return the fit and the errors used."""
    if request.rank == problem.n and not request.lam and (std := nearly_exact.proposed(problem, model)) is not None:
        with contextlib.suppress(ValueError):  # Those columns depend on each other, so their errors do matter.
            found = _by_reduction(problem, replace(model, std=std), request, solve, formula)
            if found.rank == problem.n and not found.fit.split and nearly_exact.holds(found.x, model.std, std):
                return found, std
    return _by_reduction(problem, model, request, solve, formula), model.std


def _by_reduction(problem: Problem, model: ErrorModel, request: Request, solve: Solve, formula: str) -> ModelFit:
    """Fit errors that all rows share: reduce to plain TLS, solve that, and return to the caller's columns."""
    exact = reduction.exact_count(model)
    if request.rank < min(exact, problem.n):
        raise ValueError(
            f"rank must be at least {exact}, as that many exact columns are always kept; got {request.rank}"
        )
    for with_ones in False, True:
        inner, way_back, exact_rank, offsets, has_rounded_means = reduction.reduced(
            problem, model, max(request.rank - exact, 0), with_ones
        )
        fit = solve(inner, request._replace(rank=request.rank - exact)) if inner.n else _least_squares(inner)
        if not (offsets and has_rounded_means and offsets.show_in_cost(fit.x, inner.unscaled(fit.cost))):
            break
    coordinates = way_back()
    x, lift = coordinates.solution(fit.x, problem.n)
    x, rank = rounded(problem, x), fit.rank + exact_rank
    intercept = coordinates.intercept(x, lift) if model.intercept else problem.xp.zeros_like(lift)
    cost, objective = inner.unscaled(fit.cost), inner.unscaled(fit.objective)
    if (fit.split and problem.d > 1) or (problem.precision is not DOUBLE and _rounding_may_show(fit, coordinates)):
        cost = cost_of(problem, model, x, intercept)
        objective = cost if fit.objective == fit.cost else objective
    uncertainty = _uncertainty(inner, request, fit, rank == problem.n, coordinates, formula)
    is_silently_degenerate = (fit.tied or rank < request.rank) and not (fit.split or fit.truncated or request.lam)
    warning = offsets.doubt() if offsets and is_silently_degenerate else None
    return ModelFit(fit, x, intercept, cost, objective, rank, Correction(coordinates, fit.kept), uncertainty, warning)


def _rounding_may_show(fit: Fit, coordinates: Coordinates) -> bool:
    """Whether rounding X to float32 may change the cost. At the optimum, that change is of second order."""
    moments = fit.moments
    if coordinates.mixing or fit.x.shape[1] > 1 or not isinstance(moments, Moments) or not moments.squared:
        return True
    total = float(namespace(moments.matrix).sum(diagonal(moments.matrix)))
    return bool(fit.sketch_size or moments.error or (4 * SINGLE.roundoff) ** 2 * total > 1e-3 * SINGLE.cost * fit.cost)


def _least_squares(problem: Problem) -> Fit:
    """The empty fit of a problem with no predictors left, as projecting out exact columns leaves only residuals."""
    nothing = Subspace(like(np.zeros((problem.d, 0)), problem.prototype), kept=True)
    assert isinstance(problem.passes, MixedPasses)
    cost = problem.passes.total
    return Fit(nothing.basis.T, 0, nothing, cost, cost, method="qr")


def _uncertainty(
    problem: Problem, request: Request, fit: Fit, full_rank: bool, coordinates: Coordinates | None, formula: str
) -> Uncertainty | str:
    """The covariance of a solver's fit, or the reason that it has none. This may take one more pass, for R."""
    if not request.wants_moments:
        return "ftls bounds the cost and not X; use tls"
    if fit.split or fit.truncated:
        return "the problem is nongeneric, so the data does not determine X"
    if not full_rank:
        return "the fit has a rank below n, so the data does not determine X"
    moments = fit.moments
    is_whole = isinstance(moments, Moments) and not (moments.squared or moments.error)
    is_unique = not fit.inaccuracy and (fit.gap_ratio or 1.0) > 1 + 1e-8
    if problem.n and is_unique and not is_whole and (problem.d > 1 or (formula != "auto" and isinstance(moments, str))):
        brief = problem.passes.estimates().r_factor < _BRIEF_SECONDS and problem.fits(4 * problem.k**2)
        if formula == "auto" and not brief:
            return "this method does not find them for several responses; name an uncertainty, or use method='gram'"
        moments = Moments(problem.r_factor(), False)
    elif problem.d > 1 and not is_whole:
        moments = None
    if isinstance(moments, str):
        return moments
    if problem.n and moments is None:
        return "the solution is not unique, or could not be found accurately"
    order = FIRST_ORDER if formula == FIRST_ORDER else SECOND_ORDER
    return FromMoments(moments, fit.x, fit.cost, problem.passes.scale, coordinates, order)


def _of_plain_line(model: ErrorModel, line: plain_line.YorkLine) -> ModelFit:
    """Wrap a fitted line as a `ModelFit`. It reports ``method="qr"``, as its start came from a Gram-Schmidt step."""
    z, cost = np.array([[line.slope], [-1.0], [line.intercept]]), line.cost
    x, projection = np.array([[line.slope]]), RowCorrection(model.by_row, model.std, z)
    fit = Fit(x, 1, Subspace(z[:2] / math.hypot(line.slope, 1), kept=False), cost, cost, method="qr")
    return ModelFit(fit, x, np.array([line.intercept]), cost, cost, 1, projection, line.uncertainty)


def _by_rows(problem: Problem, model: ErrorModel, request: Request, solve: Solve, formula: str) -> ModelFit:
    """York's fit, for errors that vary by row. It starts from the closed-form fit with each column's typical error."""
    typical, given = typical_errors(problem, model), model
    weights = model.weights if typical.damped_weights is None else typical.damped_weights
    by_columns = replace(model, std=typical.std, weights=weights, by_row=None, across_rows=None)
    start, std = _with_shared_errors(problem, by_columns, request, solve, "auto")
    if problem.precision is DOUBLE and start.fit.cost and not 1e-307 < start.cost < math.inf:
        raise ValueError(
            "the errors are so far from the size of the misses that chi-square is out of range; scale them"
        )
    is_even = typical.damped_weights is None and not typical.pinned_above
    if std is not typical.std and is_even and not typical.exact_entries[std > 0].any():
        model, typical = replace(model, std=model.std * (std > 0)), typical._replace(std=std)
    theta = np.vstack([to_numpy(start.x), to_numpy(start.intercept)])
    found = york.solve(problem, model, theta, start.cost, typical, formula)
    x, intercept, z = _rounded_solution(problem, found.x, found.intercept, found.centre)
    cost = found.cost if problem.precision is DOUBLE else york.cost_of(problem, model, x, intercept)
    still_huge = start.fit.split and largest_magnitude(x) >= largest_magnitude(start.x) / 2
    fit = start.fit._replace(inaccuracy=None, split=still_huge, gap_ratio=None)
    projection = ModelCorrection(given, z) if given.by_row is None else RowCorrection(given.by_row, given.std, z)
    uncertainty = york.UNDETERMINED if still_huge else found.uncertainty
    return ModelFit(fit, x, intercept, cost, cost, start.rank, projection, uncertainty, found.warning or start.warning)


def _by_levels(problem: Problem, model: ErrorModel, request: Request, solve: Solve, formula: str) -> ModelFit:
    """Linnet's fit, for a line whose errors are in proportion to the level."""
    linnet, start, warning = proportional.Linnet(problem, model), None, None
    if request.method != "auto":  # A named method makes the start, as it does for errors by row.
        start = _by_reduction(problem, replace(model, proportional=False), request, solve, "auto")
    line = linnet.fit(start and np.append(to_numpy(start.x), to_numpy(start.intercept)))
    model = proportional.with_level(model, line.x, line.intercept)
    x, intercept, z = _rounded_solution(problem, line.x, line.intercept, linnet.centre)
    cost, theta = york.cost_of(problem, model, x, intercept), np.vstack([line.x, line.intercept])
    uncertainty = york.covariance_at(problem, model, theta, SECOND_ORDER if formula == "auto" else formula)
    if not line.converged:
        uncertainty, warning = york.UNDETERMINED, "the proportional weights did not converge; is there a trend?"
    elif formula == JACKKNIFE and not isinstance(uncertainty, str):
        uncertainty = jackknife.covariance(lambda: jackknife.factor_of_refits(linnet.refits(line)), 1)
    fit = Fit(x, 1, Subspace.of_solution(x), cost, cost, method=start.fit.method if start else "gram")
    return ModelFit(fit, x, intercept, cost, cost, 1, ModelCorrection(model, z), uncertainty, warning)


def _rounded_solution(problem: Problem, x: Array, intercept: Array, centre: Array) -> tuple[Array, Array, Array]:
    """Round X to the caller's type. Return it, an intercept that keeps the fit at ``centre``, and the unrounded Z."""
    z = np.vstack([x, -np.eye(problem.d), intercept])
    narrow = rounded(problem, like(x, problem.prototype))
    return narrow, like(intercept + centre @ (x - to_numpy(narrow)), narrow), z
