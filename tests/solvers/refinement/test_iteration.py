"""The fast ways for many rows and columns: each keeps its promise, or gives way to one that does."""

import numpy as np
import pytest
import scipy.sparse

import ftls_gpu as ft
from ftls_gpu._backends.cpu.passes import CpuPasses
from ftls_gpu._inputs.door import admitted, problem_of
from ftls_gpu._numerics import cholesky
from ftls_gpu._solvers.exact import gram
from ftls_gpu._solvers.refinement import approximate_gram, iteration
from ftls_gpu._solvers.request import Request, Sketching
from ftls_gpu._solvers.sketched import refined as sketched
from ftls_gpu._solvers.solution.fit import Fit
from tests import problems
from tests.harness import attempt, only
from tests.oracle import Oracle


@pytest.fixture
def refined(monkeypatch):
    """Whether each refinement gave an answer."""
    outcomes, original = [], iteration.refined

    def spy(*arguments):
        outcomes.append(isinstance(fit := original(*arguments), Fit))
        return fit

    monkeypatch.setattr(iteration, "refined", spy)
    return outcomes


@pytest.fixture
def few_pairs(monkeypatch):
    """Take the way of a thousand columns from fifty on."""
    monkeypatch.setattr(approximate_gram, "EIGH_COLUMNS", 40)
    only(monkeypatch, "refined Gram", "refined sketch", "Gram", "LOBPCG")
    monkeypatch.setattr(cholesky, "_BLOCK", 24)


def test_substitution(backend):
    rng = np.random.default_rng(0)
    lower, rhs = (
        np.tril(problems.random(rng, (300, 300), True)),
        problems.random(rng, (300, 2), True),
    )
    np.fill_diagonal(lower, 30)
    lift = problems.random(rng, (300, 1), True)
    matrix = backend.put(lower @ lower.conj().T - 2 * np.eye(300) - lift @ lift.conj().T)
    with admitted({"A": matrix}):
        triangular = cholesky.factor(matrix, 2, backend.put(lift))
    assert np.allclose(lower @ backend.get(triangular.forward(backend.put(rhs))), rhs)
    assert np.allclose(lower.conj().T @ backend.get(triangular.backward(backend.put(rhs))), rhs)


@pytest.mark.parametrize("method", ["gram", "iterative"])
@pytest.mark.parametrize(("condition", "d", "complex_"), [(10, 1, False), (1e4, 3, False), (1e3, 2, True)])
def test_refinement_is_exact(backend, few_pairs, refined, method, condition, d, complex_):
    A, B = problems.conditioned(condition, 2600, 50, d, ratio=5, complex_=complex_)
    Oracle(A, B).check_exact(backend.tls(A, B, method=method))
    assert refined == [True]


@pytest.mark.parametrize(
    ("condition", "ratio", "d", "read_again"),
    [(5, 5, 1, False), (5, 5, 3, False), (1e4, 5, 1, True), (5, 1e5, 1, True)],
)
def test_the_data_is_read_again_only_if_the_angle_or_the_cost_needs_it(
    host, few_pairs, refined, widths, condition, ratio, d, read_again
):
    A, B = problems.conditioned(condition, 2600, 50, d, ratio=ratio)
    Oracle(A, B).check_exact(host.tls(A, B, method="gram"))
    assert refined == [True]
    assert bool(widths) == read_again


@pytest.mark.parametrize(("condition", "d"), [(10, 1), (1e3, 1), (1e3, 3)])
def test_a_rough_gap_is_near_the_true_one(condition, d):
    A, B = problems.conditioned(condition, 900, 280, d, ratio=2)
    C = Oracle(A, B).C
    assert approximate_gram.rough_gap(problem_of({"A": A, "B": B}), C.T @ C) == pytest.approx(1 - 0.5**2, rel=0.2)


@pytest.mark.filterwarnings("ignore::ftls_gpu.AccuracyWarning")
@pytest.mark.parametrize("seed", range(30))
def test_refinement_is_exact_or_gives_up(few_pairs, seed):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(48, 90), rng.integers(1, 4)
    A, B = problems.conditioned(10 ** rng.uniform(0, 7), 4000, n, d, ratio=1 + 10 ** rng.uniform(-1.5, 4), seed=seed)
    A, B = (M.astype("f" if seed % 5 == 0 else "d") * 2.0 ** (seed % 3 * 40) for M in (A, B))
    oracle = Oracle(A, B)
    for strategy in ("refined Gram", "refined float32 Gram", "refined sketch"):
        fit, problem = attempt(strategy, A, B)
        if isinstance(fit, Fit):
            found = type("Found", (), {"x": fit.x.astype(A.dtype), "rank": n, "cost": problem.unscaled(fit.cost)})
            oracle.check_exact(found)


@pytest.mark.parametrize("method", ["gram", "iterative"])
@pytest.mark.parametrize("weak", [0.0, 0.9])
def test_a_weaker_direction_that_b_does_not_touch_is_not_missed(few_pairs, refined, method, weak):
    A, b = problems.planted(4000, 60)
    lone = np.zeros((4002, 1))
    lone[-2:] = weak * np.sqrt(Oracle(A, b).optimum() / 2)
    A, b = np.hstack([np.vstack([A, np.zeros((2, 60))]), lone]), np.append(b, [0, 0])
    with pytest.warns(ft.NongenericWarning):
        assert ft.tls(A, b, method=method).rank == 60
    assert refined == [False]


def test_sparse_data_needs_no_full_eigendecomposition(host, refined):
    A, b = problems.sparse_planted(6000, 700, density=0.01)
    fit = host.tls(A, b)
    assert (fit.method, refined) == ("gram", [True])
    Oracle(A, b).check_exact(fit)


FAMILIES = {
    "planted": lambda: problems.planted(9000, 48),
    "three responses": lambda: problems.planted(9000, 48, 3, noise=0.5),
    "few heavy rows": lambda: problems.few_heavy_rows(9000, 48),
    "heavy tails": lambda: problems.heavy_tails(9000, 48),
    "narrow gap": lambda: problems.narrow_gap(9000, 48, 0.5),
    "exact": lambda: problems.planted(9000, 48, noise=0),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_refined_sketch_keeps_the_bound(family, refined, monkeypatch):
    monkeypatch.setattr(sketched, "_rows", lambda problem, _: 4 * problem.k)
    A, B = FAMILIES[family]()
    oracle = Oracle(A, B)
    fits = [ft.ftls(A, B, eps=0.05, method="sketch", rng=seed) for seed in range(12)]
    assert all(oracle.within_bound(fit, 0.05) for fit in fits)
    oracle.check_cost(fits[0])
    assert all(refined) or family not in ("planted", "exact")


def sampled(backend, A, b, seed=0):
    with admitted({"A": backend.put(A), "B": backend.put(b)}) as call:
        problem = problem_of(call.arrays)
        request = Request(
            "auto", problem.n, 0.0, "split", 0.1, None, Sketching("auto", None, 1, np.random.default_rng(seed))
        )
        fit = sketched.solve_from_sample(problem, request, np.inf)
        return fit if isinstance(fit, Fit) else None


def test_a_sample_proves_the_bound_with_a_wide_gap(backend):
    A, b = problems.planted(16_000, 48)
    fit, oracle = sampled(backend, A, b), Oracle(A, b)
    assert fit.sketch_size in (5333, 5334)
    assert oracle.optimum() < fit.cost == pytest.approx(oracle.cost(backend.get(fit.x)))
    assert fit.cost < 1.1 * oracle.optimum()


@pytest.mark.parametrize("size", [3, 30, 1e40])
def test_a_sample_is_not_fooled_by_the_rows_that_it_skips(host, size):
    A, b = problems.planted(16_000, 48)
    b[1::1000] *= size
    oracle = Oracle(A, b)
    for fit in filter(None, (sampled(host, A, b, seed) for seed in range(8))):
        assert oracle.cost(fit.x) <= 1.1 * oracle.optimum() + 1e-20 * oracle.total


@pytest.mark.parametrize("row", [0, 7])
@pytest.mark.parametrize("solve", [ft.tls, ft.ftls])
def test_a_nan_is_reported_whether_or_not_it_is_sampled(solve, row):
    A = np.ones((50_000, 100)) + np.eye(100)[np.arange(50_000) % 97]
    A[row, 3] = np.nan
    with pytest.raises(ValueError, match=f"row {row} "):
        solve(A, A[:, 0] + 1)


@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize(
    ("condition", "scale", "rank"), [(3, 1, 12), (100, 1, 12), (1e5, 1, 12), (3, 1e25, 12), (3, 1e-25, 12), (9, 1, 4)]
)
def test_single_precision_arithmetic_costs_no_accuracy(backend, monkeypatch, dtype, condition, scale, rank):
    only(monkeypatch, "float32 Gram", "Gram")
    monkeypatch.setattr(gram, "_sample_shows_a_gap", lambda *_, **__: True)
    A, B = ((scale * M).astype(dtype) for M in problems.conditioned(condition, 1500, 12))
    Oracle(A, B).check_exact(backend.tls(A, B, method="gram", rank=rank))


@pytest.mark.parametrize(("condition", "expected"), [(10, "single_gram"), (1e4, "gram")])
def test_single_precision_is_tried_only_where_it_will_do(compiled, monkeypatch, condition, expected):
    A, B = problems.conditioned(condition, 400, 200, ratio=5)
    A, B, calls = np.tile(A, (500, 1)), np.tile(B, (500, 1)), []
    for name in ("gram", "single_gram", "product"):

        def spy(self, *arguments, name=name, original=getattr(CpuPasses, name)):  # noqa: B008
            calls.extend([name] * (self.m == len(A)))
            return original(self, *arguments)

        monkeypatch.setattr(CpuPasses, name, spy)
    fit = ft.tls(A, B, method="gram")
    assert set(calls) == {expected, "product"}
    assert Oracle(A[:400], B[:400]).sine(fit.x, 200) < 1e-10


def test_many_sparse_columns_with_duplicates(host):
    A = scipy.sparse.random_array((9000, 1100), density=0.03, format="coo", rng=0).tocsr()
    A.indices[1::7] = A.indices[:-1:7]
    C = np.column_stack([A.toarray(), np.ones(9000)])
    assert np.allclose(problem_of({"A": A, "B": C[:, -1]}).passes.gram(), C.T @ C)
