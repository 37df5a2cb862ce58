"""What ``ftls solve --json`` prints."""

import json
from typing import Any

import numpy as np

from ftls_gpu import TLSResult
from ftls_gpu._common.matrices import Array, is_cupy, to_numpy

from .dataset import Dataset
from .many import Fits, as_text


def of_fit(fit: TLSResult, data: Dataset) -> str:
    report = {"x": _plain(fit.x), "cost": _plain(fit.cost), "rank": fit.rank, "method": fit.method}
    report |= {"device": _device(fit.x), **_members(fit, "intercept", "residual_variance")}
    report |= _members(fit, "stderr", "intercept_stderr")
    report |= {"predictors": data.predictors, "responses": data.responses}
    report |= {"rows": (rows := data.used_rows(fit.inliers)), "degrees_of_freedom": data.freedom(rows, fit.rank)}
    has_errors = "stderr" in report
    report["uncertainty"] = fit.uncertainty if has_errors else None
    report["conf_int"] = _plain(fit.conf_int()) if has_errors and fit.x.dtype.kind != "c" else None
    report |= _members(fit, "scatter", "scatter_interval", "threshold")
    if fit.inliers is not None:
        report |= {"outliers": int(data.outliers(fit.inliers).sum()), "inliers": to_numpy(fit.inliers).tolist()}
    return json.dumps(report | {name: value for name, value in _members(fit, "p_value").items() if value is not None})


def of_fits(fits: Fits) -> str:
    result = fits.result
    report = _members(result, "x", "cost", "rank") | {"method": "batched", "device": _device(result.x)}
    report |= _members(result, "intercept", "residual_variance", "stderr", "intercept_stderr")
    report |= {"predictors": fits.data.predictors, "responses": fits.data.responses}
    report |= _members(result, "rows", "status", "ok") | {"degrees_of_freedom": _plain(fits.freedom)}
    report["conf_int"] = _plain(result.conf_int()) if result.x.dtype.kind != "c" else None
    report["groups"] = None if fits.labels is None else fits.labels.tolist()
    if result.inliers is not None:
        report |= {name: _plain(values) for name, values in fits.robust_columns}
        report["inliers"] = to_numpy(result.inliers).tolist()
    if fits.by_row:
        report["row"] = fits.own_rows().tolist()
        if times := fits.data.times:
            report["time"] = as_text(times.cells) if times.values.dtype.kind in "mM" else times.values.tolist()
        if labels := fits.data.row_labels:
            report["label"] = as_text(labels.values)
    elif fits.labels is None:
        report |= {name: rows.tolist() for name, rows in fits.key_columns()}
        report |= {
            key: as_text(labels)
            for key, (_, labels) in zip(("first_label", "last_label"), fits.end_labels(), strict=False)
        }
    return json.dumps(report)


def _device(array: Array) -> str:
    return "cuda" if is_cupy(array) else "cpu"


def _members(result: Any, *names: str) -> dict[str, Any]:
    """The members of these names that the result has, as plain values."""
    return {name: _plain(value) for name in names if (value := getattr(result, name, None)) is not None}


def _plain(values: Array) -> object:
    values = np.asarray(values) if isinstance(values, float | tuple) else to_numpy(values)
    if values.dtype.kind == "c":
        return {"real": _plain(values.real), "imag": _plain(values.imag)}
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()  # JSON has no infinity.
