"""pandas and Polars."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests.models.oracles import measured

A, b = measured(40)
COLUMNS = {"mass": A[:, 0], "[red]": A[:, 1], "$x$": A[:, 2], "load": b}
NAMES = list(COLUMNS)[:3]


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame])
def frame(request):
    return request.param


def test_names_reach_the_summary_and_choose_exact_columns(frame):
    table = frame(COLUMNS)
    fit = ft.tls(table[NAMES], table["load"], exact_columns=["[red]"], fit_intercept=True)
    assert_allclose(fit.x, ft.tls(A, b, exact_columns=[1], fit_intercept=True).x)
    assert all(name in fit.summary() for name in COLUMNS)
    assert_allclose(fit.predict(table[NAMES[::-1]]), A @ fit.x + fit.intercept)
    with pytest.raises(ValueError, match=r"'mass', '\[red\]'.*got 'volume'"):
        ft.tls(table[NAMES], table["load"], exact_columns="volume")


@pytest.mark.parametrize("values", [[*A[:7, 0], None, *A[8:, 0]], [*range(7), None, *range(32)]])
def test_a_missing_value_is_named(frame, values):
    table = frame(COLUMNS | {"[red]": values})
    with pytest.raises(ValueError, match=r"missing value .* row 7 .*column '\[red\]'"):
        ft.tls(table[NAMES], table["load"])


@pytest.mark.parametrize("entry", ["high", datetime.date(2020, 1, 1)])
def test_a_column_of_other_things_is_named(frame, entry):
    table = frame(COLUMNS | {"$x$": [entry] * 40})
    with pytest.raises(TypeError, match=r"row 0, column '\$x\$'"):
        ft.tls(table[NAMES], table["load"])


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "float64[pyarrow]", "object", "category", "Sparse[float]"])
def test_other_types_of_pandas(dtype):
    table = pd.DataFrame(COLUMNS, index=[f"s{i}" for i in range(40)]).round()
    expected = ft.tls(table[NAMES].to_numpy(), b).x
    assert_allclose(ft.tls(table.astype({"mass": dtype})[NAMES], b).x, expected)
    table.loc["s5", "mass"] = None
    with pytest.raises(ValueError, match=r"row 5 .*labelled s5.*'mass'"):
        ft.tls(table.astype({"mass": dtype})[NAMES], b)


def test_single_precision_is_kept(frame):
    table = frame({name: values.astype("f") for name, values in COLUMNS.items()})
    assert ft.tls(table[NAMES], table["load"]).x.dtype == np.float32


def test_indexes_must_agree():
    table = pd.DataFrame(COLUMNS)
    shuffled = table["load"].iloc[[0, 1, 3, 2, *range(4, 40)]]
    with pytest.raises(ValueError, match="A and B disagree: row 2 is labelled 2 in A but 3 in B"):
        ft.tls(table[NAMES], shuffled)
    with pytest.raises(ValueError, match="A and weights disagree"):
        ft.ftls(table[NAMES], table["load"], weights=shuffled.abs())


def test_errors_with_names_go_by_name():
    table, std = pd.DataFrame(COLUMNS), pd.Series([1.0, 2, 3, 4], index=list(COLUMNS))
    expected = ft.tls(A, b, noise_std=[1, 2, 3, 4]).x
    covariance = pd.DataFrame(np.diag(std**2), index=std.index, columns=std.index).iloc[::-1, ::-1]
    for model in ({"noise_std": std[::-1]}, {"noise_cov": covariance}, {"noise_std": (0 * table + std).iloc[:, ::-1]}):
        assert_allclose(ft.tls(table[NAMES], table["load"], **model).x, expected)
    with pytest.raises(ValueError, match="is labelled"):
        ft.tls(table[NAMES], table["load"], noise_std=std.rename({"mass": "weight"}))
