"""Total least squares as a scikit-learn regressor."""

import math
import numbers
from typing import Any

import numpy as np

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "ftls_gpu.sklearn needs scikit-learn 1.6 or later; in a clone, pip install '.[sklearn]'"
    ) from error

from ftls_gpu._api import driver
from ftls_gpu._common.matrices import computed, is_cupy, is_sparse, namespace, sample_of, to_numpy
from ftls_gpu._common.validation import has_mask, unmasked
from ftls_gpu._inputs import arrays, dlpack, door, frames, masks
from ftls_gpu._inputs.column_options import omits
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._numerics.linalg import count, over_rows
from ftls_gpu._numerics.stacks import have_gaps, select
from ftls_gpu._results import evaluation, storage

__all__ = ["TLSRegressor"]

_FLOATS = (np.float64, np.float32)
# The defaults for an estimator that was pickled without these parameters.
_LATER_PARAMETERS = {"weights": None, "absolute_noise": False, "uncertainty": "auto", "nan_policy": "raise"}
_LATER_PARAMETERS |= {"robust": False, "threshold": None, "intrinsic_scatter": False}


class TLSRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear regression with errors in both ``X`` and ``y``, by `ftls_gpu.tls`.

    It estimates the relation between the true values. To predict ``y`` from new ``X`` that is as noisy as the old,
    ordinary least squares does better. With fewer rows than columns it gives the solution of minimum norm.
    CuPy, PyTorch and JAX arrays are fitted where they lie, and the attributes and predictions are of their kind.

    Parameters
    ----------
    fit_intercept : bool
    exact_columns, noise_std, noise_cov, rank, lam, method
        As in `ftls_gpu.tls`. ``noise_std`` has an entry for each feature and then each target.
    weights : {None, "proportional"}
        Linnet's weights, for a line. Weights as numbers are the ``sample_weight`` of `fit`.
    absolute_noise, uncertainty
        As in `ftls_gpu.tls`, for the standard errors of ``result_``.
    nan_policy : {"raise", "omit"}
        ``"omit"`` leaves rows with gaps out of `fit` and `score`. `predict` gives them NaN.
    robust, threshold, intrinsic_scatter
        As in `ftls_gpu.tls`. ``result_`` has the inliers and the scatter.
    nongeneric : {"truncate", "split"}
    eps : float, optional
        Sketch with `ftls_gpu.ftls`, for a cost within a factor 1 + eps of the optimum.
    random_state : int, RandomState or Generator, optional
        The seed of that sketch.

    Attributes
    ----------
    coef_ : array of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or array of shape (n_targets,)
    result_ : TLSResult
        The whole fit, with its cost, standard errors and summary.

    Examples
    --------
    >>> model = TLSRegressor().fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
    >>> model.predict([[10.0]]).round(9)
    array([21.])
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        exact_columns: Any = (),
        noise_std: Any = None,
        noise_cov: Any = None,
        weights: str | None = None,
        absolute_noise: bool = False,
        uncertainty: str = "auto",
        nan_policy: str = "raise",
        robust: bool = False,
        threshold: float | None = None,
        intrinsic_scatter: bool = False,
        rank: int | None = None,
        lam: float = 0.0,
        method: str = "auto",
        nongeneric: str = "truncate",
        eps: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.fit_intercept, self.exact_columns = fit_intercept, exact_columns
        self.noise_std, self.noise_cov = noise_std, noise_cov
        self.weights, self.absolute_noise, self.uncertainty = weights, absolute_noise, uncertainty
        self.rank, self.lam, self.method, self.nongeneric = rank, lam, method, nongeneric
        self.eps, self.random_state, self.nan_policy = eps, random_state, nan_policy
        self.robust, self.threshold, self.intrinsic_scatter = robust, threshold, intrinsic_scatter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "TLSRegressor":
        """Fit ``y`` to ``X``. ``sample_weight`` multiplies each row's squared correction."""
        model = ModelOptions(
            self.fit_intercept, self.exact_columns, None, self.noise_std, self.noise_cov, self.absolute_noise
        )
        labelled = door.labels_of(X, y, model)
        X, y, sample_weight = _checked_rows(X, y, sample_weight, door.errors_by_row(model), self._omits)
        if _stays_in_place(X):
            X, y, sample_weight = self._as_they_lie(X, y, sample_weight)
        else:
            X, y, sample_weight = self._on_the_host(X, y, sample_weight)
        model = model._replace(weights=self._weights(sample_weight))
        if self.eps is None:
            request = driver.exact_request(self.method, self.lam, self.nongeneric)
        else:
            seed = self.random_state
            seed = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed
            request = driver.sketched_request(self.method, self.lam, self.nongeneric, self.eps, seed)
        treatment = driver.treatment_of(
            self.nan_policy, self.uncertainty, self.robust, self.threshold, self.intrinsic_scatter
        )
        self.result_ = driver.run(X, y, model, request, self.rank, labelled, any_shape=True, treatment=treatment)
        self.coef_ = self.result_.x.T if self.result_.x.ndim == 2 else self.result_.x
        self.intercept_ = self.result_.intercept[()]
        return self

    def predict(self, X: Any) -> Any:
        check_is_fitted(self)
        X, details = self._in_order(X), self.result_._details
        if _stays_in_place(X) or _stays_in_place(self.coef_):
            self._check_features(X, reset=False)
            x = self.coef_.T if self.coef_.ndim == 2 else self.coef_
            return evaluation.predict(evaluation.Fitted(x, self.intercept_, details), X)
        X = masks.gaps_as_nan("X", X) if self._omits else X
        X = validate_data(self, _summed(_without_mask("X", X)), reset=False, **self._checks)
        return evaluation.linear(X, np.asarray(self.coef_).T, np.asarray(self.intercept_), details.intercept_remainder)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the targets, and found where the data lies."""
        check_is_fitted(self)
        y = frames.with_columns_as("y", y, self.result_._details.responses, "the fit's responses")
        X, y, sample_weight = _checked_rows(self._in_order(X), y, sample_weight, {}, self._omits)
        if not _stays_in_place(X) and not self._omits:
            return float(super().score(X, y, sample_weight))
        sample_weight = None if isinstance(sample_weight, numbers.Real) else sample_weight
        named = {"the predictions": self.predict(X), "y": y} | ({} if sample_weight is None else {"w": sample_weight})
        with door.admitted(named) as (plain, _):
            xp = namespace(plain["the predictions"])
            rows = plain["the predictions"].shape[0]
            if any(array.shape[0] != rows for array in plain.values()):
                raise ValueError(f"y and sample_weight must have a row for each of the {rows} rows of X")
            fitted, y, *given = (xp.reshape(xp.astype(array, xp.float64), (rows, -1)) for array in plain.values())
            if y.shape != fitted.shape:
                raise ValueError(f"y has the shape {y.shape}, but the predictions have {fitted.shape}")
            weights = given[0] if given else xp.ones_like(y[:, :1])
            if self._omits:
                whole = ~have_gaps([fitted, y, weights])
                if count(whole) < 2:
                    return math.nan
                fitted, y, weights = (select(whole, table, 0) for table in (fitted, y, weights))
            mean = over_rows(xp.sum, weights * y) / xp.sum(weights)
            left, total = (to_numpy(over_rows(xp.sum, weights * (y - other) ** 2)) for other in (fitted, mean))
        return float(np.mean(np.where(total > 0, 1 - left / np.where(total > 0, total, 1), left == 0)))

    @property
    def _omits(self) -> bool:
        return omits(self.nan_policy, "raise")

    @property
    def _checks(self) -> dict[str, Any]:
        """How scikit-learn is to check X."""
        finite = "allow-nan" if self._omits else True
        return {"accept_sparse": ("csr", "csc"), "dtype": _FLOATS, "ensure_all_finite": finite}

    def _in_order(self, X: Any) -> Any:
        """Match X's columns with the fit's, unless scikit-learn will, as it does for a frame whose names are text."""
        if hasattr(self, "feature_names_in_") and frames.is_frame(X):
            return X
        return evaluation.with_columns_as_fitted("X", X, self.result_._details)

    def _weights(self, sample_weight: Any) -> Any:
        if self.weights is None:
            return sample_weight
        if not isinstance(self.weights, str):
            raise TypeError("weights must be None or 'proportional'; pass numbers as the sample_weight of fit")
        if sample_weight is not None:
            raise ValueError(f"weights={self.weights!r} and sample_weight both weigh the rows; give one")
        return self.weights

    def _on_the_host(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
        if self._omits and y is not None:  # scikit-learn has no other way to let y hold NaN.
            of_y = self._checks | {"accept_sparse": False, "ensure_2d": False}
            X, y = validate_data(self, _summed(X), y, validate_separately=(self._checks, of_y))
        else:
            X, y = validate_data(self, _summed(X), y, multi_output=True, y_numeric=True, **self._checks)
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight, dtype=np.float64)
            sample_weight = np.full(X.shape[0], sample_weight) if sample_weight.ndim == 0 else sample_weight
        return X, y if y.dtype.kind == "f" else y.astype(np.float64), sample_weight

    def _as_they_lie(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
        """Prepare GPU or DLPack arrays for `tls`, whose checks replace scikit-learn's, as those copy to the host."""
        if y is None:
            raise ValueError("TLSRegressor requires y to be passed, but the target y is None")
        self._check_features(X, reset=True)
        return X, y, [sample_weight] * X.shape[0] if isinstance(sample_weight, numbers.Real) else sample_weight

    def _check_features(self, X: Any, reset: bool) -> None:
        if getattr(X, "ndim", 2) != 2:
            raise ValueError(f"X must have two dimensions, but has the shape {tuple(X.shape)}; use X.reshape(-1, 1)")
        validate_data(self, X, skip_check_array=True, reset=reset)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": storage.FORMAT, **super().__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_LATER_PARAMETERS | storage.without_format(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.nan_policy == "omit"
        return tags


def _stays_in_place(array: Any) -> bool:
    return is_cupy(array) or dlpack.is_foreign(array)


def _summed(X: Any) -> Any:
    """Sum the repeated entries of sparse booleans or integers in their own type, before scikit-learn makes floats."""
    if not (is_sparse(X) and X.dtype.kind in "biu") or getattr(X, "has_canonical_format", True):
        return X
    X = X.copy()
    X.sum_duplicates()
    return X


def _checked_rows(X: Any, y: Any, sample_weight: Any, errors: dict[str, Any], omitting: bool) -> tuple[Any, Any, Any]:
    """Check the labels of the rows and deal with masks, both of which scikit-learn would drop."""
    door.in_step({}, others={"X": X, "y": y, "sample_weight": sample_weight} | errors)
    if omitting:
        X, y, sample_weight = map(masks.gaps_as_nan, ("X", "y", "sample_weight"), (X, y, sample_weight))
    sample_weight = _without_mask("sample_weight", sample_weight)
    by_row = None if isinstance(sample_weight, numbers.Real) else sample_weight
    X, y = (_without_mask(*pair) for pair in arrays.with_masks_filled({"X": X, "y": y}, by_row).items())
    return X, y, sample_weight


def _without_mask(name: str, value: Any) -> Any:
    """Refuse masked entries, since scikit-learn would drop the mask and use the numbers under it."""
    value = masks.gathered(name, value)
    return unmasked(name, computed(value)) if has_mask(sample_of(value)) else value
