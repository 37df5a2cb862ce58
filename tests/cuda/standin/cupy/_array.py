import math
import numbers
import operator
import weakref
from types import SimpleNamespace

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ._state import machine, thread
from .cuda import Device
from .cuda.memory import OutOfMemoryError

#: Allocations whose address has been taken, each with its device: all that a kernel may be pointed at.
exposed = weakref.WeakValueDictionary()


def allocation(values):
    while isinstance(values.base, np.ndarray):
        values = values.base
    return values


def unwrap(value):
    """The NumPy form of an operand, which must be a scalar or on the current device."""
    if isinstance(value, ndarray):
        if value._device != thread.device:
            raise ValueError(f"the array is on device {value._device}, but device {thread.device} is current")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def wrap(value):
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    values = np.asarray(value)
    if values.dtype.char not in "?bBhHiIlLqQefdFD" or not values.dtype.isnative:
        raise ValueError(f"Unsupported dtype {values.dtype}")
    if values.base is None:
        machine.largest_allocation = max(machine.largest_allocation, values.nbytes)
    return ndarray(values, thread.device)


def on_device(function):
    """A NumPy function as a device operation, which never warns."""

    def run(*arguments, **options):
        with np.errstate(all="ignore"):
            operands = unwrap(arguments)
            result = function(*operands, **options)
        is_view = isinstance(result, np.ndarray) and any(
            isinstance(operand, np.ndarray) and allocation(operand) is allocation(result) for operand in operands
        )
        if not is_view or function in (operator.iadd, operator.imul):
            machine.operations += 1
            read = {(array.ctypes.data, array.nbytes) for array in operands if isinstance(array, np.ndarray)}
            machine.bytes_read += sum(size for _, size in read)
        if not is_view:
            machine.allocated += sum(
                np.asarray(part).nbytes for part in (result if isinstance(result, tuple) else [result])
            )
        if function is operator.matmul:  # CuPy copies an operand that is in neither order.
            machine.allocated += sum(operand.nbytes for operand in operands if not operand.flags.forc)
        return wrap(result)

    return run


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, values, device):
        self._values, self._device = values, device

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    itemsize = property(lambda self: self._values.itemsize)
    nbytes = property(lambda self: self._values.nbytes)
    strides = property(lambda self: self._values.strides)
    flags = property(
        lambda self: SimpleNamespace(
            c_contiguous=self._values.flags.c_contiguous, f_contiguous=self._values.flags.f_contiguous
        )
    )
    device = property(lambda self: Device(self._device))
    T = property(lambda self: self._view(self._values.T))
    mT = property(lambda self: self._view(self._values.mT))
    real = property(lambda self: self._view(self._values.real))
    imag = property(lambda self: self._view(self._values.imag))

    @property
    def data(self):
        whole = allocation(self._values)
        exposed[self._device, id(whole)] = whole
        return SimpleNamespace(ptr=self._values.ctypes.data if self.size else 0)

    def astype(self, dtype, order="K", *, copy=True):
        return on_device(np.ndarray.astype)(self, dtype, order, copy=copy)

    def copy(self, order="C"):
        return on_device(np.ndarray.copy)(self, order)

    def reshape(self, shape):
        return on_device(np.reshape)(self, shape)

    def view(self, dtype):
        return self._view(self._values.view(dtype))

    def any(self):
        return reduction(np.any)(self)

    def max(self):
        return reduction(np.max)(self)

    def get(self):
        machine.wait()
        machine.bytes_to_host += self._values.nbytes
        return self._values.copy()

    def set(self, arr):
        assert isinstance(arr, np.ndarray)
        assert (arr.dtype, arr.shape) == (self.dtype, self.shape)
        assert self._values.flags.forc
        _count_upload(arr)
        self._values[...] = arr

    def _view(self, values):
        return ndarray(values, self._device)

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        if all(isinstance(part, int | slice) or part is None or part is ... for part in parts):
            return self._view(self._values[parts if ... in parts else (*parts, ...)])
        assert all(isinstance(part, ndarray | slice) for part in parts), "an index from the host"
        machine.waits += any(isinstance(part, ndarray) and part.dtype == bool for part in parts)
        return on_device(operator.getitem)(self, key)

    def __setitem__(self, key, value):
        machine.operations += 1
        with np.errstate(all="ignore"):
            unwrap(self)[unwrap(key)] = unwrap(value)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self._scalar())

    def __float__(self):
        return float(self._scalar())

    def __complex__(self):
        return complex(self._scalar())

    def _scalar(self):
        assert self.ndim == 0
        return self.get().item()

    def __neg__(self):
        return on_device(operator.neg)(self)

    def __invert__(self):
        return on_device(operator.invert)(self)

    def __reduce__(self):
        """As in CuPy, it loads on whichever device is current."""
        return upload, (self.get(),)

    def __dlpack_device__(self):
        return 2, self._device

    def __dlpack__(self, **_):
        return self


def _binary(function, reflected=False):
    def method(self, other):
        if not isinstance(other, ndarray | np.ndarray | numbers.Number):
            return NotImplemented
        return on_device(function)(*((other, self) if reflected else (self, other)))

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _binary(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("iadd", "imul", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, _name)))
ndarray.__and__, ndarray.__or__ = _binary(operator.and_), _binary(operator.or_)


def _count_upload(values):
    machine.uploads += 1
    machine.operations += 1
    machine.bytes_to_device += values.nbytes


def upload(host, dtype=None):
    """CuPy goes through a pinned buffer of a power of two of bytes, and keeps it for later."""
    values = np.array(host, dtype, order="K")
    _count_upload(values)
    machine.allocated += values.nbytes
    machine.pinned = max(machine.pinned, 1 << (values.nbytes - 1).bit_length())
    return wrap(values)


def reduction(function):
    """A NumPy reduction as a device operation, which notes how much of it CuPy would leave to one block."""

    def run(a, axis=None, **options):
        values, result = unwrap(a), on_device(function)(a, axis, **options)
        # CUB spreads a whole contiguous array over the device. Else a block takes up to 32 neighbouring outputs.
        if result.size > 1 or not values.flags.forc:
            axes = normalize_axis_tuple(range(values.ndim) if axis is None else axis, values.ndim)
            is_innermost = values.strides[axes[-1]] == values.itemsize
            outputs = 1 if is_innermost else min(result.size, 32)
            machine.longest_reduction = max(machine.longest_reduction, outputs * values.size // max(result.size, 1))
        return result

    return run


def require(size):
    if size > machine.memory:
        raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes (allocated so far: 0 bytes).")


def allocate(shape, fill, dtype, is_filled=True, order="C"):
    size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
    require(size)
    machine.operations += is_filled and size > 0
    machine.allocated += size
    return wrap(np.full(shape, fill, dtype, order))
