"""A robust fit is the ordinary fit of its inliers, and those are the rows within its threshold, on every back end."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ftls_gpu as ft
from ftls_gpu._models.robust import search
from ftls_gpu.sklearn import TLSRegressor
from tests.batched.checks import call, planted

M, BAD = 120, 30
RNG = np.random.default_rng(0)
STD = RNG.uniform(0.05, 0.2, (M, 4))
COVARIANCES = STD[:, :, None] * STD[:, None, :] * (0.3 + 0.7 * np.eye(4))
MODELS = {
    "plain": (2, 1, float, {"fit_intercept": False}),
    "float32": (2, 1, np.float32, {}),
    "complex": (1, 1, complex, {}),
    "two responses": (2, 2, float, {"noise_std": [1, 1.5, 1, 2]}),
    "weights": (2, 1, float, {"weights": RNG.uniform(0.5, 2, M) * (np.arange(M) % 11 > 0), "exact_columns": [0]}),
    "correlated": (2, 1, float, {"noise_cov": COVARIANCES[0, :3, :3]}),
    "entries": (1, 1, float, {"noise_std": STD[:, :2]}),
    "rows": (2, 1, float, {"noise_cov": COVARIANCES[:, :3, :3]}),
    "entries of two responses": (1, 2, float, {"noise_std": STD[:, :3]}),
}


def spoiled(name):
    """The first rows are bad, and half of them far out in A."""
    n, d, dtype, options = MODELS[name]
    (A, B), rng = planted((M,), n, d, dtype=dtype), np.random.default_rng(1)
    A[: BAD // 2] += 30
    B[:BAD] += (rng.uniform(100, 200, B[:BAD].shape) * rng.choice([-1, 1], B[:BAD].shape)).astype(dtype)
    return A, B, {"fit_intercept": True} | options


def of_rows(options, rows):
    return {name: value[rows] if np.shape(value)[:1] == (M,) else value for name, value in options.items()}


def assert_fixed_point(x, inliers, threshold, A, B, options):
    ordinary = ft.tls(A[inliers], B[inliers], **of_rows(options, inliers))
    assert_allclose(x, ordinary.x, 1e-4 if A.dtype == np.float32 else 1e-7)
    assert not inliers[:BAD].any()
    assert inliers.sum() >= 0.85 * (M - BAD)
    same = ft.tls(A, B, threshold=float(threshold), **options)
    distances = np.linalg.norm(same.residuals(A, B).reshape(M, -1), axis=1)
    assert_array_equal(inliers, (distances <= threshold) & (options.get("weights", 1) > 0))
    assert_allclose(same.stderr, ordinary.stderr, 1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_one_fit(backend, name):
    A, B, options = spoiled(name)
    given = {key: backend.put(value) if np.shape(value)[:1] == (M,) else value for key, value in options.items()}
    fit = ft.tls(backend.put(A), backend.put(B), robust=True, **given)
    assert_fixed_point(backend.get(fit.x), backend.get(fit.inliers), fit.threshold, A, B, options)
    assert fit.threshold == pytest.approx(ft.tls(A, B, robust=True, **options).threshold)


@pytest.mark.parametrize("name", MODELS)
def test_many_fits(backend, name):
    A, B, options = spoiled(name)
    order = np.random.default_rng(0).permutation(M + 50)
    rows, groups = order % M, (order >= M).astype(int)
    fits = call(backend, ft.batched_tls, A[rows], B[rows], groups=groups, robust=True, **of_rows(options, rows))
    assert fits.status[0] == 0
    assert_fixed_point(fits.x[0], fits.inliers[np.argsort(order)][:M], fits.threshold[0], A, B, options)


@pytest.mark.parametrize("name", ["plain", "weights", "entries", "rows"])
@pytest.mark.parametrize("kind", ["sparse", "dask", "sampled"])
def test_other_storage_and_long_fits(name, kind, monkeypatch):
    A, B, options = spoiled(name)
    if kind != "sparse":
        monkeypatch.setattr(search, "SAMPLE_ROWS", 70)
    a = {"sparse": scipy.sparse.csc_array, "dask": lambda A: da.from_array(A, 50), "sampled": np.asarray}[kind](A)
    one = ft.tls(a, B, robust=True, **options)
    assert_fixed_point(one.x, one.inliers, one.threshold, A, B, options)
    many = ft.batched_tls(a, B, robust=True, **options, **{"groups": np.zeros(M)} if kind == "sparse" else {})
    assert_array_equal(many.inliers, one.inliers)
    assert_allclose(many.threshold, one.threshold)


def cloud(m, share, seed=0, noise=0.01):
    """Points in a cube, of which the first lie on a plane; and its normal."""
    rng = np.random.default_rng(seed)
    points, on = rng.uniform(-1, 1, (m, 3)), int(share * m)
    points[:on, 2] = 0.3 * points[:on, 0] - 0.2 * points[:on, 1] + noise * rng.standard_normal(on)
    return points, np.array([-0.3, 0.2, 1]) / np.linalg.norm([-0.3, 0.2, 1])


@pytest.mark.parametrize(("m", "share"), [(300, 0.5), (6000, 0.4)])
def test_a_plane_far_from_the_origin(backend, m, share):
    points, normal = cloud(m, share)
    points += [5e5, 4e6, 100]
    plane = call(backend, ft.fit_plane, points, threshold=0.03)
    ordinary = ft.fit_plane(points[plane.inliers])
    assert (plane.status, plane.threshold, plane.rows) == (0, 0.03, plane.inliers.sum())
    assert_allclose(plane.axes[-1], ordinary.normal, atol=1e-9)
    assert_allclose(ordinary.normal, normal, atol=5e-3)
    assert_array_equal(plane.inliers, np.abs(ordinary.distance(points)) <= 0.03)


def test_inliers_are_shaped_as_the_neighbours():
    points, index = cloud(90, 0.7)[0], np.array([np.arange(0, 90, 3), np.r_[-1, -1, 1:85:3]])
    dense = ft.fit_plane(points, neighbors=index, threshold=0.03)
    assert dense.inliers[1, :3].tolist() == [False, False, True]
    lists = ft.fit_plane(points, neighbors=[index[0].tolist(), index[1, 1:].tolist()], threshold=0.03).inliers
    assert_array_equal(np.concatenate(lists), np.delete(dense.inliers, 30))
    graph = scipy.sparse.csr_array((np.ones(58), index[index >= 0], [0, 30, 58]), (2, 90))
    matrix = pickle.loads(pickle.dumps(ft.fit_plane(points, neighbors=graph, threshold=0.03))).inliers
    assert_array_equal(matrix.data, dense.inliers[index >= 0])


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stack_with_gaps_and_faults(lazy):
    A, B, _ = spoiled("plain")
    a, b = np.stack([A] * 5), np.stack([B] * 5)
    a[1, 50], b[2, 60], a[3, 3:] = np.nan, np.inf, np.nan
    a, b = (
        xr.Dataset({"u": (("fit", "row"), a[..., 0]), "v": (("fit", "row"), a[..., 1])}),
        xr.DataArray(b.T, dims=("row", "fit")),
    )
    with pytest.warns(ft.AccuracyWarning, match="2 of 5"):
        fits = ft.batched_tls(a.chunk(fit=2, row=50) if lazy else a, b, dim="row", robust=True, nan_policy="omit")
    assert fits.status.values.tolist() == [0, 0, 3, 2, 0]
    assert fits.inliers.dims == b.dims
    assert not fits.inliers[:, 2:4].any()
    one = ft.tls(np.delete(A, 50, 0), np.delete(B, 50), robust=True)
    assert_array_equal(fits.inliers[:, 1], np.insert(one.inliers, 50, False))
    assert_allclose(fits.threshold[1], one.threshold)
    assert "outliers, beyond a threshold" in fits.summary()


def test_proportional_errors():
    rng = np.random.default_rng(0)
    x, y = np.geomspace(1, 100, 80) * (1 + 0.03 * rng.standard_normal((2, 80)))
    y[::8], y[1] = 2 * y[::8], -5
    options = {"weights": "proportional", "fit_intercept": True}
    fit = ft.tls(x, y, robust=True, **options)
    assert np.flatnonzero(~fit.inliers).tolist() == [0, 1, *range(8, 80, 8)]
    assert_allclose(fit.x, ft.tls(x[fit.inliers], y[fit.inliers], **options).x)
    assert_array_equal(fit.inliers, np.abs(fit.residuals(x, y)) <= fit.threshold)


def test_the_regressor_the_summary_and_a_pickle():
    A, B, _ = spoiled("plain")
    fit = pickle.loads(pickle.dumps(TLSRegressor(threshold=0.5).fit(A, B))).result_
    assert_array_equal(fit.inliers, np.arange(M) >= BAD)
    assert "30 of 120 rows, beyond the threshold 0.5" in fit.summary()
    assert fit.residuals(A[:5], B[:5]).shape == (5,)
    assert ft.tls(A, B).inliers is ft.tls(A, B).threshold is ft.fit_plane(A).inliers is None


def test_only_small_things_leave_the_device(machine):
    from tests.harness import Cuda

    points = Cuda("emulated").put(cloud(40_000, 0.7)[0])
    for solve in (
        lambda: ft.fit_plane(points, threshold=0.03),
        lambda: ft.tls(points[:, :2], points[:, 2], threshold=0.03, fit_intercept=True),
    ):
        waits, moved = machine.waits, machine.bytes_to_host
        solve()
        assert machine.bytes_to_host - moved < 5000
        assert machine.waits - waits < 60


@pytest.mark.parametrize(
    "solve", [lambda C: ft.fit_plane(C, threshold=0.03), lambda C: ft.tls(C[:, :2], C[:, 2], threshold=0.03)]
)
def test_memory_beyond_the_mask(solve):
    points = cloud(4_000_000, 0.6, noise=0.003)[0]
    solve(points[::400])
    tracemalloc.start()
    solve(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - len(points) < points.nbytes / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "greater than 0"),
        ({"threshold": np.nan}, "greater than 0"),
        ({"robust": "yes"}, "True or False"),
        ({"rank": 1}, "leave out rank and lam"),
        ({"lam": 0.1}, "leave out rank and lam"),
        ({"weights": np.arange(12) < 3}, "at least 4 rows to tell an outlier; got 3"),
        ({"noise_cov": np.eye(36)}, "across rows"),
        ({"A": np.where(np.arange(12)[:, None] == 7, np.inf, planted((12,), 2)[0])}, "infinity in row 7"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.tls(**dict(zip("AB", planted((12,), 2), strict=True)) | {"robust": True} | options)


def test_bad_input_for_many():
    with pytest.raises(ValueError, match="windows cannot be robust"):
        ft.batched_tls(*planted((12,), 2), window=8, robust=True)
    with pytest.raises(ValueError, match="at least 5 rows to tell an outlier; these have 4"):
        ft.fit_plane(np.eye(4, 3), threshold=1)
