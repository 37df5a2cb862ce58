import re
import sys

import pytest


@pytest.fixture(autouse=True)
def _fewer_rows(monkeypatch):
    monkeypatch.setattr("ftls_gpu._cli.demo._ROWS", 20_000)


def tables(out):
    """For each problem, the cost and the error of each solver."""
    rows = re.findall(r"^  (least squares|SVD|tls|ftls)\S*(?: eps\S+)? +(\S+) +(\S+) +\S+ ms", out, re.MULTILINE)
    return [
        {name: (float(cost), float(error)) for name, cost, error in rows[i : i + 4]} for i in range(0, len(rows), 4)
    ]


def test_the_demo_bears_out_what_it_says(ftls):
    status, out, err = ftls("demo")
    assert (status, err, len(tables(out))) == (0, "", 2)
    for table in tables(out):
        assert table["tls"][0] == table["SVD"][0] < table["least squares"][0]
        assert table["ftls"][0] <= 1.1 * table["SVD"][0]
        assert table["tls"][1] < table["least squares"][1] / 2


def test_without_scikit_learn_it_names_the_extra(ftls, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    status, out, _ = ftls("demo")
    assert (status, len(tables(out))) == (0, 1)
    assert "[demo]" in out
