"""One compiled loop for each pass. Each works through ``rows`` a tile at a time, and adds to its outputs."""

from typing import Any

import numpy as np

from ..._linalg import Array
from .. import hashing
from .arithmetic import add_gram, energy, fused, multiply, pull_back, scatter, sum_of_squares
from .compiler import entry, inner
from .householder import Workspace, fold
from .simd import add_product
from .tiles import Rows, Tile, load

_splitmix: Any = inner(hashing.splitmix)


@entry
def sketch(
    rows: Rows, tile: Tile, first: int, seed: np.uint64, edges: Array, magnitude: float, out: Array
) -> None:
    """See `hashing.SparseSign`. ``first`` is the index of the first row in the whole matrix."""
    nonzeros = edges.size - 1
    start = 0
    while start < rows.size:
        loaded = load(tile, rows, start)
        for band in range(nonzeros):
            height = edges[band + 1] - edges[band]
            for i in range(loaded):
                bits = _splitmix(seed, np.uint64((first + start + i) * nonzeros + band))
                bucket = edges[band] + (((bits >> np.uint64(32)) * height) >> np.uint64(32))
                scatter(tile, i, magnitude * (1.0 - 2.0 * (bits & np.uint64(1))), out, bucket)
        start += loaded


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
