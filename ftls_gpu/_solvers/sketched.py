"""The sketched solve: sketch, solve, check the objective against the bound, and grow the sketch if it fails.

``method="sketch"`` solves on S C itself; ``method="leverage"`` goes on from it with the paper's algorithm.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._problem import Problem
from .._sketch import operators
from . import certificate, exact, leverage, refinement, shortcuts, shrinkage
from .fit import Fit, Request, measured_fits, regularized
from .routes import routes
from .shrinkage import Shrinkage
from .solution import Cut, choose_cut
from .spectrum import Factored
from .subspace import Misfit

METHODS = ("auto", "leverage", "sketch")

_GROWTH = 4
_SMALL_SKETCH_ENTRIES = 2**24
_SHORT_MIN_ROWS = 128
_RUNS_A_PASS = 16


@dataclass(frozen=True)
class Plan:
    """The options of `ftls` that say how to sketch."""

    method: str
    sketch: str
    #: The rows of each sketch; None to find a number that keeps the bound.
    size: int | None
    repeats: int


class _Run(NamedTuple):
    fit: Fit
    #: Of the kept space.
    misfit: Misfit
    #: The SVD of the run's first sketch.
    sketch: Factored


def solve(problem: Problem, plan: Plan, request: Request, rng: np.random.Generator) -> Fit:
    if plan.size is None and plan.method != "leverage" and refinement.applies(problem, request):
        rows = shortcuts.bounded_rows(problem, _first_size(problem, request))
        kind = _first_kind(problem, plan, rows)
        if fit := _by_refinement(problem, plan, request, rows, kind, rng):
            return _boosted(fit, problem, plan, request, rows, kind, rng)

    for rows, kind in _tries(problem, plan, request):
        (run,) = _runs(problem, plan, request, rows, kind, 1, rng)
        short = kind == "countsketch" != plan.sketch and rows < operators.COUNTSKETCH_MIN_ROWS
        checkable = not short or certificate.is_spread(run.sketch, request.rank)
        if plan.size is not None or (checkable and certificate.holds(problem, request, rows, *run)):
            return _boosted(run.fit, problem, plan, request, rows, kind, rng)

    # With every row in the sketch, either method is the exact solve.
    fit = exact.solve(problem, "auto", request)
    return fit if plan.method == "auto" else replace(fit, method=plan.method, sketch_size=problem.m)


def _by_refinement(
    problem: Problem, plan: Plan, request: Request, rows: int, kind: str, rng: np.random.Generator
) -> Fit | None:
    if rows < 2 * problem.k or 2 * rows > problem.m or not problem.fits((4 * rows + 6 * problem.k) * problem.k):
        return None
    if plan.method == "auto":
        if plan.sketch == "auto" and (fit := shortcuts.bounded_from_sample(problem, request, rng)):
            return fit
        if shortcuts.bounded_seconds(problem, request, rows, kind) > _exact_seconds(problem, plan, request):
            return None
    return shortcuts.bounded_from_sketch(problem, request, rows, kind, rng)


def _first_kind(problem: Problem, plan: Plan, rows: int) -> str:
    """A CountSketch is the fastest. If it loses a direction the check fails, and the next try is safer.

    A short one can be checked only if the residual has many directions, which takes many responses.
    """
    enough = rows >= operators.COUNTSKETCH_MIN_ROWS or _SHORT_MIN_ROWS <= rows <= problem.d
    gamble = plan.sketch == "auto" and plan.method != "leverage" and enough
    return "countsketch" if gamble else _safe_kind(plan)


def _safe_kind(plan: Plan) -> str:
    return "sparse_sign" if plan.sketch == "auto" else plan.sketch


def _tries(problem: Problem, plan: Plan, request: Request) -> Iterator[tuple[int, str]]:
    """The rows and the kind of each sketch that is worth trying, in order."""
    safe = _safe_kind(plan)
    if plan.size is not None:
        if plan.size < problem.m:
            yield plan.size, safe
        return
    rows = _first_size(problem, request)
    kind = _first_kind(problem, plan, rows)
    while 2 * rows <= problem.m and (plan.method != "auto" or _beats_exact(problem, plan, request, rows, kind)):
        yield rows, kind
        rows, kind = _GROWTH * rows, safe
        if rows * problem.k > max(_SMALL_SKETCH_ENTRIES, problem.entries // 8):
            return


def _first_size(problem: Problem, request: Request) -> int:
    """Enough rows to pass the check at once on most data with a gap, where the excess cost is rank / rows."""
    needed = min((2.5 * request.rank + 16) / min(request.eps, 1.0), problem.m) + 2 * request.rank
    return max(math.ceil(needed), min(operators.COUNTSKETCH_MIN_ROWS, problem.m // 100, 2**18 // problem.k))


def _beats_exact(problem: Problem, plan: Plan, request: Request, rows: int, kind: str) -> bool:
    estimates = problem.passes.estimates()
    check = estimates.product(min(problem.n, problem.d))
    run = 2e-3 + operators.seconds(problem, rows, kind) + estimates.svd(rows, problem.k) + check
    if request.lam:
        run += shrinkage.seconds(problem, request.rank)
    return run < _exact_seconds(problem, plan, request) and problem.fits(4 * rows * problem.k)


def _exact_seconds(problem: Problem, plan: Plan, request: Request) -> float:
    """What one run must beat."""
    return routes(problem, request, "auto", probe=False)[0].demand.seconds / plan.repeats


def _boosted(
    best: Fit, problem: Problem, plan: Plan, request: Request, rows: int, kind: str, rng: np.random.Generator
) -> Fit:
    """The best of the first run and the repeats. What beats a fit within the bound needs no check of its own."""
    together = max(min(_RUNS_A_PASS, _SMALL_SKETCH_ENTRIES // (4 * rows * problem.k)), 1)
    for done in range(1, plan.repeats, together):
        runs = _runs(problem, plan, request, rows, kind, min(together, plan.repeats - done), rng)
        best = min(best, *(run.fit for run in runs), key=lambda fit: fit.objective)
    return best


def _runs(
    problem: Problem, plan: Plan, request: Request, rows: int, kind: str, count: int, rng: np.random.Generator
) -> list[_Run]:
    """Independent runs, which share the pass that sketches and the pass that measures."""
    sketches = operators.sketches_of(problem, rows, rng, kind, count)
    svds = [(Factored.of if plan.method == "leverage" else Factored.of_sketch)(sketch.matrix) for sketch in sketches]
    method, lam = "sketch" if plan.method == "auto" else plan.method, request.scaled_lam(problem)
    cuts, last_rows = [], rows
    for sketch, svd in zip(sketches, svds, strict=True):
        solver = svd
        if method == "leverage":
            solver, last_rows = leverage.approximate(
                problem, sketch, svd, kind, rng, fixed_size=plan.size is not None, regularized=request.lam > 0
            )
        cut = choose_cut(problem, solver, request.rank, request.nongeneric, lam)
        cuts.append((cut, request.eps * svd.tail(cut.rank) + request.additive_slack(problem, svd.tail(0))))

    runs = []
    for (cut, slack), measured, svd in zip(cuts, measured_fits(problem, cuts), svds, strict=True):
        fit, misfit = _shrunk(problem, request, cut, slack, *measured)
        runs.append(_Run(replace(fit, method=method, sketch_size=last_rows), misfit, svd))
    return runs


def _shrunk(problem: Problem, request: Request, cut: Cut, slack: float, fit: Fit, misfit: Misfit) -> tuple[Fit, Misfit]:
    """The fit with ``lam`` applied, and without the directions that only the sketch put above it."""
    fit = regularized(problem, fit, cut, request)
    if not isinstance(fit.kept, Shrinkage) or fit.kept.rank == fit.rank:
        return fit, misfit
    lower = choose_cut(problem, Factored(fit.kept.values, fit.kept.vectors), fit.kept.rank, request.nongeneric, 0.0)
    ((fit, misfit),) = measured_fits(problem, [(lower, slack)])
    return regularized(problem, replace(fit, truncated=cut.truncated or lower.truncated), lower, request), misfit
