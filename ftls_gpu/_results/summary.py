"""Fits as tables for people to read."""

import math
from typing import Any

import numpy as np

from ftls_gpu._common.matrices import Array
from ftls_gpu._common.tables import aligned, encodable
from ftls_gpu._inputs.door import as_numpy
from ftls_gpu._solvers.standard_errors import EMPIRICAL

from .trend import Sample

#: A `TLSResult`, which imports this module.
Result = Any

_MAX_ROWS, _MAX_COLUMNS = 50, 6
# A χ² is plainly too large if it is this many times its degrees of freedom, and has less than this chance.
_PLAIN_EXCESS, _PLAIN_CHANCE = 1.2, 1e-3
_SCATTERED = (
    "the rows scatter more than their errors explain, which biases the fit unless all the errors are too small by one "
    "factor. If the scatter is real, use intrinsic_scatter=True"
)


def describe(fit: Result) -> str:
    (n, d), details = fit._shape, fit._details
    predictors, responses = details.predictors, details.responses
    rows, columns = list(range(min(n, _MAX_ROWS))), range(min(d, _MAX_COLUMNS))
    names = [str(predictors[i]) if predictors else f"A[{i}]" for i in rows] + ["intercept"] * details.has_intercept
    titles = [str(responses[j]) if responses else f"B[{j}]" if d > 1 else "x" for j in columns]
    estimates = _by_parameter(fit, fit.x, fit.intercept, rows)
    cells = [[titles[j], *(f"{row[j].item() + 0:.8g}" for row in estimates)] for j in columns]
    if fit._why_no_errors or len(names) * d > _MAX_ROWS + 1 or d > _MAX_COLUMNS:
        tables = [cells]
    else:  # A table for each response.
        errors = fit._errors("stderr", quietly=True)  # Any caveat is among the facts.
        stderr, reach = _by_parameter(fit, errors.stderr(False), errors.stderr(True), rows), errors.quantile(0.95)
        tables = [[cells[j], *_intervals(estimates[:, j], stderr[:, j], reach)] for j in columns]
    lines = ["Total least squares", *(f"  {name:<12}{value}" for name, value in _facts(fit))]
    for table in tables:
        lines += ["", *aligned(list(zip(["", *names], *table, strict=True)))]
    if len(rows) < n or len(columns) < d:
        lines.append(f"  (the first {len(rows)} by {len(columns)} of the {n:,} by {d:,} entries of x)")
    return encodable("\n".join(lines))


def _facts(fit: Result) -> list[tuple[str, str]]:
    (n, d), details = fit._shape, fit._details
    sketch = "" if fit.sketch_size is None else f", from {fit.sketch_size:,} rows"
    facts = [("data", f"m = {details.rows:,}, n = {n:,}, d = {d:,}"), ("method", fit.method + sketch)]
    if details.outliers is not None:
        total = details.rows + details.outliers
        facts.append(("outliers", f"{details.outliers:,} of {total:,} rows, beyond the threshold {fit.threshold:.5g}"))
    if fit.scatter is not None:
        low, high = fit.scatter_interval
        facts.append(("scatter", f"{fit.scatter:.6g}, 95% from {low:.6g} to {high:.6g}"))
    facts += [("rank", str(fit.rank)), ("cost", f"{fit.cost:.10g}")]
    facts += [("objective", f"{fit.objective:.10g}")] * (fit.objective != fit.cost)
    if fit._freedom > 0:
        name = "reduced χ²" if details.calibrated else "variance"
        facts.append((name, f"{fit.residual_variance:.7g}, on {fit._freedom:,} degrees of freedom"))
        facts += [("p-value", f"{fit.p_value:.3g}")] if details.calibrated and not fit.scatter else []
        facts += [("note", _SCATTERED)] * _is_scattered(fit)
    if details.gap_ratio is not None:
        facts.append(("gap", _gap(details.gap_ratio, fit._freedom / d)))
    if fit._why_no_errors:
        facts.append(("errors", f"none: {fit._why_no_errors}"))
    else:
        facts.append(("errors", _formula(fit)))
        facts += [("note", details.uncertainty.caveat)] if details.uncertainty.caveat else []
    if trend := details.trend.trend() if isinstance(details.trend, Sample) else details.trend:
        facts.append(("note", _trend(fit, trend)))
    return facts + [("note", note) for note in details.notes]


def _is_scattered(fit: Result) -> bool:
    model = fit._details.model
    if (
        not (model and model.calibrated)
        or model.proportional
        or fit._shape != (fit.rank, 1)
        or "complex" in str(fit.x.dtype)
    ):
        return False
    return bool(fit.residual_variance > _PLAIN_EXCESS and fit.p_value < _PLAIN_CHANCE)


def _formula(fit: Result) -> str:
    formula = fit._details.uncertainty.formula
    size = "from the errors as given" if fit._absolute else "scaled to the residuals"
    words = [formula or "by a formula that was not stored", *[size] * (formula not in EMPIRICAL)]
    return f"{', '.join(words)}; intervals by {'the normal distribution' if fit._absolute else 't'}"


def _trend(fit: Result, ratio: float) -> str:
    model, size = fit._details.model, f"{ratio:.2g}" if ratio < 100 else "over 100"
    finding = (
        f"the size of the residuals changes with the level: in its top third it is {size} times that in its lowest"
    )
    remedies = ["weights='proportional'"] * (
        ratio > 1 and fit._shape == (1, 1) and not (model.proportional or model.varies)
    )
    remedies.append("noise_std for each entry" if not model.varies else "other errors for each row")
    remedy = " or ".join(remedies)
    if not fit._why_no_errors and fit._details.uncertainty.formula in EMPIRICAL:
        return f"{finding}. The intervals allow for that, but {remedy} would give a more precise fit"
    return f"{finding}, so the intervals may mislead. Use {remedy}, or uncertainty='sandwich' or 'jackknife'"


def _gap(ratio: float, freedom: float) -> str:
    """Say how well the gap determines the solution, from the angle by which noise like the residuals turns the fit."""
    turn = math.inf if ratio <= 1 or freedom <= 0 else 1 / (ratio - 1 / ratio) / math.sqrt(freedom)
    verdict = "well" if turn < 0.02 and ratio > 1.5 else "fairly well" if turn < 0.1 and ratio > 1.1 else "poorly"
    return f"the last kept singular value is {ratio:.3g} times the next, so the solution is {verdict} determined"


def _by_parameter(fit: Result, of_x: Array, of_intercept: Array, rows: list[int]) -> Array:
    """Stack ``rows`` of an array shaped as x above the intercept's row, if one was fitted, on the host."""
    intercepts = [as_numpy(of_intercept).reshape(1, -1)] * fit._details.has_intercept
    return np.vstack([as_numpy(of_x).reshape(fit._shape)[rows], *intercepts])


def _intervals(estimates: Array, errors: Array, reach: float) -> list[list[str]]:
    """The columns that follow the estimates. A complex number has no interval."""
    columns = [["std error", *(f"{error:.5g}" for error in errors.tolist())]]
    if not np.iscomplexobj(estimates):
        for title, sign in (("95% from", -1), ("to", 1)):
            columns.append([title, *(f"{end:.8g}" for end in estimates + sign * reach * errors.astype(float))])
    return columns
