"""``method="leverage"``: Algorithm 1 of Diao, Song, Woodruff and Yang, up to the rank-n approximation Ĉ.

S₁ is a sketch of s₁ rows, D₁ samples d₁ columns, and D₂ samples d₂ rows. The algorithm's last steps, Split and the
regression for X, need only the row space of Ĉ, and are in `solution.py`.
"""

from typing import NamedTuple

import numpy as np

from .._linalg import adjoint, count, orthonormal, right_singular
from .._problem import Problem
from .._sketch.leverage import sample_columns, sample_rows
from .._sketch.operators import Sketch, sketch_of
from .spectrum import FLOOR, Factored


class Approximation(NamedTuple):
    #: Ĉ's singular values and row space, at any rank.
    solver: Factored
    #: d₂
    rows: int


def approximate(
    problem: Problem, s1_c: Sketch, s1_svd: Factored, fixed_size: bool, rng: np.random.Generator
) -> Approximation:
    """``s1_c`` is S₁C, and ``s1_svd`` its SVD. With ``fixed_size``, d₁ and d₂ equal s₁."""
    xp, s1 = problem.xp, s1_c.rows
    row_space = s1_svd.vectors

    # D₁, when d is large: columns drawn by their leverage in S₁C. Only their span is used, so none is rescaled.
    d1 = min(s1 if fixed_size else 2 * s1, problem.k)
    columns = None
    if d1 < problem.k and problem.d > s1:
        rank = count(s1_svd.values > FLOOR * float(s1_svd.values[0]))
        columns = sample_columns(row_space[:, : max(rank, 1)], d1, rng)
    else:
        d1 = problem.k

    # D₂: rows drawn by their approximate leverage in C D₁. That takes a sketch taller than C D₁ is wide.
    d2 = s1 if fixed_size else max(s1, 2 * d1)
    embedding = s1_c if s1 >= 2 * d1 or d2 >= problem.m else sketch_of(problem, 3 * d1, rng)
    sketched_columns = embedding.matrix if columns is None else xp.take(embedding.matrix, columns, axis=1)
    d2_c = sample_rows(problem, sketched_columns, columns, d2, rng)

    # Z₂ minimizes ‖D₂C D₁ Z S₁C − D₂C‖ at rank n. With U a basis of the columns of D₂C D₁ and V of the rows of
    # S₁C, it is (D₂C D₁)⁺ U [Uᴴ D₂C V]ₙ Vᴴ (S₁C)⁺ (Friedland and Torokhti), so Ĉ = C D₁ Z₂ S₁C has the row
    # space of [Uᴴ D₂C V]ₙ Vᴴ. The pseudo-inverses cancel, and are never formed.
    core = d2_c.matrix @ row_space
    if columns is not None:
        core = adjoint(orthonormal(xp.take(d2_c.matrix, columns, axis=1))) @ core
    values, vectors = right_singular(core)
    return Approximation(Factored(values, row_space @ vectors), d2_c.rows)
