"""`TLSRegressor`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import ftls_gpu as ft
from ftls_gpu.sklearn import TLSRegressor
from tests.models.oracles import measured


@pytest.mark.filterwarnings("ignore::ftls_gpu.NongenericWarning")
@parametrize_with_checks([TLSRegressor()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_array])
def test_it_is_tls_with_an_intercept(d, store):
    (A, B), weights = measured(d=d), np.arange(300.0)
    model, fit = TLSRegressor().fit(store(A), B, weights), ft.tls(A, B, fit_intercept=True, weights=weights)
    assert_allclose(model.coef_, fit.x.T)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(store(A)), fit.predict(A))


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("m", "n", "d"), [(1, 3, 1), (5, 9, 1), (6, 70, 2), (30, 200, 1)])
def test_fewer_rows_than_columns_give_the_least_norm(intercept, store, m, n, d):
    A, B = measured(m, n, d)
    expected = np.linalg.pinv(A - intercept * A.mean(axis=0), rcond=1e-10) @ (B - intercept * B.mean(axis=0))
    assert_allclose(TLSRegressor(fit_intercept=intercept).fit(store(A), B).coef_.T, expected, atol=1e-9)


def test_pipelines_grid_searches_and_names():
    A, b = measured()
    search = GridSearchCV(make_pipeline(StandardScaler(), TLSRegressor()), {"tlsregressor__rank": [1, 3]}).fit(A, b)
    assert search.best_params_ == {"tlsregressor__rank": 3}
    model = TLSRegressor(exact_columns=["v"]).fit(pd.DataFrame(A, columns=list("uvw")), b)
    assert_allclose(model.coef_, ft.tls(A, b, fit_intercept=True, exact_columns=[1]).x)
    assert "\n  w " in model.result_.summary()
    sketched = TLSRegressor(eps=0.5, method="sketch", random_state=0).fit(*measured(3000)).result_
    assert sketched.sketch_size < 1500


def test_the_options_for_measurements():
    x, y = np.abs(measured(30, 1)[0]) + 1, np.linspace(2, 3, 30)
    options = {"weights": "proportional", "noise_std": [0.1, 0.2], "absolute_noise": True, "uncertainty": "sandwich"}
    model = TLSRegressor(**options).fit(x, y + x[:, 0])
    assert_allclose(model.result_.conf_int(), ft.tls(x, y + x[:, 0], fit_intercept=True, **options).conf_int())
    with pytest.raises(ValueError, match="give one"):
        model.fit(x, y, sample_weight=y)
    with pytest.raises(ValueError, match="a sketched fit does not have"):
        TLSRegressor(eps=0.1, uncertainty="sandwich").fit(x, y)


def fits_where_it_lies(put, get, d):
    (A, B), weights = (np.float32(array) for array in measured(d=d)), np.arange(300, dtype=np.float32)
    model, expected = TLSRegressor().fit(put(A), put(B), put(weights)), TLSRegressor().fit(A, B, weights)
    found = model.coef_, model.intercept_, model.predict(put(A))
    assert {type(array) for array in found} == {type(put(A))}
    for ours, theirs in zip(found, (expected.coef_, expected.intercept_, expected.predict(A)), strict=True):
        assert_allclose(get(ours), theirs, atol=1e-4)
    assert model.score(put(A), put(B), put(weights)) == pytest.approx(expected.score(A, B, weights), rel=1e-5)
    with pytest.raises(ValueError, match="X has 2 features"):
        model.predict(put(A[:, :2]))


@pytest.mark.parametrize("d", [1, 2])
def test_it_takes_cupys_arrays(cuda, d):
    fits_where_it_lies(cuda.put, cuda.get, d)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_it_takes_tensors(library, d):
    fits_where_it_lies(pytest.importorskip(library).asarray, np.asarray, d)
