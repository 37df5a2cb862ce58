"""Groups, windows and neighbourhoods: each fit has its own rows, and no trace of any other."""

import numpy as np
import pytest
import scipy.sparse

import ftls_gpu as ft
from tests.batched.checks import assert_as_svd, assert_as_tls, call, centred, planted


@pytest.mark.parametrize("labels", ["sorted", "shuffled", "scattered", "floats"])
def test_groups_of_any_size(backend, labels):
    rng, sizes = np.random.default_rng(0), [1, 5, 40, 2, 700, 6, 3]
    keys = np.repeat(np.arange(7) - 2, sizes)
    keys = keys if labels == "sorted" else rng.permutation(keys) * {"scattered": 10**15, "floats": 0.5}.get(labels, 1)
    (A, B), weights = planted((len(keys),), 2), rng.uniform(0.5, 2, len(keys))
    fits = call(backend, ft.batched_tls, A + 1e6, B, groups=keys, weights=weights, fit_intercept=True)
    assert fits.groups.tolist() == sorted(set(keys))
    assert fits.rows.tolist() == sizes
    assert fits.status.tolist() == [2, 0, 0, 2, 0, 0, 0]
    for i in (1, 2, 4, 5, 6):
        rows = keys == fits.groups[i]
        assert_as_svd(fits, i, A[rows] + 1e6, B[rows], True, weights[rows])


@pytest.mark.parametrize(("m", "window"), [(30, 4), (150, 33), (130, 70), (90, 90), (1310, 1300)])
@pytest.mark.parametrize(("noise", "intercept"), [(0.1, True), (1e-9, True), (0.1, False)])
def test_windows(backend, m, window, noise, intercept):
    A, B = planted((m,), 2, noise=noise)
    A = A + 1e5 * intercept
    fits = call(backend, ft.batched_tls, A, B, window=window, fit_intercept=intercept)
    assert fits.rows.tolist() == [window] * (m - window + 1)
    for i in range(m - window + 1):
        assert_as_svd(fits, i, A[i : i + window], B[i : i + window], intercept)


@pytest.mark.parametrize("window", [7, 40])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_window_forgets_a_spike_and_a_nan(backend, window, weighted):
    A, B = planted((200,), 1)
    weights = np.random.default_rng(0).uniform(0.5, 2, 200) if weighted else None
    A[39], B[39], B[119] = 1e13, 2e13, np.nan
    if weighted:
        A[[79, 160]], weights[[40, 79, 160]] = np.inf, 0
    fits = call(backend, ft.batched_tls, A, B, window=window, weights=weights, fit_intercept=True)
    for i in range(201 - window):
        rows = slice(i, i + window)
        if i <= 119 < i + window:
            assert fits.status[i] == 3
        else:
            assert_as_svd(fits, i, A[rows], B[rows], True, weights[rows] if weighted else None)


def test_windows_with_an_error_model(backend):
    (A, B), options = planted((60,), 2), {"exact_columns": [1], "noise_std": [2.0, 1.0, 0.5], "fit_intercept": True}
    fits = call(backend, ft.batched_tls, A, B, window=50, **options)
    for i in (0, 5, 10):
        assert_as_tls(fits, i, A[i : i + 50], B[i : i + 50], **options)


def test_sparse_rows():
    A, B = planted((80,), 3)
    A[np.abs(A) < 0.5] = 0
    for options in ({"window": 50}, {"groups": np.arange(80) % 3}):
        expected = ft.batched_tls(A, B, **options).x
        np.testing.assert_allclose(ft.batched_tls(scipy.sparse.csc_array(A), B, **options).x, expected, 1e-12)


def assert_plane(planes, place, points, weights=None, tolerance=1e-10):
    C, mean = centred(points, weights)
    _, s, right = np.linalg.svd(C, full_matrices=False)
    axes, total = planes.axes[place], len(points) if weights is None else weights.sum()
    assert planes.status[place] == 0
    assert (np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], 1) > 0).all()
    np.testing.assert_allclose(np.abs(axes @ right.T), np.eye(len(s)), atol=tolerance)
    np.testing.assert_allclose(planes.centroid[place], mean, tolerance / 1e3, tolerance)
    np.testing.assert_allclose(planes.spread[place], s / total**0.5, 100 * tolerance, 1e-14 * s[0])
    np.testing.assert_allclose(planes.cost[place], s[-1] ** 2, 100 * tolerance, 1e-14 * s[0] * (s[-1] + 1e-14))


@pytest.mark.parametrize("k", [2, 3, 7])
def test_stacks_of_planes(backend, k):
    rng = np.random.default_rng(k)
    thickness = np.ones((5, 1, k))
    thickness[:, 0, -1] = [0.3, 1e-2, 1e-5, 1e-9, 0]
    points = rng.standard_normal((5, 20, k)) * thickness @ np.linalg.qr(rng.standard_normal((5, k, k)))[0] + 4e6
    weights = rng.uniform(0.5, 2, (5, 20))
    planes = call(backend, ft.fit_plane, points, weights=weights)
    for i in range(5):
        assert_plane(planes, i, points[i], weights[i])


def test_one_large_vertical_plane(backend):
    points = np.random.default_rng(0).standard_normal((40_000, 3)) * [1e-3, 1, 2] + [5e5, 4e6, 0]
    assert_plane(call(backend, ft.fit_plane, points), (), points)


@pytest.mark.parametrize(("dtype", "index"), [(np.float64, np.int64), (np.float32, np.int32)])
def test_neighbours(backend, dtype, index):
    rng = np.random.default_rng(0)
    points = (rng.standard_normal((50, 3)) * [3, 1, 0.1]).astype(dtype)
    neighbors = np.argsort(rng.random((40, 49)))[:, :9].astype(index)
    neighbors[1, :3], neighbors[2, 5:], neighbors[3, 2:], neighbors[4, 4], points[49] = -1, 50, -1, 49, np.nan
    planes = call(backend, ft.fit_plane, points, neighbors=neighbors)
    assert planes.rows[:5].tolist() == [9, 6, 5, 2, 9]
    assert planes.status[:5].tolist() == [0, 0, 0, 2, 3]
    assert planes.axes.dtype == planes.centroid.dtype == dtype
    assert np.isnan(planes.axes[3:5]).all()
    for i in (0, 1, 2, *range(5, 40)):
        rows = neighbors[i][(neighbors[i] >= 0) & (neighbors[i] < 50)]
        assert_plane(planes, i, points[rows], tolerance=1e-10 if dtype == np.float64 else 1e-4)


def test_a_normal_that_is_not_unique(backend):
    line, ball = np.arange(6.0)[:, None] * [1, 2, 3], np.vstack([np.eye(3), -np.eye(3)])
    planes = call(backend, ft.fit_plane, np.array([line, ball, np.full((6, 3), 0.1), ball * [1, 1, 0.5]]))
    assert planes.status.tolist() == [1, 1, 1, 0]
    np.testing.assert_allclose(planes.axes[0, 0], line[1] / 14**0.5)
    np.testing.assert_allclose(planes.axes @ planes.axes.mT, np.broadcast_to(np.eye(3), (4, 3, 3)), atol=1e-14)


def test_a_few_long_groups_among_short_ones(host):
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(40), [5000 if i in (3, 31) else 4 + i for i in range(40)]))
    A, B = planted((len(labels),), 2)
    fits = call(host, ft.batched_tls, A + 1e6, B, groups=labels, fit_intercept=True)
    for i in range(40):
        assert_as_svd(fits, i, A[labels == i] + 1e6, B[labels == i], True)


def test_the_compiled_loops_resume_when_their_buffer_of_undecided_fits_is_full(host):
    A, B = planted((6000,), 1, 2)
    windows = call(host, ft.batched_tls, A, B, window=100)
    stack = call(host, ft.batched_tls, A.reshape(-1, 3, 1), B.reshape(-1, 3, 2))
    for i in range(0, 2000, 37):
        assert_as_svd(windows, 2 * i, A[2 * i :][:100], B[2 * i :][:100])
        assert_as_svd(stack, i, A[3 * i :][:3], B[3 * i :][:3])
    assert windows.status.tolist() == [0] * 5901
