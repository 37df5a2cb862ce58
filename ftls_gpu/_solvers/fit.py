"""What is asked of a solve, and what comes out. Costs here are in the units of the passes."""

from dataclasses import dataclass

from .._linalg import Array
from .._problem import Problem
from .solution import Cut
from .subspace import Misfit, Subspace, measure


@dataclass(frozen=True)
class Request:
    rank: int
    nongeneric: str
    #: The objective may be (1 + eps) times the optimum, plus delta.
    eps: float
    delta: float | None
    #: Whether that bound is the promise, as in `ftls`, or only the limit on Split, as in `tls`.
    bounded: bool

    def additive_slack(self, problem: Problem, total: float) -> float:
        return problem.precision.delta * total if self.delta is None else problem.scaled(self.delta)


@dataclass(frozen=True)
class Fit:
    x: Array
    rank: int
    #: Where the corrected rows lie.
    kept: Subspace
    cost: float
    objective: float
    truncated: bool = False
    split: bool = False
    doubt: str | None = None
    method: str = ""
    sketch_size: int | None = None


def rounded(problem: Problem, x: Array) -> Array:
    """X as the caller will get it: that is the X whose cost is reported."""
    return problem.xp.astype(problem.xp.astype(x, problem.dtype), x.dtype)


def measured_fit(problem: Problem, cut: Cut, slack: float = 0.0) -> tuple[Fit, Misfit]:
    """The cut's solution, with its cost on all the data. The misfit is that of the kept space.

    ``slack`` is how far the bound lies above the optimum. Split takes only part, as its price is an estimate.
    """
    x, kept = cut.solve(slack / 8)
    x = rounded(problem, x)
    solutions = Subspace.of_solution(x)
    misfit = measure(problem, solutions)
    cost = misfit.cost
    if cut.rank == problem.n:
        kept = solutions
    else:
        misfit = measure(problem, kept) if cut.rank else misfit._replace(cost=misfit.product.total)
    return Fit(x, cut.rank, kept, cost, misfit.cost, cut.truncated, cut.singular, cut.spectrum.doubt), misfit
