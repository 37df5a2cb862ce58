"""`ErrorModel`: what the options say about the errors, checked and in one form."""

from dataclasses import dataclass, replace

import numpy as np

from ftls_gpu._common.matrices import Array, Matrix, computed, namespace
from ftls_gpu._numerics.linalg import count

# Errors of columns that differ by this factor may make a fit look degenerate, as one column's rounding hides another.
_WIDE_ERRORS = 1e6


@dataclass(frozen=True)
class ErrorModel:
    """The errors of C: which columns are exact, how large the errors are, and how rows are weighted.

    Results keep one, so the names of these fields are part of the stored format. For many fits, ``weights`` and
    ``by_row`` have the leading axes of the data, and ``std`` is never None.
    """

    intercept: bool
    #: How many rows have a weight that is not zero. For many fits it is all the rows, and each fit counts its own.
    rows: int
    #: A column of m numbers, or None.
    weights: Array = None
    #: The error of each column of C, on the host; zero if it is exact. None if all are 1.
    std: Array = None
    #: The correlation of a row's errors, on the host: E[eᴴe] for e = errors / ``std``. None if they are independent.
    correlation: Array = None
    #: Errors that vary by row, or None: m×k standard deviations, or m×k² covariances. ``std`` then only tells which
    #: columns are exact.
    by_row: Matrix = None
    #: Whether the errors were given in the data's units, so that the cost is a χ².
    calibrated: bool = False
    #: The covariance of all the entries of C, column after column, or None. ``std`` is as with ``by_row``.
    across_rows: Array = None
    #: Whether a row's errors are ``std`` times its level.
    proportional: bool = False
    #: Once a straight line is fitted, the level of a row is [x y 1] times this vector, which is on the host.
    level: Array = None
    #: Whether the size of the errors is trusted, and not estimated from the residuals.
    absolute: bool = False

    @property
    def is_plain(self) -> bool:
        return not self.intercept and self.weights is None and self.std is None and not self.proportional

    @property
    def varies(self) -> bool:
        """Whether errors were given for each row, so that there is no closed form."""
        return self.by_row is not None or self.across_rows is not None

    @property
    def exact(self) -> int:
        """The number of columns that have no error."""
        return 0 if self.std is None else len(self.std) - int(np.count_nonzero(self.std))

    @property
    def has_wide_errors(self) -> bool:
        """Whether the nonzero errors of the columns differ by many orders of magnitude."""
        return self.std is not None and bool(self.std.max() / _WIDE_ERRORS >= self.std[self.std > 0].min())

    def of_some_rows(self, chosen: Array) -> "ErrorModel":
        """The model in which only the rows in a column of booleans keep their weights."""
        xp = namespace(chosen)
        if self.weights is None:  # Booleans take no memory beyond the mask, but not every library computes with them.
            return replace(self, weights=chosen if xp is np else xp.astype(chosen, xp.float32), rows=count(chosen))
        weights = computed(self.weights)
        weights = xp.where(chosen, weights, xp.zeros_like(weights[:1, :]))
        return replace(self, weights=weights, rows=count(weights != 0))

    def scales(self, k: int) -> Array:
        """The factors that make the errors of the columns equal."""
        return np.ones(k) if self.std is None else 1 / np.where(self.std > 0, self.std, 1.0)

    def column_std(self, k: int) -> Array:
        return np.ones(k) if self.std is None else self.std

    def covariance(self, k: int) -> Array:
        """The k×k covariance that all rows share, on the host."""
        std = self.column_std(k)
        return np.diag(std**2) if self.correlation is None else self.correlation * std * std[:, None]

    def correlation_root(self) -> Array:
        """A matrix whose Gram matrix is ``correlation``."""
        values, vectors = np.linalg.eigh(self.correlation)
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T


def correlation_slack(size: int, covariances: Array) -> float:
    """How far below zero rounding may put an eigenvalue of a correlation matrix made from ``covariances``."""
    return size * (2.0**-22 if covariances.dtype == namespace(covariances).float32 else 2.0**-48)
