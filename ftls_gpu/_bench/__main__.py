"""Time `tls` and `ftls` beside their fastest peers: ``python -m ftls_gpu._bench``."""

import argparse
import platform
import statistics
import time
import tracemalloc
from collections.abc import Callable

import numba
import numpy as np
import scipy.sparse

from .. import __version__, ftls, tls, tls_cost
from .._backends.cpu.threads import thread_limit
from .._linalg import Array
from .._summary import aligned
from . import peers, problems

_NOISE = 0.1


def compare(title: str, problem: problems.Planted, peer_name: str, peer: Callable[[], Array], rounds: int) -> None:
    A, b, _ = problem
    contenders: dict[str, Callable[[], Array]] = {
        peer_name: peer,
        "tls": lambda: tls(A, b).x,
        "ftls, eps=0.1": lambda: ftls(A, b, eps=0.1, rng=0).x,
    }
    solutions = {name: solve() for name, solve in contenders.items()}  # also the warm-up
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):  # in turns, so that a busy moment slows all alike
        for name, solve in contenders.items():
            start = time.perf_counter()
            solve()
            times[name].append(time.perf_counter() - start)

    reference = solutions[peer_name]
    table = [["", "median s", "min-max s", "speed-up", "memory/input", "cost/peer's", "x vs peer's"]]
    for name, solve in contenders.items():
        median = statistics.median(times[name])
        table.append(
            [
                name,
                f"{median:.3f}",
                f"{min(times[name]):.3f}-{max(times[name]):.3f}",
                f"{statistics.median(times[peer_name]) / median:.1f}x",
                f"{peak_bytes(solve) / problem.nbytes:.1%}",
                f"{tls_cost(A, b, solutions[name]) / tls_cost(A, b, reference):.4f}",
                f"{np.linalg.norm(solutions[name] - reference) / np.linalg.norm(reference):.0e}",
            ]
        )
    print(f"\n{title} ({problem.nbytes / 1e6:,.0f} MB)", *aligned(table), sep="\n", flush=True)


def peak_bytes(solve: Callable[[], Array]) -> int:
    """The most that Python and NumPy allocate during a call. The compiled loops allocate nothing."""
    tracemalloc.start()
    try:
        solve()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ftls_gpu._bench", description=__doc__)
    parser.add_argument(
        "--rows", type=int, default=1_000_000, help="of the dense problem; the sparse has 4 times as many"
    )
    parser.add_argument("--rounds", type=int, default=7, help="timed calls of each solver")
    options = parser.parse_args()
    print(
        f"ftls_gpu {__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}, Numba {numba.__version__}, "
        f"{platform.machine()}, {thread_limit()} threads"
    )

    problem = problems.dense(options.rows, 100, _NOISE)
    C = np.column_stack(problem[:2])
    compare(f"Dense {options.rows:,} x 100", problem, "Gram + eigh", lambda: peers.gram_eigh(C), options.rounds)

    problem = problems.sparse(4 * options.rows, 200, 8, _NOISE)
    C = scipy.sparse.hstack([problem.A, scipy.sparse.csr_array(problem.b[:, None])], format="csr")
    compare(f"CSR {4 * options.rows:,} x 200, 8 a row", problem, "svds", lambda: peers.svds(C), options.rounds)


if __name__ == "__main__":
    main()
