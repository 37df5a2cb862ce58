"""Fits along xarray's named dimensions."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ftls_gpu as ft

RNG = np.random.default_rng(0)
COORDS = {"time": np.arange(30) * 2, "y": [5.0, 6.0, 7.0], "x": list("abcd")}
RED, BLUE = (xr.DataArray(RNG.normal(size=(30, 3, 4)), COORDS, name=name) for name in ("red", "blue"))
SIGNAL = (2 * RED - BLUE + RNG.normal(0, 0.1, RED.shape)).where(RNG.random(RED.shape) > 0.1).rename("signal")
BOTH = xr.Dataset({"red": RED, "blue": BLUE.transpose("x", "time", "y")})
OMIT = {"fit_intercept": True, "nan_policy": "omit"}
PIXEL = {"y": 6.0, "x": "d"}


def at_the_pixel(*arrays):
    return np.column_stack([array.broadcast_like(RED).sel(PIXEL) for array in arrays])


@pytest.mark.parametrize("chunks", [None, {"y": 2, "x": 3}, {"time": 1}, {"time": 16, "x": 1}])
def test_each_pixel_is_fitted_as_by_tls(chunks):
    weights = xr.DataArray(np.linspace(1, 2, 30), {"time": COORDS["time"]})
    A, B = (BOTH, SIGNAL) if chunks is None else (BOTH.chunk(chunks), SIGNAL.chunk(chunks))
    fits = ft.batched_tls(A, B, dim="time", weights=weights, exact_columns=["blue"], **OMIT)
    a, b = at_the_pixel(RED, BLUE), SIGNAL.sel(PIXEL).values
    expected = ft.tls(a, b, weights=weights.values, exact_columns=[1], **OMIT)
    assert (fits.x.dims, fits.ok.dims, list(fits.x.predictor)) == (("y", "x", "predictor"), ("y", "x"), ["red", "blue"])
    for name in "x", "stderr", "intercept", "cost":
        assert_allclose(getattr(fits, name).sel(PIXEL), getattr(expected, name))
    fits = pickle.loads(pickle.dumps(fits))
    assert_allclose(fits.conf_int().sel(PIXEL), expected.conf_int())
    assert_allclose(fits.predict(A[["blue", "red"]]).sel(PIXEL), expected.predict(a))
    residuals = fits.residuals(A, B)
    assert residuals.dims == SIGNAL.dims
    assert (residuals.chunks is None) == (chunks is None)
    assert_allclose(residuals.sel(PIXEL), expected.residuals(a, b))
    assert_allclose(fits.predict(BOTH.isel(time=3)).sel(PIXEL), expected.predict(a)[3])
    assert_allclose(fits.to_frame().loc[(6.0, "d"), "red"], expected.x[0])
    assert "12 fits" in fits.summary()


def test_several_dimensions_several_responses_and_a_shared_predictor():
    fits = ft.batched_tls(RED, xr.Dataset({"u": SIGNAL, "v": 3 * RED + BLUE / 9}), dim=("x", "y"), **OMIT)
    a, u, v = (array.isel(time=4).values.ravel() for array in (RED, SIGNAL, 3 * RED + BLUE / 9))
    assert fits.x.dims == ("time", "predictor", "response")
    assert_allclose(fits.x.isel(time=4), ft.tls(a, np.column_stack([u, v]), **OMIT).x)
    trend = ft.batched_tls(SIGNAL.time, SIGNAL, dim="time", exact_columns=[0], **OMIT)
    assert_allclose(trend.x.squeeze("predictor"), SIGNAL.polyfit("time", 1).polyfit_coefficients.sel(degree=1))
    assert ft.batched_tls(RED, SIGNAL, dim=RED.dims, **OMIT).cost.dims == ()


SPREAD = xr.DataArray(RNG.uniform(0.5, 1, (30, 4)), {"time": COORDS["time"], "x": COORDS["x"]})


@pytest.mark.parametrize(
    "std",
    [
        [SPREAD, 0.3],
        xr.Dataset({"signal": 0 * SPREAD + 0.3, "red": SPREAD}),
        xr.concat([0 * SPREAD + 0.3, SPREAD], "column").assign_coords(column=["signal", "red"]),
    ],
    ids=lambda std: type(std).__name__,
)
def test_errors_for_each_entry_broadcast_by_name(std):
    fits = ft.batched_tls(RED, SIGNAL, dim="time", noise_std=std, **OMIT)
    expected = ft.tls(*at_the_pixel(RED, SIGNAL).T, noise_std=at_the_pixel(SPREAD, 0 * SPREAD + 0.3), **OMIT)
    assert_allclose(fits.x.sel(PIXEL), expected.x, 1e-7)


@pytest.mark.parametrize("chunks", [(60, 2, 2), (15, 4, 4)])
def test_a_chunked_cube_is_read_once_and_a_block_at_a_time(chunks, monkeypatch):
    from ftls_gpu._backends.dask import batched

    reads, sizes, plain = [], [], batched._plain
    monkeypatch.setattr(batched, "_plain", lambda block: sizes.append(block.size) or plain(block))
    source = da.from_array(RNG.normal(size=(60, 4, 4)), chunks)
    cube = xr.DataArray(source.map_blocks(lambda block: reads.append(1) or block, meta=source._meta), dims=RED.dims)
    reads.clear()
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(ft.batched_tls(cube, 2 * cube, dim="time").x, 2)
    assert (len(reads), max(sizes)) == (4, 240)


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (RED, {"dim": "t"}, r"dim must name distinct dimensions of A or B, which have \('time', 'y', 'x'\)"),
        (RED.assign_coords(y=[5.0, 6.0, 8.0]), {}, "disagree along 'y': entry 2"),
        (RED.isel(time=slice(1, None)), {}, "disagree along 'time': it has"),
        (RED, {"weights": SPREAD.isel(x=[1, 0, 2, 3])}, "disagree along 'x'"),
        (RED.values, {}, "A must be an xarray DataArray"),
        (RED, {"weights": np.ones(30)}, "weights must be an xarray DataArray"),
        (RED, {"noise_std": SPREAD}, "1 of size 2"),
        (RED, {"noise_std": np.ones((30, 2))}, "must be of xarray"),
        (RED, {"window": 5}, "give one"),
        (RED.rename(x="predictor"), {}, "rename"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_grids(A, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.batched_tls(A, SIGNAL, **{"dim": "time"} | options)
