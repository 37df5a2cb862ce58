"""The flags that describe the errors."""

import argparse
import contextlib
import re
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu import tls
from ftls_gpu._common.matrices import Matrix, computed, dense, is_dask
from ftls_gpu._files import formats as files
from ftls_gpu._files.table import ReadOptions, Table

from .arguments import choices_of

#: The power that turns each kind of ``--noise-kind`` into a standard deviation.
_POWERS = {"std": 1.0, "variance": 0.5, "precision": -0.5}
#: The entry of ``--noise-columns`` for a variable that has no error.
EXACT = "0"


class Roles(NamedTuple):
    """The columns that flags name for something other than A and B. Each list but ``errors`` has at most one."""

    weights: Sequence[int] = ()
    #: The column that holds each variable's errors, or None if that variable is exact.
    errors: Sequence[int | None] = ()
    correlation: Sequence[int] = ()
    group: Sequence[int] = ()
    times: Sequence[int] = ()

    @property
    def taken(self) -> set[int]:
        return {column for columns in self for column in columns if column is not None}

    def numbers(self, filler: int) -> dict[str, list[int]]:
        """The columns to read as numbers, by role. For an exact variable, ``filler`` is read and then ignored."""
        errors = [filler if column is None else column for column in self.errors]
        return {"weights": list(self.weights), "errors": errors, "correlation": list(self.correlation)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("error model", "errors are listed for the predictors and then the responses")
    model.add_argument("--intercept", "--fit-intercept", action="store_true", help="fit an offset")
    model.add_argument("--exact-columns", metavar="COLUMNS", action="append", help="predictors that have no error")
    weights = model.add_mutually_exclusive_group()
    weights.add_argument("--weights", metavar="COLUMN", help="a precision for each row")
    weights.add_argument("--proportional", action="store_true", help="errors grow with the level: weighted Deming")
    noise = model.add_mutually_exclusive_group()
    noise.add_argument("--noise-std", metavar="NUMBERS", type=_numbers, help="the error of each column, such as 0.1,2")
    noise.add_argument("--noise-cov", metavar="FILE", help="a file with the covariance matrix of a row's errors")
    noise.add_argument("--noise-columns", metavar="COLUMNS", help=f"those with each entry's error; {EXACT} for none")
    model.add_argument("--noise-kind", choices=_POWERS, help="what the noise columns hold (default: std)")
    model.add_argument("--correlation", metavar="COLUMN", help="of each point's two errors, with --noise-columns")
    model.add_argument("--absolute-noise", action="store_true", help="trust the errors: do not scale them to the fit")
    formulas = choices_of(tls, "uncertainty")
    model.add_argument("--uncertainty", choices=formulas, help="the formula for standard errors (default: auto)")


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        hint = "for columns that hold errors, use --noise-columns"
        raise argparse.ArgumentTypeError(f"must be numbers with commas between them, not {text!r}; {hint}") from None


def check(options: argparse.Namespace) -> None:
    """Refuse flags that do not go together. This runs before the read, which may be long."""
    if options.noise_kind and not options.noise_columns:
        raise ValueError("--noise-kind says what --noise-columns hold, so it needs that flag")
    if options.correlation and len((options.noise_columns or "").split(",")) != 2:
        raise ValueError(
            "--correlation is for a straight line, and needs --noise-columns with the errors of x and of y"
        )
    if options.proportional and options.noise_columns:
        raise ValueError("--proportional sets each row's errors, so leave out --noise-columns, or use --noise-std")
    if options.absolute_noise and not (
        options.noise_std or options.noise_cov or options.noise_columns or options.weights
    ):
        raise ValueError("--absolute-noise needs errors to trust: give --noise-std, --noise-columns or --noise-cov")
    if options.eps is not None:
        refuse(options, ("correlation", "proportional", "absolute_noise", "uncertainty"), "--eps")


def refuse(options: argparse.Namespace, names: Sequence[str], beside: str) -> None:
    """Raise an error if any of the flags ``names`` was given, as they do not go with the flag ``beside``."""
    for name in names:
        if (value := getattr(options, name)) is not None and value is not False and value != "auto":
            raise ValueError(f"--{name.replace('_', '-')} does not go with {beside}; leave out one of them")


def columns_in(table: Table, options: argparse.Namespace) -> Roles:
    """Find the columns that the flags for weights, errors, correlation, groups and times name."""

    def one(flag: str, value: str | None) -> list[int]:
        if len(found := table.find(flag, [value]) if value else []) > 1:
            raise ValueError(f"{flag} takes one column; got {value!r}")
        return found

    errors: list[int | None] = []
    for word in map(str.strip, options.noise_columns.split(",") if options.noise_columns else ()):
        errors += [None] if word == EXACT and word not in table.names else table.find("--noise-columns", [word])
    weights, correlation = one("--weights", options.weights), one("--correlation", options.correlation)
    return Roles(weights, errors, correlation, one("--group", options.group), one("--times", options.times))


def column_options(
    options: argparse.Namespace, table: Table, roles: Roles, predictors: list[int], k: int
) -> dict[str, Any]:
    """The options of `tls` that need no rows of the table. ``k`` counts the predictors and the responses."""
    exact = table.find("--exact-columns", options.exact_columns or ())
    if strays := [column for column in exact if column not in predictors]:
        raise ValueError(
            f"--exact-columns: {table.label(strays[0])!r} is not a predictor; give a response --noise-std 0"
        )
    listed = options.noise_std or roles.errors
    if listed and len(listed) != k:
        flag = "--noise-std" if options.noise_std else "--noise-columns"
        raise ValueError(f"{flag} needs {k} entries, for the predictors and then the responses; got {len(listed)}")
    model = {"fit_intercept": options.intercept, "exact_columns": list(map(predictors.index, exact))}
    if options.proportional and k != 2:
        raise ValueError(
            f"--proportional is for a straight line, not {k} columns; choose x and y with --predictors and --response"
        )
    model |= {"weights": "proportional"} if options.proportional else {}
    model |= {"absolute_noise": True} if options.absolute_noise else {}
    model |= {"uncertainty": options.uncertainty} if options.uncertainty not in (None, "auto") else {}
    return model | {"noise_std": options.noise_std, "noise_cov": options.noise_cov and _matrix_in(options.noise_cov)}


def _matrix_in(path: str) -> Matrix:
    def without_flags(message: object) -> str:
        """The flags on how to read a table do not apply to this file, so advice to pass one is replaced."""
        return re.sub(r"; [^;]* --[a-z].*", "; for --noise-cov, save just the matrix, as plain numbers", str(message))

    try:
        with contextlib.ExitStack() as open_files:
            table, *others = files.read(path, ReadOptions(summary_rows="keep"), open_files)
            if others or not (columns := sorted(set(range(table.width)).difference(table.unused))):
                raise ValueError(f"--noise-cov: {path} must hold one matrix of numbers")
            matrix = dense(table.load([columns])[0])
    except ValueError as error:
        raise ValueError(without_flags(error)) from error
    for note in table.notes:
        warnings.warn(without_flags(note), stacklevel=1)
    return matrix


def row_options(loaded: dict[str, Matrix], roles: Roles, options: argparse.Namespace, table: Table) -> dict[str, Any]:
    """The options of `tls` that have a value for each row, from the matrix that was loaded for each role."""
    model = {"weights": dense(loaded["weights"])[:, 0]} if roles.weights else {}
    if not roles.errors:
        return model
    convert = partial(_standard_deviations, columns=roles.errors, kind=options.noise_kind or "std")
    errors = loaded["errors"]
    errors = errors.map_blocks(convert, meta=np.empty((0, 0))) if is_dask(errors) else convert(errors)
    if not roles.correlation:
        return model | {"noise_std": errors}
    errors, correlation = computed(errors), dense(computed(loaded["correlation"]))[:, 0]
    for flag, bad, cause in (
        ("--correlation", ~(abs(correlation) <= 1), "is not between -1 and 1"),
        ("--noise-columns", ~(errors >= 0).all(axis=1), "is negative"),  # which its square would hide
    ):
        if bad.any():
            raise ValueError(f"{flag}: the value in row {table.own_rows(bad.argmax())} (counting from 0) {cause}")
    covariance = errors[:, :, None] * errors[:, None, :]
    covariance[:, [0, 1], [1, 0]] *= correlation[:, None]
    return model | {"noise_cov": covariance}


def _standard_deviations(values: Matrix, columns: Sequence[int | None], kind: str) -> Matrix:
    """Convert the error columns to standard deviations, with 0 where ``columns`` has None."""
    with np.errstate(all="ignore"):  # What is negative or infinite is refused later, with its row.
        return np.where([column is None for column in columns], 0.0, dense(values).astype(np.float64) ** _POWERS[kind])
