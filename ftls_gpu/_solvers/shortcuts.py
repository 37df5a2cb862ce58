"""Which surrogates `refinement` starts from, how large they are, and what each way is expected to take."""

import math
from dataclasses import replace

import numpy as np

from .._backends.passes import Estimates
from .._problem import Problem
from .._sketch import operators
from . import audit, certificate, diagonal, refinement, surrogate
from .fit import Fit, Request
from .spectrum import Demand
from .surrogate import Bottom, Surrogate

# Standard deviations of margin where no failure is allowed for.
_EXACT_MARGIN = 6.0
_SKETCH_HEIGHTS = (4, 6, 8, 12, 16, 24, 32, 48, 64)
_GRAM_PASSES, _ROUGH_PASSES, _BOUND_PASSES, _DIAGONAL_PASSES = 6, 9, 6, 100


def from_gram(problem: Problem, request: Request) -> Fit | None:
    """The exact fit with no full eigendecomposition."""
    bottom = surrogate.bottom_of(problem, Surrogate(problem.gram(), problem.passes.gram_error()))
    return refinement.exactly(problem, request, bottom, _GRAM_PASSES)


def from_rough_gram(problem: Problem, request: Request) -> Fit | None:
    """`from_gram` in single precision."""
    rough = problem.rough_gram()
    with surrogate.algebra(problem):
        found = None if rough is None else audit.bottom_of(problem, rough)
    return found and refinement.exactly(problem, request, found[0], _ROUGH_PASSES, found[1])


def diagonal_demand(problem: Problem) -> Demand:
    """Of `from_diagonal`, if the columns are as good as independent."""
    estimates, d = problem.passes.estimates(), problem.d
    passes = 12 + 2 * _passes_to_angle(problem, max(problem.m / problem.k, 2.0))
    return Demand(passes * (1e-3 + estimates.product(d)), 8 * _DIAGONAL_PASSES * d * problem.k)


def from_diagonal(problem: Problem, request: Request, seconds: float) -> Fit | None:
    """The exact fit with nothing k×k. The guess and the proof each give up after a third of these ``seconds``."""
    passes = int(min(seconds / 3 / problem.passes.estimates().product(problem.d), _DIAGONAL_PASSES))
    with problem.passes.quiet_blas():
        return refinement.exactly(problem, request, diagonal.bottom_of(problem, passes), 2 * passes)


def exact_demand(problem: Problem) -> Demand | None:
    """Of `exact_from_sketch`; None if there are too few rows for it."""
    plan = _exact_plan(problem)
    return Demand(plan[0], (2 * plan[1] + 6 * problem.k) * problem.k) if plan else None


def exact_from_sketch(problem: Problem, request: Request) -> Fit | None:
    plan = _exact_plan(problem)
    assert plan
    _, rows, passes = plan
    # A fixed seed: the answer does not depend on it, and `tls` is repeatable.
    bottom = _sketched(problem, rows, _kind(rows), np.random.default_rng(0), _EXACT_MARGIN)
    return refinement.exactly(problem, request, bottom, 2 * passes + 6)


def bounded_rows(problem: Problem, most: int) -> int:
    """Rows whose Gram matrix costs about as much as the pass that they may save. Only the shape counts."""
    return min(max(16 * problem.m // problem.k, 5 * problem.k), most)


def bounded_seconds(problem: Problem, request: Request, rows: int, kind: str) -> float:
    excess = problem.k / rows
    passes = 1 + max(math.ceil(math.log(min(request.eps, 1.0) / (2.5 * excess)) / math.log(excess)), 0)
    return _seconds(problem, problem.passes.estimates(), rows, kind, passes)


def bounded_from_sketch(
    problem: Problem, request: Request, rows: int, kind: str, rng: np.random.Generator
) -> Fit | None:
    bottom = _sketched(problem, rows, kind, rng, certificate.MARGIN)
    fit = refinement.within_bound(problem, request, bottom, _BOUND_PASSES)
    return fit and replace(fit, method="sketch", sketch_size=rows)


def bounded_from_sample(problem: Problem, request: Request, rng: np.random.Generator) -> Fit | None:
    """From evenly spaced rows, where that is cheaper than a sketch, so that the data is read only once.

    CᴴC is certainly at least the Gram matrix of these rows. That proves the bound, on any data, if the gap is wide.
    """
    estimates = problem.passes.estimates()
    step = operators.sampling_step(math.sqrt(min(request.eps, 1.0) * problem.m / (2 * problem.k)))
    if step < 3 or estimates.sampled_gram(step) > estimates.sketch(1) / 2:
        return None
    first = int(rng.integers(step))
    gram = problem.sampled_gram(first, step)
    if gram is None:
        return None
    bottom = surrogate.bottom_of(problem, Surrogate(gram, problem.passes.gram_error(), share=1 / step))
    fit = refinement.within_bound(problem, request, bottom, 2)
    return fit and replace(fit, method="sketch", sketch_size=len(range(first, problem.m, step)))


def _sketched(problem: Problem, rows: int, kind: str, rng: np.random.Generator, margin: float) -> Bottom | None:
    gram = operators.gram_of_sketch(problem, rows, rng, kind)
    return surrogate.bottom_of(problem, Surrogate.of_sketch(gram, rows, problem.d, margin))


def _kind(rows: int) -> str:
    return "countsketch" if rows >= operators.COUNTSKETCH_MIN_ROWS else "sparse_sign"


def _passes_to_angle(problem: Problem, height: float) -> int:
    """With so many rows a column, a pass divides the error by a little over √height."""
    return math.ceil(-1.8 * math.log(problem.precision.angle) / math.log(height))


def _exact_plan(problem: Problem) -> tuple[float, int, int] | None:
    """The seconds, rows and passes of the best sketch."""
    estimates, plans = problem.passes.estimates(), []
    for height in _SKETCH_HEIGHTS:
        rows, passes = height * problem.k, _passes_to_angle(problem, height)
        if rows * problem.k <= problem.entries / 8:
            plans.append((_seconds(problem, estimates, rows, _kind(rows), passes), rows, passes))
    return min(plans, default=None)


def _seconds(problem: Problem, estimates: Estimates, rows: int, kind: str, passes: int) -> float:
    start = operators.seconds(problem, rows, kind) + rows * problem.k**2 * estimates.flop + surrogate.seconds(problem)
    return start + passes * (1e-3 + estimates.product(problem.d))
