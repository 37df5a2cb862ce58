"""The R factors of many fits, in any array library.

A set of rows is summarized by an *origin* o near them, and the triangular factor of √w [1, C − o]. Its first row holds
the total weight and the mean, and the rest is the factor of the centred rows. Subtracting o is exact for data far from
zero, so no digit is lost to the offset. Without an intercept, o and the first column are zero.

Two summaries merge by moving one to the other's origin, which changes only its first row, and factoring the two
triangles.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, home, is_cupy, namespace, stored_entries
from ftls_gpu._numerics.linalg import nonzero_or_one
from ftls_gpu._numerics.stacks import is_first_largest, select
from ftls_gpu._process import devices

from .batch import Batch, Gathered, take_rows
from .layouts import Groups, Neighbors

# The entries of a block: enough to hide Python's overhead, and few enough for the cache.
_FEWEST_ENTRIES, _MOST_ENTRIES = 2**15, 2**20
# Solving a block takes up to ten arrays of its size, and all should stay under a tenth of the data.
_BLOCKS = 120
# On a GPU, with cuSOLVER's workspace for each matrix, a block's arrays take up to about half of this for each entry.
_GPU_BYTES_AN_ENTRY, _MOST_GPU_ENTRIES = 800, 2**23


class Factors(NamedTuple):
    """The summaries of many sets of rows: each has an origin o, the R factor of √w [1, C − o], and a row count."""

    origin: Array
    #: Not finite if a row of the fit is not.
    r: Array
    #: The number of rows of nonzero weight.
    rows: Array

    def at(self, fits: slice) -> "Factors":
        return Factors(*(field[fits, ...] for field in self))

    def taken(self, places: Array) -> "Factors":
        return Factors(*(take_rows(field, places) for field in self))


def joined(pieces: Sequence[Factors]) -> Factors:
    """The fits of all the pieces, one after the other."""
    return pieces[0] if len(pieces) == 1 else Factors(*map(namespace(pieces[0].r).concat, zip(*pieces, strict=True)))


def block_entries(batch: Batch) -> int:
    if frameworks.is_array(batch.parts[0]):  # A trace would repeat the code for each block.
        return 2**48
    if is_cupy(batch.parts[0]):
        # Every array operation is a launch, whatever its size, so blocks are as large as the free memory allows.
        return min(max(int(devices.free_bytes() / _GPU_BYTES_AN_ENTRY), _FEWEST_ENTRIES), _MOST_GPU_ENTRIES)
    # An index of neighbours is input too, and often the larger part. Its blocks also hold the gathered rows.
    of_index = (
        stored_entries(batch.order) // 3
        if isinstance(batch.layout, Neighbors | Groups) and batch.order is not None
        else 0
    )
    return min(max((sum(map(stored_entries, batch.parts)) + of_index) // _BLOCKS, _FEWEST_ENTRIES), _MOST_ENTRIES)


def chunks(batch: Batch, entries: int) -> Iterator[Array]:
    """Yield the fits' indices, in sets of similar height that each make a block of about ``entries`` entries."""
    sizes, width = batch.sizes, batch.k + 1
    by_size = np.argsort(sizes, kind="stable") if sizes.strides[0] else None
    first = 0
    while first < batch.count:
        height = int(sizes[first if by_size is None else by_size[first]])
        last = min(first + max(entries // (width * (height + 2 * width)), 1), batch.count)
        if by_size is None:
            fits = np.arange(first, last)
        else:
            fits = by_size[first:last]
            fits = fits[sizes[fits] <= 2 * height]
        yield fits
        first += len(fits)


def of_all(batch: Batch) -> Iterator[tuple[Array, Factors]]:
    """Yield the indices and factors of all the fits, a bounded number at a time."""
    entries = block_entries(batch)
    found = ((fits, _of_rows(batch, fits, int(batch.sizes[fits].max()))) for fits in chunks(batch, entries))
    return _regrouped(found, entries // (batch.k + 1) ** 2)


def in_order(batch: Batch) -> Factors:
    """The factors of all the fits at once."""
    numbers, pieces = zip(*of_all(batch), strict=True)
    fits = np.concatenate(numbers)
    return joined(pieces) if np.all(np.diff(fits) == 1) else joined(pieces).taken(batch.beside(np.argsort(fits)))


def centred(gathered: Gathered, intercept: bool) -> tuple[Array, Array]:
    """The origin of each fit, and a new stack of the matrices √w [1, C − o]. Without an intercept they are √w C.

    The origin is the mean, found as a correction to the heaviest row, so that a constant column is centred exactly.
    """
    xp, weights = namespace(gathered.rows), gathered.weights
    stack = _joined(gathered.parts, intercept)
    values = stack[:, :, int(intercept) :]
    origin = xp.zeros_like(values[:, 0, :])
    if intercept and weights is None:
        origin = values[:, 0, :] + xp.sum(values - values[:, :1, :], axis=1) / values.shape[1]
    elif intercept:
        heaviest = xp.sum(_laid_out_as(values, is_first_largest(weights)) * values, axis=1, keepdims=True)
        shares = _laid_out_as(values, weights / nonzero_or_one(xp.sum(weights, axis=1))[:, None])
        origin = heaviest[:, 0, :] + xp.sum(shares * (values - heaviest), axis=1)
    if intercept:
        stack -= xp.concat([xp.zeros_like(origin[:, :1]), origin], axis=1)[:, None, :]
    if weights is not None:
        stack *= _laid_out_as(stack, xp.sqrt(weights))
    return origin, stack


def merged(batch: Batch, *parts: Factors) -> Factors:
    """The factors of the union of several sets of rows, for each fit, about the origin of the heaviest set."""
    xp, pieces = namespace(parts[0].r), []
    origin, most = parts[0].origin, xp.abs(parts[0].r[:, 0, 0])
    for part in parts[1:]:
        weight = xp.abs(part.r[:, 0, 0])
        origin, most = select(most >= weight, origin, part.origin), xp.maximum(most, weight)
    for part in parts:
        lead = part.r[:, :1, :1]
        moved = part.r[:, :1, 1:] + lead * (part.origin - origin)[:, None, :]
        pieces += [xp.concat([lead, moved], axis=-1), part.r[:, 1:, :]]
    rows = reduce(operator.add, (part.rows for part in parts))
    return Factors(origin, batch.r_factors(_on_top_of_each_other(pieces)), rows)


def _on_top_of_each_other(pieces: Sequence[Array]) -> Array:
    xp, (fits, _, k) = namespace(pieces[0]), pieces[0].shape
    if xp is not np:
        return xp.concat(pieces, axis=1)
    out = np.empty((fits, sum(piece.shape[1] for piece in pieces), k), pieces[0].dtype, order="F")
    return np.concatenate(pieces, axis=1, out=out)


def _regrouped(pieces: Iterator[tuple[Array, Factors]], count: int) -> Iterator[tuple[Array, Factors]]:
    """Join the pieces until each has up to ``count`` fits. Factors are smaller than rows, so more fit in a block."""
    for first in pieces:
        group, total = [first], len(first[0])
        while total + len(first[0]) <= count and (piece := next(pieces, None)):
            group.append(piece)
            total += len(piece[0])
        fits, factors = zip(*group, strict=True)
        first = np.concatenate(fits), joined(factors)
        del group, factors
        yield first


def _joined(parts: tuple[Array, ...], with_ones: bool) -> Array:
    """A copy of the parts side by side. On NumPy the longer of the first two axes is contiguous."""
    xp, (fits, rows, _) = namespace(parts[0]), parts[0].shape
    ones = xp.ones(1, dtype=parts[0].dtype, device=home(parts[0])[1])
    pieces = [xp.broadcast_to(ones, (fits, rows, 1))] * with_ones + list(parts)
    if xp is not np:
        return xp.concat(pieces, axis=2)
    k = sum(piece.shape[2] for piece in pieces)
    out = np.empty((k, rows, fits), ones.dtype).T if fits > rows else np.empty((fits, k, rows), ones.dtype).mT
    return np.concatenate(pieces, axis=2, out=out)


def _laid_out_as(stack: Array, by_row: Array) -> Array:
    """Turn (fits, rows) numbers into (fits, rows, 1), with the stack's type and memory order."""
    xp = namespace(stack)
    if xp is np and stack.strides[0] < stack.strides[1]:
        by_row = np.asfortranarray(by_row)
    return xp.astype(by_row, stack.dtype, copy=False)[:, :, None]


def of_gathered(batch: Batch, gathered: Gathered) -> Factors:
    xp, (origin, stack) = batch.xp, centred(gathered, batch.model.intercept)
    r = batch.r_factors(stack)
    if not batch.model.intercept:
        r = xp.concat([xp.zeros_like(r[:, :, :1]), r], axis=2)
        r = xp.concat([xp.zeros_like(r[:, :1, :]), r], axis=1)
    return Factors(origin, r, gathered.rows)


def _of_rows(batch: Batch, fits: Array, height: int) -> Factors:
    step, height = max(block_entries(batch) // (len(fits) * (batch.k + 1)), 4 * batch.k), max(height, 1)
    blocks = (batch.gathered(fits, top, min(top + step, height)) for top in range(0, height, step))
    return reduce(partial(merged, batch), (of_gathered(batch, block) for block in blocks))


#: Solves some fits from their factors and their numbers.
Solve = Callable[[Factors, Array], dict[str, Array]]
