"""What a check of the benchmark reports, and how it times its calls."""

import statistics
import time
from typing import Any, NamedTuple

from .meters import Call


class Figure(NamedTuple):
    name: str
    value: float
    unit: str


def medians(calls: list[Any], rounds: int) -> list[float]:
    """The seconds of each call. They run in turns, after a warm-up."""

    def seconds(call: Call) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    turns = [list(map(seconds, calls)) for _ in range(rounds + 1)]
    return list(map(statistics.median, zip(*turns[1:], strict=True)))
