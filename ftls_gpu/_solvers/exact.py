"""The exact solve: by a named method, or for ``"auto"`` by the cheapest one that proves accurate."""

import math
from dataclasses import replace

from .._linalg import adjoint, norm
from .._precision import ROUNDOFF
from .._problem import Problem
from . import gram, iterative, qr, shortcuts, svd
from .ends import SmallEnd
from .fit import Fit, Moments, Request, gap_ratio, measured_fit, regularized, rounded
from .routes import WIDE, Route, routes
from .shrinkage import Shrinkage
from .solution import Cut, choose_cut
from .spectrum import Solver, Way
from .subspace import Subspace, measure

METHODS = ("auto", "gram", "qr", "iterative", "svd")

_BRIEF_SECONDS = 0.25
_DIAGONAL_FAILED = "with columns that are empty or nearly dependent, or too much noise, "


def solve(problem: Problem, asked: str, request: Request) -> Fit:
    plan = routes(problem, request, asked)
    for place, route in enumerate(plan):
        why = _DIAGONAL_FAILED if place and plan[0].way is Way.DIAGONAL else ""
        problem.require(route.demand.numbers, f"{why}method={route.method!r}")
        later = [after.demand.seconds for after in plan[place + 1 :] if problem.fits(after.demand.numbers)]
        if refined := _by_shortcut(problem, route, request, min(later, default=math.inf)):
            return _finished(problem, refined, route, request)
        if route.may_give_up:
            continue
        # An iteration may take as long as the method that would replace it, and a little over its own estimate.
        patience = max(min(later, default=math.inf), 20 * route.demand.seconds if problem.k >= WIDE else 0.0)
        solver = _solver(problem, route, request, patience)
        cut = choose_cut(problem, solver, request.rank, request.nongeneric, request.scaled_lam(problem))
        if not cut.spectrum.doubt:
            break
    fit = _split_fit(problem, cut, request) if cut.singular else _plain_fit(problem, cut, request)
    fit = regularized(problem, fit, cut, request)
    if isinstance(fit.kept, Shrinkage) and fit.kept.rank < fit.rank and not (fit.doubt or fit.truncated):
        # A solver knows the value just above the cut only roughly, and this one was not above lam after all.
        return solve(problem, asked, replace(request, rank=fit.kept.rank))
    spectrum = cut.spectrum
    if fit.rank:
        fit = replace(fit, gap_ratio=gap_ratio(spectrum.value(cut.rank - 1), spectrum.value(cut.rank)))
    if problem.d == 1 and fit.rank == problem.n and not (cut.tie or fit.doubt):
        rows = SmallEnd.sketch_rows(problem, 1) if route.method == "iterative" else problem.m
        factor = spectrum.values[:, None] * adjoint(spectrum.vectors)
        fit = replace(fit, moments=Moments(factor, False, rows if rows < problem.m else None))
    return _finished(problem, fit, route, request)


def _by_shortcut(problem: Problem, route: Route, request: Request, rival_seconds: float) -> Fit | None:
    if route.way is Way.DIAGONAL:
        return shortcuts.from_diagonal(problem, request, max(rival_seconds / 2, 2 * route.demand.seconds))
    if route.way is Way.AUDITED:
        return shortcuts.from_rough_gram(problem, request) or shortcuts.from_gram(problem, request)
    if route.way is Way.REFINED:
        return (shortcuts.from_gram if route.method == "gram" else shortcuts.exact_from_sketch)(problem, request)
    return None


def _finished(problem: Problem, fit: Fit, route: Route, request: Request) -> Fit:
    """With exact moments in place of a sketch's, where those add little to the time."""
    moments, estimates = fit.moments if problem.d == 1 and request.wants_moments else None, problem.passes.estimates
    if moments and moments.sketch_rows and estimates().r_factor < max(_BRIEF_SECONDS, route.demand.seconds / 2):
        moments = Moments(problem.r_factor(), False)
    return replace(fit, method=route.method, moments=moments)


def _solver(problem: Problem, route: Route, request: Request, seconds: float) -> Solver:
    if route.method == "iterative":
        return iterative.IterativeSolver(problem, max(request.rank, 1), seconds)
    if route.method == "gram":
        return gram.solver(problem, route.way)
    return qr.solver(problem) if route.method == "qr" else svd.solver(problem)


def _plain_fit(problem: Problem, cut: Cut, request: Request) -> Fit:
    spectrum, precision = cut.spectrum, problem.precision
    if cut.rank == problem.n and not cut.tie:
        x = rounded(problem, cut.solve(0.0)[0])
        # Rounding a large X turns its column space, unless it has only one column.
        turn = 4 * precision.roundoff * (1 + norm(x) if problem.d > 1 else 1)
        if spectrum.tail_error + (turn * spectrum.value(0)) ** 2 <= 0.5 * precision.cost * spectrum.tail:
            return Fit(x, cut.rank, Subspace.of_solution(x), spectrum.tail, spectrum.tail)
    fit = measured_fit(problem, cut)
    if request.bounded and cut.rank == problem.n:
        return _held_to_bound(problem, fit, request, spectrum.tail + spectrum.tail_error, spectrum.total)
    return fit


def _split_fit(problem: Problem, cut: Cut, request: Request) -> Fit:
    optimum, total = measure(problem, cut.subspace()).cost, cut.spectrum.total
    slack = max(request.eps * optimum + request.additive_slack(problem, total), ROUNDOFF**2 * total)
    fit = _held_to_bound(problem, measured_fit(problem, cut, slack), request, optimum, total)
    # A tiny tilt makes X so large that rounding it does the harm. If the bound is out of reach, come nearest.
    while fit.doubt and slack < fit.objective - optimum:
        slack *= 16
        other = _held_to_bound(problem, measured_fit(problem, cut, slack), request, optimum, total)
        fit = min(fit, other, key=lambda candidate: candidate.objective)
    return fit


def _held_to_bound(problem: Problem, fit: Fit, request: Request, optimum: float, total: float) -> Fit:
    bound = (1 + request.eps) * optimum + request.additive_slack(problem, total)
    if fit.doubt or fit.objective <= bound:
        return fit
    doubt = (
        f"rounding X lifts its cost to {problem.unscaled(fit.objective):.6g}, above the bound of "
        f"{problem.unscaled(bound):.6g}; use float64 data, nongeneric='truncate', or ftls with a larger delta"
    )
    return replace(fit, doubt=doubt)
