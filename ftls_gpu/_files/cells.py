"""Rows of cells to numbers, one cell at a time. This is the slow way, which can say exactly what is wrong."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from ftls_gpu._numerics.linalg import Array

from . import spelling
from .layout import Row, uneven
from .table import ReadOptions, Table

#: The label of a row that sums up the others.
TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)


class Converter:
    def __init__(self, table: Table, model: Row, columns: Sequence[int], options: ReadOptions) -> None:
        self.table, self.model, self.columns, self.options = table, model, columns, options
        #: The decimal mark, once it is known.
        self.decimal = options.decimal

    def learn(self, rows: Sequence[Row]) -> None:
        """Settle the decimal mark, if these rows show it."""
        if self.decimal:
            return
        cells = [(row.line, row.cells[c]) for row in rows for c in self.columns if c < len(row.cells)]
        cells = [(line, cell) for line, cell in cells if not isinstance(cell, spelling.Stored)]
        self.decimal, doubtful = spelling.decimal_mark(cell for _, cell in cells)
        if doubtful:
            line = next(line for line, cell in cells if cell.strip() == doubtful)
            raise ValueError(
                f"{self.table.source}, line {line}: the comma in {doubtful!r} may mark decimals or thousands; "
                "pass --decimal , for the one or --decimal . for the other"
            )
        if not self.decimal and any("." in cell for _, cell in cells):
            self.decimal = "."

    def numbers(self, rows: Sequence[Row]) -> Array:
        self.learn(rows)
        for row in rows[-2:]:
            if TOTAL.fullmatch(row.cells[0].strip()) and 0 not in self.columns:
                where = f"{self.table.source}, line {row.line}"
                warnings.warn(f"{where} is labelled {row.cells[0]!r}, but counts as data; remove it", stacklevel=1)
        kept = [values for row in rows if (values := self._values(row)) is not None]
        self.table.dropped += len(rows) - len(kept)
        return np.array(kept, np.float64).reshape(-1, len(self.columns))

    def _values(self, row: Row) -> list[float] | None:
        width, values = len(self.model.cells), []
        if (text := "".join(row.cells)).count("\n") and text.count(self.options.delimiter or "\0") >= max(width - 1, 1):
            raise ValueError(f"{self.table.source}, line {row.line}: a quote is left open, and takes in the next rows")
        if len(row.cells) > width:
            raise uneven(self.table.source, row, self.model, "; is a decimal comma or a comma in a text not quoted?")
        for column in self.columns:
            cell = row.cells[column] if column < len(row.cells) else ""
            value = spelling.parse(cell, self.decimal or ".")
            # With decimal commas, a lone point is more likely a slip than a thousands separator.
            lone_point = cell.count(".") == 1 and "," not in cell and not isinstance(cell, spelling.Stored)
            slip = lone_point and self.decimal == "," and not self.options.decimal
            if value is None or slip or not math.isfinite(value):
                if self.options.drop_missing and not (spelling.is_number(cell) and (value is None or slip)):
                    return None
                raise self._error(row, column, cell.strip())
            values.append(value)
        if len(row.cells) < width and self.options.delimiter == " ":  # Which cell is missing cannot be told.
            if self.options.drop_missing:
                return None
            raise uneven(self.table.source, row, self.model)
        return values

    def _error(self, row: Row, column: int, cell: str) -> ValueError:
        if column >= len(row.cells) and self.options.delimiter == " ":
            return uneven(self.table.source, row, self.model)
        where = f"{self.table.source}, line {row.line}, {self.table.label(column)}"
        if spelling.is_number(cell) and any(mark in cell for mark in ".,") and "e" not in cell.lower():
            return ValueError(
                f"{where}: {cell!r} does not go with the decimal mark {self.decimal!r} of other numbers; "
                "correct it, or say which mark is meant with --decimal"
            )
        problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        return ValueError(
            f"{where}: {problem}; correct it, choose other columns with --predictors and --response, "
            "or leave out such rows with --drop-missing"
        )
