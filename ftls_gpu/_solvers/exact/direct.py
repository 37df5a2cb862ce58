"""The plainest fit on NumPy, in Python's own floats: one response, a clear gap, a moderate X and a cost above rounding.

It is the Gram strategy, with at most one Newton step, and without the layers that take most of a small fit's time.
"""

import math
from collections.abc import Callable

import numpy as np

from ftls_gpu._numerics.linalg import Array
from ftls_gpu._numerics.precision import BACKWARD_ERROR, Precision

from .small import CLEAR, is_cost_accurate

# Within this range, nothing that is done to CᵀC overflows or underflows.
_SAFE_SQUARES = (1e-60, 1e60)


def normal_of(
    gram: Array, relative_error: float, product: Callable[[Array], tuple[Array, float]], precision: Precision
) -> tuple[Array, float, float, float] | None:
    """The unit normal of the fit, its cost, the next eigenvalue of CᵀC and the largest; or None, if it is not so plain.

    ``product(v)`` gives Cᵀ(C v) and ‖C v‖² from the data.
    """
    if not _SAFE_SQUARES[0] < sum(gram.diagonal().tolist()) < _SAFE_SQUARES[1]:
        return None
    try:
        squares, vectors = np.linalg.eigh(gram)
    except np.linalg.LinAlgError:
        return None
    listed, normal = squares.tolist(), vectors[:, 0]
    cost, above, largest = listed[0], listed[1], listed[-1]
    noise = (relative_error + BACKWARD_ERROR) * largest
    if not (cost > -noise and above > 0 and math.sqrt(above) - math.sqrt(abs(cost)) > CLEAR * math.sqrt(largest)):
        return None
    angle = noise / (above - cost)
    if angle > 0.2 * precision.angle or 2 * noise > precision.cost * cost:
        # A step leaves 3·angle² of the error, at most.
        if 3 * angle**2 > 0.2 * precision.angle:
            return None
        pulled, cost = product(normal)
        coupling = (pulled - cost * normal) @ vectors[:, 1:]
        step = coupling / (cost - squares[1:])
        normal, cost = normal + vectors[:, 1:] @ step, cost + float(step @ coupling)
        normal /= math.sqrt(normal @ normal)
    if abs(normal[-1]) > CLEAR and cost > 0 and is_cost_accurate(math.sqrt(largest), math.sqrt(cost), precision):
        return normal, cost, above, largest
    return None
