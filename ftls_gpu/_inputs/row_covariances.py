"""Checks of a ``noise_cov`` with a matrix for each row, or one across all rows. They run on its own device."""

import math
from functools import partial

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array, Matrix, computed, dense, is_dask, namespace, sample_of
from ftls_gpu._common.validation import unmasked
from ftls_gpu._numerics.linalg import count, eigvalsh, identity, is_finite, like, nonzero_or_one
from ftls_gpu._passes.error_model import correlation_slack

from .labels import Labels

# A fit across rows holds about this many copies of the covariance at once.
_COPIES = 5
_CHECKED_ENTRIES = 2**16


def of_each_row(stack: Array, rows: Labels, exact: list[int], d: int, weights: Array) -> Matrix:
    """Check the m×k×k ``stack``, and return it as m×k². Each row with a weight must allow d independent corrections."""
    m, k, _ = stack.shape
    table = stack.reshape(m, k * k) if is_dask(stack) else namespace(stack).reshape(stack, (m, k * k))
    if k == 2 and not is_dask(table) and _are_clearly_right(table):
        return table
    survey = partial(_first_fault, correlation_slack(k, sample_of(stack)), ~np.isin(np.arange(k), exact), d)
    weights = weights if is_dask(table) else computed(weights)
    with np.errstate(all="ignore"):
        fault = Problem({"noise_cov": table}).passes.fold(survey, lambda earlier, later: earlier or later, weights)
    if fault:
        row, cause = fault
        label = "" if rows.index is None or rows.index[row] == row else f" (labelled {rows.index[row]})"
        hint = "; the rows must run along its first axis" * (m == k)
        raise ValueError(
            f"noise_cov needs a covariance matrix for each row, but that of row {row}{label} {cause}{hint}"
        )
    return table


def check_stack(table: Array, weights: Array) -> None:
    """Check (..., rows, k²) covariances on the host. One that is not finite is left for its fit to report."""
    k, flat = math.isqrt(table.shape[-1]), table.reshape(-1, table.shape[-1])
    unused = np.zeros(len(flat), bool)
    if weights is not None and np.broadcast_shapes(weights.shape, table.shape[:-1]) == table.shape[:-1]:
        unused = np.broadcast_to(weights == 0, table.shape[:-1]).ravel()
    for first in range(0, len(flat), step := max(_CHECKED_ENTRIES // k**2, 1)):
        block = flat[first : first + step].astype(np.float64)
        block[unused[first : first + step] | ~np.isfinite(block).all(axis=1)] = np.eye(k).ravel()
        if k == 2 and _are_clearly_right(block):
            continue
        with np.errstate(all="ignore"):
            fault = _first_fault(correlation_slack(k, table), np.ones(k, bool), 1, block, first, None)
        if fault:
            place = list(map(int, np.unravel_index(fault[0], table.shape[:-1])))
            raise ValueError(f"noise_cov needs a covariance matrix for each row, but that at {place} {fault[1]}")


def require_room(problem: Problem) -> None:
    size = problem.m * problem.k
    if not problem.fits(_COPIES * size**2):
        error = problem.too_large(_COPIES * size**2, f"a fit with noise_cov of shape ({size}, {size})")
        raise type(error)(
            f"{str(error).partition(';')[0]}; if the rows are independent, give each its own covariance, "
            f"in the shape ({problem.m}, {problem.k}, {problem.k})"
        )


def across_rows(matrix: Matrix, m: int) -> Array:
    """Check the covariance of all the entries of C, ordered column after column, and return it dense."""
    matrix = dense(unmasked("noise_cov", computed(matrix)))
    xp, size = namespace(matrix), matrix.shape[0]
    slack, wide = correlation_slack(size, matrix), xp.astype(matrix, xp.float64, copy=False)

    def refused(cause: str, *places: int) -> ValueError:
        where = " and ".join(f"row {place % m} of column {place // m}" for place in dict.fromkeys(places))
        return ValueError(
            "noise_cov must be a finite, symmetric, positive semidefinite matrix, ordered column after column of A "
            f"and B; it {cause}" + f", for the error in {where}" * bool(places)
        )

    with np.errstate(all="ignore"):
        if fault := _entry_fault(wide[None, :, :], slack):
            raise refused(fault[1], *fault[2])
    correlation = _correlations(wide[None, :, :])[0, :, :]
    # Cholesky's factorization is much the quicker test, and the eigenvalues are needed only if it fails.
    if not _is_definite(correlation + slack * identity(size, wide)) and float(eigvalsh(correlation)[0]) < -slack:
        vector = xp.linalg.eigh(correlation)[1][:, 0]
        lowest = float(vector @ correlation @ vector)
        cause = f"is not positive semidefinite: its correlations have the negative eigenvalue {lowest:.3g}, most of all"
        raise refused(cause, int(xp.argmax(xp.abs(vector))))
    return matrix


def _are_clearly_right(table: Array) -> bool:
    """Whether all 2×2 matrices, one to a row, are symmetric and positive definite: a quick test that most pass."""
    if table.dtype != namespace(table).float64:
        return False
    xx, xy, yx, yy = (table[:, place] for place in range(4))
    with np.errstate(all="ignore"):
        room = xx * yy - xy * xy
        return count((xy == yx) & (xx > 0) & (room > 0) & (room < math.inf)) == int(table.shape[0])


def _is_definite(matrix: Array) -> bool:
    try:
        return is_finite(namespace(matrix).linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        return False


def _correlations(stack: Array) -> Array:
    xp = namespace(stack)
    std = nonzero_or_one(xp.sqrt(xp.abs(xp.linalg.diagonal(stack))))
    return stack / std[:, :, None] / std[:, None, :]


def _entry_fault(stack: Array, slack: float) -> tuple[int, str, tuple[int, int]] | None:
    """The first matrix with an entry that no covariance has; what is wrong; and where that entry is."""
    xp, size, correlations = namespace(stack), stack.shape[1], _correlations(stack)
    variances = xp.linalg.diagonal(stack)
    exact = (variances[:, :, None] == 0) | (variances[:, None, :] == 0)
    faults = {
        "has a NaN or an infinity": ~xp.isfinite(stack),
        "is not positive semidefinite: it has the negative variance {value:.3g}": stack * identity(size, stack) < 0,
        "is not symmetric": xp.abs(correlations - correlations.mT) > max(slack, 1e-10),
        "is not positive semidefinite: it has the correlation {correlation:.8g}, which is beyond -1 to 1": (
            (xp.abs(correlations) > 1 + slack) & ~exact
        ),
        "is not positive semidefinite: it has the covariance {value:.3g} beside a variance of 0": exact & (stack != 0),
    }
    found = [(int(xp.nonzero(xp.reshape(mask, (-1,)))[0][0]), cause) for cause, mask in faults.items() if count(mask)]
    if not found:
        return None
    place, cause = min(found, key=lambda fault: fault[0] // size**2)
    entry = row, a, b = place // size**2, place // size % size, place % size
    return row, cause.format(value=float(stack[entry]), correlation=float(correlations[entry])), (a, b)


def _first_fault(
    slack: float, noisy: Array, d: int, table: Array, first: int, weights: Array
) -> tuple[int, str] | None:
    """The first row of this block whose covariance is not valid, and the cause; None if all are valid."""
    xp, k = namespace(table), len(noisy)
    stack = xp.reshape(table, (-1, k, k))
    if fault := _entry_fault(stack, slack):
        return first + fault[0], fault[1]
    if k == 2:  # A correlation within ±1 is all that it takes.
        return None
    values = eigvalsh(_correlations(stack))
    if count(negative := values[:, 0] < -slack):
        row = int(xp.nonzero(negative)[0][0])
        cause = (
            f"is not positive semidefinite: its correlations have the negative eigenvalue {float(values[row, 0]):.3g}"
        )
        return first + row, cause
    if not noisy.all() and d > 1:
        values = eigvalsh(_correlations(stack) * like(np.outer(noisy, noisy), stack))
    short = values[:, k - d] <= slack
    if d > 1 and count(short := short if weights is None else short & (weights[:, 0] > 0)):
        return first + int(xp.nonzero(short)[0][0]), f"has a rank below d = {d}, so that row cannot be corrected"
    return None
