"""Algebra on stacks of small matrices, whose leading axis runs over the fits.

No function here raises for a bad matrix, and none lets one matrix change the result of another. Values steer the code
only to skip work that would change nothing, so it also runs under a trace.

NumPy is slow along a short axis, and calls LAPACK once for each matrix. So its stacks are kept in Fortran order, with
the fits side by side in memory, and the narrow ones are factored by operations across all the fits (`across_fits`).
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce

import array_api_compat
import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, namespace

from . import across_fits
from .linalg import count, is_complex, nonzero_or_one, triangular_factor

# The most multiplications in a product of two matrices for which einsum beats a call of BLAS for each.
_SMALL_PRODUCT = 512
_SHORT_ROW = 8


def may_hold(mask: Array) -> bool:
    """Whether the mask may be true anywhere. Under a trace it always may."""
    if isinstance(mask, np.ndarray):
        return bool(mask.any())
    return frameworks.is_array(mask) or array_api_compat.is_lazy_array(mask) or bool(count(mask))


def select(fits: Array, chosen: Array, otherwise: Array | float) -> Array:
    """``chosen`` in the fits where the mask is true, and ``otherwise`` in the rest."""
    xp = namespace(chosen)
    if xp is np and fits.all():
        return chosen
    if isinstance(otherwise, int | float):
        otherwise = xp.full_like(chosen, otherwise)
    return xp.where(xp.reshape(fits, (*fits.shape, *[1] * (chosen.ndim - fits.ndim))), chosen, otherwise)


def have_gaps(tables: Sequence[Array]) -> Array:
    """Which rows have a NaN in any of the tables, whose last axes are their columns."""
    xp = namespace(tables[0])
    # NumPy is slow along a short axis.
    pieces = [[table[..., j] for j in range(k)] if (k := table.shape[-1]) <= _SHORT_ROW else [] for table in tables]
    masks = [xp.isnan(column) for columns in pieces for column in columns]
    masks += [xp.any(xp.isnan(table), axis=-1) for table, columns in zip(tables, pieces, strict=True) if not columns]
    return reduce(operator.or_, masks)


def finite_or_zero(array: Array) -> Array:
    """Replace each NaN and infinity by 0, as LAPACK would refuse the whole stack. The caller must mark those fits."""
    return select(namespace(array).isfinite(array), array, 0)


def are_definite(stack: Array) -> Array:
    """Whether each real symmetric matrix is positive definite: elimination then meets only positive pivots."""
    found = stack[..., 0, 0] > 0
    while stack.shape[-1] > 1:
        stack = stack[..., 1:, 1:] - stack[..., 1:, :1] * stack[..., :1, 1:] / nonzero_or_one(stack[..., :1, :1])
        found = found & (stack[..., 0, 0] > 0)
    return found


def counts(mask: Array) -> Array:
    """How many entries are true along the last axis."""
    xp = namespace(mask)
    if xp is np and mask.size == mask.shape[-1]:  # With no axis, NumPy counts many times as fast.
        return np.full(mask.shape[:-1], np.count_nonzero(mask))
    return xp.sum(mask if xp is np else xp.astype(mask, xp.int64), axis=-1)


def is_first_largest(values: Array) -> Array:
    """A mask of the first of the largest entries along the last axis."""
    xp = namespace(values)
    if not frameworks.is_array(values):
        return (
            xp.arange(values.shape[-1], device=array_api_compat.device(values)) == xp.argmax(values, axis=-1)[..., None]
        )
    # JAX cannot compile a 64-bit `argmax` while such types are switched off.
    is_largest = values == xp.max(values, axis=-1, keepdims=True)
    return is_largest & (xp.cumulative_sum(xp.astype(is_largest, values.dtype), axis=-1) == 1)


def medians(values: Array, counted: Array) -> Array:
    """The lower median of the counted entries along the last axis; zero where there are none."""
    xp = namespace(values)
    counted = xp.broadcast_to(counted if counted.ndim == 3 else counted[:, None, :], values.shape)
    middle = (counts(counted)[..., None] - 1) // 2
    ordered = xp.sort(select(counted, values, math.inf), axis=2, stable=False)
    return xp.sum(
        select(xp.arange(values.shape[2], device=array_api_compat.device(values)) == middle, ordered, 0), axis=2
    )


def take_each(stack: Array, places: Array) -> Array:
    """From each fit, the entries along the second axis at its own row of ``places``."""
    xp, (fits, size, *rest) = namespace(stack), stack.shape
    flat = places + size * xp.arange(fits, device=array_api_compat.device(stack))[:, None]
    found = xp.take(xp.reshape(stack, (fits * size, *rest)), xp.reshape(flat, (-1,)), axis=0)
    return xp.reshape(found, (*places.shape, *rest))


def conjugate(array: Array) -> Array:
    return namespace(array).conj(array) if is_complex(array) else array


def adjoints(stack: Array) -> Array:
    return conjugate(stack).mT


def product(left: Array, right: Array) -> Array:
    """``left @ right``. A stack in Fortran order stays in it."""
    is_stack = isinstance(left, np.ndarray) and left.ndim == right.ndim == 3
    if is_stack and left.shape[1] * left.shape[2] * right.shape[2] <= _SMALL_PRODUCT:
        return np.einsum("fij,fjk->fik", left, right, order="F")
    return left @ right


def over_largest(magnitudes: Array, axis: int) -> tuple[Array, Array]:
    """Each vector along the axis divided by its largest entry, and that entry, with the axis kept."""
    if magnitudes.shape[axis] == 1:
        return namespace(magnitudes).ones_like(magnitudes), magnitudes
    largest = namespace(magnitudes).max(magnitudes, axis=axis, keepdims=True)
    return magnitudes / nonzero_or_one(largest), largest


def lengths(array: Array, axis: int) -> Array:
    """Euclidean norms along an axis, right even where their squares overflow or underflow."""
    xp = namespace(array)
    if array.shape[axis] == 1:
        return xp.abs(xp.squeeze(array, axis=axis))
    scaled, largest = over_largest(xp.abs(array), axis)
    return xp.squeeze(largest, axis=axis) * xp.sqrt(xp.sum(scaled * scaled, axis=axis))


def r_factors(stack: Array, by_library: Callable[[Array], Array] = triangular_factor) -> Array:
    """The square R factor of each matrix, with any signs. The stack may be overwritten."""
    xp, (fits, rows, k) = namespace(stack), stack.shape
    if across_fits.suits_gram_schmidt(stack):
        return across_fits.gram_schmidt(stack)
    if rows < k:
        zeros = xp.zeros((fits, k - rows, k), dtype=stack.dtype, device=array_api_compat.device(stack))
        stack = xp.concat([stack, zeros], axis=1)
    return by_library(stack)


def right_singular(stack: Array) -> tuple[Array, Array]:
    """The singular values of finite matrices in descending order, and their right singular vectors as columns."""
    if across_fits.suits_jacobi(stack):
        return across_fits.jacobi(stack if stack.shape[1] == stack.shape[2] else r_factors(stack.copy("K")))
    _, values, right = namespace(stack).linalg.svd(stack, full_matrices=False)
    return values, adjoints(right)
