"""Right answers from LAPACK, and the promises stated against them. Nothing here uses the library."""

import numpy as np
import scipy.sparse


def widened(array):
    array = array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def joined(A, B):
    return np.column_stack([widened(A), widened(B)])


def spanning_basis(x):
    """An orthonormal basis of [X; −I]."""
    x = widened(x).reshape(x.shape[0], -1)
    stacked = np.vstack([x, -np.eye(x.shape[1])])
    order = np.argsort(-np.abs(stacked).max(axis=1))
    return np.linalg.qr(stacked[order])[0][np.argsort(order)]


class Oracle:
    def __init__(self, A, B):
        self.C = joined(A, B)
        self.n = widened(A).reshape(len(self.C), -1).shape[1]
        self.k = self.C.shape[1]
        r = np.linalg.qr(self.C, mode="r")
        _, values, right = np.linalg.svd(r)
        self.values = np.pad(values, (0, self.k - len(values)))
        self.vectors = right.conj().T
        self.total = float(np.sum(self.values**2))

    def optimum(self, rank=None):
        return float(np.sum(self.values[self.n if rank is None else rank :] ** 2))

    def x(self, rank=None):
        dropped = self.vectors[:, self.n if rank is None else rank :]
        return -dropped[: self.n] @ np.linalg.pinv(dropped[self.n :])

    def cost(self, x):
        return float(np.linalg.norm(self.C @ spanning_basis(x)) ** 2)

    def sine(self, x, rank):
        """Of the angle between [X; −I] and the last k − rank right singular vectors."""
        return np.linalg.norm(self.vectors[:, :rank].conj().T @ spanning_basis(x), 2) if rank else 0.0

    def check_cost(self, fit):
        x = np.asarray(fit.x)
        roundoff, floor = np.finfo(x.dtype).eps / 2, 1e-3 if _single(x) else 1e-8
        tolerance = floor + 100 * roundoff * self.values[0] / max(self.values[self.n], 1e-300)
        true = self.cost(x)
        # The oracle's own residuals are rounded too.
        noise = self.k * 2.0**-106 * self.total
        assert fit.cost >= 0
        assert abs(fit.cost - true) <= min(tolerance, 1e6) * (true + noise), f"cost {fit.cost}, not {true}"

    def check_exact(self, fit):
        """The promise of `tls`."""
        x, rank = np.asarray(fit.x), fit.rank
        roundoff, floor = np.finfo(x.dtype).eps / 2, 1e-5 if _single(x) else 1e-10
        gap = self.values[rank - 1] - self.values[rank]
        allowed = max(floor, 100 * roundoff * self.values[0] / gap) if gap > 0 else np.inf
        sine = self.sine(x, rank)
        assert sine <= allowed, f"sine {sine:.2e} > {allowed:.2e} by {fit.method}"
        self.check_cost(fit)

    def within_bound(self, fit, eps):
        """The promise of `ftls`, for a fit that was not truncated."""
        x = np.asarray(fit.x)
        return self.cost(x) <= (1 + eps) * self.optimum() + (1e-10 if _single(x) else 1e-20) * self.total


def _single(x):
    return np.finfo(x.dtype).bits == 32
