import numpy as np
import pytest

from ftls_gpu._numerics.lanczos import Lanczos
from tests.problems import random


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_hold_at_every_step_and_close_in(seed):
    """One eigenvalue lies apart from the rest, where the first Ritz values give no hint of it."""
    rng, size = np.random.default_rng(seed), 200
    values = np.concatenate([[-9, rng.uniform(0, 1)], rng.uniform(1, 1 + 10 ** rng.uniform(-3, 1), size - 2)])
    vectors = np.linalg.qr(random(rng, (size, size), seed % 3 == 0))[0] if seed % 2 else np.eye(size)
    matrix, lanczos = (vectors * values) @ vectors.conj().T, Lanczos(vectors[:, :1])
    for _ in range(150):
        lanczos.step(matrix @ lanczos.vector)
        assert lanczos.lower_bound() <= values[1] + 1e-13
        assert lanczos.upper_bound() >= values.max() - 1e-13
    assert lanczos.lower_bound() == pytest.approx(values[1], abs=1e-3)


def test_a_small_space_is_exhausted():
    lanczos = Lanczos(np.zeros((3, 0)))
    while not lanczos.exhausted:
        lanczos.step(np.diag([2.0, 5, 3]) @ lanczos.vector)
    assert (lanczos.lower_bound(), lanczos.upper_bound()) == pytest.approx((2, 5))
