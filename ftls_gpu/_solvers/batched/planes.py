"""The planes that lie closest to many sets of points. Their axes are the right singular vectors of the centred rows."""

import math

import numpy as np

from ftls_gpu._common.matrices import Array, namespace
from ftls_gpu._numerics.linalg import at_least, at_most, nonzero_or_one
from ftls_gpu._numerics.stacks import lengths, select
from ftls_gpu._passes.batched.batch import Batch, Results, Status
from ftls_gpu._passes.batched.factors import Factors

from .spectra import Spectra

# The rounding of the solver, over ‖R‖_F; and the most by which components that count as equal may differ.
_NEAR_TIE, _MOST_SLACK = 2.0**-44, 0.1


def solve(batch: Batch, factors: Factors, found: Spectra) -> Results:
    values, axes = found.values, _upright(batch, found)
    solved = found.status == int(Status.SOLVED)
    is_a_line = values[:, -2] <= found.of_offsets[:, -2]
    tied = is_a_line | (found.levels[:, -2] - found.levels[:, -1] <= found.tolerance(batch.k - 1))
    members = {
        "centroid": found.mean,
        "axes": axes,
        "spread": values * (found.unit / nonzero_or_one(found.root_weight))[:, None],
        "cost": (values[:, -1] * found.unit) ** 2,
    }
    status = select(~(solved & tied), found.status, int(Status.DEGENERATE))
    results = {name: select(solved, member, math.nan) for name, member in members.items()}
    return results | {"rows": factors.rows, "status": status}


def facing(axes: Array, centroids: Array, viewpoints: Array) -> Array:
    """The axes, with each normal turned to the side of its viewpoint. They may be overwritten."""
    xp = namespace(axes)
    heights = sum(axes[:, -1, j] * (viewpoints[:, j] - centroids[:, j]) for j in range(axes.shape[1]))
    normals = axes[:, -1:, :] * (1 - 2 * xp.astype(heights < 0, axes.dtype))[:, None, None] + 0.0
    if xp is not np:
        return xp.concat([axes[:, :-1, :], normals], axis=1)
    axes[:, -1:, :] = normals
    return axes


def _upright(batch: Batch, found: Spectra) -> Array:
    """The axes as rows, each with its largest component positive. Of several that rounding makes equal, the last."""
    xp, values, axes = namespace(found.values), found.values, found.vectors.mT
    offset = lengths(found.mean, 1) * found.root_weight / found.unit
    rounding = (_NEAR_TIE + 16 * batch.precision.roundoff) * lengths(values, 1) + 8 * batch.precision.roundoff * offset
    slack = at_most(rounding / at_least(values[:, -2] - values[:, -1], 1e-300), _MOST_SLACK)
    level, leading = xp.max(xp.abs(axes), axis=2) - slack[:, None], axes[:, :, 0]
    for j in range(1, batch.k):
        leading = xp.where(xp.abs(axes[:, :, j]) >= level, axes[:, :, j], leading)
    return select(leading >= 0, axes, -axes) + 0.0
