"""What a robust fit adds to its picture: marks for the outliers, and the threshold."""

from typing import Any

import numpy as np

from ftls_gpu._common.matrices import Array

_OUTLIER = "#d84315"
#: A panel reaches at most this many times the inliers' range beyond them, so that they stay readable.
_REACH = 3


def mark(axes: Any, across: Array, up: Array, is_outlier: Array, threshold: float = 0.0) -> None:
    """Draw the outliers among these points. One that is far from the inliers is drawn at the edge of the panel.

    In a panel of distances, the inliers' range counts as reaching the ``threshold`` on each side.
    """
    sideways, upward = across[~is_outlier], np.array([-threshold, threshold]) if threshold else up[~is_outlier]
    points = np.array([across[is_outlier], up[is_outlier]])
    drawn = np.array([_within_reach(points[0], sideways), _within_reach(points[1], upward)])
    is_far, size = (drawn != points).any(axis=0), 5 if len(up) < 300 else 3
    for chosen, marker, label in (~is_far, "x", "outliers"), (is_far, "D", "outliers beyond the edge"):
        if chosen.any():
            style = {"color": _OUTLIER, "markersize": size, "markerfacecolor": "none", "markeredgewidth": size / 5}
            axes.plot(*drawn[:, chosen], marker, label=label, zorder=2.5, **style)


def _within_reach(values: Array, inliers: Array) -> Array:
    reach = _REACH * np.ptp(inliers) or np.inf
    return values.clip(inliers.min() - reach, inliers.max() + reach)


def draw_threshold(axes: Any, threshold: float, is_signed: bool) -> None:
    """Draw the threshold in a panel of distances, on both sides of the fit if those have a sign."""
    style = {"color": _OUTLIER, "linestyle": "--", "linewidth": 1}
    axes.axhline(threshold, label=f"threshold, {threshold:.3g}", **style)
    if is_signed:
        axes.axhline(-threshold, **style)
