"""Keeping the rows of highest priority, block by block. A row's priority is its score over a uniform random number."""

from typing import NamedTuple

import numpy as np

from ftls_gpu._numerics.linalg import Array, like, namespace

from .hashing import uniforms


class Candidates(NamedTuple):
    """Rows in the running for a sample, by descending priority."""

    indices: Array
    scores: Array
    priorities: Array


def candidates(scores: Array, first_row: int, count: int, seed: int) -> Candidates:
    """The best ``count`` of the consecutive rows that have these ``scores``."""
    xp = namespace(scores)
    stop = first_row + scores.shape[0]
    indices = like(np.arange(first_row, stop), scores, xp.int64)
    return best(Candidates(indices, scores, scores / like(uniforms(seed, first_row, stop), scores)), count)


def merged(earlier: Candidates, later: Candidates, count: int) -> Candidates:
    xp = namespace(earlier.scores)
    return best(Candidates(*(xp.concat(pair) for pair in zip(earlier, later, strict=True))), count)


def best(rows: Candidates, count: int) -> Candidates:
    """The ``count`` rows of highest priority. Of equal ones, the first given wins."""
    xp = namespace(rows.scores)
    if xp is np and rows.priorities.size > count:
        # Sort only the contenders. Ties all stay in, so that the earlier row wins as in a full sort.
        contenders = rows.priorities >= np.partition(rows.priorities, -count)[-count]
        rows = Candidates(*(field[contenders] for field in rows))
    order = xp.argsort(-rows.priorities, stable=True)[: min(count, rows.priorities.shape[0])]
    return Candidates(*(xp.take(field, order) for field in rows))
