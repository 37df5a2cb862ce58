"""The threshold of a fit that was given none.

The search has then minimized the sum of the least squared distances of most of the rows: least trimmed squares. From
those rows, the next nearest are taken in for as long as each is within some standard deviations of the ones before it
(the MSSE of Bab-Hadiashar and Suter, 1999).
"""

import math
from functools import lru_cache

import numpy as np

from ftls_gpu._common.matrices import Array, home, namespace
from ftls_gpu._numerics.linalg import is_complex, like, real_part
from ftls_gpu._numerics.stacks import counts, select, take_each

from .sample import Sample, Units
from .sampling import Rows

#: The share of normal errors that lies beyond three standard deviations.
TAIL = 0.0027
_KEPT_SHARE, _ROUNDS = 0.6, 4
# The nearest rows of a small sample fit much better than the others would, so there a row is taken in from further out.
_LENIENCE = 0.8
# A row that is repeated in this share of the sample would decide the threshold alone.
_DOMINANT = 0.15


def kept_rows(sample: Sample, d: int) -> Array:
    """How many rows the trimmed sum of squares keeps in each fit (the h of LTS), for trials of d hyperplanes."""
    xp, rows = namespace(sample.weights), sample.counts
    share = xp.astype(_KEPT_SHARE * xp.astype(rows, xp.float64), xp.int64)
    return xp.maximum(share, (rows + sample.columns.shape[1] - d + 1) // 2)


def trimmed(squares: Array, kept: Array) -> tuple[Array, Array]:
    """The sum of each trial's ``kept`` smallest squares, and the largest of those; both (fits, trials)."""
    xp = namespace(squares)
    is_kept = xp.arange(squares.shape[2], device=home(squares)[1]) < kept[:, None, None]
    least = xp.where(is_kept, _ordered(squares), 0.0)
    return xp.sum(least, axis=2), xp.max(least, axis=2)


def threshold(sample: Sample, z: Array, responses: int, roundoffs: Array) -> tuple[Array, Array]:
    """From each fit's best trimmed trial, a better one and the square of its threshold."""
    xp, (_, _, d, width), rows = namespace(z), z.shape, sample.weights.shape[1]
    taken, kept = xp.arange(1, rows + 1, device=home(z)[1]), kept_rows(sample, d)[:, None]
    to_enter, to_stay = (like(table, sample.weights) for table in _cutoffs(rows, width - d, d * (1 + is_complex(z))))
    for _ in range(_ROUNDS):
        squares = sample.squares(z)
        floor, ordered = _floor(sample, z, squares, roundoffs), _ordered(squares)[:, 0, :]
        sums = xp.cumulative_sum(ordered, axis=1)
        following = xp.concat([ordered[:, 1:], xp.full_like(ordered[:, :1], math.inf)], axis=1)
        # Growth stops where the next row is too far for the variance of those that were taken.
        stops = (taken >= kept) & ~((following <= xp.maximum(sums * to_enter, floor[:, None])) & (following < math.inf))
        last = xp.argmax(xp.astype(stops, xp.int8), axis=1)[:, None]
        t2 = xp.maximum(take_each(sums * to_stay, last)[:, 0], floor)
        z = sample.refitted_unless_steep(z, squares <= take_each(ordered, last)[:, :, None], responses)
    return z, t2


def with_scatter(freedom: int) -> float:
    """The threshold of a fit whose scatter makes χ² equal its degrees of freedom.

    It grows from three to four standard deviations with the rows, so that the tails that it cuts off take less from the
    scatter than a part of its standard error.
    """
    import scipy.special

    return -float(scipy.special.stdtrit(freedom, min(max(0.04 / math.sqrt(freedom), 6e-5), TAIL) / 2))


def without_dominant_repeats(rows: Rows, units: Units, fewest: int) -> Rows:
    """The rows, with the commonest one repeated no more often than the next, if it is a large share of them."""
    xp, size, used = namespace(rows.values), rows.values.shape[1], rows.weights > 0
    place = xp.arange(size, device=home(used)[1])
    # Equal rows have equal keys, and others hardly ever.
    centre, spread = units.centre[:, :, None], units.spread[:, :, None]
    columns = ((rows.values[:, :, j] - centre[:, j, :]) / spread[:, j, :] for j in range(rows.values.shape[2]))
    reals = (real_part(column * (1 + 0.7j)) if is_complex(column) else column for column in columns)
    keys = select(used, sum(column * math.log(j + 2.5) for j, column in enumerate(reals)), math.inf)
    order = xp.argsort(keys, axis=1, stable=True)
    keys = take_each(keys, order)
    is_new = xp.concat([xp.ones_like(used[:, :1]), keys[:, 1:] != keys[:, :-1]], axis=1) | (keys == math.inf)
    starts = xp.sort(xp.where(is_new, place, size), axis=1)  # The runs of equal keys, followed by empty ones.
    lengths = xp.concat([starts[:, 1:], xp.full_like(starts[:, :1], size)], axis=1) - starts
    longest = xp.argmax(lengths, axis=1)[:, None]
    first, most = take_each(starts, longest), take_each(lengths, longest)
    allowed, count = xp.max(xp.where(place == longest, 0, lengths), axis=1, keepdims=True), counts(used)[:, None]
    dominates = xp.astype(most, xp.float64) > _DOMINANT * xp.astype(count, xp.float64)
    is_spare = dominates & (count - most + allowed >= fewest) & (place >= first + allowed) & (place < first + most)
    return rows._replace(weights=select(~take_each(is_spare, xp.argsort(order, axis=1)), rows.weights, 0))


def _ordered(squares: Array) -> Array:
    xp = namespace(squares)
    return xp.sort(select(squares < math.inf, squares, math.inf), axis=2, stable=False)


def _floor(sample: Sample, z: Array, squares: Array, roundoffs: Array) -> Array:
    """The least squared threshold: one that no row passes by its rounding alone, unless that is extreme."""
    xp, rounding = namespace(z), sample.rounding(z, roundoffs)
    typical = trimmed(select(squares < math.inf, rounding, math.inf), kept_rows(sample, z.shape[2]))[1][:, 0]
    of_exact_rows = xp.max(select(squares <= rounding, rounding, 0), axis=2)[:, 0]
    floor = xp.maximum(typical, xp.minimum(4 * of_exact_rows, 1e8 * typical))
    return floor if z.shape[2] > 1 or is_complex(z) else xp.maximum(floor, _grid_floor(sample, z, squares, floor))


def _grid_floor(sample: Sample, z: Array, squares: Array, floor: Array) -> Array:
    """A squared threshold just beyond the rows that are off by one step of data that was rounded to a grid; or zero.

    Most rows of such data may lie exactly on a fit, and the others on both sides of it are no outliers.
    """
    xp, k, squares = namespace(z), sample.k, squares[:, 0, :]
    values = _ordered(xp.where((sample.weights > 0)[:, None, :], sample.columns[:, :k, :], math.inf))
    gaps = values[:, :, 1:] - values[:, :, :-1]
    steps = xp.min(select(gaps > 0, gaps, math.inf), axis=2)
    step = xp.max(select(steps < math.inf, steps, 0) * xp.abs(z[:, 0, 0, :k]), axis=1, keepdims=True)
    misses = sample.misses(z)[:, 0, 0, :]
    is_off = (xp.abs(misses) <= 1.2 * step) & (xp.abs(misses) > 0.2 * step) & (squares > floor[:, None])
    on_both_sides = xp.any(is_off & (misses > 0), axis=1) & xp.any(is_off & (misses < 0), axis=1)
    is_grid = on_both_sides & (20 * counts(is_off) >= sample.counts)
    return select(is_grid, 1.5 * xp.max(select(is_off, squares, 0), axis=1), 0)


@lru_cache(16)
def _cutoffs(rows: int, size: int, parts: int) -> tuple[Array, Array]:
    """For 1 to ``rows`` rows, the multiples of their sum of squares within which one more enters, and they all stay.

    ``size`` rows determine a fit, and a squared distance is a sum of so many ``parts``.
    """
    import scipy.special

    freedom = np.maximum(np.arange(1, rows + 1) - size, 1)
    # The rows within a threshold have less than the whole variance.
    within = scipy.special.chdtr(parts + 2, scipy.special.chdtri(parts, TAIL)) / (1 - TAIL)
    to_stay = scipy.special.fdtri(parts, parts * freedom, 1 - TAIL) / freedom / within
    return to_stay * (1 + _LENIENCE * (size + 1) / freedom) ** 2, to_stay
