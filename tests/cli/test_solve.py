import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests import problems
from tests.oracle import Oracle

A, b = problems.planted(2000, 3)
C = np.column_stack([A, b])
ORACLE = Oracle(A, b)

WRITERS = {
    "C.npy": lambda path: np.save(path, C),
    "single.npz": lambda path: np.savez_compressed(path, data=C),
    "AB.npz": lambda path: np.savez(path, B=b, A=A),
    "Ab.npz": lambda path: np.savez(path, A=A, b=b[:, None]),
    "Xy.npz": lambda path: np.savez(path, X=A, y=b),
    "unnamed.npz": lambda path: np.savez(path, A, b),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csc_array(C)),
    "C.mat": lambda path: scipy.io.savemat(path, {"C": C}),
    "Ab.mat": lambda path: scipy.io.savemat(path, {"A": scipy.sparse.csc_array(A), "b": b}, do_compression=True),
    "records.npy": lambda path: np.save(path, np.rec.fromarrays(C.T, names="u,v,w,y")),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, C),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(C)),
    "savetxt.txt": lambda path: np.savetxt(path, C, header="a comment"),
}


@pytest.fixture
def table(ftls):
    np.savetxt("table.csv", C, delimiter=",", header="[red],$x$,größe,y", comments="", encoding="utf-8")
    return "table.csv"


@pytest.mark.parametrize("name", WRITERS)
def test_formats(ftls, name):
    WRITERS[name](name)
    for module in gzip, bz2, lzma:
        Path(module.__name__).write_bytes(module.compress(Path(name).read_bytes()))
    with zipfile.ZipFile("zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(name, f"folder/{name}")
        archive.writestr(f"__MACOSX/folder/._{name}", "")
    for path in (name, "gzip", "bz2", "lzma", "zip"):
        answer = ftls.solve(path)
        assert list(answer)[:5] == ["x", "cost", "rank", "method", "device"]
        assert_allclose(answer["x"], ORACLE.x()[:, 0], strict=True)
        assert (answer["cost"], answer["rank"]) == (pytest.approx(ORACLE.optimum()), 3)


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith(".txt")])
def test_a_file_cut_short_is_refused(ftls, name):
    WRITERS[name](name)
    whole = Path(name).read_bytes()
    for contents in (whole[: len(whole) // 2], whole[:150], gzip.compress(whole)[:200]):
        Path(name).write_bytes(contents)
        assert f"{name} cannot be read" in ftls.refusal("solve", name)


def test_b_in_a_second_file(ftls):
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(A))
    np.savetxt("b.txt", b, header="the response", comments="")
    np.save("B.npy", np.column_stack([b, b**2]))
    assert_allclose(ftls.solve("A.mtx", "b.txt")["x"], ORACLE.x()[:, 0])
    assert_allclose(ftls.solve("A.mtx", "B.npy")["x"], Oracle(A, np.load("B.npy")).x())
    assert_allclose(ftls.solve("A.mtx", "B.npy", "--response", 1)["x"], ORACLE.x()[:, 0])


@pytest.mark.parametrize(
    ("flags", "left", "right"),
    [
        (["--response", "[red]"], [1, 2, 3], 0),
        (["--response", "y, 2"], [0, 2], [3, 1]),
        (["--response", "4", "--response", "größe"], [0, 1], [3, 2]),
        (["--predictors", "3,$x$"], [2, 1], 3),
    ],
)
def test_choosing_columns(ftls, table, flags, left, right):
    assert_allclose(ftls.solve(table, *flags)["x"], Oracle(C[:, left], C[:, right]).x().squeeze())


def test_choosing_columns_of_an_array(ftls):
    np.save("C.npy", C)
    assert_allclose(ftls.solve("C.npy", "--response", 2)["x"], Oracle(C[:, [0, 2, 3]], C[:, 1]).x()[:, 0])


def test_the_summary_has_the_names_as_they_are(ftls, table):
    status, out, _ = ftls("solve", table)
    rows = dict(line.split()[:2] for line in out.splitlines()[-3:])
    assert (status, list(rows)) == (0, ["[red]", "$x$", "größe"])
    assert_allclose(list(map(float, rows.values())), ORACLE.x()[:, 0], rtol=1e-7)


def test_solver_flags(ftls, table):
    assert ftls.solve(table, "--method", "svd")["method"] == "svd"
    assert_allclose(ftls.solve(table, "--rank", 2)["x"], ORACLE.x(2)[:, 0])
    assert_allclose(ftls.solve(table, "--lam", ORACLE.values[1:3].mean())["x"], ORACLE.x(2)[:, 0])
    sketched = ftls.solve(table, "--eps", 0.2, "--method", "leverage", "--seed", 4)
    assert_allclose(sketched["x"], ft.ftls(A, b, eps=0.2, method="leverage", rng=4).x)


@pytest.mark.parametrize(("flags", "cost"), [([], 9), (["--nongeneric", "split"], 1), (["--eps", 0.1], 1)])
def test_a_warning_is_one_line_and_leaves_the_json_whole(ftls, flags, cost):
    np.savez("toy.npz", *problems.paper_toy())
    status, out, err = ftls("solve", "toy.npz", "--json", *flags)
    assert (status, json.loads(out)["cost"]) == (0, pytest.approx(cost, rel=0.1))
    assert len(err.splitlines()) == 1
    assert err.startswith("ftls: warning: the problem is nongeneric")


def test_json_stays_valid_for_complex_data_and_a_cost_that_overflows(ftls):
    np.savez("data.npz", 1e200 * A, 1e200j * b)
    answer = ftls.solve("data.npz")
    assert_allclose(answer["x"]["imag"], ORACLE.x()[:, 0])
    assert_allclose(answer["x"]["real"], 0, atol=1e-12)
    assert answer["cost"] is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "required"),
        ("fit", "invalid choice"),
        ("solve", "FILE"),
        ("solve missing.csv", "missing.csv: No such file"),
        ("solve .", ".: "),
        ("solve table.csv --unknown", "unrecognized"),
        ("solve table.csv --eps much", "--eps"),
        ("solve table.csv --eps 0", "greater than 0"),
        ("solve table.csv --rank 9", "from 0 to n = 3"),
        ("solve table.csv --skip-rows -1", "whole number"),
        ("solve table.csv --method leverage", "--eps"),
        ("solve table.csv --response z", "no column 'z'; give a number from 1 to 4, or one of '[red]'"),
        ("solve table.csv --response 0", "from 1 to 4"),
        ("solve table.csv --response y,4", "'y' twice"),
        ("solve table.csv --predictors y", "both A and B"),
        ("solve table.csv --response 1,2,3,4", "no column left"),
        ("solve table.csv short.npy", "2000 rows but B has 5"),
        ("solve cube.npy", "3 dimensions"),
        ("solve words.npy", "text"),
        ("solve objects.npy", "objects.npy cannot be read"),
        ("solve holes.npy", "row 1"),
        ("solve odd.npz", "it holds p, q"),
        ("solve pair.npz short.npy", "too many matrices"),
        ("solve book.xlsx", "save it as CSV"),
    ],
)
def test_mistakes(ftls, table, arguments, cause):
    np.save("short.npy", b[:5])
    np.save("cube.npy", np.ones((2, 2, 2)))
    np.save("words.npy", np.array([["a", "b"]]))
    np.save("objects.npy", np.array([[1, None]]))
    np.save("holes.npy", [[1, 2], [np.nan, 3]])
    np.savez("odd.npz", p=A, q=b)
    np.savez("pair.npz", A, b)
    with zipfile.ZipFile("book.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "")
    assert cause in ftls.refusal(*arguments.split())


@pytest.mark.parametrize("name", ["savetxt.txt", "C.npy", "Xy.npz"])
def test_standard_input(ftls, monkeypatch, name):
    WRITERS[name](name)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(Path(name).read_bytes()))))
    assert_allclose(ftls.solve("-")["x"], ORACLE.x()[:, 0])


@pytest.mark.skipif(not Path("/dev/stdin").exists(), reason="needs /dev/stdin")
@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_in_a_pipeline(table, name):
    command = [sys.executable, "-m", "ftls_gpu", "solve", name, "--json"]
    done = subprocess.run(command, input=Path(table).read_bytes(), capture_output=True, check=True)
    assert_allclose(json.loads(done.stdout)["x"], ORACLE.x()[:, 0])
