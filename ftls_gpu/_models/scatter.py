"""Intrinsic scatter: a variance s² that is added to the response's, such that χ² equals its degrees of freedom."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ftls_gpu._common.matrices import computed, lazy_namespace, namespace, sample_of
from ftls_gpu._numerics.linalg import count, identity, like
from ftls_gpu._passes.error_model import ErrorModel

from .fitting import ModelFit

_TOLERANCE = 1e-11
_TAIL = 0.025


class Search:
    """Roots of χ² as a function of s². It falls, and its inverse is nearly a straight line."""

    def __init__(self, model: ErrorModel, fit: Callable[[ErrorModel], ModelFit]) -> None:
        self._model, self._fit = model, fit
        self.freedom = model.rows - (len(model.std) - 1) - model.intercept
        if self.freedom < 1:
            raise ValueError(f"intrinsic_scatter needs more rows than the {model.rows - self.freedom} parameters")
        self._costs: dict[float, float] = {}

    def scatter(self) -> float:
        return self._root(self.freedom)

    def interval(self) -> tuple[float, float]:
        import scipy.special

        low, high = (self._root(float(scipy.special.chdtri(self.freedom, tail))) for tail in (_TAIL, 1 - _TAIL))
        return low, high

    def _root(self, wanted: float) -> float:
        import scipy.optimize

        if self._cost(0.0) <= wanted:
            return 0.0
        if not (above := [variance for variance, cost in self._costs.items() if cost <= wanted]):
            # No fit can have a χ² above the least-squares residual over s².
            above = [self._fit(least_squares(self._model)).cost / wanted * (1 + 1e-6)]
        if not 0 < (high := min(above)) < math.inf:
            raise ValueError("the square of the intrinsic scatter is out of range; use other units for B")
        low = max(variance for variance, cost in self._costs.items() if cost > wanted and variance < high)
        root = scipy.optimize.brentq(
            lambda at: wanted / (self._cost(at) or 1e-300) - 1, low, high, xtol=1e-300, rtol=_TOLERANCE, disp=False
        )
        return math.sqrt(root)

    def _cost(self, variance: float) -> float:
        if variance not in self._costs:
            try:
                self._costs[variance] = self._fit(added(self._model, math.sqrt(variance))).cost
            except ValueError:
                if variance:
                    raise
                self._costs[variance] = math.inf  # The errors alone allow no fit.
        return self._costs[variance]


def least_squares(model: ErrorModel) -> ErrorModel:
    """The model with an error of 1 in the response of each row that has a weight, and no other."""
    plain = ErrorModel(model.intercept, model.rows, std=np.eye(len(model.std))[-1])
    return plain if model.weights is None else plain.of_some_rows(computed(model.weights) != 0)


def added(model: ErrorModel, scatter: float) -> ErrorModel:
    """The model with this much more error in the response. A row's weight does not act on it."""
    if not scatter:
        return model
    weights = computed(model.weights)
    if not model.varies and (weights is None or not count((weights != 0) & (weights != 1))):
        return _added_to_the_columns(model, scatter)
    example = sample_of(next(each for each in (model.across_rows, model.by_row, weights) if each is not None))
    xp, k = namespace(example), len(model.std)
    wide = partial(like, prototype=example, dtype=xp.float64)
    # A weight divides its row's variances, so the scatter's is multiplied by it first.
    extra = scatter * (wide([[1.0]]) if weights is None else xp.sqrt(wide(weights)))
    if model.across_rows is not None:
        size = model.across_rows.shape[0]
        diagonal = xp.concat([wide(np.zeros(size - size // k)), extra[:, 0] ** 2 * wide(np.ones(size // k))])
        return replace(model, across_rows=wide(model.across_rows) + diagonal * identity(size, diagonal))
    if (table := model.by_row) is None:
        table = wide((model.std if model.correlation is None else model.covariance(k).ravel())[None, :])
    extra = extra * wide(np.eye(table.shape[1])[-1])
    table = lazy_namespace(table).hypot(table, extra) if table.shape[1] == k else table + extra**2
    return replace(model, std=np.append(model.std[:-1] > 0, 1.0), correlation=None, by_row=table)


def _added_to_the_columns(model: ErrorModel, scatter: float) -> ErrorModel:
    std = np.append(model.std[:-1], math.hypot(model.std[-1], scatter))
    if model.correlation is None:
        return replace(model, std=std)
    kept = np.append(np.ones(len(std) - 1), model.std[-1] / std[-1])
    return replace(model, std=std, correlation=model.correlation * np.outer(kept, kept) + np.diag(1 - kept**2))
