"""Holding BLAS to one thread for a while. The setting belongs to the whole process, so holders are counted."""

import contextlib
import os
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

_lock, _local = threading.Lock(), threading.local()
#: How many hold the limit, what undoes it, and the thread counts from before it.
_state: dict[str, Any] = {"holders": 0}


@cache
def _libraries() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def thread_counts() -> list[int]:
    """What the user has allowed each library, whatever we hold it to; or 1 in a thread that is to work alone."""
    if getattr(_local, "alone", False):
        return [1]
    with _lock:
        return _state["before"] if _state["holders"] else _counts()


@contextlib.contextmanager
def one_thread(alone: bool = False) -> Iterator[None]:
    """With ``alone``, the compiled loops that this thread calls take no others either."""
    with _lock:
        if not _state["holders"]:
            _state.update(before=_counts(), limiter=_libraries().limit(limits=1))
        _state["holders"] += 1
    was_alone = getattr(_local, "alone", False)
    _local.alone = alone or was_alone
    try:
        yield
    finally:
        _local.alone = was_alone
        with _lock:
            _state["holders"] -= 1
            if not _state["holders"]:
                _state["limiter"].restore_original_limits()


def _counts() -> list[int]:
    return [library.num_threads for library in _libraries().lib_controllers]


def _after_fork() -> None:
    """The threads that held the lock or the limit are not in the child."""
    global _lock
    _lock = threading.Lock()
    if _state["holders"]:
        _state["holders"] = 0
        _state["limiter"].restore_original_limits()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
