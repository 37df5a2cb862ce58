"""``method="gram"``: the eigenvectors of CᴴC, corrected against the data if squaring cost too many digits."""

import math
from dataclasses import replace

from .._linalg import adjoint, eigh_descending, orthonormal, spectral_norm
from .._problem import Problem
from .ritz import ritz_pairs, tail_from, with_others
from .spectrum import FLOOR, Demand, Spectrum, target_error, tolerable_error

_MAX_CORRECTIONS = 8


def demand(problem: Problem, rank: int) -> Demand:
    estimates = problem.passes.estimates()
    return Demand(estimates.gram + estimates.eigh(problem.k), 6 * problem.k**2)


class GramSolver:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.squares, self.vectors = eigh_descending(problem.gram())
        self.values = problem.xp.sqrt(self.squares)
        self.largest = float(self.values[0])
        #: A bound on the error of each eigenvalue.
        self.noise = (problem.passes.gram_error() + FLOOR) * self.largest**2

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
        previous = math.inf
        for _ in range(_MAX_CORRECTIONS):
            product = problem.product(basis)
            pairs = ritz_pairs(basis, product)
            coupling = adjoint(others) @ pairs.residuals
            step = coupling / (pairs.values[None, :] ** 2 - self.squares[rest][:, None])
            basis = orthonormal(pairs.vectors + others @ step)
            error = spectral_norm(step) * gap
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
