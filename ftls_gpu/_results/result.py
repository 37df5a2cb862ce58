"""The result of a fit."""

import math
from dataclasses import dataclass, field
from typing import Any

from ftls_gpu._common.errors import AccuracyWarning, warn
from ftls_gpu._common.frameworks import detached
from ftls_gpu._common.matrices import Array
from ftls_gpu._gradients.live import refusing
from ftls_gpu._solvers.standard_errors import EMPIRICAL

from . import evaluation, live, storage
from .details import Details
from .summary import describe
from .uncertainty import Errors, p_value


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
    inliers, threshold : booleans of shape (m,), and float; or None
        For a robust fit, the rows that were fitted, which are those within the threshold of it.
    scatter, scatter_interval : float, and (low, high); or None
        The intrinsic scatter, in the units of ``B``, and its 95% interval.
    """

    x: Array
    intercept: Array
    cost: float
    objective: float
    rank: int
    method: str
    sketch_size: int | None
    inliers: Array | None = field(default=None, repr=False)
    threshold: float | None = None
    scatter: float | None = None
    scatter_interval: tuple[float, float] | None = None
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
    def p_value(self) -> float:
        """The chance of a χ² as large as ``cost``, if the model and the given errors are right."""
        if not self._details.calibrated:
            raise AttributeError(
                "this fit has no p_value: its cost is a chi-square only if noise_std or noise_cov is given"
            )
        if self._freedom <= 0:
            raise AttributeError("this fit has no p_value: there are no more rows than parameters")
        return p_value(self.cost, self._freedom, "complex" in str(self.x.dtype))

    @property
    def uncertainty(self) -> str:
        """The formula of the standard errors: "first-order", "second-order", "sandwich" or "jackknife"."""
        if formula := self._errors("uncertainty", quietly=True).source.formula:
            return formula
        raise AttributeError("this fit has no uncertainty: it was saved by a release that did not name it; fit again")

    @property
    def stderr(self) -> Array:
        """The standard errors of ``x``, shaped as it is. Unless ``absolute_noise``, the residuals set their size."""
        return refusing("stderr", self._errors("stderr").stderr(of_intercept=False), self.x)

    @property
    def intercept_stderr(self) -> Array:
        """The standard error of ``intercept``: zero if none was fitted."""
        return refusing("intercept_stderr", self._errors("intercept_stderr").stderr(of_intercept=True), self.x)

    @property
    def covariance(self) -> Array:
        """The covariance of ``x.ravel()``."""
        return refusing("covariance", self._errors("covariance").covariance(with_intercept=False), self.x)

    @property
    def parameter_covariance(self) -> Array:
        """The covariance of ``x.ravel()`` followed by the intercepts, if they were fitted."""
        return refusing(
            "parameter_covariance", self._errors("parameter_covariance").covariance(with_intercept=True), self.x
        )

    def conf_int(self, level: float = 0.95) -> Array:
        """A row (low, high) for each parameter of `parameter_covariance`: by t, or normal with ``absolute_noise``."""
        return refusing("conf_int", self._errors("conf_int").conf_int(level), self.x)

    def predict(self, A: Any) -> Array:
        """``A @ x + intercept``, dense, and lazy if ``A`` is a Dask collection. A vector ``A`` is one column."""
        if live.is_needed(self.x, A):
            return live.of_one(self, A)
        return refusing("these predictions", evaluation.predict(self._fitted, A), self.x)

    def predict_stderr(self, A: Any) -> Array:
        """The standard error of ``predict(A)``, for ``A`` taken as exact. It leaves out the noise of a new reading."""
        return refusing("predict_stderr", self._errors("predict_stderr").predict_stderr(A), self.x)

    def inverse_predict(self, y: Any, y_std: Any = 0.0) -> tuple[Array, Array]:
        """For a line, the x that each new reading ``y`` with the error ``y_std`` stands for, and its standard error."""
        x, stderr = self._errors("inverse_predict").inverse_predict(y, y_std)
        return refusing("inverse_predict", x, self.x), refusing("inverse_predict", stderr, self.x)

    def residuals(self, A: Any, B: Any) -> Array:
        """Each row's distance from the fit in units of its error, shaped as ``B``, and positive where ``B`` is above.

        Their squares sum to ``cost``. If rows had weights or errors of their own, these must be the same rows.
        """
        model = self._details.model
        if live.is_needed(self.x, A, B) and model and model.across_rows is None and not model.proportional:
            return live.of_one(self, A, B)
        return refusing("these residuals", evaluation.residuals(self._fitted, A, B), self.x)

    def corrected(self, A: Any, B: Any) -> tuple[Array, Array]:
        """The nearest ``(Â, B̂)`` whose rows lie in the ``rank`` kept directions, so that ``Â @ x + intercept = B̂``.

        They are dense, lazy if ``A`` or ``B`` is, and shaped as those. They need not be the rows that were fitted,
        unless each had errors of its own. With ``lam``, each direction is shrunk by the factor that the fit found.
        """
        left, right = evaluation.corrected(self._fitted, A, B)
        return refusing("corrected", left, self.x), refusing("corrected", right, self.x)

    def summary(self) -> str:
        """A table for people to read. A large ``x`` is cut short."""
        return describe(self)

    @property
    def _fitted(self) -> evaluation.Fitted:
        return evaluation.Fitted(detached(self.x), detached(self.intercept), self._details)

    @property
    def _absolute(self) -> bool:
        return bool(self._details.model and self._details.model.absolute)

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
        if self._freedom > 0 or (self._absolute and self._details.uncertainty.formula not in EMPIRICAL):
            return None
        return "there are no more rows than parameters, so the noise cannot be estimated"

    def _errors(self, name: str, quietly: bool = False) -> Errors:
        source = self._details.uncertainty
        if self._why_no_errors or isinstance(source, str):
            raise AttributeError(f"this fit has no {name}, nor other standard errors: {self._why_no_errors}")
        if source.caveat and not quietly:
            warn(AccuracyWarning(source.caveat))
        if source.formula in EMPIRICAL:  # Each row is one observation, whatever its responses.
            return Errors(self._fitted, source, 1.0, math.inf if self._absolute else self._freedom / self._shape[1])
        if self._absolute:
            return Errors(self._fitted, source, 1.0, math.inf)
        return Errors(self._fitted, source, math.sqrt(self.residual_variance), self._freedom)
