"""`tls` for PyTorch and JAX arrays through which derivatives are taken."""

from dataclasses import replace
from typing import Any

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.errors import AccuracyWarning, warn
from ftls_gpu._common.matrices import namespace
from ftls_gpu._gradients import live as lives
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._results.result import TLSResult
from ftls_gpu._solvers.request import Request

from .driver import Treatment, run


def fitted(A: Any, B: Any, model: ModelOptions, request: Request, rank: Any, treatment: Treatment) -> TLSResult:
    """Fit detached data, and attach the derivatives. Where there are none, the door warns or refuses."""
    named = {"A": A, "B": B, "weights": model.weights, "noise_std": model.noise_std, "noise_cov": model.noise_cov}
    if frameworks.is_compiling(A, B, model.weights, model.noise_std):
        from ftls_gpu._gradients.compiling import eagerly

        result: TLSResult = eagerly(fitted, A, B, model, request, rank, treatment)
        return result
    if not (live := lives.of(named)):
        return run(A, B, model, request, rank, treatment=treatment)
    from ftls_gpu._gradients import attaching

    n, d = ((*np.shape(data), 1)[1] for data in (A, B))
    is_truncated = request.lam or rank not in (None, n)
    links_rows = np.ndim(model.noise_cov) == 2 and len(model.noise_cov) > n + d
    if live.is_traced or is_truncated or links_rows or treatment.has_scatter or isinstance(model.weights, str):
        return run(A, B, model, request, rank, treatment=treatment)
    plain = live.detached(named)
    a, b = plain.pop("A"), plain.pop("B")
    fit = run(a, b, model._replace(**plain), request, rank, treatment=treatment)
    assert fit._details.model
    xp, kept = namespace(live.example), fit._details.model
    errors = live.errors(kept, n + d)
    parts = [
        xp.reshape(live.arrays[name] if name in live.arrays else live.lent(np.asarray(named[name])), (1, -1, width))
        for name, width in (("A", n), ("B", d))
    ]
    data = attaching.Data(
        parts,
        None if errors.weights is None else errors.weights.mT,
        errors.table[None, ...] if kept.varies else errors.table,
        None if fit.inliers is None else live.lent(fit.inliers)[None, :],
    )
    x, intercept = live.lent(fit.x), live.lent(fit.intercept)
    is_degenerate = any(note.startswith("the problem is nongeneric") for note in fit._details.notes)
    facts = {"cost": np.zeros(1), "status": np.array([int(is_degenerate)]), "rank": np.array([fit.rank])}
    results = {"x": xp.reshape(x, (1, n, d)), "intercept": xp.reshape(intercept, (1, d))}
    results |= {name: live.lent(value) for name, value in facts.items()}
    members, in_doubt = attaching.to_fits(data, results, kept.intercept, treatment.omits or kept.weights is not None)
    if is_degenerate or bool(in_doubt[0]):
        warn(AccuracyWarning("the fit is not unique, or nearly so, and has no reliable gradient"))
    x, intercept = xp.reshape(members["x"], x.shape), xp.reshape(members["intercept"], intercept.shape)
    return replace(fit, x=x, intercept=intercept, _details=fit._details._replace(live_errors=errors.kept()))
