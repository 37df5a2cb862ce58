"""A forward and a backward pass in PyTorch, against differentiating through ``torch.linalg.eigh``."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ftls_gpu import fit_plane, tls
from ftls_gpu._bench.figures import Figure, medians
from ftls_gpu._common.matrices import Array

from . import scenes


def figures(rows: int, rounds: int) -> Iterator[Figure]:
    import torch

    count, rng = rows // 10, np.random.default_rng(0)
    points, index = map(torch.from_numpy, scenes.surface(count, rng))
    ways: dict[str, Callable[[Array], Array]] = {
        "indexing": partial(_by_eigh, lambda points: points[index]),
        "index_select": partial(
            _by_eigh, lambda points: points.index_select(0, index.ravel()).reshape(*index.shape, 3)
        ),
    }
    for name in "float32", "float64":
        title, live = (
            f"normals of {count:,} {name} points, forward and backward",
            points.to(getattr(torch, name)).requires_grad_(),
        )
        calls = [
            partial(_gradient, way, live)
            for way in (lambda points: fit_plane(points, neighbors=index).normal, *ways.values())
        ]
        yield from _compared(title, calls, [f"{way} and eigh" for way in ways], rounds)
    A = torch.from_numpy(rng.standard_normal((rows, 20))).requires_grad_()
    b = A.detach().sum(axis=1) + torch.from_numpy(rng.normal(0, 0.1, rows))
    calls = [
        partial(_gradient, lambda A: tls(A, b, fit_intercept=True).x[None], A),
        partial(_gradient, partial(_by_gram, b), A),
    ]
    yield from _compared(
        f"tls of {rows:,} x 20 with an intercept, forward and backward", calls, ["Gram + eigh"], rounds
    )


def _compared(title: str, calls: list[partial[Array]], peers: list[str], rounds: int) -> Iterator[Figure]:
    ours, *theirs = (call() for call in calls)
    if any((gradient - ours).norm() > 1e-2 * ours.norm() for gradient in theirs):
        raise ArithmeticError(f"{title}: the gradients do not agree")
    seconds, *others = medians(calls, rounds)
    yield Figure(f"{title}: time", 1000 * seconds, "ms")
    for name, other in zip(peers, others, strict=True):
        yield Figure(f"{title}: speed over {name}", other / seconds, "x")


def _gradient(fit: Callable[[Array], Array], data: Array) -> Array:
    """The gradient of a loss that does not depend on the sign of a normal."""
    data.grad = None
    (fit(data)[:, -1] ** 2).sum().backward()
    return data.grad


def _by_eigh(gathered: Callable[[Array], Array], points: Array) -> Array:
    import torch

    near = gathered(points)
    near = near - near.mean(1, keepdim=True)
    return torch.linalg.eigh(near.mT @ near)[1][..., 0]


def _by_gram(b: Array, A: Array) -> Array:
    import torch

    normal = _by_eigh(lambda A: torch.column_stack([A, b])[None], A)
    return -normal[:, :-1] / normal[:, -1:]
