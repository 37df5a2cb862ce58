"""The emulator catches each kind of bug that it is trusted to catch. The bugs are planted in the real kernels."""

import re

import numpy as np
import pytest
import scipy.sparse

import ftls_gpu as ft
from ftls_gpu._backends.adjustment import Adjustment
from ftls_gpu._backends.cuda import kernel_files
from ftls_gpu._backends.hashing import Gaussian, SparseSign
from ftls_gpu._inputs.door import problem_of
from tests.cuda.emulator import KernelFault
from tests.cuda.instances import INSTANCES
from tests.harness import Cuda
from tests.pass_checks import matrices

pytestmark = pytest.mark.emulated

CUDA = Cuda("emulated")
SOURCES = {file: kernel_files.source(file) for file in INSTANCES}


def places(pattern):
    """The shared header is tried with one file."""
    return [
        pytest.param(file, match.span(), id=f"{file}:{source.count(chr(10), 0, match.start()) + 1}")
        for file, source in SOURCES.items()
        for match in re.finditer(pattern, source)
        if file == "gram" or match.start() > source.index(f'#line 1 "{file}.cu"')
    ]


def grams(passes, V):
    passes.gram(), passes.column_norms()
    problem_of({"A": CUDA.put(np.ones((100, 130), "f"))}).passes.gram()


CALLS = {
    "batched_fits": lambda passes, V: ft.fit_plane(CUDA.put(np.random.default_rng(0).random((3, 37, 3)))),
    "batched_qr": lambda passes, V: ft.batched_qr(CUDA.put(np.random.default_rng(0).random((60, 300, 2)))),
    "countsketch": lambda passes, V: passes.sketch(SparseSign(16, 2, 0)),
    "fused_product": lambda passes, V: passes.product(V),
    "gather_rows": lambda passes, V: passes.joined(),
    "gaussian": lambda passes, V: passes.sketch(Gaussian(5, 0)),
    "gram": grams,
    "row_norms": lambda passes, V: passes.row_norms(V),
    "sample_rows": lambda passes, V: passes.top_rows(V, 100, 0),
}


@pytest.fixture
def run_with(machine, monkeypatch):
    def run(file, source):
        """Run a file's kernels from this source, with several tiles to a block."""
        monkeypatch.setattr(kernel_files, "source", (SOURCES | {file: source}).get)
        machine.checked = True
        A, B = matrices(3301, 20, 1, 0.1)
        for stored in (A, scipy.sparse.csr_array(A)):
            weighted = Adjustment(CUDA.put(np.ones((3301, 1))), np.zeros(21), np.ones(21))
            problem = problem_of({"A": CUDA.put(stored), "B": CUDA.put(B)})
            for passes in (problem.passes, problem.adjusted(weighted).passes):
                CALLS[file](passes, CUDA.put(np.ones((21, 1))))

    return run


def edited(file, span, replacement):
    return SOURCES[file][: span[0]] + replacement + SOURCES[file][span[1] :]


@pytest.mark.parametrize("file", SOURCES)
def test_the_unchanged_kernels_pass(run_with, machine, file):
    run_with(file, SOURCES[file])
    assert set(machine.launches) & set(INSTANCES[file])


@pytest.mark.parametrize(("file", "span"), places(r"__syncthreads\(\)"))
def test_each_missing_barrier(run_with, file, span):
    with pytest.raises(KernelFault, match="race"):
        run_with(file, edited(file, span, ""))


@pytest.mark.parametrize(("file", "span"), places(r"(?<!void )atomicAdd(?=\()"))
def test_each_addition_that_is_not_atomic(run_with, file, span):
    plain = "[](auto* address, auto value) { return (*address += value) - value; }"
    with pytest.raises(KernelFault, match="race in global memory"):
        run_with(file, edited(file, span, plain))


@pytest.mark.parametrize(
    ("file", "right", "wrong"),
    [
        ("batched_fits", "begin + batch.length;", "begin + batch.length + 1;"),
        ("batched_qr", "min(batch.rows_each, batch.total_rows", "1 + min(batch.rows_each, batch.total_rows"),
        ("countsketch", "p < end", "p <= end"),
        ("countsketch", "e < height * bands", "e <= height * bands"),
        ("fused_product", "index < rows && c < width)", "index <= rows && c < width)"),
        ("gather_rows", "i < count", "i <= count"),
        ("gaussian", "p < end", "p <= end"),
        ("gram", "e < count) read", "e <= count) read"),
        ("row_norms", "if (int(threadIdx.x) < height)", "if (int(threadIdx.x) <= height)"),
        ("sample_rows", "row < rows", "row <= rows"),
    ],
)
def test_an_index_one_past_the_end(run_with, file, right, wrong):
    with pytest.raises(KernelFault, match="out of bounds"):
        run_with(file, SOURCES[file].replace(right, wrong))


def test_a_lane_that_skips_a_shuffle(run_with):
    with pytest.raises(KernelFault, match="divergence"):
        run_with(
            "row_norms",
            SOURCES["row_norms"].replace("double norm = 0;\n", "double norm = 0; if (threadIdx.x == 5) return;\n"),
        )
