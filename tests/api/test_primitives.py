import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ftls_gpu as ft
from tests import problems


def test_countsketch_multiplies_by_one_signed_entry_a_column(backend):
    S = backend.get(ft.countsketch(backend.put(np.eye(300)), 20, rng=4))
    assert_array_equal(np.count_nonzero(S, axis=0), 1)
    assert set(S.ravel()) == {-1, 0, 1}
    A, b = problems.sparse_planted(300)
    for M in (A, A.tocsc(), A.toarray(), b, 1j * b, 1e200 * b):
        assert_allclose(backend.get(ft.countsketch(backend.put(M), 20, rng=4)), S @ M, rtol=1e-10)


def test_countsketch_keeps_norms_with_the_variance_of_theory():
    v = np.ones(400) / 20
    squares = [np.sum(ft.countsketch(v, 50, rng=seed) ** 2) for seed in range(1000)]
    assert np.mean(squares) == pytest.approx(1, abs=0.025)
    assert np.var(squares) == pytest.approx(2 / 50, rel=0.2)


def test_countsketch_types_and_more_rows_than_the_input(backend):
    sketch = backend.get(ft.countsketch(backend.put(np.ones((3, 2), np.float32)), 10))
    assert (sketch.shape, sketch.dtype) == ((10, 2), np.float32)


@pytest.mark.parametrize("shape", [(4, 9, 3), (2, 3, 7), (1, 1, 1), (3, 5, 5)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_batched_qr(backend, shape, dtype):
    stack = problems.random(np.random.default_rng(0), shape, dtype is np.complex128).astype(dtype)
    r = backend.get(ft.batched_qr(backend.put(stack)))
    assert (r.shape, r.dtype) == ((shape[0], min(shape[1:]), shape[2]), dtype)
    assert not np.tril(r, -1).any()
    diagonals = np.diagonal(r, axis1=1, axis2=2)
    assert_array_equal(diagonals, np.abs(diagonals))
    assert_allclose(r.conj().mT @ r, stack.conj().mT @ stack, atol=200 * np.finfo(dtype).eps)


def test_batched_qr_keeps_the_row_of_a_zero_pivot():
    assert_allclose(np.abs(ft.batched_qr([[[0, 3], [0, 4]]])), [[[0, 3], [0, 4]]])


@pytest.mark.parametrize(("shape", "expected"), [((0, 4, 2), (0, 2, 2)), ((2, 0, 3), (2, 0, 3))])
def test_batched_qr_of_nothing(shape, expected):
    assert ft.batched_qr(np.zeros(shape)).shape == expected


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ft.countsketch(np.eye(3), 0), ValueError, "rows must be an integer from 1"),
        (lambda: ft.countsketch(np.eye(3), 2.5), TypeError, "rows must be an integer"),
        (lambda: ft.countsketch([[1], [np.nan]], 2), ValueError, "M has a NaN .* row 1"),
        (lambda: ft.countsketch(np.ones((3, 10**4)), 2**32 - 1), MemoryError, "needs about .* GB"),
        (lambda: ft.leverage_scores([[1], [np.inf]]), ValueError, "M has a NaN .* row 1"),
        (lambda: ft.leverage_scores(np.eye(3), exact="yes"), TypeError, "exact must be True or False"),
        (lambda: ft.batched_qr(np.eye(3)), ValueError, r"got shape \(3, 3\)"),
        (lambda: ft.batched_qr(scipy.sparse.eye_array(3)), ValueError, "dense"),
        (lambda: ft.batched_qr([[[1.0]], [[np.nan]]]), ValueError, "row 0 of matrix 1"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
