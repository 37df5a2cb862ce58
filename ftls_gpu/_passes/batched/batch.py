"""A batch of fits: the data, the rows that belong to each fit, the error model that they share, and their results.

Fits are numbered in C order, whatever their axes. Nothing here copies the data, except `Batch.gathered`, which gathers
a bounded piece of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ftls_gpu._common.matrices import Array, dense, home, is_sparse, namespace
from ftls_gpu._numerics import stacks
from ftls_gpu._numerics.linalg import like
from ftls_gpu._numerics.precision import DOUBLE, SINGLE, Precision
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._process.devices import moved_home

from .layouts import Groups, Layout, Neighbors, Stack, Windows

#: The members of a result by name, each with one leading axis over the fits.
Results: TypeAlias = dict[str, Array]


class Status(IntEnum):
    SOLVED = 0
    #: A regression is nongeneric, or a plane's normal is not unique.
    DEGENERATE = 1
    TOO_FEW_ROWS = 2
    NOT_FINITE = 3
    NOT_CONVERGED = 4


class Gathered(NamedTuple):
    """A padded block of rows from several fits, in double precision. A row of weight 0 holds zeros.

    A row that should not be there, such as a neighbour out of range, has the weight NaN.
    """

    #: (fits, rows, columns) for each part. These may be the caller's own arrays.
    parts: tuple[Array, ...]
    #: (fits, rows), or None if all are 1.
    weights: Array | None
    #: (fits, rows, k) standard deviations or (fits, rows, k²) covariances, or None.
    errors: Array | None
    #: The number of rows of nonzero weight in each fit.
    rows: Array


@dataclass(frozen=True)
class Batch:
    """Many fits: their data, the rows that belong to each, and the error model that they share."""

    #: A and B, or the points. In a stack each is (*shape, rows, columns), and otherwise (rows, columns).
    parts: tuple[Array, ...]
    layout: Layout
    model: ErrorModel
    #: The type of the results, and the double-precision type in which they are computed.
    dtype: Any
    working: Any
    #: Finds the R factors of a stack. A back end may bring a faster way.
    r_factors: Callable[[Array], Array] = stacks.r_factors
    #: Whether a row with a NaN in its data, its weight or its errors has the weight 0.
    omits: bool = False
    #: A fit with fewer usable rows is not made.
    min_rows: int = 0
    #: If the errors of the columns are correlated: a unit upper triangular T, on the host, such that those of C T are
    #: independent. The model then describes C T.
    unmixing: Array = None
    #: If the errors of the columns are traced, their reciprocals. The model then has errors of 1.
    traced_scales: Array = None

    @property
    def xp(self) -> Any:
        return home(self.parts[0])[0]

    @property
    def k(self) -> int:
        return len(self.model.std)

    @property
    def d(self) -> int:
        """The number of responses, which are the last columns; 0 for planes."""
        return self.k - int(self.parts[0].shape[-1])

    @property
    def precision(self) -> Precision:
        return DOUBLE if self.dtype == self.working else SINGLE

    @property
    def fewest_rows(self) -> int:
        return max(self.k - max(self.d, 1) + self.model.intercept, self.min_rows)

    @property
    def operands(self) -> tuple[Array | None, ...]:
        """Every array that has the rows of the data: the parts, the weights and the errors."""
        return (*self.parts, self.model.weights, self.model.by_row)

    def with_operands(self, *operands: Array | None) -> "Batch":
        *parts, weights, errors = operands
        return replace(self, parts=tuple(parts), model=replace(self.model, weights=weights, by_row=errors))

    @property
    def height(self) -> int:
        return int(self.parts[0].shape[-2])

    @property
    def order(self) -> Array | None:
        """The index through which the layout finds its rows, if it has one."""
        return None if isinstance(self.layout, Stack) else self.layout.order

    @property
    def shape(self) -> tuple[int, ...]:
        match self.layout:
            case Stack(shape):
                return shape
            case Groups(starts, _):
                return (starts.shape[0] - 1,)
            case Windows(_, skipped):
                return (self.height - skipped,)
        return (self.layout.order.shape[0],)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def bounds(self) -> Callable[[Array], tuple[Array, Array]]:
        """`Groups.bounds`, for any layout."""
        if isinstance(self.layout, Groups | Windows):
            return self.layout.on_host().bounds
        size = self.height if isinstance(self.layout, Stack) else self.layout.order.shape[1]
        return partial(_from_zero_to, size)

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each fit, whatever their weights, on the host. The first windows may have fewer."""
        if isinstance(self.layout, Windows) and self.layout.begins is None:
            return np.broadcast_to(self.layout.length, self.count)
        if isinstance(self.layout, Stack | Neighbors):
            return np.broadcast_to(self.bounds(np.zeros(1, int))[1][0], self.count)
        begins, ends = self.bounds(np.arange(self.count))
        return ends - begins

    def scales(self, prototype: Array) -> Array:
        """`ErrorModel.scales`, beside ``prototype`` and in float64."""
        scales = like(self.model.scales(self.k), prototype, namespace(prototype).float64)
        return scales if self.traced_scales is None else scales * self.traced_scales

    def beside(self, host: Array) -> Array:
        """Move a host array to the library and device of the data."""
        return moved_home(host, self.parts[0])

    def empty_results(self) -> Results:
        (xp, device), k, d, dtype = home(self.parts[0]), self.k, self.d, self.dtype
        real = xp.float64 if self.precision is DOUBLE else xp.float32
        members: dict[str, Any] = {"cost": ((), xp.float64), "rows": ((), xp.int64), "status": ((), xp.int32)}
        if d:
            members |= {"x": ((k - d, d), dtype), "intercept": ((d,), dtype), "rank": ((), xp.int32)}
            members |= {"stderr": ((k - d, d), real), "intercept_stderr": ((d,), real)}
            members |= {"residual_variance": ((), xp.float64)}
        else:
            members |= {"centroid": ((k,), xp.float64), "axes": ((k, k), dtype), "spread": ((k,), dtype)}
        return {
            name: xp.empty((self.count, *shape), dtype=kind, device=device) for name, (shape, kind) in members.items()
        }

    def gathered(self, fits: Array, first: int, last: int) -> Gathered:
        """Rows ``first`` to ``last`` of these fits, whose numbers are on the host. Shorter fits are padded."""
        (xp, device), model = home(self.parts[0]), self.model
        pick, weights = self.picker(fits, first, last)
        parts = tuple(xp.astype(pick(part), self.working, copy=False) for part in self.parts)
        own = None if model.weights is None else xp.astype(pick(model.weights), xp.float64, copy=False)
        errors = None if model.by_row is None else xp.astype(pick(model.by_row), xp.float64, copy=False)
        if self.omits:
            whole = ~stacks.have_gaps([table for table in (*parts, own, errors) if table is not None])
            own = xp.astype(whole, xp.float64)[..., None] if own is None else stacks.select(whole, own, 0)
        if own is not None:
            weights = own[..., 0] if weights is None else stacks.select(weights != 0, own[..., 0] * weights, 0)
        if weights is None:
            return Gathered(parts, None, errors, xp.full(len(fits), last - first, dtype=xp.int64, device=device))
        used = weights != 0
        parts = tuple(stacks.select(used, part, 0) for part in parts)
        return Gathered(parts, weights, errors, xp.sum(xp.astype(used, xp.int64), axis=1))

    def picker(self, fits: Array, first: int, last: int) -> tuple[Callable[[Array], Array], Array | None]:
        """A function that gathers these rows from an operand, and weights that mask missing rows (or None)."""
        xp, layout = self.xp, self.layout
        if isinstance(layout, Stack):
            return lambda part: _matrices(part, fits, self.beside)[:, first:last, :], None
        if isinstance(layout, Groups | Windows):
            begins, ends = self.bounds(fits)
            index, weights = self.beside(begins)[:, None] + self.beside(np.arange(first, last)), None
            if (ends - begins).min() < last:
                present = index < self.beside(ends)[:, None]
                weights, index = xp.astype(present, xp.float64), stacks.select(present, index, 0)
            return partial(take_rows, index=index if layout.order is None else take_rows(layout.order, index)), weights
        index = xp.astype(_matrices(layout.order[:, first:last, None], fits, self.beside)[..., 0], xp.int64, copy=False)
        if xp is np and index.min() >= 0 and index.max() < self.height:
            return partial(take_rows, index=index), None
        present, allowed = (index >= 0) & (index < self.height), (index >= -1) & (index <= self.height)
        weights = stacks.select(allowed, xp.astype(present, xp.float64), math.nan)
        return partial(take_rows, index=stacks.select(present, index, 0)), weights


def _from_zero_to(size: int, fits: Array) -> tuple[Array, Array]:
    return np.zeros_like(fits), np.full_like(fits, size)


def take_rows(table: Array, index: Array) -> Array:
    """``table[index]``, for an index of any shape."""
    if isinstance(table, np.ndarray):
        # `take` is several times faster, but would first copy a table that is not contiguous.
        return table.take(index, axis=0) if table.flags.c_contiguous else table[index]
    xp = namespace(index)
    flat = xp.reshape(index, (-1,))
    rows = dense(table[flat]) if is_sparse(table) else xp.take(table, flat, axis=0)
    return xp.reshape(rows, (*index.shape, *table.shape[1:]))


def _matrices(stack: Array, fits: Array, beside: Any) -> Array:
    """The matrices numbered ``fits`` in a stack with any leading axes, as (fits, rows, columns)."""
    if stack.ndim == 2:
        return stack[None, ...]
    if stack.ndim == 3 and np.all(np.diff(fits) == 1):
        return stack[int(fits[0]) : int(fits[-1]) + 1, ...]
    if isinstance(stack, np.ndarray):
        return stack[np.unravel_index(fits, stack.shape[:-2])]
    return take_rows(namespace(stack).reshape(stack, (-1, *stack.shape[-2:])), beside(fits))
