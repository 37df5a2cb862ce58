"""`ErrorModel`: what the options say about the errors, checked and in one form."""

from dataclasses import dataclass

from ftls_gpu._backends.matrices import Matrix
from ftls_gpu._numerics.linalg import Array


@dataclass(frozen=True)
class ErrorModel:
    intercept: bool
    #: The rows whose weight is not zero.
    rows: int
    #: A column of m numbers, or None.
    weights: Array = None
    #: The error of each column of C, on the host; zero if it is exact. None if all are 1.
    std: Array = None
    #: With e a row's errors over ``std``, the mean of eᴴe, on the host; None if they are independent.
    correlation: Array = None
    #: The error of each entry, m×k, or None. ``std`` then only tells which columns are exact.
    entry_std: Matrix = None
    #: Whether the errors were given in the data's units, so that the cost is a χ².
    calibrated: bool = False

    @property
    def is_plain(self) -> bool:
        return not self.intercept and self.weights is None and self.std is None
