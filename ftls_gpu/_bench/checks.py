"""The table of ``ftls bench --check``, and its checks of the library against itself."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ftls_gpu import ftls, tls
from ftls_gpu._process.host_memory import sizes_in

from . import problems, sizes
from .batched import first_calls, many_fits
from .figures import Figure, medians
from .files import files
from .measurements import measurements
from .meters import HostMeter
from .real_data import gradients, outliers

_SOLVERS = ("tls", tls), ("ftls", partial(ftls, rng=0))
_IMPORT = "import time, numpy, scipy; t = time.perf_counter(); import ftls_gpu; print(time.perf_counter() - t)"


def overheads(rows: int, rounds: int) -> Iterator[Figure]:
    runs = [subprocess.run([sys.executable, "-c", _IMPORT], capture_output=True, check=True) for _ in range(rounds)]
    yield Figure("import, after NumPy and SciPy", 1000 * statistics.median(float(run.stdout) for run in runs), "ms")
    small = problems.dense(100, 3, 0.1)[:2]
    for solve, seconds in zip(
        (tls, ftls), medians([partial(tls, *small), partial(ftls, *small)], 100 * rounds), strict=True
    ):
        yield Figure(f"{solve.__name__}, 100 x 3", 1000 * seconds, "ms")


def scaling(rows: int, rounds: int) -> Iterator[Figure]:
    for recipe in problems.Recipe(2 * rows, 100), problems.Recipe(4 * rows, 200, per_row=8):
        A, b = recipe.load()
        tenth = A[: len(b) // 10], b[: len(b) // 10]
        for name, solve in _SOLVERS:
            whole, part = medians([partial(solve, A, b), partial(solve, *tenth)], rounds)
            memory = HostMeter().traced_memory(partial(solve, A, b)) / (problems.nbytes(A) + b.nbytes)
            yield Figure(f"{name}, {recipe.title}: time over that of a tenth of the rows", whole / part, "x")
            yield Figure(f"{name}, {recipe.title}: extra memory", 100 * memory, "%")


def models(rows: int, rounds: int) -> Iterator[Figure]:
    A, b = (problem := problems.dense(rows, 100, 0.1))[:2]
    rng = np.random.default_rng(0)
    model: dict[str, Any] = {
        "fit_intercept": True,
        "weights": rng.uniform(0.5, 2, rows),
        "noise_std": rng.uniform(0.5, 2, 101),
    }
    for name, solve in _SOLVERS:
        calls = [partial(solve, A, b), partial(solve, A, b, **model)]
        (plain, modelled), title = medians(calls, rounds), f"{name}, {rows:,} x 100, intercept, weights and errors"
        yield Figure(f"{title}: time over the plain fit's", modelled / plain, "x")
        yield Figure(f"{title}: extra memory", 100 * HostMeter().traced_memory(calls[1]) / problem.nbytes, "%")


def dask(rows: int, rounds: int) -> Iterator[Figure]:
    import dask.array

    A, b = problems.dense(rows, 100, 0.1)[:2]
    blocks = (
        dask.array.from_array(A, (rows // 8 + 1, -1), name=False),
        dask.array.from_array(b, rows // 8 + 1, name=False),
    )
    for name, solve in _SOLVERS:
        direct, threaded = medians([partial(solve, A, b), partial(solve, *blocks)], rounds)
        yield Figure(
            f"{name}, {rows:,} x 100 in 8 blocks in memory: time over the direct call's", threaded / direct, "x"
        )
    block = np.column_stack([A, b])[: rows // 2]
    del A, b, blocks
    yield from _beyond_memory(block, rounds)


def _beyond_memory(block: Any, rounds: int) -> Iterator[Figure]:
    """Time fits of files of one and ten copies of ``block``, on two workers that may hold a quarter of the larger."""
    import distributed

    from ftls_gpu._common import collections
    from ftls_gpu._files.npy import Stored

    # A worker needs this much before it holds any data.
    limit, times, peaks = max(10 * block.nbytes // 8, 500_000_000), [], []
    setting = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory(prefix="ftls-") as folder,
        distributed.Client(memory_limit=limit, **setting) as client,
    ):
        path, workers = Path(folder) / "numbers", client.run(_peak_bytes).keys()
        with path.open("wb") as file:
            for _ in range(10):
                file.write(block.data)
        for count in (1, 10):
            pieces = Stored(str(path), 0, (count * len(block), 101), block.dtype).pieces(list(range(101)))
            C = collections.array_of(
                [collections.call(p.load) for p in pieces], [p.rows for p in pieces], (101,), block[:0]
            )
            times += medians([partial(tls, C[:, :-1], C[:, -1])], min(rounds, 3))
            found = client.run(_peak_bytes)
            if found.keys() != workers:
                raise MemoryError("a worker passed its memory limit, and was restarted")
            peaks.append(max(found.values()))
    title = f"tls, a file of {10 * block.nbytes / 1e9:.2f} GB on 2 workers of {limit / 1e6:.0f} MB"
    yield Figure(f"{title}: time", times[1], "s")
    yield Figure(f"{title}: peak memory of a worker", peaks[1] / 1e6, "MB")
    yield Figure(f"{title}: time over that of a tenth of the rows", times[1] / times[0], "x")
    yield Figure(f"{title}: peak memory over that of a tenth of the rows", peaks[1] / peaks[0], "x")


def _peak_bytes() -> int:
    import psutil

    if sys.platform == "linux":
        return sizes_in("/proc/self/status")["VmHWM"]
    memory = psutil.Process().memory_info()
    return int(getattr(memory, "peak_wset", memory.rss))


ALL = {
    "overheads": overheads,
    "scaling": scaling,
    "models": models,
    "dask": dask,
    "measurements": measurements,
    "batched": many_fits,
    "batched-first-call": first_calls,
    "outliers": outliers.figures,
    "gradients": gradients.figures,
    "sizes": sizes.sizes,
    "sweep": sizes.sweep,
    "first-call": sizes.first_call,
    "blocks": sizes.blocks,
    "files": files,
}
