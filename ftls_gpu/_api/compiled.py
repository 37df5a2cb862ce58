"""`batched_tls` and `fit_plane` under `torch.compile`: each is one step of the graph, which is traced by running it."""

from typing import Any

import torch

from ftls_gpu._inputs.batched.windows import WindowOptions
from ftls_gpu._inputs.model_options import ModelOptions
from ftls_gpu._results.batched.results import BatchedTLSResult, PlaneResult

from . import batched_driver

_OF_REGRESSIONS = "x", "intercept", "cost", "rank", "stderr", "intercept_stderr", "residual_variance", "rows", "status"
_OF_PLANES = "axes", "spread", "cost", "rows", "status", "centroid", "_centre", "_remainder"


def regressions(A: Any, B: Any, model: ModelOptions, omits: bool) -> BatchedTLSResult:
    found = _regressions(A, B, omits, *model)
    members, size = {name: found[place] for place, name in enumerate(_OF_REGRESSIONS)}, len(_OF_REGRESSIONS)
    return BatchedTLSResult(
        **members,
        groups=None,
        _has_intercept=model.fit_intercept,
        _predictors=(),
        _responses=(),
        _layout="stack",
        _errors={"intercept": model.fit_intercept, "rows": 0, "absolute": model.absolute_noise},
        _live_errors=(None if model.weights is None else found[size + 1], found[size]),
        _was_traced=True,
    )


def planes(points: Any, neighbors: Any, weights: Any, viewpoint: Any, omits: bool) -> PlaneResult:
    found = _planes(points, neighbors, weights, viewpoint, omits)
    return PlaneResult(**{name: found[place] for place, name in enumerate(_OF_PLANES)}, groups=None, _coordinates=())


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _regressions(A: Any, B: Any, omits: bool, *model: Any) -> tuple[Any, ...]:
    stack = None, WindowOptions(None, None, None), None
    fits = batched_driver.regressions(A, B, ModelOptions(*model), *stack, omits, None, is_traced=True)
    assert fits._live_errors
    errors = (each for each in reversed(fits._live_errors) if each is not None)
    return *(getattr(fits, name) for name in _OF_REGRESSIONS), *errors


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _planes(points: Any, neighbors: Any, weights: Any, viewpoint: Any, omits: bool) -> tuple[Any, ...]:
    found = batched_driver.planes(points, neighbors, weights, None, viewpoint, omits, None, is_traced=True)
    return tuple(getattr(found, name) for name in _OF_PLANES)
