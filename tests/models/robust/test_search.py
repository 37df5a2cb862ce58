"""What the search promises, against an exhaustive one, planted truths, simulations and published answers."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests.models.robust.test_fixed_point import cloud


@pytest.mark.parametrize(("m", "k", "threshold"), [(9, 2, 0.3), (10, 2, 0.6), (10, 3, 0.25)])
def test_tiny_inputs_against_every_subset(m, k, threshold):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(60, m, k))
    points[:, : 2 * m // 3, -1] *= 0.1
    masks = np.array([mask for mask in itertools.product([0.0, 1.0], repeat=m) if sum(mask) >= k])[:, :, None]
    rows = masks * (points[:, None] - (masks * points[:, None]).sum(2, keepdims=True) / masks.sum(1, keepdims=True))
    least = (np.linalg.eigvalsh(rows.mT @ rows)[..., 0] + (m - masks.sum((1, 2))) * threshold**2).min(axis=1)
    with warnings.catch_warnings(action="ignore", category=ft.AccuracyWarning):
        planes = ft.fit_plane(points, threshold=threshold)
    assert planes.ok.mean() > 0.4
    assert_allclose((planes.cost + (m - planes.rows) * threshold**2)[planes.ok], least[planes.ok])


def test_a_plane_that_holds_a_tenth_of_the_points():
    points, normal = cloud(30_000, 0.1)
    assert_allclose(ft.fit_plane(points, threshold=0.03).normal, normal, atol=3e-3)


def test_a_plane_that_holds_far_fewer_draws_a_warning():
    with pytest.warns(ft.AccuracyWarning, match="may have been missed"):
        assert ft.fit_plane(cloud(1000, 0.02, noise=1e-4)[0], threshold=1e-3).status == 4


@pytest.mark.parametrize(("sizes", "warns"), [((200, 200), True), ((200, 140), False), ((30_000, 32_400), False)])
def test_two_planes(sizes, warns):
    floor, wall = (np.random.default_rng(size).normal(size=(size, 3)) * [1, 1, 0.01] for size in sizes)
    points = np.vstack([floor, wall[:, ::-1] + 5])
    with warnings.catch_warnings(record=True, action="always") as caught:
        plane = ft.fit_plane(points, threshold=0.04)
    assert (len(caught), plane.status) == (warns, 4 * warns)
    assert warns or plane.normal[2 * (sizes[0] > sizes[1])] > 0.999


def lines(fits, m, n, seed=0):
    rng = np.random.default_rng(seed)
    true = 2 * rng.normal(size=(fits, m, n))
    return true + rng.normal(0, 0.1, true.shape), true.sum(axis=2) + 1 + rng.normal(0, 0.1, (fits, m))


@pytest.mark.filterwarnings("ignore:.* fits are not ok")
@pytest.mark.parametrize(("fits", "m", "n"), [(1500, 30, 1), (600, 30, 3), (400, 200, 2)])
def test_clean_rows(fits, m, n):
    A, b = lines(fits, m, n)
    robust, ordinary = (ft.batched_tls(A, b, fit_intercept=True, robust=flag) for flag in (True, False))
    assert robust.inliers.mean() >= 0.99
    assert np.linalg.norm(robust.x - 1) <= 1.1 * np.linalg.norm(ordinary.x - 1)
    assert np.mean(np.prod(robust.conf_int() - 1, axis=-1) < 0) >= 0.92
    assert 2.8 < np.median(robust.threshold) / 0.1 < 3.5


@pytest.mark.parametrize(("m", "n"), [(45, 1), (300, 4)])
@pytest.mark.parametrize("kind", ["shifted", "far out in A", "fill values"])
def test_a_third_of_the_rows_are_bad(m, n, kind):
    A, b = lines(30, m, n)
    bad = slice(m // 3)
    if kind == "far out in A":
        A[:, bad], b[:, bad] = 20 + A[:, bad] / 4, b[:, bad] / 9
    else:
        b[:, bad] += 3 if kind == "shifted" else 1e300
    fits = ft.batched_tls(A, b, fit_intercept=True, robust=True)
    assert not fits.inliers[:, bad].any()
    assert_allclose(fits.x, 1, atol=0.07)


@pytest.mark.parametrize("dtype", [int, np.float32, float])
@pytest.mark.parametrize("offset", [0, 10_000])
def test_exact_data(dtype, offset):
    x = np.random.default_rng(0).lognormal(3, 1, (200, 2)).astype(dtype) + offset
    y = x @ np.array([3, -7], dtype) + 2
    assert ft.tls(x, y, fit_intercept=True, robust=True).inliers.all()
    y[:40] += 9
    fit = ft.tls(x, y, fit_intercept=True, robust=True)
    assert np.flatnonzero(~fit.inliers).tolist() == list(range(40))
    assert_allclose(fit.x, [3, -7], 1e-4)


@pytest.mark.parametrize("on_the_line", [True, False])
def test_half_of_the_rows_are_equal(on_the_line):
    (A,), (b,) = lines(1, 100, 1)
    A[:50], b[:50] = 0.5, 1.5 if on_the_line else -9
    fit = ft.tls(A, b, fit_intercept=True, robust=True)
    assert fit.inliers[50:].sum() >= 49
    assert fit.inliers[:50].all() == on_the_line
    assert_allclose([*fit.x, fit.intercept], 1, atol=0.1)


@pytest.mark.parametrize("options", [{"robust": True}, {"threshold": 0.05}])
def test_sparse_columns_do_not_make_the_fit_vertical(options):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(800, 4)) * (rng.random((800, 4)) < 0.2)
    b = A @ [1, 2, 3, 4] + rng.normal(0, 0.02, 800) + 5 * (np.arange(800) < 160)
    assert_allclose(ft.tls(scipy.sparse.csr_array(A), b, **options).x, [1, 2, 3, 4], atol=0.02)


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_units_do_not_matter(unit):
    (A,), (b,) = lines(1, 60, 2)
    b[:10] += 5
    fit, scaled = (ft.tls(A * each, b * each, robust=True, fit_intercept=True) for each in (1, unit))
    assert_allclose([*scaled.x, scaled.threshold / unit], [*fit.x, fit.threshold])


def test_many_columns_draw_a_warning():
    (A,), (b,) = lines(1, 700, 70)
    b[:30] += 50
    with pytest.warns(ft.AccuracyWarning, match="may have missed a better one.* 71 rows"):
        assert_allclose(ft.tls(A, b, fit_intercept=True, robust=True).x, 1, atol=0.1)


def test_published_answers(public_data):
    plane = ft.fit_plane(np.loadtxt(public_data / "sac_plane_test.pcd", skiprows=11)[:, :3], threshold=0.03)
    assert_allclose(plane.normal / -(plane.normal @ plane.centroid), [-0.896169, -0.590495, -1.210141], atol=1e-6)
    assert plane.rows == 2514
    stars = ft.tls(*pd.read_csv(public_data / "starsCYG.csv").to_numpy().T[-2:], fit_intercept=True, robust=True)
    assert {11, 20, 30, 34} <= set(np.flatnonzero(~stars.inliers) + 1) <= {7, 9, 11, 20, 30, 34}
    trap = pd.read_csv(public_data / "hbk.csv").to_numpy()
    with pytest.warns(ft.AccuracyWarning, match="does about as well"):
        ft.tls(trap[:, -4:-1], trap[:, -1], fit_intercept=True, robust=True)


@pytest.mark.parametrize(("m", "share", "exact"), [(2000, 0.03, ()), (2000, 0.01, range(6)), (60_000, 5e-4, range(6))])
def test_columns_that_few_rows_have(m, share, exact):
    rng = np.random.default_rng(0)
    A = (1 + rng.random((m, 6))) * (rng.random((m, 6)) < share)
    b = A @ np.arange(1, 7) + rng.normal(0, 0.05, m) + 30 * (rng.random(m) < 0.1)
    assert_allclose(ft.tls(scipy.sparse.csr_array(A), b, exact_columns=exact, robust=True).x, range(1, 7), atol=0.1)


def test_predictors_that_are_nearly_collinear_do_not_hide_the_outliers():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(500, 1)) + [0, 0.03] * rng.normal(size=(500, 2))
    b = true.sum(axis=1) + rng.normal(0, 0.02, 500) + rng.uniform(5, 50, 500) * (np.arange(500) < 100)
    fit = ft.tls(true + rng.normal(0, 0.02, true.shape), b, robust=True)
    assert (fit.inliers[:100].sum(), fit.inliers.sum() > 390) == (0, True)


@pytest.mark.parametrize("m", [40, 3000])
def test_readings_that_were_rounded_to_whole_numbers(m):
    rng = np.random.default_rng(0)
    x, y = np.rint(rng.uniform(50, 150, m) + rng.normal(0, 0.3, (2, m)))
    y[:4] += 20
    assert 4 <= np.count_nonzero(~ft.tls(x, y, fit_intercept=True, robust=True).inliers) <= 4 + 0.01 * m


def test_the_largest_floats_are_outliers_too():
    (A,), (b,) = lines(1, 60, 2)
    A[:5] = 1.7e308
    assert np.flatnonzero(~ft.batched_tls(A, b, fit_intercept=True, robust=True).inliers).tolist() == list(range(5))


@pytest.mark.parametrize(("options", "error"), [({"robust": True}, 0.5), ({"threshold": 0.07}, 20)], ids=str)
def test_a_fit_that_drifts_to_the_vertical_draws_a_warning(options, error):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 1000, 1)) * (rng.random((12, 1000, 1)) < 0.01)
    y = 2 * x[..., 0] + rng.normal(0, 0.05, (12, 1000)) + rng.normal(0, 9, (12, 1000)) * (np.arange(1000) < 200)
    assert_allclose(ft.batched_tls(x, y, fit_intercept=True, exact_columns=[0], robust=True).x, 2, atol=0.1)
    with pytest.warns(ft.AccuracyWarning):
        fits = ft.batched_tls(x, y, fit_intercept=True, **options)
    assert_allclose(fits.x[fits.ok], 2, atol=error)
    assert fits.rows.min() > 600
    steepest = np.abs(fits.x).argmax()
    with warnings.catch_warnings(record=True, action="always") as caught:
        ft.tls(x[steepest], y[steepest], fit_intercept=True, **options)
    assert any("list it in exact_columns" in str(each.message) for each in caught)


def test_a_huge_column_makes_no_rows_look_equal():
    rng = np.random.default_rng(0)
    A = np.column_stack([rng.random(300) < 0.9, rng.normal(size=300)])
    b = A @ [1, 2] + rng.normal(0, 0.05, 300) + 10 * (np.arange(300) < 40)
    fit = ft.tls(A * [1e20, 1], b, fit_intercept=True, robust=True, noise_std=[1e20, 1, 1])
    assert_allclose(fit.x * [1e20, 1], [1, 2], atol=0.05)
