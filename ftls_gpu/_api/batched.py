"""Many small fits in one call."""

from typing import Any, Literal

from ftls_gpu._common import frameworks
from ftls_gpu._inputs.batched.windows import WindowOptions
from ftls_gpu._inputs.column_options import omits
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._results.batched.results import BatchedTLSResult, PlaneResult

from . import batched_driver, options


def batched_tls(
    A: Any,
    B: Any,
    *,
    groups: Any = None,
    window: Any = None,
    min_rows: int | None = None,
    times: Any = None,
    dim: Any = None,
    fit_intercept: bool = False,
    exact_columns: Any = (),
    weights: Any = None,
    noise_std: Any = None,
    noise_cov: Any = None,
    absolute_noise: bool = False,
    nan_policy: Literal["propagate", "omit"] = "propagate",
    robust: bool = False,
    threshold: float | None = None,
) -> BatchedTLSResult:
    """Many total least squares fits, each as accurate as `tls`, and none affected by another.

    A fit that fails has a nonzero ``status``. On the host one warning counts those; on a GPU the call does not wait,
    so ``status`` is the only report.

    Parameters
    ----------
    A, B
        A stack: ``A`` is (..., r, n), and ``B`` is (..., r) or (..., r, d). Leading axes broadcast. With ``groups`` or
        ``window`` they are as in `tls`.
    groups
        A label for each row, in any order. There is a fit for each label, in sorted order.
    window
        Alone, fit i is of rows i to ``i + window - 1``. With ``min_rows``, ``times`` or ``groups`` there is a fit for
        each row instead, of the window that ends at that row and lies within its group, as in pandas' ``rolling``.
    min_rows
        A window with fewer usable rows has status 2, with no warning. By default it is ``window``, or for a span of
        time the fewest rows that make a fit.
    times
        The time of each row, which must not fall within a group. ``window`` is then a span, such as ``"30D"``, a
        timedelta or a number, and holds the times in (t − window, t]. A ``DatetimeIndex`` of the data serves too.
    dim
        For xarray, the dimension or dimensions that hold a fit's rows. ``A`` is a DataArray, or a Dataset with a
        variable for each predictor. Arguments broadcast by name, and the members of the result are DataArrays.
    fit_intercept, exact_columns, absolute_noise, robust, threshold
        As in `tls`. Windows cannot be robust.
    weights
        A precision for each row, shaped as the rows are. A row of weight zero may hold anything, so zeros pad a ragged
        stack.
    noise_std
        The errors of the columns of ``A`` and then ``B``, of shape (k,); or (..., r, k), one for each entry.
    noise_cov
        Instead, the covariance of a row's errors, of shape (k, k); or (..., r, k, k), one for each row.
    nan_policy : {"propagate", "omit"}
        A row with a NaN, a null or a masked entry gives its fits status 3, or is left out of them.

    Examples
    --------
    >>> x, y = [0.0, 1.0, 2.0, 0.0, 1.0, 2.0], [1.0, 3.0, 5.0, 4.0, 3.0, 2.0]
    >>> fits = batched_tls(x, y, groups=["a", "a", "a", "b", "b", "b"], fit_intercept=True)
    >>> fits.x[:, 0].round(12), fits.intercept.round(12)
    (array([ 2., -1.]), array([1., 4.]))
    """
    model = ModelOptions(fit_intercept, exact_columns, weights, noise_std, noise_cov, absolute_noise)
    windows, omitting = WindowOptions(window, min_rows, times), omits(nan_policy, "propagate")
    arguments = A, B, model, groups, windows, dim, omitting, (outliers := options.outliers(robust, threshold))
    if not frameworks.is_compiling(A, B, weights, noise_std):
        return batched_driver.regressions(*arguments)
    from ftls_gpu._gradients.compiling import eagerly

    from . import compiled

    if groups is None and window is None and min_rows is None and times is None and dim is None and outliers is None:
        return compiled.regressions(A, B, model, omitting)
    result: BatchedTLSResult = eagerly(batched_driver.regressions, *arguments)
    return result


def fit_plane(
    points: Any,
    *,
    neighbors: Any = None,
    weights: Any = None,
    groups: Any = None,
    viewpoint: Any = None,
    nan_policy: Literal["propagate", "omit"] = "propagate",
    robust: bool = False,
    threshold: float | None = None,
) -> PlaneResult:
    """The plane that lies closest to some points, or many such planes. No coordinate is singled out.

    Parameters
    ----------
    points
        (m, k), or a stack (..., r, k). With k = 2 the plane is a line.
    neighbors
        (b, r) rows of ``points``, as a KD-tree returns them, for b planes. −1 and m stand for none. They may also be
        ragged: a list of rows for each plane, or a sparse (b, m) matrix whose stored entries are the neighbours.
    weights
        A precision for each point.
    groups
        A label for each point. There is a plane for each label, in sorted order.
    viewpoint
        A point that the normals face, or one for each plane.
    nan_policy : {"propagate", "omit"}
        As in `batched_tls`.
    robust, threshold
        As in `tls`. With a threshold, each plane is the one that the most points lie close to.

    Examples
    --------
    >>> wall = fit_plane([[2.0, 0.0, 0.0], [2.0, 1.0, 0.0], [2.0, 0.0, 3.0], [2.0, 1.0, 3.0]])
    >>> wall.normal.round(12), wall.distance([[5.0, 1.0, 1.0]]).round(12)
    (array([1., 0., 0.]), array([3.]))
    """
    outliers, omitting = options.outliers(robust, threshold), omits(nan_policy, "propagate")
    arguments = points, neighbors, weights, groups, viewpoint, omitting, outliers
    if not frameworks.is_compiling(points, weights):
        return batched_driver.planes(*arguments)
    from ftls_gpu._gradients.compiling import eagerly

    from . import compiled

    if groups is None and outliers is None and (neighbors is None or frameworks.is_torch(neighbors)):
        return compiled.planes(points, neighbors, weights, viewpoint, omitting)
    result: PlaneResult = eagerly(batched_driver.planes, *arguments)
    return result
