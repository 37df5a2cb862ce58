"""The flags of the error models, other formats, and the plot."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests.models.oracles import covariance, measured

A, b = measured(30, 2)
W, S = np.arange(30.0) % 3, np.linspace(0.1, 0.3, 30)
TABLE = pd.DataFrame({"w": W, "[red]": A[:, 0], "$x$": A[:, 1], "y": b, "s": S})
PLAIN = ("--predictors", "[red],$x$", "--response", "y")


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ((*PLAIN, "--intercept"), {"fit_intercept": True}),
        ((*PLAIN, "--exact-columns", "3"), {"exact_columns": [1]}),
        ((*PLAIN, "--weights", "w", "--noise-std", "1,2,0.5"), {"weights": W, "noise_std": [1, 2, 0.5]}),
        ((*PLAIN, "--noise-cov", "cov.csv"), {"noise_cov": covariance(3)}),
        (("--weights", "1", "--noise-columns", "s,0,s"), {"weights": W, "noise_std": np.outer(S, [1, 0, 1])}),
        ((*PLAIN, "--noise-columns=5,5,5", "--noise-kind=precision"), {"noise_std": np.outer(S**-0.5, [1, 1, 1])}),
    ],
)
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.emulated)])
def test_each_model_has_its_flags(ftls, flags, model, device):
    TABLE.to_csv("data.csv", index=False)
    np.savetxt("cov.csv", covariance(3), delimiter=",")
    found, fit = ftls.solve("data.csv", "--device", device, *flags), ft.tls(A, b, **model)
    for name in ("x", "intercept", "cost", "stderr", "intercept_stderr", "residual_variance"):
        assert_allclose(found[name], getattr(fit, name))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--noise-std", "1,2"), "needs 3 entries"),
        (("--noise-std", "s,s,s"), "--noise-columns"),
        (("--noise-std=1,-2,1",), "at least 0"),
        (("--noise-kind", "std"), "needs that flag"),
        (("--exact-columns", "y"), "not a predictor"),
        (("--weights", "w,s"), "one column"),
        (("--noise-columns", "w,w,w", "--noise-kind", "precision"), "inf in row 0"),
        (("--plot", "fit.doc"), ".png"),
        (("--plot", "missing/fit.png"), "no folder"),
        (("--encoding", "klingon"), "klingon"),
        (("--delimiter", "ab"), "one character"),
    ],
)
def test_bad_flags(ftls, flags, cause):
    TABLE.to_csv("data.csv", index=False)
    assert cause in ftls.refusal("solve", "data.csv", *PLAIN, *flags)


def test_yorks_line_from_the_file(ftls, public_data):
    flags = ("--intercept", "--noise-columns", "w_x,w_y", "--noise-kind", "precision", "--plot")
    found = ftls.solve(public_data / "pearson_york.csv", *flags)
    assert_allclose([found["intercept"], *found["x"]], [5.479910224, -0.480533407], rtol=1e-8)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_names_are_printed_and_drawn_as_they_are(ftls):
    TABLE.rename(columns={"y": r"$\oops$"}).to_csv("data.csv", index=False)
    status, out, _ = ftls("solve", "data.csv", "--predictors", "2,3", "--response", "4", "--plot", "fit.svg")
    assert status == 0
    assert all(name in out for name in ("[red]", "$x$", r"$\oops$"))
    assert r"$\oops$ less the fit" in Path("fit.svg").read_text()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet(f"run {len(book.worksheets)}")
        for row in rows:
            sheet.append(row)
    book.save("data.xlsx")
    return "data.xlsx"


ROWS = [["u", "v", "y"], *np.column_stack([A, b]).tolist()]


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        ROWS[1:],
        [["Results of 3 May"], [], *([None, *row] for row in ROWS[:9]), [], *([None, *row] for row in ROWS[9:])],
        [[str(row[0]).replace(".", ","), *row[1:]] for row in ROWS],
    ],
)
def test_workbooks(ftls, rows):
    assert_allclose(ftls.solve(workbook(rows))["x"], ft.tls(A, b).x)


def test_what_is_wrong_with_a_workbook(ftls):
    assert "'run 1', 'run 2'; choose one with --sheet" in ftls.refusal("solve", workbook(ROWS[:5], ROWS))
    assert_allclose(ftls.solve("data.xlsx", "--sheet", "run 2")["x"], ft.tls(A, b).x)
    assert "no table in 'run 1'" in ftls.noted(workbook([["Read me"], ["version", 2]], ROWS))[1]
    dated = [*ROWS[:4], [1, datetime.date(2020, 1, 2), 3], *ROWS[4:]]
    assert "line 5, v: '2020-01-02" in ftls.refusal("solve", workbook(dated))
    Path("data.xlsx").write_bytes(Path("data.xlsx").read_bytes()[:900])
    assert "cannot be read" in ftls.refusal("solve", "data.xlsx")


def test_parquet(ftls):
    table = TABLE.assign(name="a").set_index(TABLE.index * 2 + TABLE.index**2)
    table.drop(columns=["w", "s", "name"]).to_parquet("one.parquet", row_group_size=7)
    Path("parts").mkdir()
    Path("parts/_SUCCESS").touch()
    for part in range(11):
        table.iloc[3 * part : 3 * part + 3].to_parquet(f"parts/part.{part}.parquet")
    for arguments in (["one.parquet"], ["parts", *PLAIN]):
        assert_allclose(ftls.solve(*arguments)["x"], ft.tls(A, b).x)
    assert "left out 'name' (text)" in ftls.noted("parts")[1]
    assert "column 'name' holds" in ftls.refusal("solve", "parts", "--response", "name")

    table.iloc[12, 2] = None
    table.to_parquet("one.parquet", row_group_size=7)
    assert "row 12 (counting from 0), $x$: the value is missing" in ftls.refusal("solve", "one.parquet", *PLAIN)
    assert "left out 1 of" in ftls("solve", "one.parquet", *PLAIN, "--drop-missing")[2]
