"""The public solvers: `tls`, `ftls` and `tls_cost`."""

import math
from typing import Any, Literal

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.errors import AccuracyWarning, warn
from ftls_gpu._inputs import door
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._models import proportional
from ftls_gpu._models.cost import cost_of
from ftls_gpu._results.result import TLSResult

from .driver import exact_request, run, sketched_request, treatment_of
from .options import Seed


def tls(
    A: Any,
    B: Any,
    *,
    method: Literal["auto", "gram", "qr", "iterative", "svd"] = "auto",
    rank: int | None = None,
    lam: float = 0.0,
    nongeneric: Literal["truncate", "split"] = "truncate",
    fit_intercept: bool = False,
    exact_columns: Any = (),
    weights: Any = None,
    noise_std: Any = None,
    noise_cov: Any = None,
    absolute_noise: bool = False,
    uncertainty: Literal["auto", "first-order", "second-order", "sandwich", "jackknife"] = "auto",
    nan_policy: Literal["raise", "omit"] = "raise",
    robust: bool = False,
    threshold: float | None = None,
    intrinsic_scatter: bool = False,
) -> TLSResult:
    """Solve ``A X ≈ B`` by total least squares, as accurately as an SVD would.

    Parameters
    ----------
    A : matrix of shape (m, n), or vector
    B : matrix of shape (m, d), or vector
        Dense or sparse, real or complex, on the host or a GPU. They are read in place and never changed.
    method : {"auto", "gram", "qr", "iterative", "svd"}
        ``"auto"`` takes the cheapest route that proves accurate on this input.
    rank : int, optional
        Keep only this many directions, at most n, and return the ``X`` of minimum norm. It is n by default,
        and there must be at least as many rows.
    lam : float
        The paper's regularization: minimize ``‖Ĉ − C‖²_F + 2·lam·‖Ĉ‖_*``, which lowers each singular value of the fit
        by ``lam``. It is not ridge on ``X``, which changes only when ``lam`` passes σₙ and the rank drops.
    nongeneric : {"truncate", "split"}
        What to do when no ``X`` attains the optimum: lower the rank, or return a large ``X`` whose cost is within
        a factor 1 + 1e-6 of it.
    fit_intercept : bool
        Fit ``A X + intercept ≈ B``.
    exact_columns : sequence
        Columns of ``A`` that carry no error: positions, or names if ``A`` is a data frame.
    weights : vector of shape (m,), or "proportional", optional
        A precision for each row, which multiplies its squared correction. Weight 0 drops a row. ``"proportional"`` is
        Linnet's weighted Deming fit, for a line whose errors are in proportion to the level, with x and y in one unit.
    noise_std : array of shape (k,) or (m, k), optional
        The standard deviation of the error in each of the k = n + d columns of ``A`` and then ``B``; or in each entry,
        which is York's fit. Zero means exact.
    noise_cov : array of shape (k, k), (m, k, k) or (m·k, m·k), optional
        Instead of ``noise_std``, the covariance of the errors in any row; in each row; or, for one response, in all
        the entries, ordered column after column.
    absolute_noise : bool
        Trust the size of the given errors: covariances are not scaled to the residuals, and intervals are normal.
    uncertainty : {"auto", "first-order", "second-order", "sandwich", "jackknife"}
        The formula of the standard errors. The last two hold when the sizes of the errors are misjudged.
    nan_policy : {"raise", "omit"}
        ``"omit"`` leaves out each row with a NaN, a null or a masked entry in its data, its weight or its errors.
    robust : bool
        Fit only the inliers: the rows within about three standard deviations of the fit. Most rows must be good.
    threshold : float, optional
        A robust fit whose inliers are the rows within this distance, however few they are. It is perpendicular, in
        the data's units, or in units of a row's error where errors or weights are given.
    intrinsic_scatter : bool
        For one response and given errors, add the variance to each response's that makes χ² equal its degrees of
        freedom. The errors are trusted.

    Warns
    -----
    NongenericWarning
        If no ``X`` attains the optimum.
    AccuracyWarning
        If a named method cannot be accurate on this input, or distinct minima of χ² fit about equally well, or
        proportional errors meet columns in different units. Also if a distinct robust fit does about as well, or
        a better one may have been missed.

    Examples
    --------
    >>> fit = tls([1.0, 2.0, 3.0], [2.1, 3.9, 6.0])
    >>> round(float(fit.x[0]), 4), round(fit.cost, 4)
    (1.9934, 0.0039)
    """
    model = ModelOptions(fit_intercept, exact_columns, weights, noise_std, noise_cov, absolute_noise)
    treatment = treatment_of(nan_policy, uncertainty, robust, threshold, intrinsic_scatter)
    request = exact_request(method, lam, nongeneric)
    if not frameworks.may_be_among(A, B, weights, noise_std, noise_cov):
        return run(A, B, model, request, rank, treatment=treatment)
    from . import differentiable

    return differentiable.fitted(A, B, model, request, rank, treatment)


def ftls(
    A: Any,
    B: Any,
    *,
    eps: float = 0.1,
    delta: float | None = None,
    rng: Seed = None,
    method: Literal["auto", "leverage", "sketch"] = "auto",
    sketch: Literal["auto", "countsketch", "sparse_sign", "gaussian", "countsketch+gaussian"] = "auto",
    sketch_size: int | None = None,
    repeats: int = 1,
    rank: int | None = None,
    lam: float = 0.0,
    nongeneric: Literal["truncate", "split"] = "split",
    fit_intercept: bool = False,
    exact_columns: Any = (),
    weights: Any = None,
    noise_std: Any = None,
    noise_cov: Any = None,
    nan_policy: Literal["raise", "omit"] = "raise",
) -> TLSResult:
    """Solve ``A X ≈ B`` by sketching, so that ``cost ≤ (1 + eps) · optimal + delta`` for 99 seeds in 100.

    The bound is on the cost, not on ``X``: when the gap in the singular values is narrow, a nearly optimal cost
    can come with a very different ``X``. Use `tls` if the coefficients themselves matter.

    Parameters
    ----------
    A, B, rank, lam, fit_intercept, exact_columns, weights, noise_std, noise_cov, nan_policy
        As in `tls`, but with no errors that vary by row.
        With ``rank`` or ``lam``, or after a truncation, the bound is on ``objective``.
    eps : float
        The relative slack, greater than 0.
    delta : float, optional
        The absolute slack, in units of cost. By default 1e-20·‖[A B]‖²_F, or 1e-10 of that norm in float32.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same sketch, whatever the storage of the data and the number of threads.
    method : {"auto", "leverage", "sketch"}
        ``"leverage"`` is Algorithm 1 of Diao, Song, Woodruff and Yang, or with ``lam`` their Algorithm 3.
        ``"sketch"`` solves on one sketch of the rows. ``"auto"`` sketches, or solves exactly where that is cheaper.
    sketch : {"auto", "countsketch", "sparse_sign", "gaussian", "countsketch+gaussian"}
        The random matrix that sketches the rows. ``"auto"`` is one of the first two.
    sketch_size : int, optional
        Fixes the rows of each sketch, from n up. The bound then does not apply.
    repeats : int
        Return the best of this many independent runs. The first is the run that ``repeats=1`` makes.
    nongeneric : {"split", "truncate"}
        What to do when no ``X`` attains the optimum: return a large ``X`` within the bound, or lower the rank.

    Examples
    --------
    >>> import numpy as np
    >>> A = np.random.default_rng(0).standard_normal((20_000, 3))
    >>> b = A @ [1.0, 2.0, 3.0] + np.sin(np.arange(20_000))
    >>> fit = ftls(A, b, eps=0.1, rng=0, method="leverage")
    >>> fit.sketch_size < 1_000 and fit.cost <= 1.1 * tls(A, b).cost
    True
    """
    request = sketched_request(method, lam, nongeneric, eps, rng, delta, sketch, sketch_size, repeats)
    model = ModelOptions(fit_intercept, exact_columns, weights, noise_std, noise_cov)
    return run(A, B, model, request, rank, treatment=treatment_of(nan_policy))


def tls_cost(
    A: Any,
    B: Any,
    X: Any,
    *,
    intercept: Any = None,
    exact_columns: Any = (),
    weights: Any = None,
    noise_std: Any = None,
    noise_cov: Any = None,
) -> float:
    """The squared distance of the rows from a fit: the least ``‖[Â B̂] − [A B]‖²_F`` with ``Â X + intercept = B̂``.

    ``X`` has shape (n, d), or (n,) if d is 1. ``intercept`` is a number, or one for each response. The other options
    are those of `tls`, and say how that distance is measured.

    Examples
    --------
    >>> round(tls_cost([1.0, 2.0], [2.0, 2.0], [1.0]), 12)
    0.5
    """
    options = ModelOptions(False, exact_columns, weights, noise_std, noise_cov)
    with door.given_solution(A, B, X, intercept, options) as (problem, model, x, offset):
        if math.isnan(cost := cost_of(problem, model, x, offset)):
            raise np.linalg.LinAlgError("the cost came out as NaN: a factorization failed, or it overflows")
        if model.proportional and (doubt := proportional.doubt_about_units(problem, x)):
            warn(AccuracyWarning(doubt))
        return cost
