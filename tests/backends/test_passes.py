"""Every pass of every back end, against plain NumPy on the joined matrix."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from ftls_gpu._backends.hashing import SparseSign, uniforms
from ftls_gpu._problem import Problem
from tests.oracle import joined
from tests.problems import random
from tests.storage import STORAGE


def matrices(m, n, d, density=1.0, complex_=False):
    rng = np.random.default_rng(m + n + d)
    return [random(rng, (m, width), complex_) * (rng.random((m, width)) < density) for width in (n, d)]


def check_passes(backend, A, B, scale=1.0):
    problem = Problem({"A": backend.put(A), "B": backend.put(B)})
    passes, C, rng = problem.passes, scale * joined(A, B), np.random.default_rng(0)
    assert type(passes).__name__ == ("CpuPasses" if backend.name == "cpu" and np.isrealobj(C) else "GenericPasses")
    passes.scale = scale
    (m, k), gram = C.shape, C.conj().T @ C

    def close(actual, expected):
        actual = actual if isinstance(actual, float) else backend.get(actual)
        assert np.shape(actual) == np.shape(expected)
        assert_allclose(actual, expected, rtol=0, atol=1e-12 * np.abs(expected).max())

    close(passes.gram(), gram)
    close(passes.joined(), C)
    r = backend.get(passes.r_factor())
    assert r.shape == (min(m, k), k)
    assert not np.tril(r, -1).any()
    assert_allclose(r.conj().T @ r, gram, rtol=0, atol=1e-12 * np.abs(gram).max())

    for operator in (SparseSign(13, 1, 5), SparseSign(30, 4, 2**63 - 1)):
        buckets, values = operator.entries(0, m)
        S = np.zeros((operator.rows, m))
        S[buckets, np.arange(m)[:, None]] = values
        close(passes.sketch(operator), S @ C)

    for width in {1, min(3, k - 1), k - 1}:
        V = np.linalg.qr(random(rng, (k, width), np.iscomplexobj(C)))[0]
        product, scores = passes.product(backend.put(V)), np.sum(np.abs(C @ V) ** 2, axis=1)
        close(product.normal, gram @ V)
        close(product.gram, V.conj().T @ gram @ V)
        close(product.total, np.trace(gram).real)
        close(passes.residual(backend.put(V)), np.linalg.norm(C - C @ V @ V.conj().T) ** 2)
        close(passes.row_norms(backend.put(V)), scores)
        best = backend.get(passes.top_rows(backend.put(V), 9, 7).indices)
        assert_array_equal(best, np.argsort(-scores / uniforms(7, 0, m), kind="stable")[:9])

    indices = np.unique(rng.integers(m, size=6))
    close(passes.take_rows(backend.put(indices)), C[indices])
    assert passes.largest_entry() == pytest.approx(max(np.abs(C.real).max(), np.abs(C.imag).max()) / scale)


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 5, 4), (257, 7, 1), (1000, 23, 2), (3001, 3, 70), (9000, 64, 1)])
@pytest.mark.parametrize("complex_", [False, True])
def test_shapes(backend, shape, complex_):
    check_passes(backend, *matrices(*shape, complex_=complex_))


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("density", [0.04, 0.7])
def test_storage_of_a(host, storage, density):
    A, B = matrices(1500, 37, 2, density)
    check_passes(host, STORAGE[storage](A), B)


@pytest.mark.parametrize("storage", ["Fortran", "reversed", "byte-swapped", "messy-csr", "csc"])
def test_storage_of_both(host, storage):
    check_passes(host, *map(STORAGE[storage], matrices(700, 20, 9, 0.1)))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.longdouble, np.int8, np.uint64, bool])
def test_types_are_widened_before_any_arithmetic(host, dtype):
    A, B = matrices(900, 11, 1)
    check_passes(host, np.abs(25 * A).astype(dtype), B)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_scale(backend, store):
    A, B = matrices(400, 30, 1, 0.05)
    check_passes(backend, store(A * 2.0**700), B * 2.0**700, scale=2.0**-700)


@pytest.mark.parametrize("storage", ["C", "byte-swapped", "csr", "csc"])
def test_many_parts_and_slabs(host, storage, monkeypatch):
    monkeypatch.setattr("ftls_gpu._backends.generic._BLOCK_ENTRIES", 500)
    monkeypatch.setattr("ftls_gpu._backends.cpu.passes._SLAB_ENTRIES", 500)
    A, B = matrices(40_001, 15, 1, 0.08)
    check_passes(host, STORAGE[storage](A), B)


def test_a_sparse_row_longer_than_a_tile(host):
    A = scipy.sparse.random_array((30, 2600), density=0.01, format="lil", rng=0)
    A[17] = np.arange(2600.0)
    passes = Problem({"A": A, "B": np.ones(30)}).passes
    C, v = joined(A, np.ones(30)), np.ones((2601, 1))
    assert_allclose(passes.product(v).normal, C.T @ (C @ v))
    assert_allclose(passes.gram(), C.T @ C)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_gram_error_is_a_bound_when_every_term_rounds_alike(host, store):
    A = np.zeros((300_000, 40))
    A[:, 0] = 0.1
    passes = Problem({"A": store(A), "B": A[:, 0]}).passes
    exact = 300_000 * np.longdouble(0.1) ** 2
    assert abs(passes.gram()[0, 0] - exact) <= passes.gram_error() * exact
