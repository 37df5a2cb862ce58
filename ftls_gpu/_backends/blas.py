"""Holding BLAS to one thread for a while.

The setting belongs to the whole process, and threadpoolctl lets only the thread that changed it change it back. So one
thread at a time holds it, and others that come meanwhile go along with that.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

_lock, _local = threading.Lock(), threading.local()
#: While the limit is held, the thread counts from before it.
_before: list[int] | None = None


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (It may bring a BLAS of its own. Numba would import it in any case.)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def thread_counts() -> list[int]:
    """What the user has allowed each library, whatever we hold it to; or 1 in a thread that is to work alone."""
    if getattr(_local, "alone", False):
        return [1]
    with _lock:
        return _counts() if _before is None else _before


@contextlib.contextmanager
def one_thread(alone: bool = False) -> Iterator[None]:
    """With ``alone``, the compiled loops that this thread calls take no others either."""
    global _before
    was_alone, limiter = getattr(_local, "alone", False), None
    with _lock:
        if _before is None:
            _before, limiter = _counts(), contextlib.ExitStack()
            limiter.enter_context(_libraries().limit(limits=1))
    _local.alone = alone or was_alone
    try:
        yield
    finally:
        _local.alone = was_alone
        if limiter:
            with _lock:
                limiter.close()
                _before = None


def _counts() -> list[int]:
    return [library.num_threads for library in _libraries().lib_controllers]


def _after_fork() -> None:
    """The thread that held the lock or the limit is not in the child."""
    global _lock, _before
    for library, count in zip(_libraries().lib_controllers, _before, strict=True) if _before else ():
        library.set_num_threads(count)
    _lock, _before = threading.Lock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
