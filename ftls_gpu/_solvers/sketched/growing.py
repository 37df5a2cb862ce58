"""The general sketched solve: run, check the objective against the bound, and grow the sketch if the check fails."""

from collections.abc import Iterator

from ftls_gpu._backends.problem import Problem
from ftls_gpu._sketch import operators
from ftls_gpu._solvers.request import Request
from ftls_gpu._solvers.solution import shrinkage
from ftls_gpu._solvers.solution.fit import Fit
from ftls_gpu._solvers.strategy import Resources, Unproven

from . import certificate, runs, sizes

_GROWTH = 4


def estimate(problem: Problem, request: Request) -> Resources | str:
    if (first := next(_tries(problem, request), None)) is None:
        return "there are too few rows, or the exact solve should be faster"
    # A sketch that does not fit in memory is refused when it is made.
    return Resources(_seconds(problem, request, *first), 0)


def solve(problem: Problem, request: Request, rival_seconds: float) -> Fit | Unproven:
    for rows, kind in _tries(problem, request):
        (run,) = runs.independent(problem, request, rows, kind, 1)
        short = kind == "countsketch" != sizes.options(request).kind and rows < operators.COUNTSKETCH_MIN_ROWS
        checkable = not short or certificate.is_spread(run.sketch, request.rank)
        if not request.bounded or (checkable and certificate.holds(problem, request, rows, *run)):
            return runs.best_of_repeats(run.fit, problem, request, rows, kind)
    return Unproven("no sketch of a worthwhile size could be shown to keep the bound")


def _tries(problem: Problem, request: Request) -> Iterator[tuple[int, str]]:
    """The rows and the kind of each sketch that is worth trying, in order."""
    if (size := sizes.options(request).size) is not None:
        if size < problem.m:
            yield size, sizes.safe_kind(request)
        return
    rows = sizes.first_rows(problem, request)
    kind = sizes.first_kind(problem, request, rows)
    while 2 * rows <= problem.m and sizes.beats_exact(problem, request, _seconds(problem, request, rows, kind)):
        if request.method == "auto" and not problem.fits(4 * rows * problem.k):
            return
        yield rows, kind
        rows, kind = _GROWTH * rows, sizes.safe_kind(request)
        if rows * problem.k > max(sizes.SMALL_SKETCH_ENTRIES, problem.entries // 8):
            return


def _seconds(problem: Problem, request: Request, rows: int, kind: str) -> float:
    estimates = problem.passes.estimates()
    check = estimates.product(min(request.rank, problem.d))
    run = 2e-3 + operators.seconds(problem, rows, kind) + estimates.svd(rows, problem.k) + check
    return run + (shrinkage.seconds(problem, request.rank) if request.lam else 0.0)
