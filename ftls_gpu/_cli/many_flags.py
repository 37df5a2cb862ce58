"""The flags that ask for many fits: one for each group, each run of rows, or each row."""

import argparse
from typing import Any

import numpy as np

from . import model_flags
from .arguments import real, whole
from .dataset import Dataset

_ONLY_FOR_ONE_FIT = ("eps", "method", "rank", "lam", "nongeneric", "stream", "scheduler", "proportional", "uncertainty")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    many = parser.add_argument_group(
        "many fits",
        "with --group, --times or --min-rows, --window gives each row the fit of the window that ends at it",
    )
    many.add_argument("--group", metavar="COLUMN", help="a fit for each label in this column")
    many.add_argument(
        "--window",
        metavar="ROWS|SPAN",
        type=_window,
        help="a fit for each run of so many rows; with --times, a span such as 30D, 1h30min or a number",
    )
    many.add_argument("--times", metavar="COLUMN", help="the date or time of each row, oldest first")
    many.add_argument(
        "--min-rows",
        metavar="N",
        type=whole(0),
        help="fit no window of fewer rows (default: ROWS; with --times, the fewest that make a fit)",
    )


def _window(text: str) -> float | str:
    """A whole number, another number, or the text of a span, which the library reads."""
    try:
        float(text)
    except ValueError:
        return text
    return whole(1)(text) if text.isdecimal() else real(0, inclusive=False)(text)


def check(options: argparse.Namespace) -> bool:
    """Return whether many fits are asked for, and refuse flags that do not go together."""
    for flag, column in ("--group", options.group), ("--times", options.times):
        if column == "":
            raise ValueError(f"{flag} needs the name or number of a column")
    if options.window is None:
        for flag, value in ("--times", options.times), ("--min-rows", options.min_rows):
            if value is not None:
                raise ValueError(f"{flag} describes windows, so it needs --window")
    elif not options.times and not isinstance(options.window, int):
        raise ValueError(
            f"--window {options.window!r} is not a whole number of rows; for a span, name the column of times with "
            "--times"
        )
    if is_many := bool(options.group) or options.window is not None:
        model_flags.refuse(options, _ONLY_FOR_ONE_FIT, "--group" if options.group else "--window")
    return is_many


def is_by_row(options: argparse.Namespace) -> bool:
    """Whether there is a fit for each row, of the window that ends at that row."""
    return options.window is not None and bool(options.group or options.times or options.min_rows is not None)


def arguments(data: Dataset, options: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `batched_tls` that these flags give, and refuse those that do not suit the data."""
    m, k = data.A.shape[0], len(data.predictors + data.responses)
    if options.window and not is_by_row(options) and options.window > m:
        raise ValueError(f"--window must be at most the {m:,} rows; got {options.window:,}")
    if options.noise_cov and (shape := np.shape(data.model["noise_cov"])) != (k, k):
        raise ValueError(
            f"with {'--group' if options.group else '--window'}, --noise-cov must be the {k} by {k} covariance of one "
            f"row's errors; got {shape[0]:,} by {shape[1]:,}"
        )
    return {
        "groups": data.groups and data.groups.values,
        "window": options.window,
        "min_rows": options.min_rows,
        "times": data.times and data.times.values,
    }
