"""Windows with a fit for each row hold the rows that pandas' `rolling` does."""

import datetime
import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ftls_gpu as ft
from ftls_gpu._passes.batched import factors
from tests.batched.checks import assert_as_svd, assert_as_tls, call, planted
from tests.harness import Host

KINDS = {
    "trailing": {"window": 40, "min_rows": 5},
    "short": {"window": 6, "min_rows": 6},
    "expanding": {"window": 1000, "min_rows": 3},
    "groups": {"window": 35, "groups": True},
    "time": {"window": 70, "times": True},
    "brief": {"window": 9, "times": True, "min_rows": 4},
    "time in groups": {"window": 150, "times": True, "groups": True, "min_rows": 0},
}


def drawn(kind, m=260, n=1, seed=0):
    """Data with gaps, and options. The times come in bursts, with ties."""
    rng, options = np.random.default_rng(seed), dict(KINDS[kind])
    A, b = planted((m,), n, seed=seed)
    A, b = A + 1e5, b - 1e3
    A[rng.random(m) < 0.04, -1] = b[rng.random(m) < 0.04] = np.nan
    if "groups" in options:
        options["groups"] = rng.choice(4, m, p=[0.6, 0.3, 0.09, 0.01])
    if "times" in options:
        options["times"] = np.cumsum(rng.choice([0, 1, 2, 60], m, p=[0.3, 0.4, 0.28, 0.02]))
    return A, b, options


def rows_by_pandas(m, window, groups=None, times=None, min_rows=None):
    table = pd.DataFrame({"row": np.arange(m)}, None if times is None else pd.to_datetime(times, unit="s"))
    found = {}
    for _, group in table.groupby(np.zeros(m) if groups is None else groups):
        for rows in group["row"].rolling(window if times is None else f"{window}s"):
            found[rows.iloc[-1]] = rows.to_numpy()
    return [found[row] for row in range(m)]


def assert_as_pandas(fits, A, b, options):
    usable = ~np.isnan(A).any(axis=1) & ~np.isnan(b)
    fewest = max(options.get("min_rows", 0 if "times" in options else options["window"]), A.shape[1] + 1)
    for row, rows in enumerate(rows_by_pandas(len(b), **options)):
        rows = rows[usable[rows]]
        assert fits.rows[row] == len(rows)
        if len(rows) < fewest:
            assert (fits.status[row], np.isnan(fits.x[row]).all()) == (2, True)
        else:
            assert_as_svd(fits, row, A[rows], b[rows], intercept=True)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_on_each_back_end(backend, kind):
    A, b, options = drawn(kind, m=120 if backend.name == "emulated" else 260)
    assert_as_pandas(
        call(backend, ft.batched_tls, A, b, fit_intercept=True, nan_policy="omit", **options), A, b, options
    )


@pytest.mark.parametrize("kind", KINDS)
def test_many_blocks_and_runs(host, kind, monkeypatch):
    monkeypatch.setattr(factors, "_FEWEST_ENTRIES", 800)
    A, b, options = drawn(kind, m=1100, n=2, seed=1)
    assert_as_pandas(call(host, ft.batched_tls, A, b, fit_intercept=True, nan_policy="omit", **options), A, b, options)


@pytest.mark.parametrize("kind", KINDS)
def test_dask(kind):
    A, b, options = drawn(kind)
    lazy = da.from_array(A, 37), da.from_array(b, 50)
    assert_as_pandas(
        call(Host("dask"), ft.batched_tls, *lazy, fit_intercept=True, nan_policy="omit", **options), A, b, options
    )


def test_times_on_the_device(cuda):
    A, b, options = drawn("time in groups", m=100)
    given = options | {"times": cuda.put(options["times"])}
    assert_as_pandas(call(cuda, ft.batched_tls, A, b, fit_intercept=True, nan_policy="omit", **given), A, b, options)


@pytest.mark.parametrize("kind", ["trailing", "time", "groups"])
@pytest.mark.parametrize("spike", [1e200, np.inf, np.nan])
def test_a_window_forgets_a_spike(host, kind, spike):
    A, b, options = drawn(kind)
    A, b = np.nan_to_num(A, nan=1e5), np.nan_to_num(b, nan=-1e3)
    clean = call(host, ft.batched_tls, A, b, fit_intercept=True, **options)
    b[70] = spike
    fits = call(host, ft.batched_tls, A, b, fit_intercept=True, **options)
    holds = np.array([70 in rows for rows in rows_by_pandas(len(b), **options)])
    assert_allclose(fits.x[~holds], clean.x[~holds], 1e-12)
    assert np.isfinite(spike) or (fits.status[holds] == 3).all()


def test_errors_for_each_entry(host):
    A, b, options = drawn("time in groups", m=60)
    std = np.random.default_rng(0).uniform(0.05, 0.2, (60, 2))
    std[30, 0] = np.nan
    model = {"fit_intercept": True, "nan_policy": "omit"}
    fits = call(host, ft.batched_tls, A, b, noise_std=std, **model, **options)
    for row, rows in list(enumerate(rows_by_pandas(60, **options)))[25::6]:
        if fits.rows[row] > 3:
            assert_as_tls(fits, row, A[rows], b[rows], 1e-6, noise_std=std[rows], **model)


DAYS = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.cumsum(np.arange(80) % 5), unit="D")
X, Y = planted((80,), 1)


@pytest.mark.parametrize(
    ("times", "window"),
    [
        (DAYS, "30D"),
        (DAYS.to_numpy("M8[D]"), "4W 47h"),
        (DAYS.to_numpy("M8[ns]"), np.timedelta64(30, "D")),
        (pd.Series(DAYS.tz_localize("UTC").tz_convert("Europe/Paris")), pd.Timedelta(days=30)),
        (DAYS.to_period("D"), pd.offsets.Hour(720)),
        (list(DAYS.date), datetime.timedelta(30)),
        (pl.Series(DAYS.to_numpy()), "29.5 days"),
        (DAYS - DAYS[0], "43200min"),
        ((DAYS - DAYS[0]).days.to_numpy() / 4, 7.5),
        ((DAYS - DAYS[0]).days.to_numpy("i8") + np.iinfo("i8").min, 29.2),
        ((DAYS - DAYS[0]).days.to_numpy().astype("u8") + np.uint64(2**63 - 50), 30),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_forms_of_times_and_spans(times, window):
    assert_array_equal(ft.batched_tls(X, Y, window=window, times=times).rows, pd.Series(Y, DAYS).rolling("30D").count())


@pytest.mark.parametrize(
    "index",
    [
        DAYS.tz_localize("Asia/Tokyo").rename("day"),
        DAYS.to_period("D"),
        pd.RangeIndex(5, 85),
        pd.MultiIndex.from_arrays([np.arange(80) % 2, DAYS], names=["firm", "day"]),
        pd.Index(list("ab" * 40)),
    ],
    ids=lambda index: type(index).__name__,
)
def test_a_fit_for_each_row_has_the_tables_index_and_never_looks_ahead(index):
    table = pd.DataFrame({"x": X[:, 0], "y": Y}, index)
    options = {"window": "30D"} if isinstance(index, pd.DatetimeIndex) else {"window": 12, "min_rows": 8}
    with warnings.catch_warnings(action="error"):
        fits = ft.batched_tls(table[["x"]], table["y"], fit_intercept=True, **options)
    stored = pickle.dumps(fits)
    assert b"pandas" not in stored
    for frame in fits.to_frame(), pickle.loads(stored).to_frame():
        pd.testing.assert_index_equal(frame.index, index)
    earlier = ft.batched_tls(table[["x"]].iloc[:50], table["y"].iloc[:50], fit_intercept=True, **options)
    assert_allclose(fits.to_frame()["x"].iloc[:50], earlier.x[:, 0], 1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "30D"}, "needs times, or data with a DatetimeIndex"),
        ({"window": 2.5}, "whole number of rows, or a span with times"),
        ({"window": "30D", "times": DAYS[::-1]}, "must not fall, but row 1 is earlier than row 0"),
        ({"window": 3, "times": np.arange(80) % 50, "groups": np.arange(80) % 2}, "group, but row 50 .* row 48"),
        ({"window": "3D", "times": DAYS.insert(4, pd.NaT)[:80]}, "missing or infinite entry in row 4"),
        ({"window": 3, "times": np.r_[0, np.nan, 2:80]}, "missing or infinite entry in row 1"),
        ({"window": 3, "times": np.ma.masked_equal(np.arange(80), 7)}, "entry in row 7"),
        ({"window": 3, "times": DAYS}, "must be a duration"),
        ({"window": "3D", "times": np.arange(80)}, "a number in their units"),
        ({"window": "1M", "times": DAYS}, "fixed length"),
        ({"window": "5m", "times": DAYS}, "fixed length"),
        ({"window": "-3D", "times": DAYS}, "fixed length"),
        ({"window": pd.offsets.MonthEnd(), "times": DAYS}, "fixed length"),
        ({"window": "0D", "times": DAYS}, "greater than 0"),
        ({"window": "3D", "times": DAYS.astype(str)}, "Parse text first"),
        ({"window": "3D", "times": DAYS[1:]}, "each of the 80 rows"),
        ({"window": 10, "min_rows": 11}, "at most the window of 10"),
        ({"window": 10, "min_rows": -1}, "at least 0"),
        ({"min_rows": 3}, "needs window"),
        ({"times": DAYS}, "needs window"),
    ],
)
def test_bad_windows(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.batched_tls(X, Y, **options)
