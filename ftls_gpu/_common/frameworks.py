"""Telling what PyTorch or JAX is doing with an array. Neither is imported: whoever holds their arrays has done that.

An array is *live* if derivatives are being taken through it, and *traced* if its values are not known.
"""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

_in_place: ContextVar[bool] = ContextVar("in_place", default=False)


def is_torch(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_array(value: Any) -> bool:
    if value is None or type(value) is np.ndarray:
        return False
    return is_torch(value) or isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


def may_be_among(*values: Any) -> bool:
    """Whether any value is a framework's array, or a list, which may hold some. It is quick."""
    if "torch" not in sys.modules and "jax" not in sys.modules:
        return False
    return any(is_array(value) or type(value) in (list, tuple) for value in values)


def is_compiling(*values: Any) -> bool:
    """Whether `torch.compile` is reading the code that was given these values."""
    return any(is_torch(value) for value in values) and bool(sys.modules["torch"].compiler.is_compiling())


def is_traced(value: Any) -> bool:
    if not is_array(value):
        return False
    if is_torch(value):
        bare = value.detach()  # Under `torch.func`, even a tensor from outside is wrapped by this.
        return is_compiling(value) or sys.modules["torch"].func.debug_unwrap(bare) is not bare
    return _is_tracer(detached(value))


def is_live(value: Any) -> bool:
    """A traced array counts too."""
    if not is_torch(value):
        return is_array(value) and _is_tracer(value)
    return is_traced(value) or (value.requires_grad and sys.modules["torch"].is_grad_enabled()) or is_dual(value)


def is_constant(value: Any) -> bool:
    """Whether an array's values are known, and no derivative is taken through it, even if others are traced."""
    if not is_torch(value):
        return not _is_tracer(value)
    is_wrapped = is_compiling(value) or sys.modules["torch"].func.debug_unwrap(value) is not value
    return not (is_wrapped or value.requires_grad or is_dual(value))


def is_dual(tensor: Any) -> bool:
    """Whether a tensor carries a tangent of PyTorch's forward mode."""
    return sys.modules["torch"].autograd.forward_ad.unpack_dual(tensor).tangent is not None


def detached(value: Any) -> Any:
    """The value, with no derivative."""
    if is_torch(value):
        return value.detach()
    return sys.modules["jax"].lax.stop_gradient(value) if _is_tracer(value) else value


@contextlib.contextmanager
def computing_in_place() -> Iterator[None]:
    """Within this, the frameworks' arrays are not seen as NumPy's or CuPy's, and the portable code runs on them."""
    token = _in_place.set(True)
    try:
        yield
    finally:
        _in_place.reset(token)


def computes_in_place() -> bool:
    return _in_place.get()


def _is_tracer(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("jax.core"), "Tracer", ()))
