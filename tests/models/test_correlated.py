"""A covariance for each row, or across rows, with any number of responses."""

import json
import pickle
import warnings

import dask.array as da
import numpy as np
import odrpack
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu._models.row_errors import plain_line, rows
from tests.models.oracles import as_one_matrix, by_least_squares, drawn, parameters, row_covariances

TRUSTED = {"fit_intercept": True, "absolute_noise": True, "uncertainty": "first-order"}


def linked(m, k, seed):
    """A covariance across rows."""
    shared = 0.05 * np.random.default_rng(seed).standard_normal((m * k, 3))
    return as_one_matrix(row_covariances(m, k, seed)) + shared @ shared.T


def test_the_isochron(backend, public_data):
    x, sx, y, sy, r = np.loadtxt(public_data / "isochron.csv", delimiter=",", skiprows=1).T
    covariances = np.transpose([[sx**2, r * sx * sy], [r * sx * sy, sy**2]])
    fit = backend.tls(x, y, fit_intercept=True, noise_cov=backend.put(covariances))
    assert_allclose([*fit.x, float(fit.intercept), fit.cost], [4.559226, 301.0351, 28.10951], rtol=2e-7)
    assert fit.p_value == pytest.approx(np.exp(-fit.cost / 2) * (1 + fit.cost / 2))


@pytest.mark.parametrize("clause", ["clause 6", "clause 7", "clause 10"])
def test_the_examples_of_iso_28037(backend, public_data, clause):
    example = json.loads((public_data / "iso28037.json").read_text())[clause]
    if "x_cov" in example:
        errors = {"noise_cov": backend.put(scipy.linalg.block_diag(example["x_cov"], example["y_cov"]))}
    else:
        errors = {"noise_std": backend.put(np.column_stack([example["x_std"], example["y_std"]]))}
    fit = ft.tls(backend.put(np.array(example["x"])), backend.put(np.array(example["y"])), **errors, **TRUSTED)
    covariance = backend.get(fit.parameter_covariance)
    found = [*parameters(fit, backend.get), *np.sqrt(np.diagonal(covariance)), covariance[0, 1]]
    published = [example[name] for name in ("slope", "intercept", "slope_stderr", "intercept_stderr", "covariance")]
    assert_allclose(found, published, atol=5e-4 if clause == "clause 6" else 5e-5, rtol=0)
    assert fit.cost == pytest.approx(example["chi2"], abs=5e-4)


@pytest.mark.parametrize(
    ("kind", "n", "d", "intercept"),
    [
        ("rows", 1, 1, True),
        ("rows", 1, 1, False),
        ("rows", 3, 1, True),
        ("rows", 2, 2, True),
        ("entries", 1, 3, False),
        ("across", 1, 1, True),
        ("across", 2, 1, False),
    ],
)
def test_least_squares_in_all_the_unknowns_agrees(backend, kind, n, d, intercept):
    m, k = 14, n + d
    covariances = row_covariances(m, k, n) * (np.eye(k) if kind == "entries" else 1)
    A, B = drawn(covariances, n, n)
    B, whole = B - 3 * (not intercept), linked(m, k, n) if kind == "across" else as_one_matrix(covariances)
    errors = {"noise_cov": backend.put(whole if kind == "across" else covariances)}
    errors = {"noise_std": backend.put(np.sqrt(np.linalg.diagonal(covariances)))} if kind == "entries" else errors
    data = backend.put(A), backend.put(B)
    fit = ft.tls(*data, **errors, **TRUSTED | {"fit_intercept": intercept})
    theta, cost, covariance, corrected = by_least_squares(A, B, whole, parameters(fit, backend.get) + 0.01, intercept)
    assert_allclose([*parameters(fit, backend.get), fit.cost], [*theta, cost], atol=1e-6)
    assert_allclose(backend.get(fit.parameter_covariance), covariance, atol=1e-5 * covariance.max())
    assert_allclose(np.column_stack(list(map(backend.get, fit.corrected(*data)))), corrected, atol=1e-6)
    assert np.sum(backend.get(fit.residuals(*data)) ** 2) == pytest.approx(cost)
    assert ft.tls_cost(*data, fit.x, intercept=fit.intercept, **errors) == pytest.approx(cost)


def test_odrpack_agrees_on_several_responses():
    """It takes a covariance for each row's predictors and one for its responses, but none between them."""
    covariances = row_covariances(30, 4) * np.kron(np.eye(2), np.ones((2, 2)))
    A, B = drawn(covariances, 2)
    fit = ft.tls(A, B, fit_intercept=True, noise_cov=covariances, uncertainty="first-order")
    weights = np.ascontiguousarray(np.linalg.inv(covariances).T)
    theirs = odrpack.odr_fit(
        lambda x, beta: beta[:4].reshape(2, 2).T @ x + beta[4:, None],
        A.T.copy(),
        B.T.copy(),
        parameters(fit) + 0.01,
        weight_x=weights[:2, :2].copy(),
        weight_y=weights[2:, 2:].copy(),
        diff_scheme="central",
        sstol=1e-15,
        partol=1e-15,
    )
    assert_allclose([*parameters(fit), fit.cost], [*theirs.beta, theirs.sum_square], atol=1e-6)
    assert_allclose(fit.parameter_covariance / fit.residual_variance, theirs.cov_beta, rtol=1e-3, atol=1e-9)


def lowest_over_angles(C, whole, intercept):
    m, angles = len(C), np.linspace(0, np.pi, 1500)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    spreads, misses = np.einsum("sa,aibj,sb->sij", normals, whole.reshape(2, m, 2, m), normals), normals @ C.T
    both = np.stack([misses, np.ones_like(misses)], axis=2)
    gram = both.mT @ np.linalg.solve(spreads, both)
    return np.min(gram[:, 0, 0] - intercept * gram[:, 0, 1] ** 2 / gram[:, 1, 1])


@pytest.mark.parametrize("seeds", range(0, 120, 20))
def test_a_line_is_at_the_global_minimum(seeds):
    """The errors are as large as the spread, and some correlations are within 1e-6 of ±1, or at it."""
    for seed in range(seeds, seeds + 20):
        rng, intercept = np.random.default_rng(seed), seed % 4 > 0
        m = rng.integers(4, 10)
        std, r = np.exp(rng.normal(-0.5, 1, (m, 2))), np.tanh(rng.normal(0, 3, m))
        r[0] = np.sign(r[0]) if seed % 5 == 0 else r[0]
        covariances = std[:, :, None] * std[:, None, :] * np.where(np.eye(2), 1, r[:, None, None])
        C, shared = np.column_stack(drawn(covariances, 1, seed)) - 3, rng.standard_normal((2 * m, 2)) * (seed % 3 == 0)
        whole = as_one_matrix(covariances) + shared @ shared.T
        fit = ft.tls(*C.T, fit_intercept=intercept, noise_cov=whole if shared.any() else covariances)
        assert fit.cost <= lowest_over_angles(C, whole, intercept) * (1 + 1e-8)
        assert fit.cost == pytest.approx(ft.tls_cost(*C.T, fit.x, intercept=fit.intercept, noise_cov=whole))


@pytest.mark.parametrize("seed", range(9))
def test_more_columns_reach_the_lowest_minimum(seed):
    (n, d), m, rng = [(1, 2), (2, 2), (2, 1)][seed % 3], 8, np.random.default_rng(seed)
    covariances = row_covariances(m, n + d, seed, size=1.0)
    C = np.column_stack(drawn(covariances, n, seed))

    def chi_square(normals):
        normals = normals.reshape(-1, 1, n + d, d)
        precisions, misses = np.linalg.inv(normals.mT @ covariances @ normals), C[:, None, :] @ normals
        misses = misses - np.sum(misses @ precisions, 1, keepdims=True) @ np.linalg.inv(
            precisions.sum(1, keepdims=True)
        )
        return np.sum(misses @ precisions * misses, axis=(1, 2, 3))

    normals = rng.standard_normal((3000, (n + d) * d))
    starts = normals[np.argsort(chi_square(normals))[:3]]
    lowest = min(scipy.optimize.minimize(lambda z: chi_square(z)[0], start).fun for start in starts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "distinct minima")
        fit = ft.tls(
            C[:, :n], C[:, n:], fit_intercept=True, noise_cov=covariances if d > 1 else as_one_matrix(covariances)
        )
    assert fit.cost <= lowest * (1 + 1e-6)


@pytest.mark.parametrize("formula", ["first-order", "second-order", "sandwich", "jackknife"])
@pytest.mark.parametrize(("n", "d"), [(1, 1), (2, 1), (2, 2)])
def test_each_shape_contains_the_smaller_ones(formula, n, d):
    m, k = 12, n + d
    covariances = np.tile(row_covariances(1, k), (m, 1, 1))
    data, weights = drawn(covariances, n), np.arange(1.0, m + 1) % 5
    options = {"fit_intercept": True, "weights": weights, "exact_columns": [0] * (n > 1), "uncertainty": formula}
    shapes = [covariances[0], covariances] + [as_one_matrix(covariances)] * (d == 1)
    one, *others = (ft.tls(*data, noise_cov=shape, **options) for shape in shapes)
    for other in others:
        assert_allclose([*parameters(other), other.cost], [*parameters(one), one.cost], rtol=1e-9)
        assert_allclose(other.parameter_covariance, one.parameter_covariance, rtol=1e-6, atol=1e-12)
        assert_allclose(other.residuals(*data), one.residuals(*data), atol=1e-8)
        assert_allclose(np.column_stack(other.corrected(*data)), np.column_stack(one.corrected(*data)), atol=1e-9)
        assert other.uncertainty == formula


@pytest.mark.parametrize("seed", range(20))
def test_the_plain_line_is_the_general_one(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    m, unit = 5000 if seed == 0 else rng.integers(5, 60), 10.0 ** rng.integers(-8, 8)
    covariances = row_covariances(m, 2, seed, size=10 ** rng.uniform(-5, -0.7))
    x, y = drawn(covariances, 1, seed)
    x, y, covariances = (x[:, 0] + 1e3 * (seed % 5 == 1)) * unit, y - 3, covariances * np.outer([unit, 1], [unit, 1])
    options = {"noise_cov": covariances} if seed % 2 else {"noise_std": np.sqrt(np.linalg.diagonal(covariances))}
    options |= {"fit_intercept": seed % 5 > 0, "weights": np.arange(1, m + 1) % 7 if seed % 3 == 0 else None}
    options["uncertainty"] = ["auto", "first-order", "second-order"][seed // 2 % 3]
    with monkeypatch.context() as patch:
        patch.setattr("ftls_gpu._models.row_errors.fit.solve", None)
        quick = ft.tls(x, y, **options)
    monkeypatch.setattr(plain_line, "_MOST_ROWS", 0)
    general = ft.tls(x, y, **options)
    assert_allclose([*parameters(quick), quick.cost], [*parameters(general), general.cost], rtol=1e-7, atol=1e-12)
    assert_allclose(quick.parameter_covariance, general.parameter_covariance, rtol=1e-7)
    assert quick.uncertainty == general.uncertainty


@pytest.mark.parametrize(("kind", "d"), [("rows", 1), ("rows", 2), ("across", 1)])
def test_dask_and_pickles(monkeypatch, kind, d):
    monkeypatch.setattr(rows, "_KEPT_ENTRIES", 0)
    covariances, weights = row_covariances(20, 1 + d), np.arange(20.0) % 6
    (A, B), errors = drawn(covariances, 1), linked(20, 2, 0) if kind == "across" else covariances
    options = {"fit_intercept": True, "uncertainty": "sandwich"}
    expected = ft.tls(A, B, noise_cov=errors, weights=weights, **options)
    lazy = da.from_array(A, 7), da.from_array(B, 9)
    fit = ft.tls(
        *lazy, noise_cov=da.from_array(errors, (11, 2, 1)[: errors.ndim]), weights=da.from_array(weights, 5), **options
    )
    for found in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(found.conf_int(), expected.conf_int())
        assert_allclose(found.residuals(*lazy), expected.residuals(A, B), atol=1e-8)
        assert_allclose(found.corrected(*lazy)[1], expected.corrected(A, B)[1])
        assert_allclose(found.predict_stderr(lazy[0]).compute(), expected.predict_stderr(A))


def test_single_precision_and_lists():
    covariances = row_covariances(40, 2)
    x, y = drawn(covariances, 1)
    expected = ft.tls(x.tolist(), y.tolist(), fit_intercept=True, noise_cov=covariances.tolist())
    fit = ft.tls(np.float32(x), np.float32(y), fit_intercept=True, noise_cov=np.float32(covariances))
    assert fit.conf_int().dtype == fit.residuals(np.float32(x), np.float32(y)).dtype == np.float32
    assert_allclose(fit.conf_int(), expected.conf_int(), rtol=1e-4)


def test_a_jackknife_of_correlated_rows_warns():
    with pytest.warns(ft.AccuracyWarning, match="takes the rows as independent"):
        ft.tls(*drawn(row_covariances(8, 2), 1), noise_cov=linked(8, 2, 0), uncertainty="jackknife")


def spoiled(k, matrix):
    covariances = np.tile(np.eye(k), (6, 1, 1))
    covariances[4] = matrix
    return covariances


@pytest.mark.parametrize(
    ("n", "d", "errors", "message"),
    [
        (1, 1, spoiled(2, [[1, 0.5], [0.4, 1]]), "row 4 is not symmetric"),
        (1, 1, spoiled(2, [[1, -2.4], [-2.4, 4]]), "row 4 .* correlation -1.2, which is beyond"),
        (1, 1, spoiled(2, [[1, 0], [0, -3]]), "row 4 .* negative variance -3"),
        (1, 1, spoiled(2, [[0, 1], [1, 1]]), "row 4 .* beside a variance of 0"),
        (1, 1, spoiled(2, np.nan), "row 4 has a NaN"),
        (1, 1, spoiled(2, 0), "noise_cov leaves no entry of row 4"),
        (2, 1, spoiled(3, 1.9 * np.eye(3) - 0.9), "row 4 is not positive semidefinite.* eigenvalue -0.8"),
        (1, 2, spoiled(3, 1), "row 4 has a rank below d = 2"),
        (1, 1, spoiled(2, 1).T, r"got shape \(2, 2, 6\). Move its last axis"),
        (1, 1, np.eye(6), "could be the covariance of any one column"),
        (
            1,
            1,
            as_one_matrix(spoiled(2, [[1, 0.5], [0.4, 1]])),
            "not symmetric.* row 4 of column 0 and row 4 of column 1",
        ),
        (1, 1, as_one_matrix(spoiled(2, [[1, 2], [2, 1]])), "correlation 2, which is beyond.* row 4"),
        (2, 1, as_one_matrix(spoiled(3, 1.9 * np.eye(3) - 0.9)), "not positive semidefinite.* row 4"),
        (1, 1, np.ones((12, 12)), "singular"),
        (1, 2, np.eye(18), "needs one response"),
    ],
)
def test_a_bad_covariance_is_refused(backend, n, d, errors, message):
    with pytest.raises(ValueError, match=message):
        backend.tls(*drawn(row_covariances(6, n + d), n), fit_intercept=True, noise_cov=backend.put(errors))


def test_a_covariance_across_rows_is_refused_if_too_large_or_labelled():
    x = np.arange(300_000.0)
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*shape \(300000, 2, 2\)"):
        ft.tls(x, x, noise_cov=np.broadcast_to(1.0, (600_000, 600_000)))
    with pytest.raises(ValueError, match="labels of a noise_cov across rows"):
        ft.tls(x[:3], x[:3], noise_cov=pd.DataFrame(np.eye(6), columns=list("abcdef")))
