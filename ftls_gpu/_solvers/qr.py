"""``method="qr"``: the SVD of the R factor of C, which a tall-skinny QR finds in one pass."""

from .._problem import Problem
from .spectrum import Demand, Factored


def demand(problem: Problem) -> Demand:
    estimates, rows = problem.passes.estimates(), min(problem.m, problem.k)
    return Demand(estimates.r_factor + estimates.svd(rows, problem.k), 10 * rows * problem.k)


def solver(problem: Problem) -> Factored:
    return Factored.of(problem.r_factor())
