"""Fits under an error model by other means than the library's: dense algebra, and ODRPACK."""

import numpy as np
import odrpack
import scipy.linalg
import scipy.optimize

from tests.oracle import joined


def measured(m=300, n=3, d=1, seed=0, std=None, offset=3.0):
    """Rows near a plane that misses the origin."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) + offset * rng.standard_normal(n)
    C = np.hstack([A, A @ rng.standard_normal((n, d)) + offset])
    C += (0.1 if std is None else std) * rng.standard_normal(C.shape)
    return C[:, :n], C[:, n] if d == 1 else C[:, n:]


def covariance(k, rank=None, seed=0):
    root = np.random.default_rng(seed).standard_normal((k, rank or 2 * k))
    return root @ root.T / (100 * k)


def by_pencil(A, B, fit_intercept=False, exact_columns=(), weights=None, noise_std=None, noise_cov=None):
    """X, the intercept and the cost, from the largest generalized eigenvalues of (Σ, CᴴWC)."""
    C = joined(A, B)
    (m, k), n = C.shape, A.shape[1]
    noise = (
        np.diag(np.square(np.ones(k) if noise_std is None else noise_std)) if noise_cov is None else noise_cov.conj()
    )
    noisy = ~np.isin(np.arange(k), exact_columns)
    noise = np.pad(noise * np.outer(noisy, noisy), (0, int(fit_intercept)))
    C = (
        np.column_stack([C, np.ones((m, int(fit_intercept)))])
        * np.sqrt(np.ones(m) if weights is None else weights)[:, None]
    )
    values, vectors = scipy.linalg.eigh(noise, C.conj().T @ C)
    normals = vectors[:, n - k :]
    solution = -normals @ np.linalg.inv(normals[n:k])
    return solution[:n], solution[k] if fit_intercept else np.zeros(k - n), np.sum(1 / values[n - k :])


def by_odrpack(A, b, std, fit_intercept=True):
    """``std`` has an error for each entry, and its zeros in A are exact."""
    n = A.shape[1]
    start = np.linalg.lstsq(np.column_stack([A, np.ones((len(A), int(fit_intercept)))]), b)[0]
    exact = std[:, :n].T == 0
    return odrpack.odr_fit(
        lambda x, beta: beta[:n] @ x.reshape(n, -1) + beta[n:].sum(),
        np.ascontiguousarray(A.T).squeeze(),
        b.copy(),
        start,
        weight_x=np.ascontiguousarray(np.where(exact, 1.0, std[:, :n].T) ** -2).squeeze(),
        weight_y=std[:, n] ** -2,
        fix_x=np.ascontiguousarray(exact).squeeze(),
        diff_scheme="central",
        sstol=1e-15,
        partol=1e-15,
        maxit=300,
    )


def row_covariances(m, k, seed=0, size=0.1):
    """Of all sizes and shapes."""
    rng = np.random.default_rng(seed)
    roots = size * rng.standard_normal((m, k, k + 1)) * rng.uniform(0.2, 1, (m, k, 1))
    return roots @ roots.mT


def drawn(covariances, n, seed=0):
    """Rows near a plane, with errors that have these covariances."""
    (m, k, _), rng = covariances.shape, np.random.default_rng(seed + 1000)
    C = np.column_stack(measured(m, n, k - n, seed, std=0.0))
    values, vectors = np.linalg.eigh(covariances)
    C += (vectors @ (np.sqrt(np.abs(values)) * rng.standard_normal((m, k)))[:, :, None])[:, :, 0]
    return C[:, :n], C[:, n] if k == n + 1 else C[:, n:]


def as_one_matrix(covariances):
    """The covariance of all the entries, column after column."""
    m, k, _ = covariances.shape
    return np.einsum("iab,ij->aibj", covariances, np.eye(m)).reshape(m * k, m * k)


def by_least_squares(A, B, covariance, start, fit_intercept=True):
    """The parameters, χ², their first-order covariance and the corrected rows, with the true A among the unknowns.

    ``covariance`` is that of all the entries, and must be definite.
    """
    C = joined(A, B)
    (m, k), n = C.shape, A.shape[1]
    size, whitening = (n + fit_intercept) * (k - n), np.linalg.inv(np.linalg.cholesky(covariance))

    def fitted(unknowns):
        theta, true = unknowns[:size].reshape(-1, k - n), unknowns[size:].reshape(m, n)
        return np.hstack([true, true @ theta[:n] + theta[n:].sum(axis=0)])

    found = scipy.optimize.least_squares(
        lambda unknowns: whitening @ (C - fitted(unknowns)).T.ravel(),
        np.append(start, A),
        jac="cs",
        xtol=1e-14,
        ftol=1e-15,
        gtol=None,
    )
    return found.x[:size], 2 * found.cost, np.linalg.inv(found.jac.T @ found.jac)[:size, :size], fitted(found.x)


def parameters(fit, get=np.asarray):
    return np.append(get(fit.x), get(fit.intercept) if fit._details.has_intercept else [])
