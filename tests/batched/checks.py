"""Running many fits on a back end, and holding each against LAPACK's SVD of its own rows."""

import warnings
from types import SimpleNamespace

import numpy as np

import ftls_gpu as ft

U = 2.0**-53


def call(backend, function, *data, **options):
    """The members of the result, on the host. What is said about fits that are not ok is tested elsewhere."""
    for name, shared in ("weights", 0), ("neighbors", 0), ("groups", 0), ("noise_std", 1), ("noise_cov", 2):
        value = options.get(name)
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.ndim > shared:
            options[name] = backend.put(value)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* fits are not ok")
        result = function(*map(backend.put, data), **options)
    members = {name: value for name, value in vars(result).items() if name[0] != "_" and value is not None}
    return SimpleNamespace(**{name: backend.get(value) for name, value in members.items()})


def planted(shape, n, d=1, noise=0.1, seed=0, dtype=float):
    rng = np.random.default_rng(seed)

    def normal(*size):
        values = rng.standard_normal(size)
        return values + 1j * rng.standard_normal(size) if np.dtype(dtype).kind == "c" else values

    A = normal(*shape, n)
    B = A @ normal(*shape[:-1], n, d) + noise * normal(*shape, d)
    return (A + noise * normal(*shape, n)).astype(dtype), (B[..., 0] if d == 1 else B).astype(dtype)


def centred(C, weights=None, intercept=True):
    """The weighted rows about their mean, and that mean. Subtracting a row first is exact far from the origin."""
    weights = np.ones(len(C)) if weights is None else weights
    C, weights = C[weights > 0].astype(np.result_type(C, float)), weights[weights > 0]
    if not intercept:
        return C * np.sqrt(weights)[:, None], 0 * C[0]
    mean = np.average(C - C[weights.argmax()], axis=0, weights=weights)
    return (C - C[weights.argmax()] - mean) * np.sqrt(weights)[:, None], C[weights.argmax()] + mean


def assert_as_svd(fits, place, A, B, intercept=False, weights=None):
    """The promises of `tls`, for X and for the cost."""
    C, mean = centred(np.column_stack([A, B]), weights, intercept)
    n, x = A.shape[1], fits.x[place].reshape(A.shape[1], -1)
    _, s, right = np.linalg.svd(np.vstack([C, np.zeros((C.shape[1],) * 2)]), full_matrices=False)
    u, angle, cost = (U, 1e-10, 1e-8) if np.finfo(x.dtype).bits == 64 else (2.0**-24, 1e-5, 1e-3)
    basis = np.linalg.qr(np.vstack([x, -np.eye(x.shape[1])]))[0]
    assert fits.status[place] == 0
    assert np.linalg.norm(right[:n] @ basis, 2) <= max(angle, 100 * u * s[0] / (s[n - 1] - s[n]))
    optimum = np.sum(s[n:] ** 2)
    assert abs(fits.cost[place] - optimum) <= cost * optimum + 100 * u * s[0] * (s[n] + u * s[0])
    size = np.abs(mean[n:]) + np.abs(mean[:n]) @ np.abs(x) + s[0] * (1 + np.abs(x).max())
    assert np.all(np.abs(fits.intercept[place] - (mean[n:] - mean[:n] @ x)) <= 100 * u * size)


def assert_as_tls(fits, place, A, B, rtol=1e-7, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = ft.tls(A, B, **options)
    assert fits.status[place] == any(issubclass(each.category, ft.NongenericWarning) for each in caught)
    assert fits.rank[place] == fit.rank
    for name in ("x", "intercept", "cost", "residual_variance", "stderr", "intercept_stderr"):
        expected = getattr(fit, name, np.nan)
        np.testing.assert_allclose(getattr(fits, name)[place], expected, rtol, 1e-11, err_msg=name)
