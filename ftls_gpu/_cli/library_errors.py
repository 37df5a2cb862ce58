"""Errors of the library in the command's terms: flags for arguments, and the file's own rows."""

import argparse
import contextlib
import re
from collections.abc import Iterator

from ftls_gpu._files.table import Table

from .arguments import with_flags

# An argument that is also an ordinary word counts only as the subject of a message.
_ARGUMENT = re.compile(
    r"^(?:window|times|groups|weights|rank|lam|eps|robust)(?= (?:must|has|needs) )"
    r"|(?<![\w'])(?:min_rows|noise_std|noise_cov|absolute_noise|exact_columns|fit_intercept|intrinsic_scatter)(?![\w'=])"
)


@contextlib.contextmanager
def naming_flags(options: argparse.Namespace) -> Iterator[None]:
    """Replace the arguments that an error of the library names by the flags that gave them."""
    flags = {
        "groups": "--group",
        "fit_intercept": "--intercept",
        "robust": "--robust" if options.robust else "--threshold",
    }
    if options.noise_columns:
        flags |= {"noise_std": "--noise-columns", "noise_cov": "--noise-columns with --correlation"}
    try:
        yield
    except (ValueError, TypeError) as error:
        message = with_flags(str(error)).replace(', "1h30min" or a timedelta', ' or "1h30min"')
        message = _ARGUMENT.sub(lambda found: flags.get(found[0], "--" + found[0].replace("_", "-")), message)
        raise ValueError(message) from error


@contextlib.contextmanager
def naming_own_rows(table: Table) -> Iterator[None]:
    """Renumber the row in an error of the library, which knows nothing of the rows that were left out."""
    try:
        yield
    except ValueError as error:
        message = re.sub(r"\bat \[(\d+)(?:, \d+)?\]", r"in row \1 (counting from 0)", str(error))
        message = re.sub(r"\brow (\d+)\b(?! of)", lambda found: f"row {table.own_rows(int(found[1]))}", message)
        raise ValueError(message) from error
