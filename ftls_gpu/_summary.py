"""Fits as tables for people to read."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ._inputs import admitted
from ._linalg import is_complex, namespace

if TYPE_CHECKING:
    from ._result import TLSResult

_MAX_ROWS, _MAX_COLUMNS = 50, 6


def describe(fit: "TLSResult", predictors: Sequence[str] = (), responses: Sequence[str] = (), device: str = "") -> str:
    """The summary of a fit, with names for the columns of A and B if there are any."""
    n, d = fit._shape
    sketch = "" if fit.sketch_size is None else f", from {fit.sketch_size:,} rows"
    facts = [
        ("data", f"m = {fit._rows:,}, n = {n:,}, d = {d:,}"),
        ("method", fit.method + sketch),
        *([("device", device)] if device else []),
        ("rank", str(fit.rank)),
        ("cost", f"{fit.cost:.10g}"),
        *([("objective", f"{fit.objective:.10g}")] if fit.objective != fit.cost else []),
        *(("note", note) for note in fit._notes),
    ]
    rows, columns = range(min(n, _MAX_ROWS)), range(min(d, _MAX_COLUMNS))
    with admitted({"x": fit.x}) as call:
        x = namespace(call.arrays["x"]).reshape(call.arrays["x"], (n, d))
        number = complex if is_complex(x) else float
        cells = [[f"{number(x[i, j]) + 0:.8g}" for j in columns] for i in rows]
    table = [["", *(responses[j] if responses else f"B[{j}]" if d > 1 else "x" for j in columns)]]
    table += [[predictors[i] if predictors else f"A[{i}]", *cells[i]] for i in rows]
    lines = ["Total least squares", *(f"  {name:<10}{value}" for name, value in facts), "", *aligned(table)]
    if len(rows) < n or len(columns) < d:
        lines.append(f"  (the first {len(rows)} by {len(columns)} of the {n:,} by {d:,} entries of x)")
    return "\n".join(lines)


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """Indented lines, with the first column flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]
