"""Arguments, warnings, tables, pickles, Dask and memory."""

import dataclasses
import pickle
import pickletools
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import ftls_gpu as ft
from tests.batched.checks import planted

A, B = planted((12,), 2)
LABELS = np.arange(12) % 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"B": B[:11]}, r"B must be \(..., 12\)"),
        ({"B": B[:11], "window": 5}, "A has 12 rows but B has 11"),
        ({"A": np.ones((3, 12, 2)), "B": np.ones((4, 12))}, "broadcast"),
        ({"A": np.ones((3, 12, 2)), "window": 5}, "3 dimensions"),
        ({"A": np.ones((3, 0, 2))}, "at least one"),
        ({"window": 13}, "from 1 to the 12 rows"),
        ({"window": 2.5}, "whole number"),
        ({"groups": LABELS[1:]}, "one label for each of the 12 rows"),
        ({"groups": np.where(np.arange(12) == 4, np.nan, 1)}, "missing label in row 4"),
        ({"groups": ["a"] * 11 + [None]}, "missing label in row 11"),
        ({"groups": ["a"] * 11 + [np.nan]}, "missing label in row 11"),
        ({"groups": pd.Series(["a"] * 11 + [None], dtype="category")}, "missing label in row 11"),
        ({"groups": ["a"] * 11 + [1]}, "cannot be sorted"),
        ({"B": pd.Series(B), "groups": pd.Series(LABELS)[::-1]}, "indexes of B and groups disagree"),
        ({"weights": np.ones(11)}, r"weights must have shape \(12,\)"),
        ({"weights": np.ones((2, 12)), "window": 5}, "weights must have shape"),
        ({"weights": 3 - np.arange(12)}, r"at least 0, but has -1 at \[4\]"),
        ({"noise_std": [1, 1]}, r"shape \(3,\)"),
        ({"noise_std": [1, -1, 1]}, "at least 0"),
        ({"noise_std": [0, 0, 0]}, "at least d = 1"),
        ({"noise_std": np.ones((12, 3)), "A": A * 1j}, "real data"),
        ({"exact_columns": [2]}, "positions in A"),
        ({"fit_intercept": 1}, "True or False"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.batched_tls(**{"A": A, "B": B} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbors": [[0, 1, 13]]}, r"neighbors\[0, 2\] is 13, which is out of range"),
        ({"neighbors": [[0, -2, 1]]}, "out of range"),
        ({"neighbors": [[0.0, 1.0]]}, "integers"),
        ({"neighbors": [0, 1, 2]}, "a row of indices"),
        ({"neighbors": [[0, 1]], "groups": LABELS}, "give one"),
        ({"points": B}, "at least 2 coordinates"),
        ({"points": A * 1j}, "must be real"),
    ],
)
def test_bad_planes(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.fit_plane(**{"points": A} | options)


def test_one_warning_counts_the_fits_that_are_not_ok():
    with pytest.warns(ft.AccuracyWarning, match="2 of 3 fits are not ok: 1 with too few rows.*1 with a NaN") as caught:
        fits = ft.batched_tls(A, np.append(B[:11], np.nan), groups=[0] + [1] * 6 + [2] * 5)
    assert (len(caught), caught[0].filename) == (1, __file__)
    assert fits.ok.tolist() == [False, True, False]
    assert "with too few rows (status 2)" in fits.summary()


def test_frames_keep_their_names_and_are_matched_by_them():
    table = pd.DataFrame({"u": A[:, 0], "v": A[:, 1], "y": B, "site": np.array(["west", "east"])[LABELS]})
    std = pd.Series({"y": 3.0, "u": 1.0, "v": 2.0})
    fits = ft.batched_tls(table[["u", "v"]], table.y, groups=table.site, noise_std=std, fit_intercept=True)
    east, frame = ft.tls(A[1::2], B[1::2], noise_std=[1, 2, 3], fit_intercept=True), fits.to_frame()
    assert frame.index.tolist() == fits.groups.tolist() == ["east", "west"]
    found = frame.loc["east", ["u", "v", "intercept", "v_stderr", "cost", "rows"]]
    np.testing.assert_allclose(found, [*east.x, east.intercept, east.stderr[1], east.cost, 6])
    assert f"{np.median(fits.x[:, 1]):.6g}" in fits.summary().splitlines()[-2]


def test_a_frame_of_several_axes_and_responses():
    fits = ft.batched_tls(*planted((2, 3, 9), 1, 2))
    assert fits.to_frame().loc[(1, 2), "B[1]:A[0]"] == fits.x[1, 2, 0, 1]


def test_distances():
    points = np.random.default_rng(0).standard_normal((4, 4, 3)) + 1e3
    planes, one = ft.fit_plane(points), ft.fit_plane(points[0].astype("f"))
    np.testing.assert_allclose(np.sum(planes.distance(points) ** 2, axis=1), planes.cost)
    np.testing.assert_allclose(planes.distance(planes.centroid + 2 * planes.normal), 2)
    np.testing.assert_allclose(np.sum(one.distance(points[0].astype("f")) ** 2), one.cost, 1e-5)
    named = pd.DataFrame(points[0], columns=list("xyz"))
    np.testing.assert_allclose(ft.fit_plane(named).distance(named[list("zxy")]), planes.distance(points)[0])
    with pytest.raises(ValueError, match="one point to a plane"):
        planes.distance(points[0, :3])


@pytest.mark.parametrize("result", [ft.batched_tls(A, B, groups=LABELS), ft.fit_plane(A, groups=LABELS)], ids=type)
def test_results_are_frozen_and_pickle_as_plain_values(result):
    stored = pickle.dumps(result)
    assert {word for _, word, _ in pickletools.genops(stored) if "ftls_gpu" in str(word)[:8]} == {"ftls_gpu"}
    np.testing.assert_equal(vars(pickle.loads(stored)), vars(result))
    with pytest.raises(ValueError, match="upgrade"):
        object.__new__(type(result)).__setstate__(result.__getstate__() | {"format": 99})
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.cost = 0


@pytest.mark.parametrize("layout", ["stack", "one", "groups", "window"])
def test_dask(layout):
    a, b = planted((10, 8) if layout == "stack" else (90,), 2)
    weights = np.random.default_rng(0).uniform(1, 2, b.shape)
    options = {"groups": {"groups": np.arange(90) ** 2 % 7}, "window": {"window": 40}}.get(layout, {})
    options |= {"weights": weights, "fit_intercept": True}
    lazy = ft.batched_tls(
        da.from_array(a, (4 if layout == "stack" else 25, *[1] * (a.ndim - 1))), da.from_array(b, 7), **options
    )
    for name, expected in vars(ft.batched_tls(a, b, **options)).items():
        if isinstance(expected, np.ndarray):
            np.testing.assert_allclose(getattr(lazy, name), expected, 1e-10, strict=True)


def test_integers(host):
    pixels = np.random.default_rng(0).integers(100, size=(5, 9, 3))
    expected = ft.fit_plane(pixels.astype(float)).axes
    for dtype in ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"):
        np.testing.assert_array_equal(ft.fit_plane(pixels.astype(dtype)).axes, expected, strict=True)


@pytest.mark.parametrize("layout", ["stack", "groups", "short windows", "long windows", "neighbours"])
def test_memory_beyond_the_results(host, layout):
    m, rng = 1_200_000, np.random.default_rng(0)
    C, index = rng.standard_normal((m, 3)), rng.integers(m, size=(m // 8, 16))
    labels, a, b = np.arange(m) // 100, C[:, :2], C[:, 2]
    solve = {
        "stack": lambda: ft.batched_tls(a.reshape(-1, 16, 2), b.reshape(-1, 16)),
        "groups": lambda: ft.batched_tls(a, b, groups=labels),
        "short windows": lambda: ft.batched_tls(a, b, window=250),
        "long windows": lambda: ft.batched_tls(a, b, window=m // 2),
        "neighbours": lambda: ft.fit_plane(C, neighbors=index),
    }[layout]
    with threadpoolctl.threadpool_limits(1):
        solve()
        tracemalloc.start()
        result = solve()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert result.ok.all()
    assert peak - kept < C.nbytes / 10


def test_a_small_call_needs_no_compiler():
    script = "import sys, ftls_gpu as ft; ft.batched_tls([1, 2, 4], [1, 2, 3], window=2); print('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"


def test_the_examples_in_the_manual_run():
    names, page = {}, (Path(__file__).parents[2] / "docs" / "batched.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    np.testing.assert_allclose(names["returns"]["hedge_ratio"], [np.nan] * 19 + [2] * 481, atol=0.35)
    np.testing.assert_allclose(names["gain"], 1.1, atol=0.06)
    np.testing.assert_allclose(names["normals"][:, 2], -1, atol=0.01)
