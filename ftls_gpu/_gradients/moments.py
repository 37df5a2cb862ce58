"""The weighted Gram matrix of each fit's rows about a point, through which shared errors depend on the data."""

from itertools import accumulate, pairwise
from typing import NamedTuple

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

    def centred(self) -> Array:
        """[C − centre, 1], with zeros in the rows that are not used."""
        xp, dtype = namespace(self.centre), self.centre.dtype
        pieces = [xp.astype(part, dtype, copy=False) for part in self.parts]
        pieces += [xp.ones_like(pieces[0][:, :, :1])] * self.intercept
        centre = xp.concat([self.centre, xp.zeros_like(self.centre[:, : int(self.intercept)])], axis=1)
        rows = xp.concat(pieces, axis=2) - centre[:, None, :]
        return rows if self.used is None else select(self.used, rows, 0)

    def weighted(self, rows: Array) -> Array:
        return rows if self.weights is None else rows * namespace(rows).astype(self.weights, rows.dtype)[:, :, None]


def of(rows: Rows) -> Array:
    centred = rows.centred()
    return rows.weighted(centred).mT @ centred


def pulled_back(rows: Rows, symmetric: Array, of_weights: bool) -> list[Array]:
    """The gradients of the weights, if asked for, and of each part; from that of `of` plus its transpose."""
    centred, edges = rows.centred(), list(accumulate((part.shape[2] for part in rows.parts), initial=0))
    images = centred @ symmetric
    first, images = namespace(images).sum(images * centred, axis=2) / 2 if of_weights else None, rows.weighted(images)
    return [first, *(images[:, :, left:right] for left, right in pairwise(edges))]
