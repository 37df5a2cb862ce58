"""The private part of a result."""

from typing import Any, NamedTuple

from ftls_gpu._models.covariance import Uncertainty
from ftls_gpu._models.fitting import Projection
from ftls_gpu._numerics.linalg import Array


class Details(NamedTuple):
    """The names of these fields, and of those within them, are part of the stored format: see `storage`."""

    #: Those whose weight is not zero.
    rows: int
    projection: Projection
    notes: tuple[str, ...]
    has_intercept: bool = False
    #: Whether the cost is a χ².
    calibrated: bool = False
    predictors: tuple[Any, ...] = ()
    responses: tuple[Any, ...] = ()
    #: Or the reason that there is none.
    uncertainty: Uncertainty | str = "it was saved by a release that did not compute them; fit again"
    gap_ratio: float | None = None
    #: What rounding to float32 took from the intercept. Far from the origin, that exceeds the noise.
    intercept_remainder: Array = None
    #: With an error for each entry, the labels of the rows that those errors belong to, if they had any.
    row_labels: Any = None
