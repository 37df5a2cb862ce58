"""Derivatives in JAX, against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests.gradients import cases

jax = pytest.importorskip("jax")
check_grads = pytest.importorskip("jax.test_util").check_grads


def loss_of(function):
    return lambda *arrays: sum(
        (each * np.cos(np.arange(1, each.size + 1)).reshape(each.shape)).sum() for each in function(*arrays)
    )


@pytest.mark.parametrize("name", cases.CASES)
def test_derivatives(name):
    function, *arrays = cases.CASES[name]
    with jax.enable_x64(True):
        order = 2 if name in ("one", "a round patch") else 1
        check_grads(loss_of(function), tuple(map(jax.numpy.asarray, arrays)), order, eps=1e-6)


@pytest.mark.parametrize("name", cases.STACKS)
@pytest.mark.parametrize("double", [True, False])
def test_under_jit_and_vmap(name, double):
    function, *arrays = cases.STACKS[name]
    differentiated = jax.value_and_grad(loss_of(function), tuple(range(len(arrays))))
    directions = [np.random.default_rng(0).normal(size=array.shape) * np.abs(array) for array in arrays]
    ends = [
        loss_of(function)(*(a + step * d for a, d in zip(arrays, directions, strict=True))) for step in (1e-6, -1e-6)
    ]
    with jax.enable_x64(double):
        twice = [jax.numpy.asarray(np.stack([array, array])) for array in arrays]
        compiled = jax.jit(jax.vmap(differentiated)).lower(*twice)
        values, found = compiled.compile()(*twice)
    assert "callback" not in compiled.as_text()
    slope = sum(np.sum(np.asarray(gradient)[1] * d) for gradient, d in zip(found, directions, strict=True))
    assert_allclose(
        [np.asarray(values)[1], slope], [np.mean(ends), (ends[0] - ends[1]) / 2e-6], 1e-5 if double else 5e-3
    )
    assert double or all("HIGHEST" in line for line in compiled.as_text().splitlines() if is_single_product(line))


def is_single_product(line):
    return "dot_general" in line and line.endswith("xf32>")


@pytest.mark.parametrize("by_row", [False, True])
def test_float32_derivatives_of_nearly_collinear_columns(by_row):
    rng = np.random.default_rng(0)
    conditions = np.array([3, 1e3, 1e6])[:, None, None]
    A = (rng.normal(size=(3, 40, 3)) / conditions ** np.array([0, 0.5, 1])) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    B = A @ rng.normal(size=(3, 1)) + 0.05 * rng.normal(size=(3, 40, 1)) / conditions
    A, B, direction = A.astype(np.float32), B.astype(np.float32), rng.normal(size=A.shape) / conditions
    std = rng.uniform(0.5, 2, (3, 40, 4) if by_row else 4).astype(np.float32)

    def slopes(A):
        fit = ft.batched_tls(A, B, fit_intercept=True, noise_std=std)
        return (fit.x[:, 0, 0] + fit.intercept[:, 0])[:2].sum(), fit.status

    gradient, status = jax.jit(jax.grad(slopes, has_aux=True))(jax.numpy.asarray(A))
    assert status.tolist()[:2] == [0, 0]
    assert status[2] != 0
    for fit in range(2):
        step = 1e-5 * direction * (np.arange(3) == fit)[:, None, None]
        assert_allclose(np.sum(gradient * step), (slopes(A + step)[0] - slopes(A - step)[0]) / 2, 2e-3)


def test_refusals():
    A, B = map(jax.numpy.asarray, (cases.A, cases.B))
    with pytest.raises(NotImplementedError, match="no gradient flows through stderr"):
        jax.grad(jax.jit(lambda A: ft.batched_tls(A, B).stderr.sum()))(A)
    with pytest.raises(NotImplementedError, match="no gradient flows through covariance"):
        jax.grad(lambda A: ft.tls(A, B[0]).covariance.sum())(A[0])
    assert np.isnan(jax.jvp(lambda A: ft.batched_tls(A, B).stderr, (A,), (A,))[1]).all()
    for use in jax.jit(lambda A: ft.tls(A, B[0]).x), jax.grad(lambda A: ft.ftls(A, B[0]).x.sum()):
        with pytest.raises(TypeError, match="batched_tls"):
            use(A[0])
    with pytest.raises(TypeError, match=r"being differentiated.* lam"):
        jax.grad(lambda A: ft.tls(A, B[0], lam=0.1).x.sum())(A[0])
    with pytest.raises(TypeError, match="robust fits depend on the values"):
        jax.jit(lambda A: ft.batched_tls(A, B, robust=True).x)(A)


def test_status_is_the_only_report_under_jit():
    points = jax.numpy.asarray(cases.POINTS)
    neighbors = jax.numpy.asarray([[0, 1, 2, 3], [0, 1, -1, 12], [0, 1, 2, 13]])
    status, ok = jax.jit(lambda p, i: ((found := ft.fit_plane(p, neighbors=i)).status, found.ok))(points, neighbors)
    assert (status.tolist(), ok.tolist()) == ([0, 2, 3], [True, False, False])
