"""The search of each fit's sample for its best hyperplanes: RANSAC with local optimization.

Trials through minimal subsets are drawn in rounds, and the best few of each round are refitted to their inliers.
``t2`` is each fit's squared threshold in the sample's units, or None for least trimmed squares (LTS), which needs none.
``is_whole`` says that the sample has all of the fits' rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, home, namespace, to_numpy
from ftls_gpu._numerics.linalg import count, like
from ftls_gpu._numerics.stacks import select
from ftls_gpu._passes.error_model import ErrorModel

from . import ranking, scale, subsets
from .sample import Sample
from .sampling import Rows, standardized

#: The chance of a miss that a search may leave.
MOST_CHANCE = 1e-6
SAMPLE_ROWS, _ROWS_A_PARAMETER = 4096, 10
# A larger sample is taken for a close contest, or if a column is nonzero in too few rows.
_LARGER_SAMPLE_ENTRIES, _ROWS_A_COLUMN = 2**18, 16
_FIRST_ROUND, _MOST_SUBSETS = 64, 2**16
# The most multiplications for one fit's subsets, which is about a second's work.
_MOST_WORK = 1.5e9
_REFINED_TRIALS, _REFINING_STEPS = 8, 4
# Beyond this many columns, refining a trial takes longer than drawing all of them.
_WIDE = 64
# In spreads of B, the most that a regression may rise both over the spread of A and over the threshold.
_STEEPEST = 30.0
# The distances that exist at once: on the host, they stay in the cache.
_HOST_ENTRIES, _DEVICE_ENTRIES = 2**16, 2**23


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
        """Starting hyperplanes, (d, width), that the wanted ones are not orthogonal to: for planes, a generic one."""
        if self.d:
            return np.eye(self.d, self.k + self.model.intercept, self.k - self.d)
        return np.cos(np.arange(self.k + 1.0)[None, :] ** 2 + 1)


class Found(NamedTuple):
    """The best trial of each fit, in the caller's units. A row c misses it by (c − centre) normals + offsets."""

    normals: Array
    centre: Array
    offsets: Array
    threshold: Array
    #: The chance that no subset lay within a better fit's inliers.
    chance: Array
    #: Whether a distinct fit does about as well.
    has_rival: Array
    #: (fits, k): each column's typical distance from its centre; and the threshold along it, for a typical row.
    spread: Array
    tolerance: Array

    def is_too_steep(self, x: Array) -> Array:
        """Whether a regression is so steep that B hardly enters its distances. ``x`` is (fits, n, d).

        Refits drift that way if a predictor varies in few rows: each of those that is left out makes the fit steeper.
        """
        xp, n = namespace(x), x.shape[1]
        slopes = xp.abs(x).mT / self.spread[:, n:, None]
        rises = (xp.sum(slopes * run[:, None, :n], axis=2) for run in (self.spread, self.tolerance))
        return xp.any(xp.minimum(*rises) > _STEEPEST, axis=1)


#: Gives up to so many rows of each fit, and whether those are all.
Sampler = Callable[[int], tuple[Rows, bool]]


@np.errstate(all="ignore")  # A trial that overflows has no inliers.
def run(task: Task, sampler: Sampler) -> Found:
    """Search a sample of each fit. If that leaves a contest or a column in doubt, refine on a larger sample."""
    rows, is_whole = sampler(task.sample_rows)
    sample, xp = standardized(rows, task.model), namespace(rows.weights)
    if task.threshold is None:
        sample = standardized(
            scale.without_dominant_repeats(rows, sample.units, task.fewest_rows), task.model, sample.units
        )
    trials, t2, chance = (_by_lts if task.threshold is None else _by_msac)(task, sample, is_whole)
    trials = ranking.leaders(sample, trials, t2, task.d, is_whole)
    has_rival = ranking.has_rival(sample, trials, t2, is_whole, is_final=is_whole)
    if not is_whole and count(has_rival | xp.any(sample.nonzeros(task.k - task.d) < _ROWS_A_COLUMN, axis=1)):
        rows, is_whole = sampler(max(_LARGER_SAMPLE_ENTRIES // (task.k + 1), 2 * task.sample_rows))
        rows = rows if task.threshold else scale.without_dominant_repeats(rows, sample.units, task.fewest_rows)
        sample = standardized(rows, task.model, sample.units)
        trials = xp.concat([sample.with_rare_columns_fitted(trials[:, :1, ...], task.d), trials], axis=1)
        # One at a time, as each takes a weighted copy of the sample.
        refined = [_refined(task, sample, trials[:, j : j + 1, ...], t2) for j in range(trials.shape[1])]
        trials = ranking.leaders(sample, xp.concat(refined, axis=1), t2, task.d, is_whole)
        has_rival = ranking.has_rival(sample, trials, t2, is_whole, is_final=True)
    normals, offsets = sample.in_callers_units(trials)
    threshold = xp.sqrt(t2) / sample.units.distance if task.threshold is None else xp.full_like(t2, task.threshold)
    centre, spread, _ = sample.units
    return Found(normals, centre, offsets, threshold, chance, has_rival, spread, spread * sample.tolerances(t2))


def _by_lts(task: Task, sample: Sample, is_whole: bool) -> tuple[Array, Array, Array]:
    """Search by LTS, of vertical distances in a regression. Return trials, a ``t2`` from the best, and the chance."""
    trials, chance = _ransac(task, sample.vertical(task.d), None, is_whole)
    best = sample.normalized(sample.with_rare_columns_fitted(trials[:, :1, ...], task.d))
    best, t2 = scale.threshold(sample, best, task.d, task.roundoffs)
    return namespace(best).concat([best, _refined(task, sample, trials[:, 1:, ...], t2)], axis=1), t2, chance


def _by_msac(task: Task, sample: Sample, is_whole: bool) -> tuple[Array, Array, Array]:
    """Search with the given threshold, and then around the best trials. Return the same as `_by_lts`."""
    xp, t2 = namespace(sample.weights), (task.threshold * sample.units.distance) ** 2
    trials, chance = _ransac(task, sample, t2, is_whole)
    nearby = [sample.with_rare_columns_fitted(trials[:, :1, ...], task.d)]
    if is_whole and task.k <= _WIDE:  # A refit cannot take in a row that it only just misses.
        nearby += [_toggled(sample, trials[:, j : j + 1, ...], t2, _REFINED_TRIALS // (1 + j)) for j in (0, 1)]
    return xp.concat([trials, _refined(task, sample, xp.concat(nearby, axis=1), t2)], axis=1), t2, chance


def _ransac(task: Task, sample: Sample, t2: Array | None, is_whole: bool) -> tuple[Array, Array]:
    """Each fit's best trials and chance of a miss, after rounds of subsets until that is small or the work is spent."""
    xp, width = namespace(sample.weights), sample.columns.shape[1]
    work = max(task.d, 1) * width * task.sample_rows + 3 * task.size**2 * width  # To score a trial, and to make it.
    most = int(min(max(_MOST_WORK / work, 1), _MOST_SUBSETS))
    active, first, stop = np.arange(sample.weights.shape[0]), 0, min(_FIRST_ROUND, most)
    trials, finished = _from_all_rows(task, sample), list[tuple[Array, Array, Array]]()
    while True:
        trials = _after_a_round(task, sample, t2, trials, range(first, stop), is_whole)
        good = ranking.fewest_inliers_to_win(sample, trials, t2, is_whole)
        chance = subsets.chance_of_none(good, sample.counts, task.size, stop)
        goes_on = to_numpy((chance > MOST_CHANCE) & (sample.counts >= task.fewest_rows)) & (stop < most)
        done, rest = (like(np.flatnonzero(mask), chance, xp.int64) for mask in (~goes_on, goes_on))
        finished.append((active[~goes_on], xp.take(trials, done, axis=0), xp.take(chance, done)))
        if not goes_on.any():
            break
        active, sample, trials = active[goes_on], sample.of_fits(rest), xp.take(trials, rest, axis=0)
        t2, first, stop = None if t2 is None else xp.take(t2, rest), stop, min(3 * stop, most)
    fits, best, chances = zip(*finished, strict=True)
    order = like(np.argsort(np.concatenate(fits)), chance, xp.int64)
    return xp.take(xp.concat(best), order, axis=0), xp.take(xp.concat(chances), order, axis=0)


def _from_all_rows(task: Task, sample: Sample) -> Array:
    """A trial that needs no clean subset: the fit of all the rows, after concentration steps."""
    xp, guarded = namespace(sample.weights), sample.with_flat_columns_exact(task.d)
    z = xp.broadcast_to(like(task.targets, sample.columns), (sample.weights.shape[0], 1, *task.targets.shape))
    z = guarded.normalized(guarded.refitted(z, xp.ones_like(sample.weights[:, None, :], dtype=xp.bool)))
    return _refined(task, guarded, z, None)


def _after_a_round(task: Task, sample: Sample, t2: Array | None, best: Array, numbers: range, is_whole: bool) -> Array:
    """The ``best`` trials so far, updated with those through the subsets of these ``numbers``."""
    xp, guarded = namespace(best), sample.with_flat_columns_exact(task.d)
    z, losses = _drawn(task, guarded, t2, numbers)
    few = _REFINED_TRIALS if sample.columns.shape[1] <= _WIDE else 1
    if t2 is None:
        z = xp.concat([best, _refined(task, guarded, ranking.lowest(z, losses, few), None)], axis=1)
        return ranking.lowest(z, ranking.losses(guarded, z, None), few + 1)
    best = _refined(task, sample, xp.concat([best, ranking.lowest(z, losses, few)], axis=1), t2)
    best, z = ranking.leaders(sample, best, t2, task.d, is_whole), ranking.lowest(z, losses, ranking.SHORTLIST * few)
    # The best trials may all be of one fit, so those that do best on its outliers are refined too.
    is_outlier = sample.squares(best[:, :1, ...])[:, 0, :] > t2[:, None]
    outliers = guarded._replace(weights=select(is_outlier, sample.weights, 0))
    z = _refined(task, sample, ranking.lowest(z, ranking.losses(outliers, z, t2), min(few, 2)), t2)
    return ranking.leaders(sample, xp.concat([best, z], axis=1), t2, task.d, is_whole)


def _drawn(task: Task, sample: Sample, t2: Array | None, numbers: range) -> tuple[Array, Array]:
    """The trials through the subsets of these ``numbers``, and their losses, both made a piece at a time."""
    xp, (fits, width, rows) = namespace(sample.columns), sample.columns.shape
    entries = _HOST_ENTRIES if xp is np else _DEVICE_ENTRIES
    to_draw = max(entries // (fits * width**2), _FIRST_ROUND)
    to_score = max(entries // (fits * rows * max(task.d, 1)), 16)
    trials, losses = [], []
    for first in numbers[::to_draw]:
        z = sample.normalized(subsets.hyperplanes(sample, task.targets, first, min(first + to_draw, numbers.stop)))
        pieces = (z[:, top : min(top + to_score, z.shape[1]), ...] for top in range(0, z.shape[1], to_score))
        losses += [ranking.losses(sample, piece, t2) for piece in pieces]
        trials.append(z)
    return xp.concat(trials, axis=1), xp.concat(losses, axis=1)


def _refined(task: Task, sample: Sample, z: Array, t2: Array | None) -> Array:
    """The trials after a few refits to their inliers; with no ``t2``, to their nearest rows (concentration steps)."""
    z, kept = sample.normalized(z), scale.kept_rows(sample, z.shape[2])
    for _ in range(_REFINING_STEPS):
        squares = sample.squares(z)
        inliers = squares <= (scale.trimmed(squares, kept)[1] if t2 is None else t2[:, None])[..., None]
        # A threshold that was given defines the best regression, however steep that is.
        refitted = sample.refitted_as_regression if task.threshold else sample.refitted_unless_steep
        z = refitted(z, inliers, 0 if t2 is None else task.d)
    return z


def _toggled(sample: Sample, z: Array, t2: Array, count: int) -> Array:
    """Refits of one trial, each with one of the ``count`` rows nearest to its threshold taken in or left out."""
    xp, squares = namespace(z), sample.squares(z)
    nearness = select(squares > 0, xp.abs(xp.log(squares / t2[:, None, None])), math.inf)[:, 0, :]
    rows = xp.argsort(nearness, axis=1, stable=True)[:, : min(count, squares.shape[2])]
    inliers = (squares <= t2[:, None, None]) != (rows[:, :, None] == xp.arange(squares.shape[2], device=home(z)[1]))
    return sample.refitted(sample.refitted(xp.broadcast_to(z, (*rows.shape, *z.shape[2:])), inliers), inliers)
