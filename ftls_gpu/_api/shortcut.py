"""`tls` on NumPy's floats, with one response and no option but an intercept, by the shortest way.

It leaves out the checks of the input and the choice of a strategy. Whatever it cannot prove, bad input too, goes the
usual way.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ftls_gpu._backends import dispatch, pair
from ftls_gpu._backends.estimates import blas_chain, summation_error
from ftls_gpu._models.covariance import FromMoments
from ftls_gpu._models.error_model import ErrorModel
from ftls_gpu._models.transform import Coordinates, Correction
from ftls_gpu._numerics.linalg import Array
from ftls_gpu._numerics.precision import DOUBLE, SINGLE
from ftls_gpu._results import trend
from ftls_gpu._results.details import Details
from ftls_gpu._results.result import TLSResult
from ftls_gpu._solvers.exact import direct
from ftls_gpu._solvers.solution.fit import Moments
from ftls_gpu._solvers.solution.subspace import Subspace

# Beyond these sizes, choosing among the strategies gains more than it costs.
_MOST_ENTRIES, _MOST_COLUMNS = 4_000_000, 128
# Up to so many entries, a joined copy takes less time than the calls it saves; and a centred one stays in the cache.
_MOST_JOINED, _MOST_CENTRED = 7000, 200_000
# Means whose energy is this many times σ₁² may have lost digits that matter.
_LARGE_OFFSET = 1e6
_PRECISIONS = {np.dtype(np.float64): DOUBLE, np.dtype(np.float32): SINGLE}
_PROTOTYPE = np.zeros(0)
_model = lru_cache(ErrorModel)


@np.errstate(all="ignore")
def tls(A: Any, B: Any, centred: bool) -> TLSResult | None:
    if not (type(A) is type(B) is np.ndarray and 0 < A.ndim < 3 and B.shape in ((m := len(A),), (m, 1))):
        return None
    a, b, precision = A if A.ndim == 2 else A[:, None], B if B.ndim == 2 else B[:, None], _PRECISIONS.get(A.dtype)
    k, means = a.shape[1] + 1, None
    if not (precision and B.dtype == A.dtype and 1 < k <= _MOST_COLUMNS and 2 * k <= m <= _MOST_ENTRIES / k):
        return None
    if centred and (precision is SINGLE or m * k > _MOST_CENTRED):
        return None

    if centred or m * k < _MOST_JOINED:
        columns = np.empty((k, m))
        columns[:-1], columns[-1:] = a.T, b.T
        if centred:
            means = np.add.reduce(columns, 1) / m
            columns -= means[:, None]
        gram, multiply = columns.dot(columns.T), partial(_multiplied, columns)
        plane = direct.plane_of(gram, summation_error(blas_chain(m)), multiply, precision)
    elif m * k < dispatch.TUNED_MIN_ENTRIES:
        gram, chain = pair.gram(a, b)
        plane = direct.plane_of(gram, summation_error(chain), partial(pair.multiplied, a, b), precision)
    else:
        passes = dispatch.passes_for([a, b], _PROTOTYPE)
        with passes.single_threaded_blas():
            gram = passes.gram()
            plane = direct.plane_of(gram, passes.gram_error(), partial(direct.multiplied, passes), precision)
    if plane is None or (means is not None and not m * means.dot(means) <= _LARGE_OFFSET * plane.largest):
        return None
    return _result(a, b, B.ndim == 1, gram, means, plane)


def _multiplied(columns: Array, vector: Array) -> tuple[Array, float]:
    image = vector.dot(columns)
    return columns.dot(image), float(image.dot(image))


def _result(a: Array, b: Array, is_vector: bool, gram: Array, means: Array | None, plane: direct.Plane) -> TLSResult:
    (m, n), normal, cost, centred = a.shape, plane.normal[:, None], plane.cost, means is not None
    x, kept, model = normal[:n] / -normal.item(n), Subspace(normal, False), _model(centred, m)
    coordinates = None if means is None else Coordinates(means, np.ones(n + 1), False, None, None, float(m))
    intercept = np.zeros(1) if means is None else means[n:] - means[:n].dot(x)
    details = Details(
        rows=m,
        projection=Correction(coordinates, kept) if coordinates else kept,
        notes=(),
        has_intercept=centred,
        uncertainty=FromMoments(Moments(gram, True), x, cost, 1.0, coordinates),
        gap_ratio=math.sqrt(plane.above / cost),
        model=model,
        trend=trend.sample_of_numpy(a, b, model, x, intercept),
    )
    return TLSResult(
        x=(x[:, 0] if is_vector else x).astype(a.dtype),
        intercept=np.array(intercept.item() if is_vector else intercept, a.dtype),
        cost=cost,
        objective=cost,
        rank=n,
        method="gram",
        sketch_size=None,
        _details=details,
    )
