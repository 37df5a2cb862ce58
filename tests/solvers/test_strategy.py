"""The loop over strategies: what it logs, and what it does when algebra fails."""

import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu._inputs.door import admitted
from ftls_gpu._numerics import cholesky
from tests import problems
from tests.harness import Cuda, only
from tests.oracle import Oracle

EMULATED = Cuda("emulated")
A, b = problems.planted(3000, 8)
MODELS = [{}, {"lam": 1.0}, {"fit_intercept": True, "exact_columns": [0, 1]}, {"noise_std": np.full((3000, 9), 0.1)}]


def test_each_choice_and_reason_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "ftls_gpu"):
        fit = ft.tls(*problems.conditioned(1e9, 20_000))
    assert {(record.name, record.levelno) for record in caplog.records} == {("ftls_gpu", logging.DEBUG)}
    assert "refined sketch does not apply: it needs many columns" in caplog.text
    assert "Gram gave no answer: the Gram matrix squares the condition number" in caplog.text
    assert (fit.method, caplog.messages[-1]) == ("qr", "QR gave the answer")


@pytest.mark.parametrize("silent", [False, True])
def test_auto_goes_on_to_qr_when_lapacks_eigensolver_fails(monkeypatch, silent):
    def broken(matrix):
        if not silent:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
        return np.full(len(matrix), np.nan), np.eye(len(matrix))

    left, right = problems.planted(30_000, 8)
    expected = ft.tls(left, right)
    monkeypatch.setattr(np.linalg, "eigh", broken)
    monkeypatch.setattr("ftls_gpu._solvers.exact.one_response._eigh", broken)
    fit = ft.tls(left, right)
    assert (expected.method, fit.method) == ("gram", "qr")
    assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr])
    with pytest.raises(np.linalg.LinAlgError):
        ft.tls(left, right, method="gram")


@pytest.mark.emulated
@pytest.mark.parametrize("silent", [False, True])
@pytest.mark.parametrize("model", MODELS, ids=list)
def test_auto_goes_on_to_qr_when_cusolvers_eigensolver_fails(machine, device_algebra, monkeypatch, silent, model):
    expected = ft.tls(A, b, **model)
    machine.failing, machine.silent = "eigh", silent
    only(monkeypatch, "Gram", "QR")
    fit = EMULATED.tls(A, b, **{key: EMULATED.put(v) if np.ndim(v) == 2 else v for key, v in model.items()})
    assert fit.method == "qr"
    assert_allclose([*fit.x, fit.objective], [*expected.x, expected.objective])


CALLS = {
    **{
        method: lambda A, b, method=method: ft.tls(A, b, method=method).stderr
        for method in ("auto", "iterative", "svd")
    },
    "sketch": lambda A, b: ft.ftls(A, b, method="sketch", eps=1, rng=0).x,
    "leverage": lambda A, b: ft.ftls(A, b, method="leverage", eps=1, rng=0).x,
    "correlated": lambda A, b: ft.tls(A, b, noise_cov=np.eye(50) + 0.5).x,
    "cost": lambda A, b: A[0, :] * ft.tls_cost(A[:, :3], A[:, 3:5], np.ones((3, 2)).tolist()),
    "scores": lambda A, b: ft.leverage_scores(A),
}


@pytest.mark.emulated
@pytest.mark.parametrize("routine", ["eigh", "eigvalsh", "svd", "qr", "cholesky", "inv"])
def test_no_call_returns_a_nan_in_silence(machine, device_algebra, routine):
    data, refused = [EMULATED.put(M) for M in problems.planted(700, 49)], 0
    machine.failing, machine.silent = routine, True
    for call in CALLS.values():
        try:
            assert np.isfinite(call(*data).get()).all()
        except np.linalg.LinAlgError:
            refused += 1
    assert refused or routine != "svd"


@pytest.mark.emulated
def test_a_cholesky_factor_that_only_seems_to_exist_proves_nothing(machine):
    machine.silent, matrix = True, EMULATED.put(np.diag([3.0, 2.0, 1.0]))
    with admitted({"A": matrix}):
        assert cholesky.factor(matrix, -0.5)
        assert cholesky.factor(matrix, -1.5) is None
        assert cholesky.factor(matrix * np.nan, 0.0) is None


@pytest.mark.parametrize("size", [3, 300])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nor_does_one_of_a_matrix_that_is_not_finite(size, value):
    assert cholesky.factor(np.diag([1.0] * (size - 1) + [value]), 0.0) is None


@pytest.mark.parametrize("solve", [ft.tls, ft.ftls])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("m", "n", "d", "rank"), [(40, 150, 1, 4), (12, 30, 3, 11), (1, 5, 1, 0)])
def test_fewer_rows_than_columns(backend, solve, intercept, m, n, d, rank):
    left, right = (M - intercept * M.mean(axis=0) for M in problems.planted(m, n, d))
    fit = solve(backend.put(left + 5 * intercept), backend.put(right), rank=rank, fit_intercept=intercept)
    assert fit.rank == rank
    assert_allclose(backend.get(fit.x).reshape(n, d), Oracle(left, right).x(rank), atol=1e-9)
    with pytest.raises(ValueError, match=f"as many rows as the rank, which is {m + 1}; .* a rank of at most {m}"):
        solve(left, right, rank=m + 1)


@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": True, "exact_columns": [0]}, {"method": "iterative"}], ids=list
)
@pytest.mark.parametrize("solve", [ft.tls, ft.ftls])
def test_fewer_rows_than_columns_take_nothing_k_by_k(solve, options):
    rng = np.random.default_rng(0)
    wide = rng.standard_normal((30, 3)) @ rng.standard_normal((3, 100_000)) + rng.normal(0, 0.01, (30, 100_000))
    options = {"method": "sketch", "sketch_size": 20} if solve is ft.ftls and "method" in options else options
    fit = solve(wide[:, 1:], wide[:, 0], rank=3, **options)  # A k×k matrix would take 80 GB.
    assert_allclose(fit.predict(wide[:, 1:]), wide[:, 0], atol=0.1)
