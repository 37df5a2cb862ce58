import numpy as np
import pytest

from ftls_gpu._numerics.lanczos import Lanczos, LanczosRuns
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


@pytest.mark.parametrize("seed", range(8))
def test_two_runs_hold_at_every_step_and_need_fewer(seed):
    rng, size = np.random.default_rng(seed), 300
    values = np.append(rng.uniform(0.2, 0.6), rng.uniform(1, 1 + 10 ** rng.uniform(-2, 0), size - 1))
    vectors = np.linalg.qr(random(rng, (size, size), seed % 3 == 0))[0]
    matrix, steps = (vectors * values) @ vectors.conj().T, {}
    for count in 1, 2:
        runs = LanczosRuns(vectors[:, :0], count)
        for step in range(40):
            runs.step(matrix @ runs.vectors)
            assert runs.lower_bound() <= values[0] + 1e-13
            assert runs.upper_bound() >= values.max() - 1e-13
            if runs.lower_bound() > values[0] / 2:
                steps.setdefault(count, step)
    assert steps[2] < steps[1]
