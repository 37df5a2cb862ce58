"""No sketch, however unlucky, can make `tls` accept a wrong answer."""

import warnings

import numpy as np
import pytest

import ftls_gpu as ft
from ftls_gpu._backends.problem import Problem
from ftls_gpu._solvers.solution.fit import Fit
from tests import problems
from tests.harness import attempt, only
from tests.oracle import Oracle


def with_a_lone_column(A, B, energy):
    """A first column that lies in two rows of its own, and so is a singular vector that no iteration comes upon."""
    lone = np.zeros((len(A) + 2, 1))
    lone[-2:] = np.sqrt(energy / 2)
    return np.hstack([lone, np.pad(A, ((0, 2), (0, 0)))]), np.pad(B.reshape(len(A), -1), ((0, 2), (0, 0)))


def distort(monkeypatch, columns, factor):
    """Have every sketch see these columns apart from the others, and so many times as long as they are."""

    def sketch(problem, sketcher, original=Problem.sketch):
        found = np.array(original(problem, sketcher))
        norms = np.sqrt(problem.column_norms())
        found[: len(columns)] = found[:, columns] = 0
        found[range(len(columns)), columns] = factor * norms[columns]
        return found

    monkeypatch.setattr(Problem, "sketch", sketch)


@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("factor", [1.5, 3, 100])
def test_a_sketch_that_overstates_the_weakest_direction_proves_nothing(host, monkeypatch, dtype, factor):
    A, b = problems.planted(6000, 60)
    A, b = (M.astype(dtype) for M in with_a_lone_column(A, b, 0.9 * Oracle(A, b).optimum()))
    distort(monkeypatch, [0], factor)
    assert not isinstance(attempt("refined sketch", A, b)[0], Fit)
    only(monkeypatch, "refined sketch", "LOBPCG", "QR")
    with pytest.warns(ft.NongenericWarning):
        fit = ft.tls(A, b)
    assert fit.rank == 60
    Oracle(A, b).check_exact(fit)


@pytest.mark.parametrize("factor", [0.7, 1.5])
def test_an_unlucky_sketch_still_serves_where_there_is_a_gap(monkeypatch, factor):
    A, b = problems.planted(6000, 60)
    A, b = with_a_lone_column(A, b, 200 * Oracle(A, b).optimum())
    distort(monkeypatch, [0], factor)
    only(monkeypatch, "refined sketch")
    Oracle(A, b).check_exact(ft.tls(A, b))


@pytest.mark.parametrize("n", [12, 300])
@pytest.mark.parametrize("end", ["small", "large"])
def test_lobpcg_does_not_miss_a_direction_that_its_sketch_hides(monkeypatch, end, n):
    A, B = problems.conditioned(30, 2500, n, 2, ratio=3)
    rank, energy, factor = (n - 1, 0.01, 1e3) if end == "small" else (3, 2000, 0)
    A, B = with_a_lone_column(A, B, energy)
    distort(monkeypatch, [0], factor)
    only(monkeypatch, "LOBPCG", "QR")
    Oracle(A, B).check_exact(ft.tls(A, B, rank=rank))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = ft.tls(A, B, rank=rank, method="iterative")
    if not any(warning.category is ft.AccuracyWarning for warning in caught):
        Oracle(A, B).check_exact(fit)


def test_two_rows_of_a_rare_column_in_one_bucket(monkeypatch):
    rng, m, n, sketchers = np.random.default_rng(3), 20_000, 60, []
    true, x = rng.standard_normal((m, n)), rng.standard_normal(n) / n**0.5 * (np.arange(n) > 0)
    A, b = np.float32(true), np.float32(true @ x + rng.standard_normal(m) * (4.4 / m) ** 0.5)
    only(monkeypatch, "refined sketch", "QR")
    monkeypatch.setattr("ftls_gpu._sketch.operators.COUNTSKETCH_MIN_ROWS", 0)
    monkeypatch.setattr(Problem, "sketch", lambda p, s, original=Problem.sketch: sketchers.append(s) or original(p, s))
    ft.tls(A, b)
    buckets, signs = (field[:, 0] for field in sketchers[0].entries(0, m))
    rows = np.flatnonzero((buckets == buckets[0]) & (signs == signs[0]))[:8]
    A[:, 0] = A[rows] = b[rows] = 0
    A[rows, 0], b[rows] = 0.5, 1e-3
    Oracle(A, b).check_exact(ft.tls(A, b))
