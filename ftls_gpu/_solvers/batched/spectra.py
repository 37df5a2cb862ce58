"""From the R factors of many fits to their singular values and vectors.

Columns are scaled to equal errors. The exact ones are projected out of the others, and each singular vector of what is
left is extended to them by least squares, so that it is a combination of all k columns.
"""

from typing import NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics import across_fits, stored_rounding
from ftls_gpu._numerics.linalg import like, nonzero_or_one
from ftls_gpu._numerics.precision import BACKWARD_ERROR, NEGLIGIBLE, ROUNDOFF
from ftls_gpu._numerics.stacks import adjoints, lengths, may_hold, product, right_singular, select
from ftls_gpu._passes.batched.batch import Batch, Status
from ftls_gpu._passes.batched.factors import Factors
from ftls_gpu._solvers.solution.spectrum import TIE

# So many of a fit's first rows show which of its columns hold whole numbers. They are read a few at a time.
_WHOLE_ROWS, _WHOLE_STEP = 32, 4
# Where the rows cannot be read, whole numbers may hide in a column with this much rounding in an entry.
_MAY_HIDE_A_UNIT = 2.0**-10
# LAPACK's SVD loses the digits of a column whose squared norm is below this part of σ₁².
_DROWNED = 1e-24


class Spectra(NamedTuple):
    """The singular values and vectors of many fits, with bounds on their rounding."""

    #: `Status.SOLVED`, unless the rows rule a fit out.
    status: Array
    mean: Array
    root_weight: Array
    #: The singular values are ``unit * values``, in descending order, and ``values`` are at most 1.
    unit: Array
    values: Array
    #: A column for each value, and a row for each scaled column of C.
    vectors: Array
    #: The error of each fit's values from the factorization, and of each value from the rounding of the data.
    error: Array
    rounding: Array
    #: The combinations of the exact columns that are orthonormal, times ``unit``; and how many are not zero.
    exact_basis: Array
    exact_rank: Array
    #: Whether an exact response is a function of the other exact columns, so that nothing is left to fit.
    vacuous: Array
    #: The values, with zeros for the last ones that are only the rounding of the data's offsets; and that rounding.
    levels: Array
    of_offsets: Array
    #: Whether a tie or a lost rank may be false, as a coarse column varies or the errors differ widely.
    in_doubt: Array
    #: Whether the errors leave a column so small beside the others that its entries of the vectors are lost.
    drowned: Array

    def tolerance(self, cut: int) -> Array:
        """The distance within which levels ``cut - 1`` and ``cut`` count as tied."""
        both, close = self.of_offsets[:, cut - 1] + self.of_offsets[:, cut], stored_rounding.CLOSE * self.levels[:, cut]
        return (
            self.error + TIE + self.rounding[:, cut - 1] + self.rounding[:, cut] + namespace(both).minimum(both, close)
        )


def of(batch: Batch, factors: Factors, fits: Array) -> Spectra:
    xp, model = namespace(factors.r), batch.model
    e, roundoff = model.exact, batch.precision.roundoff
    order = np.argsort(model.std > 0, kind="stable")
    lead, scales = factors.r[:, 0, :1], batch.scales(factors.r)
    mean, r = factors.origin + factors.r[:, 0, 1:] / nonzero_or_one(lead), factors.r[:, 1:, 1:]
    r = (r if batch.unmixing is None else r @ like(batch.unmixing, r)) * scales

    # LAPACK would refuse the whole stack for one matrix that has overflowed.
    finite = xp.all(xp.isfinite(r), axis=(1, 2)) & xp.all(xp.isfinite(mean), axis=1) & xp.isfinite(lead[:, 0])
    r, mean = select(finite, r, 0), select(finite, mean, 0)
    status = xp.zeros_like(factors.rows)
    status = select(factors.rows >= batch.fewest_rows, status, int(Status.TOO_FEW_ROWS))
    status = select(finite, status, int(Status.NOT_FINITE))

    in_doubt = drowned = xp.zeros_like(finite)
    offsets = xp.zeros_like(xp.abs(mean))
    if model.intercept:
        offsets, coarse = _offset_rounding(batch, xp.abs(mean), fits)
        if may_hold(coarse):
            in_doubt = xp.any(coarse & xp.any(r != 0, axis=1), axis=1)
        if batch.unmixing is not None:
            offsets = offsets @ like(np.abs(batch.unmixing), offsets)
        offsets = offsets * xp.abs(scales) * xp.abs(select(finite, lead, 0))

    basis, rank, vacuous, gamma = r[:, :0, :0], xp.zeros_like(factors.rows), xp.zeros_like(finite), r[:, :0, :]
    if e:
        places, floor = like(order, r, xp.int64), max(NEGLIGIBLE, 2 * roundoff)
        r, lost = xp.take(r, places, axis=2), xp.astype(xp.take(offsets, places, axis=1), r.dtype) / floor
        units = nonzero_or_one(lengths(xp.concat([r[:, :, :e], lost[:, None, :e]], axis=1), 1))
        left, values, right = xp.linalg.svd(r[:, :, :e] / units[:, None, :], full_matrices=False)
        real = values > floor
        mask, right = xp.astype(real, values.dtype)[:, None, :], adjoints(right)
        basis, left = right / units[:, :, None] * (mask / nonzero_or_one(values)[:, None, :]), left * mask
        gamma, rank = adjoints(left) @ r[:, :, e:], xp.sum(xp.astype(real, xp.int64), axis=1)
        responses = like(order[:e, None] >= batch.k - batch.d, values)
        vacuous = xp.any(xp.abs(right) * (1 - mask) * responses > 1e-6, axis=(1, 2))
        r = r[:, :, e:] - left @ gamma

    values, vectors = right_singular(r)
    unit = nonzero_or_one(values[:, 0])
    energies = xp.sum(xp.abs(r / unit[:, None, None]) ** 2, axis=1)
    rounding = roundoff * xp.sqrt(product(energies[:, None, :], xp.abs(vectors) ** 2))[:, 0, :]
    error = xp.full_like(unit, BACKWARD_ERROR)
    if model.has_wide_errors:
        in_doubt = xp.ones_like(finite)
        if not across_fits.suits_jacobi(r):
            drowned = xp.any((energies > 0) & (energies < _DROWNED), axis=1)
    if e:
        error = error + (64 * ROUNDOFF + 2 * roundoff) * lengths(lengths(gamma, 1), 1) / unit
        back = like(np.argsort(order), r, xp.int64)
        vectors = xp.take(xp.concat([-basis @ (gamma @ vectors), vectors], axis=1), back, axis=1)
        basis = xp.concat([basis * unit[:, None, None], xp.zeros_like(adjoints(gamma))], axis=1)
        basis = xp.take(basis, back, axis=1)
    else:
        basis = vectors[:, :, :0]
    levels = values = values / unit[:, None]
    of_offsets = xp.zeros_like(values)
    if model.intercept:
        of_offsets = lengths((offsets / unit[:, None])[:, :, None] * xp.abs(vectors), 1)
        levels = stored_rounding.levels(values, of_offsets + rounding + (error + TIE)[:, None])
    singular = unit, values, vectors, error, rounding
    doubts = vacuous, levels, of_offsets, in_doubt, drowned
    return Spectra(status, mean, xp.abs(lead[:, 0]), *singular, basis, rank, *doubts)


def _offset_rounding(batch: Batch, sizes: Array, fits: Array) -> tuple[Array, Array]:
    """The rounding in an entry of each column, from the sizes of the means; and which columns are coarse."""
    xp, roundoffs = namespace(sizes), stored_rounding.roundoffs(batch.parts)
    coarse, whole = stored_rounding.are_coarse(roundoffs, sizes), xp.zeros_like(sizes, dtype=xp.bool)
    if fits is None:
        coarse = sizes * like(roundoffs, sizes) > _MAY_HIDE_A_UNIT
    else:
        whole = _whole_columns(batch, fits, sizes * like(roundoffs, sizes) > stored_rounding.NOTICEABLE)
    return stored_rounding.of_entries(roundoffs, sizes, whole), coarse


def _whole_columns(batch: Batch, fits: Array, whole: Array) -> Array:
    """Those of the columns in the mask that hold whole numbers in each fit's first rows."""
    xp, seen = namespace(whole), namespace(whole).zeros_like(whole[:, :1])
    for top in range(0, last := min(_WHOLE_ROWS, int(batch.sizes[fits].max())), _WHOLE_STEP):
        if not may_hold(whole):
            break
        parts, _, _, rows = batch.gathered(fits, top, min(top + _WHOLE_STEP, last))
        whole = whole & xp.concat([xp.all(stored_rounding.are_whole(part), axis=1) for part in parts], axis=1)
        seen = seen | (rows > 0)[:, None]
    return whole & seen
