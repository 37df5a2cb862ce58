"""Derivatives in PyTorch, against finite differences."""

import pickle
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests.gradients import cases

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*deprecated")


def live(*arrays, dtype=torch.float64):
    return tuple(torch.tensor(array, dtype=dtype, requires_grad=True) for array in arrays)


def loss_of(function):
    def loss(*arrays):
        return sum(
            (member * torch.arange(1, member.numel() + 1).reshape(member.shape).cos()).sum()
            for member in function(*arrays)
        )

    return loss


def gradients(function, *arrays):
    return torch.autograd.grad(loss_of(function)(*arrays), arrays)


@pytest.mark.parametrize("name", cases.CASES)
def test_first_and_second_derivatives(name):
    function, *arrays = cases.CASES[name]
    options = {"fast_mode": True, "atol": 1e-6, "rtol": 1e-5}
    assert torch.autograd.gradcheck(function, live(*arrays), check_forward_ad=True, check_batched_grad=True, **options)
    assert torch.autograd.gradgradcheck(loss_of(function), live(*arrays), **options)
    for found, plain in list(zip(function(*live(*arrays)), function(*arrays), strict=True))[:2]:
        assert_allclose(found.detach(), plain, 1e-13)


@pytest.mark.parametrize("name", cases.STACKS)
def test_under_torch_func(name):
    function, *arrays = cases.STACKS[name]
    expected, places = gradients(function, *live(*arrays)), tuple(range(len(arrays)))
    twice = [torch.tensor(np.stack([array, array])) for array in arrays]
    found, values = torch.vmap(torch.func.grad_and_value(loss_of(function), places))(*twice)
    assert_allclose(values[1], loss_of(function)(*map(torch.tensor, arrays)), 1e-8)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours[1], theirs, 1e-6, 1e-8)


def test_a_hessian_by_forward_mode_alone():
    loss, points = loss_of(cases.planes), torch.tensor(cases.ROUND)
    expected = torch.autograd.functional.hessian(loss, points)
    assert_allclose(torch.func.jacfwd(torch.func.jacfwd(loss))(points), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # PyTorch's own, where a graph breaks.
@pytest.mark.parametrize("name", ["weights", "neighbours", "errors of columns", "one"])
def test_under_torch_compile(name):
    function, *arrays = cases.CASES[name]
    torch.compiler.reset()
    compiled = torch.compile(function, backend="aot_eager", fullgraph=name != "one")
    for ours, theirs in zip(gradients(compiled, *live(*arrays)), gradients(function, *live(*arrays)), strict=True):
        assert_allclose(ours, theirs, 1e-7, 1e-9)


@pytest.mark.parametrize("name", ["weights", "errors by entry", "neighbours", "one, weighted"])
def test_float32_and_map_coordinates(name):
    function, first, *others = cases.CASES[name]
    first = np.round(first * 64) / 64

    def shift_free(*arrays):
        return function(*arrays)[:1]

    expected = gradients(shift_free, *live(first, *others))
    for dtype, offset, tolerance in (torch.float32, 1e3, 1e-3), (torch.float64, 5e6, 1e-8):
        for ours, theirs in zip(
            gradients(shift_free, *live(first + offset, *others, dtype=dtype)), expected, strict=True
        ):
            assert ours.dtype == dtype
            assert_allclose(ours, theirs, atol=tolerance * float(theirs.abs().max()))


@pytest.mark.filterwarnings("ignore:.* fits are not ok")
@pytest.mark.parametrize("kind", ["shared", "by entry", "planes"])
@pytest.mark.parametrize("traced", [False, True])
def test_bad_fits_and_rows_put_no_nan_in_a_gradient(kind, traced):
    C = np.tile(np.column_stack([cases.A[0], cases.B[0]]), (5, 1, 1))
    weights, std = np.ones((5, 9)), np.tile(cases.STD[0, :, :3], (5, 1, 1))
    weights[:2, 0], weights[2, 1:], C[1, 0], std[1, 0], C[3, 4], C[4, :, :2] = 0, 0, np.nan, np.nan, np.inf, 1

    def loss(C, weights, std):
        if kind == "planes":
            found = ft.fit_plane(C, weights=weights)
            members = found.normal, found.spread, found.cost, found.distance(C)
        else:
            options = {"noise_std": std} if kind == "by entry" else {}
            members = cases.many(C[..., :2], C[..., 2], weights=weights, fit_intercept=True, **options)
        return sum((member**2).sum() for member in members[:-2]) + members[-1].nansum() + 0 * std.nansum()

    arrays = live(C, weights, std)
    found = (
        torch.func.grad(loss, (0, 1, 2))(*map(torch.detach, arrays))
        if traced
        else torch.autograd.grad(loss(*arrays), arrays)
    )
    assert all(gradient.isfinite().all() for gradient in found)
    assert found[0][0, 1:].all()
    assert_allclose(found[0][1, 1:], found[0][0, 1:], atol=1 if kind == "planes" else 1e-9)


def test_rows_with_gaps_are_left_out():
    A, b = cases.A[0].copy(), cases.B[0]
    A[0, 1] = np.nan
    for solve in ft.tls, ft.batched_tls:
        found = gradients(lambda a, b: [solve(a, b, nan_policy="omit", fit_intercept=True).x], *live(A, b))  # noqa: B023
        expected = gradients(lambda a, b: [ft.tls(a, b, fit_intercept=True).x], *live(A[1:], b[1:]))
        assert_allclose(found[0], np.vstack([[0, 0], expected[0]]), 1e-9)


def test_a_fit_without_derivatives_passes_on_those_of_new_rows():
    fit, (A, B) = ft.tls(cases.A[0], cases.B[0], weights=cases.WEIGHTS[0]), live(cases.A[0], cases.B[0])
    assert torch.autograd.gradcheck(fit.residuals, (A, B))
    plane = ft.fit_plane(torch.tensor(cases.POINTS))
    assert_allclose(torch.autograd.grad(plane.distance(*(point := live([1, 2, 3]))), point)[0], plane.normal)


def test_the_backward_pass_holds_little_beyond_the_gradient():
    A, b = live(*cases.planted((400_000,), 10))
    with torch.profiler.profile(profile_memory=True) as profile:
        ft.tls(A, b, fit_intercept=True).x.sum().backward()
    changes = sorted((event.time_range.start, event.self_cpu_memory_usage) for event in profile.events())
    assert A.nbytes < np.cumsum([size for _, size in changes]).max() < 1.25 * (A.nbytes + b.nbytes)


def test_other_members_are_refused_and_the_rest_of_a_result_works():
    A, B = live(cases.A[0], cases.B[0])
    for fit in ft.tls(A, B), ft.batched_tls(A, B):
        for member in fit.stderr, fit.conf_int():
            with pytest.raises(NotImplementedError, match="no gradient flows through"):
                (fit.x.sum() + member.sum()).backward()
        assert fit.summary() == pickle.loads(pickle.dumps(fit)).summary()


@pytest.mark.parametrize(
    "solve",
    [
        ft.ftls,
        lambda A, b: ft.tls(A, b, lam=0.1),
        lambda A, b: ft.tls(A, b, rank=1),
        lambda A, b: ft.tls(A, b, noise_std=[1, 1, 1], intrinsic_scatter=True),
        lambda A, b: ft.tls(A * 1j, b),
        lambda A, b: ft.tls(scipy.sparse.csr_array(cases.A[0]), b),
    ],
)
def test_what_has_no_derivatives_says_so(solve):
    A, b = live(cases.A[0], cases.B[0])
    with pytest.warns(UserWarning, match="is recording gradients"):
        solve(A, b)
    with pytest.raises(TypeError, match="batched_tls"):
        torch.func.grad(lambda b: solve(A, b).x.sum())(b)


def test_a_fit_that_is_not_unique_warns():
    A, b = live(cases.A[0][:, [0, 0]], 2 * cases.A[0, :, 0])
    for solve in ft.tls, ft.batched_tls:
        with pytest.warns(ft.AccuracyWarning, match="no reliable gradient"):
            assert not torch.autograd.grad(solve(A, b).x.sum(), A)[0].any()


def test_on_a_gpu_its_status_says_so(monkeypatch):
    monkeypatch.setattr("ftls_gpu._api.batched_driver.is_cupy", lambda _: True)
    A, b = live(np.stack([cases.A[0][:, [0, 0]], cases.A[0]]), 2 * cases.A[0, :, 0])
    assert ft.batched_tls(A, b).status.tolist() == [4, 0]


def test_no_framework_is_imported():
    code = "import sys, ftls_gpu as ft; ft.tls([1, 2], [2, 4]); ft.fit_plane([[0, 0], [1, 1]]).distance([1, 0])"
    subprocess.run([sys.executable, "-c", code + "; assert not {'torch', 'jax'} & set(sys.modules)"], check=True)


def test_the_example_in_the_manual_runs():
    names, page = {}, (Path(__file__).parents[2] / "docs" / "gradients.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert 0 < names["logits"].grad.abs().max() < 1


def test_half_precision_weights_and_sparse_neighbours():
    graph, (points, weights) = scipy.sparse.csr_array(np.ones((2, 12))), (cases.POINTS, np.arange(1, 13) / 4)
    expected = gradients(lambda p, w: cases.planes(p, weights=w)[:1], *live(points, weights))
    half = *live(points), *live(weights, dtype=torch.float16)
    found = gradients(lambda p, w: [ft.fit_plane(p, weights=w, neighbors=graph).normal[0]], *half)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, 2e-3)


@pytest.mark.filterwarnings("ignore:.* fits are not ok")
def test_flat_and_collinear_patches_have_bounded_gradients():
    triangles = np.random.default_rng(0).normal(size=(200, 3, 3))
    triangles[0] = np.outer([1, 2, 4], [0.1, 0.2, 0.7])
    (points,) = live(triangles, dtype=torch.float32)
    planes = ft.fit_plane(points)
    assert torch.autograd.grad(planes.spread.sum() + planes.normal[0].sum(), points)[0].abs().max() < 3


def test_a_result_keeps_its_weights_and_errors():
    A, B, weights = live(cases.A, cases.B, cases.WEIGHTS)
    torch.compiler.reset()
    solve = partial(ft.batched_tls, weights=weights, noise_std=[1.0, 2, 3])
    eager, compiled = solve(A, B), torch.compile(lambda A: solve(A, B), backend="aot_eager")(A)
    assert torch.autograd.grad(compiled.stderr.sum(), A)[0].isnan().any()
    with torch.no_grad():
        weights *= 4
    for fits in eager, compiled, pickle.loads(pickle.dumps(compiled)):
        assert_allclose(fits.residuals(cases.A, cases.B).square().sum(1).detach(), eager.cost.detach())


def test_arguments_that_a_trace_does_not_reach():
    (points,), std = live(cases.POINTS), torch.tensor([0.0, 1, 2])
    normals = torch.vmap(lambda view: ft.fit_plane(points, viewpoint=view).normal)(
        torch.tensor([[0, 0, 9.0], [0, 0, -9]])
    )
    assert_allclose(normals.sum(0).detach(), 0)
    assert_allclose(
        torch.vmap(lambda s: s * ft.fit_plane(points).cost)(torch.ones(2)).detach(), ft.fit_plane(cases.POINTS).cost
    )
    A, B = torch.tensor(cases.A), torch.tensor(cases.B)
    assert torch.func.grad(lambda A: ft.batched_tls(A, B, noise_std=std).x.sum())(A).all()


def test_lines_with_very_unequal_errors_under_a_trace():
    rng = np.random.default_rng(0)
    true, std = rng.normal(size=(200, 10, 1)), 0.1 * np.exp(0.7 * rng.normal(size=(200, 10, 2)))
    C, std = torch.tensor(true * [1, 2] + rng.normal(0, std)), torch.tensor(std)

    def solve(C, std):
        fits = ft.batched_tls(C[..., :1], C[..., 1], noise_std=std, fit_intercept=True)
        return fits.x, fits.status

    x, status = torch.vmap(solve)(C, std)
    assert status.count_nonzero() <= 4
    assert_allclose(x, solve(C, std)[0], 1e-6)
