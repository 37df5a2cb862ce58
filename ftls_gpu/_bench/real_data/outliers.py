"""A plane among outliers, against Open3D's ``segment_plane`` at the same chance of a miss."""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ftls_gpu import fit_plane
from ftls_gpu._bench.figures import Figure, in_a_new_process, medians
from ftls_gpu._bench.meters import HostMeter
from ftls_gpu._common.matrices import Array

from . import scenes

_NOISE, _THRESHOLD, _CHANCE = 0.01, 0.03, 1e-6
_SHARES = 0.6, 0.2


def figures(rows: int, rounds: int) -> Iterator[Figure]:
    for share in _SHARES:
        points, normal = scenes.cluttered_plane(rows, share, _NOISE, np.random.default_rng(0))
        title = f"{rows:,} points, {share:.0%} on a plane"
        calls: list[Callable[[], Array]] = [partial(_ours, points), *_peers(points)]
        for call in calls:
            scenes.check_normals(title, normal, call(), 0.05)
        ours, *theirs = medians(calls, rounds)
        first = in_a_new_process(f"import {__name__} as b; print(b.time_once({rows}, {share}))")
        yield Figure(f"{title}: time", 1000 * ours, "ms")
        yield Figure(f"{title}: first call", 1000 * first, "ms")
        yield from (Figure(f"{title}: speed over Open3D", seconds / ours, "x") for seconds in theirs)
    points = scenes.cluttered_plane(10 * rows, _SHARES[0], _NOISE, np.random.default_rng(0))[0]
    beyond = HostMeter().traced_memory(partial(_ours, points)) - len(points)
    yield Figure(f"{len(points):,} points: memory beyond the mask, over the data", 100 * beyond / points.nbytes, "%")


def time_once(rows: int, share: float) -> float:
    points = scenes.cluttered_plane(rows, share, _NOISE, np.random.default_rng(0))[0]
    start = time.perf_counter()
    _ours(points)
    return time.perf_counter() - start


def _ours(points: Array) -> Array:
    return fit_plane(points, threshold=_THRESHOLD).normal


def _peers(points: Array) -> list[Callable[[], Array]]:
    with contextlib.suppress(ImportError):
        import open3d

        cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
        return [lambda: np.asarray(cloud.segment_plane(_THRESHOLD, 3, 10**6, 1 - _CHANCE)[0][:3])]
    return []
