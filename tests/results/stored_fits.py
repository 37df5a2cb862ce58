"""Fits that between them hold every kind of stored object.

Run as a script on a release, this writes that release's pickle of them, with what they gave there:
``python tests/results/stored_fits.py FILE``. ``pickles/format1.pkl`` is from commit 0c9ea3e.
"""

import pickle
import sys
import warnings

import numpy as np
import scipy.sparse

import ftls_gpu as ft
from ftls_gpu.sklearn import TLSRegressor

TIMES = np.arange(12.0)[:, None]
A = np.sin(TIMES * [1.0, 2.3]) + 2
b = A @ [1.0, -2.0] + 0.1 * np.cos(5 * TIMES[:, 0]) + 3
MEMBERS = (
    "x",
    "intercept",
    "cost",
    "objective",
    "rank",
    "residual_variance",
    "stderr",
    "intercept_stderr",
    "covariance",
    "inliers",
    "threshold",
    "scatter",
    "scatter_interval",
)


def fits():
    read = ft.tls(A, b, fit_intercept=True, method="gram")
    assert read.stderr.all()  # What this caches is stored too.
    with warnings.catch_warnings(action="ignore"):
        return {
            "plain": ft.tls(A, b),
            "read": read,
            "single": ft.tls(np.float32(A), np.float32(b), fit_intercept=True),
            "lam": ft.tls(A, b, lam=0.1),
            "sparse": ft.tls(scipy.sparse.csr_array(A), b, fit_intercept=True, exact_columns=[0]),
            "correlated": ft.tls(A, b, noise_cov=np.eye(3) + 0.3, weights=1 + TIMES[:, 0]),
            "entries": ft.tls(A, b, noise_std=0.1 + np.cos(TIMES * [1, 2, 3]) ** 2 / 9, fit_intercept=True),
            "sketched": ft.ftls(A, b, sketch_size=6, rng=0),
            "truncated": ft.tls(A * [1, 0], b),
            "robust": ft.tls(A, b + 9 * (TIMES[:, 0] == 4), fit_intercept=True, robust=True, nan_policy="omit"),
            "scatter": ft.tls(A, b, fit_intercept=True, noise_std=[0.01, 0.01, 0.02], intrinsic_scatter=True),
            "regressor": TLSRegressor(noise_std=[1, 2, 3]).fit(A, b),
        }


def answers(fit):
    found = {"predict": fit.predict(A)}
    fit = getattr(fit, "result_", fit)
    found |= {name: value for name in MEMBERS if (value := getattr(fit, name, None)) is not None}
    return found | {"corrected": np.column_stack(fit.corrected(A, b))}


if __name__ == "__main__":
    made = fits()
    stored = {name: [pickle.dumps(fit, protocol) for protocol in (0, 5)] for name, fit in made.items()}
    with open(sys.argv[1], "wb") as file:
        pickle.dump({name: (stored[name], answers(fit)) for name, fit in made.items()}, file)
