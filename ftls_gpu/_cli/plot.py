"""The picture that ``ftls solve --plot`` draws: the fit, and its residuals."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from ftls_gpu import TLSResult
from ftls_gpu._backends.matrices import computed, dense
from ftls_gpu._numerics.linalg import Array, to_numpy

from .dataset import Dataset

_MAX_POINTS, _MAX_RESPONSES = 5000, 4
_FORMATS = (".png", ".svg", ".pdf", ".jpg")


def check(path: str) -> None:
    """Before the read, which may be long."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot needs the name of a file that ends in {', '.join(_FORMATS)}; got {path!r}")
    if not Path(path).parent.is_dir():
        raise ValueError(f"--plot: there is no folder {Path(path).parent}")
    if not importlib.util.find_spec("matplotlib"):
        raise ValueError("--plot needs matplotlib; in a clone, pip install '.[plot]'")


def save(path: str, data: Dataset, fit: TLSResult) -> None:
    from matplotlib.figure import Figure

    (m, n), step = data.A.shape, -(-data.A.shape[0] // _MAX_POINTS)
    A, B = computed(data.A[::step]), dense(computed(data.B[::step])).real
    x, intercept = to_numpy(fit.x).reshape(n, -1), to_numpy(fit.intercept).reshape(-1)
    errors: Any = data.model.get("noise_std")
    errors = computed(errors[::step]) if getattr(errors, "ndim", 0) == 2 else None
    fitted, shown = (A @ x + intercept).real, min(x.shape[1], _MAX_RESPONSES)
    figure = Figure(figsize=(10, 0.4 + 3.8 * shown), layout="constrained")
    for j, (left, right) in enumerate(figure.subplots(shown, 2, squeeze=False)):
        name = data.responses[j]
        across, label = (dense(A)[:, 0].real, data.predictors[0]) if n == 1 else (fitted[:, j], f"fitted {name}")
        if errors is not None:
            left.errorbar(across, B[:, j], errors[:, -1], errors[:, 0] if n == 1 else None, "none", ecolor="#b0bec5")
        ends = [np.argmin(across), np.argmax(across)]
        _panel(left, across, B[:, j], (across[ends], fitted[ends, j]), label, name)
        _panel(right, across, B[:, j] - fitted[:, j], (across[ends], np.zeros(2)), label, f"{name} less the fit")
    notes = [f"{len(B):,} of {m:,} rows"] * (step > 1) + [f"{shown} of {x.shape[1]} responses"] * (shown < x.shape[1])
    figure.suptitle(", ".join(["Total least squares", *notes, *["real parts"] * (x.dtype.kind == "c")]))
    figure.savefig(path, dpi=110)


def _panel(axes: Any, across: Array, up: Array, line: tuple[Array, Array], below: str, beside: str) -> None:
    axes.plot(across, up, ".", markersize=7 if len(up) < 300 else 2, color="#37474f")
    axes.plot(*line, color="#1565c0")
    # A name such as $x$ is not a formula.
    axes.set_xlabel(below, parse_math=False)
    axes.set_ylabel(beside, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
