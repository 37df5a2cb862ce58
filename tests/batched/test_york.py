"""An error for each entry: each fit is the global minimum that `tls` finds for it alone."""

import warnings

import numpy as np
import pytest

import ftls_gpu as ft
from tests.batched.checks import assert_as_tls, call, planted


def measured(shape, n, spread, size=0.1, seed=0):
    rng = np.random.default_rng(seed)
    std = size * np.exp(spread * rng.standard_normal((*shape, n + 1)))
    C = np.concatenate([(data := planted(shape, n, noise=0, seed=seed + 1))[0], data[1][..., None]], axis=-1)
    C += std * rng.standard_normal(C.shape)
    return C[..., :n], C[..., n], std


@pytest.mark.parametrize(
    ("n", "options"), [(1, {"fit_intercept": True}), (1, {}), (2, {"exact_columns": [0]}), (3, {"fit_intercept": True})]
)
def test_as_in_tls(backend, n, options):
    A, B, std = measured((4, 15), n, 0.4)
    A, weights = A + 100 * ("fit_intercept" in options), np.random.default_rng(0).uniform(0.5, 2, (4, 15))
    weights[1, :3], A[1, 0], std[1, 1], std[2, 4, 0], B[3, 2] = 0, np.nan, np.nan, 0, np.nan
    fits = call(backend, ft.batched_tls, A, B, noise_std=std, weights=weights, **options)
    assert fits.status[3] == 3
    for i in range(3):
        rows = weights[i] > 0
        assert_as_tls(
            fits, i, A[i, rows], B[i, rows], 1e-6, noise_std=std[i, rows], weights=weights[i, rows], **options
        )


@pytest.mark.parametrize(("n", "count"), [(1, 40), (2, 8)])
def test_the_minimum_is_global_when_there_are_several(n, count):
    A, B, std = measured((count, 7), n, 1.5, size=0.7)
    with warnings.catch_warnings(action="ignore"):
        fits = ft.batched_tls(A, B, noise_std=std, fit_intercept=True)
        costs = [ft.tls(A[i], B[i], noise_std=std[i], fit_intercept=True).cost for i in range(count)]
    np.testing.assert_allclose(fits.cost, costs, 1e-8)


def test_groups_and_windows():
    A, B, std = measured((30,), 1, 0.4)
    groups = ft.batched_tls(A, B, noise_std=std, groups=np.arange(30) % 4)
    windows = ft.batched_tls(A, B, noise_std=std, window=12)
    assert_as_tls(groups, 3, A[3::4], B[3::4], noise_std=std[3::4])
    assert_as_tls(windows, 18, A[18:], B[18:], noise_std=std[18:])
