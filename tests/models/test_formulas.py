"""The four formulas of the covariance, and proportional weights."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests.harness import only
from tests.models.oracles import as_one_matrix, covariance, drawn, measured, parameters, row_covariances


def by_refits(A, B, **options):
    """The jackknife's covariance, from the definition."""
    by_row = {name for name, value in options.items() if np.shape(value)[:1] == (len(A),)}
    estimates = []
    for row in np.flatnonzero(options["weights"]) if "weights" in by_row else range(len(A)):
        rest = {name: np.delete(value, row, 0) if name in by_row else value for name, value in options.items()}
        estimates.append(parameters(ft.tls(np.delete(A, row, 0), np.delete(B, row, 0), **rest)))
    return np.atleast_2d(np.cov(np.transpose(estimates), bias=True)) * (len(estimates) - 1)


def compared(m, seed, cv=(0.05, 0.05)):
    """Two methods' readings, with errors in proportion to the level."""
    rng = np.random.default_rng(seed)
    true = np.exp(rng.uniform(0, 4, m))
    return true * (1 + cv[0] * rng.standard_normal(m)), (1.1 * true + 0.2) * (1 + cv[1] * rng.standard_normal(m))


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        (None, [1.05453934, -0.05891341, 0.02488262, 0.03437528]),
        ("proportional", [1.11195634, -0.12549449, 0.0417223, 0.04594994]),
    ],
)
def test_creatinine(backend, public_data, weights, expected):
    table = np.genfromtxt(public_data / "creatinine.csv", delimiter=",", skip_header=1)
    x, y = map(backend.put, table[np.isfinite(table).all(axis=1)].T.copy())
    fit = ft.tls(x, y, fit_intercept=True, weights=weights, uncertainty="jackknife")
    found = [*parameters(fit, backend.get), *backend.get(fit.stderr), float(fit.intercept_stderr)]
    assert_allclose(found, expected, atol=1e-8)
    assert np.sum(backend.get(fit.residuals(x, y)) ** 2) == pytest.approx(fit.cost)
    assert ft.tls_cost(x, y, fit.x, intercept=fit.intercept, weights=weights) == pytest.approx(fit.cost)


@pytest.mark.parametrize(
    ("n", "d", "options"),
    [
        (1, 1, {}),
        (3, 1, {"fit_intercept": True, "exact_columns": [1], "weights": np.arange(15.0) % 4}),
        (2, 2, {"fit_intercept": True, "noise_cov": covariance(4, rank=3)}),
        (2, 1, {"fit_intercept": True, "exact_columns": [0, 1]}),
        (1, 1, {"fit_intercept": True, "noise_std": [2, 0]}),
        (1, 1, {"fit_intercept": True, "noise_cov": row_covariances(15, 2), "weights": np.arange(15.0) % 4}),
    ],
)
def test_the_jackknife_refits_without_each_row(backend, n, d, options):
    A, B = measured(15, n, d)
    placed = {name: backend.put(value) if np.shape(value)[:1] == (15,) else value for name, value in options.items()}
    fit = ft.tls(backend.put(A), backend.put(B), uncertainty="jackknife", **placed)
    assert_allclose(backend.get(fit.parameter_covariance), by_refits(A, B, **options), rtol=1e-7, atol=1e-13)


@pytest.mark.parametrize("change", ["complex", "far", "tiny", "sparse", "dask"])
def test_the_jackknife_of_unkind_data(change):
    A, b = measured(20, 2)
    A, b = {
        "complex": (A + 1j * measured(20, 2, seed=1)[0] / 9, b),
        "far": (A + 1e7, b),
        "tiny": (A * 1e-90, b * 1e-90),
    }.get(change, (A, b))
    stored = {"sparse": scipy.sparse.csr_array, "dask": lambda A: da.from_array(A, 6)}.get(change, np.asarray)(A)
    fit = ft.tls(stored, b, fit_intercept=True, uncertainty="jackknife")
    assert_allclose(fit.parameter_covariance, by_refits(A, b, fit_intercept=True), rtol=1e-6)


def test_a_jackknife_that_a_row_undoes_says_so():
    A, b = measured(20, 2)
    A[:, 0] = np.arange(20) == 7
    fit = ft.tls(A, b, fit_intercept=True, exact_columns=[0], uncertainty="jackknife")
    with pytest.raises(AttributeError, match="without row 7"):
        fit.conf_int()


def test_for_least_squares_the_sandwich_is_hc2(backend):
    A, b = measured(40, 2)
    fit = ft.tls(backend.put(A), backend.put(b), fit_intercept=True, exact_columns=[0, 1], uncertainty="sandwich")
    design = np.column_stack([A, np.ones(40)])
    inverse = np.linalg.pinv(design)
    squares = (b - design @ inverse @ b) ** 2 / (1 - np.diagonal(design @ inverse))
    assert_allclose(backend.get(fit.parameter_covariance), (inverse * squares) @ inverse.T)


@pytest.mark.parametrize(("n", "d"), [(1, 1), (3, 2), (1, 3)])
def test_several_responses_by_every_method(backend, exact_method, n, d):
    A, B = measured(200, n, d)
    expected = ft.tls(A, B, fit_intercept=True, noise_std=np.ones((200, n + d)), uncertainty="second-order")
    fit = ft.tls(backend.put(A), backend.put(B), fit_intercept=True, method=exact_method)
    assert_allclose(backend.get(fit.parameter_covariance), expected.parameter_covariance, rtol=1e-6, atol=1e-13)
    assert_allclose(backend.get(fit.stderr), expected.stderr, rtol=1e-6)


@pytest.mark.parametrize("strategy", ["refined Gram", "LOBPCG"])
def test_several_responses_after_an_iteration(monkeypatch, strategy):
    A, B = measured(600, 40, 2, offset=0.0)
    expected = ft.tls(A, B, method="svd").stderr
    only(monkeypatch, strategy)
    assert_allclose(ft.tls(A, B).stderr, expected, rtol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("std", [(1, 1), (0.02, 0.08), (0.05, 0), (0, 0.05)])
def test_proportional_weights_are_a_fixed_point(intercept, std):
    x, y = compared(25, 0)
    options = {"fit_intercept": intercept, "noise_std": std}
    fit = ft.tls(x, y, weights="proportional", **options)
    x_hat, y_hat = fit.corrected(x, y)
    weights = np.average([x_hat, y_hat], axis=0, weights=np.square(std[::-1])) ** -2
    again = ft.tls(x, y, weights=weights, **options)
    assert_allclose([*parameters(fit), fit.cost], [*parameters(again), again.cost], rtol=1e-10)
    assert_allclose(fit.parameter_covariance, again.parameter_covariance, rtol=1e-8)
    assert_allclose(fit.residuals(x, y), again.residuals(x, y), rtol=1e-7)
    jackknifed = ft.tls(x, y, weights="proportional", uncertainty="jackknife", method="svd", **options)
    assert_allclose(jackknifed.parameter_covariance, by_refits(x, y, weights="proportional", **options), rtol=1e-7)
    assert jackknifed.method == ("svd" if all(std) else "qr")


@pytest.mark.parametrize(
    "store", [lambda v: da.from_array(v, 9), lambda v: scipy.sparse.csr_array(v[:, None]), np.float32]
)
def test_proportional_weights_in_any_storage(store):
    x, y = compared(25, 0)
    fit, expected = (
        ft.tls(*data, weights="proportional", fit_intercept=True) for data in ((store(x), store(y)), (x, y))
    )
    assert_allclose(fit.conf_int(), expected.conf_int(), rtol=1e-5)
    assert_allclose(np.ravel(fit.residuals(store(x), store(y))), expected.residuals(x, y), atol=1e-6)


X, Y = compared(8, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ft.tls(X * (np.arange(8) != 5), Y * (np.arange(8) != 5), weights="proportional"),
            "row 5 has the level 0",
        ),
        (lambda: ft.tls_cost(X - 99, Y - 99, [1.0], weights="proportional"), "positive level .* row 0"),
        (lambda: ft.tls(np.where(X > 1.5, X, np.nan), Y, weights="proportional"), "NaN"),
        (lambda: ft.tls(*measured(), weights="proportional"), "n = d = 1"),
        (lambda: ft.tls(np.ones(8), Y, weights="proportional", fit_intercept=True), "vertical"),
        (lambda: ft.tls(X, Y, weights="relative"), "or 'proportional'"),
        (lambda: ft.tls(X, Y, weights="proportional", noise_std=np.ones((8, 2))), "give one"),
        (lambda: ft.tls(X, Y, weights="proportional", lam=1), "rank and lam"),
        (lambda: ft.ftls(X, Y, weights="proportional"), "cannot be sketched"),
        (lambda: ft.tls(X, Y, absolute_noise=True), "but none are"),
        (lambda: ft.tls(X, Y, absolute_noise="yes"), "True or False"),
        (lambda: ft.tls(X, Y, uncertainty="bootstrap"), "'jackknife'; got 'bootstrap'"),
        (lambda: ft.tls(X + 1j, Y, uncertainty="sandwich"), "needs real data"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def experiment(name):
    """A function from a seed to data; the true parameters; and the options of the fit."""
    if name.startswith("proportional"):
        weights = None if name.endswith("unweighted") else "proportional"
        return lambda seed: compared(200 if weights is None else 40, seed), [1.1, 0.2], {"weights": weights}
    m, n, d, size = {"isochron": (12, 1, 1, 0.05), "across": (12, 1, 1, 0.05), "noisy": (300, 1, 2, 2.0)}[name]
    covariances = row_covariances(m, n + d, size=size)
    true = np.column_stack(drawn(0 * covariances, n))
    whole, options = as_one_matrix(covariances), {"noise_cov": covariances, "absolute_noise": name == "isochron"}
    if name == "across":
        options["noise_cov"] = whole = whole + 0.01 * 0.8 ** np.abs(np.arange(2 * m) - np.arange(2 * m)[:, None])
    if name == "noisy":
        options["noise_cov"], whole = covariances[0], as_one_matrix(covariances[[0] * m])
    root = np.linalg.cholesky(whole)

    def draw(seed):
        C = true + (root @ np.random.default_rng(seed).standard_normal(len(root))).reshape(-1, m).T
        return C[:, :n], C[:, n:]

    return draw, np.linalg.lstsq(np.column_stack([true[:, :n], np.ones(m)]), true[:, n:])[0].ravel(), options


def coverage(name, formula, trials):
    draw, truth, options = experiment(name)
    fits = (ft.tls(*draw(seed), fit_intercept=True, uncertainty=formula, **options) for seed in range(trials))
    return np.mean([(low < truth) & (truth < high) for low, high in (fit.conf_int().T for fit in fits)], axis=0)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("isochron", "first-order"),
        ("across", "first-order"),
        ("noisy", "second-order"),
        ("proportional", "auto"),
        ("proportional", "jackknife"),
        ("proportional, unweighted", "sandwich"),
        ("proportional, unweighted", "jackknife"),
    ],
)
def test_each_formula_covers_on_the_data_that_it_is_meant_for(name, formula):
    covered = coverage(name, formula, 2000)
    print(f"{name}, {formula}: {covered}")
    assert np.all((covered >= 0.93) & (covered <= 0.97))


@pytest.mark.parametrize(("name", "formula"), [("proportional, unweighted", "second-order"), ("noisy", "first-order")])
def test_each_formula_covers_less_on_other_data(name, formula):
    covered = coverage(name, formula, 2000)
    print(f"{name}, {formula}: {covered}")
    assert covered.min() < 0.93


def test_the_sandwich_mends_intervals_that_equal_errors_make_too_short():
    usual, mended = (coverage("proportional, unweighted", formula, 300)[0] for formula in ("auto", "sandwich"))
    assert usual < 0.8
    assert mended > 0.9
