"""One regression through outliers, by the passes: the data may be sparse, on a GPU or in Dask's blocks."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common.matrices import Array, computed, namespace, to_numpy
from ftls_gpu._models import proportional
from ftls_gpu._models.fitting import ModelFit
from ftls_gpu._numerics import stored_rounding
from ftls_gpu._numerics.linalg import count, like, nonzero_or_one
from ftls_gpu._passes.error_model import ErrorModel

from . import refitting, search
from .sampling import Rows, places_of, rows_at

#: Takes a column of inliers. Gives their ordinary fit, and the model by which distances from it are measured.
Refit = Callable[[Array], tuple[ModelFit, ErrorModel]]


class RobustFit(NamedTuple):
    fit: ModelFit
    #: A vector of booleans, beside the data.
    inliers: Array
    threshold: float
    doubts: list[str]


def fitted(problem: Problem, model: ErrorModel, threshold: float | None, refit: Refit) -> RobustFit:
    """Search under the ``model``, and ``refit`` to a column of inliers."""
    task = search.Task(model, problem.k, problem.d, threshold, stored_rounding.roundoffs(problem.matrices.values()))
    if model.rows < task.fewest_rows:
        raise ValueError(
            f"a robust fit of {task.size} parameters needs at least {task.fewest_rows} rows to tell an outlier; "
            f"got {model.rows}"
        )
    problem.require(6 * min(task.sample_rows, problem.m) * problem.k + 4 * problem.k**2, "a robust fit")
    found = search.Found(*map(to_numpy, search.run(task, partial(_sampled, problem, model))))
    normals, centre, offsets, t = found.normals[0], found.centre[0], found.offsets[0], float(found.threshold[0])
    if not (np.isfinite(normals).all() and 0 < t < math.inf):
        problem.check_finite()
        raise ValueError("the search for a robust fit found none; the data or its errors may be out of range")
    pieces = _within(problem, _as_measured(model), normals, offsets - centre @ normals, t)
    inliers = namespace(pieces[0]).concat(pieces, axis=1)
    del pieces
    if count(inliers) < task.size:
        remedy = "give a larger threshold" if threshold else "give a threshold"
        raise ValueError(f"no fit was found that has enough rows within {t:.3g} of it; {remedy}")

    def within(refitted: tuple[ModelFit, ErrorModel]) -> list[Array]:
        fit, measure = refitted
        normals = np.vstack([to_numpy(fit.x), -np.eye(problem.d)])
        return _within(problem, measure, normals, to_numpy(fit.intercept), t)

    (fit, _), unsettled = refitting.settled(inliers, lambda inliers: refit(inliers.mT), within)
    doubts = _doubts(task, float(found.chance[0]), bool(found.has_rival[0]), is_settled=not count(unsettled))
    if found.is_too_steep(to_numpy(fit.x)[None])[0]:
        doubts.append(
            "the robust fit is so steep that B hardly counts; if a predictor has no error, list it in exact_columns"
        )
    if fit.rank < problem.n and not (fit.fit.truncated or fit.fit.split) and count(inliers) < model.rows:
        doubts.append("the inliers do not determine X; if a column has values in only a few rows, those were left out")
    return RobustFit(fit, inliers[0, :], t, doubts)


def _doubts(task: search.Task, chance: float, has_rival: bool, is_settled: bool) -> list[str]:
    doubts = []
    if chance > search.MOST_CHANCE:
        remedy = "fewer columns, or a larger threshold" if task.threshold else "fewer columns"
        doubts.append(
            f"the search for a robust fit may have missed a better one, with a chance of {chance:.2g}: few subsets of "
            f"{task.size} rows are free of outliers. Use {remedy}"
        )
    if has_rival:
        doubts.append("a distinct robust fit, with other inliers, does about as well; the data does not choose")
    if not is_settled:
        doubts.append("the inliers did not settle: some rows lie so near the threshold that they come and go")
    return doubts


def _as_measured(model: ErrorModel) -> ErrorModel:
    """The model, with proportional errors taken from the levels that were measured."""
    return replace(model, level=proportional.measured_level(model)) if model.proportional else model


def _sampled(problem: Problem, model: ErrorModel, most: int) -> tuple[Rows, bool]:
    """The `search.Sampler` of one fit. Proportional errors become weights."""
    example, weights = problem.data_prototype, computed(model.weights)
    places = places_of(None if model.rows == problem.m else weights[:, 0] != 0, problem.m, most, example)
    xp = namespace(example)
    ones = xp.ones(places.shape[0], dtype=xp.float64, device=places.device)
    values = problem.passes.take_rows(places, ones) / problem.passes.scale

    def taken(table: Array) -> Array:
        return xp.astype(rows_at(table, places), xp.float64)[None, ...]

    weights = ones[None, :] if weights is None else taken(weights)[..., 0]
    if model.proportional:
        levels = values @ like(proportional.measured_level(model)[:2], values)
        weights = weights * xp.astype(levels > 0, xp.float64) / nonzero_or_one(levels) ** 2
    return Rows(values[None, ...], weights, None if model.by_row is None else taken(model.by_row)), model.rows <= most


def _within(problem: Problem, model: ErrorModel, normals: Array, offsets: Array, threshold: float) -> list[Array]:
    """The inlier mask in (1, rows) blocks, from one pass. ``normals`` (k, d) and ``offsets`` (d,) are on the host."""
    weights, extra = computed(model.weights), model.by_row
    if extra is None:  # A pass hands each block its rows of one table.
        weights, extra = None, weights
    varies, shared, scale = model.by_row is not None, replace(model, weights=None, by_row=None), problem.passes.scale

    def of_block(rows: Array, first: int, table: Array) -> list[Array]:
        xp = namespace(rows)
        rows, table = rows if scale == 1 else rows / scale, None if table is None else xp.astype(table, xp.float64)
        own = None if weights is None else xp.astype(weights[first : first + rows.shape[0], :], xp.float64)
        errors = replace(shared, weights=own, by_row=table) if varies else replace(shared, weights=table)
        with np.errstate(all="ignore"):
            misses = rows @ like(normals, rows) + like(offsets, rows)
            if shared.level is not None:
                levels = (rows @ like(shared.level[:2], rows) + float(shared.level[2]))[:, None]
                misses = xp.where(levels <= 0, math.inf, misses / levels)
        planes, limit = like(normals[None, ...], rows), like([threshold], rows, xp.float64)
        return [refitting.are_near(errors, planes, misses[None, ...], limit, [rows[None, ...]])]

    return problem.passes.fold(of_block, operator.add, extra)
