"""New columns in which a regression is well conditioned, for derivatives that must be found in float32.

The Hessian comes from a Gram matrix, whose rounding grows with the square of the condition number. With A made
orthonormal and B replaced by its residual, it grows with the first power. The change of columns is a constant.
"""

from typing import NamedTuple

from ftls_gpu._common.frameworks import detached
from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics.linalg import identity, nonzero_or_one
from ftls_gpu._numerics.stacks import select

from .moments import Rows


class Whitened(NamedTuple):
    """The regression of B − A X on A P, about the means. Its solution is zero."""

    rows: Rows
    covariances: Array
    #: P, and the means of A.
    basis: Array
    means: Array
    #: The part of A's condition number that P removes.
    condition: Array

    def restored(self, changes: dict[str, Array]) -> dict[str, Array]:
        """`regressions.changes` for the given columns, from those for the new ones."""
        x = self.basis @ changes["x"]
        return changes | {"x": x, "intercept": changes["intercept"] - (self.means[:, None, :] @ x)[:, 0, :]}


def of(rows: Rows, covariances: Array, x: Array, ok: Array) -> Whitened:
    """``covariances`` is (fits or 1, rows or 1, k, k)."""
    xp, (fits, n, d), apart = namespace(x), x.shape, rows.apart()
    shift = xp.zeros_like(apart[:, :1, :])
    if rows.intercept:
        weights = detached(rows.weighted(rows.only_used(xp.ones_like(apart[:, :, :1]))))
        shift = select(ok, weights.mT @ detached(apart) / nonzero_or_one(xp.sum(weights, axis=1, keepdims=True)), 0)
    apart = rows.only_used(apart - shift)
    gram, eye = detached(rows.weighted(apart[:, :, :n]).mT @ apart[:, :, :n]), identity(n, x)
    sizes = xp.sqrt(nonzero_or_one(select(ok, xp.linalg.diagonal(gram), 1)))[..., None]
    # Where rounding hides the smallest eigenvalues, part of the condition number stays, and shows in the Hessian.
    values, vectors = xp.linalg.eigh(select(ok, gram / sizes / sizes.mT, eye))
    factors = xp.maximum(values, xp.finfo(x.dtype).eps * values[:, -1:]) ** -0.5
    basis = vectors * factors[:, None, :] / sizes
    lower = xp.broadcast_to(identity(n + d, x)[n:, :], (fits, d, n + d))
    change = xp.concat([xp.concat([basis, -x], axis=2), lower], axis=1)
    return Whitened(
        rows._replace(parts=(apart @ change,), centre=xp.zeros_like(rows.centre)),
        change.mT[:, None, ...] @ covariances @ change[:, None, ...],
        basis,
        rows.centre[:, :n] + shift[:, 0, :n],
        factors[:, 0],
    )
