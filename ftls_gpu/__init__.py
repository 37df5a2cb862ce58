"""Total least squares, dense or sparse, exact (`tls`) or sketched (`ftls`)."""

from ._api import ftls, tls, tls_cost
from ._errors import AccuracyWarning, NongenericWarning
from ._primitives import batched_qr, countsketch, leverage_scores
from ._result import TLSResult

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "NongenericWarning",
    "TLSResult",
    "batched_qr",
    "countsketch",
    "ftls",
    "leverage_scores",
    "tls",
    "tls_cost",
]
