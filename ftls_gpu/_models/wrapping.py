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
# Below this, cutting off the tails takes more than a twentieth from a standard deviation.
_CUTS_THE_SCATTER = 2.5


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

    def refit_evenly(inliers: Array) -> tuple[ModelFit, ErrorModel]:
        return fit(even.of_some_rows(inliers), False), even

    # A first search gives a rough scatter, in whose units the second one measures.
    robust, doubts = one.fitted(problem, model, None if has_scatter else threshold, refit), []
    if has_scatter:
        rough, even = scatter_of(robust.inliers[:, None]), scatter.least_squares(model)
        if model.varies or model.weights is not None:  # Precise rows that scatter can hide the outliers among others.
            rough = min(rough, scatter_of(one.fitted(problem, even, None, refit_evenly).inliers[:, None]))
        own = scale.with_scatter(max(model.rows - problem.n - model.intercept, 1))
        limit = threshold or (own if rough else min(robust.threshold, own))
        robust = one.fitted(problem, scatter.added(model, rough), limit, refit_with_scatter)
        if threshold and threshold < _CUTS_THE_SCATTER:
            doubts.append(
                f"a threshold of {threshold:.3g} standard deviations cuts into the scatter, which comes out too small"
            )
    chosen = model.of_some_rows(robust.inliers[:, None])
    final = with_scatter(chosen, fit) if has_scatter else Estimate(fit(chosen, True), chosen)
    return final._replace(
        inliers=robust.inliers,
        threshold=robust.threshold,
        outliers=model.rows - chosen.rows,
        doubts=(*robust.doubts, *doubts),
    )
