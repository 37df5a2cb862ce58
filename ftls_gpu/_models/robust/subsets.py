"""Minimal subsets: as many rows as determine a fit, drawn by the row hash, so that every back end has the same ones."""

import numpy as np

from ftls_gpu._common.matrices import Array, home, namespace
from ftls_gpu._numerics.linalg import like, nonzero_or_one
from ftls_gpu._numerics.stacks import conjugate
from ftls_gpu._passes.hashing import uniforms

from .sample import Sample

_SEED = 0xD1CE
# A row is dependent on those before it if this little of its squared length is left.
_DEPENDENT = 1e-22


def hyperplanes(sample: Sample, targets: Array, first: int, stop: int) -> Array:
    """A trial through each of the subsets from ``first`` to ``stop``: the one nearest to the d×width ``targets``."""
    xp, (fits, width, rows), d = namespace(sample.columns), sample.columns.shape, len(targets)
    first_rows = rows * xp.arange(fits, device=home(sample.weights)[1])
    places = _drawn(sample.counts, width - d, first, stop) + first_rows[:, None]
    # The axes are: column, row of the subset, subset. Operations along the last are fast.
    flat = xp.reshape(xp.permute_dims(sample.columns, (1, 0, 2)), (width, -1))
    left = conjugate(xp.reshape(xp.take(flat, xp.reshape(places, (-1,)), axis=1), (width, width - d, -1)))
    left = left / xp.sqrt(nonzero_or_one(_squares(left)))
    left = xp.concat([left, xp.broadcast_to(like(targets.T[:, :, None], left), (width, d, left.shape[2]))], axis=1)
    for _ in range(width - d):  # Gram-Schmidt: what is left of the targets is orthogonal to the subset's rows.
        row, left = left[:, :1, :], left[:, 1:, :]
        square = _squares(row)
        inverse = xp.astype(square > _DEPENDENT, square.dtype) / nonzero_or_one(square)
        left = left - row * (xp.sum(conjugate(row) * left, axis=0) * inverse)
    return xp.reshape(xp.permute_dims(left, (2, 1, 0)), (fits, stop - first, d, width))


def chance_of_none(good: Array, rows: Array, size: int, subsets: int) -> Array:
    """The chance that none of so many subsets of this ``size`` lies within some ``good`` rows of all the ``rows``."""
    xp, taken = namespace(good), like(np.arange(size), good)
    shares = xp.maximum(good[:, None] - taken, 0.0) / xp.maximum(xp.astype(rows, good.dtype)[:, None] - taken, 1.0)
    return (1 - xp.exp(xp.sum(xp.log(xp.minimum(shares, 1.0)), axis=1))) ** subsets


def _drawn(rows: Array, size: int, first: int, stop: int) -> Array:
    """Distinct places below each fit's ``rows``, shaped (size, fits, subsets), by Floyd's method."""
    xp = namespace(rows)
    shares = like(1 - uniforms(_SEED, first * size, stop * size).reshape(-1, size).T, rows, xp.float64)
    places = xp.zeros((0, rows.shape[0], stop - first), dtype=xp.int64, device=home(rows)[1])
    for j in range(size):
        top = xp.maximum(rows - size + j, 0)[:, None]
        drawn = xp.astype(shares[j, :] * xp.astype(top + 1, xp.float64), xp.int64)
        drawn = xp.where(xp.any(places == drawn, axis=0), top, drawn) if j else drawn
        places = xp.concat([places, drawn[None, ...]])
    return places


def _squares(vectors: Array) -> Array:
    xp = namespace(vectors)
    return xp.sum(xp.abs(vectors) ** 2, axis=0)
