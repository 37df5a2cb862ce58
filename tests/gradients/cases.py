"""Functions of a framework's arrays that go through a fit, each with its arguments on the host."""

import numpy as np

import ftls_gpu as ft
from tests.batched.checks import planted

RNG = np.random.default_rng(0)
(A, B), (A2, B2) = planted((2, 9), 2), planted((2, 9), 2, 2)
WEIGHTS, STD = RNG.uniform(0.5, 2, (2, 9)), RNG.uniform(0.08, 0.12, (2, 9, 4))
POINTS = RNG.normal(size=(12, 3)) * [1, 0.7, 0.1]
NEAR = [[0, 1, 2, 3, 4, 5], [3, 7, 8, 9, -1, 12], [11, 10, 0, 6, 2, 2]]
# A regular hexagon with a ripple: its two spreads within the plane are equal.
ROUND = np.array([[np.cos(t), np.sin(t), 0.1 * np.cos(3 * t)] for t in np.arange(6) * np.pi / 3])
LABELS = np.array([1, 0, 0, 1, 0, 0, 1, 0, 0, 1, 0, 0])
COVARIANCE = [[1.0, 0.3, 0.2], [0.3, 2.0, -0.4], [0.2, -0.4, 1.5]]
FAR = {"fit_intercept": True}


def one(A, B, **options):
    fit = ft.tls(A, B, **options)
    return fit.x, fit.intercept, fit.predict(A), fit.residuals(A, B)


def many(A, B, **options):
    fits = ft.batched_tls(A, B, **options)
    rows, labels = slice(options.get("window", 1) - 1, None), {"groups": options.get("groups")}
    applied = fits.predict(A[rows], **labels), fits.residuals(A[rows], B[rows], **labels)
    return fits.x, fits.intercept, fits.cost, fits.residual_variance, *applied


def planes(points, **options):
    found = ft.fit_plane(points, **options)
    return found.normal, found.centroid, found.cost, found.spread[..., -1], found.distance(points[:1])


def beside(index, points):
    return points.new_tensor(index).long() if hasattr(points, "new_tensor") else index


def spoiled(B):
    return B + 50.0 * (np.arange(B.shape[-1]) == 2)


#: Those that also run under a trace.
STACKS = {
    "plain": (many, A, B),
    "weights": (lambda a, b, w: many(a, b, weights=w, **FAR), A + 5, B, WEIGHTS),
    "a shared A": (lambda a, b: many(a, b, **FAR), A[0], B[:1] + 0.1 * B),
    "errors of columns": (lambda a, b, s: many(a, b, noise_std=s, exact_columns=[1], **FAR), A, B, STD[0, 0, :3]),
    "two responses": (lambda a, b, w: many(a, b, weights=w, noise_std=[1, 0, 2, 3], **FAR), A2, B2, WEIGHTS),
    "correlated errors": (lambda a, b: many(a, b, noise_cov=COVARIANCE), A, B),
    "errors by entry": (lambda a, b, s, w: many(a, b, noise_std=s, weights=w, **FAR), A, B, STD[..., :3], WEIGHTS),
    "a line's errors": (lambda a, b, s: many(a, b, noise_std=s), *planted((2, 9), 1), STD[..., :2]),
    "planes": (lambda p, w: planes(p, weights=w, viewpoint=[0, 0, -9]), POINTS.reshape(2, 6, 3), WEIGHTS[:, :6]),
    "axes": (lambda p: (ft.fit_plane(p).axes, ft.fit_plane(p).spread), POINTS),
    "neighbours": (lambda p, w: planes(p, neighbors=beside(NEAR, p), weights=w), POINTS, WEIGHTS.ravel()[:12]),
    "a round patch": (planes, ROUND),
    "a round regression": (lambda p: many(p[:, :2], p[:, 2], **FAR), ROUND),
}
OTHERS = {
    "one": (one, A[0], B[0]),
    "one line": (lambda a, b, s: one(a, b, noise_std=s, **FAR), A[0, :, 0], B[0], STD[0, 0, :2]),
    "one, weighted": (lambda a, b, w: one(a, b, weights=w, exact_columns=[0], **FAR), A2[0], B2[0], WEIGHTS[0]),
    "one, of weights alone": (lambda w: one(A[0], B[0], weights=w, **FAR), WEIGHTS[0]),
    "one, by entry": (lambda a, b, s: one(a, b, noise_std=s, **FAR), A[0], B[0], STD[0, :, :3]),
    "one, two responses by entry": (lambda a, b, s: one(a, b, noise_std=s, **FAR), A2[0], B2[0], STD[0]),
    "one, by a covariance": (lambda a, root: one(a, B[0], noise_cov=root @ root.T), A[0], np.array(COVARIANCE)),
    "one, robust": (lambda a, b: one(a, b, threshold=0.5, **FAR), A[0], spoiled(B[0])),
    "groups": (lambda p: many(p[:, :1], p[:, 2], groups=LABELS, **FAR), POINTS),
    "windows": (lambda a, b, w: many(a, b, window=6, weights=w, **FAR), A[0], B[0], WEIGHTS[0]),
    "windows in groups": (lambda p: (ft.batched_tls(p[:, 0], p[:, 2], window=3, groups=LABELS).x[6:],), POINTS),
    "robust": (lambda a, b: many(a, b, threshold=0.5), A, spoiled(B)),
    "robust groups": (
        lambda a, b: many(a, b, threshold=0.5, groups=np.arange(18) // 9),
        A.reshape(18, 2),
        spoiled(B).ravel(),
    ),
    "ragged": (lambda p: planes(p, neighbors=[[0, 1, 2, 3], list(range(12))]), POINTS),
}
CASES = STACKS | OTHERS
