"""Known answers on public data: from the UCI repository, the Harwell-Boeing collection, SLICOT and Pearson."""

import json

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu._cli import main
from tests.oracle import Oracle

TABLES = {
    "airfoil_self_noise.dat": ({}, 0.1014829606),
    "winequality-red.csv": ({"delimiter": ";", "skiprows": 1}, 0.9316565738),
    "winequality-white.csv": ({"delimiter": ";", "skiprows": 1}, 1.853990872),
    "Folds5x2_pp.csv": ({"delimiter": ",", "skiprows": 1}, 41151.58082),
}
SURVEYS = {"illc1033": 5.218437194e-09, "well1850": 6.237000275e-09}


def table(folder, name):
    C = np.loadtxt(folder / name, encoding="utf-8-sig", **TABLES[name][0])
    return C[:, :-1], C[:, -1]


def command(capsys, *arguments):
    assert main(["solve", "--json", "--device", "cpu", *map(str, arguments)]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("name", TABLES)
def test_nearly_nongeneric_tables_are_not_truncated(public_data, backend, exact_method, name):
    A, b = table(public_data, name)
    fit = backend.tls(A, b, method=exact_method)
    assert (fit.rank, fit.cost) == (A.shape[1], pytest.approx(TABLES[name][1], rel=1e-9))
    Oracle(A, b).check_exact(fit)


@pytest.mark.parametrize("name", TABLES)
def test_tables_sketched(public_data, sketched_method, name):
    A, b = table(public_data, name)
    assert max(ft.ftls(A, b, method=sketched_method, rng=seed).cost for seed in range(20)) <= 1.1 * TABLES[name][1]


@pytest.mark.parametrize("name", SURVEYS)
@pytest.mark.parametrize("method", ["auto", "qr", "iterative", "svd"])
def test_sparse_surveys(public_data, host, method, name):
    A, B = (scipy.io.mmread(public_data / f"{name}{part}.mtx.gz", spmatrix=False) for part in ("", "_rhs1"))
    fit = host.tls(A, B, method=method)
    assert fit.cost == pytest.approx(SURVEYS[name], rel=1e-8, abs=0)
    Oracle(A, B).check_exact(fit)


@pytest.mark.parametrize("method", ["auto", "qr", "iterative", "svd"])
def test_collinear_building_data_is_truncated(public_data, backend, method):
    C = np.loadtxt(public_data / "ENB2012_data.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    with pytest.warns(ft.NongenericWarning):
        fit = backend.tls(C[:, :8], C[:, 8:], method=method)
    assert fit.rank == 7
    assert_allclose(fit.x, Oracle(C[:, :8], C[:, 8:]).x(7), rtol=1e-7)


def test_slicots_example(public_data, backend, exact_method):
    C = np.loadtxt(public_data / "MB02MD.dat", skiprows=3)
    fit = backend.tls(C[:, :3], C[:, 3], method=exact_method)
    assert fit.rank == 3
    assert_allclose(fit.x, [0.5003, 0.8003, 0.2995], atol=5e-5)


def test_pearsons_line(public_data, backend, exact_method):
    points = np.genfromtxt(public_data / "pearson_york.csv", delimiter=",", names=True)
    x, y = points["x"], points["y"]
    (slope,) = backend.tls(x - x.mean(), y - y.mean(), method=exact_method).x
    assert (y.mean() - slope * x.mean(), slope) == pytest.approx((5.7840437745, -0.5455611975), abs=1e-9)


def test_the_command_reads_the_files_as_published(public_data, capsys):
    for name, (_, cost) in TABLES.items():
        assert command(capsys, public_data / name)["cost"] == pytest.approx(cost, rel=1e-9)
    surveyed = command(capsys, public_data / "illc1033.mtx.gz", public_data / "illc1033_rhs1.mtx.gz")
    assert surveyed["cost"] == pytest.approx(SURVEYS["illc1033"], rel=1e-8, abs=0)
    assert command(capsys, public_data / "ENB2012_data.csv", "--response", "9,10")["rank"] == 7
    slicot = command(capsys, public_data / "MB02MD.dat", "--skip-rows", 3)
    assert_allclose(slicot["x"], [0.5003, 0.8003, 0.2995], atol=5e-5)


# The paper's costs at ρ = 0.9, 0.6, 0.3 and 0.1. It rounds Airfoil's to 0.10.
PAPERS_TABLE = {
    "airfoil_self_noise.dat": [0.1015] * 4,
    "winequality-red.csv": [0.93, 0.94, 0.95, 0.99],
    "winequality-white.csv": [1.857, 1.858, 1.864, 1.885],
}


@pytest.mark.parametrize("name", PAPERS_TABLE)
def test_the_papers_table(public_data, name):
    A, b = table(public_data, name)
    for density, cost in zip((0.9, 0.6, 0.3, 0.1), PAPERS_TABLE[name], strict=True):
        size = round(density * len(A))
        costs = [ft.ftls(A, b, method="leverage", sketch_size=size, rng=seed).cost for seed in range(41)]
        assert np.median(costs) <= 1.03 * cost
