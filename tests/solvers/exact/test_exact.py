"""The accuracy promise of `tls`, against LAPACK."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests import problems
from tests.oracle import Oracle
from tests.storage import STORAGE, snapshot


def check(backend, A, B, method, may_warn=(), **options):
    """The fit keeps the promise, unless its method is one that ``may_warn`` and it does."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always" if method in may_warn else "error", ft.AccuracyWarning)
        fit = backend.tls(A, B, method=method, **options)
    assert fit.method == method or (method == "auto" and fit.method in ("gram", "qr", "iterative"))
    assert fit.sketch_size is None
    if caught:
        assert "method='qr'" in str(caught[0].message)
    else:
        Oracle(A, B).check_exact(fit)
    return fit


def test_a_line_through_the_origin_has_a_closed_form(backend, exact_method):
    a, b = problems.planted(50, 1, noise=0.5)
    a = a[:, 0]
    aa, ab, bb = a @ a, a @ b, b @ b
    root = np.hypot(bb - aa, 2 * ab)
    fit = backend.tls(a, b, method=exact_method)
    assert_allclose(fit.x, [(bb - aa + root) / (2 * ab)], rtol=1e-12)
    assert fit.cost == fit.objective == pytest.approx((aa + bb - root) / 2, rel=1e-12)


@pytest.mark.parametrize(("n", "d"), [(1, 1), (8, 1), (8, 3), (3, 40), (40, 40)])
@pytest.mark.parametrize("complex_", [False, True])
def test_shapes(backend, exact_method, n, d, complex_):
    A, B = problems.planted(600, n, d, complex_=complex_)
    fit = check(backend, A, B, exact_method)
    assert (fit.x.shape, fit.x.dtype, fit.rank) == ((n, *B.shape[1:]), A.dtype, n)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e7, 1e8, 1e9])
@pytest.mark.parametrize(("n", "d"), [(12, 1), (12, 3), (4, 30)])
def test_condition_numbers(backend, exact_method, condition, n, d):
    A, B = problems.conditioned(condition, 2000, n, d)
    check(backend, A, B, exact_method, may_warn=["gram"] * (condition > 1e6))


def test_gram_warns_when_squaring_hides_the_cut(backend):
    with pytest.warns(ft.AccuracyWarning, match="method='qr'"):
        backend.tls(*problems.conditioned(1e9), method="gram")


def test_auto_takes_the_gram_route_and_escalates_only_when_it_must(host):
    assert host.tls(*problems.conditioned(1e2, 20_000)).method == "gram"
    assert host.tls(*problems.conditioned(1e9, 20_000)).method != "gram"


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8, 1e-11])
@pytest.mark.parametrize(("n", "d"), [(20, 1), (4, 30)])
def test_hardly_any_gap(backend, exact_method, gap, n, d):
    A, B = problems.conditioned(100, 2000, n, d, ratio=1 + gap)
    check(backend, A, B, exact_method, may_warn=["gram", "iterative"])


@pytest.mark.parametrize("noise", [0, 1e-14, 1e-10, 1e-7, 1e-4])
@pytest.mark.parametrize(("n", "d"), [(8, 1), (3, 60)])
def test_nearly_exact_fits(backend, exact_method, noise, n, d):
    fit = check(backend, *problems.planted(1000, n, d, noise), exact_method)
    assert fit.cost == pytest.approx(noise**2 * (1000 - n) * d, rel=0.2, abs=1e-23)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("condition", [10, 1e4])
def test_single_precision(backend, exact_method, dtype, condition):
    A, B = problems.conditioned(condition, 3000, d=2, complex_=dtype is np.complex64)
    assert check(backend, A.astype(dtype), B.astype(dtype), exact_method).x.dtype == dtype


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.uint16])
def test_integers_do_not_overflow(backend, exact_method, dtype):
    rng = np.random.default_rng(0)
    A = rng.integers(np.iinfo(dtype).max // 4, size=(300, 3), dtype=dtype)
    b = A.sum(axis=1, dtype=dtype) + rng.integers(np.iinfo(dtype).max // 8, size=300, dtype=dtype)
    assert check(backend, A, b, exact_method).x.dtype == np.float64


@pytest.mark.parametrize(
    ("a", "b", "result"), [("f4", "f8", "f8"), ("f4", "i4", "f8"), ("f8", "c8", "c16"), ("c8", "f4", "c8")]
)
def test_mixed_types(backend, a, b, result):
    A, B = problems.planted()
    assert check(backend, A.astype(a), (9 * B).astype(b), "auto").x.dtype == result


@pytest.mark.parametrize("storage", STORAGE)
def test_storage(host, exact_method, storage):
    A, b = problems.sparse_planted()
    A = STORAGE[storage](A.toarray())
    before = snapshot(A), snapshot(b)
    check(host, A, b, exact_method)
    assert (snapshot(A), snapshot(b)) == before


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_sparse_b(host, exact_method, store):
    A, B = problems.sparse_planted(d=2)
    check(host, store(A.toarray()), scipy.sparse.csc_array(B * (np.abs(B) > 0.2)), exact_method)


def test_sparse_complex(host, exact_method):
    A, b = problems.sparse_planted()
    check(host, A @ scipy.sparse.diags_array(np.exp(1j * np.arange(30))), b, exact_method)


@pytest.mark.parametrize("power", [-1000, -600, -300, -90, 90, 300, 600, 1000])
def test_squares_that_overflow_or_vanish(backend, exact_method, power):
    A, B = problems.planted(d=2)
    oracle, scale = Oracle(A, B), 2.0**power
    fit = backend.tls(A * scale, B * scale, method=exact_method)
    assert_allclose(fit.x, oracle.x(), rtol=1e-9)
    assert fit.cost == pytest.approx(oracle.optimum() * scale * scale, rel=1e-8, abs=0)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_single_precision_squares_that_overflow_or_vanish(backend, exact_method, scale):
    check(backend, *((scale * M).astype(np.float32) for M in problems.planted()), exact_method)


def test_columns_in_unlike_units(backend, exact_method):
    A, b = problems.planted(noise=1e-4)
    check(backend, A * np.geomspace(1e-2, 1e6, 8), b, exact_method, may_warn=["gram"])


@pytest.mark.parametrize(("n", "d"), [(1, 1), (6, 1), (6, 9)])
def test_a_square_system_is_solved_exactly(backend, exact_method, n, d):
    A, B = problems.planted(n, n, d)
    fit = check(backend, A, B, exact_method)
    assert_allclose(fit.x, np.linalg.solve(A, B), rtol=1e-9)
    assert fit.cost < 1e-24


@pytest.mark.parametrize("rank", [1, 3, 7])
@pytest.mark.parametrize("d", [1, 12])
def test_rank(backend, exact_method, rank, d):
    A, B = problems.conditioned(1e3, 500, 8, d)
    fit, oracle = check(backend, A, B, exact_method, rank=rank), Oracle(A, B)
    assert fit.rank == rank
    assert_allclose(fit.x, oracle.x(rank), atol=1e-9)
    assert fit.objective == pytest.approx(oracle.optimum(rank), rel=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems(backend, exact_method, seed):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(1, 25), rng.choice([1, 1, 2, 7, 30])
    values = np.sort(10 ** rng.uniform(0, rng.uniform(0.1, 8), n + d))[::-1] * 10 ** rng.uniform(-20, 20)
    A, B = problems.with_spectrum(values, n + d + rng.integers(2000), n, seed, complex_=seed % 5 == 0)
    check(backend, A, B, exact_method, may_warn=["gram"], rank=rng.integers(1, n + 1) if seed % 3 == 0 else None)


@pytest.mark.parametrize("size", [1e-150, 1e-250, 1e-320])
def test_a_vanishing_response_does_not_upset_the_factorization(host, size):
    A, b = problems.planted()
    assert np.abs(host.tls(A, size * b, method="qr").x).max() < 1e-14


def test_repeatable_to_the_last_bit(backend, exact_method):
    A, B = problems.conditioned(1e5, 3000)
    first, second = (backend.tls(A, B, method=exact_method) for _ in range(2))
    # A GPU adds up a sketch in no fixed order.
    sketches_on_gpu = backend.name in ("emulated", "gpu") and first.method == "iterative"
    assert_allclose(first.x, second.x, rtol=0, atol=1e-9 if sketches_on_gpu else 0)


@pytest.mark.parametrize("noise", [0.1, 1e-8])
@pytest.mark.parametrize("solve", [ft.tls, ft.ftls])
def test_nothing_is_k_by_k_when_d_is_large(host, noise, solve):
    A, B = problems.planted(300, 4, 8000, noise)
    solve(A, B)
    tracemalloc.start()
    fit = solve(A, B)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 4
    optimum = np.sum(np.linalg.svd(np.hstack([A, B]), compute_uv=False)[4:] ** 2)
    assert fit.cost == pytest.approx(optimum, rel=1e-5 if solve is ft.tls else 0.1)


@pytest.mark.parametrize("seed", range(20))
def test_tiny_problems(backend, seed):
    rng = np.random.default_rng(seed)
    dtype, n = "dfD"[seed % 3], rng.integers(1, 6)
    condition, ratio = 10 ** rng.uniform(0, 2), 1 + 10 ** rng.uniform(-2, 8 if dtype != "f" else 2)
    A, B = problems.conditioned(condition, 60, n, ratio=ratio, seed=seed, complex_=dtype == "D")
    check(backend, A.astype(dtype), B.astype(dtype), "auto")


def test_many_responses_and_more_rows_take_the_iterative_route(host):
    assert check(host, *problems.planted(1300, 3, 1100), "auto").method == "iterative"
