"""How far rows are from a fit, in units of their errors, and the least correction that puts them on it.

A row c with the covariance Σ misses the hyperplanes Z by r = c Z + offset, which has the covariance S = ZᴴΣ Z. Its
correction is r S⁻¹ ZᴴΣ, and its residual is r W for a W with W Wᴴ = S⁻¹. We take W = D⁻¹ P^(−1/2), where D holds the
standard deviations in S and P its correlations. That keeps each residual as near as can be to its own miss over its own
error, and does not depend on the order or the units of the responses. Across rows, S is m×m and the same holds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, Matrix, namespace
from ftls_gpu._numerics.linalg import adjoint, eigh, identity, like, nonzero_or_one, real_part, squared_norms, svd
from ftls_gpu._numerics.precision import ROUNDOFF
from ftls_gpu._numerics.stacks import adjoints, conjugate, finite_or_zero
from ftls_gpu._passes.error_model import ErrorModel

# Enough for correlations of up to 1 − 1e-12.
_ROOT_STEPS = 24


class Distances(NamedTuple):
    #: m×d. The weights of the model are applied, but not its levels.
    residuals: Array
    #: m×k, to be taken off the rows.
    corrections: Array


def distances(model: ErrorModel, normals: Array, misses: Array) -> Distances:
    """The residuals and corrections of the rows that have these m×d ``misses``, for the k×d ``normals`` Z.

    The model's weights and errors must be those of the same rows.
    """
    xp = namespace(misses)
    roots = None if model.weights is None else xp.sqrt(like(model.weights, misses, xp.float64))
    if model.across_rows is not None:
        return _across_rows(model, normals, misses, xp.ones_like(misses) if roots is None else roots)
    found = (_shared if model.by_row is None else _by_row)(model, normals, misses)
    return found if roots is None else found._replace(residuals=found.residuals * roots)


def stacked_residuals(model: ErrorModel, normals: Array, misses: Array) -> Array:
    """The residuals of `distances` for many fits, from (..., k, d) ``normals`` and (..., r, d) ``misses``.

    The model's weights and errors have those rows, and leading axes that broadcast. A NaN stays in its own fit.
    """
    xp, (k, d), table = namespace(normals), normals.shape[-2:], model.by_row
    # Scaled, as the square of an error may be out of range.
    errors = like(model.column_std(k)[:, None], normals) * normals
    sizes = nonzero_or_one(xp.max(xp.abs(errors), axis=-2, keepdims=True))
    errors, sizes = (errors / sizes)[..., None, :, :], 1 / sizes
    if table is not None and table.shape[-1] == k:
        largest = nonzero_or_one(xp.max(table, axis=-1, keepdims=True))
        errors, sizes = errors * (table / largest)[..., None], sizes / largest
    images = errors if model.correlation is None else like(model.correlation, errors) @ errors
    if table is not None and table.shape[-1] > k:
        images = xp.astype(xp.reshape(table, (*table.shape[:-1], k, k)), errors.dtype) @ errors
    if d == 1:
        spreads = real_part(xp.sum(conjugate(errors) * images, axis=-2))
        found = misses * (sizes * xp.astype(spreads > 0, spreads.dtype) / xp.sqrt(nonzero_or_one(xp.abs(spreads))))
    else:
        whitening = _inverse_root(adjoints(errors) @ images)
        found = sum((misses * sizes)[..., j, None] * whitening[..., j, :] for j in range(d))
    return found if model.weights is None else found * model.weights**0.5


@dataclass(frozen=True)
class RowCorrection:
    """Moves each row to the hyperplanes z, by errors of its own."""

    #: `ErrorModel.by_row`, which is the caller's own array if it is large.
    std: Matrix
    noisy: Array
    #: A column for each hyperplane, with its offset last. It may be a vector if there is one.
    z: Array

    def project(self, rows: Array) -> Array:
        return ModelCorrection(ErrorModel(True, 0, std=self.noisy, by_row=self.std), self.z).project(rows)


@dataclass(frozen=True)
class ModelCorrection:
    """Moves rows to the hyperplanes z, by the errors of a model."""

    model: ErrorModel
    z: Array

    def project(self, rows: Array) -> Array:
        z = namespace(rows).reshape(like(self.z, rows), (rows.shape[1] + 1, -1))
        model = self.model if self.model.across_rows is not None else replace(self.model, weights=None)
        return rows - distances(model, z[:-1, :], rows @ z[:-1, :] + z[-1, :]).corrections


def _shared(model: ErrorModel, normals: Array, misses: Array) -> Distances:
    """`distances` when all rows share Σ. An SVD of Σ^(1/2) Z is used, since a large X would lose digits in S."""
    xp, std = namespace(misses), like(model.column_std(normals.shape[0]), misses)
    root = None if model.correlation is None else like(model.correlation_root(), misses)
    errors = std[:, None] * normals if root is None else root @ (std[:, None] * normals)
    sizes = nonzero_or_one(xp.max(xp.abs(errors), axis=0))
    sizes = sizes * nonzero_or_one(xp.sqrt(squared_norms(errors / sizes, axis=0)))
    left, values, axes = svd(errors / sizes)
    turned = (misses / sizes) @ adjoint(axes) / nonzero_or_one(values)
    return Distances(turned @ axes, turned @ ((adjoint(left) if root is None else adjoint(left) @ root) * std))


def _by_row(model: ErrorModel, normals: Array, misses: Array) -> Distances:
    """`distances` when each row has its own standard deviations or covariance."""
    xp, k, table = namespace(misses), normals.shape[0], like(model.by_row, misses)
    noisy = like(model.std, misses)[:, None]
    sizes: Array = 1.0
    if table.shape[1] == k:
        # Each row is scaled, as the square of a standard deviation may underflow.
        parts = table[:, :, None] * (noisy * normals)
        sizes = nonzero_or_one(xp.max(xp.abs(parts), axis=(1, 2)))[:, None]
        images = (table / sizes)[:, :, None] * (parts / sizes[:, :, None])
    else:
        images = noisy * (xp.reshape(table, (-1, k, k)) @ (noisy * normals))
    whitening = _inverse_root(normals.T @ images)
    residuals = (misses / sizes)[:, None, :] @ whitening
    return Distances(residuals[:, 0, :], (residuals @ whitening.mT @ images.mT)[:, 0, :] * sizes)


def _across_rows(model: ErrorModel, normals: Array, misses: Array, roots: Array) -> Distances:
    """`distances` for errors correlated across rows. A row of weight 0 is corrected by its own errors alone."""
    xp, k, m = namespace(misses), normals.shape[0], misses.shape[0]
    noisy, used = like(model.std, misses), xp.astype(roots > 0, misses.dtype)
    z, roots = normals[:, 0] * noisy, nonzero_or_one(roots)
    linked = xp.maximum(used * used.T, like(np.eye(m), misses))
    images = xp.reshape(z @ xp.reshape(like(model.across_rows, misses), (k * m, k, m)), (k, m, m)) * linked
    whitening = _inverse_root(xp.sum(images * z[:, None, None], axis=0)[None, :, :])[0, :, :]
    residuals = whitening.T @ (misses * roots)
    return Distances(residuals * used, (images @ (whitening @ residuals))[:, :, 0].T * noisy / roots)


def _inverse_root(spreads: Array) -> Array:
    """W with W Wᴴ = S⁻¹, for each S of a stack. A direction with no variance gets zero."""
    xp, size = namespace(spreads), spreads.shape[-1]

    def inverse_roots(values: Array, floor: float) -> Array:
        present = xp.astype(values > floor, values.dtype)
        return present / xp.sqrt(nonzero_or_one(values * present))

    if size == 1:
        return inverse_roots(spreads, 0.0)
    scales = inverse_roots(real_part(xp.linalg.diagonal(spreads)), 0.0)
    if frameworks.is_array(spreads):
        return scales[..., :, None] * _iterated_inverse_root(spreads * scales[..., :, None] * scales[..., None, :])
    values, vectors = eigh(finite_or_zero(spreads * scales[..., :, None] * scales[..., None, :]))
    return scales[..., :, None] * ((vectors * inverse_roots(values, 2 * ROUNDOFF)[..., None, :]) @ adjoints(vectors))


def _iterated_inverse_root(correlations: Array) -> Array:
    """By Denman and Beavers' iteration, whose derivatives stay finite where eigenvalues are equal."""
    xp, eye = namespace(correlations), identity(correlations.shape[-1], correlations)
    root, inverse = correlations + xp.finfo(correlations.dtype).eps * eye, eye
    for _ in range(_ROOT_STEPS):
        root, inverse = (root + xp.linalg.inv(inverse)) / 2, (inverse + xp.linalg.inv(root)) / 2
    return inverse
