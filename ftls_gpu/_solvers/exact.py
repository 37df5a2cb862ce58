"""The exact solve: by a named method, or for ``"auto"`` by the cheapest one that proves accurate."""

import math
from dataclasses import replace

from .._linalg import norm
from .._precision import ROUNDOFF
from .._problem import Problem
from . import gram, iterative, qr, svd
from .fit import Fit, Request, measured_fit, regularized, rounded
from .shrinkage import Shrinkage
from .solution import Cut, choose_cut
from .spectrum import Demand, Solver
from .subspace import Subspace, measure

_DEMANDS = {"gram": gram.demand, "qr": qr.demand, "iterative": iterative.demand, "svd": svd.demand}
METHODS = ("auto", *_DEMANDS)

# From this many columns on, a k×k matrix is a last resort if only a few directions are kept.
_WIDE = 1000


def routes(problem: Problem, rank: int) -> list[tuple[str, Demand]]:
    """The methods that ``"auto"`` tries, in order. QR cannot fail, so none comes after it."""
    demands = {name: _DEMANDS[name](problem, rank) for name in ("gram", "qr", "iterative")}
    order = sorted(demands, key=lambda name: demands[name].seconds)
    if problem.k >= max(_WIDE, 20 * rank) and problem.m >= problem.k:
        order.sort(key=lambda name: name != "iterative")
    order = [name for name in order if problem.fits(demands[name].numbers)]
    if "qr" in order:
        order = order[: order.index("qr") + 1]
    leanest = min(demands, key=lambda name: demands[name].numbers)
    return [(name, demands[name]) for name in order or [leanest]]


def solve(problem: Problem, asked: str, request: Request) -> Fit:
    rank = max(request.rank, 1)
    plan = routes(problem, rank) if asked == "auto" else [(asked, _DEMANDS[asked](problem, rank))]
    for place, (method, demand) in enumerate(plan):
        problem.require(demand.numbers, f"method={method!r}")
        # An iteration may take as long as the method that would replace it, and a little over its own estimate.
        later = [after.seconds for _, after in plan[place + 1 :]]
        patience = max(min(later, default=math.inf), 20 * demand.seconds if problem.k >= _WIDE else 0.0)
        solver = _solver(problem, method, rank, patience)
        cut = choose_cut(problem, solver, request.rank, request.nongeneric, request.scaled_lam(problem))
        if not cut.spectrum.doubt:
            break
    fit = _split_fit(problem, cut, request) if cut.singular else _plain_fit(problem, cut, request)
    fit = regularized(problem, fit, cut, request)
    if isinstance(fit.kept, Shrinkage) and fit.kept.rank < fit.rank and not (fit.doubt or fit.truncated):
        # A solver knows the value just above the cut only roughly, and this one was not above lam after all.
        return solve(problem, asked, replace(request, rank=fit.kept.rank))
    return replace(fit, method=method)


def _solver(problem: Problem, method: str, rank: int, seconds: float) -> Solver:
    if method == "iterative":
        return iterative.IterativeSolver(problem, rank, seconds)
    if method == "gram":
        return gram.GramSolver(problem)
    return qr.solver(problem) if method == "qr" else svd.solver(problem)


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
