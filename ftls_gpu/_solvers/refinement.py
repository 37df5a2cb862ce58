"""The fast way for a generic problem with few responses: refine a guess, a pass a step, to a proven bound.

It finds only the d dropped directions. Whatever needs more, such as a tie or a nongeneric problem, is left to others.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._linalg import Array, norm, spectral_norm
from .._problem import Problem
from .audit import Audit
from .davidson import Davidson
from .fit import Fit, Request, gap_ratio, rounded
from .solution import generic_solution
from .spectrum import FLOOR, rounding_in_tail, tolerable_error
from .subspace import Subspace, measure
from .surrogate import Bottom

# With fewer columns, the general methods spend nothing on small matrices that this could save.
_MIN_COLUMNS = 48
_MAX_RESPONSES = 16


class _Progress(NamedTuple):
    cost: float
    #: Bounds on the cost above the optimum, and on the sine of the angle to the optimal space.
    excess: float
    sine: float
    #: A lower bound on σₙ − σₙ₊₁.
    gap: float
    total: float


def applies(problem: Problem, request: Request) -> bool:
    few = problem.d <= min(problem.k // 16, _MAX_RESPONSES)
    return few and problem.m >= problem.k >= _MIN_COLUMNS and request.rank == problem.n and not request.lam


def exactly(
    problem: Problem, request: Request, bottom: Bottom | None, passes: int, audit: Audit | None = None
) -> Fit | None:
    """A fit that keeps the promise of `tls`, if one is reached in so many passes."""

    def good_enough(progress: _Progress) -> bool:
        assert bottom
        # This bound is proved, and the true error is well below it, so it may use the part that others settle for.
        return progress.sine * progress.gap <= tolerable_error(problem.precision, bottom.largest, progress.gap)

    with problem.passes.quiet_blas():
        return _refined(problem, request, bottom, passes, good_enough, audit)


def within_bound(problem: Problem, request: Request, bottom: Bottom | None, passes: int) -> Fit | None:
    """A fit that is shown to keep the bound of `ftls`, if one is reached in so many passes."""
    with problem.passes.quiet_blas():
        return _refined(problem, request, bottom, passes, lambda now: now.cost <= _bound(problem, request, now), None)


def _bound(problem: Problem, request: Request, progress: _Progress) -> float:
    optimum = max(progress.cost - progress.excess, 0.0)
    return (1 + request.eps) * optimum + request.additive_slack(problem, progress.total)


def _refined(
    problem: Problem,
    request: Request,
    bottom: Bottom | None,
    passes: int,
    good_enough: Callable[[_Progress], bool],
    audit: Audit | None,
) -> Fit | None:
    if bottom is None:
        return None
    xp, scale, total = problem.xp, problem.passes.scale, 0.0

    def multiply(basis: Array) -> Array:
        nonlocal total
        width, probes = basis.shape[1], [audit.probe()] if audit and not audit.passed else []
        normal, _, total = problem.product(xp.concat([basis, *probes], axis=1))
        if audit and probes:
            audit.take(probes[0], normal[:, width:])
        return normal[:, :width]

    search = Davidson(multiply, bottom.guesses)
    for done in range(1, passes + 1):
        if problem.passes.scale != scale or (audit and audit.failed):  # A sample may miss rows that call for scaling.
            return None
        whitened = bottom.lower.forward(search.residuals)
        progress = _assess(problem, search.values, whitened, bottom, total)
        if progress and good_enough(progress) and (audit is None or audit.passed):
            return _fit(problem, request, search, bottom, progress)
        if done == passes or not search.has_room or (progress is None and done >= 4):
            break
        search.expand(bottom.lower.backward(whitened))
    return None


def _assess(problem: Problem, values: Array, whitened: Array, bottom: Bottom, total: float) -> _Progress | None:
    """None while the gap is in doubt.

    Let a vector have the value θ, and the share α of a kept eigenvector with the value λ. Then its residual has the
    share α·(λ − θ), and its cost is α²·(λ − θ) too high. Both bounds follow from L Lᴴ being at most ``ceiling``.
    """
    cost, highest = max(float(problem.xp.sum(values)), 0.0), max(float(problem.xp.max(values)), 0.0)
    gap, distance = math.sqrt(bottom.above) - math.sqrt(highest), bottom.above - highest
    if gap <= 100 * problem.precision.roundoff * bottom.largest + 2 * problem.rounding:
        return None
    sine = spectral_norm(whitened) * math.sqrt(bottom.ceiling) / distance
    if sine > 0.7:
        return None
    return _Progress(cost, norm(whitened) ** 2 * bottom.ceiling / distance / (1 - sine**2), sine, gap, total)


def _fit(problem: Problem, request: Request, search: Davidson, bottom: Bottom, progress: _Progress) -> Fit | None:
    x = generic_solution(search.vectors, problem.n)
    if x is None:
        return None
    x, cost, precision = rounded(problem, x), progress.cost, problem.precision
    space = Subspace.of_solution(x)
    # Rounding X turns its column space, and so does rounding in the passes.
    turn = FLOOR + 4 * precision.roundoff * (1 + norm(x) if problem.d > 1 else 1)
    if rounding_in_tail(cost, problem.d, turn * math.sqrt(progress.total)) > 0.5 * precision.cost * cost:
        cost = measure(problem, space).cost
    if request.bounded and cost > _bound(problem, request, progress):
        return None
    below = math.sqrt(max(float(problem.xp.max(search.values)), 0.0))
    ratio = bottom.next_square and gap_ratio(math.sqrt(bottom.next_square), below)
    return Fit(x, problem.n, space, cost, cost, moments=bottom.moments, sparing=not bottom.moments, gap_ratio=ratio)
