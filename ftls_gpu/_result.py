"""The result of a fit."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._backends.matrices import is_sparse
from ._inputs import Call, admitted, float_types
from ._linalg import Array, is_complex
from ._problem import Problem
from ._solvers.shrinkage import Shrinkage
from ._solvers.subspace import Subspace
from ._summary import describe


@dataclass(frozen=True, eq=False, kw_only=True)
class TLSResult:
    """A total least squares fit, as returned by `tls` and `ftls`. It keeps no reference to the data.

    Attributes
    ----------
    x : array of shape (n,) for a vector ``B``, else (n, d)
        The solution, in the library, device and floating-point type of the input.
    intercept : array of shape () or (d,)
        Zero: no intercept is fitted.
    cost : float
        The cost of ``x`` on all the data, as `tls_cost` defines it.
    objective : float
        ‖Ĉ − C‖²_F + 2·lam·‖Ĉ‖_* for the Ĉ of `corrected`. It equals ``cost`` when ``lam`` is 0 and ``rank`` is n.
    rank : int
        The number of directions kept.
    method : str
        The method that produced ``x``; never ``"auto"``.
    sketch_size : int or None
        The rows of the last sketch or sample from which ``x`` came; None for an exact method.
    """

    x: Array
    intercept: Array
    cost: float
    objective: float
    rank: int
    method: str
    sketch_size: int | None
    _rows: int = field(repr=False)
    _kept: Subspace | Shrinkage = field(repr=False)
    _notes: tuple[str, ...] = field(repr=False)

    @property
    def residual_variance(self) -> float:
        """``cost`` over its (m − rank)·d degrees of freedom; NaN if there are none."""
        freedom = (self._rows - self.rank) * self._shape[1]
        return self.cost / freedom if freedom else math.nan

    def predict(self, A: Any) -> Array:
        """``A @ x + intercept``, dense. A vector ``A`` is one column."""
        with admitted({"the fit": self.x, "A": A}) as call:
            x, problem = self._checked(call)
            xp, matrix = problem.xp, problem.matrices["A"]
            dtype = float_types({"A": matrix, "x": x})[0]
            problem.require(problem.m * self._shape[1], "predict")
            problem.check_finite()
            if xp is not np and not is_sparse(matrix):  # The standard does not mix integers with floats.
                matrix = xp.astype(matrix, dtype, copy=False)
            return call.export(xp.astype(matrix @ xp.astype(x, dtype), dtype, copy=False))

    def corrected(self, A: Any, B: Any) -> tuple[Array, Array]:
        """The nearest ``(Â, B̂)`` whose rows lie in the ``rank`` kept directions, so that ``Â @ x = B̂``.

        They are dense, and shaped as ``A`` and ``B``, which need not be the rows that were fitted. With ``lam``, each
        direction is then shrunk by the factor that the fit found for it.
        """
        with admitted({"the fit": self.x, "A": A, "B": B}) as call:
            x, problem = self._checked(call)
            xp, n = problem.xp, problem.n
            problem.require(4 * problem.m * problem.k, "corrected")
            dtype = float_types({**problem.matrices, "x": x})[0]
            rows = xp.astype(self._kept.project(problem.joined()) / problem.passes.scale, dtype, copy=False)
            left, right = xp.reshape(rows[:, :n], problem.shapes["A"]), xp.reshape(rows[:, n:], problem.shapes["B"])
            return call.export(left), call.export(right)

    def summary(self) -> str:
        """A table for people to read. A large ``x`` is cut short."""
        return describe(self)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.x.shape[0], self.x.shape[1] if self.x.ndim == 2 else 1

    def _checked(self, call: Call) -> tuple[Array, Problem]:
        """``x`` as the back ends see it, and the new data."""
        x = call.arrays.pop("the fit")
        problem = Problem(call.arrays, is_complex(x))
        for (name, matrix), expected in zip(problem.matrices.items(), self._shape, strict=False):
            if matrix.shape[1] != expected:
                hint = " (a vector is one column; a single row has shape (1, n))" * (len(problem.shapes[name]) == 1)
                raise ValueError(f"{name} has {matrix.shape[1]} columns but the fit needs {expected}{hint}")
        return x, problem
