"""Putting converted data, weights, errors and masks together as a `Batch`."""

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ftls_gpu._backends import dispatch
from ftls_gpu._common.matrices import Array, dense, float_types, lazy_namespace
from ftls_gpu._inputs import arrays, masks
from ftls_gpu._inputs.column_options import with_exact
from ftls_gpu._numerics import stacks
from ftls_gpu._passes.batched.batch import Batch
from ftls_gpu._passes.batched.layouts import Stack
from ftls_gpu._passes.error_model import ErrorModel

from . import errors, shapes


def batch_of(
    data: Mapping[str, Array],
    plain: Mapping[str, Array],
    layout: Any,
    model: ErrorModel,
    masked_rows: Mapping[str, Array],
    omits: bool,
) -> tuple[Batch, ErrorModel]:
    """Build the `Batch` of the ``data``, and `door.Call.model`. With no ``layout`` it is a stack."""
    parts, k, tables = tuple(data.values()), len(model.std), {}
    height, shape = parts[0].shape[-2], shapes.common(*(part.shape[:-2] for part in parts)) or ()
    for name, tail in ("weights", (height,)), ("noise_std", (height, k)), ("noise_cov", (height, k * k)):
        if name not in plain:
            continue
        array = dense(plain[name])
        wider = shapes.common(shape, array.shape[: -len(tail)])
        if array.shape[-len(tail) :] != tail or wider is None or (layout is not None and wider):
            wanted, got = (*shape, *tail), tuple(array.shape)
            wanted, got = ((*each[:-1], k, k) if name == "noise_cov" else each for each in (wanted, got))
            raise ValueError(f"{name} must have shape {wanted}, to match the rows; got {got}")
        errors.check_values(name, array, plain.get("weights"))
        shape, tables[name] = wider, array[..., None] if name == "weights" else array
    model = replace(model, weights=tables.pop("weights", None), by_row=next(iter(tables.values()), None))
    operands = [*parts, _weights_of_unmasked(model.weights, masked_rows, omits), model.by_row]
    if layout is None:
        layout, operands = Stack(shape), [_broadcast(operand, shape) for operand in operands]
    r_factors = (
        partial(stacks.r_factors, by_library=dispatch.r_factors) if arrays.on_gpu(parts[0]) else stacks.r_factors
    )
    batch = Batch(parts, layout, model, *float_types(data), r_factors, omits)
    if model.correlation is not None:
        unmixing, std = errors.unmixed(model)
        batch = replace(
            batch, unmixing=unmixing, model=replace(model, std=with_exact(std, [], batch.d), correlation=None)
        )
    return batch.with_operands(*operands), model


def _weights_of_unmasked(weights: Array, masked_rows: Mapping[str, Array], omits: bool) -> Array:
    """Weights under which no masked entry counts. A row of weight zero may hold anything, so nothing is filled in."""
    if omits and masked_rows:
        whole = ~reduce(operator.or_, masked_rows.values())[..., None]
        return whole if weights is None else np.where(whole, weights, 0)
    for name, hidden in masked_rows.items():
        masks.check(name, hidden, None if weights is None else weights[..., 0])
    return weights


def _broadcast(operand: Array | None, shape: tuple[int, ...]) -> Array | None:
    if operand is None or operand.shape[:-2] == shape:
        return operand
    return lazy_namespace(operand).broadcast_to(operand, (*shape, *operand.shape[-2:]))
