"""Point clouds to fit."""

import numpy as np

from ftls_gpu._common.matrices import Array

NEIGHBORS = 16


def surface(count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """A scanned landscape, and the nearest neighbours of each of its points."""
    from scipy.spatial import KDTree

    side = int(count**0.5)
    ground = np.column_stack(np.divmod(np.arange(count), side)) + rng.uniform(-0.4, 0.4, (count, 2))
    heights = 5 * np.sin(ground[:, 0] / 20) * np.cos(ground[:, 1] / 30) + 0.02 * rng.standard_normal(count)
    points = np.column_stack([ground, heights])
    return points, KDTree(points).query(points, NEIGHBORS, workers=-1)[1]


def cluttered_plane(count: int, share: float, noise: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points in a cube, of which about this share lie on a plane; and its normal."""
    points, normal = rng.uniform(-1, 1, (count, 3)), np.array([-0.3, 0.2, 1]) / np.linalg.norm([-0.3, 0.2, 1])
    on_it = rng.random(count) < share
    points[on_it] -= np.outer(points[on_it] @ normal + rng.normal(0, noise, np.count_nonzero(on_it)), normal)
    return points, normal


def check_normals(title: str, ours: Array, theirs: Array, tolerance: float) -> None:
    """Raise unless nearly all the normals agree, with either sign."""
    if not np.quantile(np.linalg.norm(np.cross(ours, theirs), axis=-1), 0.99) <= tolerance:
        raise ArithmeticError(f"{title}: the normals do not agree")
