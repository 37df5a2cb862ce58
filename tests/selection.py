"""What `make test` leaves to `make test-full`, so that it stays within some five minutes on two cores."""

import hashlib
import re
from collections import Counter

#: Each takes several seconds, mostly to compile the loops for a rare type, or to start processes.
SLOW = re.compile(
    "|".join(
        [
            r"test_runs_on_a_gpu\[(experiments|sketches)",
            r"test_runs_with_no_data\[experiments",
            r"test_the_benchmarks_checks",
            r"test_runs_(on_a_gpu|with_no_data)\[gpu",
            r"no_spill\[(batched_fits|.*-all)|test_long_fits_are_read_through_nodes|test_the_minimum_is_global_when",
            r"test_memory_beyond_the_results|test_the_peers_on_a_gpu_agree",
            r"test_each_formula_covers|test_beside_thousands_of_columns",
            r"test_a_hundred_columns\[(?!tls-float(64-C-False-A100|32-C-True-T4))",
            r"test_five_hundred_columns\[(?!tls-float64-A100)",
            r"\[cpu-.*long-indices",
            r"test_storage_of_both\[cpu-.*(csr|csc)",
            r"test_sparse_b\[cpu",
            r"test_a_sparse_response_and_many_of_them\[cpu",
            r"models/test_models.py::test_single_precision\[cpu",
            r"test_the_input_is_not_copied\[csc",
            r"under_a_trace\[(?!weights)|as_large_as_the_signal\[entries|test_tls_keeps_its_promise\[[345]0-emulated",
            r"test_jax.py::test_derivatives\[(?!(weights|neighbours|one line)\])",
            r"test_under_jit_and_vmap\[(?!(True-weights|False-plain|False-neighbours)\])",
            r"test_under_torch_compile\[(?!neighbours)|nearly_collinear_columns\[True",
        ]
    )
)
#: Here a test with more cases than this is a grid of back ends, methods and shapes, and a fixed third of it runs;
#: or a sixth, if it has three times as many.
GRIDS, MANY_CASES = (
    (
        "tests/solvers/",
        "tests/sketch/",
        "tests/backends/",
        "tests/models/",
        "tests/cuda/test_backend",
        "tests/batched/",
        "tests/api/",
    ),
    20,
)


def left_out(items):
    cases = Counter(_function(item) for item in items)

    def thinned(item):
        grid = item.nodeid.startswith(GRIDS) and cases[_function(item)] > MANY_CASES and "refused" not in item.name
        share = 6 if cases[_function(item)] > 3 * MANY_CASES else 3
        # Not every other one, which could leave out a whole back end.
        return grid and hashlib.sha256(item.nodeid.encode()).digest()[0] % share != 0

    return [item for item in items if SLOW.search(item.nodeid) or thinned(item)]


def _function(item):
    return item.nodeid.partition("[")[0]
