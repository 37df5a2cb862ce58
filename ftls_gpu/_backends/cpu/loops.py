"""One compiled loop for each pass. Each works through ``rows`` and adds to its outputs."""

from typing import Any

import numpy as np

from ..._linalg import Array
from .. import hashing
from .arithmetic import add_gram, energy, fused, multiply, pull_back, sum_of_squares
from .compiler import entry, inner
from .direct import add_row, dot_and_energy
from .householder import Workspace, fold
from .simd import LANES, add_product, add_vector
from .tiles import Rows, Tile, load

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
    for i in range(rows.size):
        for band in range(edges.size - 1):
            bucket, sign = _sketch_entry(seed, edges, first + i, band)
            add_row(rows.a, i, sign, out, np.int64(bucket) * width)
            add_row(rows.b, i, sign, out, np.int64(bucket) * width + rows.a.columns)


@entry
def gram(rows: Rows, tile: Tile, out: Array) -> None:
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        add_gram(tile, loaded, out)
        start += loaded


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
def direct_vector_product(rows: Rows, vector: Array, normal: Array, energies: Array) -> None:
    """`vector_product` without a tile, for strided slabs."""
    a: Any = rows.a
    b: Any = rows.b
    image_energy = total = 0.0
    for i in range(rows.size):
        a_image, a_energy = dot_and_energy(a, i, vector, 0)
        b_image, b_energy = dot_and_energy(b, i, vector, a.columns)
        image = a_image + b_image
        add_row(a, i, image, normal, 0)
        add_row(b, i, image, normal, a.columns)
        image_energy += image * image
        total += a_energy + b_energy
    energies[0] += image_energy
    energies[1] += total


@entry
def block_product(rows: Rows, tile: Tile, basis: Array, image: Array, normal: Array, gram: Array) -> float:
    total = 0.0
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        multiply(tile, loaded, basis, image)
        pull_back(tile, loaded, image, normal)
        add_product(gram, image.T, image, 0, True)
        total += energy(tile, loaded)
        start += loaded
    return total


@entry
def residual(rows: Rows, tile: Array, basis: Array, negated_transpose: Array, image: Array) -> float:
    total = 0.0
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        multiply(tile, loaded, basis, image)
        add_product(tile, image, negated_transpose, 0, False)
        total += energy(tile, loaded)
        start += loaded
    return total


@entry
def row_norms(rows: Rows, tile: Tile, weights: Array, image: Array, out: Array) -> None:
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        multiply(tile, loaded, weights, image)
        for i in range(loaded):
            out[start + i] = sum_of_squares(image[i])
        start += loaded
