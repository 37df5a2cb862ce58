"""``method="svd"``: the array library's thin SVD of a dense copy of C."""

from .._linalg import checked_svd
from .._problem import Problem
from .spectrum import Demand, Factored


def demand(problem: Problem) -> Demand:
    # C, LAPACK's copy of it, and two of U.
    numbers = 4 * problem.m * problem.k + 6 * min(problem.m, problem.k) ** 2
    return Demand(2 * problem.passes.estimates().svd(problem.m, problem.k), numbers)


def solver(problem: Problem) -> Factored:
    return Factored(*checked_svd(problem.joined()))
