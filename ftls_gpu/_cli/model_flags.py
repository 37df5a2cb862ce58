"""The flags that describe the errors."""

import argparse
import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ftls_gpu._backends.matrices import Matrix, dense
from ftls_gpu._files import formats as files
from ftls_gpu._files.table import ReadOptions, Table

_POWERS = {"std": 1.0, "variance": 0.5, "precision": -0.5}
#: In ``--noise-columns``, for a column that is exact.
EXACT = "0"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("error model", "errors are listed for the predictors and then the responses")
    model.add_argument("--intercept", "--fit-intercept", action="store_true", help="fit an offset")
    model.add_argument("--exact-columns", metavar="COLUMNS", action="append", help="predictors that have no error")
    model.add_argument("--weights", metavar="COLUMN", help="a precision for each row")
    noise = model.add_mutually_exclusive_group()
    noise.add_argument("--noise-std", metavar="NUMBERS", type=_numbers, help="the error of each column, such as 0.1,2")
    noise.add_argument("--noise-cov", metavar="FILE", help="a file with the covariance matrix of a row's errors")
    noise.add_argument("--noise-columns", metavar="COLUMNS", help=f"those with each entry's error; {EXACT} for none")
    model.add_argument("--noise-kind", choices=_POWERS, help="what the noise columns hold (default: std)")


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        hint = "for columns that hold errors, use --noise-columns"
        raise argparse.ArgumentTypeError(f"must be numbers with commas between them, not {text!r}; {hint}") from None


def columns_in(table: Table, options: argparse.Namespace) -> tuple[list[int], list[int | None]]:
    """The column of weights, if any, and those of errors, with None for an exact one."""
    weights = table.find("--weights", [options.weights]) if options.weights else []
    if len(weights) > 1:
        raise ValueError(f"--weights takes one column; got {options.weights!r}")
    if options.noise_kind and not options.noise_columns:
        raise ValueError("--noise-kind says what --noise-columns hold, so it needs that flag")
    words = [word.strip() for word in options.noise_columns.split(",")] if options.noise_columns else []
    exact = [word == EXACT and word not in table.names for word in words]
    return weights, [
        None if none else table.find("--noise-columns", [word])[0] for word, none in zip(words, exact, strict=True)
    ]


def small_options(options: argparse.Namespace, table: Table, predictors: list[int], k: int) -> dict[str, Any]:
    """The options of `tls` that are not as long as the data."""
    exact = table.find("--exact-columns", options.exact_columns or ())
    if strays := [column for column in exact if column not in predictors]:
        raise ValueError(
            f"--exact-columns: {table.label(strays[0])!r} is not a predictor; give a response --noise-std 0"
        )
    listed = options.noise_std or (options.noise_columns.split(",") if options.noise_columns else None)
    if listed and len(listed) != k:
        flag = "--noise-std" if options.noise_std else "--noise-columns"
        raise ValueError(f"{flag} needs {k} entries, for the predictors and then the responses; got {len(listed)}")
    model = {"fit_intercept": options.intercept, "exact_columns": list(map(predictors.index, exact))}
    if options.noise_cov:
        with contextlib.ExitStack() as open_files:
            matrix = files.read(options.noise_cov, ReadOptions(), open_files)[0]
            return model | {"noise_cov": dense(matrix.load([list(range(matrix.width))])[0])}
    return model | {"noise_std": options.noise_std}


def entry_errors(values: Matrix, columns: Sequence[int | None], kind: str | None) -> Matrix:
    """``values`` has a column for each of ``columns``; that of an exact one may hold anything finite."""
    if not hasattr(values, "map_blocks"):
        return _standard_deviations(values, columns, kind or "std")
    return values.map_blocks(_standard_deviations, columns, kind or "std", meta=np.empty((0, 0)))


def _standard_deviations(values: Matrix, columns: Sequence[int | None], kind: str) -> Matrix:
    with np.errstate(all="ignore"):  # What is negative or infinite is refused later, with its row.
        return np.where([column is None for column in columns], 0.0, dense(values).astype(np.float64) ** _POWERS[kind])
