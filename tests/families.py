"""Families of data for the differential test, each aimed at a way in which a fast path could go wrong.

A family changes a planted C = [A B] of m rows, whose noise is given, and returns it.
"""

import numpy as np


def plain(rng, C, n, noise):
    return C


def heavy_rows(rng, C, n, noise):
    C[rng.choice(len(C), min(rng.integers(1, 2 * n + 1), len(C)), replace=False)] *= 10 ** rng.uniform(1, 4)
    return C


def rare_columns(rng, C, n, noise):
    """Dummy variables in a few rows each, about as weak as the noise, and unrelated to B."""
    for column in rng.choice(n, rng.integers(1, min(n, 12) + 1), replace=False):
        rows = rng.choice(len(C), rng.integers(1, 4), replace=False)
        C[:, n:] -= np.outer(C[:, column], np.linalg.lstsq(C[:, :n], C[:, n:])[0][column])
        C[rows] *= 1e-3
        C[:, column] = 0
        C[rows, column] = noise * np.sqrt(len(C) / len(rows)) * 10 ** rng.uniform(-1, 1)
    return C


def sorted_rows(rng, C, n, noise):
    return (
        C[np.argsort(C[:, rng.integers(C.shape[1])].real)] * np.geomspace(1, 10 ** rng.uniform(0, 3), len(C))[:, None]
    )


def periodic_rows(rng, C, n, noise):
    """Every so many rows follow another law; or the same few rows come again and again, and all round alike."""
    if rng.random() < 0.5:
        return C[np.arange(len(C)) % (2 * C.shape[1] + rng.integers(5))]
    C[:: rng.choice([2, 3, 5, 7, 11, 13]), n:] *= -2
    return C


def narrow_gap(rng, C, n, noise):
    left, values, right = np.linalg.svd(C, full_matrices=False)
    values[n:] *= values[n - 1] / values[n] / (1 + 10 ** rng.uniform(-6, 0))
    return (left * values) @ right


def bad_conditioning(rng, C, n, noise):
    left, _, right = np.linalg.svd(C, full_matrices=False)
    kept = np.geomspace(10 ** rng.uniform(1, 9), 1, n)
    return (left * np.append(kept, np.full(C.shape[1] - n, 10 ** rng.uniform(-3, -0.3)))) @ right


def offsets(rng, C, n, noise):
    return C + 10 ** rng.uniform(0, 6, C.shape[1]) * (rng.random(C.shape[1]) < 0.3)


def mixed_scales(rng, C, n, noise):
    return C * 10 ** rng.uniform(-2, 2, C.shape[1]) * 10.0 ** rng.choice([0, -12, 20])


def mostly_zeros(rng, C, n, noise):
    A = C[:, :n] * (rng.random((len(C), n)) < max(0.06, 2 / n))
    return np.hstack([A, A @ rng.standard_normal((n, C.shape[1] - n)) + noise * rng.standard_normal(C[:, n:].shape)])


FAMILIES = [
    plain,
    heavy_rows,
    rare_columns,
    sorted_rows,
    periodic_rows,
    narrow_gap,
    bad_conditioning,
    offsets,
    mixed_scales,
    mostly_zeros,
]
