"""What both solvers accept, and how they refuse the rest."""

from decimal import Decimal

import array_api_strict
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ftls_gpu as ft
from tests import problems
from tests.harness import DEVICE
from tests.oracle import Oracle
from tests.storage import STORAGE, snapshot

A, b = problems.planted(40, 3)
either_storage = pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])


@pytest.fixture(params=[ft.tls, ft.ftls])
def solve(request):
    return request.param


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        pd.DataFrame,
        lambda M: pd.DataFrame(M).convert_dtypes(),
        np.asmatrix,
        np.ma.masked_invalid,
        np.vectorize(Decimal),
    ],
)
def test_other_containers(solve, convert):
    fit = solve(convert(A), convert(b[:, None]))
    assert type(fit.x) is np.ndarray
    assert_allclose(fit.x, Oracle(A, b).x())


def test_a_memory_map(host, solve, tmp_path):
    np.save(tmp_path / "A.npy", A)
    fit = solve(np.load(tmp_path / "A.npy", mmap_mode="r"), pd.Series(b))
    assert type(fit.x) is np.ndarray
    assert_allclose(fit.x, Oracle(A, b).x()[:, 0])


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_array, scipy.sparse.csr_array])
def test_vectors(host, solve, store):
    assert_allclose(solve(store(A[:, 0]), store(b)).x, Oracle(A[:, 0], b).x()[:, 0], strict=True)


def test_a_broadcast_column(host, solve):
    ones = np.broadcast_to(1.0, (40, 1))
    assert_allclose(solve(ones, 5 + b).x, Oracle(ones, 5 + b).x()[:, 0])


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("storage", ["C", "Fortran", "csr", "csc", "messy-csr", "coo"])
@pytest.mark.parametrize("argument", ["A", "B"])
def test_the_first_row_that_is_not_finite_is_named(host, value, storage, argument):
    left, right = problems.sparse_planted(3000, 12, 2)
    data = {"A": left.toarray(), "B": right}
    data[argument][2345, 1] = data["A"][2900, 0] = value
    left = STORAGE[storage](data["A"])
    before = snapshot(left), snapshot(right)
    calls = [(ft.tls, method) for method in ("auto", "gram", "qr", "iterative", "svd")]
    for solve, method in [*calls, (ft.ftls, "auto"), (ft.ftls, "leverage"), (ft.ftls, "sketch")]:
        with pytest.raises(ValueError, match=rf"^{argument} has a NaN or an infinity in row 2345 \(column 1"):
            solve(left, right, method=method)
    assert (snapshot(left), snapshot(right)) == before


def test_an_imaginary_part_that_is_not_finite(backend, solve):
    B = b.astype(complex)
    B[7] = complex(1, np.nan)
    with pytest.raises(ValueError, match=r"^B has a NaN .* row 7"):
        solve(backend.put(A), backend.put(B))


@either_storage
@pytest.mark.parametrize(
    ("left", "right", "message"),
    [
        (A, b[:-1], "A has 40 rows but B has 39"),
        (A[:0], b[:0], "A has no rows"),
        (A[:, :0], b, "A has no columns"),
        (A, A[:, :0], "B has no columns"),
        (A[:2], b[:2], "A has 2 rows and 3 columns"),
        (A, b.reshape(40, 1, 1), "B must be a vector or a matrix, but has 3 dimensions"),
        (A, 1.0, "B must be a vector or a matrix, but has 0 dimensions"),
        (A, np.ma.masked_where(np.arange(40) >= 17, b), "B has masked entries, the first in row 17"),
        (A[:2, :1], [[1, 2], [3]], "B is not rectangular"),
    ],
)
def test_bad_shapes_and_masks(solve, store, left, right, message):
    with pytest.raises(ValueError, match=message):
        solve(store(left), right)


@either_storage
@pytest.mark.parametrize(
    ("right", "message"),
    [
        (b.astype(str), "B must hold numbers, but holds text"),
        (pd.Series([*b[:5], "n/a", *b[6:]]), "B must hold numbers, but has the text 'n/a' in row 5"),
        ([*b[:-1], None], "the value None in row 39"),
        (np.arange(40).astype("datetime64[D]"), "datetime64"),
        (None, "B must be an array of numbers, not a NoneType"),
    ],
)
def test_what_is_not_a_number(solve, store, right, message):
    with pytest.raises(TypeError, match=message):
        solve(store(A), right)


def test_mixed_devices_and_libraries(solve):
    elsewhere = array_api_strict.asarray(A, device=DEVICE)
    with pytest.raises(ValueError, match=r"A is on device .*device1.* but B is on device .*CPU"):
        solve(elsewhere, array_api_strict.asarray(b))
    with pytest.raises(TypeError, match=r"B is a numpy\.ndarray; convert one"):
        solve(elsewhere, b)
    assert solve(elsewhere, b.tolist()).x.device == DEVICE


@pytest.mark.parametrize("index", [-1, 1000])
@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_a_sparse_index_out_of_range(host, solve, kind, index):
    damaged = kind(A)
    damaged.indices[5] = index
    with pytest.raises(ValueError, match="A is a damaged sparse matrix"):
        solve(damaged, b)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "fast"}, ValueError, "method must be one of 'auto', .*; got 'fast'"),
        ({"nongeneric": "ignore"}, ValueError, "'truncate', 'split'"),
        ({"rank": 4}, ValueError, "rank must be an integer from 0 to n = 3; got 4"),
        ({"lam": -1.0}, ValueError, "lam must be .* at least 0"),
        ({"lam": np.inf}, ValueError, "lam must be a finite"),
        ({"rank": -1}, ValueError, "got -1"),
        ({"rank": 2.0}, TypeError, "rank must be an integer"),
        ({"rank": True}, TypeError, "rank must be an integer"),
    ],
)
def test_bad_shared_options(solve, options, error, message):
    with pytest.raises(error, match=message):
        solve(A, b, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        *(({"eps": eps}, ValueError, "eps must be .* greater than 0") for eps in (0, -1, np.nan, np.inf)),
        ({"eps": "0.1"}, TypeError, "eps"),
        ({"delta": -1e-3}, ValueError, "delta must be .* at least 0"),
        ({"sketch_size": 2}, ValueError, "sketch_size must be an integer of at least n = 3; got 2"),
        ({"sketch_size": 0.5}, TypeError, "sketch_size"),
        ({"sketch": "srht"}, ValueError, r"sketch must be one of 'auto', .*'countsketch\+gaussian'"),
        ({"repeats": 0}, ValueError, "repeats must be an integer of at least 1"),
        ({"rng": -1}, ValueError, "rng"),
        ({"rng": "seed"}, TypeError, "rng"),
        ({"method": "qr"}, ValueError, "'auto', 'leverage', 'sketch'"),
    ],
)
def test_bad_sketching_options(options, error, message):
    with pytest.raises(error, match=message):
        ft.ftls(A, b, **options)


def test_a_job_too_large_for_memory_is_refused_with_its_size(solve):
    huge = scipy.sparse.eye_array(2_000_000, 1_000_000, format="csr")
    for method in ("auto", "svd", "gram", "qr", "iterative") if solve is ft.tls else ("auto", "leverage", "sketch"):
        with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB .* GB is free") as refusal:
            solve(huge, np.ones(2_000_000), method=method)
        assert isinstance(refusal.value, MemoryError)
