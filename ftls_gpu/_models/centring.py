"""Fitting an intercept by centring the columns on their weighted means."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array, has_sparse_blocks, to_numpy
from ftls_gpu._numerics.linalg import adjoint, diagonal, gram_of, largest_magnitude, like, norm
from ftls_gpu._passes.adjustment import Adjustment
from ftls_gpu._passes.estimates import Estimates
from ftls_gpu._passes.passes import Passes, PassesView, Product
from ftls_gpu._sketch.operators import sampling_step

# Means whose energy is this many times the rest have lost digits, and are found again.
_LARGE_OFFSET = 1e4
# The rows that give a guess at the means, and the part that they may take of the read that it saves.
_GUESS_ROWS, _GUESS_SHARE = 500, 0.8
# The largest share of a sum of squares that the correction for the true means may remove.
_SMALL_OFFSET = 0.02
# Rows are scaled up to this typical length, so that subtracting the column of ones from ‖C‖²_F costs no digits.
_ROW_LENGTH = 8.0


def means(problem: Problem, adjustment: Adjustment, all_columns: bool = False) -> tuple[Array, float]:
    """The weighted means, and the sum of the weights.

    Unless ``all_columns``, a sparse column gets zero if its mean is below its spread. Such a mean costs no digits, and
    subtracting it would fill the column in. A column with a larger mean is more than half full already.
    """
    k, widths = problem.k, [matrix.shape[1] for matrix in problem.matrices.values()]
    taken = np.repeat([all_columns or not has_sparse_blocks(matrix) for matrix in problem.matrices.values()], widths)
    for attempt in range(2):
        adjusted, last = problem.adjusted(adjustment._replace(ones=True)), _last_axis(problem)
        sums, _, total = adjusted.product(last)
        if (scale := adjusted.passes.scale) != 1.0:  # The squares of the ones may have underflowed.
            sums = adjusted.product(last / scale).normal
        # Without the scale, a sum could overflow where its mean does not.
        scaled_weight = largest_magnitude(sums[k:, :])
        found, weight = adjoint(sums[:k, :])[0, :] / scaled_weight, scaled_weight / scale
        if not attempt and not taken.all():
            taken |= 2 * weight * np.abs(scale * to_numpy(found)) ** 2 > to_numpy(adjusted.column_norms())[:k]
        found = found * like(taken, found)
        adjustment = adjustment._replace(shift=adjustment.shift + found / adjustment.scales)
        removed = weight * norm(scale * found) ** 2
        if removed <= _LARGE_OFFSET * (total - weight * scale * scale - removed):
            break
    return adjustment.shift, weight


def _after_the_means(name: str) -> Any:
    """Make a method that finds the true means, and then runs the pass ``name`` on the centred data."""
    return lambda self, *arguments: getattr(self._settled, name)(*arguments)


class CentredPasses(PassesView):
    """The passes over dense data less its means, which are found on the way where that saves a read.

    Until they are known, a Gram matrix or a product is made about the means of a few rows, beside a column of ones.
    That gives the true means too, and is corrected for them; if the guess was far off, the pass is made again. So those
    rows cannot change the answer. Any other pass has the means found first. This gains 1.7× at 4,000,000×10 (Zen 3).
    """

    def __init__(self, problem: Problem, adjustment: Adjustment) -> None:
        super().__init__(problem.passes, problem.k, problem.prototype)
        self._problem, self._adjustment = problem, adjustment
        self._means: tuple[Array, float] | None = None
        self._gram_source: Passes | None = None
        #: By how much taking the means off the last Gram matrix has magnified its error.
        self._growth = 1.0

    @property
    def means(self) -> tuple[Array, float]:
        """The weighted means and the sum of the weights, found by a pass unless an earlier one gave them."""
        self._means = self._means or means(self._problem, self._adjustment)
        return self._means

    @property
    def scale(self) -> float:
        return self._settled.scale if self._means else 1.0

    @scale.setter
    def scale(self, scale: float) -> None:
        self._settled.scale = scale

    fold = _after_the_means("fold")
    sketch, r_factor, joined = map(_after_the_means, ("sketch", "r_factor", "joined"))
    column_norms, residual, row_norms = map(_after_the_means, ("column_norms", "residual", "row_norms"))
    top_rows, take_rows = map(_after_the_means, ("top_rows", "take_rows"))
    largest_entry, first_nonfinite = map(_after_the_means, ("largest_entry", "first_nonfinite"))

    def gram(self) -> Array:
        return self._gram(lambda passes: passes.gram(), whole=True)

    def single_gram(self) -> Array:
        return self._gram(lambda passes: passes.single_gram(), whole=False)

    def sampled_gram(self, first: int, step: int) -> Array:
        """The Gram matrix of sampled rows, about their own means if no others are known, which only lowers it."""
        return self._gram(lambda passes: passes.sampled_gram(first, step), whole=False)

    def product(self, basis: Array, with_normal: bool = True) -> Product:
        if not self._means and self._guess:
            (passes, _, boost), xp, (k, width) = self._guess, self._problem.xp, basis.shape
            padded = xp.concat([basis / boost, xp.zeros_like(basis[:1, :])])
            with np.errstate(all="ignore"):
                normal, gram, total = passes.product(xp.concat([padded, _last_axis(self._problem)], axis=1))
                weight = largest_magnitude(normal[k:, width:])
                offset, total = normal[:k, width:] / weight**0.5, total - weight
                along = adjoint(offset) @ padded[:k, :]
                lost = xp.abs(along[0, :]) ** 2 > _SMALL_OFFSET * diagonal(gram)[:width]
            if total > weight and not xp.any(lost) and self._learn(offset, weight, total, whole=True):
                normal, gram = normal[:k, :width] - offset @ along, gram[:width, :width] - gram_of(along)
                return Product(normal / boost, gram, (total - norm(offset) ** 2) / boost**2)
        return self._settled.product(basis, with_normal)

    def estimates(self) -> Estimates:
        return (self._settled if self._means or not self._guess else self._guess[0]).estimates()

    def gram_error(self, single: bool = False) -> float:
        source = self._gram_source or self._problem.passes
        return source.gram_error(single) * self._growth

    @cached_property
    def _settled(self) -> Passes:
        return self._problem.adjusted(self._adjustment._replace(shift=self.means[0])).passes

    @cached_property
    def _guess(self) -> tuple[Passes, Array, float] | None:
        """The passes about the means of a few rows, those means, and a power of two by which the data is multiplied."""
        problem, adjustment, k = self._problem, self._adjustment._replace(ones=True), self._problem.k
        estimates, step = problem.adjusted(adjustment).passes.estimates(), sampling_step(problem.m / _GUESS_ROWS)
        if problem.m < k or estimates.sampled_gram(step) - estimates.latency > _GUESS_SHARE * estimates.read:
            return None
        for _ in range(2):  # The spread is known only once a large offset is gone.
            gram = problem.adjusted(adjustment).sampled_gram(0, step)
            if gram is None or not (weight := largest_magnitude(gram[k:, k:])) > 1e-15:
                return None
            adjustment = adjustment._replace(shift=adjustment.shift + gram[k, :k] / weight / adjustment.scales)
            offset = norm(gram[k, :k]) ** 2 / weight
            if offset <= _LARGE_OFFSET * (spread := float(problem.xp.sum(diagonal(gram)[:k])) - offset):
                break
        if not (length := (max(spread, 0.0) / weight) ** 0.5) > 1e-15:
            return None
        boost = 2.0 ** max(int(np.ceil(np.log2(_ROW_LENGTH / length))), 0)
        return problem.adjusted(adjustment._replace(scales=boost * adjustment.scales)).passes, adjustment.shift, boost

    def _gram(self, run: Callable[[Passes], Array], whole: bool) -> Array:
        if not self._means and self._guess:
            (passes, _, boost), k = self._guess, self._problem.k
            with np.errstate(all="ignore"):
                gram = run(passes)
                weight = largest_magnitude(gram[k:, k:])
                offset, total = gram[:k, k:] / weight**0.5, float(self._problem.xp.sum(diagonal(gram)[:k]))
            if self._learn(offset, weight, total, whole):
                centred = gram[:k, :k] - offset @ adjoint(offset)
                # The rows of the guess may be untypical. The largest entry is a lower bound on the norm.
                self._gram_source, self._growth = passes, 1 + 3 * norm(offset) ** 2 / largest_magnitude(centred)
                return centred / boost**2
        self._gram_source, self._growth = self._settled, 1.0
        return run(self._settled)

    def _learn(self, offset: Array, weight: float, total: float, whole: bool) -> bool:
        """Whether the guessed means were near enough. If so, a pass over the ``whole`` data sets the true means.

        ``offset`` is Cᴴ1 / ‖1‖, for C about the guess.
        """
        assert self._guess
        if not (0 < total < 1e100 and weight > 0 and norm(offset) ** 2 <= _SMALL_OFFSET * total):
            return False
        if whole:
            _, shift, boost = self._guess
            self._means = shift + adjoint(offset)[0, :] / weight**0.5 / boost / self._adjustment.scales, weight
        return True


def _last_axis(problem: Problem) -> Array:
    return like(np.arange(problem.k + 1)[:, None] == problem.k, problem.prototype)
