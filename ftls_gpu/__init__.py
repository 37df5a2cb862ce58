"""Total least squares, dense or sparse, exact (`tls`) or sketched (`ftls`)."""

from ftls_gpu._api.batched import batched_tls, fit_plane
from ftls_gpu._api.primitives import batched_qr, countsketch, leverage_scores
from ftls_gpu._api.solvers import ftls, tls, tls_cost
from ftls_gpu._numerics.errors import AccuracyWarning, NongenericWarning
from ftls_gpu._results.batched import BatchedTLSResult, PlaneResult
from ftls_gpu._results.result import TLSResult

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "BatchedTLSResult",
    "NongenericWarning",
    "PlaneResult",
    "TLSResult",
    "batched_qr",
    "batched_tls",
    "countsketch",
    "fit_plane",
    "ftls",
    "leverage_scores",
    "tls",
    "tls_cost",
]
