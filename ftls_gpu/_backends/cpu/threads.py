"""Running compiled loops on threads, within the user's limits."""

import os
import sys
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numba

from ftls_gpu._backends import blas

_Result = TypeVar("_Result")
_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def thread_limit() -> int:
    """The lowest limit set by the environment, CPU affinity, threadpoolctl or ``numba.set_num_threads``."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += blas.thread_counts()
    settings = (os.environ.get(name, "").split(",")[0].strip() for name in _LIMIT_VARIABLES)
    limits += [int(setting) for setting in settings if setting.isdecimal()]
    # Asking Numba would otherwise start its own thread pool, which may not survive a fork.
    if getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False):
        limits.append(numba.get_num_threads())
    return int(min(limit for limit in limits if limit))


def ranges(size: int, count: int) -> list[range]:
    """At most ``count`` ranges of like length, none empty, that cover ``range(size)``."""
    count = min(count, size)
    return [range(*pair) for pair in pairwise(size * i // count for i in range(count + 1))]


def in_order(task: Callable[[range], _Result], parts: Sequence[range], threads: int) -> list[_Result]:
    """The task's result on each part. The threads last only this long, so callers may fork or use their own.

    The caller works too, and nobody waits between parts: waking a thread is slow, above all on a virtual machine.
    """
    results: dict[int, _Result] = {}
    waiting = deque(enumerate(parts))

    def work() -> None:
        try:
            while True:
                try:
                    place, part = waiting.popleft()
                except IndexError:
                    return
                results[place] = task(part)
        finally:
            waiting.clear()  # so that a failure or an interrupt stops the others

    helpers = min(threads, len(parts)) - 1
    if helpers:
        with ThreadPoolExecutor(helpers, thread_name_prefix="ftls") as pool:
            futures = [pool.submit(work) for _ in range(helpers)]
            work()
        for future in futures:
            future.result()
    else:
        work()
    return [results[place] for place in range(len(parts))]
