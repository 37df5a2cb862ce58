"""The members that follow from a fit's covariance and errors."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests.models.oracles import covariance, measured, parameters
from tests.models.test_formulas import compared


@pytest.mark.parametrize("formula", ["auto", "sandwich"])
@pytest.mark.parametrize(("d", "intercept"), [(1, True), (2, True), (2, False)])
def test_intervals_and_bands_follow_from_the_covariance(backend, formula, d, intercept):
    A, B = measured(30, 2, d)
    fit = ft.tls(backend.put(A), backend.put(B), fit_intercept=intercept, uncertainty=formula)
    whole, freedom = backend.get(fit.parameter_covariance), (28 - intercept) * (d if formula == "auto" else 1)
    stderr = np.sqrt(np.diagonal(whole))
    assert_allclose(np.append(backend.get(fit.stderr), backend.get(fit.intercept_stderr))[: len(whole)], stderr)
    assert_allclose(backend.get(fit.covariance), whole[: 2 * d, : 2 * d])
    assert fit.stderr.shape == fit.x.shape
    expected = scipy.stats.t.interval(0.9, freedom, parameters(fit, backend.get), stderr)
    assert_allclose(backend.get(fit.conf_int(0.9)).T, expected)
    design = np.kron(np.column_stack([A, np.ones((30, int(intercept)))]), np.eye(d))
    band = np.sqrt(np.diagonal(design @ whole @ design.T)).reshape(B.shape)
    for store in (np.asarray, scipy.sparse.csr_array):
        assert_allclose(backend.get(fit.predict_stderr(backend.put(store(A)))), band)
    assert f"errors      {fit.uncertainty}" in fit.summary()


def test_a_band_far_from_the_origin_keeps_its_digits():
    x, y = measured(30, 1)
    near, far = (ft.tls(x + shift, y, fit_intercept=True).predict_stderr(x + shift) for shift in (0, 1e9))
    assert_allclose(far, near, rtol=1e-5)


def test_trusted_errors_are_not_scaled():
    A, b = measured(30, 2)
    scaled, trusted = (ft.tls(A, b, noise_std=[0.1, 0.2, 0.3], absolute_noise=flag) for flag in (False, True))
    assert_allclose(trusted.covariance * scaled.residual_variance, scaled.covariance)
    assert_allclose(trusted.conf_int().T, scipy.stats.norm.interval(0.95, trusted.x, trusted.stderr))
    assert trusted.p_value == pytest.approx(scipy.stats.chi2.sf(trusted.cost, 28), abs=0)
    assert f"p-value     {trusted.p_value:.3g}" in trusted.summary()
    for errors in ([0, 0.5], [[0, 0.5]] * 2):
        through_two = ft.tls([0.0, 2.0], [1.0, 5.0], fit_intercept=True, noise_std=errors, absolute_noise=True)
        assert_allclose(through_two.parameter_covariance, [[0.125, -0.125], [-0.125, 0.25]])
        assert "0.35355" in through_two.summary()


def test_inverse_prediction(backend):
    x, y = measured(30, 1)
    fit = ft.tls(backend.put(x), backend.put(y), fit_intercept=True)
    (slope, intercept), readings = parameters(fit, backend.get), np.array([1.0, 4.0])
    found, stderr = map(backend.get, fit.inverse_predict(backend.put(readings), 0.2))
    assert_allclose(slope * found + intercept, readings)
    gradients = np.column_stack([found, [1, 1]]) / slope
    assert_allclose(
        stderr**2, np.diagonal(gradients @ backend.get(fit.parameter_covariance) @ gradients.T) + 0.04 / slope**2
    )
    one = fit.inverse_predict(4, y_std=0.2)
    assert_allclose(list(map(float, one)), [found[1], stderr[1]])
    assert one[0].shape == one[1].shape == ()


def test_inverse_prediction_warns_of_a_slope_that_may_be_zero():
    with pytest.warns(ft.AccuracyWarning, match="slope is so uncertain"):
        ft.tls([1, 2, 3, 4], [1, 2, 0.5, 1.7], fit_intercept=True, exact_columns=[0]).inverse_predict(1.0)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("kind", ["plain", "weights", "cov", "exact", "complex", "sketched"])
def test_the_squares_of_the_residuals_sum_to_the_cost(backend, d, kind):
    A, B = measured(50, 2, d)
    options = {"cov": {"noise_cov": covariance(2 + d)}, "exact": {"exact_columns": [1]}}.get(kind, {})
    if kind == "complex":
        root = np.random.default_rng(0).standard_normal((2 + d, 9, 2)) @ [1, 1j]
        A, options = A * (1 + 0.5j), {"noise_cov": root @ root.conj().T}
    options = {"weights": backend.put(np.arange(50.0) % 3)} if kind == "weights" else options
    data = backend.put(A), backend.put(B)
    fit = (ft.ftls if kind == "sketched" else ft.tls)(*data, fit_intercept=True, **options)
    residuals = backend.get(fit.residuals(*data))
    assert residuals.shape == B.shape
    assert np.sum(np.abs(residuals) ** 2) == pytest.approx(fit.cost)
    if d == 1 and kind == "plain":
        assert_allclose(residuals, (B - backend.get(fit.predict(data[0]))) / np.linalg.norm([*backend.get(fit.x), 1]))


def test_rows_and_columns_are_matched_or_refused():
    A, b = measured(20, 2)
    A, b = pd.DataFrame(A, columns=["u", "v"]), pd.Series(b)
    fit = ft.tls(A, b, weights=np.arange(20.0))
    assert_allclose(fit.residuals(A[["v", "u"]], b), fit.residuals(A, b))
    assert_allclose(fit.predict_stderr(A[["v", "u"]]), fit.predict_stderr(A))
    with pytest.raises(ValueError, match="the fit's weights disagree"):
        fit.residuals(A[::-1], b[::-1])
    with pytest.raises(ValueError, match="pass the rows that were fitted"):
        fit.residuals(A[:5], b[:5])
    assert len(fit.corrected(A[::-2], b[::-2])[0]) == 10
    line, readings = ft.tls(A["u"], A["u"] + b / 9), pd.Series([1.0, 2.0])
    with pytest.raises(ValueError, match="indexes of y and y_std disagree"):
        line.inverse_predict(readings, readings[::-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.conf_int(95), "between 0 and 1"),
        (lambda fit: fit.p_value, "only if noise_std"),
        (lambda fit: fit.inverse_predict([1, np.nan]), "entry 1 is nan"),
        (lambda fit: fit.inverse_predict(1, -1), "at least 0"),
        (lambda fit: fit.inverse_predict([1, 2], [1, 2, 3]), "shape of y"),
        (lambda fit: fit.predict_stderr([[1, 2]]), "2 columns"),
        (lambda _: ft.tls(*measured()).inverse_predict(1), "n = 3"),
        (lambda _: ft.tls(measured()[0] * 1j, measured()[1]).conf_int(), "needs a real fit"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call(ft.tls(*measured(30, 1), fit_intercept=True))


def test_the_summary_tells_when_residuals_grow_with_the_level(backend):
    data = list(map(backend.put, compared(100, 0)))
    fit = ft.tls(*data, fit_intercept=True)
    assert "may mislead. Use weights='proportional'" in fit.summary()
    assert "changes with the level" not in ft.tls(*data, fit_intercept=True, weights="proportional").summary()
    assert "intervals allow for that" in ft.tls(*data, fit_intercept=True, uncertainty="sandwich").summary()


def test_the_summary_raises_few_false_alarms_and_is_stored():
    def is_noted(*data, **options):
        return (
            "changes with the level"
            in pickle.loads(pickle.dumps(ft.tls(*data, fit_intercept=True, **options))).summary()
        )

    assert sum(is_noted(*measured(60, 1, seed=seed)) for seed in range(100)) <= 1
    x, y = compared(3000, 1)
    assert is_noted(x, y)
    assert not is_noted(x, 3.3 * x)
    assert not is_noted(x, y, noise_std=np.column_stack([x, y]))
    assert is_noted(x + 60, y + 60, weights="proportional")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_older_result_says_what_it_lacks():
    stored = pickle.loads((Path(__file__).parent / "pickles" / "format1.pkl").read_bytes())
    read, entries, regressor = (pickle.loads(stored[name][0][1]) for name in ("read", "entries", "regressor"))
    assert read.uncertainty == "second-order"
    assert read.conf_int().shape == entries.conf_int().shape == (3, 2)
    assert 0 < entries.p_value <= 1
    assert regressor.get_params()["uncertainty"] == "auto"
    with pytest.raises(AttributeError, match="did not name it; fit again"):
        _ = entries.uncertainty
    with pytest.raises(ValueError, match="did not keep its errors; fit again"):
        read.residuals(np.ones((1, 2)), [1.0])
