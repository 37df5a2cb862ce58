"""The plainest case of York's fit in as few calls as it takes, since Python's own work is most of the time there.

That case is a line in NumPy's arrays, with an error in every entry and one clear minimum. This is the iteration of
`newton` and the bound of `line`, with the 2×2 algebra written out in floats. Whatever the bound does not prove at once
is left to those.

The rows are first sheared by the least squares line, so that y holds its residuals and sums of products lose no digits.
Below, r = y − slope·x − offset is a row's miss, ω is its inverse variance, and q is its covariance with x.
"""

import math
from typing import NamedTuple

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._models.covariance import FIRST_ORDER, SECOND_ORDER, Known
from ftls_gpu._models.error_model import ErrorModel
from ftls_gpu._numerics.linalg import Array

from . import line
from .newton import CONVERGED, FIRST_ORDER_HOLDS
from .rows import shrinkage

# Nine numbers are kept for each row. The temporaries of a tile stay in the second cache.
_MOST_ROWS, _TILE_ROWS = 2**18, 2**12
_MAX_STEPS = 8
# Sums about the start may be this many times those about the fit, before the digits that they lose matter.
_MOST_CANCELLATION = 1e3
# Within this range of the sums, their fourth powers are normal numbers.
_SAFE = (1e-50, 1e50)


class Line(NamedTuple):
    slope: float
    intercept: float
    cost: float
    uncertainty: Known


class _Sums(NamedTuple):
    """Weighted sums of products of r, x and 1, with x taken from its ω-weighted mean."""

    xx: float
    xr: float
    rr: float
    r: float


def solve(problem: Problem, model: ErrorModel, formula: str) -> Line | None:
    """The global minimum, or None if this is not a plain case."""
    (A, B), table = problem.matrices.values(), model.by_row
    if problem.k > 2 or problem.m > _MOST_ROWS or formula not in ("auto", FIRST_ORDER, SECOND_ORDER):
        return None
    if not (type(A) is type(B) is type(table) is np.ndarray and all(model.std.tolist())):
        return None
    with np.errstate(all="ignore"):
        try:
            return _solved(A[:, 0], B[:, 0], model, formula)
        except (ArithmeticError, ValueError):  # Python's floats raise these where NumPy's would be NaN.
            return None


def _solved(x: Array, y: Array, model: ErrorModel, formula: str) -> Line | None:
    m, table, centred = len(x), model.by_row, model.intercept
    products = np.empty((6, m))  # x², x y, y², x, y, 1
    products[3], products[4], products[5] = x, y, 1.0
    rows, (x, y) = products[3:5], products[3:5]
    means = rows @ products[5] * (centred / m)
    rows -= means[:, None]
    xx, xy = (rows @ x).tolist()
    start = xy / xx
    y -= start * x
    np.multiply(rows, x, out=products[:2])
    np.multiply(y, y, out=products[2])
    if model.weights is not None:
        products *= model.weights.T

    # The variance of the sheared y, its covariance with x, and the variance of x.
    if table.shape[1] == 2:
        own = errors = np.square(table.T, dtype=np.float64)
        variances = np.array([[start * start, 1], [-start, 0], [1, 0]]) @ errors
    else:
        own, half = table[:, ::3], shrinkage(2, table) / 2
        shear = [[start * start, -2 * half * start, -2 * half * start, 1], [-start, half, half, 0], [1, 0, 0, 0]]
        variances = np.array(shear) @ table.T
    if not (own.min() > 0 and _SAFE[0] < xx < _SAFE[1]):
        return None

    slope = 0.0
    for _ in range(_MAX_STEPS):
        raw = _moments(slope, variances, products)
        weight = raw[0][5]
        x_mean, y_mean = (raw[0][3] / weight, raw[0][4] / weight) if centred else (0.0, 0.0)
        offset = y_mean - slope * x_mean
        n, between, along, pulled = [_about(sums, slope, offset, x_mean) for sums in raw]
        # The offset is at its best, so this is the Hessian along the valley.
        coupling = -2 * between.r * centred
        hessian = n.xx - 4 * between.xr + 4 * pulled.rr - along.rr
        curvature, descent = hessian - coupling * coupling / weight, n.xr - between.rr
        if not curvature > 0:
            return None
        if descent * descent <= CONVERGED * n.rr * curvature:
            break
        slope += descent / curvature
    else:
        return None

    precise = (
        raw[0][2] + slope * slope * raw[0][0] < _MOST_CANCELLATION * n.rr and raw[0][0] < _MOST_CANCELLATION * n.xx
    )
    safe = _SAFE[0] < min(n.rr, n.xx, weight) and max(n.rr, n.xx, weight) < _SAFE[1]
    quadratics = [(sums.xx, 2 * sums.xr, sums.rr) for sums in (n, between, along)]
    if not (precise and safe and line.is_positive(line.quartic(quadratics, n.rr * (1 - line.TOLERANCE)))):
        return None
    x_centre, y_centre = means.tolist()
    york = n.xx - 2 * between.xr + pulled.rr, coupling / 2, weight
    uncertainty = _covariance(york, coupling, curvature, x_centre + x_mean, centred, formula)
    return Line(start + slope, y_centre + offset - (start + slope) * x_centre, n.rr, uncertainty)


def _moments(slope: float, variances: Array, products: Array) -> list[list[float]]:
    """The sums of the products times ω, ω² q, ω² var(x) and ω³ q²."""
    shear, total = np.array([[1, -2 * slope, slope * slope], [0, 1, -slope], [0, 0, 1], [0, 0, 0]]), None
    for first in range(0, products.shape[1], _TILE_ROWS):
        lines = shear @ variances[:, first : first + _TILE_ROWS]
        omega, q, ratios = lines[0], lines[1], lines[1:]
        np.reciprocal(omega, out=omega)
        ratios *= omega
        np.multiply(q, q, out=lines[3])
        ratios *= omega
        sums = lines @ products[:, first : first + _TILE_ROWS].T
        total = sums if total is None else total + sums
    return total.tolist()  # type: ignore[union-attr, no-any-return]


def _about(sums: list[float], slope: float, offset: float, x_mean: float) -> _Sums:
    xx, xy, yy, x, y, one = sums
    r, xr, yr = y - slope * x - offset * one, xy - slope * xx - offset * x, yy - slope * xy - offset * y
    return _Sums(xx - x_mean * (2 * x - x_mean * one), xr - x_mean * r, yr - slope * xr - offset * r, r)


def _covariance(
    york: tuple[float, float, float], coupling: float, curvature: float, centre: float, centred: bool, formula: str
) -> Known:
    """As `Descent.covariance`. York's matrix and the Hessian are for the slope and the line's height at ``centre``."""
    (xx, x, weight), hypot = york, math.hypot
    # N = L Lᵀ for L = [[a, b], [0, c]]. The factors are L⁻ᵀ and H⁻¹ L, with rows for the slope and the height.
    c = math.sqrt(weight)
    b = x / c
    a = math.sqrt(xx - b * b)
    lean = coupling / weight
    slopes = (1 / a, 0.0), (a / curvature, (b - lean * c) / curvature)
    heights = (-b / a / c, centred / c), (-lean * slopes[1][0], centred / c - lean * slopes[1][1])
    first, second = ((s, (h[0] - centre * s[0], h[1] - centre * s[1])) for s, h in zip(slopes, heights, strict=True))
    if formula == "auto":
        holds = all(hypot(*full) <= FIRST_ORDER_HOLDS * hypot(*part) for part, full in zip(first, second, strict=True))
        formula = FIRST_ORDER if holds else SECOND_ORDER
    return Known(np.array(first if formula == FIRST_ORDER else second), None, formula)
