"""The emulator catches each kind of bug that it is trusted to catch. The bugs are planted in the real kernels."""

import re

import numpy as np
import pytest
import scipy.sparse

import ftls_gpu as ft
from ftls_gpu._backends.cuda.launching import kernel_files
from ftls_gpu._inputs.door import problem_of
from ftls_gpu._passes.adjustment import Adjustment
from ftls_gpu._passes.hashing import Gaussian, SparseSign
from tests.cuda import emulator
from tests.cuda.emulator import KernelFault
from tests.cuda.instances import INSTANCES
from tests.harness import Cuda
from tests.pass_checks import matrices

pytestmark = pytest.mark.emulated

CUDA = Cuda("emulated")
SOURCES = {file: kernel_files.source(file) for file in INSTANCES}


def places(pattern):
    """Each place in the kernels' files once. A header that several include is tried with one of them."""
    found = {}
    for file in sorted(SOURCES, key=lambda file: (file != "sum_parts", file != "gram")):
        source = SOURCES[file]
        for match in re.finditer(pattern, source):
            *_, directive = re.finditer(r'#line (\d+) "(.+)"\n', source[: match.start()])
            line = int(directive[1]) + source.count("\n", directive.end(), match.start())
            found.setdefault(f"{directive[2]}:{line}", (file, match.span()))
    return [pytest.param(*place, id=name) for name, place in found.items()]


def stacks(*shapes):
    for shape in shapes:
        ft.batched_qr(CUDA.put(np.random.default_rng(0).random(shape)))


CALLS = {
    "batched_fits": lambda passes, V: ft.fit_plane(CUDA.put(np.random.default_rng(0).random((3, 37, 3)))),
    "batched_qr": lambda passes, V: stacks((2, 300, 40), (2, 7, 40)),
    "column_norms": lambda passes, V: passes.column_norms(),
    "countsketch": lambda passes, V: passes.sketch(SparseSign(16, 2, 0)),
    "fused_product": lambda passes, V: passes.product(V),
    "gather_rows": lambda passes, V: passes.joined(),
    "gaussian": lambda passes, V: passes.sketch(Gaussian(5, 0)),
    "gram": lambda passes, V: passes.gram(),
    "row_norms": lambda passes, V: passes.row_norms(V),
    "sample_rows": lambda passes, V: passes.top_rows(V, 100, 0),
    "small_qr": lambda passes, V: stacks((70, 9, 3)),
    "sum_parts": lambda passes, V: passes.column_norms(),
}


@pytest.fixture
def run_with(machine, monkeypatch):
    def run(file, source):
        """Run a file's kernels from this source, with several tiles to a block."""
        monkeypatch.setattr(kernel_files, "source", (SOURCES | {file: source}).get)
        machine.checked = True
        A, B = matrices(8301, 20, 1, 0.1)
        for stored in (A, scipy.sparse.csr_array(A)):
            weighted = Adjustment(CUDA.put(np.ones((8301, 1))), np.zeros(21), np.ones(21))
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
        ("batched_fits", ": batch.length;", ": batch.length + 1;"),
        ("batched_qr", "= min(batch.rows_each, batch.total_rows", "= 1 + min(batch.rows_each, batch.total_rows"),
        ("column_norms", "p < end", "p <= end"),
        ("countsketch", "p < end", "p <= end"),
        ("countsketch", "i < height; i += blockDim.x)\n#", "i <= height; i += blockDim.x)\n#"),
        ("fused_product", "index < rows && c < width)", "index <= rows && c < width)"),
        ("gather_rows", "i < count", "i <= count"),
        ("gather_rows", "row < rows) out", "row <= rows) out"),
        ("gaussian", "p < end", "p <= end"),
        ("gram", "rest > 0 ? load", "rest >= 0 ? load"),
        ("row_norms", "lane < 2 && row < rows", "lane < 2 && row <= rows"),
        ("sample_rows", "row < rows", "row <= rows"),
        ("small_qr", "t < count", "t <= count"),
        ("sum_parts", "part < count", "part <= count"),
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


def test_a_vector_that_is_not_aligned(machine, monkeypatch):
    monkeypatch.setattr("ftls_gpu._backends.cuda.batched._are_packed", lambda stacks: True)
    machine.checked = True
    with pytest.raises(KernelFault, match="misaligned"):
        ft.fit_plane(CUDA.put(np.random.default_rng(0).random((4, 9, 3))))


def evaluated(expression, *numbers, checked):
    """An expression in x[0], x[1], ..., as a kernel computes it."""
    source = "extern __shared__ double shared[];\n__global__ void f(double* x) { if (!threadIdx.x) x[0] = %s; }"
    x = np.array(numbers)
    bounds = [np.lib.array_utils.byte_bounds(x)]
    emulator.kernel(source % expression, "f", checked).run(1, 32, 0, [np.uint64(x.ctypes.data).tobytes()], bounds, 0)
    return x[0]


@pytest.mark.parametrize("checked", [False, True])
@pytest.mark.skipif(not emulator.FUSES, reason="this processor has no fused multiply-add")
def test_a_product_and_a_sum_are_rounded_once(checked):
    near_one = (1 + 2.0**-30, 1 - 2.0**-30, 1.0)
    assert evaluated("x[0] * x[1] - x[2]", *near_one, checked=checked) == -(2.0**-60)


@pytest.mark.parametrize("function", ["min", "max"])
def test_a_nan_gives_way_to_a_number(function):
    expression = f"{function}(x[0], x[1])"
    assert evaluated(expression, np.nan, 2.0, checked=False) == evaluated(expression, 2.0, np.nan, checked=False) == 2
    assert evaluated(expression, 1.0, 2.0, checked=False) == {"min": 1, "max": 2}[function]
