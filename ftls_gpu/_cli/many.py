"""Many fits as a table: a row for each group, each run of rows, or each row of the file."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ftls_gpu import BatchedTLSResult
from ftls_gpu._common.matrices import Array, to_numpy
from ftls_gpu._common.tables import aligned
from ftls_gpu._files.escaping import printable
from ftls_gpu._files.table import listed

from .dataset import Dataset
from .output import real_columns

_MAX_FITS, _MAX_COEFFICIENTS = 30, 4
_TOO_FEW_ROWS = 2


def as_text(labels: Any) -> list[str | None]:
    """The values of an Arrow array as text. A date needs no time of day if that is midnight."""
    return [None if cell is None else str(cell).removesuffix(" 00:00:00") for cell in labels.to_pylist()]


class Fits:
    """A result of `batched_tls` as a table on the host: a row for each fit, with parameters named as in the file."""

    def __init__(self, result: BatchedTLSResult, data: Dataset, by_row: bool) -> None:
        self.result, self.data = result, data
        #: Whether there is a fit for each row, of the window that ends at that row.
        self.by_row = by_row
        #: The group of each fit, or None.
        self.labels = None if result.groups is None else to_numpy(result.groups)
        if by_row and data.groups:
            self.labels = data.groups.values
        #: For each fit, whether it had enough rows.
        self.has_rows = to_numpy(result.status) != _TOO_FEW_ROWS
        has_intercept, count, d = data.model["fit_intercept"], result.status.shape[0], len(data.responses)

        def parameters(of_x: Array, of_intercept: Array) -> Array:
            return np.hstack([to_numpy(each).reshape(count, -1) for each in [of_x] + [of_intercept] * has_intercept])

        #: A row for each fit: ``x.ravel()``, and then the intercepts.
        self.values = parameters(result.x, result.intercept)
        self.stderr = parameters(result.stderr, result.intercept_stderr)
        self.names = [
            f"{response}:" * (d > 1) + name
            for name in data.predictors + ["intercept"] * has_intercept
            for response in data.responses
        ]
        self.freedom = np.maximum(to_numpy(result.rows) - to_numpy(result.rank) - has_intercept, 0) * d
        self.freedom[np.isnan(self.values).all(axis=1)] = 0
        #: Each robust fit's threshold and number of outliers, as named columns. Ordinary fits have neither.
        self.robust_columns: list[tuple[str, Array]] = []
        if result.inliers is not None:
            self.robust_columns = [("threshold", to_numpy(result.threshold)), ("outliers", self._outliers())]

    def _outliers(self) -> Array:
        """Count the outliers in each group. A group with no fit has no inliers, but no outliers either."""
        assert self.data.groups
        assert self.labels is not None
        places = np.searchsorted(self.labels, self.data.groups.values[self.data.outliers(self.result.inliers)])
        return np.bincount(places, minlength=len(self.labels)) * np.isfinite(to_numpy(self.result.cost))

    def intervals(self) -> Array:
        """The 95% intervals, shaped (fits, parameters, 2). A complex parameter's is centred on its real part."""
        if self.values.dtype.kind != "c":
            return to_numpy(self.result.conf_int())
        import scipy.special

        freedom = np.inf if self.data.model.get("absolute_noise") else self.freedom[:, None]
        reach = scipy.special.stdtrit(freedom, 0.975) * self.stderr
        return np.stack([self.values.real - reach, self.values.real + reach], axis=-1)

    def key_columns(self) -> list[tuple[str, Any]]:
        """The columns that tell the fits apart, as NumPy or Arrow arrays. Rows are the file's own, from 1.

        A fit for each row has that row, its time or label, and its group. Other fits have their group, or their
        window's first and last row.
        """
        if self.by_row:
            keys = [("row", self.own_rows())]
            keys += [(times.name, times.cells)] if (times := self.data.times) else []
            return keys + [(each.name, each.values) for each in (self.data.row_labels, self.data.groups) if each]
        if self.data.groups:
            return [(self.data.groups.name, self.labels)]
        return [(f"{end}_row", self.data.table.own_rows(rows) + 1) for end, rows in self._ends()]

    def own_rows(self) -> Array:
        """The number in the file of each fitted row, from 1."""
        return self.data.table.own_rows(np.arange(self.data.A.shape[0])) + 1

    def end_labels(self) -> list[tuple[str, Any]]:
        """The date or label of each plain window's first and last row, as Arrow arrays, if the file has such."""
        if self.by_row or not (labels := self.data.row_labels):
            return []
        return [(f"{end}_{labels.name}", labels.values.take(rows)) for end, rows in self._ends()]

    def _ends(self) -> list[tuple[str, Array]]:
        first = np.arange(len(self.values))
        return [("first", first), ("last", first + self.data.A.shape[0] - len(first))]

    def columns(self) -> Iterator[tuple[str, Array]]:
        yield from self.key_columns()
        for place, name in enumerate(self.names):
            yield from real_columns(name, self.values[:, place])
        yield from ((f"{name}_stderr", self.stderr[:, place]) for place, name in enumerate(self.names))
        for member in "cost", "residual_variance", "rank", "rows", "status":
            yield member, to_numpy(getattr(self.result, member))
        yield from self.robust_columns
        yield from self.end_labels()

    def summary(self) -> str:
        count, shown = len(self.values), range(min(len(self.names), _MAX_COEFFICIENTS))
        places, which = self._printed()
        columns = [(name, _cells(values.take(places))) for name, values in self.key_columns() + self.end_labels()]
        columns.append(("rows", [f"{rows:,}" for rows in to_numpy(self.result.rows)[places]]))
        for name, values in self.robust_columns:
            columns.append((name, [format(value, "," if name == "outliers" else ".5g") for value in values[places]]))
        for place in shown:
            columns.append((self.names[place], [f"{value:.8g}" for value in self.values[places, place]]))
            columns.append(("std error", [f"{error:.5g}" for error in self.stderr[places, place]]))
        columns.append(("cost", [f"{cost:.7g}" for cost in to_numpy(self.result.cost)[places]]))
        columns.append(("status", _cells(to_numpy(self.result.status)[places])))
        table = [list(map(printable, row)) for row in zip(*([name, *cells] for name, cells in columns), strict=True)]
        fitted = printable(f"{listed(self.data.responses)} on {listed(self.data.predictors)}")
        lines = [f"Total least squares: {count:,} fits of {fitted}, from {self.data.A.shape[0]:,} rows", ""]
        if self.by_row:
            lines.insert(
                1, "Each fit is of the window that ends at its row" + ", in its group" * bool(self.data.groups)
            )
            if few := np.count_nonzero(~self.has_rows):
                lines[1] += f"; {few:,} {'have' if few > 1 else 'has'} too few rows (status {_TOO_FEW_ROWS})"
        lines += aligned(table)
        if count > _MAX_FITS or len(shown) < len(self.names):
            lines.append(
                f"  ({which}, and {len(shown)} of {len(self.names):,} parameters; --output and --json have all)"
            )
        return "\n".join(lines)

    def _printed(self) -> tuple[Array, str]:
        """The places of the fits that the summary shows, and the words for that choice."""
        count = len(self.values)
        if self.by_row and count > _MAX_FITS and len(full := np.flatnonzero(self.has_rows)):
            places = full[-_MAX_FITS:]
            return places, f"the last {len(places)} of {len(full):,} fits" + " with enough rows" * (len(full) < count)
        return np.arange(min(count, _MAX_FITS)), f"the first {min(count, _MAX_FITS)} of {count:,} fits"


def _cells(values: Any) -> list[str]:
    """A NumPy or Arrow array as cells of the printed table."""
    return list(map(str, values)) if isinstance(values, np.ndarray) else [cell or "" for cell in as_text(values)]
