"""Lower bounds on the optimum, by which a sketched answer is checked after the fact."""

import math

from .._linalg import Array, adjoint, complement, eigh_descending, outside, right_singular, squared_norms
from .._problem import Problem
from .ritz import SUM_ERROR
from .spectrum import Factored
from .subspace import Misfit, Subspace

# Standard deviations of margin: each check is fooled about once in a thousand at worst.
_MARGIN = 3.2


def from_sketch(sketch: Factored, rows: int, rank: int) -> float:
    """The sketch's own optimum, less a margin. Needs no gap, but many rows unless the residual is of high rank.

    The optimal subspace does not depend on S, so S keeps its cost up to a relative deviation of √(2 / (rows·ρ)),
    where ρ is the stable rank of the residual. The sketch's optimum can only be lower than that cost.
    """
    tail = sketch.tail(rank)
    if tail == 0:
        return 0.0
    stable_rank = 1 / float(squared_norms(sketch.values[rank:] ** 2 / tail))
    return tail / (1 + _MARGIN / math.sqrt(2 * rows * stable_rank)) ** 2


def from_gradient(problem: Problem, sketch: Factored, rows: int, subspace: Subspace, misfit: Misfit) -> float:
    """The true cost, less the most that moving the subspace could gain. Tight when there is a gap.

    In a basis of the dropped and the kept space, CᴴC = [[H, Rᴴ], [R, K]]. If K's eigenvalues κ all exceed
    h ≥ ‖H‖₂, the optimum is at least tr H − Σⱼ ‖Rⱼ‖² / (κⱼ − h). The pass that measured the cost gave R, and one
    of H and K.
    """
    basis, product = subspace.basis, misfit.product
    gradient = outside(basis, product.normal)
    squares, rotation = eigh_descending(product.gram)
    if subspace.kept:
        strengths = squares - SUM_ERROR * float(squares[0])
        return _bound(problem, misfit.cost, strengths - misfit.cost, adjoint(gradient @ rotation))
    kept = complement(basis)
    values, turn = right_singular(sketch.values[:, None] * (adjoint(sketch.vectors) @ kept))
    stretch = 1 + (math.sqrt(problem.k) + _MARGIN) / math.sqrt(rows)
    gaps = (values / stretch) ** 2 - float(squares[0])
    return _bound(problem, misfit.cost, gaps, adjoint(turn) @ (adjoint(kept) @ gradient))


def _bound(problem: Problem, cost: float, gaps: Array, coupling: Array) -> float:
    if float(problem.xp.min(gaps)) <= 0:
        return 0.0
    return cost - float(problem.xp.sum(squared_norms(coupling, axis=1) / gaps))
