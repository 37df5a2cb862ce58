"""The fast way for a generic problem with few responses: refine a surrogate's guess, a pass a step, to a proven bound.

It finds only the d dropped directions. Whatever needs more, such as a tie or a nongeneric problem, is left to others.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from .._linalg import Array, norm, spectral_norm
from .._problem import Problem
from .davidson import Davidson
from .fit import Fit, Moments, Request, gap_ratio, rounded
from .solution import generic_solution
from .spectrum import FLOOR, rounding_in_tail, target_error, tolerable_error
from .subspace import Subspace, measure
from .surrogate import Bottom, Surrogate, bottom_of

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


def exactly(problem: Problem, request: Request, surrogate: Surrogate, passes: int) -> Fit | None:
    """A fit that keeps the promise of `tls`, if one is reached in so many passes."""
    errors: list[float] = []

    def good_enough(progress: _Progress, largest: float) -> bool:
        errors.append(progress.sine * progress.gap)
        if errors[-1] <= target_error(problem.precision, largest, progress.gap, sharp=False):
            return True
        stalled = len(errors) > 2 and errors[-1] > errors[-3] / 2
        return stalled and errors[-1] <= tolerable_error(problem.precision, largest, progress.gap)

    return _refined(problem, request, surrogate, passes, good_enough)


def within_bound(problem: Problem, request: Request, surrogate: Surrogate, passes: int) -> Fit | None:
    """A fit that is shown to keep the bound of `ftls`, if one is reached in so many passes."""
    return _refined(problem, request, surrogate, passes, lambda now, _: now.cost <= _bound(problem, request, now))


def _bound(problem: Problem, request: Request, progress: _Progress) -> float:
    optimum = max(progress.cost - progress.excess, 0.0)
    return (1 + request.eps) * optimum + request.additive_slack(problem, progress.total)


def _refined(
    problem: Problem,
    request: Request,
    surrogate: Surrogate,
    passes: int,
    good_enough: Callable[[_Progress, float], bool],
) -> Fit | None:
    d, scale, total = problem.d, problem.passes.scale, 0.0
    bottom = bottom_of(problem, surrogate, d)
    if bottom is None:
        return None

    def multiply(basis: Array) -> Array:
        nonlocal total
        normal, _, total = problem.product(basis)
        return normal

    search = Davidson(multiply, bottom.guesses[:, :d])
    if problem.passes.scale != scale:  # A sample missed the rows that called for that.
        return None
    for done in range(1, passes + 1):
        whitened = bottom.lower.forward(search.residuals)
        progress = _assess(problem, search.values, whitened, bottom, total)
        if progress and good_enough(progress, bottom.largest):
            fit = _fit(problem, search.vectors, progress)
            if fit is None or (request.bounded and fit.cost > _bound(problem, request, progress)):
                return None
            ratio = gap_ratio(math.sqrt(bottom.next_square), math.sqrt(max(float(problem.xp.max(search.values)), 0.0)))
            return replace(fit, moments=Moments(surrogate.matrix, True, surrogate.sketch_rows), gap_ratio=ratio)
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


def _fit(problem: Problem, dropped: Array, progress: _Progress) -> Fit | None:
    x = generic_solution(dropped, problem.n)
    if x is None:
        return None
    x, cost, precision = rounded(problem, x), progress.cost, problem.precision
    space = Subspace.of_solution(x)
    # Rounding X turns its column space, and so does rounding in the passes.
    turn = FLOOR + 4 * precision.roundoff * (1 + norm(x) if problem.d > 1 else 1)
    if rounding_in_tail(cost, problem.d, turn * math.sqrt(progress.total)) > 0.5 * precision.cost * cost:
        cost = measure(problem, space).cost
    return Fit(x, problem.n, space, cost, cost)
