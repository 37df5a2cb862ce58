"""The lower bound from the gradient, against the same formula in an explicit basis of the kept space."""

import math

import numpy as np
import pytest
import scipy.linalg

from ftls_gpu._solvers.sketched import certificate
from ftls_gpu._solvers.solution.spectrum import Svd
from tests.problems import random


@pytest.mark.parametrize("seed", range(8))
def test_the_gain_needs_no_basis_of_the_kept_space(seed):
    rng, k, d = np.random.default_rng(seed), 12, 1 + seed % 3
    sketch = Svd.of(random(rng, (40, k), seed % 2) * np.geomspace(1, 10.0**seed, k))
    tilt = 0.1 * random(rng, (k, d), seed % 2) * (sketch.values[-1] / sketch.values[:, None])
    dropped = np.linalg.qr(sketch.vectors[:, -d:] + sketch.vectors @ tilt)[0]
    kept = scipy.linalg.null_space(dropped.conj().T)
    coupling = random(rng, (k - d, d), seed % 2)
    _, values, turn = np.linalg.svd(sketch.values[:, None] / 1.3 * (sketch.vectors.conj().T @ kept))
    for share in 0.0, 0.1, 0.9, 1.1, 30:
        shift = share * values[-1] ** 2
        expected = np.sum(np.abs(turn @ coupling) ** 2 / (values[:, None] ** 2 - shift)) if share < 1 else math.inf
        assert certificate._gain(sketch, 1.3, shift, dropped, kept @ coupling) == pytest.approx(expected, rel=1e-6)


def test_a_sketch_that_lacks_directions_bounds_nothing():
    axes = np.eye(5)
    assert certificate._gain(Svd.of(axes[:3]), 1.0, 0.1, axes[:, 4:], axes[:, :1]) == math.inf
