"""The sketched solve: sketch, solve, check the cost against the bound, and grow the sketch if it fails.

``method="sketch"`` solves on S C itself; ``method="leverage"`` goes on from it with the paper's algorithm.
"""

import math
from dataclasses import replace

import numpy as np

from .._problem import Problem
from .._sketch.operators import SAFE_NONZEROS, sketch_of
from . import certificate, exact, leverage
from .fit import Fit, Request, measured_fit
from .solution import choose_cut
from .spectrum import Factored

METHODS = ("auto", "leverage", "sketch")

_GROWTH = 4
# With fewer rows, two heavy rows share a bucket too often for the check to rest on one nonzero a column.
_COUNTSKETCH_MIN_ROWS = 2000
_SMALL_SKETCH_ENTRIES = 2**24


def solve(problem: Problem, method: str, request: Request, sketch_size: int | None, rng: np.random.Generator) -> Fit:
    named = "sketch" if method == "auto" else method
    if sketch_size is None:
        rows, first = _first_size(problem, request), True
        while _worth_trying(problem, request, rows, first, may_decline=method == "auto"):
            # A CountSketch is the fastest. If it loses a direction the check fails, and the next try is safer.
            gamble = first and named == "sketch" and rows >= _COUNTSKETCH_MIN_ROWS
            fit = _attempt(problem, named, request, rows, 1 if gamble else SAFE_NONZEROS, rng, checked=True)
            if fit:
                return fit
            rows, first = _GROWTH * rows, False
    elif sketch_size < problem.m:
        fit = _attempt(problem, named, request, sketch_size, SAFE_NONZEROS, rng, checked=False)
        assert fit is not None
        return fit

    # With every row in the sketch, either method is the exact solve.
    fit = exact.solve(problem, "auto", request)
    return fit if method == "auto" else replace(fit, method=method, sketch_size=problem.m)


def _first_size(problem: Problem, request: Request) -> int:
    """Enough rows to pass the check at once on most data with a gap, where the excess cost is rank / rows."""
    needed = min((2.5 * request.rank + 16) / min(request.eps, 1.0), problem.m) + 2 * request.rank
    return max(math.ceil(needed), min(_COUNTSKETCH_MIN_ROWS, problem.m // 100, 2**18 // problem.k))


def _worth_trying(problem: Problem, request: Request, rows: int, first: bool, may_decline: bool) -> bool:
    if 2 * rows > problem.m:
        return False
    if not first and rows * problem.k > max(_SMALL_SKETCH_ENTRIES, problem.entries // 8):
        return False
    if not may_decline:
        return True
    estimates = problem.passes.estimates()
    nonzeros = 1 if first and rows >= _COUNTSKETCH_MIN_ROWS else SAFE_NONZEROS
    check = estimates.product(min(problem.n, problem.d))
    seconds = 2e-3 + estimates.sketch(nonzeros) + estimates.svd(rows, problem.k) + check
    return seconds < exact.routes(problem, max(request.rank, 1))[0][1].seconds and problem.fits(4 * rows * problem.k)


def _attempt(
    problem: Problem,
    method: str,
    request: Request,
    rows: int,
    nonzeros: int,
    rng: np.random.Generator,
    checked: bool,
) -> Fit | None:
    """A fit from sketches of this many rows, or None if it is ``checked`` and may miss the bound."""
    sketch = sketch_of(problem, rows, rng, nonzeros)
    solver = factored = Factored.of(sketch.matrix)
    last_rows = rows
    if method == "leverage":
        solver, last_rows = leverage.approximate(problem, sketch, factored, not checked, rng)
    cut = choose_cut(problem, solver, request.rank, request.nongeneric)
    slack = request.eps * factored.tail(cut.rank) + request.additive_slack(problem, factored.tail(0))
    fit, misfit = measured_fit(problem, cut, slack)

    if checked:
        # A rank that the sketch lost by chance must not lower the bar; only a truncation does.
        rank = cut.rank if cut.truncated else request.rank
        needed = (fit.objective - request.additive_slack(problem, misfit.product.total)) / (1 + request.eps)
        proven = certificate.from_sketch(factored, rows, rank)
        if proven < needed and cut.rank == rank > 0:
            proven = certificate.from_gradient(problem, factored, rows, fit.kept, misfit)
        if proven < needed:
            return None
    return replace(fit, method=method, sketch_size=last_rows)
