"""The flags for outliers and an intrinsic scatter, and what they add to each kind of result."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import ftls_gpu as ft

RNG = np.random.default_rng(0)
ROWS = np.arange(60)
LEVEL, BAD = np.linspace(1, 9, 60), np.isin(ROWS, [4, 17, 30, 44])
x, y = LEVEL + RNG.uniform(-0.1, 0.1, 60), 2 * LEVEL + 1 + RNG.uniform(-0.2, 0.2, 60) + 6 * BAD
WEIGHTS = 1.0 * ~np.isin(ROWS, [4, 5])
FRAME = pd.DataFrame({"x": x, "y": y, "w": WEIGHTS, "lot": ["b", "a"] * 29 + ["few"] * 2})
LINE = ("data.csv", "--predictors", "x", "--response", "y", "--intercept")
ON_A_GPU = pytest.param("--device=cuda", marks=pytest.mark.emulated)


@pytest.fixture(autouse=True)
def _data(ftls):
    FRAME.to_csv("data.csv", index=False)


@pytest.fixture
def panels(monkeypatch):
    """The panels of the pictures that are drawn."""
    found = []

    def save(figure, path, **_):
        found.extend(figure.axes)
        Path(path).touch()

    monkeypatch.setattr(Figure, "savefig", save)
    return found


def drawn(axes, label):
    (artist,) = (each for each in axes.get_children() if str(each.get_label()).split(",")[0] == label)
    return artist


def check_band(axes, fit, quantile):
    across, up = drawn(axes, "95% confidence band").get_paths()[0].vertices.T
    assert_allclose(abs(up - fit.predict(across)), quantile * fit.predict_stderr(across))


def quantile_of(fit):
    return np.ptp(fit.conf_int()[0]) / 2 / fit.stderr[0]


@pytest.mark.parametrize("where", ["--device=cpu", "--stream", ON_A_GPU])
def test_a_row_of_no_weight_is_no_outlier(ftls, panels, where):
    found = ftls.solve(*LINE, "--robust", "--weights", "w", "--output", "out.parquet", "--plot", "fit.png", where)
    fit = ft.tls(x, y, fit_intercept=True, weights=WEIGHTS, robust=True)
    assert_allclose([*found["x"], found["threshold"]], [*fit.x, fit.threshold])
    assert found["inliers"] == list(~BAD & (WEIGHTS > 0))
    assert (found["rows"], found["degrees_of_freedom"], found["outliers"]) == (55, 53, 3)
    assert_array_equal(pd.read_parquet("out.parquet")["outlier"], BAD & (WEIGHTS > 0), strict=True)
    assert_allclose(drawn(panels[0], "outliers").get_xdata(), x[BAD][1:])
    check_band(panels[0], fit, quantile_of(fit))


@pytest.mark.parametrize(
    ("name", "read"), [("out.csv", pd.read_csv), ("out.xlsx", partial(pd.read_excel, engine="openpyxl"))]
)
def test_a_threshold_is_a_perpendicular_distance(ftls, panels, name, read):
    found = ftls.solve(*LINE, "--threshold", 0.5, "--output", name, "--plot")
    assert (found["threshold"], found["outliers"]) == (0.5, 4)
    assert_array_equal(read(name)["outlier"], BAD, strict=True)
    distances = (y - found["x"][0] * x - found["intercept"]) / np.hypot(1, found["x"][0])
    assert_allclose(drawn(panels[1], "outliers").get_ydata(), distances[BAD])
    assert list(drawn(panels[1], "threshold").get_ydata()) == [0.5, 0.5]


def test_several_responses_share_a_distance(ftls, panels):
    np.save("data.npy", np.c_[x, y, -x + 0.1 * np.sin(ROWS)])
    ftls.solve("data.npy", "--response", "2,3", "--intercept", "--threshold", 1, "--plot")
    for axes in panels[1::2]:
        assert drawn(axes, "outliers").get_ydata().min() > 1 > axes.lines[0].get_ydata().max()


def test_one_wild_row_among_many_is_drawn_at_the_edge(ftls, panels):
    rows = np.linspace(0, 1, 12_000)[:, None] + np.random.default_rng(0).uniform(-0.01, 0.01, (12_000, 2))
    rows[7, 1] = 1e9
    np.save("data.npy", rows)
    assert ftls.solve("data.npy", "--threshold", 0.1, "--plot")["outliers"] == 1
    for axes in panels:
        assert len(drawn(axes, "outliers beyond the edge").get_xdata()) == 1
        assert axes.get_ylim()[1] < 5


@pytest.mark.parametrize("where", ["--device=cpu", ON_A_GPU])
def test_groups(ftls, where):
    flags = (*LINE, "--group", "lot", "--weights", "w", "--threshold", 0.5, where)
    found, _ = ftls.noted(*flags, "--output", "out.csv")
    written = pd.read_csv("out.csv")
    assert found["outliers"] == list(written["outliers"]) == [1, 2, 0]
    assert found["threshold"] == list(written["threshold"]) == [0.5] * 3
    assert found["degrees_of_freedom"] == [25, 24, 0]
    assert found["inliers"] == list(~BAD & (WEIGHTS > 0) & (ROWS < 58))
    assert "threshold  outliers" in ftls("solve", *flags)[1]


@pytest.mark.parametrize("flags", [(), ("--stream",), ("--robust",)])
def test_scatter(ftls, panels, flags):
    errors = ("--noise-std", "0.02,0", "--intrinsic-scatter")
    found = ftls.solve(*LINE, *errors, "--output", "out.csv", "--plot", "fit.png", *flags)
    fit = ft.tls(x, y, fit_intercept=True, noise_std=[0.02, 0], intrinsic_scatter=True, robust="--robust" in flags)
    assert_allclose([found["scatter"], *found["scatter_interval"]], [fit.scatter, *fit.scatter_interval])
    assert_allclose(pd.read_csv("out.csv")["y_corrected"], fit.corrected(x, y)[1])
    check_band(panels[0], fit, 1.959964)


def test_an_ordinary_fit_gains_only_advice(ftls):
    flags = (*LINE, "--noise-std", "0.1,0.1")
    assert not {"inliers", "threshold", "outliers", "scatter", "scatter_interval"} & set(ftls.solve(*flags))
    assert "use --intrinsic-scatter" in ftls("solve", *flags)[1]


def test_published_data(ftls, public_data):
    found, _ = ftls.noted(public_data / "starsCYG.csv", "--intercept", "--robust", "--plot")
    assert not any(found["inliers"][row - 1] for row in (11, 20, 30, 34))
    columns = ("--predictors", "logv", "--response", "M_K", "--noise-columns", "logv_err,M_K_err")
    found = ftls.solve(public_data / "TFR.tab", *columns, "--intercept", "--intrinsic-scatter")
    assert_allclose([*found["x"], found["scatter"]], [-9.413593, 0.277685], rtol=1e-5)


@pytest.mark.parametrize("flag", ["--robust", "--threshold=1", "--intrinsic-scatter"])
@pytest.mark.parametrize("other", ["--window=9", "--eps=0.1", "--rank=0", "--lam=1"])
def test_clashes_are_refused_before_the_read(ftls, flag, other):
    cause = f"{other.split('=')[0]} does not go with {flag.split('=')[0]}"
    assert cause in ftls.refusal("solve", "absent.csv", flag, other)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("absent.csv --threshold 0", "greater than 0"),
        ("absent.csv --intrinsic-scatter --weights w", "needs --noise-std"),
        ("absent.csv --intrinsic-scatter --noise-std 1,1 --group lot", "--group does not go with --intrinsic-scatter"),
        ("data.csv --predictors x --response y,w --noise-std 1,1,1 --intrinsic-scatter", "--intrinsic-scatter needs"),
        ("data.csv --predictors x --response y --robust --noise-cov across.npy", "--robust needs rows"),
    ],
)
def test_mistakes(ftls, flags, cause):
    np.save("across.npy", np.eye(120) + 0.1)
    assert cause in ftls.refusal("solve", *flags.split())
