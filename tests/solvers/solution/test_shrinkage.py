"""``lam``, against the closed form of the regularized optimum."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests import problems
from tests.oracle import Oracle


def optimum(oracle, lam, rank=None):
    kept = oracle.values[: oracle.n if rank is None else rank]
    return np.sum(np.where(kept > lam, 2 * lam * kept - lam**2, kept**2)) + oracle.optimum(rank)


def recomputed(backend, fit, A, B, oracle, lam):
    """The paper's objective, from `corrected` alone. The reported one must agree, and the rows must fit."""
    A_hat, B_hat = map(backend.get, fit.corrected(backend.put(A), backend.put(B)))
    C_hat = np.column_stack([A_hat, B_hat])
    assert np.linalg.norm(A_hat @ backend.get(fit.x) - B_hat) <= 1e-9 * np.linalg.norm(oracle.C)
    values = np.linalg.svd(C_hat, compute_uv=False)
    assert np.sum(values > 1e-12 * oracle.values[0]) == fit.rank
    objective = np.linalg.norm(C_hat - oracle.C) ** 2 + 2 * lam * values[: fit.rank].sum()
    assert fit.objective == pytest.approx(objective, rel=1e-9)
    return objective


def lam_for(oracle, rank):
    """Halfway between two singular values, so that ``rank`` of them are above it."""
    return oracle.values[rank - 1 : rank + 1].mean() if rank else 2 * oracle.values[0]


@pytest.mark.parametrize(("n", "d", "complex_"), [(8, 1, False), (8, 2, True), (4, 200, False)])
@pytest.mark.parametrize("dropped", [0, 1, 3, "all"])
def test_tls_attains_the_optimum(backend, exact_method, n, d, complex_, dropped):
    A, B = problems.conditioned(100, 400, n, d, complex_=complex_)
    oracle, rank = Oracle(A, B), 0 if dropped == "all" else n - dropped
    lam = lam_for(oracle, rank)
    fit = ft.tls(backend.put(A), backend.put(B), lam=lam, method=exact_method)
    assert fit.rank == rank
    assert recomputed(backend, fit, A, B, oracle, lam) == pytest.approx(optimum(oracle, lam), rel=1e-12)
    assert_allclose(backend.get(fit.x), oracle.x(rank), atol=1e-8)
    assert fit.cost == pytest.approx(oracle.cost(backend.get(fit.x)))


@pytest.mark.parametrize("method", ["auto", "qr", "iterative"])
@pytest.mark.parametrize("lam", [1e-9, 0.9, 1e3])
def test_ill_conditioned_data(backend, method, lam):
    A, B = problems.conditioned(1e9, 2000)
    oracle, fit = Oracle(A, B), backend.tls(A, B, lam=lam, method=method)
    assert fit.rank == min(np.sum(oracle.values > lam), 12)
    assert fit.objective == pytest.approx(optimum(oracle, lam), rel=1e-7 if lam < 1e-3 else 1e-10)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_rank_drops_just_as_lam_passes_a_singular_value(backend, exact_method, side):
    A, b = problems.planted(3000, 30)
    values = Oracle(A, b).values
    for index in (29, 20):
        assert backend.tls(A, b, lam=values[index] * (1 + side * 1e-9), method=exact_method).rank == index + (side < 0)


def test_lam_with_rank_sparse_data_and_extreme_scales(backend):
    A, b = problems.sparse_planted()
    oracle = Oracle(A, b)
    for scale in (1.0, 2.0**-400, 2.0**400):
        fit = backend.tls(scale * A, scale * b, lam=3 * scale, rank=20)
        assert (fit.rank, fit.objective / scale / scale) == (20, pytest.approx(optimum(oracle, 3, 20)))
    assert backend.tls(1e-200 * A, 1e-200 * b, lam=1e200).rank == 0


@pytest.mark.parametrize("solve", [ft.tls, ft.ftls])
def test_lam_can_cure_a_nongeneric_problem_without_a_warning(backend, solve):
    A, b = problems.planted(500, 4)
    A = np.column_stack([A, A[:, 0]])
    oracle = Oracle(A, b)
    fit = solve(backend.put(A), backend.put(b), lam=lam_for(oracle, 4))
    assert_allclose(backend.get(fit.x), oracle.x(4)[:, 0])


def test_a_problem_that_stays_nongeneric_is_split(backend):
    A, b = problems.paper_toy(30, 3)
    with pytest.warns(ft.NongenericWarning):
        fit = ft.tls(backend.put(A), backend.put(b), lam=0.5, nongeneric="split")
    oracle = Oracle(A, b)
    assert recomputed(backend, fit, A, b, oracle, 0.5) <= (1 + 1e-6) * optimum(oracle, 0.5)


FAMILIES = {
    "d = 1": lambda: problems.conditioned(30, 4000, 6),
    "heavy tails": lambda: problems.heavy_tails(4000, 5),
    "d in the hundreds": lambda: problems.planted(450, 3, 200),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("above_sigma_n", [False, True])
@pytest.mark.parametrize("host", ["generic"], indirect=True)
def test_ftls_keeps_its_bound_for_99_seeds_in_100(host, sketched_method, family, above_sigma_n):
    A, B = FAMILIES[family]()
    oracle, eps = Oracle(A, B), 0.25 if B.shape[-1] > 1 else 0.1
    lam = lam_for(oracle, oracle.n - 1) if above_sigma_n else 0.01 * oracle.values[oracle.n - 1]
    fits = [ft.ftls(A, B, eps=eps, lam=lam, method=sketched_method, rng=seed) for seed in range(100)]
    for fit in fits[:5]:
        recomputed(host, fit, A, B, oracle, lam)
    assert sum(fit.objective <= (1 + eps) * optimum(oracle, lam) for fit in fits) >= 99
    assert np.mean([fit.sketch_size < len(A) for fit in fits]) > 0.1


@pytest.mark.parametrize("d", [1, 300])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_ftls_on_every_back_end(backend, sketched_method, d, store):
    A, B = problems.sparse_planted(1500, 4, d, density=0.1)
    A, oracle = store(A.toarray()), Oracle(A, B)
    lam = lam_for(oracle, 2)
    fit = ft.ftls(backend.put(A), backend.put(B), eps=0.4, lam=lam, method=sketched_method, rng=0)
    assert fit.sketch_size < 1500
    assert recomputed(backend, fit, A, B, oracle, lam) <= 1.4 * optimum(oracle, lam)


def test_a_sketch_that_is_too_small_is_caught(sketched_method, monkeypatch):
    A, b = problems.planted(8000, 10, noise=0.3)
    bound = 1.02 * optimum(Oracle(A, b), 0.5)
    options = {"lam": 0.5, "eps": 0.02, "method": sketched_method}
    assert sum(ft.ftls(A, b, sketch_size=30, rng=seed, **options).objective <= bound for seed in range(20)) < 5
    monkeypatch.setattr("ftls_gpu._solvers.sketched.sizes.first_rows", lambda *_: 30)
    assert all(ft.ftls(A, b, rng=seed, **options).objective <= bound for seed in range(20))
