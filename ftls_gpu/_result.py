"""The first module that a pickle of format 1 names. Importing it prepares for the others."""

from ftls_gpu._results import format1
from ftls_gpu._results.result import TLSResult

__all__ = ["TLSResult"]

format1.install()
