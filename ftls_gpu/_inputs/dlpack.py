"""PyTorch's and JAX's arrays: seen as NumPy's or CuPy's through DLPack, and results handed back the same way."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import array_api_compat
import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.errors import warn
from ftls_gpu._common.matrices import Array, is_cupy, namespace
from ftls_gpu._process import devices

from . import frames

# DLPack's device types: plain and pinned host memory, then plain and managed CUDA memory.
_HOST, _CUDA = (1, 3), (2, 13)
# The views on a GPU that `on_loan` is keeping alive.
_loans: ContextVar[list[Array] | None] = ContextVar("loans", default=None)


def is_foreign(value: Any) -> bool:
    """Whether this is an array that our back ends can read only through DLPack."""
    if type(value) is np.ndarray or frames.is_pandas(value):
        return False
    if array_api_compat.is_torch_array(value) or array_api_compat.is_jax_array(value):
        return not frameworks.computes_in_place()
    others = hasattr(value, "__array_namespace__") and hasattr(value, "__dlpack_device__") and not is_cupy(value)
    return others and not isinstance(value, np.ndarray) and value.__dlpack_device__()[0] in _CUDA


def borrow(name: str, value: Any) -> Array:
    """A NumPy or CuPy view of a foreign array. Only types that NumPy lacks, and lazy conjugates, are copied."""
    if frameworks.is_traced(value):
        raise TypeError(
            f"{name} is being traced, and this call needs its values; make it outside jit, vmap and torch.func. "
            "Under those, use batched_tls or fit_plane on a stack"
        )
    if frameworks.is_live(value) and not frameworks.is_torch(value):
        raise TypeError(
            f"{name} is being differentiated, but no gradient flows through this call; pass stop_gradient({name}). "
            "Only tls, batched_tls and fit_plane have gradients: for real, dense data, and without a lower rank, lam, "
            "intrinsic_scatter, proportional weights or a covariance across rows"
        )
    if array_api_compat.is_torch_array(value):
        if not str(value.layout).endswith("strided"):
            raise TypeError(f"{name} is a sparse tensor; pass it as a scipy.sparse or cupyx.scipy.sparse matrix")
        if frameworks.is_live(value):
            remedy = f"pass {name}.detach(), or work under torch.no_grad()"
            warn(UserWarning(f"{name} is recording gradients, but none flows through this call; {remedy}"))
        value = value.detach().resolve_conj().resolve_neg()
    if "bfloat16" in str(value.dtype) or "float8" in str(value.dtype):
        xp = namespace(value)
        value = xp.astype(value, xp.float32)
    try:
        device_type = value.__dlpack_device__()[0]
        if device_type in _HOST:
            return np.from_dlpack(value)
    except Exception as error:  # Each library has errors of its own for this.
        raise TypeError(
            f"{name} cannot be shared through DLPack ({str(error).splitlines()[0]}); "
            "pass a concrete array on one device, outside jit and vmap"
        ) from error
    if device_type not in _CUDA:
        raise ValueError(f"{name} is on device {array_api_compat.device(value)}; move it to the CPU or an NVIDIA GPU")
    if reason := devices.why_no_device():
        raise ValueError(f"{name} is on a GPU, but {reason}")
    import cupy

    try:
        view = cupy.from_dlpack(value)
    except BufferError as error:
        raise ValueError(
            f"{name} cannot be shared with CuPy ({error}); PyTorch refuses CuPy's per-thread default stream, so unset "
            "CUPY_CUDA_PER_THREAD_DEFAULT_STREAM, or make the call inside `with cupy.cuda.Stream():`"
        ) from error
    # PyTorch reuses memory in the order of its current stream, so its tensors need no keeping.
    if (loans := _loans.get()) is not None and not array_api_compat.is_torch_array(value):
        loans.append(view)
    return view


@contextlib.contextmanager
def on_loan() -> Iterator[None]:
    """Keep what is borrowed on a GPU alive until the kernels that read it have finished.

    JAX does not know of those kernels, and would reuse the memory of a temporary as soon as the call returns.
    """
    if _loans.get() is not None:
        yield
        return
    token = _loans.set(loans := list[Array]())
    try:
        yield
    finally:
        _loans.reset(token)
        for device in {view.device.id for view in loans}:
            devices.wait_for(device)


def lender(example: Any) -> Callable[[Array], Array]:
    """A function that turns results into arrays of the library of ``example``."""
    if not is_foreign(example):
        return lambda array: array
    from_dlpack = namespace(example).from_dlpack
    # Neither library takes every stride, and PyTorch aborts on a negative one.
    return lambda array: from_dlpack((array if is_cupy(array) else np.asarray(array)).copy(order="C"))
