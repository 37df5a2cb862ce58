"""Many small fits, timed against the fastest right way to do them with NumPy, pandas or CuPy.

Each peer finds only the slopes or the normals, with no checks and no standard errors. Its answer is held against ours
before either is timed.
"""

import importlib.util
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu import batched_tls, fit_plane
from ftls_gpu._common.matrices import Array, namespace, to_numpy
from ftls_gpu._process import devices

from . import meters
from .figures import ROWS, Figure, in_a_new_process, medians
from .real_data import many, scenes

#: The shape (fits, rows, columns of C) of each stack, when the benchmark runs at `ROWS` rows.
_STACKS = (100_000, 50, 2), (200_000, 16, 3), (40_000, 64, 5), (10_000, 200, 10)
_GROUP_ROWS, _WINDOW = 100, 250
_AGREEMENT = 1e-6
# cuSOLVER takes about 8 kB of workspace for each matrix of a stack, so this many take 2 GB.
_EIGH_STACK = 250_000


class Contest(NamedTuple):
    title: str
    #: Each returns the slopes or the normals.
    ours: Callable[[], Array]
    peers: Mapping[str, Callable[[], Array]]

    def check(self) -> None:
        ours = to_numpy(self.ours())
        for name, peer in self.peers.items():
            # A normal has either sign.
            if not np.allclose(np.abs(ours), np.abs(to_numpy(peer())), _AGREEMENT, _AGREEMENT):
                raise ArithmeticError(f"{self.title}: the answer of {name} is not ours")


def many_fits(rows: int, rounds: int) -> Iterator[Figure]:
    """Time each of the `contests` on the CPU, and then on a GPU if there is one."""
    has_gpu = not devices.why_unusable() and not meters.is_emulated()
    for on_gpu in (False, True)[: 1 + has_gpu]:
        for contest in contests(rows, on_gpu):
            contest.check()
            calls, title = [contest.ours, *contest.peers.values()], contest.title + " on the GPU" * on_gpu
            # The meter waits for the device.
            ours, *theirs = medians([partial(meters.GpuMeter().measure, c) for c in calls] if on_gpu else calls, rounds)
            yield Figure(f"{title}: time", 1000 * ours, "ms")
            for name, seconds in zip(contest.peers, theirs, strict=True):
                yield Figure(f"{title}: speed over {name}", seconds / ours, "x")
    yield from many.figures(rows, rounds)


def first_calls(rows: int, rounds: int) -> Iterator[Figure]:
    """Time the first call of each contest, ours and the peer's, in a new process with nothing in Numba's cache."""
    for place, title in enumerate(contest.title for contest in contests(rows)):
        ours, theirs = (statistics.median(_first_seconds(rows, place, by) for _ in range(rounds)) for by in (0, 1))
        yield Figure(f"{title}: first call", 1000 * ours, "ms")
        yield Figure(f"{title}: speed of the first call over the peer's", theirs / ours, "x")


def _first_seconds(rows: int, place: int, contender: int) -> float:
    return in_a_new_process(f"import {__name__} as b; print(b.time_once({rows}, {place}, {contender}))")


def time_once(rows: int, place: int, contender: int) -> float:
    """The seconds that we (0) or the first peer (1) take over one of the `contests`."""
    contest = next(islice(contests(rows), place, None))
    call, start = (contest.ours, *contest.peers.values())[contender], time.perf_counter()
    call()
    return time.perf_counter() - start


def contests(rows: int, on_gpu: bool = False) -> Iterator[Contest]:
    """Yield the problems to time: stacks, normals, groups and windows. A GPU gets the first two, with CuPy's peers."""
    rng, put = np.random.default_rng(0), devices.copy_to_device if on_gpu else np.asarray
    solvers = {"Gram + eigh": _by_eigh} | ({"stacked SVD": _by_svd} if on_gpu else {})
    for fits, height, k in _STACKS:
        fits = max(fits * rows // ROWS, 1)
        C = rng.standard_normal((fits, height, k))
        C[..., -1] = (C[..., :-1] @ rng.standard_normal((fits, k - 1, 1)))[..., 0]
        C = put(C + 0.1 * rng.standard_normal(C.shape))
        peers = {name: partial(_slopes, solver, C) for name, solver in solvers.items()}
        yield Contest(f"{fits:,} x {height} x {k}", partial(_ours, C[..., :-1], C[..., -1]), peers)

    points, index = map(put, scenes.surface(rows, rng))
    peers = {f"gather, centre, {name}": partial(_normals, solver, points, index) for name, solver in solvers.items()}
    title = f"normals of {rows:,} points from {scenes.NEIGHBORS} neighbours"
    yield Contest(title, lambda: fit_plane(points, neighbors=index).normal, peers)

    if on_gpu or not importlib.util.find_spec("pandas"):
        return
    import pandas

    x = rng.standard_normal(rows)
    table = pandas.DataFrame({"x": x, "y": 2 * x + 1}) + 0.1 * rng.standard_normal((rows, 2))
    labels, count = rng.integers(rows // _GROUP_ROWS, size=rows), rows // _GROUP_ROWS
    line = partial(_ours, table["x"].to_numpy(), table["y"].to_numpy(), fit_intercept=True)
    peers = {"pandas' grouped covariances": partial(_grouped, table, labels)}
    yield Contest(f"{rows:,} rows in {count:,} groups", partial(line, groups=labels), peers)
    peers = {"pandas' rolling covariances": partial(_rolling, table, _WINDOW)}
    yield Contest(f"{rows:,} rows in windows of {_WINDOW}", partial(line, window=_WINDOW), peers)
    # Rows come at random, one a second on average.
    timed = table.set_axis(pandas.to_datetime(np.cumsum(rng.exponential(1e9, rows)).astype(np.int64)))
    span, title = f"{_WINDOW}s", f"{rows:,} rows in windows of {_WINDOW} seconds"
    peers = {"pandas' rolling covariances": partial(_rolling, timed, span)}
    yield Contest(title, lambda: line(window=span, times=timed.index)[_WINDOW - 1 :], peers)


def _ours(A: Array, B: Array, **options: Any) -> Array:
    return batched_tls(A, B, **options).x


def _by_eigh(stack: Array) -> Array:
    xp, grams = namespace(stack), stack.mT @ stack
    if xp is np:
        return np.linalg.eigh(grams)[1][..., 0]
    pieces = (grams[first : first + _EIGH_STACK] for first in range(0, grams.shape[0], _EIGH_STACK))
    return xp.concat([xp.linalg.eigh(piece)[1][..., 0] for piece in pieces])


def _by_svd(stack: Array) -> Array:
    return namespace(stack).linalg.svd(stack, full_matrices=False)[2][..., -1, :]


def _slopes(solver: Callable[[Array], Array], stack: Array) -> Array:
    normals = solver(stack)
    return -normals[:, :-1] / normals[:, -1:]


def _normals(solver: Callable[[Array], Array], points: Array, index: Array) -> Array:
    xp = namespace(points)
    near = xp.take(points, index, axis=0)
    return solver(near - xp.sum(near, axis=1)[:, None, :] / index.shape[1])


def _closed_form(xx: Any, xy: Any, yy: Any) -> Array:
    xy, excess = xy.to_numpy(), (yy - xx).to_numpy()
    return ((excess + np.sqrt(excess**2 + 4 * xy**2)) / (2 * xy))[:, None]


def _grouped(table: Any, labels: Array) -> Array:
    # From grouped means of the products: `groupby.cov` loops over the groups in Python.
    x, y = table["x"], table["y"]
    means = table.assign(xx=x * x, xy=x * y, yy=y * y).groupby(labels).mean()
    return _closed_form(means.xx - means.x**2, means.xy - means.x * means.y, means.yy - means.y**2)


@np.errstate(all="ignore")  # The first windows have no line.
def _rolling(table: Any, window: int | str) -> Array:
    x, y = table["x"].rolling(window), table["y"].rolling(window)
    return _closed_form(x.var(), x.cov(table["y"]), y.var())[_WINDOW - 1 :]
