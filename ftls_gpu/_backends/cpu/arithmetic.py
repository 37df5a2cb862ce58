"""What the passes do with one tile of ``rows`` rows, dense or sparse. All matrices are padded."""

from ..._linalg import Array
from .compiler import inner
from .emit import LANES
from .products import NOTHING, Upcoming, add_product
from .simd import add_four, add_vector, four_dots_and_energy
from .tiles import SparseTile, by_type, clear


@inner
def sum_of_squares(values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i] * values[i]
    return total


def _dense_energy(tile: Array, rows: int) -> float:
    total = 0.0
    for i in range(rows):
        for j in range(tile.shape[1]):
            total += tile[i, j] * tile[i, j]
    return total


def _sparse_energy(tile: SparseTile, rows: int) -> float:
    return sum_of_squares(tile.values[: tile.pointers[rows]])


def _dense_multiply(tile: Array, rows: int, basis: Array, image: Array, upcoming: Upcoming) -> None:
    clear(image)
    add_product(image, tile, basis, 0, False, upcoming)


def _sparse_multiply(tile: SparseTile, rows: int, basis: Array, image: Array, upcoming: Upcoming) -> None:
    clear(image)
    for j in range(0, basis.shape[1], LANES):
        for i in range(rows):
            for p in range(tile.pointers[i], tile.pointers[i + 1]):
                add_vector(image, i, tile.values[p], basis, tile.indices[p], j)


def _dense_pull_back(tile: Array, rows: int, image: Array, out: Array) -> None:
    add_product(out, tile.T, image, 0, False, NOTHING)


def _sparse_pull_back(tile: SparseTile, rows: int, image: Array, out: Array) -> None:
    for j in range(0, image.shape[1], LANES):
        for i in range(rows):
            for p in range(tile.pointers[i], tile.pointers[i + 1]):
                add_vector(out, tile.indices[p], tile.values[p], image, i, j)


def _dense_fused(tile: Array, rows: int, vector: Array, out: Array) -> tuple[float, float]:
    image_energy = energy = 0.0
    width = tile.shape[1]
    for first in range(0, rows * width, 4 * width):
        d0, d1, d2, d3, squares = four_dots_and_energy(tile, first, width, width // LANES, first, vector)
        add_four(tile, first, width, width // LANES, first, out, (d0, d1, d2, d3))
        image_energy += d0 * d0 + d1 * d1 + d2 * d2 + d3 * d3
        energy += squares
    return image_energy, energy


def _sparse_fused(tile: SparseTile, rows: int, vector: Array, out: Array) -> tuple[float, float]:
    image_energy = 0.0
    for i in range(rows):
        image = 0.0
        for p in range(tile.pointers[i], tile.pointers[i + 1]):
            image += tile.values[p] * vector[tile.indices[p]]
        for p in range(tile.pointers[i], tile.pointers[i + 1]):
            out[tile.indices[p]] += image * tile.values[p]
        image_energy += image * image
    return image_energy, sum_of_squares(tile.values[: tile.pointers[rows]])


#: The tile's squared Frobenius norm.
energy = by_type(_sparse_energy, SparseTile, _dense_energy)
#: ``image = tile @ basis``
multiply = by_type(_sparse_multiply, SparseTile, _dense_multiply)
#: ``out += tile.T @ image``
pull_back = by_type(_sparse_pull_back, SparseTile, _dense_pull_back)
#: ``out += tile.T @ (tile @ vector)``; returns the squared norms of ``tile @ vector`` and of the tile.
fused = by_type(_sparse_fused, SparseTile, _dense_fused)
