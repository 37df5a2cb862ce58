"""Context managers that check and convert the arguments of each kind of call, and make the data's device current."""

import contextlib
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._backends.problem import Problem
from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, computed, dense, home, to_numpy
from ftls_gpu._common.validation import checked_matrix, unmasked
from ftls_gpu._numerics.linalg import is_complex, largest_magnitude, like
from ftls_gpu._passes.error_model import ErrorModel
from ftls_gpu._process import devices

from . import arrays, dimensions, dlpack, frames, gaps, labels, masks, model_options
from .labels import Labels
from .model_options import ModelOptions

_UNLABELLED = {np.ndarray, type(None)}
_NO_LABELS = {"A": Labels(), "B": Labels()}


class Arrays(NamedTuple):
    #: Numeric arrays or sparse matrices of one library, on one device.
    arrays: dict[str, Array]
    #: Turns a result into an array of the caller's library.
    export: Callable[[Array], Array]


class Regression(NamedTuple):
    problem: Problem
    model: ErrorModel
    labels: Mapping[str, Labels]
    #: The shape of one row of B: empty if it is a vector.
    response_shape: tuple[int, ...]
    export: Callable[[Array], Array]
    #: With ``nan_policy="omit"``, a column of booleans for the rows that have no gap. None if all count.
    whole: Array = None


def admitted(named: Mapping[str, Any]) -> contextlib.AbstractContextManager[Arrays]:
    """Convert any named arguments to `Arrays`. Inside the context NumPy ignores underflow, whatever the caller set."""
    return contextlib.nullcontext(Arrays(dict(named), _unchanged)) if _need_nothing(named) else _converted(named)


def _need_nothing(named: Mapping[str, Any]) -> bool:
    """Whether there is nothing to convert or to set up, as in the usual small fit."""
    return arrays.are_plain(named) and np.geterr()["under"] == "ignore"


def _unchanged(array: Array) -> Array:
    return array


@contextlib.contextmanager
def _converted(named: Mapping[str, Any]) -> Iterator[Arrays]:
    with dlpack.on_loan():
        plain, first = arrays.as_arrays(named), arrays.placed(named)[0]
        _, device = home(plain[first])
        current = devices.working_on(device) if arrays.on_gpu(plain[first]) else contextlib.nullcontext()
        with current, np.errstate(under="ignore"):
            yield Arrays(plain, dlpack.lender(named[first]))


def as_numpy(array: Array) -> Array:
    """Bring a member of a result to the host, from any library or device."""
    with admitted({"array": array.data if frames.is_xarray(array) else frameworks.detached(array)}) as call:
        return to_numpy(call.arrays["array"])


def problem_of(
    plain: Mapping[str, Array], labelled: Mapping[str, Labels] | None = None, complex_output: bool = False
) -> Problem:
    """Build the `Problem` of converted arrays, side by side. The labels let an error say where a bad entry is."""

    def describe_entry(name: str, row: int, column: int) -> str:
        own = (labelled or {}).get(name, Labels())
        missing = ", a missing value" * bool(own.columns or own.index is not None)
        return f"{name} has a NaN{missing} or an infinity in {own.place(row, column)}"

    return Problem({name: checked_matrix(name, array) for name, array in plain.items()}, complex_output, describe_entry)


def regression(
    A: Any, B: Any, options: ModelOptions, labelled: Mapping[str, Labels] | None = None, omits: bool = False
) -> contextlib.AbstractContextManager[Regression]:
    """Convert the arguments of a fit. ``labelled`` has the labels of A and B, if those are bare arrays already."""
    data, options, labelled = _in_step(A, B, options, labelled, omits)
    if _need_nothing(data):
        return contextlib.nullcontext(_regression(data, _unchanged, options, labelled, omits))
    return _converted_regression(data, options, labelled, omits)


@contextlib.contextmanager
def _converted_regression(
    data: Mapping[str, Any], options: ModelOptions, labelled: Mapping[str, Labels], omits: bool
) -> Iterator[Regression]:
    with _converted(data) as (plain, export):
        yield _regression(plain, export, options, labelled, omits)


def _regression(
    plain: Mapping[str, Array],
    export: Callable[[Array], Array],
    options: ModelOptions,
    labelled: Mapping[str, Labels],
    omits: bool,
) -> Regression:
    problem, shape = problem_of(plain, labelled), plain["B"].shape[1:]
    if not omits:
        return Regression(problem, model_options.parse(problem, labelled, options), labelled, shape, export)
    found = gaps.found(problem, options)
    model = found.restored(model_options.parse(found.problem, labelled, found.options))
    return Regression(found.problem, model, labelled, shape, export, found.whole)


@contextlib.contextmanager
def given_solution(
    A: Any, B: Any, X: Any, intercept: Any, options: ModelOptions
) -> Iterator[tuple[Problem, ErrorModel, Array, Array]]:
    """Convert the arguments of `tls_cost` to a problem, a model, an n×d X and d intercepts, in the working type."""
    data, options, labelled = _in_step(A, B, options, None)
    columns = [own.dims[1] if len(own.dims) == 2 else None for own in labelled.values()]
    dimensions.check_not_transposed("X", X, columns, "the columns of A and of B have")
    small = {"X": frames.with_rows_as("X", X, labelled["A"].columns, "the columns of A")}
    if len(frames.labels(X).columns) > 1:
        small["X"] = frames.with_columns_as("X", small["X"], labelled["B"].columns, "the columns of B")
    if intercept is not None:
        if len(labelled["B"].columns) > 1:
            intercept = frames.with_rows_as("intercept", intercept, labelled["B"].columns, "the columns of B")
        small["intercept"] = [intercept] if isinstance(intercept, numbers.Number) else intercept
    with admitted(data | small) as (plain, _):
        small = {name: dense(unmasked(name, computed(plain.pop(name)))) for name in small}
        problem = problem_of(plain, labelled, any(map(is_complex, small.values())))
        x, offset = _shaped(problem, small["X"], small.get("intercept", like(0.0, problem.prototype)))
        options = options._replace(fit_intercept=largest_magnitude(offset) > 0)
        yield problem, model_options.parse(problem, labelled, options), x, offset


def in_step(named: Mapping[str, Any], lazily: bool = False, others: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Check that the labels of the arguments' rows agree, and return the arguments with Dask frames turned into arrays.

    The check reads the Dask frames, unless it may be done ``lazily`` and they have the same partitions. The ``others``
    are checked too, but not converted or returned.
    """
    every = {**named, **(others or {})}
    if not any(map(frames.is_labelled, every.values())):
        return dict(named)
    dimensions.check_rows(every)
    labels.check_rows({name: frames.index(value) for name, value in every.items() if not frames.is_xarray(value)})
    if not any(map(frames.is_dask_frame, every.values())):
        return dict(named)
    from . import dask_frames

    return dict(named) | dask_frames.in_step(named, lazily, others or {})


def errors_by_row(options: ModelOptions) -> dict[str, Any]:
    """The options among ``noise_std`` and ``noise_cov`` whose first axis is the rows."""
    shapes = {"noise_std": (options.noise_std, 2), "noise_cov": (options.noise_cov, 3)}
    return {name: value for name, (value, ndim) in shapes.items() if value is not None and frames.ndim(value) == ndim}


def labels_of(A: Any, B: Any, options: ModelOptions) -> dict[str, Labels]:
    errors = options.noise_cov if options.noise_std is None else options.noise_std
    return {"A": frames.labels(A, errors), "B": frames.labels(B, errors)}


def _in_step(
    A: Any, B: Any, options: ModelOptions, labelled: Mapping[str, Labels] | None, omits: bool = False
) -> tuple[dict[str, Any], ModelOptions, Mapping[str, Labels]]:
    """`in_step` for a fit: check A, B and the per-row options. Return {A, B} with no masks, the options and labels."""
    if {type(A), type(B), type(options.weights), type(options.noise_std)} <= _UNLABELLED and not omits:
        return {"A": A, "B": B}, options, labelled or _NO_LABELS
    # A table of errors keeps its labels, until its columns have been matched.
    aligned = in_step({"A": A, "B": B, "weights": options.weights}, others=errors_by_row(options))
    weights = aligned.pop("weights")
    labelled = labelled or labels_of(A, B, options)
    if omits:
        data = {name: masks.gaps_as_nan(name, value) for name, value in aligned.items()}
        return data, gaps.options_with_nan(options._replace(weights=weights)), labelled
    return arrays.with_masks_filled(aligned, weights), options._replace(weights=weights), labelled


def _shaped(problem: Problem, x: Array, offset: Array) -> tuple[Array, Array]:
    """Check a given X and intercept, and return them as n×d and as d entries, in the working type."""
    xp, n, d, dtype = problem.xp, problem.n, problem.d, problem.prototype.dtype
    if x.shape != (n, d) and not (d == 1 and x.shape == (n,)):
        accepted = f"({n}, {d})" + (f" or ({n},)" if d == 1 else "")
        raise ValueError(f"X must have shape {accepted}, to match the columns of A and B; got {x.shape}")
    if offset.shape not in ((), (1,), (d,)):
        raise ValueError(f"intercept must be a number or have shape ({d},); got shape {offset.shape}")
    offset = xp.astype(xp.reshape(offset, (-1,)), dtype) + like(np.zeros(d), problem.prototype)
    problem_of({"X": x}).check_finite()
    problem_of({"intercept": offset}).check_finite()
    return xp.reshape(xp.astype(x, dtype), (n, d)), offset
