"""The fixed point: the ordinary fit of the inliers, which are the rows within the threshold of that fit."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._models.distances import stacked_residuals
from ftls_gpu._numerics.linalg import count
from ftls_gpu._numerics.stacks import lengths, select
from ftls_gpu._passes.error_model import ErrorModel

_Fit = TypeVar("_Fit")

# Each refit lowers the loss, so only rounding or an intrinsic scatter can make the inliers cycle.
_MOST_REFITS = 300


def settled(
    inliers: Array, refit: Callable[[Array], _Fit], within: Callable[[_Fit], Array]
) -> tuple[_Fit, Array, Array]:
    """Refit from a first (fits, rows) mask. Return the fit, its inliers, and which fits have not settled."""
    xp, earlier = namespace(inliers), inliers
    for step in range(_MOST_REFITS):
        fit = refit(inliers)
        found = within(fit)
        # A fit that failed keeps its rows.
        moves = xp.any(found != inliers, axis=1) & xp.any(found, axis=1)
        is_last = step == _MOST_REFITS - 1
        if is_last or not count(moves & xp.any(found != earlier, axis=1)):
            break
        earlier, inliers = inliers, select(moves, found, inliers)
    return fit, inliers, moves


def are_near(model: ErrorModel, normals: Array, misses: Array, threshold: Array) -> Array:
    """Which rows of each fit are within its threshold, for `stacked_residuals`'s arguments.

    A row of weight zero is not. A row that is not finite is, so that the ordinary fit reports it.
    """
    xp = namespace(misses)
    with np.errstate(all="ignore"):
        distances = lengths(stacked_residuals(model, normals, misses), -1)
    near = (
        ~((distances > threshold[:, None]) & xp.all(xp.isfinite(misses), axis=-1))
        if misses.shape[-1] > 1
        else ~((distances > threshold[:, None]) & xp.isfinite(misses[..., 0]))
    )
    near = select(xp.all(xp.isfinite(normals), axis=(1, 2)) & (threshold < math.inf), near, False)
    return near if model.weights is None else near & (model.weights[..., 0] != 0)
