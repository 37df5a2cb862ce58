"""Launching ``countsketch.cu``, ``gaussian.cu``, ``sample_rows.cu`` and ``gather_rows.cu``."""

import cupy
import numpy as np

from ftls_gpu._backends import sampling
from ftls_gpu._backends.hashing import Gaussian
from ftls_gpu._backends.sampling import Candidates
from ftls_gpu._numerics.linalg import Array

from .launch import THREADS, WARP, ceil_divide, grid, lanes_for, launch, struct
from .sources import Csr, Dense, Rows, Slab

_TILE_ENTRIES, _TILE_COLUMNS = 2048, 64
_BINS = 2**15


def add_sketch(rows: Rows, seed: int, edges: Array, copies: Array) -> None:
    """Add S·rows, with entries ±1, to ``copies``: a stack of matrices whose sum is the sketch."""
    bands = edges.size - 1
    sketch = struct(seed, edges.data.ptr, bands, rows.first)
    for slab, left in ((rows.a, 0), (rows.b, rows.a.columns)):
        if not slab.columns:
            continue
        out = struct(copies.data.ptr + 8 * left, rows.k, copies.shape[1] * rows.k, copies.shape[0])
        arguments = (slab.argument(), rows.size, rows.scale, sketch, out)
        if isinstance(slab, Dense):
            across = ceil_divide(slab.columns, _TILE_COLUMNS)
            width = ceil_divide(slab.columns, across)
            height = _TILE_ENTRIES // (width + bands)
            launch(
                "countsketch",
                f"dense_countsketch<{slab.parameters}>",
                grid(ceil_divide(rows.size, height) * across),
                *arguments,
                np.int32(height),
                np.int32(width),
                shared_words=height * ((width | 1) + bands),
            )
        else:
            lanes = lanes_for(rows.length)
            name = f"sparse_countsketch<{slab.parameters}>"
            launch("countsketch", name, grid(rows.size, THREADS // lanes), *arguments, np.int32(lanes))


def normals(operator: Gaussian, start: int, stop: int) -> Array:
    """As `Gaussian.columns`, with variance 1."""
    out = cupy.empty((stop - start, operator.rows))
    arguments = (np.uint64(operator.seed), start, stop - start, operator.rows, out)
    launch("gaussian", "fill_normals", grid(stop - start, THREADS // WARP), *arguments)
    return out


def add_sparse_gaussian(matrix: Csr, rows: int, scale: float, operator: Gaussian, out: Array) -> None:
    """Add the transpose of S·matrix, with variance 1, to the contiguous ``out``."""
    arguments = (matrix.argument(), rows, scale, np.uint64(operator.seed), operator.rows, out)
    launch("gaussian", f"sparse_gaussian<{matrix.parameters}>", grid(rows, THREADS // WARP), *arguments)


def best_rows(scores: Array, count: int, seed: int) -> Candidates:
    """As `sampling.candidates` from row 0, with nothing of the size of ``scores`` sorted or stored."""
    blocks, arguments = grid(scores.size, THREADS), (scores, scores.size, np.uint64(seed))
    counts = cupy.zeros(_BINS, np.uint64)
    launch("sample_rows", "count_priorities", blocks, *arguments, counts)
    passing = cupy.cumsum(counts.astype(np.int64))
    last_bin = min(int(cupy.sum(passing < count)), _BINS - 1)
    positive = int(passing[last_bin])
    # If too few rows have a priority, the earliest of the others make up the number.
    spares = count if positive < count else 0

    found = cupy.zeros(1, np.uint64)
    indices, priorities = cupy.empty(positive + spares, np.int64), cupy.empty(positive + spares)
    launch("sample_rows", "collect_rows", blocks, *arguments, np.int32(last_bin), spares, found, indices, priorities)
    order = cupy.argsort(indices[: int(found[0])])
    indices = cupy.take(indices, order)
    return sampling.best(Candidates(indices, cupy.take(scores, indices), cupy.take(priorities, order)), count)


def gather(slab: Slab, length: float, indices: Array, factors: Array, scale: float, out: Array) -> None:
    """Write the rescaled rows to ``out``, a view of zeros with contiguous rows. An average row has ``length``."""
    lanes = lanes_for(length)
    launch(
        "gather_rows",
        f"gather_rows<{slab.c_type}>",
        grid(indices.size, THREADS // lanes),
        *(slab.argument(), indices, factors, indices.size, scale, np.int32(lanes), out, out.strides[0] // 8),
    )
