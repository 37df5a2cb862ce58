"""Intercepts, exact columns, weights and errors for each column, alone and combined."""

import tracemalloc

import numpy as np
import odrpack
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu._bench import problems as large
from tests import problems
from tests.models.oracles import by_odrpack, by_pencil, covariance, measured
from tests.oracle import Oracle

M, N = 300, 5
WEIGHTS = np.random.default_rng(1).integers(0, 4, M).astype(float)


def models(d):
    std = np.linspace(0.05, 0.3, N + d)
    return {
        "intercept": {"fit_intercept": True},
        "exact": {"exact_columns": [0, 3]},
        "weights": {"weights": WEIGHTS},
        "std": {"noise_std": std},
        "cov": {"noise_cov": covariance(N + d)},
        "singular cov": {"noise_cov": covariance(N + d, N + d - 2), "fit_intercept": True},
        "exact response": {"noise_std": std * (np.arange(N + d) != N), "fit_intercept": True},
        "least squares": {"exact_columns": range(N), "fit_intercept": True, "weights": WEIGHTS},
        "all with std": {"fit_intercept": True, "exact_columns": [1], "weights": WEIGHTS, "noise_std": std},
        "all with cov": {
            "fit_intercept": True,
            "exact_columns": [1],
            "weights": WEIGHTS,
            "noise_cov": covariance(N + d),
        },
    }


def placed(backend, model):
    return {name: backend.put(value) if name == "weights" else value for name, value in model.items()}


def check(backend, A, B, model, **options):
    x, intercept, cost = by_pencil(A, B, **model)
    fit = ft.tls(backend.put(A), backend.put(B), **placed(backend, model), **options)
    assert_allclose(backend.get(fit.x).reshape(x.shape), x, rtol=1e-7, atol=1e-9)
    assert_allclose(backend.get(fit.intercept).reshape(-1), intercept, rtol=1e-7, atol=1e-8)
    assert (fit.cost, fit.objective, fit.rank) == (pytest.approx(cost), fit.cost, A.shape[1])
    errors = {name: value for name, value in placed(backend, model).items() if name != "fit_intercept"}
    assert ft.tls_cost(backend.put(A), backend.put(B), fit.x, intercept=fit.intercept, **errors) == pytest.approx(cost)
    return fit


@pytest.mark.parametrize("name", models(1))
@pytest.mark.parametrize(("d", "store"), [(1, np.asarray), (2, np.asarray), (1, scipy.sparse.csr_array)])
def test_each_model_on_each_back_end(backend, name, d, store):
    A, B = measured(M, N, d)
    check(backend, store(A), B, models(d)[name])


@pytest.mark.parametrize("name", ["intercept", "all with std", "all with cov"])
@pytest.mark.parametrize("store", [np.asfortranarray, scipy.sparse.csc_array])
def test_each_method(host, exact_method, name, store):
    A, B = measured(M, N)
    check(host, store(A), B, models(1)[name], method=exact_method)


def test_very_sparse_data(backend, exact_method):
    A, b = problems.sparse_planted(M, 30)
    model = {"fit_intercept": True, "weights": WEIGHTS, "noise_std": np.linspace(0, 1, 31)}
    check(backend, A, b + 7, model, method=exact_method)


def test_a_sparse_response_and_many_of_them(backend):
    A, B = measured(M, 3, 80)
    model = {"fit_intercept": True, "exact_columns": [1], "noise_std": np.linspace(1, 2, 83), "weights": WEIGHTS}
    check(backend, A, scipy.sparse.csr_array(B), model)
    check(backend, A, B, model, method="iterative")


@pytest.mark.parametrize("name", ["all with std", "all with cov"])
def test_complex_data(backend, name):
    A, b = problems.planted(M, N, complex_=True)
    root = problems.random(np.random.default_rng(0), (N + 1, 20), True)
    check(backend, A + 1j, b + 2, models(1)[name] | ({"noise_cov": np.cov(root)} if "cov" in name else {}))


@pytest.mark.parametrize("name", ["intercept", "singular cov", "all with std"])
def test_sketches_keep_the_bound(backend, sketched_method, name):
    A, b = measured(10 * M, N)
    model = models(1)[name] | ({"weights": np.tile(WEIGHTS, 10)} if "all" in name else {})
    fit = ft.ftls(backend.put(A), backend.put(b), method=sketched_method, rng=0, **placed(backend, model))
    assert fit.sketch_size < 1500
    assert 1 < fit.cost / by_pencil(A, b, **model)[2] <= 1.1
    del model["fit_intercept"]
    assert ft.tls_cost(A, b, backend.get(fit.x), intercept=backend.get(fit.intercept), **model) == pytest.approx(
        fit.cost
    )


@pytest.mark.parametrize("name", ["intercept", "weights", "all with std", "singular cov", "exact response"])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_corrected_rows_fit_and_cost_what_is_said(backend, name, store):
    (A, B), model = measured(M, N, 2), models(2)[name]
    fit = ft.tls(backend.put(store(A)), backend.put(B), **placed(backend, model))
    A_hat, B_hat = fit.corrected(backend.put(store(A)), backend.put(B))
    assert_allclose(backend.get(fit.predict(A_hat)), backend.get(B_hat), atol=1e-10)
    moves = np.hstack([backend.get(A_hat) - A, backend.get(B_hat) - B])
    std = model.get("noise_std", np.ones(N + 2)) * ~np.isin(np.arange(N + 2), model.get("exact_columns", ()))
    noise = model.get("noise_cov", np.diag(std**2))
    assert not moves[:, np.diagonal(noise) == 0].any()
    squares = np.sum(moves @ np.linalg.pinv(noise, rcond=1e-10) * moves, axis=1)
    assert model.get("weights", np.ones(M)) @ squares == pytest.approx(fit.cost)


@pytest.mark.parametrize("seed", range(8))
def test_odrpack_agrees(seed):
    rng = np.random.default_rng(seed)
    n, intercept = rng.integers(1, 5), bool(seed % 2)
    std = rng.uniform(0.01, 0.05, n + 1) * np.append(rng.random(n) < 0.7, 1)
    A, b = measured(80, n, seed=seed, std=std, offset=3.0 * intercept)
    weights = rng.uniform(0.5, 2, 80)
    fit = ft.tls(A, b, fit_intercept=intercept, noise_std=std, weights=weights)
    theirs = by_odrpack(A, b, std / np.sqrt(weights)[:, None], intercept)
    assert_allclose([*fit.x, fit.intercept][: n + intercept], theirs.beta, atol=1e-6)
    assert_allclose([*fit.stderr, fit.intercept_stderr][: n + intercept], theirs.sd_beta, rtol=0.01)
    assert (fit.cost, fit.residual_variance) == pytest.approx((theirs.sum_square, theirs.res_var))


def test_odrpack_agrees_on_correlated_errors():
    A, b = measured(80, 2)
    noise = scipy.linalg.block_diag(covariance(2), 0.02)
    theirs = odrpack.odr_fit(
        lambda x, beta: beta[:2] @ x + beta[2],
        A.T.copy(),
        b.copy(),
        np.ones(3),
        weight_x=np.linalg.inv(noise[:2, :2]),
        weight_y=50.0,
        sstol=1e-15,
        diff_scheme="central",
    )
    fit = ft.tls(A, b, fit_intercept=True, noise_cov=noise)
    assert_allclose([*fit.x, fit.intercept, fit.cost], [*theirs.beta, theirs.sum_square], atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("by_entry", [False, True])
def test_swapping_x_and_y_gives_the_same_line(seed, by_entry):
    std = np.random.default_rng(seed).uniform(0.05, 0.4, (60, 2) if by_entry else 2)
    x, y = measured(60, 1, seed=seed, std=std)
    one = ft.tls(x, y, fit_intercept=True, noise_std=std)
    other = ft.tls(y, x[:, 0], fit_intercept=True, noise_std=std[..., ::-1])
    expected = [1 / one.x[0], -one.intercept / one.x[0], one.cost, one.stderr[0] / one.x[0] ** 2]
    assert_allclose([other.x[0], other.intercept, other.cost, other.stderr[0]], expected, rtol=1e-8)


@pytest.mark.parametrize("power", [-150, -9, 7, 150])
@pytest.mark.parametrize("by_entry", [False, True])
def test_units_do_not_matter(host, power, by_entry):
    std = np.random.default_rng(0).uniform(0.05, 0.2, (M, 4) if by_entry else 4)
    (A, b), units = measured(std=std), np.array([1, 10.0**power, 1, 10.0 ** (power // 3)])
    one = ft.tls(A, b, fit_intercept=True, noise_std=std)
    other = ft.tls(A * units[:3], b * units[3], fit_intercept=True, noise_std=std * units)
    assert_allclose(np.array([other.x, other.stderr]) * units[:3] / units[3], [one.x, one.stderr], rtol=1e-8)
    assert (other.cost, other.intercept / units[3]) == pytest.approx((one.cost, float(one.intercept)))


@pytest.mark.parametrize("power", [-600, 600])
@pytest.mark.parametrize("model", [{}, {"exact_columns": [0]}])
def test_squares_that_overflow_or_vanish(host, power, model):
    (A, b), scale = measured(), 2.0**power
    one, other = (ft.tls(A * s, b * s, fit_intercept=True, **model) for s in (1, scale))
    assert_allclose([*other.x, other.intercept / scale], [*one.x, one.intercept], rtol=1e-9)


def test_whole_weights_repeat_rows_and_zero_drops_them(host):
    A, b = measured()
    repeated = ft.tls(*(np.repeat(part, WEIGHTS.astype(int), axis=0) for part in (A, b)), fit_intercept=True)
    b[WEIGHTS == 0] = 1e200
    fit = ft.tls(A, b, weights=WEIGHTS.astype(int), fit_intercept=True)
    assert_allclose([*fit.x, fit.intercept, fit.cost], [*repeated.x, repeated.intercept, repeated.cost], rtol=1e-10)
    assert fit.residual_variance == fit.cost / (np.count_nonzero(WEIGHTS) - 4)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("model", [{}, {"exact_columns": [1]}, {"noise_std": np.linspace(0.5, 1, 4 * M).reshape(M, 4)}])
def test_a_huge_offset_leaves_the_slopes(backend, store, model):
    A, b = (np.round(part * 2**20) / 2**20 for part in measured())
    model = {name: backend.put(value) if name == "noise_std" else value for name, value in model.items()}
    one = backend.tls(A, b, fit_intercept=True, **model)
    other = backend.tls(store(A + np.array([0, 1e9, 0])), b + 1e9, fit_intercept=True, **model)
    assert_allclose(other.x, one.x, rtol=1e-11 if store is np.asarray else 1e-5)


def test_single_precision(backend):
    A, b = (part.astype("f") for part in measured(offset=100))
    x, intercept, cost = by_pencil(A, b, fit_intercept=True)
    fit = ft.tls(backend.put(A), backend.put(b), fit_intercept=True)
    assert {backend.get(part).dtype.char for part in (fit.x, fit.intercept, fit.stderr, fit.covariance)} == {"f"}
    assert_allclose(backend.get(fit.x), x[:, 0], rtol=1e-5)
    assert (float(fit.intercept), fit.cost) == pytest.approx((intercept[0], cost), rel=1e-3)


def test_rank_and_lam_act_on_the_centred_columns():
    A, b = measured(n=N)
    centred = A - A.mean(axis=0), b - b.mean()
    for options in ({"rank": 3}, {"lam": 17.0}):
        one, other = ft.tls(A, b, fit_intercept=True, **options), ft.tls(*centred, **options)
        assert_allclose(
            [*one.x, one.cost, one.objective, one.rank], [*other.x, other.cost, other.objective, other.rank]
        )
    assert ft.tls(A, b, exact_columns=[0, 1], rank=3).rank == 3


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("extra", [0.5, 0.7, "copy"])
def test_a_column_that_adds_nothing(host, store, extra):
    A, b = measured()
    plain = ft.tls(A, b, fit_intercept=True, exact_columns=[0])
    wider = store(np.column_stack([A, 3 * A[:, 0] if extra == "copy" else np.full(M, extra)]))
    exact = ft.tls(wider, b, fit_intercept=True, exact_columns=[0, 3])
    with pytest.warns(ft.NongenericWarning):
        noisy = ft.tls(wider, b, fit_intercept=True, exact_columns=[0])
    for fit in (exact, noisy):
        assert (fit.rank, hasattr(fit, "stderr")) == (3, False)
        assert np.abs(fit.x).max() < 10
        assert_allclose(fit.predict(wider), plain.predict(A), atol=1e-9)


def test_the_fast_ways_serve_a_model(monkeypatch):
    A, b = problems.planted(60_000, 70)
    weights, std = np.linspace(0.5, 2, 60_000), np.linspace(0.5, 1, 71)
    C = np.column_stack([A, b])
    oracle = Oracle(*np.split((C - np.average(C, 0, weights)) / std * np.sqrt(weights)[:, None], [70], axis=1))
    model = {"fit_intercept": True, "weights": weights, "noise_std": std}
    for method in ("auto", "iterative"):
        assert oracle.sine(ft.tls(A + 50, b, method=method, **model).x * std[:70] / std[70], 70) < 1e-10
    assert 1 < ft.ftls(A + 50, b, rng=0, **model).cost / oracle.optimum() <= 1.1


@pytest.mark.parametrize("sparse", [False, True])
def test_nothing_is_copied(compiled, sparse, monkeypatch):
    monkeypatch.setattr("ftls_gpu._backends.cpu.passes.thread_limit", lambda: 2)
    problem = large.sparse(600_000, 30, 4, 0.1) if sparse else large.dense(200_000, 30, 0.1)
    monkeypatch.setattr("ftls_gpu._backends.dispatch.TUNED_MIN_ENTRIES", 2_000_000)
    model = {"fit_intercept": True, "weights": np.ones(len(problem.b)), "noise_std": np.arange(31.0)}
    ft.tls(*problem[:2], **model)
    tracemalloc.start()
    ft.tls(*problem[:2], **model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * problem.nbytes


ENTRIES = np.ones((M, 4))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"weights": -WEIGHTS}, r"shape \(300,\).*at least 0.*-1.0 in row 0"),
        ({"weights": np.where(np.arange(M) == 9, np.inf, 1)}, "inf in row 9"),
        ({"weights": np.ones(4)}, r"shape \(300,\).*got shape \(4,\)"),
        ({"weights": np.zeros(M)}, "cannot all be zero"),
        ({"noise_std": [1, -1, 1, 1]}, r"\(4,\).*\(300, 4\).*entry 1 is -1"),
        ({"noise_std": [1, 1, np.nan, 1]}, "entry 2 is nan"),
        ({"noise_std": np.ones(3)}, r"\(4,\).*\(300, 4\).*got shape \(3,\)"),
        ({"noise_std": 0.1}, r"got shape \(\)"),
        ({"noise_std": np.zeros(4)}, "at least d = 1"),
        ({"noise_std": ENTRIES - 2 * np.eye(M, 4, -7)}, "-1.0 in row 7"),
        ({"noise_std": ENTRIES * (np.arange(M) != 5)[:, None]}, "no entry of row 5"),
        ({"noise_std": ENTRIES, "rank": 2}, "rank and lam"),
        ({"noise_cov": np.eye(3)}, r"semidefinite matrix of shape \(4, 4\)"),
        ({"noise_cov": np.eye(4) - 0.5}, "negative eigenvalue -1"),
        ({"noise_cov": np.tri(4)}, "not symmetric"),
        ({"noise_cov": np.eye(4) * np.nan}, "NaN"),
        ({"noise_cov": np.eye(4), "noise_std": np.ones(4)}, "give one"),
        ({"exact_columns": [3]}, "from 0 to 2"),
        ({"exact_columns": ["x"]}, "names need a data frame"),
        ({"exact_columns": [True, False]}, "mask of 3"),
        ({"exact_columns": [0, 1], "rank": 1}, "at least 2"),
        ({"fit_intercept": "yes"}, "True or False"),
    ],
)
def test_a_model_with_no_meaning_is_refused(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.tls(*measured(), **model)


def test_what_an_error_for_each_entry_rules_out():
    with pytest.raises(ValueError, match="cannot be sketched"):
        ft.ftls(*measured(), noise_std=ENTRIES)
    with pytest.raises(ValueError, match="real data"):
        ft.tls(measured()[0] + 1j, measured()[1], noise_std=ENTRIES)


@pytest.mark.parametrize("name", ["intercept", "weights", "cov", "all with std"])
def test_a_nan_is_still_found(backend, name):
    A, b = measured(M, N)
    A[17, 2] = np.nan
    with pytest.raises(ValueError, match=r"A has a NaN .* row 17 \(column 2"):
        ft.tls(backend.put(A), backend.put(b), **placed(backend, models(1)[name]))
