"""Total least squares as a scikit-learn regressor."""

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
from ftls_gpu._backends.matrices import unmasked
from ftls_gpu._inputs import frames, labels
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._results import evaluation, storage

__all__ = ["TLSRegressor"]

_FLOATS = (np.float64, np.float32)


class TLSRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear regression with errors in both ``X`` and ``y``, by `ftls_gpu.tls`.

    It estimates the relation between the true values. To predict ``y`` from new ``X`` that is as noisy as the old,
    ordinary least squares does better. With fewer rows than columns it gives the solution of minimum norm.

    Parameters
    ----------
    fit_intercept : bool
    exact_columns, noise_std, noise_cov, rank, lam, method
        As in `ftls_gpu.tls`. ``noise_std`` has an entry for each feature and then each target.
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
        rank: int | None = None,
        lam: float = 0.0,
        method: str = "auto",
        nongeneric: str = "truncate",
        eps: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.fit_intercept, self.exact_columns = fit_intercept, exact_columns
        self.noise_std, self.noise_cov = noise_std, noise_cov
        self.rank, self.lam, self.method, self.nongeneric = rank, lam, method, nongeneric
        self.eps, self.random_state = eps, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "TLSRegressor":
        """``sample_weight`` multiplies each row's squared correction."""
        named = {"X": X, "y": y, "sample_weight": sample_weight}
        labels.check_rows({name: frames.index(value) for name, value in named.items()})
        labelled = {"A": frames.labels(X), "B": frames.labels(y)}
        X, y, sample_weight = (_without_mask(name, value) for name, value in named.items())
        X, y = validate_data(self, X, y, accept_sparse=("csr", "csc"), dtype=_FLOATS, multi_output=True, y_numeric=True)
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight, dtype=np.float64)
            sample_weight = np.full(X.shape[0], sample_weight) if sample_weight.ndim == 0 else sample_weight
        model = ModelOptions(self.fit_intercept, self.exact_columns, sample_weight, self.noise_std, self.noise_cov)
        if self.eps is None:
            request = driver.exact_request(self.method, self.lam, self.nongeneric)
        else:
            seed = self.random_state
            seed = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed
            request = driver.sketched_request(self.method, self.lam, self.nongeneric, self.eps, seed)
        y = y if y.dtype.kind == "f" else y.astype(np.float64)
        self.result_ = driver.run(X, y, model, request, self.rank, labelled, any_shape=True)
        self.coef_ = self.result_.x.T
        self.intercept_ = self.result_.intercept[()]
        return self

    def predict(self, X: Any) -> Any:
        check_is_fitted(self)
        details = self.result_._details
        if not hasattr(self, "feature_names_in_"):  # scikit-learn itself compares only names that are text.
            X = frames.with_columns_as("X", X, details.predictors, "the fit's predictors")
        X = validate_data(self, _without_mask("X", X), accept_sparse=("csr", "csc"), dtype=_FLOATS, reset=False)
        return evaluation.linear(X, np.asarray(self.coef_).T, np.asarray(self.intercept_), details.intercept_remainder)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": storage.FORMAT, **super().__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(storage.without_format(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _without_mask(name: str, value: Any) -> Any:
    """scikit-learn would drop a mask, and use the numbers under it."""
    return unmasked(name, value) if np.ma.isMaskedArray(value) else value
