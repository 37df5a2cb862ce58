"""The rows of a York fit, with the covariances of their errors.

Blocks are handed out transposed, because array operations are slow along short rows. After the data's columns comes
the column of ones that the offset multiplies, which has no error. All columns carry the roots of the weights.
"""

import copy
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array, home, is_dask, namespace
from ftls_gpu._numerics.linalg import at_least, identity, like, nonzero_or_one
from ftls_gpu._passes.adjustment import Adjustment
from ftls_gpu._passes.error_model import ErrorModel, correlation_slack
from ftls_gpu._passes.passes import Merge

_Result = TypeVar("_Result")

# Data of up to this many entries is read once and kept, as a search visits it many times.
_KEPT_ENTRIES = 2**19
# For a Dask array, whose blocks would have to travel, the limit is this part of `_KEPT_ENTRIES`.
_KEPT_OF_DASK = 1 / 16
# On the host, the temporaries of a tile of this many entries stay in the second cache.
_TILE_ENTRIES = 2**16
_LARGEST_ERROR = 1e30


class Block(NamedTuple):
    """A transposed block of r rows of one fit. Unless errors link rows, a leading axis may run over many fits."""

    #: (k + 1)×r
    columns: Array
    #: k×r variances, or k²×r covariances; r may be 1 if all rows share them. Across rows, k²×r×r covariances.
    variances: Array
    #: The index of its first row in the whole.
    first: int = 0

    @property
    def k(self) -> int:
        return int(self.columns.shape[-2]) - 1

    @property
    def is_diagonal(self) -> bool:
        return bool(not self.is_across_rows and self.variances.shape[-2] == self.k)

    @property
    def is_across_rows(self) -> bool:
        return bool(self.variances.ndim > self.columns.ndim)

    def own_variances(self) -> Array:
        """The variance of each entry, k×r."""
        if self.is_diagonal:
            return self.variances
        if self.is_across_rows:
            return namespace(self.variances).linalg.diagonal(self.variances[:: self.k + 1, ...])
        return self.variances[..., :: self.k + 1, :]

    def between(self, others: Array, z: Array) -> Array:
        """uᵀΣ z in each row, for each u of ``others``: from shapes (..., a, k + 1) and (..., k + 1) to (..., a, r)."""
        xp, k = namespace(z), self.k
        if self.is_diagonal:
            return (others * z[..., None, :])[..., :k] @ self.variances
        if self.columns.ndim == 3:
            pairs = others[..., :k, None] * z[..., None, None, :k]
            return xp.reshape(pairs, (*pairs.shape[:-2], k * k)) @ self.variances
        images = z[..., :k] @ xp.reshape(self.variances, (k, -1))
        return others[..., :k] @ xp.reshape(images, (*z.shape[:-1], k, -1))

    def across(self, z: Array) -> Array:
        """zᵀΣ z in each row, for each row of ``z``."""
        return self.between(z[:, None, :], z)[:, 0, :]

    def summed(self, factors: Array) -> Array:
        """The sum of Σ over the rows, each times its factor: from shape (..., r) to (..., k, k)."""
        xp, k = namespace(factors), self.k
        if self.variances.shape[-1] == 1:
            factors = xp.sum(factors, axis=-1)[..., None]
        sums = (factors[..., None, :] @ self.variances.mT)[..., 0, :]
        return sums[..., None] * identity(k, sums) if self.is_diagonal else xp.reshape(sums, (*sums.shape[:-1], k, k))

    def of_fits(self, places: Array) -> "Block":
        """Select the fits at ``places``. A single fit's block is returned as it is, as it serves any hyperplanes."""
        if self.columns.ndim == 2:
            return self
        return Block(*(namespace(places).take(array, places, axis=0) for array in (self.columns, self.variances)))

    def part(self, start: int, stop: int) -> "Block":
        variances = self.variances if self.variances.shape[1] == 1 else self.variances[:, start:stop]
        return Block(self.columns[:, start:stop], variances, self.first + start)

    def indices(self) -> Array:
        """The index of each row in the whole."""
        xp = namespace(self.columns)
        return xp.arange(self.first, self.first + self.columns.shape[1], device=home(self.columns)[1])


class Rows:
    """The data less ``shift``, with each column and its errors divided by its entry of ``units``."""

    #: The precision, weight over variance, above which a row pins the fit, so that the others are lost beside it in a
    #: sum of squares. Zero if no row does.
    pinned_above = 0.0
    _most_precision = math.inf

    def __init__(
        self,
        problem: Problem,
        model: ErrorModel,
        shift: Array,
        units: Array,
        error_unit: float = 1.0,
        has_huge_errors: bool = False,
    ) -> None:
        """The errors are further divided by ``error_unit``. If some may be huge, their squares are kept in range."""
        self.m, self.n, self.d, self.shift, self.units = problem.m, problem.n, problem.d, shift, units
        self._table, self._left_out = model.by_row, -1
        small = partial(like, prototype=problem.prototype)
        self._passes = problem.adjusted(Adjustment(model.weights, small(shift), small(1 / units), ones=True)).passes
        scales, shared, level = (model.column_std(problem.k) > 0) / (units * error_unit), None, None
        if not model.varies:
            shared = model.column_std(problem.k) if model.correlation is None else model.covariance(problem.k)
        if model.level is not None:
            level = np.append(model.level[:-1] * units, model.level[-1] + model.level[:-1] @ shift)
        self._read = partial(_block, scales, shared, level, has_huge_errors)
        self._kept: list[Block] = []
        lazy = any(map(is_dask, problem.matrices.values()))
        width = problem.k if model.by_row is None else model.by_row.shape[1]
        if model.across_rows is not None:
            pieces = self._passes.fold(lambda rows, *_: [rows], list.__add__)
            self._kept = [_across_rows(namespace(pieces[0]).concat(pieces), model.across_rows, scales)]
        elif problem.m * width <= _KEPT_ENTRIES * (_KEPT_OF_DASK if lazy else 1):
            self._kept = self.fold(_listed, list.__add__)

    def without(self, row: int) -> "Rows":
        """The same rows, with this one given the weight 0."""
        view = copy.copy(self)
        view._left_out, view._kept = row, [_without(row, block) for block in self._kept]
        return view

    def loosened(self, factor: float = 1.0) -> "Rows":
        """The same rows, with no precision above ``factor`` times that from which rows pin the fit."""
        view = copy.copy(self)
        view._most_precision, view.pinned_above = factor * self.pinned_above, self.pinned_above * (factor > 1)
        view._kept = [_loosened(view._most_precision, block) for block in self._kept]
        return view

    def fold(self, function: Callable[[Block], _Result], merge: Merge) -> _Result:
        """One pass: ``function`` of each block, merged in order."""
        if self._kept:
            return reduce(merge, map(function, self._kept))
        read, left_out, most, d = self._read, self._left_out, self._most_precision, self.d

        def of_rows(rows: Array, first: int, table: Array) -> _Result:
            tiles = _tiles(_loosened(most, _without(left_out, read(rows, first, table))), d)
            return reduce(merge, map(function, tiles))

        return self._passes.fold(of_rows, merge, self._table)

    def hyperplanes(self, x: Array, intercept: Array) -> Array:
        """The d hyperplanes of a solution, one after the other, in these rows' units."""
        z = np.concatenate([x, -np.eye(self.d)]).T
        return np.column_stack([z * self.units, intercept + z @ self.shift]).ravel()

    def in_callers_units(self, z: Array) -> Array:
        return in_callers_units(z, self.shift, self.units)


def in_callers_units(z: Array, shift: Array, units: Array) -> Array:
    """Convert hyperplanes, along the last axis, from those of (C − ``shift``) / ``units`` to those of C."""
    xp, normals = namespace(z), z[..., :-1] / units
    return xp.concat([normals, z[..., -1:] - xp.sum(normals * shift, axis=-1, keepdims=True)], axis=-1)


def _block(scales: Array, shared: Array, level: Array, huge: bool, rows: Array, first: int, table: Array) -> Block:
    """Build a `Block` from rows and their ``table`` of standard deviations or covariances; if None, ``shared``."""
    xp, columns = namespace(rows), _transposed(rows)
    errors = like(np.reshape(shared, (-1, 1)), rows) if table is None else _transposed(table)
    if errors.shape[0] == len(scales):
        deviations = xp.astype(errors, rows.dtype, copy=False) * like(scales[:, None], rows)
        if huge and table is not None:  # Dividing a row and its errors by one number changes no χ².
            excess = at_least(xp.max(deviations, axis=0) / _LARGEST_ERROR, 1.0)
            columns, deviations = columns / excess, deviations / excess
        variances = deviations**2
    else:
        factors = np.outer(scales, scales) * np.maximum(np.eye(len(scales)), shrinkage(len(scales), errors))
        variances = xp.astype(errors, rows.dtype, copy=False) * like(factors.reshape(-1, 1), rows)
    return Block(columns if level is None else columns / nonzero_or_one(like(level, rows) @ columns), variances, first)


def _across_rows(rows: Array, covariance: Array, scales: Array) -> Block:
    xp, m, k = namespace(rows), rows.shape[0], len(scales)
    wide = xp.astype(covariance, rows.dtype, copy=False)
    pairs = xp.permute_dims(xp.reshape(wide, (k, m, k, m)), (0, 2, 1, 3))
    pairs = xp.reshape(pairs, (k * k, m, m)) * like(np.outer(scales, scales).reshape(-1, 1, 1), rows)
    return Block(_transposed(rows), pairs)


def shrinkage(size: int, covariances: Array) -> float:
    """A factor that shrinks correlations by their rounding, so that one of ±1 never makes a variance negative."""
    return 1 - 2 * correlation_slack(size, covariances)


def _transposed(table: Array) -> Array:
    # Flattening the transpose copies it, so that each column is contiguous.
    xp = namespace(table)
    return xp.reshape(xp.reshape(table.T, (-1,)), table.shape[::-1])


def _listed(block: Block) -> list[Block]:
    return [block]


def _tiles(block: Block, d: int) -> list[Block]:
    """Cut a block into tiles of bounded size. With d responses, the sums need d³ times as many numbers for each row."""
    lines, rows = block.columns.shape
    step = max(_TILE_ENTRIES * (1 if isinstance(block.columns, np.ndarray) else 256) // (lines * d**3), 256)
    return [block] if rows <= step else [block.part(start, min(start + step, rows)) for start in range(0, rows, step)]


def _without(row: int, block: Block) -> Block:
    if not block.first <= row < block.first + block.columns.shape[1]:
        return block
    others = namespace(block.columns).astype(block.indices() != row, block.columns.dtype)
    return block._replace(columns=block.columns * others)


def _loosened(most_precision: float, block: Block) -> Block:
    if most_precision == math.inf or block.is_across_rows:
        return block
    xp, roots = namespace(block.columns), block.columns[-1, :]
    limits = xp.sqrt(most_precision * xp.max(block.own_variances(), axis=0))
    return block._replace(columns=block.columns * (xp.minimum(roots, limits) / nonzero_or_one(roots)))
