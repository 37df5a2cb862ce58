"""The weighted Gram matrix of each fit's rows about a point, through which shared errors depend on the data."""

from itertools import accumulate, pairwise
from typing import NamedTuple

from ftls_gpu._common.frameworks import detached
from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics.stacks import select


class Rows(NamedTuple):
    #: A and B, or the points, each (fits, rows, columns).
    parts: tuple[Array, ...]
    #: (fits, rows), or None. Both are finite wherever ``used`` is false.
    weights: Array
    #: Booleans that broadcast to that, or None for all. The other rows may hold anything.
    used: Array
    #: (fits, k): a point near the rows, or zeros with no intercept. It has the type in which derivatives are computed.
    centre: Array
    intercept: bool

    def block(self, fits: slice, rows: slice) -> "Rows":
        weights = None if self.weights is None else self.weights[fits, rows]
        used = None if self.used is None else self.used[fits, rows if self.used.shape[1] > 1 else slice(None)]
        return Rows(
            tuple(part[fits, rows, :] for part in self.parts), weights, used, self.centre[fits, :], self.intercept
        )

    def apart(self) -> Array:
        """C − centre, with zeros in the rows that are not used."""
        xp, dtype = namespace(self.centre), self.centre.dtype
        pieces = [xp.astype(part, dtype, copy=False) for part in self.parts]
        rows = (pieces[0] if len(pieces) == 1 else xp.concat(pieces, axis=2)) - self.centre[:, None, :]
        return self.only_used(rows)

    def centred(self) -> Array:
        """`apart`, and then any column of ones."""
        xp, rows = namespace(self.centre), self.apart()
        return xp.concat([rows, self.only_used(xp.ones_like(rows[:, :, :1]))], axis=2) if self.intercept else rows

    def only_used(self, rows: Array) -> Array:
        return rows if self.used is None else select(self.used, rows, 0)

    def weighted(self, rows: Array) -> Array:
        return rows if self.weights is None else rows * namespace(rows).astype(self.weights, rows.dtype)[:, :, None]


def of(rows: Rows) -> Array:
    centred = rows.centred()
    return rows.weighted(centred).mT @ centred


def change(rows: Rows) -> Array:
    """Zeros that have the derivatives of `of`."""
    return (found := of(rows)) - detached(found)


def pulled_back(rows: Rows, symmetric: Array, of_weights: bool) -> list[Array]:
    """The gradients of the weights, if asked for, and of each part; from that of `of` plus its transpose."""
    xp, apart, k = namespace(symmetric), rows.apart(), rows.centre.shape[1]
    images, first = apart @ (symmetric[:, :k, :k] if rows.intercept else symmetric), None
    if rows.intercept:
        images = rows.only_used(images + symmetric[:, k:, :k])
    if of_weights:
        last = (apart @ symmetric[:, :k, k:] + symmetric[:, k:, k:])[:, :, 0] if rows.intercept else 0
        first = (xp.sum(images * apart, axis=2) + last) / 2
    edges, images = accumulate((part.shape[2] for part in rows.parts), initial=0), rows.weighted(images)
    return [
        first,
        *([images] if len(rows.parts) == 1 else (images[:, :, left:right] for left, right in pairwise(edges))),
    ]
