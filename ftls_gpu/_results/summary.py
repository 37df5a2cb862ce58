"""Fits as tables for people to read."""

import contextlib
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ftls_gpu._inputs.door import admitted
from ftls_gpu._numerics.errors import AccuracyWarning
from ftls_gpu._numerics.linalg import Array, to_numpy

#: A `TLSResult`, which imports this module.
Result = Any

_MAX_ROWS, _MAX_COLUMNS = 50, 6


def describe(fit: Result, predictors: Sequence[Any] = (), responses: Sequence[Any] = (), device: str = "") -> str:
    """The summary of a fit. Names that are given replace its own."""
    (n, d), details = fit._shape, fit._details
    predictors, responses = predictors or details.predictors, responses or details.responses
    rows, columns = list(range(min(n, _MAX_ROWS))), range(min(d, _MAX_COLUMNS))
    names = [str(predictors[i]) if predictors else f"A[{i}]" for i in rows] + ["intercept"] * details.has_intercept
    x = _on_host(fit.x).reshape(n, d)
    estimates = [*x[rows], *[_on_host(fit.intercept).reshape(d)] * details.has_intercept]
    table = [["", *(str(responses[j]) if responses else f"B[{j}]" if d > 1 else "x" for j in columns)]]
    table += [
        [name, *(f"{row[j].item() + 0:.8g}" for j in columns)] for name, row in zip(names, estimates, strict=True)
    ]
    if not fit._why_no_errors:
        for line, cells in zip(table, _errors(fit, rows, [row[0].item() for row in estimates]), strict=True):
            line += cells
    facts = [f"  {name:<12}{value}" for name, value in _facts(fit, device)]
    lines = ["Total least squares", *facts, "", *aligned(table)]
    if len(rows) < n or len(columns) < d:
        lines.append(f"  (the first {len(rows)} by {len(columns)} of the {n:,} by {d:,} entries of x)")
    return _printable("\n".join(lines))


def _printable(text: str) -> str:
    """The text with all that standard output cannot encode spelled in ASCII."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except (UnicodeEncodeError, LookupError):
        text = text.replace("reduced χ²  ", "chi2 / dof  ").replace("×", "x")
        with contextlib.suppress(LookupError):
            return text.encode(encoding, "backslashreplace").decode(encoding)
    return text


def _facts(fit: Result, device: str) -> list[tuple[str, str]]:
    (n, d), details = fit._shape, fit._details
    sketch = "" if fit.sketch_size is None else f", from {fit.sketch_size:,} rows"
    facts = [("data", f"m = {details.rows:,}, n = {n:,}, d = {d:,}"), ("method", fit.method + sketch)]
    facts += [("device", device)] * bool(device) + [("rank", str(fit.rank)), ("cost", f"{fit.cost:.10g}")]
    facts += [("objective", f"{fit.objective:.10g}")] * (fit.objective != fit.cost)
    if fit._freedom > 0:
        name = "reduced χ²" if details.calibrated else "variance"
        facts.append((name, f"{fit.residual_variance:.7g}, on {fit._freedom:,} degrees of freedom"))
    if details.gap_ratio is not None:
        facts.append(("gap", _gap(details.gap_ratio, fit._freedom / d)))
    if fit._why_no_errors:
        facts.append(("errors", f"none: {fit._why_no_errors}"))
    elif not isinstance(details.uncertainty, str) and details.uncertainty.caveat:
        facts.append(("note", details.uncertainty.caveat))
    return facts + [("note", note) for note in details.notes]


def _gap(ratio: float, freedom: float) -> str:
    """How far noise of the size of the residuals turns the fit, which is the last term of its covariance."""
    turn = math.inf if ratio <= 1 or freedom <= 0 else 1 / (ratio - 1 / ratio) / math.sqrt(freedom)
    verdict = "well" if turn < 0.02 and ratio > 1.5 else "fairly well" if turn < 0.1 and ratio > 1.1 else "poorly"
    return f"the last kept singular value is {ratio:.3g} times the next, so the solution is {verdict} determined"


def _errors(fit: Result, rows: list[int], estimates: list[Any]) -> list[list[str]]:
    import scipy.special

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # It is among the facts.
        errors = [*_on_host(fit.stderr).ravel()[rows], *_on_host(fit.intercept_stderr).ravel()][: len(estimates)]
    if isinstance(estimates[0], complex):
        return [["std error"], *([f"{error:.5g}"] for error in errors)]
    reach, cells = float(scipy.special.stdtrit(fit._freedom, 0.975)), [["std error", "95% from", "to"]]
    for estimate, error in zip(estimates, map(float, errors), strict=True):
        cells.append([f"{error:.5g}", f"{estimate - reach * error:.8g}", f"{estimate + reach * error:.8g}"])
    return cells


def _on_host(array: Array) -> Array:
    with admitted({"array": array}) as call:
        return to_numpy(call.arrays["array"])


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """Indented lines, with the first column flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]
