"""Seeded problems, kind and unkind. Each returns A and B."""

import numpy as np
import scipy.sparse


def random(rng, shape, complex_=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex_ else 0)


def with_spectrum(values, m, n, seed=0, complex_=False):
    """[A B] has these singular values, and random singular vectors."""
    rng, k = np.random.default_rng(seed), len(values)
    left, right = (np.linalg.qr(random(rng, (rows, k), complex_))[0] for rows in (m, k))
    C = (left * values) @ right.conj().T
    return C[:, :n], C[:, n:]


def conditioned(condition, m=400, n=12, d=1, ratio=2.0, **options):
    """σ₁/σₙ is ``condition``, and σₙ/σₙ₊₁ is ``ratio``."""
    kept = np.geomspace(condition, 1, n)
    return with_spectrum(np.concatenate([kept, np.linspace(1, 0.5, d) / ratio]), m, n, **options)


def planted(m=400, n=8, d=1, noise=0.1, seed=0, complex_=False):
    rng = np.random.default_rng(seed)
    A = random(rng, (m, n), complex_)
    B = A @ random(rng, (n, d), complex_)
    A, B = (M + noise * random(rng, M.shape, complex_) for M in (A, B))
    return A, B[:, 0] if d == 1 else B


def sparse_planted(m=2000, n=30, d=1, density=0.05, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    A = scipy.sparse.random_array((m, n), density=density, format="csr", rng=rng, data_sampler=rng.standard_normal)
    B = A @ rng.standard_normal((n, d)) + noise * rng.standard_normal((m, d))
    return A, B[:, 0] if d == 1 else B


def paper_toy(m=3, n=2):
    """The paper's first example, and its sparse family: the optimal cost is 1, and no X attains it."""
    return np.eye(m, n), 3.0 * (np.arange(m) == n)


def few_heavy_rows(m=6000, n=20, d=1, seed=0):
    A, B = planted(m, n, d, seed=seed)
    rng = np.random.default_rng(seed + 1)
    C = 1e-3 * np.column_stack([A, B])
    heavy = np.linalg.qr(rng.standard_normal((n + d, n)))[0].T
    C[rng.choice(m, n, replace=False)] = 100 * heavy
    return C[:, :n], C[:, n:]


def heavy_tails(m=6000, n=10, d=1, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_cauchy((m, n))
    return A + 0.1 * rng.standard_t(1.5, (m, n)), A @ rng.standard_normal((n, d)) + rng.standard_t(1.5, (m, d))


def narrow_gap(m=12000, n=20, excess=0.3, seed=0):
    """Every σ² but the last is 1 + ``excess`` times the last: the worst case for a sketch."""
    return with_spectrum(np.sqrt([1 + excess] * n + [1]), m, n, seed)


def very_sparse(m=8000, n=40, seed=0):
    """Three nonzeros a column, so that most rows are empty."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.choice(m, 3 * n, replace=False), np.repeat(np.arange(n), 3)
    A = scipy.sparse.csr_array((rng.standard_normal(3 * n), (rows, columns)), shape=(m, n))
    b = A @ rng.standard_normal(n)
    b[rows] += 0.1 * rng.standard_normal(3 * n)
    return A, b
