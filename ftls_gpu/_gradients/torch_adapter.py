"""What PyTorch's own operations do not give: a lean and fast backward pass, and a refusal to differentiate."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import torch

from ftls_gpu._common.frameworks import is_dual, is_traced
from ftls_gpu._common.matrices import Array

from . import moments as formula
from . import planes

# On the host a block's temporaries stay in the cache. On a GPU, blocks hide the launches.
_HOST_ENTRIES, _DEVICE_ENTRIES = 2**17, 2**23


def moments(rows: formula.Rows, only_change: bool = False) -> Array:
    """`moments.of`, or `moments.change`."""
    given = [array for array in (*rows.parts, rows.weights, rows.centre) if array is not None]
    if any(is_traced(array) or is_dual(array) for array in given):
        return formula.change(rows) if only_change else formula.of(rows)
    return _Moments.apply(rows.centre, rows.used, rows.intercept, only_change, rows.weights, *rows.parts)


def plane_changes(*arguments: Array) -> tuple[Array, ...]:
    """`planes.changes`."""
    found: tuple[Array, ...] = (
        planes.changes if any(map(is_traced, arguments)) or is_dual(arguments[0]) else _Planes.apply
    )(*arguments)
    return found


def compiled(function: Callable[..., Any], constants: tuple[int, ...]) -> Callable[..., Any]:
    return function


def refusing(value: Array, live: Array, message: str) -> Array:
    """The value, with an error in place of its derivative with respect to ``live``."""
    return (_Poison if torch.compiler.is_compiling() else _Refusal).apply(value, live, message)


class _Moments(torch.autograd.Function):  # type: ignore[misc]
    """`moments.of`, a block at a time. Its backward pass holds only the gradient, and can itself be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(centre: Array, used: Array, intercept: bool, only_change: bool, weights: Array, *parts: Array) -> Array:
        rows = formula.Rows(parts, weights, used, centre, intercept)
        total = centre.new_zeros((centre.shape[0], *[centre.shape[1] + intercept] * 2))
        for fits, some in () if only_change else _blocks(rows):
            total[fits] += formula.of(rows.block(fits, some))
        return total

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], _: Array) -> None:
        centre, used, context.intercept, _, *tables = inputs
        context.save_for_backward(centre, used, *tables)

    @staticmethod
    def backward(context: Any, cotangent: Array) -> tuple[Array, ...]:
        centre, used, weights, *parts = context.saved_tensors
        rows, inputs = formula.Rows(tuple(parts), weights, used, centre, context.intercept), (weights, *parts)
        wanted = zip(inputs, context.needs_input_grad[4:], strict=True)
        gradients = [cotangent.new_empty(each.shape, dtype=each.dtype) if needed else None for each, needed in wanted]
        symmetric = cotangent + cotangent.mT
        for fits, some in _blocks(rows):
            pieces = formula.pulled_back(rows.block(fits, some), symmetric[fits], gradients[0] is not None)
            for gradient, piece in zip(gradients, pieces, strict=True):
                if gradient is not None:
                    gradient[fits, some] = piece
        return None, None, None, None, *gradients


class _Planes(torch.autograd.Function):  # type: ignore[misc]
    """`planes.changes` with no work until the backward pass, and none of second order unless that is recorded."""

    generate_vmap_rule = True

    @staticmethod
    def forward(change: Array, weight: Array, axes: Array, spread: Array, remainder: Array) -> tuple[Array, ...]:
        return tuple(map(torch.zeros_like, (spread, axes, spread, weight)))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Array, ...], _: Any) -> None:
        context.set_materialize_grads(False)
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context: Any, *gradients: Array) -> tuple[Array, ...]:
        change, *fit = context.saved_tensors
        if not torch.is_grad_enabled():
            return planes.pulled_back(gradients, *fit), *[None] * len(fit)
        used = [pair for pair in zip(planes.changes(change, *fit), gradients, strict=True) if pair[1] is not None]
        outputs, given = zip(*used, strict=True)
        return *torch.autograd.grad(outputs, change, given, create_graph=True), *[None] * len(fit)


class _Refusal(torch.autograd.Function):  # type: ignore[misc]
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Array, live: Array, message: str) -> Array:
        return value.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Array) -> None:
        context.message = inputs[2]
        context.save_for_forward(output)

    @staticmethod
    def backward(context: Any, cotangent: Array) -> None:
        raise NotImplementedError(context.message)

    @staticmethod
    def jvp(context: Any, _: Array, tangent: Array, __: None) -> Array:
        # Forward mode finds the tangent of every member, so an error would stop those that have one.
        return context.saved_tensors[0] * float("nan")


class _Poison(torch.autograd.Function):  # type: ignore[misc]
    """For a compiled graph, which has a backward pass for every output, and gives zeros to those that are not used."""

    @staticmethod
    def forward(context: Any, value: Array, live: Array, message: str) -> Array:
        context.save_for_backward(live)
        return value.clone()

    @staticmethod
    def backward(context: Any, cotangent: Array) -> tuple[None, Array, None]:
        zeros = torch.zeros_like(context.saved_tensors[0])
        return None, torch.where((cotangent != 0).any(), float("nan"), zeros), None


def _blocks(rows: formula.Rows) -> Iterator[tuple[slice, slice]]:
    (fits, height, _), k = rows.parts[0].shape, rows.centre.shape[1]
    entries = _HOST_ENTRIES if rows.centre.device.type == "cpu" else _DEVICE_ENTRIES
    down = min(max(entries // k, 4 * k), height)
    across = max(entries // (k * down), 1)
    for first, top in product(range(0, fits, across), range(0, height, down)):
        yield slice(first, first + across), slice(top, top + down)
