"""`tls` on NumPy's floats, with one response and no option but an intercept, by the shortest way.

It gains about 2.5× at 100×3 (Zen 3). Whatever it cannot prove, bad input too, goes the usual way.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ftls_gpu._backends import dispatch
from ftls_gpu._backends.estimates import blas_chain, summation_error
from ftls_gpu._backends.host import gram_of_pair
from ftls_gpu._backends.passes import Passes
from ftls_gpu._models.covariance import FromMoments
from ftls_gpu._models.error_model import ErrorModel
from ftls_gpu._models.transform import Coordinates, Correction
from ftls_gpu._numerics.linalg import Array
from ftls_gpu._numerics.precision import DOUBLE, SINGLE
from ftls_gpu._results import trend
from ftls_gpu._results.details import Details
from ftls_gpu._results.result import TLSResult
from ftls_gpu._solvers.exact.direct import normal_of
from ftls_gpu._solvers.solution.fit import Moments
from ftls_gpu._solvers.solution.subspace import Subspace

# Beyond these sizes, choosing among the strategies gains more than it costs.
_MOST_ENTRIES, _MOST_COLUMNS = 4_000_000, 128
# Up to so many entries, a joined copy takes less time than the calls it saves; and a centred one stays in the cache.
_MOST_JOINED, _MOST_CENTRED = 5000, 200_000
# Means whose energy is this many times σ₁² may have lost digits that matter.
_LARGE_OFFSET = 1e6
_PRECISIONS = {np.dtype(np.float64): DOUBLE, np.dtype(np.float32): SINGLE}
_PROTOTYPE = np.zeros(0)
_model = lru_cache(ErrorModel)


def tls(A: Any, B: Any, centred: bool) -> TLSResult | None:
    if not (type(A) is type(B) is np.ndarray and 0 < A.ndim < 3 and B.shape in (A.shape[:1], (len(A), 1))):
        return None
    m, k, precision = len(A), A.shape[1] + 1 if A.ndim == 2 else 2, _PRECISIONS.get(A.dtype)
    if not (precision and B.dtype == A.dtype and 1 < k <= _MOST_COLUMNS and 2 * k <= m <= _MOST_ENTRIES / k):
        return None
    if centred and (precision is SINGLE or m * k > _MOST_CENTRED):
        return None
    a, b, means = A.reshape(m, k - 1), B.reshape(m, 1), None
    with np.errstate(all="ignore"):
        if centred or m * k < min(_MOST_JOINED, dispatch.TUNED_MIN_ENTRIES):
            columns = np.empty((k, m))
            columns[:-1], columns[-1:] = a.T, b.T
            if centred:
                means = np.add.reduce(columns, 1) / m
                columns -= means[:, None]
            gram, error = columns.dot(columns.T), summation_error(blas_chain(m))
            found = normal_of(gram, error, partial(_product_of_columns, columns), precision)
        elif m * k < dispatch.TUNED_MIN_ENTRIES and precision is DOUBLE:
            gram, error = gram_of_pair(a, b), summation_error(blas_chain(m))
            found = normal_of(gram, error, partial(_product_of_pair, a, b), precision)
        else:
            passes = dispatch.passes_for([a, b], _PROTOTYPE)
            with passes.single_threaded_blas():
                gram = passes.gram()
                found = normal_of(gram, passes.gram_error(), partial(_product, passes), precision)
        if found is None:
            return None
        normal, cost, above, largest = found
        if means is not None and not m * means.dot(means) <= _LARGE_OFFSET * largest:
            return None
        x, kept = normal[:-1, None] / -normal[-1], Subspace(normal[:, None], False)
        coordinates = None if means is None else Coordinates(means, np.ones(k), False, None, None, float(m))
        intercept = np.zeros(1) if means is None else means[-1:] - means[:-1].dot(x)
        model = _model(centred, m)
        details = Details(
            rows=m,
            projection=Correction(coordinates, kept) if coordinates else kept,
            notes=(),
            has_intercept=centred,
            uncertainty=FromMoments(Moments(gram, True), x, cost, 1.0, coordinates),
            gap_ratio=math.sqrt(above / cost),
            model=model,
            trend=trend.sample_of_dense(a, b, A.dtype, model, x, intercept),
        )
        shape = B.shape[1:]
        x, intercept = x.reshape(k - 1, *shape).astype(A.dtype), intercept.reshape(shape).astype(A.dtype)
    return TLSResult(
        x=x,
        intercept=intercept,
        cost=cost,
        objective=cost,
        rank=k - 1,
        method="gram",
        sketch_size=None,
        _details=details,
    )


def _product_of_columns(columns: Array, vector: Array) -> tuple[Array, float]:
    image = vector.dot(columns)
    return columns.dot(image), float(image.dot(image))


def _product_of_pair(a: Array, b: Array, vector: Array) -> tuple[Array, float]:
    image = a @ vector[:-1] + b @ vector[-1:]
    return np.append(image @ a, image @ b), float(image @ image)


def _product(passes: Passes, vector: Array) -> tuple[Array, float]:
    normal, gram, _ = passes.product(vector[:, None])
    return normal[:, 0], float(gram[0, 0])
