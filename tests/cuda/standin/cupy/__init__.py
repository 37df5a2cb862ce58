"""See ``../README.md``."""

import numpy as _np
from numpy import (  # noqa: F401
    bool_,
    complex64,
    complex128,
    finfo,
    float32,
    float64,
    iinfo,
    int8,
    int16,
    int32,
    int64,
    integer,
    intp,
    isdtype,
    issubdtype,
    uint8,
    uint16,
    uint32,
    uint64,
)

from . import _array, cuda, linalg  # noqa: F401
from ._array import ndarray
from ._array import on_device as _on_device
from ._raw import RawKernel, RawModule  # noqa: F401
from ._state import machine as _machine

__version__ = "14.0.0+standin"
dtype = _np.dtype

for _name in "abs conj ceil exp hypot imag isfinite isnan log maximum minimum real round sign sqrt".split():  # noqa: SIM905
    globals()[_name] = _on_device(getattr(_np, _name))


def _unused(*arguments, **options):
    raise NotImplementedError("the stand-in has this name only so that array-api-compat imports")


for _name in """arccos arccosh arcsin arcsinh arctan arctan2 arctanh invert left_shift power right_shift
""".split():  # noqa: SIM905
    globals()[_name] = _unused


def asarray(a, dtype=None):
    return a.astype(dtype or a.dtype, copy=False) if isinstance(a, ndarray) else _array.upload(a, dtype)


def array(obj, dtype=None, copy=True):
    return obj.astype(dtype or obj.dtype, copy=copy) if isinstance(obj, ndarray) else _array.upload(obj, dtype)


def from_dlpack(array):
    if array.__dlpack_device__()[0] != 2:
        raise TypeError("CPU arrays cannot be directly imported to CuPy.")
    return array.__dlpack__(stream=1)


def is_available():
    return _machine.devices > 0


def get_default_memory_pool():
    return cuda.MemoryPool()


def empty(shape, dtype=float, order="C"):
    garbage = {"f": _np.nan, "c": _np.nan, "b": True}.get(_np.dtype(dtype).kind) or _np.iinfo(dtype).max
    return _array.allocate(shape, garbage, dtype, False, order)


def zeros(shape, dtype=float):
    return _array.allocate(shape, 0, dtype)


def ones(shape, dtype=float):
    return _array.allocate(shape, 1, dtype)


def full(shape, fill_value, dtype=None):
    return _array.allocate(shape, fill_value, dtype)


def full_like(a, fill_value, dtype=None):
    return _on_device(_np.full_like)(a, fill_value, dtype)


def zeros_like(a, dtype=None):
    return full_like(a, 0, dtype)


def ones_like(a, dtype=None):
    return full_like(a, 1, dtype)


def eye(N, M=None, k=0, dtype=float):
    return _on_device(_np.eye)(N, M, k, dtype)


def arange(start, stop=None, step=1, dtype=None):
    return _on_device(_np.arange)(start, stop, step, dtype=dtype)


def ascontiguousarray(a):
    return _on_device(_np.ascontiguousarray)(a)


def concatenate(tup, axis=0):
    return _on_device(_np.concatenate)(tup, axis)


def stack(tup, axis=0):
    return _on_device(_np.stack)(tup, axis)


def reshape(a, /, shape):
    return a.reshape(shape)


def broadcast_to(array, shape):
    return array._view(_np.broadcast_to(_array.unwrap(array), shape))


def squeeze(a, axis=None):
    return a._view(_np.squeeze(_array.unwrap(a), axis))


def flip(a, axis=None):
    return _on_device(_np.flip)(a, axis)


def diagonal(a, offset=0, axis1=0, axis2=1):
    return _on_device(_np.diagonal)(a, offset, axis1, axis2)


def transpose(a, axes=None):
    return _on_device(_np.transpose)(a, axes)


def triu(m, k=0):
    return _on_device(_np.triu)(m, k)


def take(a, indices, axis=None):
    """CuPy would wrap an index that is out of range; here that is an error."""
    return _on_device(_np.take)(a, indices, axis)


def where(condition, x, y):
    return _on_device(_np.where)(condition, x, y)


def sum(a, axis=None, *, keepdims=False):
    return _array.reduction(_np.sum)(a, axis, keepdims=keepdims)


def cumsum(a, axis=None, dtype=None):
    return _on_device(_np.cumsum)(a, axis, dtype)


def bincount(x, weights=None, minlength=None):
    _machine.waits += 1  # for the largest of x
    return _on_device(_np.bincount)(x, weights, minlength or 0)


def max(a, axis=None, *, keepdims=False):
    return _array.reduction(_np.max)(a, axis, keepdims=keepdims)


def min(a, axis=None):
    return _array.reduction(_np.min)(a, axis)


def all(a, axis=None):
    return _array.reduction(_np.all)(a, axis)


def any(a, axis=None):
    return _array.reduction(_np.any)(a, axis)


def count_nonzero(a, axis=None):
    return _array.reduction(_np.count_nonzero)(a, axis)


def argmax(a, axis=None):
    return _array.reduction(_np.argmax)(a, axis)


def vdot(a, b):
    """CuPy forms the whole elementwise product."""
    _array.require(a.size * a.itemsize)
    _machine.allocated += a.size * a.itemsize
    return _on_device(_np.vdot)(a, b)


def searchsorted(a, v, side="left", sorter=None):
    return _on_device(_np.searchsorted)(a, v, side, sorter)


def nonzero(a):
    _machine.waits += 1
    return _on_device(_np.nonzero)(a)


def sort(a, axis=-1, kind=None):
    _machine.waits += 1  # Thrust waits for its stream.
    return _on_device(_np.sort)(a, axis, kind)


def argsort(a, axis=-1, kind=None):
    _machine.waits += 1
    return _on_device(_np.argsort)(a, axis, "stable")
