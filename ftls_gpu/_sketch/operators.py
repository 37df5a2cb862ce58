"""Drawing sketches, and applying them."""

from typing import NamedTuple

import numpy as np

from .._backends.hashing import SparseSign
from .._linalg import Array, like
from .._problem import Problem

#: Nonzeros a column in a sketch that must keep the rank. With one, two rows that each carry a direction
#: alone can share a bucket, and a direction is lost.
SAFE_NONZEROS = 4


class Sketch(NamedTuple):
    #: S C, or a matrix with the same Gram matrix as C if S would have had as many rows.
    matrix: Array
    #: The rows of S: at most m.
    rows: int


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def sketch_of(problem: Problem, rows: int, rng: np.random.Generator, nonzeros: int = SAFE_NONZEROS) -> Sketch:
    if rows >= problem.m:
        return Sketch(problem.r_factor(), problem.m)
    return Sketch(problem.sketch(SparseSign(rows, min(nonzeros, rows), draw_seed(rng))), rows)


def gaussian(rows: int, columns: int, rng: np.random.Generator, model: Array) -> Array:
    """A matrix that keeps squared norms on average, multiplying from the right."""
    return like(rng.standard_normal((rows, columns)) / columns**0.5, model)
