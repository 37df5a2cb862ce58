import math

import numpy as np

from . import _array
from ._state import machine, thread

__all__ = ["LinAlgError", "cholesky", "eigh", "eigvalsh", "inv", "lstsq", "pinv", "qr", "solve", "svd"]

LinAlgError = np.linalg.LinAlgError
# The numbers of workspace that cuSOLVER takes for each matrix of a stack.
_STACK_WORKSPACE = 1050


def _cusolver(name, a, **options):
    values = _array.unwrap(a)
    assert isinstance(values, np.ndarray)
    if values.dtype == np.float16:
        raise TypeError("float16 is unsupported in linalg")
    failed = machine.failing == name or (name != "qr" and not np.isfinite(values).all())
    machine.operations += 1
    machine.allocated += values.nbytes
    if name in ("eigh", "eigvalsh") and values.ndim > 2:
        workspace = _STACK_WORKSPACE * values.itemsize * math.prod(values.shape[:-2])
        _array.require(workspace)
        machine.allocated += workspace
    if name == "cholesky" and not failed:
        failed = np.linalg.eigvalsh(values)[0] <= 0
    if thread.linalg == "raise":
        machine.waits += 1
        if failed and not machine.silent:
            raise LinAlgError(f"Error reported by {name} in cuSOLVER. devInfo = 1.")
    if failed and name == "cholesky":  # It stops at the first pivot that is not positive, and leaves that in place.
        return _array.wrap(np.tril(values) * np.where(np.arange(len(values)) == len(values) - 1, 0, 1))
    with np.errstate(all="ignore"):
        result = getattr(np.linalg, name)(
            np.eye(*values.shape[-2:]) + np.zeros_like(values) if failed else values, **options
        )
    if failed and machine.silent:
        (result[0 if name == "qr" else -1] if isinstance(result, tuple) else result)[...] = np.nan
    if name in ("svd", "eigh"):
        # The signs of vectors are arbitrary, and cuSOLVER's are not LAPACK's.
        result[0 if name == "svd" else 1][..., 1 : min(values.shape[-2:]) : 2] *= -1
        if name == "svd":
            result.Vh[..., 1 : min(values.shape[-2:]) : 2, :] *= -1
    # cuSOLVER's outputs are in column-major order.
    fortran = tuple(map(np.asfortranarray, result)) if isinstance(result, tuple) else np.asfortranarray(result)
    return _array.wrap(fortran)


def qr(a, mode="reduced"):
    return _cusolver("qr", a, mode=mode)


def svd(a, full_matrices=True):
    return _cusolver("svd", a, full_matrices=full_matrices)


def eigh(a):
    return _cusolver("eigh", a)


def eigvalsh(a):
    return _cusolver("eigvalsh", a)


def cholesky(a):
    assert thread.linalg == "raise", "CuPy would not report a matrix that is not positive definite"
    return _cusolver("cholesky", a)


def inv(a):
    return _cusolver("inv", a)


def pinv(a, rcond=1e-15):
    return _cusolver("pinv", a, rcond=rcond)


def lstsq(a, b, rcond=None):
    return _array.on_device(np.linalg.lstsq)(a, b, rcond)


def solve(a, b):
    """cuBLAS's batched solver, which CuPy does not wait for."""
    return _array.on_device(np.linalg.solve)(a, b)
