"""The derivatives of planes: the perturbation of the eigenvectors of the centred Gram matrix, to second order.

An axis moves along each other one by their coupling over their gap. So the normal's derivatives involve only its own
gaps, and stay finite for a round patch. Axes whose spreads are equal do not turn into each other.
"""

import math
from collections.abc import Sequence

from ftls_gpu._common.frameworks import detached
from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics.linalg import identity, nonzero_or_one

MEMBERS = "centroid", "axes", "spread", "cost"


def changes(change: Array, weight: Array, axes: Array, spread: Array, remainder: Array) -> tuple[Array, ...]:
    """Zeros that have the derivatives of the `MEMBERS`.

    ``change`` is `moments.change` about the rounded centroid, which lacks the ``remainder``. The rest is the fit.
    """
    xp, k, wide_axes = namespace(change), axes.shape[1], _about_the_centroid(axes, remainder)
    values, weight = spread * spread * weight[:, None], nonzero_or_one(weight + change[:, k, k])[:, None]
    sums, inverse_gaps = change[:, k, :k] - remainder * change[:, k, k:], _inverse_gaps(values)
    shift, along = sums / weight, axes @ sums[:, :, None]
    change = wide_axes @ change @ wide_axes.mT - along * along.mT / weight[:, :, None]
    # Row j says how axis j moves along each axis.
    first, own = inverse_gaps * change, xp.linalg.diagonal(change)
    moves = inverse_gaps * (change + first @ change - own[:, :, None] * first)
    moves = moves - identity(k, first) * (xp.sum(first * first, axis=2) / 2)[:, :, None]
    rise = own + xp.sum(first * change, axis=2)
    spread = xp.sqrt(xp.where(spread == 0, 1.0, (values + rise) / weight))  # A spread of zero has a corner.
    return shift, moves @ axes, spread - detached(spread), rise[:, -1]


def pulled_back(gradients: Sequence[Array], weight: Array, axes: Array, spread: Array, remainder: Array) -> Array:
    """The gradient of the argument of `changes`, from those of its results, which may be None. It is of first order."""
    xp, k, (of_centroid, of_axes, of_spread, of_cost) = namespace(axes), axes.shape[1], gradients
    weight, eye, wide_axes = (
        nonzero_or_one(weight)[:, None],
        identity(k + 1, axes),
        _about_the_centroid(axes, remainder),
    )
    turns = xp.zeros_like(axes) if of_axes is None else _inverse_gaps(spread * spread * weight) * (of_axes @ axes.mT)
    last_row: Array = None
    if of_cost is not None:
        turns = turns + of_cost[:, None, None] * (eye[k - 1, :k, None] * eye[:k, :k])
    if of_spread is not None:
        shares = xp.where(spread == 0, 0.0, of_spread) / (2 * weight)
        turns = turns + eye[:k, :k] * (shares / nonzero_or_one(spread))[:, :, None]
        last_row = -xp.sum(shares * spread, axis=1, keepdims=True) * eye[k, :]
    if of_centroid is not None:
        shares = (
            of_centroid @ eye[:k, :] - xp.sum(of_centroid * remainder, axis=1, keepdims=True) * eye[k, :]
        ) / weight
        last_row = shares if last_row is None else last_row + shares
    found = wide_axes.mT @ turns @ wide_axes
    return found if last_row is None else found + eye[:, k:] * last_row[:, None, :]


def _about_the_centroid(axes: Array, remainder: Array) -> Array:
    """The axes as hyperplanes through the true centroid."""
    return namespace(axes).concat([axes, -(axes @ remainder[:, :, None])], axis=2)


def _inverse_gaps(values: Array) -> Array:
    xp, gaps = namespace(values), values[:, :, None] - values[:, None, :]
    return 1 / xp.where(xp.abs(gaps) > 16 * xp.finfo(gaps.dtype).eps * values[:, :, None], gaps, math.inf)
