"""PyTorch and JAX arrays go in without a copy, and come back as their own kind."""

import gc
import sys
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu._inputs.arrays import as_arrays
from tests import problems
from tests.oracle import Oracle

A, b = (M.astype(np.float32) for M in problems.planted(3000, 4))
X = Oracle(A, b).x()[:, 0]


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture(params=["torch", "jax.numpy"])
def library(request):
    return pytest.importorskip(request.param)


def test_results_are_of_the_inputs_kind(host, library):
    left, right = library.asarray(A), library.asarray(b)
    fit = ft.tls(left, right)
    outputs = [fit.x, fit.intercept, fit.predict(left), *fit.corrected(left, right)]
    outputs += [ft.ftls(left, right, method="leverage").x, ft.countsketch(left, 9), ft.leverage_scores(left)]
    outputs += [ft.batched_qr(left.reshape(30, 100, 4)), ft.tls(A.tolist(), right).x, ft.tls(left, b).x]
    assert {(type(output), output.device) for output in outputs} == {(type(left), left.device)}
    assert fit.x.dtype == left.dtype
    assert_allclose(fit.x, X, rtol=1e-5)
    assert_allclose(outputs[2], A @ X, atol=1e-4)
    assert ft.tls_cost(left, right, fit.x) == pytest.approx(fit.cost)
    assert f"{float(fit.x[0]):.8g}" in fit.summary()


def test_nothing_is_copied(library):
    array = library.asarray(A)
    address = array.data_ptr() if library.__name__ == "torch" else array.unsafe_buffer_pointer()
    assert as_arrays({"A": array})["A"].ctypes.data == address


def test_bfloat16(library):
    left, right = (library.asarray(M, dtype=library.bfloat16) for M in (A, b))
    assert_allclose(ft.tls(left, right).x, X, atol=0.01)


def test_tensors_with_gradients_strides_and_lazy_conjugates(torch):
    left = torch.tensor(A.T.copy(), dtype=torch.float64, requires_grad=True).T
    with pytest.warns(UserWarning, match=r"A is recording gradients.*A\.detach\(\)") as caught:
        assert_allclose(ft.ftls(left, torch.tensor(b)).x, X)
    assert [warning.filename for warning in caught] == [__file__]
    with torch.no_grad():
        ft.ftls(left, torch.tensor(b))
    left = left.detach()
    assert_allclose(ft.tls(left, torch.tensor(b)).x, X)
    imaginary = torch.tensor(1j * b).conj()
    assert_allclose(ft.tls(left, imaginary).x, -1j * X, atol=1e-9)
    assert_allclose(ft.tls(left, imaginary.imag).x, -X)


def test_tensors_that_cannot_be_shared(torch):
    with pytest.raises(TypeError, match="A is a sparse tensor"):
        ft.tls(torch.tensor(A).to_sparse(), torch.tensor(b))
    with pytest.raises((TypeError, ValueError), match=r"^A .*meta"):
        ft.tls(torch.empty((5, 2), device="meta"), torch.ones(5))


def test_jax_in_double_precision_and_under_jit(jax):
    with jax.enable_x64(True):
        assert_allclose(ft.tls(jax.numpy.asarray(A, "float64"), jax.numpy.asarray(b)).x, X, strict=True)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda left: ft.tls(left, b).x)(A)


class Foreign:
    """Another library's array on a GPU. It shares a CuPy array's memory, and offers nothing but DLPack."""

    def __init__(self, lender):
        self.lender, self.dtype, self.shape, self.ndim = lender, lender.dtype, lender.shape, lender.ndim

    def __array_namespace__(self, api_version=None):
        return type("foreign", (), {"from_dlpack": Foreign})

    def __dlpack_device__(self):
        return self.lender.__dlpack_device__()

    def __dlpack__(self, **options):
        return self.lender.__dlpack__(**options)


def test_arrays_on_a_gpu_stay_there(cuda):
    left, right = Foreign(cuda.put(A)), Foreign(cuda.put(b))
    assert as_arrays({"A": left})["A"].data.ptr == left.lender.data.ptr
    fit = ft.tls(left, right)
    assert_allclose(cuda.get(fit.x.lender), X, rtol=1e-5)
    assert_allclose(cuda.get(fit.predict(left).lender), A @ X, atol=1e-4)
    with pytest.raises(ValueError, match="A is on a GPU device but B is on the host"):
        ft.tls(left, b)


@pytest.mark.emulated
@pytest.mark.parametrize("call", ["batched_tls", "fit_plane", "predict", "a failure"])
def test_a_temporary_outlives_the_kernels_that_read_it(machine, call):
    import cupy

    unfinished, fit = [], ft.tls(Foreign(cupy.asarray(A)), Foreign(cupy.asarray(b)))

    def temporary(host):
        array = cupy.asarray(host)
        weakref.finalize(array, lambda: unfinished.append(machine.operations - machine.finished))
        return Foreign(array)

    if call == "batched_tls":
        ft.batched_tls(temporary(A), temporary(b), window=20, weights=temporary(np.ones(len(A))))
    elif call == "fit_plane":
        ft.fit_plane(temporary(A), neighbors=temporary(np.arange(20).reshape(2, 10)))
    elif call == "predict":
        fit.predict(temporary(A))
    else:
        with pytest.raises(ValueError, match="window"):
            ft.batched_tls(temporary(A), temporary(b), window=0)
    gc.collect()
    assert set(unfinished) == {0}


def test_an_array_on_a_gpu_needs_cupy(cuda, monkeypatch):
    left = Foreign(cuda.put(A))
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ValueError, match=r"A is on a GPU, but CuPy is not installed.*cuda12"):
        ft.tls(left, left)


@pytest.mark.gpu
def test_torch_on_a_gpu(torch):
    if not torch.cuda.is_available():
        pytest.skip("this PyTorch has no CUDA")
    fit = ft.tls(torch.tensor(A).cuda(), torch.tensor(b).cuda())
    assert fit.x.is_cuda
    assert_allclose(fit.x.cpu(), X, rtol=1e-5)


@pytest.mark.gpu
def test_jax_on_a_gpu(jax):
    if jax.default_backend() != "gpu":
        pytest.skip("this JAX has no CUDA")
    left = jax.numpy.asarray(A)
    fit = ft.tls(left, jax.numpy.asarray(b))
    assert fit.x.device == left.device
    assert_allclose(fit.x, X, rtol=1e-5)


def test_a_stream_that_the_owner_refuses_gets_a_clear_error(cuda, monkeypatch):
    def refuse(*_, **__):
        raise BufferError("per-thread default stream is not supported.")

    left = Foreign(cuda.put(A))
    monkeypatch.setattr(Foreign, "__dlpack__", refuse)
    with pytest.raises(ValueError, match=r"A cannot be shared.*unset CUPY_CUDA_PER_THREAD_DEFAULT_STREAM"):
        ft.tls(left, left)
