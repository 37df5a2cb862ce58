"""What a call on a GPU is made of, counted on the stand-in: waits, launches and temporaries. And each card's plan."""

import functools

import numpy as np
import pytest

import ftls_gpu as ft
from ftls_gpu._backends.cuda import card
from ftls_gpu._bench import problems
from ftls_gpu._inputs.door import problem_of
from ftls_gpu._solvers.exact import auto
from ftls_gpu._solvers.request import Request
from tests.harness import Cuda

pytestmark = pytest.mark.emulated

EMULATED = Cuda("emulated")
CARDS = ["T4", "RTX 4090", "A100", "H100"]
FTLS = functools.partial(ft.ftls, rng=0)


def with_a_model(A, b):
    return ft.tls(A, b, fit_intercept=True, weights=with_a_model.weights, noise_std=np.linspace(1, 2, A.shape[1] + 1))


def counted(machine, name, call, recipe):
    """Waits, launches, and the bytes of new arrays over those of the data."""
    host = recipe.load()
    data = [EMULATED.put(matrix) for matrix in host]
    with_a_model.weights = EMULATED.put(np.arange(recipe.rows) % 3.0)
    machine.reset()
    machine.card = name
    call(*data)
    return machine.waits, machine.operations, machine.allocated / sum(map(problems.nbytes, host))


def within(counts, *budgets):
    print(counts)
    assert all(count <= budget for count, budget in zip(counts, budgets, strict=True)), counts


def test_leverage_scores(machine):
    within(
        counted(machine, "A100", lambda A, _: ft.leverage_scores(A, rng=0), problems.Recipe(90_000, 50)), 2, 25, 0.25
    )
    assert machine.bytes_to_host <= 16


def test_the_papers_algorithm(machine):
    call = functools.partial(FTLS, method="leverage")
    within(counted(machine, "A100", call, problems.Recipe(100_000, 47)), 10, 80, 0.25)
    assert machine.bytes_to_host < 3 * 8 * 48**2


@pytest.mark.parametrize("name", ["T4", "A100"])
@pytest.mark.parametrize(("call", "budgets"), [(ft.tls, (3, 15)), (with_a_model, (5, 25))], ids=["plain", "model"])
def test_narrow_data(machine, name, call, budgets):
    within(counted(machine, name, call, problems.Recipe(700_001, 10)), *budgets, 0.05)


@pytest.mark.parametrize("name", ["T4", "A100"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("dtype", "order"), [("float64", "C"), ("float32", "C"), ("float64", "F")])
@pytest.mark.parametrize(("solve", "budgets"), [(ft.tls, (5, 30)), (FTLS, (8, 50))], ids=["tls", "ftls"])
def test_a_hundred_columns(machine, name, intercept, dtype, order, solve, budgets):
    call = functools.partial(solve, fit_intercept=intercept)
    within(counted(machine, name, call, problems.Recipe(150_000, 100, dtype=dtype, order=order)), *budgets, 0.25)


@pytest.mark.parametrize("name", ["A100", "T4"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("solve", [ft.tls, FTLS], ids=["tls", "ftls"])
def test_five_hundred_columns(machine, name, dtype, solve):
    within(counted(machine, name, solve, problems.Recipe(50_000, 500, dtype=dtype)), 15, 100, 0.5)


def test_sparse_data(machine):
    within(counted(machine, "A100", ft.tls, problems.Recipe(400_000, 200, per_row=8)), 5, 30, 0.25)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("T4", (320, 8, 0.25)), ("RTX 4090", (1000, 83, 1.3)), ("A100", (2000, 19.5, 19.5)), ("H100", (3350, 67, 67))],
)
def test_a_cards_rates_are_its_data_sheets(machine, name, expected):
    machine.card = name
    found = card.current()
    assert (found.bandwidth / 1e9, found.single / 1e12, found.cublas_double / 1e12) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("name", CARDS)
@pytest.mark.parametrize(
    ("m", "n", "with_slow_float64", "with_fast_float64"),
    [
        (1_000_000, 3, "Gram", "Gram"),
        (10_000_000, 100, "float32 Gram", "Gram"),
        (1_000_000, 500, "refined float32 Gram", "refined Gram"),
    ],
)
def test_each_card_gets_its_own_plan(machine, name, m, n, with_slow_float64, with_fast_float64):
    import cupy

    machine.card, machine.memory = name, 2**36
    # Planning reads no data, so these pages are never touched.
    data = {key: cupy.ndarray(np.empty((m, width)), 0) for key, width in (("A", n), ("B", 1))}
    first = next(auto._plan(problem_of(data).with_host_algebra(), Request("auto", n, wants_moments=True)))
    assert first.strategy.name == (with_fast_float64 if name in ("A100", "H100") else with_slow_float64)
