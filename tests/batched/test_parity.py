"""Every route to a fit gives the members that `tls` gives: a stack of one, a group, a window, Dask, and a trace."""

import dask.array as da
import numpy as np
import pytest

import ftls_gpu as ft
from ftls_gpu._passes.batched.batch import Batch
from ftls_gpu._passes.batched.layouts import Stack
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._solvers.batched import run
from tests.batched.checks import assert_as_tls, call, planted
from tests.harness import Host

MODELS = ["plain", "weights", "column errors", "exact column", "two responses", "entry errors", "noisy entry errors"]
MODELS += ["dependent offsets", "whole numbers", "wide entry errors"]
ROWS, FITS = 24, 3


def drawn(model, seed):
    """A table that holds three fits one after the other, the options for each of its rows, and the other options."""
    rng = np.random.default_rng([seed, MODELS.index(model)])
    n, d = 1 + seed % 3 + (model == "exact column"), 1 + (model == "two responses")
    A, B = planted((ROWS * FITS,), n, d, noise=0.4 if "noisy" in model else 0.05, seed=seed)
    by_row, options = {}, {"fit_intercept": seed % 2 == 0}
    if options["fit_intercept"]:
        A, B = A + 10 * rng.standard_normal(n), B - 30
    if model == "weights" or (model != "plain" and seed % 4 < 2):
        by_row["weights"] = rng.uniform(0.2, 3, len(A)) * (rng.random(len(A)) > 0.1)
    if "entry" in model:
        by_row["noise_std"] = rng.uniform(0.05, 0.15, (len(A), n + 1))
    if model in ("column errors", "two responses"):
        options["noise_std"] = rng.uniform(0.5, 2, n + d)
    if model == "exact column":
        options["exact_columns"] = [1]
    if model == "dependent offsets":
        A, options = (
            np.column_stack([A, A[:, 0] + 1e4]),
            {"fit_intercept": True, "exact_columns": [0, n][: 2 * (seed % 2)]},
        )
    if model == "whole numbers":
        ticks = np.arange(len(A)) + rng.choice([1.7e15, 2.0**52 - 99, 2.0**53 - 99])
        A, options = np.column_stack([ticks, A]), {"fit_intercept": True, "exact_columns": [0][: seed % 2]}
        B = B + 0.01 * np.arange(len(A))
    if model == "wide entry errors":
        by_row["noise_std"][::3] *= 10 ** rng.uniform(0, 30, (len(A) // 3, n + 1))
    return A, B, by_row, options


def stacked(array, fits=FITS):
    return array.reshape(fits, -1, *array.shape[1:])


def assert_all_as_tls(fits, places, A, B, by_row, options):
    for number, place in enumerate(places):
        rows = slice(number * ROWS, (number + 1) * ROWS)
        assert_as_tls(fits, place, A[rows], B[rows], **{name: own[rows] for name, own in by_row.items()}, **options)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(6))
def test_each_layout_on_each_back_end(backend, model, seed):
    A, B, by_row, options = data = drawn(model, seed)
    first = {name: own[None, :ROWS] for name, own in by_row.items()}
    assert_all_as_tls(call(backend, ft.batched_tls, A[None, :ROWS], B[None, :ROWS], **first, **options), [0], *data)

    order = np.random.default_rng(seed).permutation(len(A))
    shuffled = {name: own[order] for name, own in by_row.items()}
    groups = call(backend, ft.batched_tls, A[order], B[order], groups=order // ROWS, **shuffled, **options)
    assert_all_as_tls(groups, range(FITS), *data)

    windows = call(backend, ft.batched_tls, A, B, window=ROWS, **by_row, **options)
    assert_all_as_tls(windows, range(0, len(A), ROWS), *data)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(2))
def test_each_layout_on_dask(model, seed):
    A, B, by_row, options = data = drawn(model, seed)
    layouts = [
        (lambda array: da.from_array(stacked(array), {0: 2}), {}, range(FITS)),
        (lambda array: da.from_array(array, {0: 17}), {"groups": np.arange(len(A)) // ROWS}, range(FITS)),
        (lambda array: da.from_array(array, {0: 17}), {"window": ROWS}, range(0, len(A), ROWS)),
    ]
    # Errors for each entry need all the rows of a fit in one block.
    for lazy, layout, places in layouts[: 1 if "entry" in model else 3]:
        own = {name: lazy(array) for name, array in by_row.items()}
        fits = call(Host("dask"), ft.batched_tls, lazy(A), lazy(B), **layout, **own, **options)
        assert_all_as_tls(fits, places, *data)


@pytest.mark.parametrize("model", MODELS[:5])
def test_the_portable_code_runs_under_a_trace(model):
    """No value steers it, or `jax.jit` would refuse it."""
    jax = pytest.importorskip("jax")
    A, B, by_row, options = data = drawn(model, 4)
    B = B.reshape(len(B), -1)
    std = options.get("noise_std", np.ones(A.shape[1] + B.shape[1])).copy()
    std[options.get("exact_columns", [])] = 0

    def fitted(a, b, weights):
        errors = ErrorModel(options["fit_intercept"], ROWS, weights, std)
        return run.by_arrays(Batch((a, b), Stack((FITS,)), errors, a.dtype, a.dtype))

    with jax.enable_x64(True):
        weights = stacked(by_row["weights"])[..., None] if by_row else None
        members = jax.jit(fitted)(stacked(A), stacked(B), weights)
    fits = type("Fits", (), {name: np.asarray(member) for name, member in members.items()})
    assert_all_as_tls(fits, range(FITS), A, B, *data[2:])


@pytest.mark.parametrize("n", [1, 2])
def test_intervals_with_an_error_for_each_entry_hold_the_truth(n):
    """The noise in A is 0.7 of its spread, where York's first-order formula falls short. The margin is 4 sigma."""
    from scipy.stats import t

    rng, fits, rows = np.random.default_rng(n), 600, 200
    A, std = rng.standard_normal((fits, rows, n)), rng.uniform(0.6, 0.8, (fits, rows, n + 1))
    C = np.concatenate([A, A.sum(axis=2, keepdims=True) + 1], axis=2) + std * rng.standard_normal(std.shape)
    found = ft.batched_tls(C[..., :n], C[..., n], noise_std=std, fit_intercept=True)
    held = np.abs(found.x - 1) <= t.ppf(0.975, rows - n - 1) * found.stderr
    assert abs(held.mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / fits)
