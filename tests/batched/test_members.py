"""Correlated and trusted errors, intervals, predictions and residuals of many fits, against `tls`."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu._inputs import custody
from tests.batched.checks import assert_as_tls, call, planted

RNG = np.random.default_rng(0)
MODELS = {
    "plain": (2, 1, float, lambda k: {}),
    "weights": (2, 2, float, lambda k: {"weights": RNG.uniform(0, 2, 60).round(), "noise_std": np.arange(1.0, k + 1)}),
    "trusted": (1, 1, float, lambda k: {"noise_std": [0.1, 0.3], "absolute_noise": True}),
    "trusted and wide": (5, 1, float, lambda k: {"noise_std": np.full(k, 0.2), "absolute_noise": True}),
    "correlated": (2, 2, float, lambda k: {"noise_cov": covariance(k), "absolute_noise": True}),
    "correlated and exact": (3, 1, float, lambda k: {"noise_cov": covariance(k), "exact_columns": [1]}),
    "singular": (2, 1, float, lambda k: {"noise_cov": np.outer([1, 2, 0], [1, 2, 0]) + np.diag([0, 0, 0.5])}),
    "complex": (
        1,
        2,
        complex,
        lambda k: {"noise_cov": covariance(k) + 0.05 * np.eye(k) + 0.02j * (np.tri(k) - np.tri(k).T)},
    ),
    "entries": (2, 1, float, lambda k: {"noise_std": RNG.uniform(0.1, 0.2, (60, k)), "absolute_noise": True}),
    "rows": (1, 1, float, lambda k: {"noise_cov": np.array([covariance(k) for _ in range(60)])}),
    "rows of two responses": (1, 2, float, lambda k: {"noise_cov": np.array([covariance(k) for _ in range(60)])}),
}


def covariance(k):
    root = RNG.normal(0, 0.1, (k, k + 3))
    return root @ root.T


def drawn(name):
    n, d, dtype, make = MODELS[name]
    RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state
    (A, B), options = planted((60,), n, d, dtype=dtype), make(n + d) | {"fit_intercept": True}
    by_row = {key: value for key, value in options.items() if np.shape(value)[:1] == (60,)}
    return A + 7, B, by_row, {key: value for key, value in options.items() if key not in by_row}


def halves(array):
    return array.reshape(2, 30, *array.shape[1:])


@pytest.mark.parametrize("name", MODELS)
def test_each_model_on_each_back_end(backend, name):
    A, B, by_row, options = drawn(name)
    stack = backend.put(halves(A)), backend.put(halves(B))
    fits = ft.batched_tls(*stack, **{key: backend.put(halves(value)) for key, value in by_row.items()}, **options)
    options |= {key: value[30:] for key, value in by_row.items()}
    assert_as_tls(call(backend, lambda: fits), 1, A[30:], B[30:], 1e-6, **options)
    one = ft.tls(A[30:], B[30:], **options)
    assert_allclose(backend.get(fits.predict(stack[0]))[1], one.predict(A[30:]), atol=1e-7)
    assert_allclose(backend.get(fits.residuals(*stack))[1], one.residuals(A[30:], B[30:]), atol=1e-6)
    if name != "complex":
        assert_allclose(backend.get(fits.conf_int(0.9))[1], one.conf_int(0.9), 1e-6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "layout", [{"groups": np.repeat(["b", "a"], 30)}, {"window": 30, "min_rows": 9}, {"window": 30}]
)
def test_rows_meet_their_own_fit_after_a_pickle(name, layout):
    A, B, by_row, options = drawn(name)
    fits = pickle.loads(pickle.dumps(ft.batched_tls(A, B, **layout, **by_row, **options)))
    one = ft.tls(A[30:], B[30:], **{key: value[30:] for key, value in by_row.items()}, **options)
    rows, labels = slice(29 * (layout.keys() == {"window"}), None), layout.get("groups")
    assert_allclose(fits.predict(A[rows], groups=labels)[-1], one.predict(A)[-1], atol=1e-7)
    assert_allclose(fits.residuals(A[rows], B[rows], groups=labels)[-1], one.residuals(A[30:], B[30:])[-1], atol=1e-6)


def test_trusted_errors_need_no_degrees_of_freedom(backend):
    fits = call(backend, ft.batched_tls, np.array([[[2.0]]]), np.array([[6.0]]), noise_std=[1, 4], absolute_noise=True)
    assert_allclose(fits.stderr, np.hypot(3, 4) / 2)


A, B = planted((60,), 2)
LABELS = np.arange(60) % 3


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: ft.batched_tls(A, B, groups=LABELS).predict(A), "give each row's label"),
        (lambda: ft.batched_tls(A, B, groups=LABELS).predict(A, groups=LABELS + 1), "label 3, which was not fitted"),
        (lambda: ft.batched_tls(A, B, window=9).predict(A), "must have 52 rows"),
        (lambda: ft.batched_tls(A, B, window=9).predict(A, groups=LABELS), "leave out groups"),
        (lambda: ft.batched_tls(halves(A), halves(B)).predict(A.reshape(3, 20, 2)), "a stack like"),
        (lambda: ft.batched_tls(A, B, weights=LABELS).residuals(A[:9], B[:9]), "pass the rows that were fitted"),
        (lambda: ft.batched_tls(A, B).conf_int(95), "between 0 and 1"),
        (lambda: ft.batched_tls(A, B, absolute_noise=True), "none are"),
        (lambda: ft.batched_tls(A, B, noise_cov=np.eye(2)), r"shape \(3, 3\)"),
        (lambda: ft.batched_tls(A, B, noise_cov=np.ones((59, 3, 3))), r"shape \(60, 3, 3\)"),
        (lambda: ft.batched_tls(A, B, noise_cov=np.ones((60, 1, 1)) * (2 - np.eye(3))), r"at \[0\] is not positive"),
    ],
)
def test_bad_uses(use, message):
    with pytest.raises(ValueError, match=message):
        use()


def test_a_bad_covariance_on_a_gpu_spoils_its_fit_alone(cuda):
    covariances = np.tile(np.eye(3), (2, 30, 1, 1))
    covariances[0, 4] = 1.9 * np.eye(3) - 0.9
    assert call(cuda, ft.batched_tls, halves(A), halves(B), noise_cov=covariances).status.tolist() == [3, 0]


def test_borrowed_weights_that_change_are_noticed(monkeypatch):
    monkeypatch.setattr(custody, "COPIED_BYTES", 100)
    fits = ft.batched_tls(halves(A), halves(B), weights=(weights := np.ones((2, 30))))
    assert_allclose(np.sum(fits.residuals(halves(A), halves(B)) ** 2, axis=1), fits.cost)
    weights[1, 4] = 2
    with pytest.raises(ValueError, match="weights has changed"):
        fits.residuals(halves(A), halves(B))


@pytest.mark.parametrize("layout", [{"groups": LABELS}, {"window": 20}])
def test_fits_of_format_2_work_or_say_what_is_missing(layout):
    fits, old = ft.batched_tls(A, B, **layout), object.__new__(ft.BatchedTLSResult)
    kept = "_has_intercept", "_predictors", "_responses"
    old.__setstate__({key: value for key, value in vars(fits).items() if key[0] != "_" or key in kept} | {"format": 2})
    assert_allclose(old.conf_int(), fits.conf_int())
    assert old.to_frame().equals(fits.to_frame())
    with pytest.raises(ValueError, match="did not keep their errors"):
        old.residuals(A, B, groups=layout.get("groups"))
    if "groups" in layout:
        assert_allclose(old.predict(A, groups=LABELS), fits.predict(A, groups=LABELS))
    else:
        with pytest.raises(ValueError, match="did not keep whether they are of windows"):
            old.predict(A[19:])


def test_labels_that_would_pair_rows_with_other_fits_are_refused():
    table = pd.DataFrame({"x": A[:, 0], "y": B}, np.arange(60) + 2)
    lazy = dd.from_pandas(table, 3)
    fits = ft.batched_tls(lazy.x, lazy.y, window=9, min_rows=3)
    assert fits.to_frame().index.equals(table.index)
    x, y = xr.DataArray(halves(A), {"site": ["a", "b"], "t": range(30)}, ("site", "t", "c")), table.y.to_numpy()
    y = x[..., 0].copy(data=halves(y))
    along, stack = ft.batched_tls(x[..., 0], y, dim="t", weights=abs(y)), ft.batched_tls(x, y)
    assert_allclose((along.residuals(x[..., 0], y) ** 2).sum("t"), along.cost)
    assert_allclose(np.sum(stack.residuals(x[:, ::-1], y[:, ::-1]) ** 2, axis=1), stack.cost)
    for use in (
        lambda: fits.predict(table.x[::-1]),
        lambda: along.residuals(x[:, ::-1, 0], y[:, ::-1]),
        lambda: stack.predict(x[::-1]),
        lambda: ft.fit_plane(x, viewpoint=x[::-1, 0]),
        lambda: ft.fit_plane(A, groups=LABELS + 1, viewpoint=pd.DataFrame(A[:3], [3, 1, 2])),
    ):
        with pytest.raises(ValueError, match="disagree"):
            use()
