"""Text files, as programs and people write them."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.oracle import Oracle

CLEAN = "u,v,y\n1.5,2,3.1\n-2,0.25,-1.5\n3,1e1,12\n4,-1,3.5\n"
BODY = CLEAN.partition("\n")[2]
C = np.array([[1.5, 2, 3.1], [-2, 0.25, -1.5], [3, 10, 12], [4, -1, 3.5]])
X = Oracle(C[:, :2], C[:, 2]).x()[:, 0]

SPELLINGS = {
    "clean": CLEAN,
    "no header": BODY,
    "no last line end": CLEAN.strip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "tabs and spaces": BODY.replace(",", " \t").replace("\t-", " -").replace("\t1e", "1e"),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "quoted, with tabs": "".join('"' + line.replace(",", '"\t"') + '"\n' for line in BODY.splitlines()),
    "names with other delimiters": '"u, in m",v;w,y z\n' + BODY,
    "a name of two lines": '"u\n(m)",v,y\n' + BODY,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "comments": "# made, by; hand\n" + CLEAN + "#end\n",
    "byte-order mark": "\ufeff" + BODY,
    "UTF-16": BODY.encode("utf-16"),
    "UTF-32": BODY.encode("utf-32"),
    "code page": ("µ,é,°C\n" + BODY).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
}


def saved(contents):
    Path("data.csv").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return "data.csv"


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_fit(ftls, spelling):
    assert_allclose(ftls.solve(saved(SPELLINGS[spelling]))["x"], X)


@pytest.mark.parametrize(
    ("contents", "cause", "flags"),
    [
        ("Run 7\n" + CLEAN, "pass --skip-rows 1", ["--skip-rows", 1]),
        ("u,2020,2021\n" + BODY, "pass --header", ["--header"]),
        ("u,v,y\nm,m,kg\n" + BODY, "line 2, u: 'm' is not", ["--skip-rows", 2]),
        ("a,b,c,d\n" + "".join(f"P{line}\n".replace("P", "P,") for line in BODY.split()), "'P'", ["--predictors=b,c"]),
        ("".join(f"P,{line}\n" for line in BODY.split()), "line 1, column 1: 'P'", ["--predictors=2,3"]),
        (",u,v,y\n" + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.split())), "no name", ["--predictors=u,v"]),
    ],
)
def test_a_refusal_is_settled_by_a_flag(ftls, contents, cause, flags):
    assert cause in ftls.refusal("solve", saved(contents))
    assert_allclose(ftls.solve("data.csv", *flags)["x"], X)


def test_a_header_of_column_numbers_is_pointed_out(ftls):
    status, _, err = ftls("solve", saved("0,1,2\n" + BODY))
    assert status == 0
    assert "--header" in err
    assert_allclose(ftls.solve("data.csv", "--header")["x"], X)
    assert not np.allclose(ftls.solve("data.csv", "--no-header")["x"], X)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ("", "has no data"),
        ("u,v,y\n", "no rows of numbers"),
        (CLEAN + "1,,3\n", "line 6, v: the cell is empty"),
        (CLEAN + "1,2,\n", "line 6 has 2 values but line 1 has 3"),
        (CLEAN + "1,2,3,4\n", "line 6 has 4 values"),
        (CLEAN + "\n1,NaN,3\n", "line 7, v: 'nan' is not a finite number"),
        (CLEAN + "1,2,1e999\n", "line 6, y: 'inf'"),
        (CLEAN + "#N/A,2,3\n", "line 6, u: '#N/A'"),
        (CLEAN + "#DIV/0!,2,3\n", "line 6, u: '#DIV/0!'"),
        ("1,,3\n" + BODY, "line 1"),
        (CLEAN.replace(",", ";").replace(".", ","), "decimal point"),
        (BODY.replace(",", "\t").replace(".", ","), "line 1"),
        (CLEAN + '"' + BODY * 5000, "quote"),
        (b"PAR1\0\0\x15", "is not UTF-8 text"),
        ("1\n2\n3\n", "no column left for A"),
    ],
    ids=lambda value: repr(value)[-20:],
)
def test_a_bad_table_is_refused_with_its_cause(ftls, contents, cause):
    assert cause in ftls.refusal("solve", saved(contents))
