"""Intrinsic scatter, against a direct search, a published data set and simulations."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import ftls_gpu as ft
from ftls_gpu.sklearn import TLSRegressor

SCATTER = {"fit_intercept": True, "intrinsic_scatter": True}


def galaxies(m, seed=0, scatter=1.0):
    rng = np.random.default_rng(seed)
    true, std = rng.normal(size=m), rng.uniform(0.1, 0.4, (m, 2))
    errors = std * rng.standard_normal((m, 2))
    return true + errors[:, 0], 2 * true + 1 + errors[:, 1] + scatter * rng.standard_normal(m), std


X, Y, STD = galaxies(40)
WEIGHTS, ROWS = np.linspace(0.5, 2, 40), STD[:, :, None] * STD[:, None, :] * (0.4 + 0.6 * np.eye(2))
#: The options, and the covariance of each row that they stand for.
MODELS = {
    "columns": ({"noise_std": STD[0]}, np.diag(STD[0] ** 2)[None]),
    "exact response": ({"noise_std": [0.2, 0]}, np.diag([0.04, 0])[None]),
    "exact predictor": ({"noise_std": STD, "exact_columns": [0]}, ROWS * np.diag([0, 1])),
    "weights": ({"noise_std": STD[0], "weights": WEIGHTS}, np.diag(STD[0] ** 2) / WEIGHTS[:, None, None]),
    "correlated": ({"noise_cov": ROWS[0]}, ROWS[:1]),
    "correlated weights": ({"noise_cov": ROWS[0], "weights": WEIGHTS}, ROWS[0] / WEIGHTS[:, None, None]),
    "entries": ({"noise_std": STD}, ROWS * np.eye(2)),
    "rows": ({"noise_cov": ROWS, "weights": WEIGHTS}, ROWS / WEIGHTS[:, None, None]),
    "across rows": ({"noise_cov": np.diag(STD.T.ravel() ** 2)}, ROWS * np.eye(2)),
}


def least_chi_square(covariances, scatter):
    def cost(slope):
        weights = np.broadcast_to(1 / (covariances @ [slope, -1] @ [slope, -1] + scatter**2), 40)
        misses = Y - slope * X
        return weights @ (misses - np.average(misses, weights=weights)) ** 2

    return scipy.optimize.minimize_scalar(cost, (1.5, 2.5), tol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_against_a_direct_search(backend, name):
    options, covariances = MODELS[name]
    options = {key: backend.put(value) if len(value) >= 40 else value for key, value in options.items()}
    x, y = backend.put(X), backend.put(Y)
    fit = ft.tls(x, y, **options, **SCATTER)
    wanted = [38, *scipy.stats.chi2(38).ppf([0.975, 0.025])]
    assert_allclose([least_chi_square(covariances, s).fun for s in (fit.scatter, *fit.scatter_interval)], wanted)
    assert_allclose(backend.get(fit.x), least_chi_square(covariances, fit.scatter).x, 1e-6)
    assert_allclose([fit.cost, np.sum(backend.get(fit.residuals(x, y)) ** 2)], 38)


@pytest.mark.parametrize("name", ["weights", "entries", "rows"])
def test_dask_units_and_gaps(name):
    options = MODELS[name][0]
    fit = ft.tls(X, Y, **options, **SCATTER)
    lazy = {key: da.from_array(value, 25) for key, value in options.items()}
    assert ft.tls(da.from_array(X, 25), Y, **lazy, **SCATTER).scatter == pytest.approx(fit.scatter)
    units = {"noise_std": np.array([1e-9, 1e7]), "noise_cov": np.outer([1e-9, 1e7], [1e-9, 1e7]), "weights": 1}
    scaled = ft.tls(1e-9 * X, 1e7 * Y, **{key: value * units[key] for key, value in options.items()}, **SCATTER)
    assert_allclose([scaled.scatter / 1e7, *scaled.stderr / 1e16], [fit.scatter, *fit.stderr])
    longer = {key: np.concatenate([value, value[:1]]) if len(value) == 40 else value for key, value in options.items()}
    gappy = ft.tls(np.append(X, np.nan), np.append(Y, 0), nan_policy="omit", **longer, **SCATTER)
    assert gappy.scatter == pytest.approx(fit.scatter)


def test_no_scatter_is_needed():
    fit, york = (
        ft.tls(X, Y, noise_std=9 * STD, fit_intercept=True, **{name: True})
        for name in ("intrinsic_scatter", "absolute_noise")
    )
    assert (fit.scatter, fit.scatter_interval, york.scatter) == (0, (0, 0), None)
    assert_array_equal(fit.conf_int(), york.conf_int())


def test_yorks_slope_is_biased_and_its_summary_says_what_to_do():
    x, y, std = galaxies(5000)
    york, fit = ft.tls(x, y, noise_std=std, fit_intercept=True), ft.tls(x, y, noise_std=std, **SCATTER)
    assert york.x[0] - 2 > 15 * york.stderr[0]
    assert abs(fit.x[0] - 2) < 3 * fit.stderr[0]
    assert "intrinsic_scatter=True" in york.summary()
    assert "intrinsic_scatter" not in fit.summary()
    assert f"scatter     {fit.scatter:.6g}, 95% from" in pickle.loads(pickle.dumps(fit)).summary()


def test_the_intervals_cover():
    fits = [ft.tls(x, y, noise_std=std, **SCATTER) for x, y, std in (galaxies(50, seed) for seed in range(600))]
    assert 0.92 <= np.mean([np.prod(fit.conf_int()[0] - 2) < 0 for fit in fits]) <= 0.98
    assert 0.92 <= np.mean([fit.scatter_interval[0] < 1 < fit.scatter_interval[1] for fit in fits]) <= 0.98


@pytest.mark.parametrize("options", [{"robust": True}, {"threshold": 3.5}])
def test_with_outliers(options):
    x, y, std = galaxies(300)
    y[:60] += 20
    fit = TLSRegressor(noise_std=std, intrinsic_scatter=True, **options).fit(x[:, None], y).result_
    ordinary = ft.tls(x[fit.inliers], y[fit.inliers], noise_std=std[fit.inliers], **SCATTER)
    assert_allclose([fit.scatter, *fit.x, *fit.stderr], [ordinary.scatter, *ordinary.x, *ordinary.stderr])
    assert_array_equal(fit.inliers, np.abs(fit.residuals(x, y)) <= fit.threshold)
    assert (fit.inliers[:60].sum(), fit.inliers.sum() > 236, 0.85 < fit.scatter < 1.15) == (0, True, True)


def test_the_tully_fisher_relation(public_data):
    table = pd.read_csv(public_data / "TFR.tab", sep=r"\s+")
    fit = ft.tls(table["logv"], table["M_K"], noise_std=table[["logv_err", "M_K_err"]], **SCATTER)
    found = [*fit.x, fit.intercept, fit.scatter, *fit.scatter_interval]
    assert_allclose(found, [-9.413593, -2.306566, 0.277685, 0.204814, 0.376378], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_std": None}, "but none are"),
        ({"B": np.column_stack([X, Y]), "noise_std": [1, 1, 1]}, "one response, and B has 2"),
        ({"A": X[:2], "B": Y[:2]}, "more rows than the 2 parameters"),
        ({"weights": "proportional"}, "not weights='proportional'"),
        ({"lam": 1.0}, "leave out rank and lam"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ft.tls(**{"A": X, "B": Y, "noise_std": [1, 1]} | SCATTER | options)


def test_precise_rows_that_scatter_hide_no_outliers():
    rng = np.random.default_rng(0)
    x, std = rng.normal(size=200), 0.02 * np.exp(1.5 * rng.normal(size=(200, 1))) * np.ones(2)
    y = 2 * x + rng.normal(0, 0.5, 200) + 15 * np.sqrt(0.25 + 5 * std[:, 0] ** 2) * (np.arange(200) < 60)
    fit = ft.tls(x + rng.normal(0, std[:, 0]), y + rng.normal(0, std[:, 1]), noise_std=std, robust=True, **SCATTER)
    assert (fit.inliers[:60].sum(), 0.4 < fit.scatter < 0.6) == (0, True)


def test_leaving_rows_out_changes_no_formula_and_a_tight_threshold_warns():
    options = {"noise_std": [0.4, 0.1], **SCATTER}
    masked, fewer = ft.tls(X, Y, weights=np.arange(40) > 0, **options), ft.tls(X[1:], Y[1:], **options)
    assert_allclose(masked.stderr, fewer.stderr)
    with pytest.warns(ft.AccuracyWarning) as caught:
        ft.tls(X, Y, threshold=2, **options)
    assert "cuts into the scatter" in str(caught[-1].message)
