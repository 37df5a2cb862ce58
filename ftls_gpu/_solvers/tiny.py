"""The plainest case of a tiny problem, in as few calls as it takes: Python's own work is most of the time there."""

from .._linalg import adjoint, to_numpy
from .._problem import Problem
from .fit import Fit, Moments, Request, gap_ratio
from .spectrum import FLOOR
from .subspace import Subspace

#: With so few entries, choosing a method takes as long as solving.
TINY_ENTRIES = 2000
# A gap or a cosine above this is far from a tie and from a nongeneric problem, in any precision.
_CLEAR = 1e-3


def solve(problem: Problem, request: Request) -> Fit | None:
    """None unless there is one response, a clear gap, a moderate X, and a cost that rounding does not touch."""
    m, n, k, precision = problem.m, problem.n, problem.k, problem.precision
    if m * k > TINY_ENTRIES or m < 2 * k or problem.d > 1 or request.rank < n or request.lam or problem.rounding:
        return None
    # On a tall matrix, LAPACK's SVD is a QR factorization and then the SVD of R.
    _, values, right = problem.xp.linalg.svd(problem.joined(), full_matrices=False)
    dropped, listed = adjoint(right[n:, :]), to_numpy(values).tolist()
    largest, above, below, cosine = listed[0], listed[n - 1], listed[n], abs(complex(dropped[n, 0]))
    blur = 2 * FLOOR * largest * below + (4 * precision.roundoff * largest) ** 2
    if above - below <= _CLEAR * largest or cosine <= _CLEAR or 2 * blur >= precision.cost * below**2:
        return None
    moments, ratio = Moments(values[:, None] * right, False), gap_ratio(above, below)
    x, kept = dropped[:n, :] / -dropped[n:, :], Subspace(dropped, kept=False)
    return Fit(x, n, kept, below**2, below**2, method="qr", moments=moments, gap_ratio=ratio)
