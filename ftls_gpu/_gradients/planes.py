"""The derivatives of planes: the perturbation of the eigenvectors of the centred Gram matrix, to second order.

An axis moves along each other one by their coupling over their gap. So the normal's derivatives involve only its own
gaps, and stay finite for a round patch. Axes whose spreads are equal do not turn into each other.
"""

from ftls_gpu._common.frameworks import detached
from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics.linalg import identity, nonzero_or_one


def members(moments: Array, axes: Array, spread: Array) -> dict[str, Array]:
    """Arrays that have the derivatives of the members, from the moments about the centroid and the detached fit."""
    xp, k = namespace(moments), axes.shape[1]
    weight, sums = nonzero_or_one(moments[:, k, k]), moments[:, k, :k]
    shift = sums / weight[:, None]
    gram = moments[:, :k, :k] - sums[:, :, None] * shift[:, None, :]
    change = axes @ (gram - detached(gram)) @ axes.mT
    values = spread * spread * detached(weight)[:, None]
    gaps = values[:, :, None] - values[:, None, :]
    is_gap = xp.abs(gaps) > 16 * xp.finfo(gaps.dtype).eps * xp.maximum(values[:, :, None], values[:, None, :])
    inverse_gaps = xp.astype(is_gap, gaps.dtype) / xp.where(is_gap, gaps, 1.0)
    # Row j says how axis j moves along each axis.
    first, own = inverse_gaps * change, xp.linalg.diagonal(change)
    second = inverse_gaps * (first @ change - own[:, :, None] * first)
    second = second - identity(k, first) * (xp.sum(first * first, axis=2) / 2)[:, :, None]
    values = values + own + xp.sum(first * change, axis=2)
    is_flat = spread == 0  # A spread of zero has a corner.
    return {
        "centroid": shift,
        "axes": (first + second) @ axes,
        "spread": xp.sqrt(xp.where(is_flat, 1.0, values / weight[:, None])),
        "cost": values[:, -1],
    }
