"""Calls from code that `torch.compile` is reading. Its reader cannot follow ours, so it is told not to try."""

from collections.abc import Callable
from typing import Any

import torch

from . import applying

#: These are traced by running them, into the same graph.
to_rows = torch.compiler.allow_in_graph(lambda *arguments: applying.to_rows(*arguments))
distances = torch.compiler.allow_in_graph(lambda *arguments: applying.distances(*arguments))


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


#: Calls a function between two graphs.
eagerly = torch.compiler.disable(
    _call, reason="only batched_tls on stacks, and fit_plane on stacks and neighbours, compile"
)
