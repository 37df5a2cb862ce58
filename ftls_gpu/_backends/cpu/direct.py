"""Arithmetic on a row where it lies, for passes that do too little with it to repay a copy to a tile.

``vector`` and ``out`` are flat, and the slab's first column meets their entry ``at``. A strided slab
must have contiguous rows, and nothing is scaled.
"""

from typing import Any

import numpy as np

from ..._linalg import Array
from .compiler import inner
from .sources import Compressed, Strided
from .tiles import by_type, unsigned


@inner
def dot_and_energy(slab: Strided, row: int, vector: Array, at: int) -> tuple[float, float]:
    """The row's product with ``vector``, and its squared norm."""
    first = slab.offset + row * slab.row_step
    dot = energy = 0.0
    for j in range(slab.columns):
        value: Any = np.float64(slab.values[unsigned(first + j)])
        dot += value * vector[unsigned(at + j)]
        energy += value * value
    return dot, energy


def _add_strided(slab: Strided, row: int, factor: float, out: Array, at: int) -> None:
    first = slab.offset + row * slab.row_step
    for j in range(slab.columns):
        out[unsigned(at + j)] += factor * slab.values[unsigned(first + j)]


def _add_compressed(slab: Compressed, row: int, factor: float, out: Array, at: int) -> None:
    for p in range(slab.pointers[unsigned(row)], slab.pointers[unsigned(row + 1)]):
        out[unsigned(at + slab.indices[unsigned(p)])] += factor * slab.values[unsigned(p)]


#: ``out[at:] += factor * slab[row]``
add_row = by_type(_add_strided, Strided, _add_compressed)
