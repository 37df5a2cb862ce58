"""How the loops are compiled and cached."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {
    # Sums may be reordered, but NaN and infinity must survive: they are how bad input is found.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    # The loops allocate nothing, and counting references to their arrays would slow the inner ones.
    "_nrt": False,
}


def _source_digest() -> str:
    here = Path(__file__).parent
    files = [*sorted(here.glob("*.py")), here.parent / "hashing.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.exists())).hexdigest()[:8]


_DIGEST = _source_digest()


def inner(function: _Function) -> _Function:
    """Compile a function that only compiled code calls."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function))


def scalar(function: _Function) -> _Function:
    """`inner`, with sums in their order. LLVM would turn indexed ones into gathers, which are often slower."""
    options = OPTIONS | {"fastmath": {"contract"}}
    return cast(_Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function))


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls: it releases the GIL, and is cached on disk."""
    # Numba notices changes to a function's own file only, so the cache's name has to cover the others.
    function.__qualname__ += f"_{_DIGEST}"
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # With no writable folder, compile once a process instead.
        compiled.enable_caching()
    return cast(_Function, compiled)
