"""Total least squares, dense or sparse, exact (`tls`) or sketched (`ftls`)."""

import importlib as _importlib
import typing as _typing

from ftls_gpu._api.primitives import batched_qr, countsketch, leverage_scores
from ftls_gpu._api.solvers import ftls, tls, tls_cost
from ftls_gpu._common.errors import AccuracyWarning, NongenericWarning
from ftls_gpu._results.result import TLSResult

if _typing.TYPE_CHECKING:
    from ftls_gpu._api.batched import batched_tls, fit_plane
    from ftls_gpu._results.batched.results import BatchedTLSResult, PlaneResult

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

# Many fits take a third of the time to import, and so wait until they are asked for.
_LAZY = dict.fromkeys(("batched_tls", "fit_plane"), "_api.batched")
_LAZY |= dict.fromkeys(("BatchedTLSResult", "PlaneResult"), "_results.batched.results")


def __getattr__(name: str) -> _typing.Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"ftls_gpu.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
