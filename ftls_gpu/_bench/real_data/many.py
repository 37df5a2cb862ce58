"""Many fits with gaps, windows of any length, ragged neighbours and a chunked cube."""

import importlib.util
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ftls_gpu import batched_tls, fit_plane, tls
from ftls_gpu._bench.figures import Figure, medians
from ftls_gpu._bench.meters import HostMeter
from ftls_gpu._common.matrices import Array

from . import scenes

_MISSING, _WINDOW = 0.05, 250
_RADIUS, _DATES = 2.3, 100


def figures(rows: int, rounds: int) -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal(rows)
    y = 2 * x + 0.1 * rng.standard_normal(rows)
    yield from _gaps(x, y, rounds, rng)
    lengths = _WINDOW, rows // 10, rows
    short, *longer = medians(
        [partial(batched_tls, x, y, window=w, min_rows=3, fit_intercept=True) for w in lengths], rounds
    )
    for length, seconds in zip(lengths[1:], longer, strict=True):
        yield Figure(
            f"{rows:,} rows in trailing windows of {length:,}: time over those of {_WINDOW}", seconds / short, "x"
        )
    yield from _clouds(rows, rounds, rng)
    if importlib.util.find_spec("xarray") and importlib.util.find_spec("dask"):
        yield from _cube(rows, rounds)


def _gaps(x: Array, y: Array, rounds: int, rng: np.random.Generator) -> Iterator[Figure]:
    gappy, whole = np.where(rng.random(len(x)) < _MISSING, np.nan, x), len(x) - len(x) % 50
    calls: dict[str, Callable[..., object]] = {
        "a stack of 50 rows a fit": lambda x, **policy: batched_tls(
            x[:whole].reshape(-1, 50, 1), y[:whole].reshape(-1, 50), **policy
        ),
        f"windows of {_WINDOW}": partial(batched_tls, B=y, window=_WINDOW),
        "one fit": partial(tls, B=y),
    }
    for name, call in calls.items():
        clean, omitting = (
            partial(call, x, fit_intercept=True),
            partial(call, gappy, fit_intercept=True, nan_policy="omit"),
        )
        title, (before, after) = (
            f"{len(x):,} rows in {name}, {_MISSING:.0%} omitted",
            medians([clean, omitting], rounds),
        )
        yield Figure(f"{title}: time over that with no gaps", after / before, "x")
        extra = HostMeter().traced_memory(omitting) - HostMeter().traced_memory(clean)
        yield Figure(f"{title}: more memory, over the data", 100 * max(extra, 0) / (x.nbytes + y.nbytes), "%")


def _clouds(rows: int, rounds: int, rng: np.random.Generator) -> Iterator[Figure]:
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    points, nearest = scenes.surface(rows, rng)
    pairs = KDTree(points).query_pairs(_RADIUS, output_type="ndarray")
    ends = np.concatenate([pairs, pairs[:, ::-1], np.arange(rows)[:, None].repeat(2, axis=1)]).T
    within = csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (rows, rows))
    points = points.astype(np.float32)  # pgeof takes no other type.
    layouts = {
        f"{scenes.NEIGHBORS} neighbours": (nearest, nearest.ravel(), np.arange(0, nearest.size + 1, scenes.NEIGHBORS)),
        f"{within.nnz / rows:.0f} neighbours within a radius, on average": (within, within.indices, within.indptr),
    }
    for name, (neighbors, *flat) in layouts.items():
        title, calls = f"normals of {rows:,} float32 points from {name}", [partial(_normals, points, neighbors)]
        if importlib.util.find_spec("pgeof"):
            calls.append(partial(_by_pgeof, points, *(index.astype(np.uint32) for index in flat)))
            scenes.check_normals(title, calls[0](), calls[1](), 1e-3)
        ours, *theirs = medians(calls, rounds)
        yield Figure(f"{title}: time", 1000 * ours, "ms")
        yield from (Figure(f"{title}: speed over pgeof", seconds / ours, "x") for seconds in theirs)


def _normals(points: Array, neighbors: Array) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* with too few points")  # A stray point has no plane.
        return np.nan_to_num(fit_plane(points, neighbors=neighbors, viewpoint=[0, 0, 1e6]).normal)


def _by_pgeof(points: Array, index: Array, starts: Array) -> Array:
    import pgeof

    return pgeof.compute_features(points, index, starts, k_min=3)[:, 4:7]


def _cube(rows: int, rounds: int) -> Iterator[Figure]:
    import dask.array
    import xarray

    side = int((rows / 2) ** 0.5)
    shape, block = (_DATES, side, side), -(-side // 6)
    lazy = dask.array.random.default_rng(0).random(shape, chunks=(-1, block, block))
    reference = xarray.DataArray(lazy, dims=("time", "y", "x"))
    call = partial(
        batched_tls,
        reference,
        (2 * reference + 1).where(reference > _MISSING),
        dim="time",
        fit_intercept=True,
        nan_policy="omit",
    )
    title = f"a cube of {_DATES} x {side} x {side} with gaps, made in 36 blocks"
    yield Figure(f"{title}: time", 1000 * medians([call], min(rounds, 3))[0], "ms")
    yield Figure(f"{title}: peak memory, over the data", 100 * HostMeter().traced_memory(call) / (2 * lazy.nbytes), "%")
