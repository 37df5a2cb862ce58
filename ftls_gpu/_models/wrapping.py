"""The loops around one ordinary fit: for outliers, for an intrinsic scatter, and for both."""

from collections.abc import Callable

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array
from ftls_gpu._passes.error_model import ErrorModel

from . import proportional, scatter
from .fitting import Estimate, ModelFit
from .robust import one, scale

#: The ordinary fit under a model: a rough one that is only for its cost or its inliers, or the final one.
Fitter = Callable[[ErrorModel, bool], ModelFit]


def with_scatter(model: ErrorModel, fit: Fitter) -> Estimate:
    search = scatter.Search(model, lambda trial: fit(trial, False))
    found = search.scatter()
    return Estimate(fit(model := scatter.added(model, found), True), model, scatter=(found, *search.interval()))


def through_outliers(
    problem: Problem, model: ErrorModel, fit: Fitter, threshold: float | None, has_scatter: bool
) -> Estimate:
    def refit(inliers: Array) -> tuple[ModelFit, ErrorModel]:
        found = fit(model.of_some_rows(inliers), False)
        return found, proportional.with_level(model, found.x, found.intercept) if model.proportional else model

    def scatter_of(inliers: Array) -> float:
        return scatter.Search(model.of_some_rows(inliers), lambda trial: fit(trial, False)).scatter()

    def refit_with_scatter(inliers: Array) -> tuple[ModelFit, ErrorModel]:
        found = scatter_of(inliers)
        return fit(scatter.added(model.of_some_rows(inliers), found), False), scatter.added(model, found)

    # The first search gives a rough scatter, in whose units the second one measures.
    robust = one.fitted(problem, model, None if has_scatter else threshold, refit)
    if has_scatter:
        rough = scatter_of(robust.inliers[:, None])
        most = scale.of_unit_errors(max(model.rows - problem.n - model.intercept, 1))
        robust = one.fitted(
            problem,
            scatter.added(model, rough),
            threshold or (most if rough else min(robust.threshold, most)),
            refit_with_scatter,
        )
    chosen = model.of_some_rows(robust.inliers[:, None])
    final = with_scatter(chosen, fit) if has_scatter else Estimate(fit(chosen, True), chosen)
    return final._replace(
        inliers=robust.inliers,
        threshold=robust.threshold,
        outliers=model.rows - chosen.rows,
        doubts=tuple(robust.doubts),
    )
