"""How these loops are compiled: as the others are, but with a cache that notices changes in this folder."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from ftls_gpu._backends.cpu import cache
from ftls_gpu._backends.cpu.compiler import OPTIONS

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))).hexdigest()


class _Cache(cache._Cache):
    def _index_key(self, signature: Any, generator: Any) -> Any:
        return super()._index_key(signature, generator), _SOURCES


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls: it releases the GIL, and is cached on disk."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    with contextlib.suppress(Exception):
        compiled._cache = _Cache(function)
    return cast(_Function, compiled)
