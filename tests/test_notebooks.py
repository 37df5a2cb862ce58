"""The notebooks run, at a small size, and are committed with their plots."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
#: These need PyTorch, and stay on the CPU.
WITH_TORCH = {"learned_weights"}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]


def run(path, data, pythonpath=()):
    """The cells are plain Python, so no Jupyter is needed. Returns what they print."""
    code = "\n".join("".join(cell["source"]) for cell in code_cells(path))
    settings = {"FTLS_SMALL": "1", "FTLS_DATA": str(data), "MPLBACKEND": "agg", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [
            sys.executable,
            "-X",
            "utf8",
            "-c",
            code + "\nfor number in plt.get_fignums(): plt.figure(number).canvas.draw()",
        ],
        cwd=path.parent,
        env=os.environ | settings | {"PYTHONPATH": os.pathsep.join(map(str, pythonpath))},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@each_notebook
def test_runs_with_no_data(path, tmp_path):
    if path.stem in WITH_TORCH and not importlib.util.find_spec("torch"):
        pytest.skip("needs PyTorch")
    assert "Running on" in run(path, tmp_path)


def test_the_experiments_use_the_uci_files(public_data):
    assert "left out" not in run(ROOT / "notebooks" / "experiments.ipynb", public_data)


@pytest.mark.emulated
@pytest.mark.parametrize(
    "path", [path for path in NOTEBOOKS if path.stem not in WITH_TORCH], ids=lambda path: path.stem
)
def test_runs_on_a_gpu(path, tmp_path):
    assert "Running on an NVIDIA GPU" in run(path, tmp_path, [ROOT / "tests" / "cuda" / "standin", ROOT])


@each_notebook
def test_is_committed_with_its_outputs(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"]
