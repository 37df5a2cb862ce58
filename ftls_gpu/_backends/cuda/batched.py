"""Many fits by the kernels of ``batched_fits.cu``: at most two launches, after those that summarize long fits.

Nothing here waits for the device, except to learn the size of the largest group.
"""

import math
from typing import NamedTuple

import cupy
import numpy as np

from ftls_gpu._common.matrices import Array
from ftls_gpu._numerics.precision import SINGLE
from ftls_gpu._passes.batched.batch import Batch, Results
from ftls_gpu._passes.batched.layouts import Groups, Neighbors, Stack, Windows

from .launching.launch import WARP, grid, lanes_for, launch, struct

_FILE = "batched_fits"
# These must match the kernels' own constants.
_NARROW_THREADS, _NARROW_COLUMNS, _WIDEST, _AXES, _FAN, _TILE = 128, 5, 31, 4, 8, 4
_LAYOUTS = (Stack, Groups, Windows, Neighbors)
_NUMBERS = tuple(map(np.dtype, ("f8", "f4", "c16", "c8")))
_INDEXES = tuple(map(np.dtype, ("i8", "i4")))
_MEMBERS = "status rows cost rank residual_variance centroid x intercept stderr intercept_stderr axes spread".split()  # noqa: SIM905
# Merging the factors of two lanes costs as much as folding a few rows, so each lane should have many more.
_ROWS_A_LANE = 16
# A *node* is the R factor of a block of rows, which a long fit reads in place of those rows. The first level of nodes
# takes this share of the data's memory. Fits that are not windows have blocks of at least `_LONG_BLOCK` rows.
_NODE_SHARE, _LONG_BLOCK = 1 / 16, 1024
# With this many fits in a stack, the device is busy without cutting them up.
_MANY_FITS = 4096


class _Levels(NamedTuple):
    block: int
    #: The rows that a node of each level covers.
    spans: list[int]


def solve(batch: Batch) -> Results | None:
    """Solve the batch on the device, or return None if the fits are wider than a warp or have correlated errors."""
    model, layout = batch.model, batch.layout
    if batch.k > _WIDEST or batch.unmixing is not None:
        return None
    words = np.dtype(batch.working).itemsize // 8
    number = "fits::Complex" if words == 2 else "double"
    per_warp = {"threads": WARP, "shared_words": 3 * WARP * (batch.k + 1) * words}

    node_words, sheets = ((batch.k + 1) ** 2 + 3) * words, batch.count if isinstance(layout, Stack) else 1
    length = _longest(batch)
    levels = _levels(batch, length, 8 * node_words)
    counts = [sheets * (_places(batch) // span) for span in levels.spans]
    arguments = _Arguments(batch, cupy.empty(sum(counts) * node_words) if counts else None, length, levels.block)
    for level, span in enumerate(levels.spans):
        blocks, offset = grid(counts[level], 1, WARP), sum(counts[:level])
        launch(_FILE, f"summarize_rows<{number}>", blocks, arguments.struct(level), span, offset, **per_warp)

    results, described = batch.empty_results(), arguments.struct(len(counts))
    out = struct(*(_address(results.get(name)) for name in _MEMBERS))
    narrow = bool(words == 1 and batch.k <= _NARROW_COLUMNS and batch.d <= 1 and model.std[-1])
    if narrow:
        # Neighbouring windows read neighbouring rows, so there a thread for each is coalesced already.
        rows = _places(batch) // batch.count if isinstance(layout, Groups) else length
        rows = 0 if isinstance(layout, Windows) and batch.count >= _MANY_FITS else rows
        lanes = lanes_for(rows / _ROWS_A_LANE)
        blocks = grid(batch.count, _NARROW_THREADS // lanes, _NARROW_THREADS)
        launch(_FILE, f"narrow_fits<{batch.k}>", blocks, described, out, np.int32(lanes), threads=_NARROW_THREADS)
    blocks = grid(batch.count, WARP if narrow else 1, WARP)
    launch(_FILE, f"general_fits<{number}>", blocks, described, out, np.int32(narrow), **per_warp)
    return results


def _longest(batch: Batch) -> int:
    if isinstance(batch.layout, Groups):
        return int(cupy.max(batch.layout.starts[1:] - batch.layout.starts[:-1]))
    return batch.layout.length if isinstance(batch.layout, Windows) else int(batch.sizes[0])


def _places(batch: Batch) -> int:
    return batch.order.shape[0] if isinstance(batch.layout, Groups) and batch.order is not None else batch.height


def _levels(batch: Batch, length: int, node_bytes: int) -> _Levels:
    layout, row_bytes = batch.layout, sum(part.shape[-1] * part.itemsize for part in batch.parts)
    block = math.ceil(node_bytes / (_NODE_SHARE * row_bytes))
    block, spans = block if isinstance(layout, Windows) else max(block, _LONG_BLOCK), list[int]()
    if isinstance(layout, Groups | Windows) or (isinstance(layout, Stack) and batch.count < _MANY_FITS):
        while 3 * (span := block * _FAN ** len(spans)) <= length:
            spans.append(span)
    return _Levels(block, spans)


class _Arguments:
    """The words of the kernels' ``Batch`` struct. This object keeps alive the arrays that they point to."""

    def __init__(self, batch: Batch, nodes: Array | None, length: int, block: int) -> None:
        model, layout = batch.model, batch.layout
        shape = layout.shape if isinstance(layout, Stack) else ()
        operands = list(map(_readable, (batch.parts[0], batch.parts[1] if batch.d else None, model.weights)))
        if len(axes := _joined_axes(shape, operands)) > _AXES:
            operands = [None if operand is None else operand.copy() for operand in operands]
            axes = _joined_axes(shape, operands)
        axes += [(1, [0, 0, 0])] * (_AXES - len(axes))
        self._words = []
        for place, operand in enumerate(operands):
            kind = 0 if operand is None else _NUMBERS.index(operand.dtype)
            self._words += [_address(operand), kind, *_steps(operand)[-2:], *(steps[place] for _, steps in axes)]

        index = batch.order
        if index is not None and index.dtype not in _INDEXES:
            index = index.astype(np.int64)
        per_fit, per_row = (0, *_steps(index))[-2:]
        self._words += [_address(index), index is not None and index.itemsize == 4, per_row, 0, per_fit, 0, 0, 0]

        starts = layout.starts if isinstance(layout, Groups) else getattr(layout, "begins", None)
        starts, columns = None if starts is None else cupy.ascontiguousarray(starts.astype(np.int64, copy=False)), None
        if (model.std != 1).any():
            order = np.argsort(model.std > 0, kind="stable")
            columns = cupy.asarray(np.concatenate([order, model.scales(batch.k)[order]]))
        self._words += [*map(_address, (starts, columns, nodes)), *(size for size, _ in axes)]
        self._words += [_LAYOUTS.index(type(layout)), batch.count, batch.height, _places(batch), length]
        self._words += [getattr(layout, "skipped", 0), batch.k, batch.d, model.exact, model.intercept, model.absolute]
        self._words += [batch.omits, batch.fewest_rows, batch.precision is SINGLE, block]
        is_plain = isinstance(layout, Stack) and model.weights is None and columns is None and nodes is None
        parts = [operand for operand in operands if operand is not None]
        self._words += [length // _TILE * _TILE if is_plain and _are_packed(parts) else 0]
        self._alive = operands, index, starts, columns, nodes

    def struct(self, levels: int) -> Array:
        return struct(*map(int, self._words), levels)


def _readable(operand: Array | None) -> Array | None:
    if operand is None or operand.dtype in _NUMBERS:
        return operand
    return operand.astype(np.float32 if operand.itemsize <= 2 else np.float64)


def _are_packed(stacks: list[Array]) -> bool:
    """Whether the stacks have one type, and each matrix in them is contiguous, in C order, and aligned to 16 bytes."""
    for stack in stacks:
        *leading, row_bytes, column_bytes = stack.strides
        columns, size = stack.shape[-1], stacks[0].itemsize
        if stack.dtype != stacks[0].dtype or row_bytes != columns * size or (columns > 1 and column_bytes != size):
            return False
        if any(offset % 16 for offset in (_address(stack), *leading)):
            return False
    return True


def _address(array: Array | None) -> int:
    return 0 if array is None else int(array.data.ptr)


def _steps(array: Array | None) -> list[int]:
    return [0, 0] if array is None else [stride // array.itemsize for stride in array.strides]


def _joined_axes(shape: tuple[int, ...], operands: list[Array | None]) -> list[tuple[int, list[int]]]:
    """The size of each leading axis and its step in each operand, with neighbours joined where the steps allow."""
    axes: list[tuple[int, list[int]]] = []
    for axis, size in enumerate(shape):
        steps = [0 if operand is None else _steps(operand)[axis] for operand in operands]
        if axes and axes[-1][1] == [size * step for step in steps]:
            axes[-1] = (axes[-1][0] * size, steps)
        elif size > 1:
            axes.append((size, steps))
    return axes
