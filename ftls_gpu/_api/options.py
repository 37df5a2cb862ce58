"""Checks of the keyword options."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ftls_gpu._inputs.column_options import flag

Seed: TypeAlias = "int | np.integer[Any] | np.random.Generator | None"


def one_of(name: str, value: object, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


def integer(name: str, value: Any, low: int, high: float, allowed: str) -> int:
    """Check an integer from ``low`` to ``high``. ``allowed`` words that range, to follow "must be an integer"."""
    message = f"{name} must be an integer {allowed}; got {value!r}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if not low <= int(value) <= high:
        raise ValueError(message)
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    is_number = type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool))
    if is_number and math.isfinite(number := float(value)) and (number >= 0 if or_zero else number > 0):
        return number
    message = f"{name} must be a finite number {'of at least' if or_zero else 'greater than'} 0; got {value!r}"
    raise (ValueError if is_number else TypeError)(message)


class Outliers(NamedTuple):
    """A robust fit is wanted, with this threshold or one of its own."""

    threshold: float | None


def outliers(robust: Any, threshold: Any) -> Outliers | None:
    if not flag("robust", robust) and threshold is None:
        return None
    is_scalar_array = getattr(threshold, "shape", None) == ()  # As the threshold of an earlier fit is.
    return Outliers(
        None if threshold is None else positive("threshold", float(threshold) if is_scalar_array else threshold)
    )


def seed(rng: Seed) -> Seed:
    if rng is not None and not isinstance(rng, np.random.Generator):
        integer("rng", rng, 0, math.inf, "of at least 0, a numpy.random.Generator or None")
    return rng


def generator(rng: Seed) -> np.random.Generator:
    return np.random.default_rng(seed(rng))
