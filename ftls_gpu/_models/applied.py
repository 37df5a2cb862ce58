"""Many fits applied to rows, in any array library: predictions and residuals."""

from collections.abc import Sequence
from typing import NamedTuple

from ftls_gpu._common.matrices import Array, is_dask, namespace
from ftls_gpu._numerics.linalg import identity
from ftls_gpu._passes.error_model import ErrorModel

from .distances import stacked_residuals


class Paired(NamedTuple):
    """Rows beside their fits, as a stack. Each row of a table has a fit of its own, and so is a stack of one."""

    #: (..., n, d) and (..., 1, d).
    x: Array
    intercept: Array
    #: A, (..., r, n); and B, (..., r, d), if it was given.
    tables: Sequence[Array]
    is_table: bool
    is_vector: bool

    def predictions(self) -> Array:
        A, n = self.tables[0], self.x.shape[-2]
        if n > 1 and not is_dask(A):
            return A @ self.x + self.intercept
        return sum(A[..., j, None] * self.x[..., None, j, :] for j in range(n)) + self.intercept

    def residuals(self, model: ErrorModel) -> Array:
        """The model's weights and errors come from `for_rows`."""
        xp, (*lead, _, d) = namespace(self.x), self.x.shape
        normals = xp.concat([self.x, xp.broadcast_to(-identity(d, self.x), (*lead, d, d))], axis=-2)
        return stacked_residuals(model, normals, self.tables[1] - self.predictions())

    def for_rows(self, table: Array) -> Array:
        """The fits' weights or errors, beside the rows. A single row of them serves all."""
        rows, own = self.tables[0].shape[0 if self.is_table else -2], table.shape[-2]
        if own not in (rows, 1):
            raise ValueError(
                f"A has {rows} rows, but there are weights or errors for {own}; pass the rows that were fitted"
            )
        return table[:, None, :] if self.is_table else table

    def shaped(self, found: Array) -> Array:
        """From (..., r, d) to the shape of the caller's B."""
        found = found[:, 0, :] if self.is_table else found
        return found[..., 0] if self.is_vector else found


def paired(x: Array, intercept: Array, axes: int, is_table: bool, tables: Sequence[Array]) -> Paired:
    """Check the shapes of A and any B against fits that have so many leading ``axes``."""
    xp, lead, (n, d) = namespace(x), tuple(x.shape[:axes]), (*x.shape[axes:], 1)[:2]
    is_vector, shaped = x.ndim == axes + 1, []
    for name, table, columns in zip("AB", tables, (n, d), strict=False):
        is_column = table.ndim == 1 or (name == "B" and is_vector and not is_table)
        shaped.append(table := table[..., None] if is_column else table)
        _check_shape(name, tuple(table.shape), lead, None if is_table else shaped[0].shape[-2], columns)
    shaped = [table[:, None, :] for table in shaped] if is_table else shaped
    return Paired(xp.reshape(x, (*lead, n, d)), xp.reshape(intercept, (*lead, 1, d)), shaped, is_table, is_vector)


def beside_points(points: Array, *members: Array) -> Sequence[Array]:
    """Members of planes, each (..., k), with an axis added if the points are several to a plane."""
    shape = tuple(members[0].shape)
    found = [member[..., None, :] for member in members] if points.ndim > len(shape) else members
    if tuple(points.shape[-1:]) != shape[-1:] or not _broadcast(points.shape, found[0].shape):
        raise ValueError(
            f"points must have shape {shape} for one point to a plane, or {(*shape[:-1], 'r', shape[-1])} for "
            f"r to each; got {tuple(points.shape)}"
        )
    return found


def _check_shape(name: str, shape: tuple[int, ...], lead: tuple[int, ...], rows: int | None, columns: int) -> None:
    """``rows`` is None for a table."""
    if rows is None and shape != (*lead, columns):
        raise ValueError(
            f"{name} must have {lead[0]} rows, one for each fit or label, and {columns} columns; got shape {shape}"
        )
    if rows is not None and (shape[-2:] != (rows, columns) or not _broadcast(shape[:-2], lead)):
        like = "a stack like the one that was fitted," if lead else "of shape"
        raise ValueError(f"{name} must be {like} {(*lead, rows, columns)}; got {shape}")


def _broadcast(one: Sequence[int], other: Sequence[int]) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(one[::-1], other[::-1], strict=False))
