"""From the arguments of `tls`, `ftls` or the estimator to a result."""

import contextlib
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from . import _dataframes, _options
from ._dataframes import Labels
from ._errors import AccuracyWarning, NongenericWarning
from ._inputs import Call, admitted, in_step
from ._models import options
from ._models.fitting import Outcome, Solve, fitted
from ._models.options import ErrorModel
from ._options import Seed
from ._problem import Problem
from ._result import Details, TLSResult
from ._sketch import operators
from ._solvers import exact, sketched, tiny
from ._solvers.fit import Fit, Request

NONGENERIC_CHOICES = ("truncate", "split")
# How near the optimum Split comes in `tls`.
_EXACT_SPLIT_EPS = 1e-6
# Up to this many columns, even k×k algebra gains nothing from threads.
_LIGHT_COLUMNS = 256


class ModelOptions(NamedTuple):
    fit_intercept: Any
    exact_columns: Any
    weights: Any
    noise_std: Any
    noise_cov: Any


class CutOptions(NamedTuple):
    rank: Any
    lam: Any
    nongeneric: Any


class Solver(NamedTuple):
    solve: Solve
    exact: bool
    eps: float = _EXACT_SPLIT_EPS
    delta: float | None = None
    sketch_size: Any = None
    #: Whether BLAS sees only small matrices.
    small_algebra: bool = True


def exact_solver(method: str) -> Solver:
    _options.one_of("method", method, exact.METHODS)

    def solve(problem: Problem, request: Request) -> Fit:
        return (method == "auto" and tiny.solve(problem, request)) or exact.solve(problem, method, request)

    return Solver(solve, exact=True, small_algebra=method != "svd")


def sketched_solver(
    method: str,
    eps: float,
    rng: Seed,
    delta: float | None = None,
    sketch: str = "auto",
    sketch_size: int | None = None,
    repeats: int = 1,
) -> Solver:
    _options.one_of("method", method, sketched.METHODS)
    _options.one_of("sketch", sketch, ("auto", *operators.KINDS))
    repeats = _options.integer("repeats", repeats, 1, math.inf, "of at least 1")
    eps = _options.positive("eps", eps)
    delta = None if delta is None else _options.positive("delta", delta, or_zero=True)
    _options.seed(rng)

    def solve(problem: Problem, request: Request) -> Fit:
        if method == "auto" and sketch_size is None and (fit := tiny.solve(problem, request)):
            return fit
        size = None if sketch_size is None else int(sketch_size)
        return sketched.solve(problem, sketched.Plan(method, sketch, size, repeats), request, _options.generator(rng))

    return Solver(solve, False, eps, delta, sketch_size)


def labels_of(A: Any, B: Any) -> dict[str, Labels]:
    return {"A": _dataframes.labels(A), "B": _dataframes.labels(B)}


def run(
    A: Any,
    B: Any,
    model_options: ModelOptions,
    cut: CutOptions,
    solver: Solver,
    labels: Mapping[str, Labels] | None = None,
    any_shape: bool = False,
) -> TLSResult:
    """With ``any_shape``, there may be fewer rows than columns."""
    by_rows = {"A": A, "B": B, "weights": model_options.weights}
    if getattr(model_options.noise_std, "ndim", 0) == 2:
        by_rows["noise_std"] = model_options.noise_std
    by_rows = in_step(by_rows)
    model_options = model_options._replace(weights=by_rows["weights"])
    with admitted({"A": by_rows["A"], "B": by_rows["B"]}) as call:
        problem = Problem(call.arrays, labels=labels or labels_of(A, B))
        if problem.m < problem.n and not any_shape:
            raise ValueError(
                f"A has {problem.m} rows and {problem.n} columns, but needs at least as many rows as columns; "
                "each row is one observation, so transpose A if it is the other way round"
            )
        request, model = _request(problem, cut, solver), options.parse(problem, *model_options)
        if model.entry_std is not None and not solver.exact:
            raise ValueError(
                "noise_std with an error for each entry cannot be sketched, as a sketch mixes the rows; "
                f"use tls, or give it the shape ({problem.k},)"
            )
        light = solver.small_algebra and problem.k <= _LIGHT_COLUMNS
        with problem.passes.quiet_blas() if light else contextlib.nullcontext():
            outcome = fitted(problem, model, request, solver.solve)
        notes = _notes(outcome)
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return _published(call, problem, model, outcome, solver.exact, notes)


def _request(problem: Problem, cut: CutOptions, solver: Solver) -> Request:
    n = problem.n
    rank = n if cut.rank is None else _options.integer("rank", cut.rank, 0, n, f"from 0 to n = {n}")
    lam = _options.positive("lam", cut.lam, or_zero=True)
    nongeneric = _options.one_of("nongeneric", cut.nongeneric, NONGENERIC_CHOICES)
    if solver.sketch_size is not None:
        _options.integer("sketch_size", solver.sketch_size, n, math.inf, f"of at least n = {n}")
    bounded = not solver.exact and solver.sketch_size is None
    return Request(rank, lam, nongeneric, solver.eps, solver.delta, bounded, wants_moments=solver.exact)


def _notes(outcome: Outcome) -> list[Warning]:
    fit, notes = outcome.fit, list[Warning]()
    if fit.doubt:
        notes.append(AccuracyWarning(f"the result of method={fit.method!r} may be inaccurate: {fit.doubt}"))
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
    call: Call, problem: Problem, model: ErrorModel, outcome: Outcome, is_exact: bool, notes: list[Warning]
) -> TLSResult:
    """The fit in the caller's type and shape."""
    xp, fit, responses = problem.xp, outcome.fit, problem.shapes["B"][1:]
    details = Details(
        rows=model.rows,
        has_intercept=model.intercept,
        calibrated=model.calibrated,
        predictors=problem.labels["A"].columns,
        responses=problem.labels["B"].columns,
        projection=outcome.projection,
        uncertainty=outcome.uncertainty if is_exact else "ftls bounds the cost and not X; use tls",
        gap_ratio=fit.gap_ratio if is_exact else None,
        notes=tuple(map(str, notes)),
    )
    return TLSResult(
        x=call.export(xp.reshape(xp.astype(outcome.x, problem.dtype), (problem.n, *responses))),
        intercept=call.export(xp.reshape(xp.astype(outcome.intercept, problem.dtype), responses)),
        cost=outcome.cost,
        objective=outcome.objective,
        rank=outcome.rank,
        method=fit.method,
        sketch_size=fit.sketch_size,
        _details=details,
    )
