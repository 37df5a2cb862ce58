"""Launching ``countsketch.cu``, ``gaussian.cu`` and ``sample_rows.cu``."""

import cupy
import numpy as np

from ftls_gpu._backends import sampling
from ftls_gpu._backends.hashing import Gaussian
from ftls_gpu._backends.sampling import Candidates
from ftls_gpu._numerics.linalg import Array

from .launch import THREADS, WARP, ceil_divide, grid, lanes_for, launch, struct
from .sources import Rows

_TILE_WORDS, _TILE_COLUMNS = 2560, 128
_BINS = 2**15


def add_sketch(rows: Rows, seed: int, edges: Array, copies: Array) -> None:
    """Add S·rows, with entries ±1, to ``copies``: a stack of matrices whose sum is the sketch."""
    bands = edges.size - 1
    sketch = struct(seed, edges.data.ptr, bands, rows.first)
    out = struct(copies.data.ptr, rows.k, copies.shape[1] * rows.k, copies.shape[0])
    if not rows.is_dense:
        lanes = lanes_for(rows.length)
        name, blocks = rows.general_name("sparse_countsketch"), grid(rows.size, THREADS // lanes)
        launch("countsketch", name, blocks, *rows.arguments(), rows.size, sketch, out, np.int32(lanes))
        return
    # Whole rows, or windows of a multiple of 4 columns, and a multiple of 4 rows: all can be read as vectors.
    across = ceil_divide(rows.k, _TILE_COLUMNS)
    width = rows.k if across == 1 else 4 * ceil_divide(rows.k, 4 * across)
    across, each_row = ceil_divide(rows.k, width), (width | 1) + bands + 1
    height = max(_TILE_WORDS // each_row // 4 * 4, 4)
    blocks = across * ceil_divide(grid(ceil_divide(rows.size, height) * across), across)
    arguments = (rows.data(), rows.size, sketch, out, np.int32(height), np.int32(width))
    launch("countsketch", rows.dense_name("dense_countsketch"), blocks, *arguments, shared_words=height * each_row)


def normals(sketcher: Gaussian, start: int, stop: int) -> Array:
    """As `Gaussian.columns`, with variance 1."""
    out = cupy.empty((stop - start, sketcher.rows))
    arguments = (np.uint64(sketcher.seed), start, stop - start, sketcher.rows, out)
    launch("gaussian", "fill_normals", grid(stop - start, THREADS // WARP), *arguments)
    return out


def add_sparse_gaussian(rows: Rows, sketcher: Gaussian, out: Array) -> None:
    """Add the transpose of S·rows, with variance 1, to the contiguous ``out``."""
    arguments = (*rows.arguments(), rows.size, np.uint64(sketcher.seed), sketcher.rows, out)
    launch("gaussian", rows.general_name("sparse_gaussian"), grid(rows.size, THREADS // WARP), *arguments)


def best_rows(scores: Array, count: int, seed: int) -> Candidates:
    """As `sampling.candidates` from row 0, with nothing of the size of ``scores`` sorted or stored."""
    blocks, arguments = grid(scores.size, THREADS), (scores, scores.size, np.uint64(seed))
    counts = cupy.zeros(_BINS, np.uint64)
    launch("sample_rows", "count_priorities", blocks, *arguments, counts)
    passing = cupy.cumsum(counts.view(np.int64))
    last = cupy.sum(passing[:-1] < count).reshape(1)
    last_bin, positive = cupy.concatenate([last, cupy.take(passing, last)]).get().tolist()
    # If too few rows have a priority, the earliest of the others make up the number.
    spares = count if positive < count else 0

    found = cupy.zeros(1, np.uint64)
    indices, priorities = cupy.empty(positive + spares, np.int64), cupy.empty(positive + spares)
    launch("sample_rows", "collect_rows", blocks, *arguments, np.int32(last_bin), spares, found, indices, priorities)
    order = cupy.argsort(indices[: int(found[0])] if spares else indices)
    indices = cupy.take(indices, order)
    return sampling.best(Candidates(indices, cupy.take(scores, indices), cupy.take(priorities, order)), count)
