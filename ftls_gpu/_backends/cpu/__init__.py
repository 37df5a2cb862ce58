"""The tuned CPU back end, for real data. Importing it imports Numba."""

from .passes import CpuPasses

__all__ = ["CpuPasses"]
