"""``method="gram"``: the eigenvectors of CᴴC, corrected against the data if squaring cost too many digits."""

import math
from dataclasses import replace
from functools import cached_property

from .._linalg import Array, adjoint, eigh_descending, orthonormal, spectral_norm
from .._problem import Problem
from .._sketch.operators import sampling_step
from . import audit, refinement, surrogate
from .fit import Request
from .ritz import ritz_pairs, tail_from, with_others
from .spectrum import FLOOR, Demand, Solver, Spectrum, Way, target_error, tolerable_error

_MAX_CORRECTIONS = 8
# A Gram matrix in single precision is worth a try if each correction should gain this factor.
_ROUGH_GAIN = 20
# The sample that foretells that has this many rows a column, and may take this part of the time.
_PILOT_HEIGHT, _PILOT_SHARE = 3, 0.05
# The passes that an audited Gram matrix takes, with a probe beside the vectors, if it is at the end of its range.
_AUDITED_PASSES = 4


def ways(problem: Problem, request: Request, pilot: "Pilot") -> list[tuple[Way, Demand]]:
    """The ways to use the Gram matrix, fastest first. Those in single precision suit only some data: see `Pilot`."""
    estimates, k, width = problem.passes.estimates(), problem.k, min(request.rank, problem.k - request.rank)
    seconds = {Way.PLAIN: estimates.gram + estimates.eigh(k)}
    if pilot.few:
        seconds[Way.REFINED] = estimates.gram + surrogate.seconds(problem) + estimates.product(problem.d)
        passes = _AUDITED_PASSES * estimates.product(problem.d + 1)
        seconds[Way.AUDITED] = pilot.seconds + estimates.rough_gram + 1.5 * surrogate.seconds(problem) + passes
    # `lam` needs the accurate matrix in any case.
    if width and not request.lam and pilot.seconds:
        seconds[Way.ROUGH] = pilot.seconds + estimates.rough_gram + estimates.eigh(k) + 1.2 * estimates.product(width)
    return [(way, Demand(seconds[way], 6 * k**2)) for way in sorted(seconds, key=seconds.__getitem__)]


class Pilot:
    """Foretells from a few rows whether single precision will do."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem, self.rank, estimates = problem, request.rank, problem.passes.estimates()
        self.step = sampling_step(problem.m / (_PILOT_HEIGHT * problem.k))
        #: Whether only the dropped eigenvectors are to be found.
        self.few = problem.k > surrogate.EIGH_COLUMNS and refinement.applies(problem, request)
        seconds = estimates.sampled_gram(self.step) + estimates.eigh(problem.k) / (12 if self.few else 3)
        #: Zero if it would take too long to be worth it.
        self.seconds = seconds if seconds < _PILOT_SHARE * estimates.gram else 0.0

    def allows(self, way: Way) -> bool:
        """``way`` is one in single precision. With no sample, an audit is left to find out."""
        if not self.seconds:
            return True
        if self._findings is None:
            return False
        gap, bound, expected = self._findings
        return gap > _ROUGH_GAIN * (bound if way is Way.ROUGH else expected / 4)

    @cached_property
    def _findings(self) -> tuple[float, float, float] | None:
        """The gap between the eigenvalues at the cut, a bound on the error of single precision, and a guess at it."""
        problem, gram = self.problem, self.problem.sampled_gram(0, self.step)
        if gram is None:
            return None
        with surrogate.algebra(problem):
            if self.few:
                gap, top = surrogate.glimpse(gram, problem.d)
            else:
                squares = problem.xp.linalg.eigvalsh(gram)
                gap, top = float(squares[-self.rank] - squares[-self.rank - 1]), float(squares[-1])
        return gap, problem.passes.gram_error(rough=True) * top, audit.expected_error(gram, problem.m)


def solver(problem: Problem, way: Way) -> Solver:
    rough = problem.rough_gram() if way is Way.ROUGH else None
    return _exact_solver(problem) if rough is None else _RoughFirst(problem, rough)


def _exact_solver(problem: Problem) -> "GramSolver":
    return GramSolver(problem, problem.gram(), problem.passes.gram_error())


class _RoughFirst:
    """Works from a Gram matrix in single precision, for as long as that will do."""

    def __init__(self, problem: Problem, rough_gram: Array) -> None:
        self.problem, self.rough = problem, GramSolver(problem, rough_gram, problem.passes.gram_error(rough=True))
        self.exact: GramSolver | None = None

    def resolve(self, rank: int, sharp: bool) -> Spectrum:
        if not (sharp or self.exact) and not (spectrum := self.rough.resolve(rank, sharp)).doubt:
            return spectrum
        self.exact = self.exact or _exact_solver(self.problem)
        return self.exact.resolve(rank, sharp)


class GramSolver:
    def __init__(self, problem: Problem, gram: Array, relative_error: float) -> None:
        self.problem = problem
        self.squares, self.vectors = eigh_descending(gram)
        self.values = problem.xp.sqrt(self.squares)
        self.largest = float(self.values[0])
        #: A bound on the error of each eigenvalue.
        self.noise = (relative_error + FLOOR) * self.largest**2

    def resolve(self, rank: int, sharp: bool) -> Spectrum:
        problem, xp = self.problem, self.problem.xp
        above, below = float(self.values[rank - 1]), float(self.values[rank])
        rough = Spectrum(
            self.values,
            self.vectors,
            total=float(xp.sum(self.squares)),
            error=self.noise / (above + below) if above else 0.0,
            tail=float(xp.sum(self.squares[rank:])),
            tail_error=(problem.k - rank) * self.noise,
            sharp=self.largest == 0,
        )
        doubtful = replace(
            rough,
            error=FLOOR * self.largest,
            tail_error=math.inf,
            doubt=f"the Gram matrix squares the condition number, and cannot tell singular values {rank} and "
            f"{rank + 1} apart on this data; use method='qr' or 'auto'",
        )
        if above**2 - below**2 < 4 * self.noise:
            return doubtful
        if rough.error <= target_error(problem.precision, self.largest, above - below, sharp):
            return replace(rough, sharp=sharp or rough.sharp)
        return self._corrected(rough, rank, above - below, sharp) or doubtful

    def _corrected(self, rough: Spectrum, rank: int, gap: float, sharp: bool) -> Spectrum | None:
        """Newton steps on the smaller side of the cut. Residuals come from the data, so nothing is squared."""
        problem, xp = self.problem, self.problem.xp
        kept = 2 * rank < problem.k
        block, rest = (slice(0, rank), slice(rank, None))[:: 1 if kept else -1]
        basis, others = self.vectors[:, block], self.vectors[:, rest]
        # What a step leaves of the error. Counting on it saves the pass that would only confirm the step.
        left = 1.0 if sharp else min(3 * self.noise / float(self.squares[rank - 1] - self.squares[rank]), 1.0)
        previous = math.inf
        for _ in range(_MAX_CORRECTIONS):
            product = problem.product(basis)
            pairs = ritz_pairs(basis, product)
            coupling = adjoint(others) @ pairs.residuals
            step = coupling / (pairs.values[None, :] ** 2 - self.squares[rest][:, None])
            basis = orthonormal(pairs.vectors + others @ step)
            error = left * spectral_norm(step) * gap
            if error <= target_error(problem.precision, self.largest, gap, sharp) or error > previous / 2:
                break
            previous = error
        if error > tolerable_error(problem.precision, self.largest, gap):
            return None

        excess = float(xp.sum(xp.abs(step * coupling)))
        tail, tail_error = tail_from(pairs.values, kept, product.total, self.largest, excess)
        if kept:
            values = xp.concat([pairs.values, self.values[rest]])
            vectors = orthonormal(xp.concat([basis, others], axis=1))
        else:
            values, vectors = with_others(pairs._replace(vectors=basis), self.values, self.vectors)
        backward = spectral_norm(coupling / (pairs.values[None, :] + self.values[rest][:, None]))
        error = max(FLOOR * self.largest, min(backward, rough.error))
        return Spectrum(values, vectors, product.total, error, tail, tail_error, sharp)
