"""The fixed point: the ordinary fit of the inliers, which are the rows within the threshold of that fit."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from typing import TypeVar

import numpy as np

from ftls_gpu._common.matrices import Array, namespace, to_numpy
from ftls_gpu._models.distances import stacked_residuals
from ftls_gpu._numerics.stacks import counts, lengths, select
from ftls_gpu._passes.error_model import ErrorModel

_Fit = TypeVar("_Fit")

# Each refit lowers the loss, so only rounding or an intrinsic scatter can make the inliers cycle.
_MOST_REFITS, _MOST_CYCLES = 300, 4


def settled(
    inliers: Array, refit: Callable[[Array], _Fit], within: Callable[[_Fit], Sequence[Array]]
) -> tuple[_Fit, Array]:
    """Refit until a (fits, rows) mask stays as it is. Return the last refit, and which fits have not settled.

    ``within`` gives the next mask in blocks of rows, which are written over ``inliers`` in place.
    """
    xp, fit, history = namespace(inliers), refit(inliers), list[list[int]]()
    while True:
        pieces = within(fit)
        edges = list(accumulate((piece.shape[1] for piece in pieces), initial=0))
        blocks = [(piece, slice(top, end)) for piece, top, end in zip(pieces, edges, edges[1:], strict=False)]
        changes, sizes = sum(counts(piece != inliers[:, rows]) for piece, rows in blocks), sum(map(counts, pieces))
        moves = (changes > 0) & (sizes > 0)  # A fit that failed keeps its rows.
        # The same two totals, again and again, are taken for a cycle.
        history.append(to_numpy(xp.stack([xp.sum(select(moves, total, 0)) for total in (changes, sizes)])).tolist())
        if not history[-1][0] or len(history) == _MOST_REFITS or history.count(history[-1]) > _MOST_CYCLES:
            return fit, moves
        for piece, rows in blocks:
            inliers[:, rows] = select(moves, piece, inliers[:, rows])
        del pieces, blocks
        fit = refit(inliers)


def are_near(model: ErrorModel, normals: Array, misses: Array, threshold: Array, parts: Sequence[Array]) -> Array:
    """Which rows of each fit are within its threshold, for `stacked_residuals`'s arguments.

    A row of weight zero is not. A row whose ``parts`` are not finite is, so that the ordinary fit reports it.
    """
    xp = namespace(misses)
    with np.errstate(all="ignore"):
        distances = lengths(stacked_residuals(model, normals, misses), -1)
    near = ~(distances > threshold[:, None])
    if xp is not np or not np.isfinite(misses).all():  # The miss of a finite row may overflow too.
        is_finite = reduce(operator.and_, (xp.all(xp.isfinite(part), axis=-1) for part in parts))
        near = ~is_finite | (near & xp.all(xp.isfinite(misses), axis=-1))
    near = select(xp.all(xp.isfinite(normals), axis=(1, 2)) & (threshold < math.inf), near, False)
    return near if model.weights is None else near & (model.weights[..., 0] != 0)
