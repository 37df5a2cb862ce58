"""The public solvers: `tls`, `ftls` and `tls_cost`."""

import math
import warnings
from typing import Any, Literal

from . import _options
from ._backends.matrices import dense
from ._errors import AccuracyWarning, NongenericWarning
from ._inputs import Call, admitted
from ._linalg import is_complex, namespace
from ._options import Seed
from ._problem import Problem
from ._result import TLSResult
from ._sketch import operators
from ._solvers import exact, sketched
from ._solvers.fit import Fit, Request
from ._solvers.subspace import Subspace, measure

NONGENERIC_CHOICES = ("truncate", "split")
# How near the optimum Split comes in `tls`.
_EXACT_SPLIT_EPS = 1e-6


def tls(
    A: Any,
    B: Any,
    *,
    method: Literal["auto", "gram", "qr", "iterative", "svd"] = "auto",
    rank: int | None = None,
    lam: float = 0.0,
    nongeneric: Literal["truncate", "split"] = "truncate",
) -> TLSResult:
    """Solve ``A X ≈ B`` by total least squares, as accurately as an SVD would.

    Parameters
    ----------
    A : matrix of shape (m, n), or vector
    B : matrix of shape (m, d), or vector
        Dense or sparse, real or complex, on the host or a GPU, with m ≥ n. They are read in place and never changed.
    method : {"auto", "gram", "qr", "iterative", "svd"}
        ``"auto"`` takes the cheapest route that proves accurate on this input.
    rank : int, optional
        Keep only this many directions, at most n, and return the ``X`` of minimum norm.
    lam : float
        The paper's regularization: minimize ``‖Ĉ − C‖²_F + 2·lam·‖Ĉ‖_*``, which lowers each singular value of the fit
        by ``lam``. It is not ridge on ``X``, which changes only when ``lam`` passes σₙ and the rank drops.
    nongeneric : {"truncate", "split"}
        What to do when no ``X`` attains the optimum: lower the rank, or return a large ``X`` whose cost is within
        a factor 1 + 1e-6 of it.

    Warns
    -----
    NongenericWarning
        If no ``X`` attains the optimum.
    AccuracyWarning
        If a named method cannot be accurate on this input.

    Examples
    --------
    >>> fit = tls([1.0, 2.0, 3.0], [2.1, 3.9, 6.0])
    >>> round(float(fit.x[0]), 4), round(fit.cost, 4)
    (1.9934, 0.0039)
    """
    _options.one_of("method", method, exact.METHODS)
    with admitted({"A": A, "B": B}) as call:
        problem = _solvable(call)
        request = _request(problem, rank, lam, nongeneric, _EXACT_SPLIT_EPS, None, bounded=False)
        return _published(call, problem, exact.solve(problem, method, request))


def ftls(
    A: Any,
    B: Any,
    *,
    eps: float = 0.1,
    delta: float | None = None,
    rng: Seed = None,
    method: Literal["auto", "leverage", "sketch"] = "auto",
    sketch: Literal["auto", "countsketch", "sparse_sign", "gaussian", "countsketch+gaussian"] = "auto",
    sketch_size: int | None = None,
    repeats: int = 1,
    rank: int | None = None,
    lam: float = 0.0,
    nongeneric: Literal["truncate", "split"] = "split",
) -> TLSResult:
    """Solve ``A X ≈ B`` by sketching, so that ``cost ≤ (1 + eps) · optimal + delta`` for 99 seeds in 100.

    The bound is on the cost, not on ``X``: when the gap in the singular values is narrow, a nearly optimal cost
    can come with a very different ``X``. Use `tls` if the coefficients themselves matter.

    Parameters
    ----------
    A, B, rank, lam
        As in `tls`. With ``rank`` or ``lam``, or after a truncation, the bound is on ``objective``.
    eps : float
        The relative slack, greater than 0.
    delta : float, optional
        The absolute slack, in units of cost. By default 1e-20·‖[A B]‖²_F, or 1e-10 of that norm in float32.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same sketch, whatever the storage of the data and the number of threads.
    method : {"auto", "leverage", "sketch"}
        ``"leverage"`` is Algorithm 1 of Diao, Song, Woodruff and Yang, or with ``lam`` their Algorithm 3.
        ``"sketch"`` solves on one sketch of the rows. ``"auto"`` sketches, or solves exactly where that is cheaper.
    sketch : {"auto", "countsketch", "sparse_sign", "gaussian", "countsketch+gaussian"}
        The random matrix that sketches the rows. ``"auto"`` is one of the first two.
    sketch_size : int, optional
        Fixes the rows of each sketch, from n up. The bound then does not apply.
    repeats : int
        Return the best of this many independent runs. The first is the run that ``repeats=1`` makes.
    nongeneric : {"split", "truncate"}
        What to do when no ``X`` attains the optimum: return a large ``X`` within the bound, or lower the rank.

    Examples
    --------
    >>> import numpy as np
    >>> A = np.random.default_rng(0).standard_normal((20_000, 3))
    >>> b = A @ [1.0, 2.0, 3.0] + np.sin(np.arange(20_000))
    >>> fit = ftls(A, b, eps=0.1, rng=0, method="leverage")
    >>> fit.sketch_size < 1_000 and fit.cost <= 1.1 * tls(A, b).cost
    True
    """
    _options.one_of("method", method, sketched.METHODS)
    _options.one_of("sketch", sketch, ("auto", *operators.KINDS))
    repeats = _options.integer("repeats", repeats, 1, math.inf, "of at least 1")
    eps = _options.positive("eps", eps)
    delta = None if delta is None else _options.positive("delta", delta, or_zero=True)
    generator = _options.generator(rng)
    with admitted({"A": A, "B": B}) as call:
        problem = _solvable(call)
        request = _request(problem, rank, lam, nongeneric, eps, delta, bounded=sketch_size is None)
        if sketch_size is not None:
            allowed = f"of at least n = {problem.n}"
            sketch_size = _options.integer("sketch_size", sketch_size, problem.n, math.inf, allowed)
        plan = sketched.Plan(method, sketch, sketch_size, repeats)
        return _published(call, problem, sketched.solve(problem, plan, request, generator))


def tls_cost(A: Any, B: Any, X: Any) -> float:
    """The smallest ``‖[Â B̂] − [A B]‖²_F`` with ``Â X = B̂``: the squared distance of the rows from the fit.

    ``X`` has shape (n, d), or (n,) if d is 1.

    Examples
    --------
    >>> round(tls_cost([1.0, 2.0], [2.0, 2.0], [1.0]), 12)
    0.5
    """
    with admitted({"A": A, "B": B, "X": X}) as call:
        x = dense(call.arrays.pop("X"))
        problem = Problem(call.arrays, complex_output=is_complex(x))
        xp, n, d = namespace(x), problem.n, problem.d
        if x.shape != (n, d) and not (d == 1 and x.shape == (n,)):
            accepted = f"({n}, {d})" + (f" or ({n},)" if d == 1 else "")
            raise ValueError(f"X must have shape {accepted}, to match the columns of A and B; got {x.shape}")
        Problem({"X": x}).check_finite()
        solutions = Subspace.of_solution(xp.reshape(xp.astype(x, problem.model.dtype), (n, d)))
        return problem.unscaled(measure(problem, solutions).cost)


def _solvable(call: Call) -> Problem:
    problem = Problem(call.arrays)
    if problem.m < problem.n:
        raise ValueError(
            f"A has {problem.m} rows and {problem.n} columns, but needs at least as many rows as columns; "
            "each row is one observation, so transpose A if it is the other way round"
        )
    return problem


def _request(
    problem: Problem, rank: int | None, lam: float, nongeneric: str, eps: float, delta: float | None, bounded: bool
) -> Request:
    n = problem.n
    rank = n if rank is None else _options.integer("rank", rank, 0, n, f"from 0 to n = {n}")
    lam = _options.positive("lam", lam, or_zero=True)
    return Request(rank, lam, _options.one_of("nongeneric", nongeneric, NONGENERIC_CHOICES), eps, delta, bounded)


def _published(call: Call, problem: Problem, fit: Fit) -> TLSResult:
    """The fit in the caller's type, shape and units, after its warnings."""
    notes: list[Warning] = []
    if fit.doubt:
        notes.append(AccuracyWarning(f"the result of method={fit.method!r} may be inaccurate: {fit.doubt}"))
    if fit.truncated or fit.split:
        remedy = (
            f"the rank was lowered to {fit.rank}; nongeneric='split' approaches the optimal cost with a huge X"
            if fit.truncated
            else "this X approaches it by being very large; nongeneric='truncate' lowers the rank instead"
        )
        cause = "the problem is nongeneric (are columns of A collinear, or unrelated to B?)"
        notes.append(NongenericWarning(f"{cause}, so no X attains the optimal cost: {remedy}"))
    for note in notes:
        warnings.warn(note, stacklevel=3)

    xp = problem.xp
    x = xp.reshape(xp.astype(fit.x, problem.dtype), (problem.n, *problem.shapes["B"][1:]))
    return TLSResult(
        x=call.export(x),
        intercept=call.export(xp.zeros_like(x[0, ...])),
        cost=problem.unscaled(fit.cost),
        objective=problem.unscaled(fit.objective),
        rank=fit.rank,
        method=fit.method,
        sketch_size=fit.sketch_size,
        _rows=problem.m,
        _kept=fit.kept,
        _notes=tuple(map(str, notes)),
    )
