"""The best hyperplanes of each fit's sample, and how sure that is.

Trials through minimal subsets are drawn in rounds, and the best few of each round are refitted to their inliers. With a
threshold t, a trial's loss is the sum of min(distance², t²). Without one it is the trimmed sum of squares, of vertical
distances for a regression, until `scale` has found a threshold.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, home, namespace, to_numpy
from ftls_gpu._numerics.linalg import count, like
from ftls_gpu._numerics.stacks import select, take_each
from ftls_gpu._passes.error_model import ErrorModel

from . import scale, subsets
from .sample import Sample
from .sampling import Rows, standardized

#: The chance of a miss that a search may leave.
MOST_CHANCE = 1e-6
#: The rows of a sample; and the entries of a larger one, for a close contest or a column that few rows have.
SAMPLE_ROWS, _LARGER_SAMPLE = 4096, 2**18
_ROWS_A_COLUMN = 16
_ROWS_A_PARAMETER = 10
_FIRST_ROUND, _MOST_SUBSETS = 64, 2**16
# The most multiplications for one fit's subsets, which is about a second's work.
_MOST_WORK = 1.5e9
_REFINED, _STEPS = 8, 4
# The best trials are sought among this many times as many, as a few rows give the same subset again and again.
_REPEATS = 4
# Beyond this many columns, refining a trial takes longer than drawing all of them.
_WIDE = 64
# The distances that exist at once: on the host, they stay in the cache.
_HOST_ENTRIES, _DEVICE_ENTRIES = 2**16, 2**23
# Two trials are distinct if this share of the inliers of one lies more than twice the threshold from the other.
_DISTINCT = 0.05
# A trial does about as well as the best if it lacks less than this share of its score, and less than so many standard
# errors: on all the rows, and on a sample of them.
_CLOSE, _ON_ALL, _ON_A_SAMPLE = 0.1, 2.0, 5.0


class Task(NamedTuple):
    """What the fits of one search share."""

    #: The errors of the columns. The rows bring their own weights and errors.
    model: ErrorModel
    k: int
    #: The number of responses; 0 for planes.
    d: int
    #: In the caller's units, or None to find one.
    threshold: float | None
    #: The unit roundoff of each column's type.
    roundoffs: Array

    @property
    def size(self) -> int:
        """The rows of a minimal subset."""
        return self.k - max(self.d, 1) + self.model.intercept

    @property
    def fewest_rows(self) -> int:
        """With one row more than a subset, any of them could be the outlier."""
        return self.size + 2

    @property
    def sample_rows(self) -> int:
        return max(SAMPLE_ROWS, _ROWS_A_PARAMETER * self.size)

    @property
    def targets(self) -> Array:
        """Hyperplanes that the wanted ones are not orthogonal to."""
        if self.d:
            return np.eye(self.d, self.k + self.model.intercept, self.k - self.d)
        return np.cos(np.arange(self.k + 1.0)[None, :] ** 2 + 1)


class Found(NamedTuple):
    """A row c misses its fit by (c − centre) normals + offsets."""

    normals: Array
    centre: Array
    offsets: Array
    threshold: Array
    #: The chance that no subset lay within a better fit's inliers.
    chance: Array
    #: Whether a distinct fit does about as well.
    has_rival: Array


#: Gives up to so many rows of each fit, and whether those are all.
Sampler = Callable[[int], tuple[Rows, bool]]


@np.errstate(all="ignore")  # A trial that overflows has no inliers.
def run(task: Task, sampler: Sampler) -> Found:
    rows, is_whole = sampler(task.sample_rows)
    sample = standardized(rows, task.model)
    xp = namespace(sample.weights)
    if task.threshold is None:
        sample = standardized(scale.without_dominant_repeats(rows, task.fewest_rows), task.model, sample.units)
        trials, chance = _drawn(task, sample.vertical(task.d), None, is_whole)
        best = sample.normalized(sample.with_rare_columns_fitted(trials[:, :1, ...], task.d))
        best, limit = scale.threshold(sample, best, task.d, task.roundoffs)
        trials = xp.concat([best, _refined(task, sample, trials[:, 1:, ...], limit)], axis=1)
    else:
        limit = (task.threshold * sample.units.distance) ** 2
        trials, chance = _drawn(task, sample, limit, is_whole)
        nearby = [sample.with_rare_columns_fitted(trials[:, :1, ...], task.d)]
        if is_whole and task.k <= _WIDE:  # A refit cannot take in a row that it only just misses.
            nearby += [_toggled(sample, trials[:, j : j + 1, ...], limit, _REFINED // (1 + j)) for j in (0, 1)]
        trials = xp.concat([trials, _refined(task, sample, xp.concat(nearby, axis=1), limit)], axis=1)
    trials = _leaders(task, sample, trials, limit, is_whole)
    has_rival = _has_rival(sample, trials, limit, is_whole, may_be_settled=True)
    if not is_whole and count(has_rival | xp.any(sample.rare_columns(task.k - task.d) < _ROWS_A_COLUMN, axis=1)):
        rows, is_whole = sampler(max(_LARGER_SAMPLE // (task.k + 1), 2 * task.sample_rows))
        rows = rows if task.threshold else scale.without_dominant_repeats(rows, task.fewest_rows)
        sample = standardized(rows, task.model, sample.units)
        trials = xp.concat([sample.with_rare_columns_fitted(trials[:, :1, ...], task.d), trials], axis=1)
        # One at a time, as each takes a weighted copy of the sample.
        trials = xp.concat(
            [_refined(task, sample, trials[:, j : j + 1, ...], limit) for j in range(trials.shape[1])], axis=1
        )
        trials = _leaders(task, sample, trials, limit, is_whole)
        has_rival = _has_rival(sample, trials, limit, is_whole, may_be_settled=False)
    normals, offsets = sample.in_callers_units(trials)
    found = xp.sqrt(limit) / sample.units.distance if task.threshold is None else xp.full_like(limit, task.threshold)
    return Found(normals, sample.units.centre, offsets, found, chance, has_rival)


def _drawn(task: Task, sample: Sample, limit: Array | None, is_whole: bool) -> tuple[Array, Array]:
    """Each fit's best trials, after rounds of subsets until it is sure or the work is spent; and its chance of a miss.

    ``limit`` is the squared threshold.
    """
    xp, width = namespace(sample.weights), sample.columns.shape[1]
    work = max(task.d, 1) * width * task.sample_rows + 3 * task.size**2 * width
    most = int(min(max(_MOST_WORK / work, 1), _MOST_SUBSETS))
    active, first, stop = np.arange(sample.weights.shape[0]), 0, min(_FIRST_ROUND, most)
    trials, finished = _from_all_rows(task, sample), list[tuple[Array, Array, Array]]()
    while True:
        trials = _after_a_round(task, sample, limit, trials, range(first, stop), is_whole)
        chance = subsets.chance_of_none(_fewest_good(sample, trials, limit, is_whole), sample.counts, task.size, stop)
        goes_on = to_numpy((chance > MOST_CHANCE) & (sample.counts >= task.fewest_rows)) & (stop < most)
        done, rest = (like(np.flatnonzero(mask), chance, xp.int64) for mask in (~goes_on, goes_on))
        finished.append((active[~goes_on], xp.take(trials, done, axis=0), xp.take(chance, done)))
        if not goes_on.any():
            break
        active, sample, trials = active[goes_on], sample.of_fits(rest), xp.take(trials, rest, axis=0)
        limit, first, stop = None if limit is None else xp.take(limit, rest), stop, min(3 * stop, most)
    numbers, *pieces = zip(*finished, strict=True)
    places = like(np.argsort(np.concatenate(numbers)), chance, xp.int64)
    trials, chance = (xp.take(xp.concat(piece), places, axis=0) for piece in pieces)
    return trials, chance


def _from_all_rows(task: Task, sample: Sample) -> Array:
    """A trial that needs no clean subset: the fit of all the rows, and then of those nearest to it."""
    xp, ranking = namespace(sample.weights), sample.with_flat_columns_exact(task.k - task.d if task.d else 0)
    z = xp.broadcast_to(like(task.targets, sample.columns), (sample.weights.shape[0], 1, *task.targets.shape))
    z = ranking.normalized(ranking.refitted(z, xp.ones_like(sample.weights[:, None, :], dtype=xp.bool)))
    return _refined(task, ranking, z, None)


def _after_a_round(
    task: Task, sample: Sample, limit: Array | None, trials: Array, numbers: range, is_whole: bool
) -> Array:
    xp, (fits, width, rows) = namespace(trials), sample.columns.shape
    ranking = sample.with_flat_columns_exact(task.k - task.d if task.d else 0)
    entries = _HOST_ENTRIES if xp is np else _DEVICE_ENTRIES
    at_once, scored = (
        max(entries // (fits * width**2), _FIRST_ROUND),
        max(entries // (fits * rows * trials.shape[2]), 16),
    )
    drawn, losses = [], []
    for first in numbers[::at_once]:
        z = ranking.normalized(subsets.hyperplanes(sample, task.targets, first, min(first + at_once, numbers.stop)))
        pieces = (z[:, top : min(top + scored, z.shape[1]), ...] for top in range(0, z.shape[1], scored))
        losses += [_losses(ranking, piece, limit) for piece in pieces]
        drawn.append(z)
    refined, z, loss = _REFINED if width <= _WIDE else 1, xp.concat(drawn, axis=1), xp.concat(losses, axis=1)
    if limit is None:
        z = xp.concat([trials, _refined(task, ranking, _lowest(z, loss, refined), None)], axis=1)
        return _lowest(z, _losses(ranking, z, None), refined + 1)
    trials = _refined(task, sample, xp.concat([trials, _lowest(z, loss, refined)], axis=1), limit)
    trials, z = _leaders(task, sample, trials, limit, is_whole), _lowest(z, loss, _REPEATS * refined)
    # The best trials may all be of one fit, so those that do best on its outliers are refined too.
    outside = ranking._replace(
        weights=select(sample.squares(trials[:, :1, ...])[:, 0, :] > limit[:, None], sample.weights, 0)
    )
    z = _refined(task, sample, _lowest(z, _losses(outside, z, limit), min(refined, 2)), limit)
    return _leaders(task, sample, xp.concat([trials, z], axis=1), limit, is_whole)


def _refined(task: Task, sample: Sample, z: Array, limit: Array | None) -> Array:
    z, kept = sample.normalized(z), scale.kept_rows(sample, z.shape[2])
    for _ in range(_STEPS):
        squares = sample.squares(z)
        inliers = squares <= (scale.trimmed(squares, kept)[1] if limit is None else limit[:, None])[..., None]
        # A threshold that was given defines the best fit, however steep that is.
        z = sample.steadily_refitted(z, inliers, 0 if task.threshold or limit is None else task.d)
    return z


def _scores(squares: Array, limit: Array) -> Array:
    """What each row takes off the greatest loss, from 0 to 1."""
    xp, limit = namespace(squares), limit[:, None, None]
    return 1 - (np.fmin(squares, limit) if xp is np else xp.where(squares < limit, squares, limit)) / limit


def _losses(sample: Sample, z: Array, limit: Array | None) -> Array:
    xp, squares, d = namespace(z), sample.squares(z), z.shape[2]
    if limit is None:
        return scale.trimmed(squares, scale.kept_rows(sample, d))[0]
    if xp is np:  # This is the inner loop.
        return np.fmin(squares, limit[:, None, None], out=squares).sum(axis=2)
    return -xp.sum(_scores(squares, limit), axis=2)


def _lowest(z: Array, losses: Array, count: int) -> Array:
    """The trials of least loss, without repeats."""
    xp, losses = namespace(z), select(losses < math.inf, losses, math.inf)
    order = xp.argsort(losses, axis=1, stable=True)[:, : min(_REPEATS * count, z.shape[1])]
    z = take_each(z, order)
    keys = xp.sum(xp.abs(z @ like(np.sqrt(np.arange(2.0, z.shape[3] + 2)), z)), axis=2)
    is_repeat = xp.abs(keys[:, 1:] - keys[:, :-1]) <= 1e-9 * keys[:, 1:]
    ranks = xp.astype(xp.concat([xp.zeros_like(keys[:, :1], dtype=xp.bool), is_repeat], axis=1), xp.int8)
    return take_each(z, xp.argsort(ranks, axis=1, stable=True)[:, : min(count, z.shape[1])])


def _toggled(sample: Sample, z: Array, limit: Array, count: int) -> Array:
    """Refits of one trial, each with one of the rows nearest to its threshold taken in or left out."""
    xp, squares = namespace(z), sample.squares(z)
    nearness = select(squares > 0, xp.abs(xp.log(squares / limit[:, None, None])), math.inf)[:, 0, :]
    rows = xp.argsort(nearness, axis=1, stable=True)[:, : min(count, squares.shape[2])]
    inliers = (squares <= limit[:, None, None]) != (rows[:, :, None] == xp.arange(squares.shape[2], device=home(z)[1]))
    return sample.refitted(sample.refitted(xp.broadcast_to(z, (*rows.shape, *z.shape[2:])), inliers), inliers)


def _leaders(task: Task, sample: Sample, z: Array, limit: Array, is_whole: bool) -> Array:
    """The best trial, and then each time the best that is distinct from those before it; NaN where there is none."""
    xp, squares = namespace(z), sample.squares(z)
    scores, bound = xp.sum(_scores(squares, limit), axis=2), limit[:, None, None]
    if task.d:  # Hyperplanes that do not involve B are the last resort.
        sizes = xp.abs(z[..., : task.k])
        upright = xp.min(xp.max(sizes[..., -task.d :], axis=3) / xp.max(sizes, axis=3), axis=2) > 1e-6
        scores = xp.where(upright | ~xp.any(upright, axis=1)[:, None], scores, 0.0)
    near, far, leaders = squares <= bound, squares > 4 * bound, list[Array]()
    for _ in range(2 if is_whole else 4):
        best = xp.argmax(scores, axis=1)[:, None]
        leader = take_each(z, best)
        leaders.append(select(take_each(scores, best)[:, 0] > 0, leader, math.nan) if leaders else leader)
        own_near, own_far = take_each(near, best), take_each(far, best)
        distinct = (_rows_in(near & own_far) > _DISTINCT * _rows_in(near)) | (
            _rows_in(far & own_near) > _DISTINCT * _rows_in(own_near)
        )
        scores = xp.where(distinct, scores, 0.0)
    return xp.concat(leaders, axis=1)


def _rows_in(mask: Array) -> Array:
    xp = namespace(mask)
    return xp.sum(xp.astype(mask, xp.float64), axis=2)


def _fewest_good(sample: Sample, trials: Array, limit: Array | None, is_whole: bool) -> Array:
    """The fewest rows of the sample that a better fit could have among its inliers."""
    xp = namespace(trials)
    rows = xp.astype(sample.counts, xp.float64)
    if limit is None:
        good = xp.ceil(rows * (2 / 3))
    else:
        good = xp.sum(_scores(sample.squares(trials[:, :1, ...]), limit)[:, 0, :], axis=1)
        good = xp.ceil(good - 1e-6)
    return good if is_whole else good - 2 * xp.sqrt(good * (1 - good / rows))


def _has_rival(sample: Sample, trials: Array, limit: Array, is_whole: bool, may_be_settled: bool) -> Array:
    """Whether the second of the `_leaders` does about as well as the first; or may, if more rows can settle that."""
    xp, scores = namespace(trials), _scores(sample.squares(trials[:, :2, ...]), limit)
    leads = scores[:, 0, :] - scores[:, 1, :]
    lead, error = xp.sum(leads, axis=1), xp.sqrt(xp.sum(leads * leads, axis=1))
    is_close = (lead <= (_ON_ALL if is_whole else _ON_A_SAMPLE) * error) & xp.any(scores[:, 1, :] > 0, axis=1)
    return (
        is_close if may_be_settled and not is_whole else is_close & (lead <= _CLOSE * xp.sum(scores[:, 0, :], axis=1))
    )
