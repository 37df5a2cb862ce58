"""`ftls bench`: what it reports, and how it copes. No test looks at how long anything took."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from ftls_gpu._bench import peers, problems, reference, runner
from ftls_gpu._bench.arena import Arena, Settings
from ftls_gpu._bench.worker import CallError, Worker
from tests.oracle import Oracle
from tests.problems import conditioned, planted, sparse_planted

SETTINGS = Settings(False, 0.1, 1, 30.0, tuple(peers.KEYS), False)


def bench(ftls, *arguments):
    status, out, _ = ftls("bench", "--rounds", "1", *arguments)
    assert status == 0
    report = json.loads(Path("ftls-bench.json").read_text(), parse_constant=pytest.fail)
    return report, [{row["name"]: row for row in record["results"]} for record in report["problems"]], out


def test_the_default_run_reports_everything(ftls):
    report, (dense, sparse), out = bench(ftls, "--rows", "1500")
    assert set(dense) == {
        "thin SVD",
        "QR + SVD",
        "least squares",
        "svds",
        "Gram + eigh",
        "A.T @ A + eigh",
        "tls",
        "ftls",
    }
    assert set(sparse) == {"least squares", "svds", "svds of A and b", "Gram + eigh", "tls", "ftls"}
    for rows, record in zip((dense, sparse), report["problems"], strict=True):
        assert rows["tls"]["x_error"] < 1e-9
        assert 1 - 1e-9 < rows["ftls"]["cost_over_optimum"] <= 1.1
        assert all(row["right"] for name, row in rows.items() if name != "least squares")
        fastest = min(row["seconds"] for name, row in rows.items() if name not in ("tls", "ftls", "least squares"))
        assert rows["tls"]["speedup"] == pytest.approx(fastest / rows["tls"]["seconds"])
        assert {"reads", "peak_bytes", "first_call_seconds"} <= set(rows["tls"])
        assert "Gram" in [one["name"] for one in record["passes"]]
        assert record["title"] in out
    assert not dense["least squares"]["right"]
    assert dense["thin SVD"]["peak_bytes"] >= 1500 * 101 * 8
    assert report["versions"]["numpy"] == np.__version__
    assert Path("ftls-bench.png").read_bytes().startswith(b"\x89PNG")


def test_a_peer_that_is_wrong_sets_no_pace(ftls):
    np.savetxt("hard.csv", np.column_stack(conditioned(1e9, 300, 6)), delimiter=",")
    _, (rows,), _ = bench(ftls, "hard.csv", "--peers", "gram,svd", "--methods")
    assert (rows["Gram + eigh"]["right"], rows["tls"]["right"], rows["tls"]["peer"]) == (False, True, "thin SVD")
    assert "warned" in rows["tls gram"]["route"]


@pytest.mark.emulated
@pytest.mark.parametrize("flags", [("--dtype", "float32", "--order", "F", "--responses", "2"), ("--per-row", "2")])
def test_an_emulated_gpu_is_checked_but_never_timed(ftls, flags):
    report, (rows,), out = bench(ftls, "--device", "cuda", "--rows", "400", "--columns", "20", *flags)
    assert {row["status"] for row in rows.values()} == {"ok"}
    solvers = {"cuSOLVER gesvd", "cuSOLVER gesvdj", "cuSOLVER gesvda", "QR + SVD"} if "--order" in flags else set()
    assert {name for name, row in rows.items() if row["right"]} >= {*solvers, "Gram + eigh", "tls", "ftls"}
    assert not any(word in json.dumps(report["problems"]) + out for word in ("seconds", "times", "speed", "GB/s"))
    assert not Path("ftls-bench.png").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--rows", "0"), "--rows"),
        (("--rows", "50"), "more than the 100 columns"),
        (("--columns", "4", "--per-row", "5"), "--per-row"),
        (("--condition", "nan"), "--condition"),
        (("--peers", "magic"), "magic"),
        (("--full", "--columns", "3"), "--columns"),
        (("data.csv", "--rows", "9"), "not a file"),
        (("--output", "missing/out"), "missing"),
    ],
)
def test_bad_flags(ftls, flags, cause):
    assert cause in ftls.refusal("bench", *flags)


def test_the_module_is_the_command():
    done = subprocess.run([sys.executable, "-m", "ftls_gpu._bench", "--help"], capture_output=True, text=True)
    assert "--rows" in done.stdout


class Troubled(problems.Recipe):
    """Its worker has peers that misbehave."""

    def load(self):
        import time

        def applicable(C, n):
            return {
                "thin SVD": lambda *_: time.sleep(600),
                "QR + SVD": lambda *_: np.ones((2**25, 2**25)),
                "svds": lambda *_: os.kill(os.getpid(), signal.SIGKILL),
                "randomized_svd": lambda *_: 1 / 0,
                "Gram + eigh": peers.gram_eigh,
            }

        peers.applicable = applicable
        return super().load()


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_the_run_goes_on_past_peers_that_fail():
    record = runner.measure(Troubled(200, 3), Settings(False, 0.1, 1, 2.0, tuple(peers.KEYS), False), lambda *_: None)
    assert [row["status"] for row in record["results"]] == [
        "over the limit of 2 s",
        "out of memory",
        "out of memory (killed by the system)",
        "failed: division by zero",
        *["ok"] * 4,
    ]


def test_the_small_sizes_are_swept_and_drawn(ftls, monkeypatch):
    monkeypatch.setattr("ftls_gpu._bench.sizes.SWEEP_ROWS", [100])
    monkeypatch.setattr("ftls_gpu._bench.figures.COOL_DOWN", 0)
    monkeypatch.setattr("ftls_gpu._bench.figures._BURST_SECONDS", 0)
    checks = [f"--check={name}" for name in ("sizes", "sweep", "first-call")]
    status, out, _ = ftls("bench", "--rows", "1000", "--rounds", "1", *checks)
    assert status == 0
    assert all(words in out for words in ("70 x 2, intercept", "100 x 30, float32, Fortran order", "a first tls"))
    assert Path("ftls-bench.png").read_bytes().startswith(b"\x89PNG")


def test_bad_data_is_named():
    worker = Worker(problems.Given("x", np.array([[1.0], [np.nan]]), np.ones(2)), SETTINGS)
    with pytest.raises(CallError, match="row 1"):
        worker.ask("facts")
    worker.close()


@pytest.mark.parametrize(
    "problem",
    [
        lambda: planted(300, 6, 2, complex_=True),
        lambda: planted(60, 3, 1000),
        lambda: planted(600, 3, 300),
        lambda: planted(600, 300),
        lambda: sparse_planted(),
    ],
)
def test_the_peers_and_the_reference_agree_with_lapack(problem):
    A, B = problem()
    arena, oracle = Arena(problems.Given("x", A, B), SETTINGS), Oracle(A, B)
    right = reference.of(arena.host_c, oracle.n)
    assert oracle.sine(right.x, oracle.n) < 1e-11
    assert right.cost == pytest.approx(oracle.optimum())
    for name in arena.names():
        x = arena.calls[name]()
        if name == "least squares":
            assert np.allclose(x, np.linalg.lstsq(oracle.C[:, : oracle.n], oracle.C[:, oracle.n :])[0])
        elif name == "randomized_svd":
            assert oracle.cost(x) < 2 * oracle.optimum()
        elif not runner.is_ours(name):
            assert arena.judge(x.reshape(oracle.n, -1))["exact"], name


@pytest.mark.parametrize("condition", [1e4, 1e8])
def test_the_reference_does_not_square_the_condition(condition):
    oracle = Oracle(*conditioned(condition))
    assert oracle.sine(reference.of(oracle.C, 12).x, 12) < 1e-14 * condition


def test_the_reference_for_very_wide_sparse_data(monkeypatch):
    monkeypatch.setattr(reference, "_VERY_WIDE", 0)
    monkeypatch.delattr(reference, "_all")
    oracle = Oracle(*problems.sparse(2000, 120, 5, 0.1)[:2])
    assert oracle.sine(reference.of(scipy.sparse.csr_array(oracle.C), 120).x, 120) < 1e-11


def test_recipes_give_what_they_say():
    A, B = problems.Recipe(5000, 20, 3, condition=100, dtype="float32", order="F").load()
    assert (A.shape, B.shape, A.dtype, A.flags.f_contiguous) == ((5000, 20), (5000, 3), np.float32, True)
    assert np.linalg.cond(A) == pytest.approx(100, rel=0.1)
    A, _ = problems.Recipe(100, 20, per_row=7).load()
    assert scipy.sparse.issparse(A)
    assert set(np.count_nonzero(A.toarray(), axis=1)) == {7}


def test_the_check_of_measurements_agrees_with_odrpack_and_times_both():
    from ftls_gpu._bench import checks

    figures = list(checks.ALL["measurements"](2000, 1))
    assert sum("odrpack's time over ours" in figure.name for figure in figures) == 2
    assert all(figure.value > 0 for figure in figures)
