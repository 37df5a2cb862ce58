"""A fit for each row: ``--times``, ``--min-rows``, and ``--window`` with ``--group``; and errors for many fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ftls_gpu as ft

RNG, M = np.random.default_rng(0), 60
STEPS = np.cumsum(RNG.integers(1, 4, M))
DAYS = pd.Timestamp("2024-02-20") + pd.to_timedelta(STEPS, "D")
x = RNG.normal(size=M)
y = 2 * x + RNG.normal(size=M)
FRAME = pd.DataFrame({"x": x, "y": y, "t": DAYS})
LOTS = RNG.choice(["a", "$b^$"], M)
#: With x exact, the fit is ordinary least squares, which pandas' rolling moments give.
ORDINARY = ("--intercept", "--exact-columns", "x")


def saved(frame, ending="csv"):
    getattr(frame, "to_excel" if ending == "xlsx" else f"to_{ending}")(f"data.{ending}", index=False)
    return f"data.{ending}"


def rolled(frame, window, least):
    rolling = frame.set_index("t")["x"].rolling(window, min_periods=least)
    return pd.Series((rolling.cov(frame.set_index("t")["y"]) / rolling.var()).to_numpy(), frame.index)


def slopes(found):
    return np.array(found["x"], float)[:, 0]


@pytest.mark.parametrize(
    ("times", "ending", "span"),
    [
        *((DAYS, ending, "10D") for ending in ("csv", "xlsx", "parquet")),
        *((DAYS.tz_localize("UTC").tz_convert("Europe/Paris"), ending, "9D24h") for ending in ("csv", "parquet")),
        (DAYS.date, "parquet", "10D"),
        (DAYS.strftime("%d/%m/%Y"), "csv", "10D"),
        (DAYS.strftime("%Y%m%d"), "csv", "10D"),
        *((pd.to_datetime(STEPS, unit="m").time, ending, "10min") for ending in ("xlsx", "parquet")),
        *((pd.to_timedelta(STEPS, "h"), ending, "10h") for ending in ("csv", "parquet")),
        (STEPS, "csv", 10),
        (STEPS + 17 * 10**17, "csv", 10),
        (STEPS / 4, "xlsx", 2.5),
    ],
)
def test_spans_agree_with_pandas(ftls, times, ending, span):
    flags = ("--times", "t", "--window", span, "--min-rows", 4, "--output", "out.csv")
    found = ftls.solve(saved(FRAME.assign(t=times), ending), *ORDINARY, *flags)
    assert (found["predictors"], found["responses"], found["row"]) == (["x"], ["y"], list(range(1, M + 1)))
    assert_allclose(slopes(found), rolled(FRAME, "10D", 4))
    assert list(pd.read_csv("out.csv"))[:3] == ["row", "t", "x"]


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.emulated)])
@pytest.mark.parametrize(
    ("flags", "window", "least", "key"),
    [("", 6, 6, "label"), ("--min-rows 3", 6, 3, "label"), ("--times t --min-rows 3", "20D", 3, "time")],
)
def test_each_fit_names_its_row_time_and_group(ftls, flags, window, least, key, device):
    frame = FRAME.assign(lot=LOTS, y=FRAME["y"].mask(FRAME.index == 7))
    arguments = (saved(frame), *ORDINARY, "--group", "lot", "--window", window, "--drop-missing", *flags.split())
    found, _ = ftls.noted(*arguments, "--output", "out.csv", "--plot", "fit.svg", "--device", device)
    frame, written = frame.dropna(), pd.read_csv("out.csv")
    expected = pd.concat([rolled(part, window, least) for _, part in frame.groupby("lot")]).sort_index()
    assert_allclose([slopes(found), written["x"]], [expected, expected])
    assert found["row"] == list(written["row"]) == list(frame.index + 1)
    assert found[key] == list(written["t"]) == list(frame["t"].astype(str))
    assert found["groups"] == list(written["lot"]) == list(frame["lot"])
    assert all(text in Path("fit.svg").read_text(encoding="utf-8") for text in ("t at the end of the window", "$b^$"))


def test_the_table_shows_fits_with_enough_rows(ftls):
    lines = ftls("solve", saved(FRAME), "--window", 100, "--min-rows", 40)[1].splitlines()
    assert "39 have too few rows" in lines[1]
    assert [line.split()[:3] for line in lines[3:5]] == [["row", "t", "rows"], ["40", str(DAYS[39].date()), "40"]]
    assert "no window has enough rows" in ftls.noted("data.csv", "--times", "t", "--window", "1h", "--intercept")[1]


def test_times_may_be_named_as_a_predictor(ftls):
    found = ftls.solve(saved(FRAME.assign(t=STEPS)), "--times", "t", "--predictors", "t", "--window", 9)
    assert found["time"] == list(STEPS)
    assert_allclose(slopes(found), ft.batched_tls(STEPS, y, times=STEPS, window=9).x[:, 0])


def test_complex_fits_are_drawn(ftls):
    np.save("data.npy", np.c_[STEPS, x, y * (1 + 1j)])
    for flags in (), ("--times", 1):
        assert ftls.solve("data.npy", "--window", 12, "--plot", "fit.svg", *flags)["conf_int"] is None
        picture = Path("fit.svg").read_text(encoding="utf-8")
        assert "with 95% intervals" in picture
        assert "fill-opacity: 0.18" in picture


@pytest.mark.parametrize(
    ("flags", "layout"), [("--group lot", {"groups": LOTS}), ("--window 20", {"window": 20})], ids=["group", "window"]
)
def test_covariances_and_absolute_noise(ftls, flags, layout):
    r, shared = np.linspace(-0.5, 0.5, M), np.array([[1, 0.3], [0.3, 2]])
    np.savetxt("cov.txt", shared)
    line = (saved(FRAME.assign(lot=LOTS, s=0.5, r=r)), "--predictors", "x", "--response", "y", *flags.split())
    for errors, covariance in (
        ("--noise-cov cov.txt", shared),
        ("--noise-columns s,s --correlation r", np.array([[[1, each], [each, 1]] for each in r]) / 4),
    ):
        found = ftls.solve(*line, *errors.split(), "--absolute-noise")
        fits = ft.batched_tls(x, y, noise_cov=covariance, absolute_noise=True, **layout)
        assert_allclose(found["conf_int"], fits.conf_int())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--window 30D", "with --times"),
        ("--window 2.5", "with --times"),
        ("--times t", "needs --window"),
        ("--min-rows 3 --group lot", "needs --window"),
        ("--window 5 --min-rows 6", "--min-rows must be at most"),
        ("--times t --window 30", "--window needs a unit"),
        ("--times t --window 1M", "--window must be a span of a fixed length"),
        ("--times t --window 0D", "--window must be a span greater"),
        ("--times w --window 30D", "--window must be a number"),
        ("--times gap --window 30D", "no time in 'gap' for row 10 of its data"),
        ("--times fall --window 3", "row 10 of its data, fall: '0' is earlier than"),
        ("--times fall --window 3 --group lot", "row 10 of its data, fall: '0' is earlier than"),
        ("--times vague --window 30D", "row 1 of its data, vague: '01/02/2024' may have the day first or the month"),
        ("--window 5 --weights w", "--weights must be at least 0, but has -1.0 in row 9 (counting from 0)"),
        ("--window 5 --noise-columns w,w", "--noise-columns must be at least 0"),
        ("--window 5 --noise-cov wide.txt", "--noise-cov must be the 2 by 2"),
        ("--window 5 --noise-cov skew.txt", "--noise-cov must"),
    ],
)
def test_mistakes(ftls, flags, cause):
    np.savetxt("wide.txt", np.eye(3))
    np.savetxt("skew.txt", [[1, 0.5], [0.1, 1]])
    bad = FRAME.index == 9
    frame = FRAME.assign(lot=LOTS, gap=DAYS.where(~bad), fall=STEPS * ~bad, vague="01/02/2024", w=1 - 2 * bad)
    saved(frame.assign(y=FRAME["y"].mask(FRAME.index == 2)))
    status, _, err = ftls("solve", "data.csv", "--predictors", "x", "--response", "y", "--drop-missing", *flags.split())
    assert status == 1
    assert cause in err.splitlines()[-1]
