"""``method="qr"``: the SVD of the R factor of C, which a tall-skinny QR finds in one pass. It is backward stable."""

from ftls_gpu._backends.problem import Problem
from ftls_gpu._solvers.request import Request
from ftls_gpu._solvers.solution.fit import Fit
from ftls_gpu._solvers.solution.spectrum import Svd
from ftls_gpu._solvers.strategy import Resources, Unproven

from .from_spectrum import fit_from


def estimate(problem: Problem, request: Request) -> Resources:
    estimates, rows = problem.passes.estimates(), min(problem.m, problem.k)
    return Resources(estimates.r_factor + estimates.svd(rows, problem.k), 10 * rows * problem.k)


def solve(problem: Problem, request: Request, rival_seconds: float) -> Fit | Unproven:
    return fit_from(Svd.of(problem.r_factor()), problem, request, "qr")
