"""The rows of a York fit with their variances, and the sums over them that give χ² and its derivatives.

Blocks are handed out transposed, a line for each column, because array operations are slow along short rows. The last
line is the column of ones that the offset multiplies, and has no error. All lines carry the roots of the weights.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ftls_gpu._backends.adjustment import Adjustment
from ftls_gpu._backends.passes import Merge, added
from ftls_gpu._backends.problem import Problem
from ftls_gpu._models.error_model import ErrorModel
from ftls_gpu._numerics.linalg import Array, count, like, namespace, nonzero_or_one, to_numpy
from ftls_gpu._numerics.precision import ROUNDOFF

_Result = TypeVar("_Result")

# Data of up to this many entries is read once and kept, as a search visits it many times.
_KEPT_ENTRIES = 2**15


class Block(NamedTuple):
    columns: Array
    variances: Array
    #: The index of its first row in the whole.
    first: int = 0


class Sums(NamedTuple):
    """χ² at a hyperplane z, and its derivatives in a given basis. With several z, each field has a leading axis."""

    cost: Any
    #: Half of the gradient and of the Hessian.
    gradient: Array
    hessian: Array
    #: York's matrix Σ ĉᵀĉ/s², for the rows ĉ corrected to z.
    normal: Array


class Rows:
    """The data less ``shift``, with each column and its errors divided by its entry of ``units``."""

    def __init__(self, problem: Problem, model: ErrorModel, shift: Array, units: Array) -> None:
        self.prototype, self._std = problem.prototype, model.entry_std
        scales = like(1 / units, self.prototype)
        self._passes = problem.adjusted(
            Adjustment(model.weights, like(shift, self.prototype), scales, ones=True)
        ).passes
        self._transposed = partial(_transposed, scales * like(model.std > 0, self.prototype))
        self._kept: list[Block] = []
        if problem.m * problem.k <= _KEPT_ENTRIES:
            self._kept = self.fold(lambda block: [block], list.__add__)

    def fold(self, function: Callable[[Block], _Result], merge: Merge) -> _Result:
        """One pass: ``function`` of each block, merged in order."""
        if len(self._kept) == 1:
            return function(self._kept[0])
        transposed = self._transposed
        return self._passes.fold(lambda *block: function(transposed(*block)), merge, self._std)

    def sums(self, z: Array, basis: Array) -> Sums:
        """One pass. The arguments and the result are on the host."""
        found = self.fold(partial(block_sums, like(z[None, :], self.prototype), like(basis, self.prototype)), added)
        cost, *matrices = (to_numpy(field)[0] for field in found)
        return Sums(float(cost), *matrices)


def _transposed(scales: Array, rows: Array, first: int, std: Array) -> Block:
    xp = namespace(rows)
    # Flattening the transpose copies it, so that each line is contiguous.
    columns, errors = (xp.reshape(xp.reshape(table.T, (-1,)), table.shape[::-1]) for table in (rows, std))
    variances = (xp.astype(errors, rows.dtype, copy=False) * scales[:, None]) ** 2
    return Block(columns, xp.concat([variances, xp.zeros_like(variances[:1, :])]), first)


def block_sums(z: Array, basis: Array, block: Block) -> Sums:
    """The sums at each row of ``z``. The cost is infinite where a row is missed that has no error across z."""
    xp, (columns, variances, _) = namespace(z), block
    misses, spreads = z @ columns, z**2 @ variances
    barred = 0.0
    if count(rigid := spreads == 0):
        missed = xp.astype(xp.abs(misses) > 8 * ROUNDOFF * (xp.abs(z) @ xp.abs(columns)), z.dtype)
        stuck = xp.sum(missed * xp.astype(rigid, z.dtype), axis=1)
        barred = xp.where(stuck > 0, xp.full_like(stuck, math.inf), stuck)
        misses, spreads = xp.where(rigid, spreads, misses), nonzero_or_one(spreads)
    inverses = 1 / xp.sqrt(spreads)
    pulls = misses * inverses
    multipliers = pulls * inverses
    moves = ((basis.T * z[:, None, :]) @ variances) * (multipliers * inverses)[:, None, :]
    corrected = (basis.T @ columns) * inverses[:, None, :] - moves
    overshot = corrected - moves
    curvatures = multipliers**2 @ variances.T
    return Sums(
        cost=xp.sum(pulls**2, axis=1) + barred,
        gradient=(corrected @ pulls[:, :, None])[:, :, 0],
        hessian=overshot @ overshot.mT - (basis.T * curvatures[:, None, :]) @ basis,
        normal=corrected @ corrected.mT,
    )


def cost_at(problem: Problem, model: ErrorModel, z: Array) -> float:
    """χ² at a hyperplane in the caller's units, whose last entry is the offset."""
    rows = Rows(problem, model, np.zeros(problem.k), np.ones(problem.k))
    return float(rows.sums(z / np.abs(z[:-1]).max(), np.eye(len(z), 1)).cost)
