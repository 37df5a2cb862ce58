"""From the arguments of `tls`, `ftls` or the estimator to a result."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.errors import AccuracyWarning, NongenericWarning, warn
from ftls_gpu._inputs import custody, door, frames, gaps
from ftls_gpu._inputs.column_options import flag, omits
from ftls_gpu._inputs.labels import Labels
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._models import proportional
from ftls_gpu._models.distances import ModelCorrection, RowCorrection
from ftls_gpu._models.fitting import Estimate, ModelFit, fitted
from ftls_gpu._numerics.linalg import beside, is_complex, is_finite
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._results import trend
from ftls_gpu._results.details import Details
from ftls_gpu._results.result import TLSResult
from ftls_gpu._sketch import operators
from ftls_gpu._solvers.exact import auto as exact
from ftls_gpu._solvers.request import Request, Sketching
from ftls_gpu._solvers.sketched import auto as sketched
from ftls_gpu._solvers.standard_errors import FORMULAS, JACKKNIFE, SANDWICH

from . import options

NONGENERIC_CHOICES = ("truncate", "split")
# Up to this many columns, even k×k algebra gains nothing from threads.
_LIGHT_COLUMNS = 400


class Treatment(NamedTuple):
    """The checked options that say what is done around the solve."""

    formula: str = "auto"
    omits: bool = False
    outliers: options.Outliers | None = None
    has_scatter: bool = False


_PLAIN = Treatment()


def treatment_of(
    nan_policy: Any,
    uncertainty: Any = "auto",
    robust: Any = False,
    threshold: Any = None,
    intrinsic_scatter: Any = False,
) -> Treatment:
    formula = options.one_of("uncertainty", uncertainty, ("auto", *FORMULAS))
    outliers, has_scatter = options.outliers(robust, threshold), flag("intrinsic_scatter", intrinsic_scatter)
    return Treatment(formula, omits(nan_policy, "raise"), outliers, has_scatter)


def exact_request(method: Any, lam: Any, nongeneric: Any) -> Request:
    """The checked options of `tls`. The rank is filled in once the data is known."""
    return _request(method, exact.METHODS, lam, nongeneric, wants_moments=True)


def sketched_request(
    method: Any,
    lam: Any,
    nongeneric: Any,
    eps: Any,
    rng: options.Seed,
    delta: Any = None,
    sketch: Any = "auto",
    sketch_size: Any = None,
    repeats: Any = 1,
) -> Request:
    """The checked options of `ftls`. The rank and the size of the sketch are checked once the data is known."""
    request = _request(method, sketched.METHODS, lam, nongeneric)
    kind = options.one_of("sketch", sketch, ("auto", *operators.KINDS))
    repeats = options.integer("repeats", repeats, 1, math.inf, "of at least 1")
    return request._replace(
        eps=options.positive("eps", eps),
        delta=None if delta is None else options.positive("delta", delta, or_zero=True),
        sketching=Sketching(kind, sketch_size, repeats, options.generator(rng)),
    )


def run(
    A: Any,
    B: Any,
    model_options: ModelOptions,
    request: Request,
    rank: Any,
    labels: Mapping[str, Labels] | None = None,
    any_shape: bool = False,
    treatment: Treatment = _PLAIN,
) -> TLSResult:
    """Convert the arguments, fit, and return the result with its warnings issued.

    With ``any_shape``, the rank may exceed the rows, and is then lowered.
    """
    with door.regression(A, B, model_options, labels, treatment.omits) as call:
        if treatment.has_scatter:
            call = call._replace(model=replace(call.model, absolute=True))
        problem, model = call.problem, call.model if call.whole is None else gaps.of_whole_rows(call.model, call.whole)
        request = _sized(request, problem, rank, any_shape)
        if call.whole is not None and model.rows < max(0 if any_shape else request.rank, 1):
            raise ValueError(f"nan_policy='omit' leaves {model.rows} usable rows, which are too few for this fit")
        _check_model(call, request, treatment.formula)
        if treatment.outliers or treatment.has_scatter:
            _check_treatment(call, model_options, request, treatment, rank)
        problem = problem.with_host_algebra()
        light = request.method != "svd" and problem.k <= _LIGHT_COLUMNS
        with problem.passes.single_threaded_blas() if light else contextlib.nullcontext():
            estimate = _estimated(problem, model, request, treatment)
        notes = _notes(estimate)
        result = _published(call, problem, estimate, request, notes, treatment.omits)
        for note in notes:
            warn(note)
        return result


def _estimated(problem: Problem, model: ErrorModel, request: Request, treatment: Treatment) -> Estimate:
    solve = sketched.solve if request.sketching else exact.solve
    if not (treatment.outliers or treatment.has_scatter):
        return Estimate(fitted(problem, model, request, solve, treatment.formula), model)
    from ftls_gpu._models import wrapping

    def fit(model: ErrorModel, is_final: bool) -> ModelFit:
        return fitted(problem, model, request, solve, treatment.formula if is_final else "auto")

    if not treatment.outliers:
        return wrapping.with_scatter(model, fit)
    return wrapping.through_outliers(problem, model, fit, treatment.outliers.threshold, treatment.has_scatter)


def _check_treatment(
    call: door.Regression, given: ModelOptions, request: Request, treatment: Treatment, rank: Any
) -> None:
    problem, model, name = call.problem, call.model, "robust" if treatment.outliers else "intrinsic_scatter"
    if request.sketching:
        raise ValueError(f"{name} needs the exact fit; leave out eps")
    if rank is not None or request.lam:
        raise ValueError(f"{name} measures each row's distance from a fit of full rank; leave out rank and lam")
    if treatment.outliers and model.across_rows is not None:
        raise ValueError("robust needs rows whose errors are independent, and this noise_cov is across rows")
    if not treatment.has_scatter:
        return
    if given.noise_std is None and given.noise_cov is None:
        raise ValueError(
            "intrinsic_scatter is the scatter beyond the given errors, but none are; give noise_std or noise_cov"
        )
    if problem.d > 1:
        raise ValueError(f"intrinsic_scatter needs one response, and B has {problem.d}; fit each on its own")
    if model.proportional or is_complex(problem.prototype):
        raise ValueError("intrinsic_scatter needs real data, and errors that are not weights='proportional'")


def _check_model(call: door.Regression, request: Request, formula: str) -> None:
    problem, model = call.problem, call.model
    if request.sketching and (model.varies or model.proportional):
        raise ValueError(
            "errors that vary by row cannot be sketched, as a sketch mixes the rows; "
            f"use tls, or give noise_std the shape ({problem.k},) and weights as numbers"
        )
    if request.sketching and (formula != "auto" or model.absolute):
        raise ValueError("uncertainty and absolute_noise are for standard errors, which a sketched fit does not have")
    if formula == SANDWICH and is_complex(problem.prototype):
        raise ValueError(f"uncertainty='sandwich' needs real data; {JACKKNIFE!r} holds under the same conditions")


def _request(method: Any, methods: tuple[str, ...], lam: Any, nongeneric: Any, wants_moments: bool = False) -> Request:
    method, lam = options.one_of("method", method, methods), options.positive("lam", lam, or_zero=True)
    return Request(
        method, 0, lam, options.one_of("nongeneric", nongeneric, NONGENERIC_CHOICES), wants_moments=wants_moments
    )


def _sized(request: Request, problem: Problem, rank: Any, any_shape: bool) -> Request:
    m, n, sketching = problem.m, problem.n, request.sketching
    rank = n if rank is None else options.integer("rank", rank, 0, n, f"from 0 to n = {n}")
    if m < rank and not any_shape:
        raise ValueError(
            f"A has {m} rows and {n} columns, but needs at least as many rows as the rank, which is {rank}; each row "
            f"is one observation, so transpose A if it is the other way round, or pass a rank of at most {m}"
        )
    if sketching and sketching.size is not None:
        least, name = (n, "n") if m >= n else (max(rank, 1), "rank")
        size = options.integer("sketch_size", sketching.size, least, math.inf, f"of at least {name} = {least}")
        sketching = replace(sketching, size=size)
    return request._replace(rank=rank, sketching=sketching)


def _notes(estimate: Estimate) -> list[Warning]:
    outcome, fit = estimate.fit, estimate.fit.fit
    notes: list[Warning] = list(map(AccuracyWarning, estimate.doubts))
    if fit.inaccuracy:
        notes.append(AccuracyWarning(f"the result of method={fit.method!r} may be inaccurate: {fit.inaccuracy}"))
    if outcome.warning:
        notes.append(AccuracyWarning(outcome.warning))
    if fit.truncated or fit.split:
        remedy = (
            f"the rank was lowered to {outcome.rank}; nongeneric='split' approaches the optimal cost with a huge X"
            if fit.truncated
            else "this X approaches it by being very large; nongeneric='truncate' lowers the rank instead"
        )
        cause = "the problem is nongeneric (are columns of A collinear, or unrelated to B?)"
        notes.append(NongenericWarning(f"{cause}, so no X attains the optimal cost: {remedy}"))
    return notes


def _published(
    call: door.Regression, problem: Problem, estimate: Estimate, request: Request, notes: list[Warning], omitting: bool
) -> TLSResult:
    """Build the `TLSResult`, in the caller's library, type and shape.

    It keeps the call's model, by which all the rows have residuals. In the estimate's, some have no weight.
    """
    (_, model, labels, shape, export, _), (outcome, fitted_model) = call, estimate[:2]
    if estimate.scatter:
        from ftls_gpu._models import scatter

        model = scatter.added(model, estimate.scatter[0])
    xp, fit = problem.xp, outcome.fit
    x, precise = (outcome.x, outcome.intercept) if shape else (outcome.x[:, 0], outcome.intercept[0, ...])
    x, intercept = xp.asarray(x, dtype=problem.dtype, copy=True), xp.asarray(precise, dtype=problem.dtype, copy=True)
    if not fitted_model.is_plain and (math.isnan(outcome.cost) or not is_finite(x, intercept)):
        raise np.linalg.LinAlgError("the fit is not finite: a factorization failed, or X overflows in these units")
    if model.proportional:
        model = proportional.with_level(model, outcome.x, outcome.intercept)
        fitted_model = replace(fitted_model, level=model.level)
        if doubt := proportional.doubt_about_units(problem, outcome.x, fitted_model.weights):
            notes.append(AccuracyWarning(doubt))
    has_errors = not isinstance(outcome.uncertainty, str)
    is_rounded = model.intercept and intercept.dtype != precise.dtype
    sample = trend.sample_of(problem, fitted_model, outcome.x, outcome.intercept) if has_errors else None
    row_labels: Any = None
    fingerprints: Any = ()
    if model.varies or model.weights is not None:
        row_labels = frames.plain_index(next((own.index for own in labels.values() if own.index is not None), None))
        if (fingerprints := custody.fingerprints_of(model)) and sample:
            sample = sample.detached()
    projection = outcome.projection
    if isinstance(projection, RowCorrection) and fitted_model is not model:
        projection = replace(projection, std=model.by_row) if model.varies else ModelCorrection(model, projection.z)
    details = Details(
        rows=fitted_model.rows,
        has_intercept=model.intercept,
        calibrated=model.calibrated,
        predictors=labels["A"].columns,
        responses=labels["B"].columns,
        projection=projection,
        uncertainty=outcome.uncertainty,
        gap_ratio=fit.gap_ratio if request.wants_moments else None,
        notes=tuple(map(str, notes)),
        intercept_remainder=xp.asarray(precise - xp.astype(intercept, precise.dtype)) if is_rounded else None,
        row_labels=row_labels,
        model=model,
        trend=sample,
        fingerprints=fingerprints,
        dims=labels["A"].dims,
        omits=omitting,
        outliers=estimate.outliers,
    )
    if problem.data_prototype is not problem.prototype:
        x, intercept = beside(x, problem.data_prototype), beside(intercept, problem.data_prototype)
    return TLSResult(
        x=export(x),
        intercept=export(intercept),
        cost=float(outcome.cost),
        objective=float(outcome.objective),
        rank=outcome.rank,
        method=fit.method,
        sketch_size=fit.sketch_size,
        inliers=None if estimate.inliers is None else export(estimate.inliers),
        threshold=estimate.threshold,
        scatter=estimate.scatter[0] if estimate.scatter else None,
        scatter_interval=estimate.scatter[1:] if estimate.scatter else None,
        _details=details,
    )
