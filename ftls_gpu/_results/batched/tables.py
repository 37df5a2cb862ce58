"""Many fits as a summary for people to read, as a data frame, and as the warning that some are not ok."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ftls_gpu._common.matrices import Array
from ftls_gpu._common.tables import aligned
from ftls_gpu._inputs import frames
from ftls_gpu._inputs.door import as_numpy

from . import row_index
from .evaluation import parameter_names

#: A `BatchedTLSResult`, which imports this module.
Result = Any

#: What each status means, after a count of fits.
_NOT_FINITE = "with a NaN or an infinity"
REGRESSIONS = (
    "solved",
    "nongeneric, and truncated",
    "with too few rows",
    f"{_NOT_FINITE}, or a row whose errors are all zero",
    "not converged",
)
PLANES = ("solved", "with a normal that is not unique", "with too few points", _NOT_FINITE, "not converged")
#: What status 4 means for a robust fit.
IN_DOUBT = "where a distinct fit does about as well, or a better one may have been missed"
_MAX_COEFFICIENTS = 50


def faults(status: Array, meanings: Sequence[str]) -> str:
    """The text of the warning that counts the failed fits by status."""
    counts = [(code, np.count_nonzero(status == code)) for code in range(1, len(meanings))]
    listed = "; ".join(f"{count:,} {meanings[code]} (status {code})" for code, count in counts if count)
    return f"{np.count_nonzero(status):,} of {status.size:,} fits are not ok: {listed}. The others are not affected"


def describe(fits: Result) -> str:
    status, rows = as_numpy(fits.status).ravel(), as_numpy(fits.rows)
    lines = [f"Total least squares: {status.size:,} fit{'s' * (status.size != 1)}"]
    if status.size:
        lines[0] += f" of {rows.min():,}" + f" to {rows.max():,}" * bool(rows.max() > rows.min()) + " rows"
    counts = np.bincount(status, minlength=len(REGRESSIONS))
    meanings = REGRESSIONS if fits.threshold is None else (*REGRESSIONS[:-1], "in doubt")
    lines += aligned(
        [[f"{meanings[code]} (status {code})", f"{count:,}"] for code, count in enumerate(counts) if count or not code]
    )
    if fits.threshold is not None and np.isfinite(thresholds := as_numpy(fits.threshold)).any():
        low, high = np.nanmin(thresholds), np.nanmax(thresholds)
        lines.append(
            f"  {int(as_numpy(fits._outliers).sum()):,} outliers, beyond a threshold of {low:.5g}"
            + f" to {high:.5g}" * bool(high > low)
        )
    if not counts[0]:
        return "\n".join(lines)
    table, coefficients = [["", "min", "25%", "median", "75%", "max"]], list(_coefficients(fits))
    for name, values, _ in coefficients[:_MAX_COEFFICIENTS]:
        name, values = (f"|{name}|", np.abs(values)) if np.iscomplexobj(values) else (name, values)
        table.append([name, *(f"{value:.6g}" for value in np.quantile(values[status == 0], np.linspace(0, 1, 5)))])
    lines += ["", *aligned(table)]
    if len(coefficients) > _MAX_COEFFICIENTS:
        lines.append(f"  (the first {_MAX_COEFFICIENTS} of {len(coefficients):,} coefficients)")
    return "\n".join(lines)


def frame(fits: Result) -> Any:
    import pandas

    shape, coefficients = tuple(fits.status.shape), list(_coefficients(fits))
    members = ("cost", "residual_variance", "rank", "rows", "status", *["threshold"] * (fits.threshold is not None))
    columns = [(name, values) for name, values, _ in coefficients]
    columns += [(f"{name}_stderr", errors) for name, _, errors in coefficients]
    columns += [(name, as_numpy(getattr(fits, name)).ravel()) for name in members]
    index = pandas.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
    if frames.is_xarray(fits.status) and shape:
        index = fits.status.coords.to_index()
    elif fits._by_row:
        index = row_index.restored(fits._index)
    elif fits.groups is not None:
        index = pandas.Index(
            fits.groups if isinstance(fits.groups, np.ndarray) else as_numpy(fits.groups), name="group"
        )
    # By place, as a column of the data may be named like another, or like a member.
    table = pandas.DataFrame({place: values for place, (_, values) in enumerate(columns)}, index)
    return table.set_axis([name for name, _ in columns], axis=1)


def _coefficients(fits: Result) -> Iterator[tuple[str, Array, Array]]:
    """Yield each coefficient's name, and its value and standard error in every fit."""
    n, d = (*fits.x.shape[fits.status.ndim :], 1)[:2]
    x, stderr = (as_numpy(member).reshape(-1, n, d) for member in (fits.x, fits.stderr))
    offsets, offset_errors = (as_numpy(member).reshape(-1, d) for member in (fits.intercept, fits.intercept_stderr))
    names = parameter_names(fits)
    for j in range(d):
        for i in range(n):
            yield names[i * d + j], x[:, i, j], stderr[:, i, j]
        if fits._has_intercept:
            yield names[n * d + j], offsets[:, j], offset_errors[:, j]
