"""Workbooks, arrays, Parquet and Matrix Market: nothing that they hold is ignored in silence."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests.files import books
from tests.models.oracles import measured

A, b = measured(24, 2)
FRAME = pd.DataFrame({"u": A[:, 0], "v": A[:, 1], "y": b})
X = ft.tls(A, b).x


def test_older_and_open_workbooks(ftls):
    xlwt, _ = pytest.importorskip("xlwt"), pytest.importorskip("odf")
    FRAME.to_excel("book.ods", startrow=2, startcol=1, index=False)
    book = xlwt.Workbook()
    sheet = book.add_sheet("one")
    for i, row in enumerate([list(FRAME), *FRAME.to_numpy().tolist()]):
        for j, value in enumerate(row):
            sheet.write(i + 1, j + 2, value)
    book.save("book.xls")
    for name in "book.ods", "book.xls":
        assert_allclose(ftls.solve(name, "--response", 3)["x"], X)
    repeated = b'<table:table-row table:number-rows-repeated="900000000">'
    books.edited("book.ods", "huge.ods", lambda xml: xml.replace(b"<table:table-row>", repeated))
    assert "limit" in ftls.refusal("solve", "huge.ods")


def test_a_long_workbook(ftls):
    rows = np.random.default_rng(0).normal(size=(700, 2)).round(5)
    name = books.xlsx([[None, "t", "v"], *([None, *row] for row in rows.tolist()), [None, "Sum", 1]])
    found, notes = ftls.noted(name)
    assert (found["x"], "line 702" in notes) == (pytest.approx(ft.tls(*rows.T).x), True)


@pytest.mark.parametrize("flags", [(), ("--drop-missing",)])
def test_formulas_count_by_their_saved_values(ftls, flags):
    message = ftls.refusal("solve", books.xlsx([*books.ROWS, *[["=A2*2", "=B2*2"]] * 9]), *flags)
    assert "line 5, t: the formula has no saved value" in message
    saved = b'<row r="5"><c r="A5"><f>A2*2</f><v>3</v></c><c r="B5"><f t="shared" si="0"/><v>6</v></c></row>'
    assert ftls.solve(books.with_rows(saved), *flags)["rows"] == 4


def test_formatted_but_empty_cells_cost_nothing(ftls):
    far = b"".join(b'<row r="%d"><c r="XFD%d" s="0"/><c r="XFC%d"></c></row>' % (i, i, i) for i in range(5, 5000))
    assert ftls.solve(books.with_rows(far))["x"] == pytest.approx([2])


def test_further_arrays_are_named_or_reported(ftls):
    std = np.linspace(0.1, 0.2, 24)
    arrays = {"x": A[:, 0], "y": b, "s": std, "site": np.repeat(["p", "q"], 12), "gain": 3.0}
    np.savez("data.npz", **arrays, settings=np.array({"a": 1}))
    scipy.io.savemat("data.mat", {"run": arrays})
    for name in "data.npz", "data.mat":
        found, notes = ftls.noted(name)
        assert found["x"] == pytest.approx(ft.tls(A[:, 0], b).x)
        assert all(words in notes for words in ("'s'", "'site' (text)", "arrays gain"))
        found, notes = ftls.noted(name, "--noise-columns", "s,s")
        assert (found["x"], "'s'" in notes) == (pytest.approx(ft.tls(A[:, 0], b, noise_std=np.c_[std, std]).x), False)
        assert ftls.noted(name, "--group", "site")[0]["groups"] == ["p", "q"]


def test_arrays_with_other_names_need_a_response(ftls):
    np.savez("data.npz", out=b, design=A)
    assert "--response" in ftls.refusal("solve", "data.npz")
    assert_allclose(ftls.solve("data.npz", "--response", "out")["x"], X)


def test_what_follows_an_array_is_refused(ftls):
    with open("two.npy", "wb") as file:
        np.save(file, A)
        np.save(file, b)
    assert "followed by another array" in ftls.refusal("solve", "two.npy")
    with zipfile.ZipFile("two.zip", "w") as archive:
        archive.writestr("a.csv", "1,2")
        archive.writestr("b.csv", "1,2")
    assert "2 files: a.csv, b.csv" in ftls.refusal("solve", "two.zip")


@pytest.mark.parametrize("flags", [(), ("--stream",)])
def test_partition_keys_are_columns(ftls, flags):
    frame = FRAME.assign(level=np.repeat([1, 5, 10], 8), site=["a b", "c/d"] * 12)
    frame.to_parquet("parts", partition_cols=["site", "level"])
    found, notes = ftls.noted("parts", *flags)
    assert (found["predictors"], "'site' (text)" in notes) == (["u", "v", "level"], True)
    assert_allclose(found["x"], ft.tls(frame[["u", "v", "level"]], b).x)
    assert ftls.noted("parts", "--group", "site")[0]["groups"] == ["a b", "c/d"]


def test_linked_folders_are_followed_once(ftls):
    for folder, rows in ("set/own", FRAME[:9]), ("outside", FRAME[9:]):
        Path(folder).mkdir(parents=True)
        rows.to_parquet(f"{folder}/0.parquet")
    Path("set/link").symlink_to("../outside")
    assert_allclose(ftls.solve("set")["x"], X)
    Path("set/own/loop").symlink_to("..")
    assert "the same folder" in ftls.refusal("solve", "set")


def test_parquet_columns_are_not_lost(ftls):
    FRAME.assign(u=[*map(str, A[:-1, 0]), "lost"]).to_parquet("text.parquet")
    assert "column 'u' holds" in ftls.refusal("solve", "text.parquet")
    Path("set").mkdir()
    FRAME[["u", "y"]].to_parquet("set/0.parquet")
    FRAME.to_parquet("set/1.parquet")
    assert "has no column 'v'" in ftls.refusal("solve", "set")


def market(kind, size, body):
    Path("m.mtx").write_text(f"%%MatrixMarket matrix {kind} general\n% note\n{size}\n" + body.replace(";", "\n"))
    return "m.mtx"


def test_fortran_exponents(ftls):
    assert ftls.solve(market("array real", "2 2", "1.0D+00;+2d1;0.3D+01;6.E1"))["x"] == pytest.approx([3])


@pytest.mark.parametrize(
    ("kind", "size", "body"),
    [
        ("array real", "2 2", "1;2,5;3;4"),
        ("array real", "2 2", "1;2.5.1;3;4"),
        ("array real", "2 2", "1;2 7;3;4"),
        ("array integer", "2 2", "1;2.5;3;4"),
        ("coordinate real", "2 2 2", "1 1 1;2 2 4kg"),
        ("coordinate pattern", "2 2 2", "1 1;2 2 4"),
    ],
)
def test_the_rest_of_a_number_is_not_ignored(ftls, kind, size, body):
    assert "line 5 is" in ftls.refusal("solve", market(kind, size, body))
