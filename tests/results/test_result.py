"""`TLSResult` and `tls_cost`."""

import dataclasses
import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ftls_gpu as ft
from tests import problems
from tests.oracle import Oracle


@pytest.mark.parametrize(("n", "d", "rank"), [(5, 1, 5), (5, 3, 5), (2, 9, 2), (5, 1, 2), (6, 2, 5)])
@pytest.mark.parametrize("complex_", [False, True])
def test_corrected_is_the_truncated_svd_and_fits_exactly(backend, n, d, rank, complex_):
    A, B = problems.planted(200, n, d, complex_=complex_)
    fit, oracle = ft.tls(backend.put(A), backend.put(B), rank=rank), Oracle(A, B)
    A_hat, B_hat = map(backend.get, fit.corrected(backend.put(A), backend.put(B)))
    kept = oracle.vectors[:, :rank]
    assert (A_hat.shape, B_hat.shape) == (A.shape, B.shape)
    assert_allclose(np.column_stack([A_hat, B_hat]), oracle.C @ kept @ kept.conj().T, atol=1e-9)
    assert_allclose(backend.get(fit.predict(backend.put(A_hat))), B_hat, atol=1e-10)
    assert fit.objective == pytest.approx(oracle.optimum(rank))
    assert_array_equal(backend.get(fit.intercept), np.zeros(B.shape[1:], A.dtype), strict=True)


def test_corrected_after_a_split():
    A, b = problems.paper_toy()
    with pytest.warns(ft.NongenericWarning):
        fit = ft.ftls(A, b)
    A_hat, b_hat = fit.corrected(A, b)
    assert_allclose(A_hat @ fit.x, b_hat, atol=1e-10)
    assert np.sum((A_hat - A) ** 2) + np.sum((b_hat - b) ** 2) == pytest.approx(fit.cost)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sparse_input_gives_dense_output(host, dtype):
    A, b = (M.astype(dtype) for M in problems.sparse_planted())
    A = scipy.sparse.csr_matrix(A)
    fit = ft.tls(A, b)
    for output in (fit.x, fit.predict(A), *fit.corrected(A, b)):
        assert (type(output), output.dtype) == (np.ndarray, dtype)
    assert_allclose(fit.predict(A[:7]), A[:7].toarray() @ fit.x, atol=1e-5)


def test_predict_takes_vectors_lists_and_integers(backend):
    fit = ft.tls(backend.put([1.0, 2.0]), backend.put([2.0, 4.0]))
    assert_allclose(backend.get(fit.predict([3, 4, 5])), [6, 8, 10])


def test_new_data_is_checked():
    A, b = problems.planted(n=3)
    fit = ft.tls(A, b)
    with pytest.raises(ValueError, match=r"A has 1 columns but the fit needs 3 .*\(1, n\)"):
        fit.predict(A[0])
    with pytest.raises(ValueError, match="B has 3 columns but the fit needs 1"):
        fit.corrected(A, A)
    with pytest.raises(ValueError, match=r"A has a NaN .* row 0"):
        fit.predict([[1, np.nan, 2]])


def test_residual_variance_estimates_the_noise():
    A, b = problems.planted(20_000, noise=0.3)
    fit = ft.tls(A, b)
    assert fit.residual_variance == fit.cost / (20_000 - 8) == pytest.approx(0.09, rel=0.05)
    assert np.isnan(ft.tls(A[:8], b[:8]).residual_variance)


@pytest.mark.parametrize("solve", [ft.tls, ft.ftls])
def test_a_result_is_frozen_small_and_free_of_the_data(host, solve):
    A, b = problems.planted(5000)
    fit, data = solve(A, b), weakref.ref(A)
    del A
    gc.collect()
    assert data() is None
    assert len(pickle.dumps(fit)) < 3000
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.cost = 0


def test_summary(backend):
    summary = ft.tls(backend.put(np.eye(3, 2)), backend.put([0.5, -0.25, 0]), method="qr").summary()
    words = [line.split() for line in summary.splitlines()]
    for line in (["method", "qr"], ["rank", "2"], ["A[0]", "0.5"], ["A[1]", "-0.25"]):
        assert line in [found[:2] for found in words]


def test_summary_repeats_warnings_and_cuts_a_large_x():
    with pytest.warns(ft.NongenericWarning):
        assert "nongeneric" in ft.tls(*problems.paper_toy()).summary()
    summary = ft.tls(*problems.planted(400, 70, 30)).summary()
    assert len(summary.splitlines()) < 65
    assert "of the 70 by 30 entries" in summary


@pytest.mark.parametrize(("n", "d"), [(1, 1), (6, 1), (6, 4), (2, 30)])
@pytest.mark.parametrize("complex_", [False, True])
def test_cost_of_any_x(backend, n, d, complex_):
    A, B = problems.planted(300, n, d)
    X = problems.random(np.random.default_rng(1), (n, d), complex_)
    residual = A @ X - B.reshape(300, d)
    expected = np.trace(residual @ np.linalg.solve(np.eye(d) + X.conj().T @ X, residual.conj().T)).real
    assert ft.tls_cost(*map(backend.put, (A, B, X))) == pytest.approx(expected, rel=1e-10)


def test_cost_in_the_limits_of_x(host):
    A, b = problems.sparse_planted()
    assert ft.tls_cost(A, b, np.zeros(30)) == pytest.approx(b @ b)
    assert ft.tls_cost(A, b, 1e300 * np.eye(30)[4]) == pytest.approx(np.sum(A.toarray()[:, 4] ** 2))
    assert ft.tls_cost(A[:2], b[:2], np.zeros(30)) == pytest.approx(b[:2] @ b[:2])


@pytest.mark.parametrize(
    ("X", "message"), [(np.ones(3), r"shape \(8, 1\) or \(8,\).*got \(3,\)"), ([np.nan] * 8, "X has a NaN")]
)
def test_cost_of_a_bad_x(X, message):
    with pytest.raises(ValueError, match=message):
        ft.tls_cost(*problems.planted(), X)
