"""From subspace to X: solutions that are not unique, and problems that have none."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests import problems
from tests.oracle import Oracle


@pytest.fixture(params=["auto", "qr", "iterative", "svd"])
def method(request):
    """The methods that can judge a tie or a zero at the level of rounding."""
    return request.param


def with_dependent_column(kind, noise, d=1):
    A, B = problems.planted(500, 5, d, noise)
    extra = {"zero": 0 * A[:, 0], "copy": A[:, 1], "sum": 0.3 * A[:, 0] + 1.7 * A[:, 3]}[kind]
    return np.insert(A, 2, extra, axis=1), B


def test_toy_example_truncates_to_zero(backend, method):
    with pytest.warns(ft.NongenericWarning, match="lowered"):
        fit = backend.tls(*problems.paper_toy(), method=method)
    assert_allclose(fit.x, 0, atol=1e-14)
    assert fit.cost == pytest.approx(9)


@pytest.mark.parametrize("shape", [(3, 2), (400, 20)])
def test_toy_example_splits_to_the_optimum(backend, method, shape):
    A, b = problems.paper_toy(*shape)
    with pytest.warns(ft.NongenericWarning, match="very large"):
        fit = backend.tls(A, b, method=method, nongeneric="split")
    assert 1 <= Oracle(A, b).cost(fit.x) <= 1 + 1e-6
    Oracle(A, b).check_cost(fit)


@pytest.mark.parametrize("kind", ["zero", "copy", "sum"])
@pytest.mark.parametrize("d", [1, 3, 20])
def test_a_dependent_column_and_noise_is_nongeneric(backend, method, kind, d):
    A, B = with_dependent_column(kind, 0.1, d)
    oracle = Oracle(A, B)
    with pytest.warns(ft.NongenericWarning):
        fit = backend.tls(A, B, method=method)
    assert fit.rank == 5
    assert_allclose(fit.x.reshape(6, d), oracle.x(5), atol=1e-9)
    oracle.check_exact(fit)

    with pytest.warns(ft.NongenericWarning):
        fit = backend.tls(A, B, method=method, nongeneric="split")
    assert fit.rank == 6
    assert oracle.within_bound(fit, 1e-6)


@pytest.mark.parametrize("kind", ["zero", "copy", "sum"])
@pytest.mark.parametrize("nongeneric", ["truncate", "split"])
def test_a_dependent_column_and_no_noise_gives_the_minimum_norm(backend, method, kind, nongeneric):
    A, b = with_dependent_column(kind, 0)
    fit = backend.tls(A, b, method=method, nongeneric=nongeneric)
    assert fit.rank == 5
    assert_allclose(fit.x, np.linalg.pinv(A, rcond=1e-10) @ b, atol=1e-10)


def test_gram_is_right_or_warns_on_dependent_columns(backend):
    for noise in (0, 0.1):
        A, b = with_dependent_column("sum", noise)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = backend.tls(A, b, method="gram")
        if ft.AccuracyWarning not in [warning.category for warning in caught]:
            assert_allclose(fit.x, Oracle(A, b).x(5)[:, 0], atol=1e-9)


def test_a_rank_from_the_user_is_not_nongeneric(backend, method):
    A, b = with_dependent_column("sum", 0.1)
    assert_allclose(backend.tls(A, b, method=method, rank=5).x, Oracle(A, b).x(5)[:, 0], atol=1e-10)


def test_equal_smallest_singular_values_give_the_minimum_norm(backend, method):
    A, B = problems.with_spectrum([5, 4, 3, 1, 1, 1], 200, 5)
    fit = backend.tls(A, B, method=method)
    assert_allclose(fit.x, Oracle(A, B).x(3), atol=1e-10)
    assert fit.cost == pytest.approx(1)


def test_a_large_x_that_exists_is_not_truncated(backend, method):
    A, b = problems.planted(noise=1e-9)
    fit = backend.tls(1e-6 * A, b, method=method)
    assert fit.rank == 8
    assert_allclose(fit.x, 1e6 * np.linalg.lstsq(A, b)[0], rtol=1e-5)


@pytest.mark.parametrize("solve", [ft.tls, ft.ftls])
def test_zero_data(backend, solve):
    A, b = problems.planted()
    for left in (A, 0 * A):
        fit = solve(backend.put(left), backend.put(0 * b))
        assert_allclose(backend.get(fit.x), 0, atol=1e-14)
        assert fit.cost < 1e-24


def test_rank_zero(backend, exact_method):
    A, b = problems.planted()
    fit = backend.tls(A, b, method=exact_method, rank=0)
    assert not fit.x.any()
    assert (fit.rank, fit.cost, fit.objective) == (0, pytest.approx(b @ b), pytest.approx(Oracle(A, b).total))


def test_warnings_point_at_the_caller():
    with pytest.warns(ft.NongenericWarning) as caught:
        ft.tls(*problems.paper_toy())
    assert caught[0].filename == __file__
