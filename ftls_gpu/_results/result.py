"""The result of a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ftls_gpu._inputs.door import admitted
from ftls_gpu._numerics.errors import AccuracyWarning, warn
from ftls_gpu._numerics.linalg import Array, adjoint, beside, count, is_complex, namespace, squared_norms

from . import evaluation, storage
from .details import Details
from .summary import describe


@dataclass(frozen=True, eq=False, kw_only=True)
class TLSResult:
    """A total least squares fit, as returned by `tls` and `ftls`. It keeps no reference to the data.

    Attributes
    ----------
    x : array of shape (n,) for a vector ``B``, else (n, d)
        The solution, in the library, device and floating-point type of the input.
    intercept : array of shape () or (d,)
        Zero unless one was fitted.
    cost : float
        The cost of ``x`` on all the data, as `tls_cost` defines it.
    objective : float
        ‖Ĉ − C‖²_F + 2·lam·‖Ĉ‖_* for the Ĉ of `corrected`. It equals ``cost`` when ``lam`` is 0 and ``rank`` is n.
    rank : int
        The number of directions kept.
    method : str
        The method that produced ``x``; never ``"auto"``.
    sketch_size : int or None
        The rows of the last sketch or sample from which ``x`` came; None for an exact method.
    """

    x: Array
    intercept: Array
    cost: float
    objective: float
    rank: int
    method: str
    sketch_size: int | None
    _details: Details = field(repr=False)

    __module__ = "ftls_gpu"

    def __getstate__(self) -> dict[str, Any]:
        return storage.stored(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(storage.restored(state))

    @property
    def residual_variance(self) -> float:
        """``cost`` over its degrees of freedom, or NaN if there are none: the reduced χ², if errors were given."""
        return self.cost / self._freedom if self._freedom > 0 else math.nan

    @property
    def stderr(self) -> Array:
        """The standard errors of ``x``, shaped as it is, and scaled by `residual_variance`."""
        return self._from_factor("stderr", lambda factor: _lengths(factor[:-1, :]), tuple(self.x.shape))

    @property
    def intercept_stderr(self) -> Array:
        """The standard error of ``intercept``: zero if none was fitted."""
        return self._from_factor("intercept_stderr", lambda f: _lengths(f[-1:, :]), tuple(self.intercept.shape))

    @property
    def covariance(self) -> Array:
        """Of ``x``, n×n, and scaled by `residual_variance`."""
        n = self._shape[0]
        return self._from_factor("covariance", lambda factor: factor[:-1, :] @ adjoint(factor[:-1, :]), (n, n))

    def predict(self, A: Any) -> Array:
        """``A @ x + intercept``, dense, and lazy if ``A`` is a Dask collection. A vector ``A`` is one column."""
        return evaluation.predict(evaluation.Fitted(self.x, self.intercept, self._details), A)

    def corrected(self, A: Any, B: Any) -> tuple[Array, Array]:
        """The nearest ``(Â, B̂)`` whose rows lie in the ``rank`` kept directions, so that ``Â @ x + intercept = B̂``.

        They are dense, lazy if ``A`` or ``B`` is, and shaped as those. They need not be the rows that were fitted,
        unless each entry had its own error. With ``lam``, each direction is shrunk by the factor that the fit found.
        """
        return evaluation.corrected(evaluation.Fitted(self.x, self.intercept, self._details), A, B)

    def summary(self) -> str:
        """A table for people to read. A large ``x`` is cut short."""
        return describe(self)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.x.shape[0], self.x.shape[1] if self.x.ndim == 2 else 1

    @property
    def _freedom(self) -> int:
        return (self._details.rows - self.rank - self._details.has_intercept) * self._shape[1]

    @property
    def _why_no_errors(self) -> str | None:
        if isinstance(self._details.uncertainty, str):
            return self._details.uncertainty
        if not math.isfinite(self.cost):
            return "its cost overflows; use other units"
        return None if self._freedom > 0 else "there are no more rows than parameters, so the noise cannot be estimated"

    def _from_factor(self, name: str, function: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        uncertainty = self._details.uncertainty
        if self._why_no_errors or isinstance(uncertainty, str):
            raise AttributeError(f"this fit has no {name}, nor other standard errors: {self._why_no_errors}")
        if uncertainty.caveat:
            warn(AccuracyWarning(uncertainty.caveat))
        with admitted({"x": self.x}) as call:
            x, values = call.arrays["x"], function(math.sqrt(self.residual_variance) * uncertainty.factor)
            xp = namespace(x)
            if count(values != values):
                raise np.linalg.LinAlgError(f"{name} came out as NaN: a factorization failed, or the values overflow")
            dtype = x.dtype if is_complex(values) else xp.finfo(x.dtype).dtype
            return call.export(xp.reshape(xp.astype(beside(values, x), dtype), shape))


def _lengths(rows: Array) -> Array:
    return namespace(rows).sqrt(squared_norms(rows, axis=1))
