"""The pictures that ``ftls solve --plot`` draws: one fit with its residuals, or the coefficients of many."""

import importlib.util
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ftls_gpu import TLSResult
from ftls_gpu._common.matrices import Array, Matrix, computed, dense, namespace, to_numpy
from ftls_gpu._files import writing
from ftls_gpu._files.escaping import printable

from . import plot_outliers
from .dataset import Dataset
from .many import Fits, as_text
from .output import brought_back, on_host

_MAX_POINTS, _MAX_ERRORS, _MAX_PANELS, _MAX_LABELS, _MAX_NAME = 5000, 500, 4, 40, 60
#: So many outliers are drawn besides the evenly spaced rows.
_MAX_OUTLIERS = 500
#: Matplotlib has ten colours for lines.
_MAX_GROUPS, _MAX_ROW_LABELS = 10, 6
_FORMATS = (".png", ".svg", ".pdf", ".jpg")
_POINT, _ERROR, _FIT = "#37474f", "#90a4ae", "#1565c0"


def check(path: str, inputs: Sequence[str]) -> None:
    """Refuse a picture that cannot be written. This runs before the read, which may be long."""
    writing.check_target("--plot", path, _FORMATS, inputs)
    if not importlib.util.find_spec("matplotlib"):
        raise ValueError("--plot needs matplotlib; in a clone, pip install '.[plot]'")


def save(path: str, data: Dataset, fit: TLSResult, fitted_A: Matrix, fitted_B: Matrix) -> None:
    """Draw one fit and its residuals. ``fitted_A`` and ``fitted_B`` are the fitted arrays, which may be on a GPU."""
    from matplotlib.figure import Figure

    (m, n), d = data.A.shape, len(data.responses)
    outliers = None if fit.inliers is None else data.outliers(fit.inliers)
    rows, shown = _drawn_rows(m, outliers), min(d, _MAX_PANELS)
    is_outlier = np.zeros(len(rows), bool) if outliers is None else outliers[rows]
    A, B, kept = computed(data.A[rows]), on_host(data.B[rows]).real, ~is_outlier
    x, intercept = to_numpy(fit.x).reshape(n, d), to_numpy(fit.intercept).reshape(d)
    fitted, is_real = (A @ x + intercept).real, x.dtype.kind != "c"
    has_errors = any(data.model.get(name) is not None for name in ("noise_std", "noise_cov", "weights"))
    # A threshold limits the distance from the fit, and not the height above it.
    as_distances, is_signed = outliers is not None or (has_errors and is_real), outliers is None or (d == 1 and is_real)
    residuals = on_host(brought_back(fit.residuals(fitted_A, fitted_B))[rows]) if as_distances else B - fitted
    if not is_signed:
        residuals = np.tile(np.linalg.norm(residuals, axis=1, keepdims=True), d)
    distance = "distance from the fit" + (
        ",\nover its error and scatter" if fit.scatter else ", over its error" * has_errors
    )
    figure = Figure(figsize=(10, 0.4 + 3.8 * shown), layout="constrained")
    for j, (left, right) in enumerate(figure.subplots(shown, 2, squeeze=False)):
        name = _shown(data.responses[j])
        across, label = (
            (dense(A)[:, 0].real, _shown(data.predictors[0])) if n == 1 else (fitted[:, j], f"fitted {name}")
        )
        if len(B) <= _MAX_ERRORS and (covariances := _covariances(data, rows, [0, n + j])) is not None:
            _draw_errors(left, across[kept], B[kept, j], covariances[kept], both=n == 1)
        for axes, up in (left, B[:, j]), (right, residuals[:, j]):
            axes.plot(across[kept], up[kept], ".", markersize=5 if len(up) < 300 else 2, color=_POINT, zorder=3)
        _draw_fit(left, None if as_distances else right, data, fit, across[kept], j)
        right.axhline(0, color=_FIT, linewidth=1.2)
        if fit.threshold is not None:
            plot_outliers.mark(left, across, B[:, j], is_outlier)
            plot_outliers.mark(right, across, residuals[:, j], is_outlier, fit.threshold)
            plot_outliers.draw_threshold(right, fit.threshold, is_signed)
        elif len(left.get_legend_handles_labels()[0]) > 1:
            rises = n > 1 or x[0, j].real >= 0
            left.legend(frameon=False, fontsize="small", loc="upper left" if rises else "upper right")
        _label(left, label, name)
        _label(right, label, distance if as_distances else f"{name} less the fit")
    notes = [f"{len(B):,} of {m:,} rows"] * (len(B) < m) + [f"{shown} of {d} responses"] * (shown < d)
    if outliers is not None:
        notes.insert(0, f"{(count := outliers.sum()):,} outlier{'s' * int(count != 1)}")
        _legend_below(figure)
    _write(figure, path, [*notes, *["real parts"] * (not is_real)])


def _drawn_rows(m: int, outliers: Array | None) -> Array:
    """Choose evenly spaced rows; and some outliers besides, as those rows would miss rare ones."""

    def spaced(count: int, most: int) -> Array:
        return np.arange(0, count, max(-(-count // most), 1))

    if outliers is None:
        return spaced(m, _MAX_POINTS)
    places = np.flatnonzero(outliers)
    # The first row that is no outlier ensures that the fit has a range to be drawn over.
    return np.unique([*spaced(m, _MAX_POINTS), *places[spaced(len(places), _MAX_OUTLIERS)], outliers.argmin()])


def _draw_fit(axes: Any, of_heights: Any, data: Dataset, fit: TLSResult, across: Array, j: int) -> None:
    """Draw the fit of response ``j`` over the range of ``across``, with its band and any scatter.

    ``of_heights`` is a panel of heights above the fit, which gets the band too; or None.
    """
    n, grid = len(data.predictors), np.linspace(across.min(), across.max(), 200)
    slope, intercept = to_numpy(fit.x).ravel()[j], to_numpy(fit.intercept).ravel()[j]
    heights, is_real = (grid * slope + intercept).real if n == 1 else grid, slope.dtype.kind != "c"
    if n > 1 or is_real:
        axes.plot(grid, heights, color=_FIT, linewidth=1.2, label="fit")
    if fit.scatter:
        lines = axes.plot(grid, heights[:, None] + [-fit.scatter, fit.scatter], ":", color=_FIT, linewidth=1)
        lines[0].set_label(f"intrinsic scatter, ±{fit.scatter:.3g}")
    if n == 1 and is_real and (reach := _band(fit, data, grid)) is not None:
        style = {"color": _FIT, "alpha": 0.18, "linewidth": 0, "label": "95% confidence band"}
        axes.fill_between(grid, heights - reach[:, j], heights + reach[:, j], **style)
        if of_heights:
            of_heights.fill_between(grid, -reach[:, j], reach[:, j], **style)


def _legend_below(figure: Any) -> None:
    """Put one legend under all the panels, as outliers may lie in any corner of them."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    place = {"loc": "outside lower center", "ncols": len(entries), "columnspacing": 1.2, "handletextpad": 0.5}
    figure.legend(entries.values(), entries, frameon=False, fontsize="small", **place)


def _covariances(data: Dataset, rows: Array, pair: list[int]) -> Array | None:
    """The (rows, 2, 2) error covariances of a ``pair`` of columns of [A B], in these ``rows``; or None."""
    std, covariance, weights = data.model["noise_std"], data.model["noise_cov"], data.model.get("weights")
    m, k = data.A.shape[0], len(data.predictors) + len(data.responses)
    if isinstance(weights, str) or (std is None and covariance is None):  # Proportional errors have no stated size.
        return None
    if std is not None:
        std = computed(std[rows]) if getattr(std, "ndim", 0) == 2 else np.tile(std, (len(rows), 1))
        found = std[:, pair, None] ** 2 * np.eye(2)
    elif np.shape(covariance) == (k, k) or np.ndim(covariance) == 3:
        found = np.broadcast_to(np.real(covariance), (m, k, k))[rows][:, pair][:, :, pair]
    else:  # The covariance is across rows, and ordered column after column.
        places = rows[:, None] + m * np.array(pair)
        found = np.real(covariance)[places[:, :, None], places[:, None, :]]
    if 0 in data.model["exact_columns"]:
        found = found * [[0, 0], [0, 1]]
    if weights is not None:
        weights = computed(weights[rows])
        found = found / np.where(weights > 0, weights, np.inf)[:, None, None]
    return found


def _draw_errors(axes: Any, across: Array, up: Array, covariances: Array, both: bool) -> None:
    """Draw bars of one standard deviation; or, if the errors are correlated, ellipses that reach as far."""
    from matplotlib.collections import PolyCollection

    if not both or not covariances[:, 0, 1].any():
        sideways, upward = np.sqrt(covariances[:, 0, 0]), np.sqrt(covariances[:, 1, 1])
        style = {"ecolor": _ERROR, "elinewidth": 1, "label": "errors (1σ)"}
        axes.errorbar(across, up, upward, sideways if both else None, "none", **style)
        return
    variances, directions = np.linalg.eigh(covariances)
    angles = np.linspace(0, 2 * np.pi, 60)
    outlines = directions * np.sqrt(variances.clip(0))[:, None, :] @ np.array([np.cos(angles), np.sin(angles)])
    outlines = outlines.swapaxes(1, 2) + np.column_stack([across, up])[:, None, :]
    axes.add_collection(PolyCollection(list(outlines), facecolor="#cfd8dc80", edgecolor=_ERROR, label="errors (1σ)"))


def _band(fit: TLSResult, data: Dataset, grid: Array) -> Array | None:
    """Half the height of the fit's 95% confidence band at each point of ``grid``, for each response."""
    import scipy.special

    if not hasattr(fit, "stderr"):
        return None
    trusts_errors = data.model.get("absolute_noise") or fit.scatter is not None
    freedom = np.inf if trusts_errors else data.freedom(data.used_rows(fit.inliers), fit.rank)
    return scipy.special.stdtrit(freedom, 0.975) * on_host(fit.predict_stderr(namespace(fit.x).asarray(grid)))


def save_many(path: str, fits: Fits) -> None:
    """Draw a panel for each parameter, with its value and 95% interval in each fit."""
    from matplotlib.figure import Figure

    count, shown, is_real = len(fits.values), min(len(fits.names), _MAX_PANELS), fits.values.dtype.kind != "c"
    figure = Figure(figsize=(10, 1.2 + 2.4 * shown), layout="constrained")
    panels = figure.subplots(shown, 1, sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, fits.names, strict=False):
        _label(axes, "", _shown(name))
    drawn, notes = (_draw_by_row if fits.by_row else _draw_by_fit)(panels, fits, fits.intervals())
    notes.insert(0, f"{drawn:,} of " * (drawn < count) + f"{count:,} fits with 95% intervals")
    notes += [f"{shown} of {len(fits.names)} parameters"] * (shown < len(fits.names))
    _write(figure, path, notes + ["real parts"] * (not is_real))


def _draw_by_fit(panels: Any, fits: Fits, intervals: Array) -> tuple[int, list[str]]:
    """Draw a point for each group, or a line through plain windows. Return how many fits are drawn, and no notes."""
    (key, labels), count = fits.key_columns()[0], len(fits.values)
    step = -(-count // _MAX_POINTS)
    places = (labels if fits.labels is None else np.arange(1, count + 1))[::step]
    values, intervals = fits.values.real[::step], intervals[::step]
    for j, axes in enumerate(panels):
        if fits.labels is None:
            axes.fill_between(places, *intervals[:, j].T, color=_FIT, alpha=0.18, linewidth=0)
            axes.plot(places, values[:, j], "-" if count > 1 else ".", color=_FIT)
        else:
            axes.vlines(places, *intervals[:, j].T, color=_ERROR)
            axes.plot(places, values[:, j], "o", markersize=5 if count < 100 else 1.5, color=_FIT)
    if fits.labels is not None:
        every = -(-count // _MAX_LABELS)
        texts = [_shown(str(label), 20) for label in labels[::every]]
        upright = sum(map(len, texts)) > 80
        axes.set_xticks(range(1, count + 1, every), texts, parse_math=False, rotation=90 * upright)
    axes.set_xlabel("first row of the window" if fits.labels is None else _shown(key), parse_math=False)
    return len(places), []


def _draw_by_row(panels: Any, fits: Fits, intervals: Array) -> tuple[int, list[str]]:
    """Draw each fit at the end of its window, a line for each group. Return how many fits are drawn, and any notes."""
    groups = np.zeros(len(fits.values)) if fits.labels is None else fits.labels
    names, numbers = np.unique(groups, return_inverse=True)
    across, drawn, lines = _window_ends(panels[-1], fits), 0, []
    for number in range(min(len(names), _MAX_GROUPS)):
        rows = np.flatnonzero(numbers == number)
        rows = rows[:: -(-len(rows) // _MAX_POINTS)]
        color, drawn = _FIT if fits.labels is None else f"C{number}", drawn + len(rows)
        for j, axes in enumerate(panels):
            # A fit holds until the next one. A sloping line would show it before its last row.
            axes.fill_between(across[rows], *intervals[rows, j].T, step="post", color=color, alpha=0.18, linewidth=0)
            (line,) = axes.step(across[rows], fits.values.real[rows, j], ".-", where="post", markersize=2, color=color)
        lines.append(line)
    if fits.data.groups:
        texts = [_shown(str(name), 20) for name in names[:_MAX_GROUPS]]
        place = {"loc": "outside right center", "frameon": False}
        legend = panels[0].figure.legend(lines, texts, title=_shown(fits.data.groups.name, 20), **place)
        for text in (legend.get_title(), *legend.get_texts()):
            text.set_parse_math(False)
    return drawn, [f"{_MAX_GROUPS} of {len(names):,} groups"] * (len(names) > _MAX_GROUPS)


def _window_ends(axes: Any, fits: Fits) -> Array:
    """Label the horizontal axis with the times, labels or numbers of the rows, and return each row's place on it."""
    from matplotlib.dates import ConciseDateFormatter

    across, name = fits.own_rows(), "row"
    if times := fits.data.times:
        across, name = times.values, _shown(times.name) + " (UTC)" * times.in_utc
        if across.dtype.kind == "m":
            across, name = across / np.timedelta64(1, "h"), f"{name} (hours)"
        elif across.dtype.kind == "M":
            axes.xaxis.update_units(across)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif labels := fits.data.row_labels:
        ticks = np.unique(np.linspace(0, len(across) - 1, _MAX_ROW_LABELS).astype(int))
        cells = as_text(labels.values.take(ticks))
        texts = [f"{row}\n{_shown(cell or '', 20)}" for row, cell in zip(across[ticks], cells, strict=True)]
        axes.set_xticks(across[ticks], texts, parse_math=False)
        name = f"row and {_shown(labels.name)}"
    axes.set_xlabel(f"{name} at the end of the window", parse_math=False)
    return across


def _shown(name: str, most: int = _MAX_NAME) -> str:
    name = printable(name)
    return name if len(name) <= most else name[: most - 1] + "…"


def _label(axes: Any, below: str, beside: str) -> None:
    # A name such as $x$ is not a formula.
    axes.set_xlabel(below, parse_math=False)
    axes.set_ylabel(beside, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def _write(figure: Any, path: str, notes: list[str]) -> None:
    figure.suptitle(", ".join(["Total least squares", *notes]))
    with writing.replacing(path) as draft, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # Matplotlib warns once for each character that its font lacks.
        figure.savefig(draft, dpi=110)
    if caught:
        warnings.warn(f"{path}: {caught[0].message}", stacklevel=1)
