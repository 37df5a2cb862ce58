"""A test of whether the size of the residuals changes with the level in a way that the fit's errors do not model.

A result keeps no data, so the fit takes the predictions and responses of a few hundred evenly spaced rows. They are
judged when a summary asks, by Spearman's rank correlation of each residual's size with its corrected response. That
leaves one number, which is all that is stored.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array, computed, is_dask, is_sparse, namespace, to_numpy
from ftls_gpu._models.distances import distances
from ftls_gpu._numerics.linalg import is_complex, like
from ftls_gpu._passes.error_model import ErrorModel

_MOST_ROWS, _FEWEST_ROWS = 512, 15
# Wider fits are not calibrations, and would have to keep more.
_MOST_COLUMNS = 32
# A change is plain if chance gives such a correlation once in 1,000 fits, and the sizes differ by this factor.
_PLAIN_SCORE, _PLAIN_RATIO = 3.3, 1.5


@dataclass(frozen=True)
class Sample:
    """Evenly spaced rows of a fit, as far as the test needs them."""

    model: ErrorModel
    x: Array
    intercept: Array
    #: A X and B, in every ``step``-th row.
    products: Array
    responses: Array
    step: int

    def detached(self) -> "Sample":
        """The sample with its own copy of its rows' weights and errors."""
        tables = {"weights": self.model.weights, "by_row": self.model.by_row}
        own = {name: table[:: self.step, :].copy() for name, table in tables.items() if table is not None}
        return replace(self, model=replace(self.model, **own), step=1)

    def trend(self) -> float | None:
        """The mean residual size in the top third of the levels over that in the lowest; None if no change is plain."""
        model, tables = self.model, {"weights": self.model.weights, "by_row": self.model.by_row}
        own = {name: to_numpy(computed(table[:: self.step, :])) for name, table in tables.items() if table is not None}
        x, intercept, products, responses = map(to_numpy, (self.x, self.intercept, self.products, self.responses))
        (n, d), misses = x.shape, products + intercept - responses
        with np.errstate(all="ignore"):
            residuals, corrections = distances(replace(model, **own), np.vstack([x, -np.eye(d)]), misses)
            if model.level is not None:
                residuals = residuals / (np.hstack([products / x, responses]) @ model.level[:2, None] + model.level[2])
        used = own["weights"][:, 0] > 0 if "weights" in own else slice(None)
        levels, sizes = (responses - corrections[:, n:])[used], np.abs(residuals[used])
        # The residuals of an exact fit are rounding, which does grow with the level.
        rounding = (
            100 * np.finfo(responses.dtype).eps * np.max((np.abs(responses) + np.abs(products))[used], 0, initial=0)
        )
        real = np.flatnonzero(np.abs(misses[used]).max(axis=0, initial=0) > rounding)
        found = [_change(level, sizes[:, j]) for j in real for level in (levels[:, j], np.abs(levels[:, j]))]
        score, ratio = max(found, default=(0.0, 1.0))
        return ratio if score > _PLAIN_SCORE and not 1 / _PLAIN_RATIO < ratio < _PLAIN_RATIO else None


def sample_of(problem: Problem, model: ErrorModel, x: Array, intercept: Array) -> Sample | None:
    """Sample a fit's rows. None for few rows, wide, complex, sparse or Dask data, or errors across rows."""
    A, B = problem.matrices.values()
    if problem.m < _FEWEST_ROWS or problem.k > _MOST_COLUMNS or model.across_rows is not None or is_complex(x):
        return None
    if not problem.is_numpy and any(is_dask(matrix) or is_sparse(matrix) for matrix in (A, B)):
        return None
    step = -(-problem.m // _MOST_ROWS)
    if problem.is_numpy:  # The standard's functions would show in the time of a small fit.
        return Sample(
            model, x, intercept, A[::step].astype(np.float64, copy=False) @ x, B[::step].astype(problem.dtype), step
        )
    xp = namespace(B)
    x = like(x, B, xp.float64)
    products = xp.astype(A[::step, :], xp.float64, copy=False) @ x
    return Sample(model, x, intercept, products, xp.astype(B[::step, :], problem.dtype), step)


def _change(levels: Array, sizes: Array) -> tuple[float, float]:
    """The rank correlation of sizes with levels, in standard errors; and the ratio of sizes, top third to lowest."""
    m = len(levels)
    if m < _FEWEST_ROWS or not np.isfinite(sizes).all():
        return 0.0, 1.0
    one, other = _centred_ranks(levels), _centred_ranks(sizes)
    correlation = one @ other / (math.sqrt((one @ one) * (other @ other)) or 1.0)
    ordered = sizes[np.argsort(levels)]
    low, high = float(ordered[: m // 3].mean()), float(ordered[-(m // 3) :].mean())
    return abs(correlation) * math.sqrt(m - 1), high / low if low else math.inf


def _centred_ranks(values: Array) -> Array:
    """The ranks of the values less their mean. Ties share their mean rank."""
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right") - len(values)) / 2
