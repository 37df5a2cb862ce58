"""The seam between solvers and data: all that a back end must provide."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeVar

from .._linalg import Array
from .hashing import Operator

_Result = TypeVar("_Result")

#: The usual bound on the error of `Passes.rough_gram`, over its norm: that of 128 additions in single precision.
ROUGH_GRAM_ERROR = (16 + 128 / 4) * 2.0**-24


def is_mostly_zero(entries: float, m: int, k: int) -> bool:
    """Whether skipping zeros beats vector arithmetic."""
    return entries < 0.15 * m * k


class Product(NamedTuple):
    """What one read of the data tells about a basis V."""

    #: Cᴴ(C V); may be None if it was not asked for.
    normal: Array
    #: (C V)ᴴ(C V), formed from C V, so that it is accurate where C V is tiny.
    gram: Array
    #: ‖C‖²_F
    total: float


class Candidates(NamedTuple):
    """Rows in the running for a sample, by descending priority."""

    indices: Array
    scores: Array
    priorities: Array


class Estimates(NamedTuple):
    """Rough seconds for each pass. Only their ratios matter."""

    read: float
    gram: float
    r_factor: float
    #: What each nonzero in a column of the sketch adds to a read.
    scatter: float
    #: What each column of V adds to a read.
    product_column: float
    #: One floating-point operation in a product of small matrices.
    flop: float
    #: Drawing one entry of a Gaussian sketch.
    normal: float = 4e-8
    #: `Passes.rough_gram` is called only if this is finite.
    rough_gram: float = math.inf
    #: What `Passes.sampled_gram` takes beyond its share of `gram`. It too is called only if this is finite.
    sampling: float = math.inf

    def sampled_gram(self, step: int) -> float:
        return self.sampling + self.gram / step

    def sketch(self, nonzeros: int) -> float:
        return self.read + nonzeros * self.scatter

    def product(self, width: int) -> float:
        return self.read + width * self.product_column

    def eigh(self, size: int) -> float:
        return 12 * size**3 * self.flop

    def svd(self, rows: int, columns: int) -> float:
        short, long = sorted((rows, columns))
        # LAPACK's QR spends most of its time on narrow panels, far below the speed of a product.
        return (long * (3 * short + 1000) + 30 * short**2) * short * self.flop


class Passes(Protocol):
    """The operations that touch all m rows of C, a row of matrices that is never joined.

    Each reads the data once and multiplies it by ``scale`` as it goes. Matrices go in and come out as
    float64 or complex128 arrays of the data's library and device. A NaN or an infinity in the data must
    reach the output of the first nine.
    """

    scale: float

    def sketch(self, operator: Operator, /) -> Array:
        """S C. Only a few columns of S ever exist at once."""

    def sketch_gram(self, operator: Operator, /) -> Array:
        """(S C)ᴴ(S C). S C may never be whole."""

    def gram(self) -> Array:
        """Cᴴ C."""

    def rough_gram(self) -> Array:
        """Cᴴ C, from a few rows at a time in single precision."""

    def sampled_gram(self, first: int, step: int) -> Array:
        """The Gram matrix of the rows ``first::step``, which reads no others."""

    def r_factor(self) -> Array:
        """The min(m, k)×k factor R of C = Q R."""

    def product(self, basis: Array, with_normal: bool = True) -> Product:
        """The fused product with V = ``basis``."""

    def joined(self) -> Array:
        """C itself, dense: for the plain SVD only."""

    def column_norms(self) -> Array:
        """The squared norm of each column, or a guess at it: for a preconditioner."""

    def residual(self, basis: Array) -> float:
        """‖C − C V Vᴴ‖²_F, summed from the residuals themselves."""

    def row_norms(self, weights: Array) -> Array:
        """The squared norm of each row of C W."""

    def top_rows(self, weights: Array, count: int, seed: int) -> Candidates:
        """The ``count`` rows of highest priority: `row_norms` over `hashing.uniforms`."""

    def take_rows(self, indices: Array, factors: Array) -> Array:
        """The rows at ascending ``indices``, dense, each times its factor."""

    def fold(
        self, function: Callable[[Array, int, Array], _Result], merge: Callable[[Any, Any], Any], extra: Any = None
    ) -> _Result:
        """``function(rows, first, more)`` of dense blocks of rows, merged in order: for what no other pass offers.

        ``first`` is the index of the block's first row, and ``more`` holds the same rows of ``extra``.
        """

    def largest_entry(self) -> float:
        """The largest magnitude of a real or imaginary part, unscaled; not finite if an entry is not."""

    def first_nonfinite(self) -> tuple[int, int]:
        """Row and column of the first NaN or infinity."""

    def quiet_blas(self) -> AbstractContextManager[None]:
        """For as long as passes take turns with light algebra, which BLAS should not start threads for."""

    def estimates(self) -> Estimates:
        """What the passes cost on this data."""

    def gram_error(self, rough: bool = False) -> float:
        """A bound on the rounding error of the last Gram matrix, relative to its norm."""

    def free_memory(self) -> float:
        """The bytes that can still be allocated where the results go."""
