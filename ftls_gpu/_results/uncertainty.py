"""What follows from the covariance of a fit: standard errors, intervals, bands and inverse predictions."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftls_gpu._common.errors import AccuracyWarning, warn
from ftls_gpu._common.matrices import Array, computed, float_types, namespace, to_numpy
from ftls_gpu._common.validation import unmasked
from ftls_gpu._inputs import arrays, dimensions, frames, labels
from ftls_gpu._inputs.door import admitted
from ftls_gpu._models.covariance import Uncertainty
from ftls_gpu._numerics.linalg import adjoint, count, is_complex, like

from . import evaluation
from .evaluation import Fitted

# Fieller's g is the square of a slope's 95% margin over the slope. Above this, x = y / slope is far from linear in it.
_LARGEST_G = 0.25


@dataclass(frozen=True)
class Errors:
    """The covariance of a fit's parameters, which is ``noise`` squared times that of ``source``."""

    fit: Fitted
    source: Uncertainty
    noise: float
    #: The degrees of freedom of Student's t; infinite for the normal distribution.
    freedom: float

    def stderr(self, of_intercept: bool) -> Array:
        rows, shape = (slice(-1, None), self.fit.intercept.shape) if of_intercept else (slice(-1), self.fit.x.shape)
        return self._published(lambda: self._deviations()[rows, :], tuple(shape))

    def covariance(self, with_intercept: bool) -> Array:
        size = self._count(with_intercept)

        def product() -> Array:
            factor = self.noise * self.source.factor[:size, :]
            return factor @ adjoint(factor)

        return self._published(product, (size, size))

    def conf_int(self, level: Any) -> Array:
        size, reach = self._count(True), self.quantile(checked_level(level))

        def ends() -> Array:
            estimates, deviations = self._parameters("conf_int").ravel(), to_numpy(self._deviations()).ravel()
            return (estimates[:, None] + reach * deviations[:, None] * [-1, 1])[:size]

        return self._published(ends, (size, 2))

    def quantile(self, level: float) -> float:
        """How many standard errors an interval reaches on each side."""
        return float(quantiles(level, self.freedom))

    def predict_stderr(self, A: Any) -> Array:
        return evaluation.band(self.fit, self.source, self.noise, A)

    def inverse_predict(self, y: Any, y_std: Any) -> tuple[Array, Array]:
        if (theta := self._parameters("inverse_predict")).shape != (2, 1):
            n, d = len(theta) - 1, theta.shape[1]
            raise ValueError(f"inverse_predict needs a line, with n = d = 1, but this fit has n = {n} and d = {d}")
        slope, intercept = theta[:, 0].tolist()
        if slope == 0:
            raise ValueError("the line is level, so a reading does not tell x")
        if (self.quantile(0.95) * float(self._deviations()[0, 0]) / slope) ** 2 > _LARGEST_G:
            warn(AccuracyWarning("the slope is so uncertain that a standard error does not describe the error of x"))
        given = {"y": y, "y_std": y_std}
        dimensions.check(given, {})
        labels.check_rows({name: frames.index(value) for name, value in given.items()})
        named = {name: [value] if isinstance(value, numbers.Number) else value for name, value in given.items()}
        with admitted({"the fit": self.fit.x} | named) as (plain, export):
            xp, dtype = namespace(plain["the fit"]), plain["the fit"].dtype
            y, y_std = (_readings(name, plain[name], isinstance(given[name], numbers.Number)) for name in given)
            if y_std.shape not in ((), y.shape):
                raise ValueError(f"y_std must be a number or have the shape of y, {y.shape}; got {y_std.shape}")
            x, loadings = (y - intercept) / slope, like(self.source.loadings, y)
            line = self.source.deviations(xp.reshape(x, (-1, 1)) * loadings[:1, :] + loadings[1:, :])
            stderr = xp.sqrt((self.noise / slope * xp.reshape(line, x.shape)) ** 2 + (y_std / slope) ** 2)
            return export(xp.astype(xp.asarray(x), dtype)), export(xp.astype(xp.asarray(stderr), dtype))

    def _count(self, with_intercept: bool) -> int:
        d = math.prod(self.fit.intercept.shape)
        return math.prod(self.fit.x.shape) + d * (with_intercept and self.fit.details.has_intercept)

    def _deviations(self) -> Array:
        return self.noise * self.source.deviations(self.source.loadings)

    def _parameters(self, name: str) -> Array:
        """X and the intercepts below it, on the host and in double precision."""
        x, intercept = (to_numpy(arrays.as_array("x", array)) for array in (self.fit.x, self.fit.intercept))
        if is_complex(x):
            raise TypeError(f"{name} needs a real fit, as complex numbers have no order; use stderr")
        remainder = self.fit.details.intercept_remainder
        intercept = intercept.astype(np.float64) + (0 if remainder is None else to_numpy(remainder))
        return np.vstack([x.reshape(len(x), -1), intercept.reshape(1, -1)])

    def _published(self, function: Callable[[], Array], shape: tuple[int, ...]) -> Array:
        """The function's values, in the library, device and precision of x."""
        with admitted({"x": self.fit.x}) as call:
            x, values = call.arrays["x"], function()
            if count(values != values):
                raise np.linalg.LinAlgError(
                    "the errors came out as NaN: a factorization failed, or the values overflow"
                )
            xp = namespace(x)
            dtype = x.dtype if is_complex(values) else xp.finfo(x.dtype).dtype
            return call.export(xp.reshape(like(values, x, dtype), shape))


def checked_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        kind = ValueError if isinstance(level, numbers.Real) else TypeError
        raise kind(f"level must be a number between 0 and 1, such as 0.95; got {level!r}")
    return float(level)


def quantiles(level: float, freedom: Array) -> Array:
    """How many standard errors an interval reaches on each side: by t, or normal where ``freedom`` is infinite."""
    import scipy.special

    tail = (1 - level) / 2
    return -np.where(np.isinf(freedom), scipy.special.ndtri(tail), scipy.special.stdtrit(freedom, tail))


def p_value(cost: float, freedom: int, is_complex_fit: bool) -> float:
    """The chance of a χ² as large as ``cost``. A complex residual is two real ones, each with half its variance."""
    import scipy.special

    parts = 1 + is_complex_fit
    return float(scipy.special.chdtrc(parts * freedom, parts * cost))


def _readings(name: str, array: Array, is_number: bool) -> Array:
    array = unmasked(name, computed(array))
    xp = namespace(array)
    if is_complex(array):
        raise TypeError(f"{name} must be real")
    flat = xp.reshape(xp.astype(array, float_types({name: array})[1]), (-1,))
    if count(bad := ~xp.isfinite(flat) | (flat < (0 if name == "y_std" else -math.inf))):
        place, accepted = int(xp.nonzero(bad)[0][0]), "finite" + " and at least 0" * (name == "y_std")
        raise ValueError(f"{name} must be {accepted}; entry {place} is {float(flat[place])}")
    return xp.reshape(flat, () if is_number else array.shape)
