"""`TLSResult.summary` as the command prints it: with the file's column names, the device, and advice as flags."""

import re

from ftls_gpu import TLSResult
from ftls_gpu._common.tables import aligned, encodable
from ftls_gpu._files.escaping import printable

from .arguments import with_flags
from .dataset import Dataset
from .placement import where


def of_fit(fit: TLSResult, data: Dataset) -> str:
    # The library was given plain arrays, so its tables name the columns by position.
    names = {f"A[{i}]": name for i, name in enumerate(data.predictors)} | {"x": data.responses[0]}
    names |= {f"B[{j}]": name for j, name in enumerate(data.responses)}
    facts, *tables = fit.summary().split("\n\n")
    facts = re.sub(r"\n  method .*", lambda line: f"{line[0]}\n  {'device':<12}{where(fit.x)}", facts, count=1)
    return encodable("\n\n".join([with_flags(facts), *(_renamed(table, names) for table in tables)]))


def _renamed(table: str, names: dict[str, str]) -> str:
    """Replace the cells of an aligned table by their ``names``, and align it again."""
    heading, *lines = table.splitlines()
    footnote = [lines.pop()] if lines[-1].startswith("  (") else []
    rows = [re.split(" {2,}", line.strip()) for line in (heading, *lines)]
    rows[0].insert(0, "")
    return "\n".join(aligned([[printable(names.get(cell, cell)) for cell in row] for row in rows]) + footnote)
