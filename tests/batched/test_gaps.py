"""``nan_policy="omit"``: each fit is that of its own usable rows."""

import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu._inputs import gaps
from ftls_gpu._passes import gaps as gap_passes
from ftls_gpu.sklearn import TLSRegressor
from tests.batched.checks import assert_as_tls, call, planted

OMIT = {"nan_policy": "omit", "fit_intercept": True}


def with_gaps(shape, n, d=1, dtype=float, seed=0):
    """Data, weights and errors, each with some NaN; and which rows have none in the data."""
    rng, (A, B) = np.random.default_rng(seed), planted(shape, n, d, dtype=dtype)
    arrays = [A + 50, B, rng.uniform(0.5, 2, shape), rng.uniform(0.05, 0.2, (*shape, n + d))]
    for array in arrays:
        array[rng.random(array.shape) < 0.03] = np.nan
    arrays[0][..., 0, 0] = np.nan
    return arrays


def whole(*arrays):
    return ~np.any([np.isnan(array).reshape(len(array), -1).any(axis=1) for array in arrays], axis=0)


def by_row(name, weights, std):
    covariances = std[..., None] * std[..., None, :] * (0.6 * np.eye(std.shape[-1]) + 0.4)
    return {"": {}, "weights": {"weights": weights}, "std": {"noise_std": std}, "cov": {"noise_cov": covariances}}[name]


@pytest.mark.parametrize(
    ("n", "d", "dtype", "name"),
    [
        (1, 1, float, ""),
        (2, 1, float, "weights"),
        (6, 2, float, ""),
        (2, 1, complex, "weights"),
        (1, 1, float, "std"),
        (1, 1, float, "cov"),
        (2, 1, float, "cov"),
        (1, 2, float, "std"),
    ],
)
def test_a_stack(backend, n, d, dtype, name):
    A, B, weights, std = with_gaps((3, 40), n, d, dtype)
    options = by_row(name, weights, std)
    fits = call(backend, ft.batched_tls, A, B, **options, **OMIT)
    for fit in range(3):
        rows = whole(A[fit], B[fit], *(table[fit] for table in options.values()))
        own = {key: table[fit][rows] for key, table in options.items()}
        assert fits.rows[fit] == rows.sum()
        assert_as_tls(fits, fit, A[fit][rows], B[fit][rows], 1e-6, fit_intercept=True, **own)


def test_an_infinity_is_still_bad_and_a_fit_may_have_no_rows(backend):
    A, b = planted((3, 8), 1)
    A[0, 0], A[1], b[2, 3] = np.inf, np.nan, np.nan
    assert call(backend, ft.batched_tls, A, b, **OMIT).status.tolist() == [3, 2, 0]
    assert call(backend, ft.batched_tls, A, b).status.tolist() == [3, 3, 3]


def test_planes(backend):
    points, neighbors = with_gaps((50,), 3)[0], np.arange(48).reshape(4, 12)
    planes = call(backend, ft.fit_plane, points, neighbors=neighbors, nan_policy="omit")
    for plane, rows in enumerate(neighbors):
        assert_allclose(planes.axes[plane], ft.fit_plane(points[rows][whole(points[rows])]).axes, atol=1e-10)


MISSING = {
    "masked": lambda array: np.ma.MaskedArray(np.nan_to_num(array, nan=-9), np.isnan(array)),
    "None": lambda array: np.where(np.isnan(array), None, array).tolist(),
    "pandas": lambda array: (pd.Series if array.ndim == 1 else pd.DataFrame)(array).astype("Float64"),
    "polars": lambda array: (pl.Series if array.ndim == 1 else pl.DataFrame)(array).fill_nan(None),
    "dask": lambda array: da.from_array(array, 17),
    "NA": lambda array: np.where(np.isnan(array), pd.NA, array),
    "dask frames": lambda array: dd.from_pandas((pd.Series if array.ndim == 1 else pd.DataFrame)(array), 3),
    "masked dask": lambda array: da.from_array(MISSING["masked"](array), 17),
}


@pytest.mark.parametrize("kind", MISSING)
@pytest.mark.parametrize("name", ["weights", "std"])
def test_each_way_to_be_missing(kind, name):
    A, b, weights, std = with_gaps((60,), 2)
    ((key, table),) = by_row(name, weights, std).items()
    rows, given = whole(A, b, table), list(map(MISSING[kind], (A, b, table)))
    expected = ft.tls(A[rows], b[rows], fit_intercept=True, **{key: table[rows]})
    for solve in ft.tls, ft.batched_tls:
        fit = solve(*given[:2], **{key: given[2]}, **OMIT)
        assert_allclose([*fit.x, *fit.stderr, fit.cost], [*expected.x, *expected.stderr, expected.cost], 1e-7)
        assert_allclose(np.nansum(np.asarray(fit.residuals(*given[:2])) ** 2), expected.cost)


@pytest.mark.parametrize("name", ["", "weights", "std", "cov"])
@pytest.mark.parametrize("in_place", [False, True])
def test_one_fit(backend, name, in_place, monkeypatch):
    if in_place:
        monkeypatch.setattr(gaps, "_COPIED_ENTRIES", 0)
        monkeypatch.setattr(gap_passes, "_BLOCKS", 2)
        monkeypatch.setattr(gap_passes, "_FEWEST_ENTRIES", 1)
    A, b, weights, std = with_gaps((60,), 1 + (name != "std"))
    options = by_row(name, weights, std)
    rows = whole(A, b, *options.values())
    expected = ft.tls(A[rows], b[rows], fit_intercept=True, **{key: table[rows] for key, table in options.items()})
    fit = ft.tls(backend.put(A), backend.put(b), **{key: backend.put(table) for key, table in options.items()}, **OMIT)
    assert_allclose(backend.get(fit.stderr), expected.stderr, 1e-7)
    assert_allclose(fit.residual_variance, expected.residual_variance)
    residuals = backend.get(fit.residuals(backend.put(A), backend.put(b)))
    assert_allclose(residuals[rows], expected.residuals(A[rows], b[rows]), atol=1e-7)
    assert not np.nansum(residuals[~rows])
    corrected = backend.get(fit.corrected(backend.put(A), backend.put(b))[1])
    assert_allclose(corrected[rows], expected.corrected(A[rows], b[rows])[1], atol=1e-7)
    assert np.isnan(corrected[~whole(A, b)]).all()
    assert_allclose(backend.get(fit.predict(backend.put(A))), A @ expected.x + expected.intercept, atol=1e-7)


def test_sparse_sketched_proportional_and_the_regressor():
    A, b, *_ = with_gaps((400,), 3)
    rows = whole(A, b)
    expected = ft.tls(A[rows], b[rows], fit_intercept=True)
    for kind in scipy.sparse.csr_array, scipy.sparse.csc_array:
        assert_allclose(ft.tls(kind(A), b, **OMIT).x, expected.x)
    assert expected.cost <= ft.ftls(A, b, method="sketch", rng=0, **OMIT).cost <= 1.1 * expected.cost
    model = TLSRegressor(nan_policy="omit").fit(A, b)
    assert_allclose(model.predict(A), A @ expected.x + expected.intercept)
    assert model.score(A, b) == pytest.approx(TLSRegressor().fit(A[rows], b[rows]).score(A[rows], b[rows]))
    assert np.isnan(model.score(A[~rows], b[~rows]))
    x, y = A[:, 0], A[:, 0] + b / 50
    options = OMIT | {"weights": "proportional", "uncertainty": "jackknife"}
    fit, linnet = ft.tls(x, y, **options), ft.tls(x[whole(x, y)], y[whole(x, y)], **options)
    assert_allclose([fit.x, fit.stderr], [linnet.x, linnet.stderr])


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        ([1, np.nan, np.inf, 4], {}, "infinity in row 2"),
        ([np.nan] * 4, {}, "leaves none"),
        ([[1, 2], [np.nan, 1], [np.nan, 1], [np.nan, 1]], {}, "leaves 1 usable rows"),
        ([1, 2, 3, 4], {"nan_policy": "propagate"}, "must be 'raise' or 'omit'"),
    ],
)
def test_bad_input(A, options, message):
    with pytest.raises(ValueError, match=message):
        ft.tls(A, [1.0, 2, 3, 5], **OMIT | options)


@pytest.mark.parametrize("shape", [(600_000,), (3000, 200)])
def test_no_data_is_copied(shape):
    A, b, *_ = with_gaps(shape, 7)
    solve = ft.tls if len(shape) == 1 else ft.batched_tls
    solve(A, b, **OMIT)
    tracemalloc.start()
    solve(A, b, **OMIT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * A.nbytes
