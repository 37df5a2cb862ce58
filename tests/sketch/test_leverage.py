import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu._backends.dispatch import triangular_inverse
from ftls_gpu._inputs.door import problem_of
from ftls_gpu._sketch.leverage import sample_rows
from tests import problems
from tests.oracle import widened

MATRICES = {
    "gaussian": lambda: problems.planted(3000, 8)[0],
    "complex": lambda: problems.planted(3000, 5, complex_=True)[0],
    "few heavy rows": lambda: problems.few_heavy_rows(3000)[0],
    "heavy tails": lambda: problems.heavy_tails(3000)[0],
    "very sparse": lambda: problems.very_sparse(2500)[0],
    "ill conditioned": lambda: problems.conditioned(1e9, 3000)[0],
    "rank deficient": lambda: problems.planted(3000, 4)[0] @ np.random.default_rng(0).random((4, 7)),
    "wide": lambda: problems.planted(5, 9)[0],
}


def true_scores(M):
    left, values, _ = np.linalg.svd(widened(M), full_matrices=False)
    return np.sum(np.abs(left[:, values > 1e-13 * values[0]]) ** 2, axis=1)


@pytest.mark.parametrize("name", MATRICES)
def test_exact_scores(backend, name):
    M = MATRICES[name]()
    assert_allclose(backend.get(ft.leverage_scores(backend.put(M), exact=True)), true_scores(M), rtol=1e-5, atol=1e-14)


@pytest.mark.parametrize("name", MATRICES)
def test_approximate_scores_are_within_a_factor_of_two(backend, name):
    M = MATRICES[name]()
    true = true_scores(M)
    for seed in range(5):
        scores = backend.get(ft.leverage_scores(backend.put(M), rng=seed))
        assert (scores <= np.minimum(2 * true + 1e-14, 1)).all()
        assert (scores >= true / 2 - 1e-14).all()


def test_scores_of_many_columns_come_from_a_projection():
    M = problems.heavy_tails(14_000, 270)[0]
    ratios = ft.leverage_scores(M, rng=0) / true_scores(M)
    assert 0.5 < ratios.min() < ratios.max() < 2


@pytest.mark.parametrize("exact", [False, True])
def test_scores_ignore_units_and_keep_the_type(host, exact):
    M = problems.planted(3000, 4)[0]
    plain = ft.leverage_scores(M, exact=exact, rng=0)
    assert_allclose(ft.leverage_scores(M * [1e-40, 1, 1e40, 1e200], exact=exact, rng=0), plain, rtol=1e-8)
    assert ft.leverage_scores(M.astype(np.float32), exact=exact).dtype == np.float32
    assert not ft.leverage_scores(scipy.sparse.csr_array((3000, 4)), exact=exact).any()


def test_one_seed_gives_the_same_projected_scores_on_every_back_end(backend, monkeypatch):
    monkeypatch.setattr("ftls_gpu._sketch.leverage._SCORING_COLUMNS", 4)
    M = problems.planted(3000, 9)[0]
    scores = backend.get(ft.leverage_scores(backend.put(M), rng=0))
    monkeypatch.setattr("ftls_gpu._backends.dispatch.TUNED_MIN_ENTRIES", np.inf)
    assert_allclose(scores, ft.leverage_scores(M, rng=0))


def test_a_sample_is_unbiased():
    C = problems.heavy_tails(500, 3)[0]
    problem, rng = problem_of({"C": C}), np.random.default_rng(0)
    whitening = np.linalg.inv(np.linalg.qr(C, mode="r"))
    samples = (sample_rows(problem, C, None, 40, rng).matrix @ whitening for _ in range(400))
    assert_allclose(np.mean([sample.T @ sample for sample in samples], axis=0), np.eye(3), atol=0.03)


@pytest.mark.parametrize("size", [65, 66, 301])
def test_a_large_triangle_is_inverted_by_halves(size):
    r = np.linalg.qr(np.random.default_rng(size).normal(size=(2 * size, size)) * np.geomspace(1, 1e8, size), "r")
    assert np.allclose(r @ triangular_inverse(r), np.eye(size), rtol=0, atol=1e-12)
    r[-2, -2] = 0
    with np.errstate(all="ignore"):
        assert not np.isfinite(triangular_inverse(r)).all()
