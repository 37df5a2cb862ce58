"""The flags for rows that miss the fit by more than their errors: outliers, and an intrinsic scatter."""

import argparse
from typing import Any

from .arguments import real
from .model_flags import refuse

_NEED_ORDINARY_FITS = ("window", "eps", "rank", "lam")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("outliers and scatter")
    group.add_argument("--robust", action="store_true", help="leave out the outliers; most rows must be good")
    group.add_argument(
        "--threshold",
        metavar="DISTANCE",
        type=real(0, inclusive=False),
        help="fit only the rows this near the fit, in units of their errors if any are given; implies --robust",
    )
    group.add_argument(
        "--intrinsic-scatter", action="store_true", help="estimate the response's scatter beyond the given errors"
    )


def check(options: argparse.Namespace) -> None:
    """Refuse flags that do not go together. This runs before the read, which may be long."""
    if options.robust or options.threshold:
        refuse(options, _NEED_ORDINARY_FITS, "--robust" if options.robust else "--threshold")
    if options.intrinsic_scatter:
        refuse(options, (*_NEED_ORDINARY_FITS, "group", "proportional"), "--intrinsic-scatter")
        if not (options.noise_std or options.noise_cov or options.noise_columns):
            raise ValueError(
                "--intrinsic-scatter is the scatter beyond the given errors, so it needs --noise-std, --noise-columns "
                "or --noise-cov"
            )


def arguments(options: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `tls` or `batched_tls` that these flags give."""
    return {name: value for name in ("robust", "threshold", "intrinsic_scatter") if (value := getattr(options, name))}
