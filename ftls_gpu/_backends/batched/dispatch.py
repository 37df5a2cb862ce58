"""The choice of a back end that reduces and solves each fit in one go."""

from .batch import Batch, Results
from .factors import Solve


def fused(batch: Batch, solve: Solve) -> Results | None:
    """None if the batch is best left to array operations."""
    return None


def counting_sort(keys):
    return None
