"""`Problem`: the view of C = [A B] through which solvers reach the passes.

Good data is never read just to be checked. A NaN, an infinity or an unsafe magnitude shows in the output of the first
pass. Only then is the bad row sought, or a power of two chosen by which every pass multiplies the data.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from ftls_gpu._common.errors import NotEnoughMemoryError
from ftls_gpu._common.matrices import Array, Matrix, float_types, home, is_cupy, is_dask, stored_entries
from ftls_gpu._numerics.linalg import is_complex, largest_magnitude
from ftls_gpu._numerics.precision import DOUBLE, SINGLE
from ftls_gpu._passes.adjustment import Adjustment
from ftls_gpu._passes.gaps import GapPasses
from ftls_gpu._passes.hashing import Operator, SparseSign
from ftls_gpu._passes.passes import Passes, Product

from .dispatch import passes_for

_Output = TypeVar("_Output")

# Within this range, fourth powers of the data and of its rounding errors are all normal numbers.
_SAFE_MAGNITUDES = (1e-30, 1e30)
_SAFE_IN_SINGLE = (1e-9, 1e15)
_ALWAYS_FITS = 2**25
#: Beyond this many columns, cuSOLVER is taken to beat LAPACK by more than its waits cost. It is not measured.
HOST_ALGEBRA_COLUMNS = 1024


class OffsetRounding(Protocol):
    """The rounding that centred data still carries from being stored far from the origin, before any ``scale``."""

    def along(self, directions: Array) -> Array:
        """The rounding in C times each of these columns."""

    def bound(self) -> float:
        """A cheap bound on `along` for any unit vector."""


def _not_finite(name: str, row: int, column: int) -> str:
    return f"{name} has a NaN or an infinity in row {row} (column {column}, counting from 0)"


class Problem:
    """Matrices side by side, by the names of their arguments: the first is A, of n columns, and the rest is B, of d.

    A solver starts with one of the passes defined here, which check the data, and may then use ``passes`` too.
    """

    def __init__(
        self,
        matrices: Mapping[str, Matrix],
        complex_output: bool = False,
        describe_entry: Callable[[str, int, int], str] = _not_finite,
        has_gaps: bool = False,
    ) -> None:
        """``describe_entry(name, row, column)`` words the error for an entry that is not finite.

        With ``has_gaps``, each NaN reads as zero. Any weights must then be zero in those rows.
        """
        self.matrices, self._describe_entry, self.has_gaps = dict(matrices), describe_entry, has_gaps
        (first_name, first), *others = self.matrices.items()
        self.m: int = first.shape[0]
        self.n: int = first.shape[1]
        self.d: int = 0
        for name, matrix in others:
            self.d += matrix.shape[1]
            if matrix.shape[0] != self.m:
                raise ValueError(
                    f"{first_name} has {self.m} rows but {name} has {matrix.shape[0]}; "
                    "they need one row each for every observation"
                )
        self.k: int = self.n + self.d
        #: Whether all the matrices are NumPy's dense arrays.
        self.is_numpy = set(map(type, self.matrices.values())) == {np.ndarray}
        self.entries: int = self.m * self.k if self.is_numpy else sum(map(stored_entries, self.matrices.values()))
        self.xp, device = home(first)
        self.dtype, working_type = float_types(self.matrices, complex_output)
        self.precision = DOUBLE if self.dtype == working_type else SINGLE
        #: An array of the library, device and type of all small matrices.
        self.prototype = self.xp.zeros(0, dtype=working_type, device=device)
        #: The same where the data is, which may be a GPU while the small matrices are on the host.
        self.data_prototype = self.prototype
        self.passes: Passes = self._passes_with(None)
        #: How far rounding may have moved the data before a solver sees it, beyond that of each entry.
        self.rounding = 0.0
        self.offsets: OffsetRounding | None = None
        self._checked = False
        self._gram: Array = None

    def with_matrices(self, matrices: Mapping[str, Matrix], has_gaps: bool = False) -> "Problem":
        """The problem of other matrices, with the same labels."""
        return Problem(matrices, is_complex(self.prototype), self._describe_entry, has_gaps)

    def with_host_algebra(self) -> "Problem":
        """A view whose small matrices are on the host, if the data is on a GPU and that should be faster."""
        if self.xp is np or self.k > HOST_ALGEBRA_COLUMNS or not all(map(is_cupy, self.matrices.values())):
            return self
        view = self._copy()
        view.xp, view.prototype = np, np.zeros(0, self.prototype.dtype)
        view.passes = view._passes_with(None)
        return view

    def for_algebra(self, tall: Array) -> Array:
        """A tall sketch or sample, or its R factor if the small matrices are on another device than it is."""
        return tall if is_cupy(tall) == is_cupy(self.prototype) else passes_for([tall], self.prototype).r_factor()

    def adjusted(self, adjustment: Adjustment) -> "Problem":
        """A view with weights, shifts and scales. Its X is not yet the caller's, and so stays in double precision."""
        return self.unchecked_view(self._passes_with(adjustment))

    def seen_through(self, passes: Passes, rounding: float) -> "Problem":
        """A view of the problem for C T, given the passes over that product.

        The data has been checked, and T's last d columns are responses.
        """
        view = self._view(passes)
        view.n, view.rounding = view.k - self.d, rounding
        return view

    def unchecked_view(self, passes: Passes) -> "Problem":
        """A view whose first pass checks the data again, as its size may differ."""
        view = self._view(passes)
        view._checked = False
        return view

    def most_offset_rounding(self) -> float:
        """`OffsetRounding.bound` in the units of the passes; zero for data that was not centred."""
        return self.offsets.bound() * self.passes.scale if self.offsets else 0.0

    def check(self) -> None:
        """Check the data with a cheap pass, unless one has done so already."""
        if not self._checked:
            self.sketch(SparseSign(4, 2, 0))

    def _passes_with(self, adjustment: Adjustment | None) -> Passes:
        matrices = list(self.matrices.values())
        if self.has_gaps and self.is_numpy and adjustment and adjustment.weights is not None:
            return passes_for(matrices, self.prototype, adjustment._replace(clears=True))
        if self.has_gaps:
            return GapPasses(matrices, adjustment, partial(_passes_of_block, self.prototype, self.entries))
        if self.is_numpy or not any(map(is_dask, matrices)):
            return passes_for(matrices, self.prototype, adjustment)
        from .dask.passes import DaskPasses

        if adjustment is None:
            return DaskPasses(self.matrices, self.prototype)
        assert isinstance(self.passes, DaskPasses)
        return self.passes.adjusted(adjustment)  # which shares what has been read

    def _copy(self) -> "Problem":
        view = object.__new__(Problem)  # `copy.copy` would show in the time of a small fit.
        vars(view).update(vars(self))
        return view

    def _view(self, passes: Passes) -> "Problem":
        view = self._copy()
        view.passes, view.k, view.dtype, view._gram = passes, passes.k, self.prototype.dtype, None
        return view

    def sketch(self, sketcher: Operator) -> Array:
        self.require(4 * sketcher.rows * self.k, f"a sketch of {sketcher.rows} rows")
        return self._read(lambda: self.passes.sketch(sketcher), largest_magnitude)

    def gram(self) -> Array:
        if self._gram is None:
            self._gram = self._read(self.passes.gram, _root_of_largest)
        return self._gram

    def column_norms(self) -> Array:
        return self._read(self.passes.column_norms, _root_of_largest)

    def r_factor(self) -> Array:
        self.require(4 * min(self.m, self.k) * self.k, "the R factor")
        return self._read(self.passes.r_factor, largest_magnitude)

    def joined(self) -> Array:
        return self._read(self.passes.joined, largest_magnitude)

    def product(self, basis: Array, with_normal: bool = True) -> Product:
        return self._read(lambda: self.passes.product(basis, with_normal), lambda product: math.sqrt(product.total))

    def sampled_gram(self, first: int, step: int) -> Array | None:
        """The Gram matrix of every ``step``-th row; None if it is not finite or of an unsafe magnitude.

        Reporting or rescaling such data is left to a pass over all rows.
        """
        return _if_within(_SAFE_MAGNITUDES, lambda: self.passes.sampled_gram(first, step))

    def single_gram(self) -> Array | None:
        """The Gram matrix formed in float32; None if the data is beyond the safe range of that type."""
        return _if_within(_SAFE_IN_SINGLE, self.passes.single_gram)

    def check_finite(self) -> float:
        """Read the data just to check it. Returns its largest magnitude."""
        largest = self.passes.largest_entry()
        if math.isfinite(largest):
            return largest
        row, column = self.passes.first_nonfinite() or (0, 0)
        for name, matrix in self.matrices.items():  # noqa: B007
            if column < matrix.shape[1]:
                break
            column -= matrix.shape[1]
        raise ValueError(f"{self._describe_entry(name, row, column)}; remove such rows or replace the values")

    def scaled(self, cost: float) -> float:
        """Convert a cost from the user's units to those of the passes."""
        return cost * self.passes.scale * self.passes.scale

    def unscaled(self, cost: float) -> float:
        return cost / self.passes.scale / self.passes.scale

    def fits(self, numbers: float) -> bool:
        """Whether there is room for this many more numbers."""
        size = self._bytes(numbers)
        return size <= _ALWAYS_FITS or size <= self.passes.free_memory()

    def require(self, numbers: float, job: str) -> None:
        if not self.fits(numbers):
            raise self.too_large(numbers, job)

    def too_large(self, numbers: float, job: str) -> NotEnoughMemoryError:
        memory = "device memory" if is_cupy(self.data_prototype) else "memory"
        return NotEnoughMemoryError(
            f"{job} needs about {self._bytes(numbers) / 1e9:,.2f} GB of {memory} for data of "
            f"{self.m} rows and {self.k} columns, but {self.passes.free_memory() / 1e9:,.2f} GB is free; "
            "ask for a leaner method, or use less data at a time"
        )

    def _bytes(self, numbers: float) -> float:
        return numbers * (16 if is_complex(self.prototype) else 8)

    def _read(self, run: Callable[[], _Output], magnitude: Callable[[_Output], float]) -> _Output:
        if self._checked:
            return run()
        return self._first_read(run, magnitude)

    @np.errstate(all="ignore")
    def _first_read(self, run: Callable[[], _Output], magnitude: Callable[[_Output], float]) -> _Output:
        output = run()
        if not _SAFE_MAGNITUDES[0] <= magnitude(output) <= _SAFE_MAGNITUDES[1]:
            exponent = math.frexp(self.check_finite())[1]
            self.passes.scale = 2.0 ** -min(max(exponent, -1000), 1000)
            output = run()
        self._checked = True
        return output


def _passes_of_block(prototype: Array, whole: int, matrices: Sequence[Array], adjustment: Adjustment | None) -> Passes:
    return passes_for(matrices, prototype, adjustment, whole)


def _root_of_largest(gram: Array) -> float:
    if isinstance(gram, np.ndarray) and gram.ndim == 2:  # The trace is at most k times as large, and quicker to find.
        return math.sqrt(abs(sum(gram.diagonal().tolist())))
    return math.sqrt(largest_magnitude(gram))


def _if_within(magnitudes: tuple[float, float], gram_pass: Callable[[], Array]) -> Array | None:
    with np.errstate(all="ignore"):
        gram = gram_pass()
        return gram if magnitudes[0] <= _root_of_largest(gram) <= magnitudes[1] else None
