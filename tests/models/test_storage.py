"""How numbers are stored does not change the answer: it is what the same numbers give as dense float64."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu.sklearn import TLSRegressor
from tests import problems
from tests.storage import SPARSE, snapshot


def with_timestamps(density):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2000, 30)) * (rng.random((2000, 30)) < density)
    A[:, 4] = 1.7e9 + rng.uniform(0, 10, 2000)
    return A, (A - A.mean(axis=0)) @ rng.standard_normal(30) + 0.01 * rng.standard_normal(2000) + 3e8


def same(backend, fit, expected, rtol):
    assert_allclose(backend.get(fit.x), expected.x, rtol=0, atol=rtol * np.abs(expected.x).max())
    assert_allclose(backend.get(fit.stderr), expected.stderr, rtol=100 * rtol)
    assert fit.cost == pytest.approx(expected.cost, rel=100 * rtol)


@pytest.mark.parametrize("density", [0.03, 0.4])
@pytest.mark.parametrize(
    "options", [{}, {"exact_columns": [4]}, {"method": "qr"}, {"weights": [0, 1, 2, 3] * 500}], ids=list
)
def test_a_large_offset_in_a_sparse_column(backend, density, options):
    A, b = with_timestamps(density)
    A[::4] *= "weights" not in options
    fit = ft.tls(backend.put(scipy.sparse.csr_array(A)), backend.put(b), fit_intercept=True, **options)
    same(backend, fit, ft.tls(A, b, fit_intercept=True, **options), 1e-10)


@pytest.mark.parametrize("store", ["csc", "messy-csr", "sparse response", "dask"])
def test_a_large_offset_in_other_sparse_forms(host, store):
    A, b = with_timestamps(0.03)
    left = SPARSE.get(store, scipy.sparse.csr_array)(A)
    left = da.from_array(A, 700).map_blocks(scipy.sparse.csr_array) if store == "dask" else left
    right = scipy.sparse.coo_array(b) if store == "sparse response" else b
    same(host, ft.tls(left, right, fit_intercept=True), ft.tls(A, b, fit_intercept=True), 1e-10)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_repeated_entries_mean_what_toarray_says(host, exact_method, dtype, kind):
    A, b = problems.sparse_planted(300, 4, density=0.5)
    A = kind(A)
    A = kind((np.repeat(np.full(A.nnz, 100), 2).astype(dtype), np.repeat(A.indices, 2), 2 * A.indptr), A.shape)
    A.indices[: A.nnz // 3] = A.indices[: A.nnz // 3][::-1] % 4
    before, expected = snapshot(A), ft.tls(A.toarray().astype(float), b)
    fit = ft.tls(A, b, method=exact_method)
    assert_allclose(fit.x, expected.x)
    assert_allclose(fit.predict(A), A.toarray() @ expected.x, atol=1e-9)
    assert snapshot(A) == before


def map_coordinates():
    rng = np.random.default_rng(1)
    local = rng.uniform(0, 40, (50, 2))
    heights = 35 + local @ [0.1, 0.2] + rng.normal(0, 0.01, 50)
    return np.float32(np.round(local * 4) / 4 + [412_000, 4_100_000]), np.float32(heights)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("options", [{}, {"exact_columns": [0]}, {"noise_std": [[0.1, 0.1, 0.02]] * 50}], ids=list)
def test_single_precision_far_from_the_origin(backend, store, options):
    A, b = map_coordinates()
    expected = ft.tls(np.float64(A), np.float64(b), fit_intercept=True, **options)
    left, right = backend.put(store(A)), backend.put(b)
    fit = ft.tls(left, right, fit_intercept=True, **options)
    same(backend, fit, expected, 1e-6)
    assert backend.get(fit.intercept).dtype == backend.get(fit.predict(left)).dtype == np.float32
    assert_allclose(backend.get(fit.intercept), expected.intercept, rtol=1e-6)
    assert_allclose(backend.get(fit.predict(left)), expected.predict(A), rtol=1e-6)
    assert_allclose(backend.get(fit.corrected(left, right)[1]), expected.corrected(A, b)[1], rtol=1e-6)


def test_the_regressor_keeps_the_digits_of_y_and_of_its_predictions():
    A, b = map_coordinates()
    assert_allclose(
        TLSRegressor().fit(A, b).predict(A), ft.tls(np.float64(A), b, fit_intercept=True).predict(A), rtol=1e-6
    )
    counts = (1000 * np.float64(b) + 1.7e9).astype(np.int64)
    assert_allclose(
        TLSRegressor().fit(A, counts).coef_, ft.tls(np.float64(A), counts, fit_intercept=True).x, rtol=1e-10
    )
