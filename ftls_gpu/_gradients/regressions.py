"""The derivatives of regressions: Newton steps on χ² from the detached minimum, with its Hessian held fixed.

The unknowns θ are X and, below it, any offset. The hyperplanes Z are θ with −I between the two. Each step makes one
more order of derivatives right. The Hessian holds only the gaps between kept and dropped singular values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ftls_gpu._common.frameworks import detached
from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics.linalg import identity, like, nonzero_or_one
from ftls_gpu._numerics.stacks import select

from .moments import Rows

_STEPS = 2


class Condition(NamedTuple):
    """χ² near the minimum of each fit."""

    #: From θ, χ² and half its gradient.
    at: Callable[[Array], tuple[Array, Array]]
    #: Applies the inverse of half the Hessian to such a gradient.
    step: Callable[[Array], Array]
    start: Array
    #: How much that inverse may magnify rounding.
    growth: Array


def changes(condition: Condition, centre: Array, n: int) -> dict[str, Array]:
    """Zeros that have the derivatives of the members."""
    xp, theta = namespace(centre), condition.start
    for _ in range(_STEPS):
        cost, gradient = condition.at(theta)  # The last of these is right to third order.
        theta = theta - condition.step(gradient)
    x = theta[:, :n, :]
    intercept = xp.sum(theta[:, n:, :], axis=1) - (centre[:, None, :n] @ x)[:, 0, :]
    return {name: each - detached(each) for name, each in {"x": x, "intercept": intercept, "cost": cost}.items()}


def covariances_of(errors: Array, rows: Rows, varies: bool) -> Array:
    """Matrices from rows of k standard deviations or k² covariances. A row that is not used gets harmless ones."""
    xp, k = namespace(errors), rows.centre.shape[1]
    if varies:
        errors = select(rows.used, errors, like(np.ones(k) if errors.shape[-1] == k else np.eye(k).ravel(), errors))
    if errors.shape[-1] == k:
        return (errors * errors)[..., None] * identity(k, errors)
    matrices = xp.reshape(errors, (*errors.shape[:-1], k, k))
    return (matrices + matrices.mT) / 2


def with_shared_errors(moments: Array, covariance: Array, x: Array, ok: Array) -> Condition:
    """χ² is the trace of S⁻¹ZᵀG Z, for the ``moments`` G and S = ZᵀΣ Z. ``covariance`` is (fits or 1, k, k)."""
    xp, (_, n, d), width = namespace(x), x.shape, moments.shape[1]
    covariance, moments = _padded(covariance, width), select(ok, moments, 0)
    gram, z = detached(moments), _hyperplanes(x, n)
    start = xp.concat([x, -(gram[:, n + d :, : n + d] @ z) / nonzero_or_one(gram[:, -1:, -1:])], axis=1)

    def terms(theta: Array, gram: Array, covariance: Array) -> tuple[Array, Array, Array, Array]:
        z = _hyperplanes(theta, n)
        pulled, images = gram @ z, covariance @ z
        inverse = _inverses(select(ok, z.mT @ images, identity(d, z)))
        return _free(pulled, n, d), _free(images, n, d), inverse, inverse @ (z.mT @ pulled)

    def at(theta: Array) -> tuple[Array, Array]:
        pulled, images, _, levels = terms(theta, moments, covariance)
        return xp.linalg.trace(levels), pulled - images @ levels

    # The step solves K Y − M Y Λ = g, which is a system for each eigenvalue of Λ.
    _, images, inverse, levels = terms(start, gram, detached(covariance))
    own = _free(_free(gram, n, d).mT, n, d)
    stiffness = own - images @ levels @ inverse @ images.mT
    mass = _free(_free(detached(covariance), n, d).mT, n, d) - images @ inverse @ images.mT
    values, turn, back = _eigenvectors(levels, inverse)
    inverses, growth = _solvers(
        stiffness[:, None, ...] - values[:, :, None, None] * mass[:, None, ...], own[:, None, ...], ok
    )

    def step(gradient: Array) -> Array:
        if d == 1:
            return inverses[:, 0, ...] @ gradient
        return (inverses @ (gradient @ turn).mT[..., None])[..., 0].mT @ back

    return Condition(at, step, start, growth)


def with_errors_by_row(rows: Rows, covariances: Array, x: Array, intercept: Array, ok: Array) -> Condition:
    """York's χ², whose derivatives are in `row_errors.sums`. ``covariances`` is (fits, rows, k, k)."""
    xp, (fits, n, d), columns = namespace(x), x.shape, rows.centred()
    covariances = _padded(covariances, columns.shape[2])
    weights = rows.weighted(xp.ones_like(columns[:, :, :1]))[..., None]

    def terms(theta: Array, columns: Array, covariances: Array) -> tuple[Array, Array, Array, Array, Array]:
        z = _hyperplanes(theta, n)
        misses, images = (columns @ z)[:, :, None, :], covariances @ z[:, None, ...]
        spreads = z.mT[:, None, ...] @ images
        inverses = _inverses(select(xp.all(xp.linalg.diagonal(spreads) > 0, axis=2), spreads, identity(d, z)))
        multipliers = misses @ inverses
        corrected = _free(columns[..., None] - images @ multipliers.mT, n, d)
        return misses, multipliers, corrected, _free(images, n, d), inverses

    def at(theta: Array) -> tuple[Array, Array]:
        misses, multipliers, corrected, *_ = terms(theta, columns, covariances)
        return xp.sum(weights * misses * multipliers, axis=(1, 2, 3)), xp.sum(weights * corrected * multipliers, axis=1)

    start = x
    if rows.intercept:
        offset = intercept[:, None, :] + rows.centre[:, None, :] @ _hyperplanes(x, n)
        # One step on the offset alone restores the digits that it lost to the rounding of the intercept.
        _, multipliers, _, _, inverses = terms(xp.concat([x, offset], axis=1), detached(columns), detached(covariances))
        shares = detached(weights) * xp.astype(rows.used, x.dtype)[..., None, None]
        offset = offset - xp.sum(shares * multipliers, axis=1) @ _inverses(
            select(ok, xp.sum(shares * inverses, axis=1), identity(d, x))
        )
        start = xp.concat([x, offset], axis=1)
    _, multipliers, corrected, images, inverses = terms(start, detached(columns), detached(covariances))
    size, w = start.shape[1] * d, detached(weights)
    moves = corrected[..., None] * identity(d, x) - multipliers[..., None] * images[..., None, :]
    moves = xp.reshape(moves, (fits, -1, size, d))
    normal = _summed(moves @ (w * inverses), moves)
    own = _free(_free(detached(covariances), n, d).mT, n, d)
    curvature = _summed(
        xp.reshape(own, (fits, own.shape[1], -1, 1)), xp.reshape(w * multipliers.mT * multipliers, (fits, -1, d * d, 1))
    )
    curvature = xp.permute_dims(xp.reshape(curvature, (fits, size // d, size // d, d, d)), (0, 1, 3, 2, 4))
    inverse, growth = _solvers((normal - xp.reshape(curvature, normal.shape))[:, None, ...], normal[:, None, ...], ok)

    def step(gradient: Array) -> Array:
        return xp.reshape(inverse[:, 0, ...] @ xp.reshape(gradient, (fits, size, 1)), gradient.shape)

    return Condition(at, step, start, growth)


def _hyperplanes(theta: Array, n: int) -> Array:
    xp, (fits, _, d) = namespace(theta), theta.shape
    return xp.concat([theta[:, :n, :], xp.broadcast_to(-identity(d, theta), (fits, d, d)), theta[:, n:, :]], axis=1)


def _free(matrix: Array, n: int, d: int) -> Array:
    """The rows that belong to θ."""
    return namespace(matrix).concat([matrix[..., :n, :], matrix[..., n + d :, :]], axis=-2)


def _padded(matrices: Array, width: int) -> Array:
    """The covariances with zeros for any column of ones."""
    xp, k = namespace(matrices), matrices.shape[-1]
    for axis in (-1, -2)[: 2 * (width > k)]:
        matrices = xp.concat([matrices, xp.zeros_like(xp.sum(matrices, axis=axis, keepdims=True))], axis=axis)
    return matrices


def _inverses(stack: Array) -> Array:
    return 1 / stack if stack.shape[-1] == 1 else namespace(stack).linalg.inv(stack)


def _summed(left: Array, right: Array) -> Array:
    """The sum over the rows of left rightᵀ, for shapes (fits, rows, a, d) and (fits, rows, b, d)."""
    xp = namespace(left)
    left, right = (
        xp.reshape(xp.permute_dims(each, (0, 2, 1, 3)), (each.shape[0], each.shape[2], -1)) for each in (left, right)
    )
    return left @ right.mT


def _eigenvectors(levels: Array, inverse: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues of Λ = S⁻¹Q, its eigenvectors, and their inverse."""
    xp = namespace(levels)
    if levels.shape[1] == 1:
        return levels[:, 0, :], None, None
    root = xp.linalg.cholesky(inverse)
    values, vectors = xp.linalg.eigh((back := xp.linalg.inv(root)) @ levels @ root)
    return values, root @ vectors, vectors.mT @ back


def _solvers(hessians: Array, normals: Array, ok: Array) -> tuple[Array, Array]:
    """The inverses of (fits, systems) Hessians, in the units of York's matrices; and `Condition.growth`."""
    xp, eye = namespace(hessians), identity(hessians.shape[-1], hessians)
    sizes = xp.sqrt(nonzero_or_one(xp.abs(xp.linalg.diagonal(normals))))[..., None]
    # The ridge keeps a singular matrix from failing the whole stack.
    inverses = _inverses(select(ok, hessians / sizes / sizes.mT, eye) + xp.finfo(sizes.dtype).eps * eye)
    return inverses / sizes / sizes.mT, xp.max(xp.abs(inverses), axis=(1, 2, 3))
