"""One compiled loop for each pass. Each works through ``rows`` and adds to its outputs."""

from typing import Any

import numpy as np

from ..._linalg import Array
from .. import hashing
from .arithmetic import energy, fused, multiply, pull_back, sum_of_squares
from .compiler import entry, inner
from .direct import add_row, backward, fetch_row, forward
from .emit import LANES
from .householder import Workspace, fold
from .products import NOTHING, add_product
from .simd import add_vector
from .tiles import Rows, Tile, load, upcoming

_splitmix: Any = inner(hashing.splitmix)


@inner
def _sketch_entry(seed: np.uint64, edges: Array, row: int, band: int) -> tuple[int, float]:
    """The bucket and the sign, as in `hashing.SparseSign`."""
    bits = _splitmix(seed, np.uint64(row * (edges.size - 1) + band))
    offset = ((bits >> np.uint64(32)) * (edges[band + 1] - edges[band])) >> np.uint64(32)
    return int(edges[band] + offset), 1.0 - 2.0 * (bits & np.uint64(1))


@entry
def sketch(rows: Rows, tile: Array, first: int, seed: np.uint64, edges: Array, out: Array) -> None:
    """With entries ±1. ``first`` is the index of the first row in the whole matrix."""
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        for band in range(edges.size - 1):
            for i in range(loaded):
                bucket, sign = _sketch_entry(seed, edges, first + start + i, band)
                for j in range(0, out.shape[1], LANES):
                    add_vector(out, bucket, sign, tile, i, j)
        start += loaded


@entry
def direct_sketch(rows: Rows, first: int, seed: np.uint64, edges: Array, out: Array, width: int) -> None:
    """`sketch` without a tile. ``out`` is flat, with rows of ``width`` entries."""
    lead = 256 // (rows.a.columns + 1) + 2
    for i in range(rows.size):
        fetch_row(rows.a, i + lead)
        for band in range(edges.size - 1):
            bucket, sign = _sketch_entry(seed, edges, first + i, band)
            add_row(rows.a, i, sign, out, np.int64(bucket) * width)
            add_row(rows.b, i, sign, out, np.int64(bucket) * width + rows.a.columns)


@entry
def sorted_sketch(rows: Rows, order: Array, buckets: Array, signs: Array, out: Array, width: int) -> None:
    """`direct_sketch` of the rows in ``order``, which goes by their buckets, so that each is finished at once."""
    for place in range(order.size):
        i = order[place]
        fetch_row(rows.a, order[min(place + 1, order.size - 1)])
        add_row(rows.a, i, signs[i], out, buckets[i] * width)
        add_row(rows.b, i, signs[i], out, buckets[i] * width + rows.a.columns)


@entry
def gram(rows: Rows, tile: Array, out: Array) -> None:
    """The upper triangle, in the precision of the tile."""
    start = 0
    while start < rows.size:
        start += load(tile, rows, start)
        add_product(out, tile.T, tile, 0, True, upcoming(rows, start, tile.shape[0]))


@entry
def r_factor(rows: Rows, tile: Array, work: Workspace, r: Array) -> None:
    start = 0
    while start < rows.size:
        start += load(tile, rows, start)
        fold(r, tile, work)


@entry
def vector_product(rows: Rows, tile: Tile, vector: Array, normal: Array, energies: Array) -> None:
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        image_energy, tile_energy = fused(tile, loaded, vector, normal)
        energies[0] += image_energy
        energies[1] += tile_energy
        start += loaded


@entry
def direct_vector_product(rows: Rows, image: Array, vector: Array, normal: Array, energies: Array, vet: bool) -> bool:
    """`vector_product` without a tile, as many rows at a time as ``image`` holds.

    The data's own energy is found only if asked to ``vet``, and then False means that it takes a tile.
    """
    n = rows.a.columns
    for start in range(0, rows.size, image.size):
        block = image[: rows.size - start]
        for i in range(block.size):
            block[i] = 0.0
        a_energy, a_trusted = forward(rows.a, start, vector, block, vet)
        b_energy, b_trusted = forward(rows.b, start, vector[n:], block, vet)
        if not (a_trusted and b_trusted):
            return False
        a_energy += backward(rows.a, start, block, normal, vet)
        b_energy += backward(rows.b, start, block, normal[n:], vet)
        energies[0] += sum_of_squares(block)
        energies[1] += a_energy + b_energy
    return True


@entry
def block_product(rows: Rows, tile: Tile, basis: Array, image: Array, normal: Array, gram: Array, vet: bool) -> float:
    """An empty ``normal`` is left out, and so is the data's own energy unless asked to ``vet``."""
    total = 0.0
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        multiply(tile, loaded, basis, image, upcoming(rows, start + loaded, loaded))
        if normal.size:
            pull_back(tile, loaded, image, normal)
        add_product(gram, image.T, image, 0, True, NOTHING)
        total += energy(tile, loaded) if vet else 0.0
        start += loaded
    return total


@entry
def residual(rows: Rows, tile: Array, basis: Array, negated_transpose: Array, image: Array) -> float:
    total = 0.0
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        multiply(tile, loaded, basis, image, upcoming(rows, start + loaded, loaded))
        add_product(tile, image, negated_transpose, 0, False, NOTHING)
        total += energy(tile, loaded)
        start += loaded
    return total


@entry
def row_norms(rows: Rows, tile: Tile, weights: Array, image: Array, out: Array) -> None:
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        multiply(tile, loaded, weights, image, upcoming(rows, start + loaded, loaded))
        for i in range(loaded):
            out[start + i] = sum_of_squares(image[i])
        start += loaded
