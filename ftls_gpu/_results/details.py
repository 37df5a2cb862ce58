"""The private part of a result."""

from collections.abc import Collection
from typing import Any, NamedTuple

from ftls_gpu._common.matrices import Array
from ftls_gpu._inputs import custody
from ftls_gpu._models.covariance import Uncertainty
from ftls_gpu._models.fitting import Projection
from ftls_gpu._passes.error_model import ErrorModel

from .trend import Sample


class Details(NamedTuple):
    """What a `TLSResult` keeps beyond its public fields. Field names, nested ones too, are the format in `storage`."""

    #: The number of rows of nonzero weight.
    rows: int
    projection: Projection
    notes: tuple[str, ...]
    has_intercept: bool = False
    #: Whether the cost is a χ².
    calibrated: bool = False
    predictors: tuple[Any, ...] = ()
    responses: tuple[Any, ...] = ()
    #: The covariance, or the reason that there is none.
    uncertainty: Uncertainty | str = "it was saved by a release that did not compute them; fit again"
    gap_ratio: float | None = None
    #: What rounding to float32 took from the intercept. Far from the origin, that exceeds the noise.
    intercept_remainder: Array = None
    #: With errors or weights for each row, the labels of the rows that those belong to, if they had any.
    row_labels: Any = None
    #: None in a result that was stored before results kept it. Its large arrays are the caller's own.
    model: ErrorModel | None = None
    #: What `Sample.trend` gives, or the sample that it is yet to be found from.
    trend: Sample | float | None = None
    #: For each of the model's arrays that is the caller's own, the name of its field and its fingerprint.
    fingerprints: custody.Fingerprints = ()
    #: The dimensions of A, if it came from xarray.
    dims: tuple[Any, ...] = ()
    #: Whether rows with gaps were left out, so that new rows may have gaps too.
    omits: bool = False
    #: How many usable rows a robust fit has left out.
    outliers: int | None = None
    #: The weights and errors in their framework, if derivatives are taken through the fit. They are not stored.
    live_errors: Any = None

    def change(self, fields: Collection[str] = custody.TABLES) -> str | None:
        """See `custody.change`."""
        return custody.change(self.model, self.fingerprints, fields) if self.model else None
