"""Comparing trials: their losses, the best distinct ones, and whether the best has a rival. See `search` for t2."""

import math

import numpy as np

from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics.linalg import like
from ftls_gpu._numerics.stacks import select, take_each

from . import scale
from .sample import Sample

#: The best trials are sought among this many times as many, as a few rows give the same subset again and again.
SHORTLIST = 4
# Two trials are distinct if this share of the inliers of one lies more than twice the threshold from the other.
_DISTINCT = 0.05
# A trial does about as well as the best if it lacks less than this share of its score, and less than so many standard
# errors: on all the rows, and on a sample of them.
_CLOSE, _ON_ALL, _ON_A_SAMPLE = 0.1, 2.0, 5.0


def losses(sample: Sample, z: Array, t2: Array | None) -> Array:
    """The (fits, trials) losses, only for ordering: MSAC's sum of min(distance², t²), or the trimmed sum of squares."""
    xp, squares = namespace(z), sample.squares(z)
    if t2 is None:
        return scale.trimmed(squares, scale.kept_rows(sample, z.shape[2]))[0]
    if xp is np:  # This is the inner loop.
        return np.fmin(squares, t2[:, None, None], out=squares).sum(axis=2)
    return -xp.sum(_scores(squares, t2), axis=2)


def lowest(z: Array, losses: Array, count: int) -> Array:
    """The ``count`` trials of least loss. Repeats, which have the same generic projection, go to the back."""
    xp, losses = namespace(z), select(losses < math.inf, losses, math.inf)
    z = take_each(z, xp.argsort(losses, axis=1, stable=True)[:, : min(SHORTLIST * count, z.shape[1])])
    keys = xp.sum(xp.abs(z @ like(np.sqrt(np.arange(2.0, z.shape[3] + 2)), z)), axis=2)
    is_repeat = xp.abs(keys[:, 1:] - keys[:, :-1]) <= 1e-9 * keys[:, 1:]
    ranks = xp.astype(xp.concat([xp.zeros_like(keys[:, :1], dtype=xp.bool), is_repeat], axis=1), xp.int8)
    return take_each(z, xp.argsort(ranks, axis=1, stable=True)[:, : min(count, z.shape[1])])


def leaders(sample: Sample, z: Array, t2: Array, responses: int, is_whole: bool) -> Array:
    """The best trial, and then each time the best that is distinct from those before it; NaN where there is none."""
    xp, squares = namespace(z), sample.squares(z)
    scores = xp.sum(_scores(squares, t2), axis=2)
    if responses:  # Hyperplanes that do not involve B are the last resort.
        sizes = xp.abs(z[..., : sample.k])
        involves_b = xp.min(xp.max(sizes[..., -responses:], axis=3) / xp.max(sizes, axis=3), axis=2) > 1e-6
        scores = xp.where(involves_b | ~xp.any(involves_b, axis=1)[:, None], scores, 0.0)
    near, far, found = squares <= t2[:, None, None], squares > 4 * t2[:, None, None], list[Array]()
    for _ in range(2 if is_whole else 4):  # A larger sample may change their order.
        best = xp.argmax(scores, axis=1)[:, None]
        leader = take_each(z, best)
        found.append(select(take_each(scores, best)[:, 0] > 0, leader, math.nan) if found else leader)
        distinct = _many_are_far(near, take_each(far, best)) | _many_are_far(take_each(near, best), far)
        scores = xp.where(distinct, scores, 0.0)
    return xp.concat(found, axis=1)


def has_rival(sample: Sample, z: Array, t2: Array, is_whole: bool, is_final: bool) -> Array:
    """Whether the second of the `leaders` does about as well as the first; or may, if the sample is not final."""
    xp, scores = namespace(z), _scores(sample.squares(z[:, :2, ...]), t2)
    leads = scores[:, 0, :] - scores[:, 1, :]
    lead, error = xp.sum(leads, axis=1), xp.sqrt(xp.sum(leads * leads, axis=1))
    is_close = (lead <= (_ON_ALL if is_whole else _ON_A_SAMPLE) * error) & xp.any(scores[:, 1, :] > 0, axis=1)
    return is_close & (lead <= _CLOSE * xp.sum(scores[:, 0, :], axis=1)) if is_final else is_close


def fewest_inliers_to_win(sample: Sample, z: Array, t2: Array | None, is_whole: bool) -> Array:
    """The fewest inliers that a better fit than the first trial could have, less two standard errors in a sample."""
    xp = namespace(z)
    rows = xp.astype(sample.counts, xp.float64)
    if t2 is None:  # `robust=True` asks for two thirds of the rows to be good.
        good = xp.ceil(rows * (2 / 3))
    else:  # An inlier scores at most 1.
        good = xp.ceil(xp.sum(_scores(sample.squares(z[:, :1, ...]), t2)[:, 0, :], axis=1) - 1e-6)
    return good if is_whole else good - 2 * xp.sqrt(good * (1 - good / rows))


def _scores(squares: Array, t2: Array) -> Array:
    """Each row's MSAC score: 1 on the trial, falling to 0 at the threshold. A NaN scores 0."""
    xp, t2 = namespace(squares), t2[:, None, None]
    return 1 - (np.fmin(squares, t2) if xp is np else xp.where(squares < t2, squares, t2)) / t2


def _many_are_far(near_one: Array, far_from_other: Array) -> Array:
    xp = namespace(near_one)
    far, inliers = (xp.sum(xp.astype(mask, xp.float64), axis=2) for mask in (near_one & far_from_other, near_one))
    return far > _DISTINCT * inliers
