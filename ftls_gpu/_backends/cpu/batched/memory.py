"""Reading and writing arrays of any real type and strides, through a table of their addresses.

Each column of an operand or of the results has a *descriptor* in such a table: its address, its type, and its strides
in bytes. Whoever makes a table keeps the arrays alive while it is in use.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.numpy_support import from_dtype

from ftls_gpu._backends.cpu.vectors.emit import fetch
from ftls_gpu._common.matrices import Array
from ftls_gpu._process.compiler import inlined, scalar

from .packs import WIDTH, get, put, where

#: The places in a descriptor. The strides of a stack's leading axes come last.
ADDRESS, KIND, STEP, LEADING = range(4)
TYPES = tuple(map(np.dtype, ("f8", "f4", "i8", "i4", "i1", "u1", "i2", "u2", "u4", "u8")))
#: As a kind: the column is absent.
NONE = -1
_CACHE_LINE, _FEW_ROWS = 64, 16


class AddressTable(NamedTuple):
    """Where the operands of a batch lie in memory."""

    #: A descriptor for the weights, and then one for each column of C.
    columns: Array
    #: The descriptor of the index through which rows are found, if there is one.
    index: Array
    #: The lengths of the leading axes.
    shape: Array
    height: int
    #: Whether a row with a NaN has the weight 0.
    omits: bool
    #: Whether lanes often load a few rows, and each another number. Gathering those mispredicts no branches.
    is_ragged: bool


def descriptor(column: Array | None, axes: int) -> list[int]:
    """Describe an array whose last axis runs over the rows. It has ``axes`` leading axes, or none if fits share it."""
    if column is None:
        return [0, NONE, 0, *[0] * axes]
    kind = TYPES.index(np.dtype("u1") if column.dtype == bool else column.dtype)
    return [column.ctypes.data, kind, column.strides[-1], *(column.strides[:-1] or [0] * axes)]


def is_readable(array: Any) -> bool:
    return isinstance(array, np.ndarray) and (array.dtype in TYPES or array.dtype == bool)


def _accessors(dtype: Any) -> tuple[Any, Any]:
    kind = from_dtype(dtype)

    def pointer(context: Any, builder: Any, address: Any) -> Any:
        return builder.inttoptr(address, ir.PointerType(context.get_data_type(kind)))

    def load(context: Any, builder: Any, _: Any, values: Any) -> Any:
        loaded = builder.load(pointer(context, builder, values[0]), align=1)
        return context.cast(builder, loaded, kind, types.float64)

    def store(context: Any, builder: Any, _: Any, values: Any) -> None:
        value = context.cast(builder, values[1], types.float64, kind)
        builder.store(value, pointer(context, builder, values[0]), align=1)

    return (
        intrinsic(lambda _, address: (types.float64(types.int64), load)),
        intrinsic(lambda _, address, value: (types.void(types.int64, types.float64), store)),
    )


(_f8, _f4, _i8, _i4, _i1, _u1, _i2, _u2, _u4, _u8), _stores = zip(*map(_accessors, TYPES), strict=True)
_set_f8, _set_f4, _set_i8, _set_i4 = _stores[:4]


def _prefetch(_: Any, address: Any) -> Any:
    return types.void(types.int64), lambda _, builder, __, values: fetch(
        builder, builder.inttoptr(values[0], cgutils.voidptr_t)
    )


_fetch: Any = intrinsic(_prefetch)


@inlined
def _fetch_ahead(start: int, count: int, step: int) -> None:
    """Ask for entries that the next tile needs. There are too many streams for the processor to notice them."""
    if 0 < step <= _CACHE_LINE // 2:
        for address in range(start, start + count * step, _CACHE_LINE):
            _fetch(address)


@scalar
def _read(address: int, kind: int) -> Any:
    if kind < 4:
        return _i8(address) if kind == 2 else _i4(address) if kind == 3 else _f4(address) if kind else _f8(address)
    if kind < 7:
        return _i1(address) if kind == 4 else _u1(address) if kind == 5 else _i2(address)
    return _u2(address) if kind == 7 else _u4(address) if kind == 8 else _u8(address)


@inlined
def _start(column: Array, shape: Array, fit: int) -> Any:
    address = column[ADDRESS]
    for axis in range(shape.size - 1, 0, -1):
        address, fit = address + fit % shape[axis] * column[LEADING + axis], fit // shape[axis]
    return address + fit * column[LEADING]


@scalar
def _load_rows(table: AddressTable, spans: Array, first: int, height: int, tile: Array) -> None:
    for j in range(table.columns.shape[0]):
        column = table.columns[j]
        step, kind = column[STEP], column[KIND]
        if kind == NONE:
            for i in range(height):
                put(tile, j, i, 1.0)
            continue
        for lane in range(WIDTH):
            top = spans[lane, 1] + first
            start, present = (
                _start(column, table.shape, spans[lane, 0]) + top * step,
                min(spans[lane, 2] - top, height),
            )
            _fetch_ahead(start + height * step, min(spans[lane, 2] - top - height, height), step)
            if kind == 0:
                for i in range(present):
                    tile[j, i, lane] = _f8(start + i * step)
            elif kind == 1:
                for i in range(present):
                    tile[j, i, lane] = _f4(start + i * step)
            else:
                for i in range(present):
                    tile[j, i, lane] = _read(start + i * step, kind)
    for lane in range(WIDTH):
        for i in range(max(spans[lane, 2] - spans[lane, 1] - first, 0), height):
            tile[0, i, lane] = 0.0


@scalar
def _gather_rows(table: AddressTable, spans: Array, first: int, height: int, tile: Array, rows: Array) -> None:
    step, kind = table.index[STEP], table.index[KIND]
    for lane in range(WIDTH):
        top = spans[lane, 1] + first
        start, present = _start(table.index, table.shape, spans[lane, 0]) + top * step, spans[lane, 2] - top
        for i in range(height if kind == NONE else 0):
            rows[i, lane], tile[0, i, lane] = min(top + i, table.height - 1), i < present
        for i in range(height if kind != NONE else 0):
            at = start + i * step
            row = -1.0 if i >= present else _i8(at) if kind == 2 else _i4(at) if kind == 3 else _read(at, kind)
            in_range = 0 <= row < table.height
            rows[i, lane], tile[0, i, lane] = int(row) if in_range else 0, in_range
    # Tight loops, so that many loads wait for memory at once.
    for j in range(table.columns.shape[0]):
        start, step, kind = table.columns[j, ADDRESS], table.columns[j, STEP], table.columns[j, KIND]
        for i in range(height if kind != NONE else 0):
            exists = get(tile, 0, i) != 0.0
            if kind == 0:
                for lane in range(WIDTH):
                    tile[j, i, lane] = _f8(start + rows[i, lane] * step)
            elif kind == 1:
                for lane in range(WIDTH):
                    tile[j, i, lane] = _f4(start + rows[i, lane] * step)
            else:
                for lane in range(WIDTH):
                    tile[j, i, lane] = _read(start + rows[i, lane] * step, kind)
            put(tile, j, i, where(exists, get(tile, j, i), 0.0))


@scalar
def load(table: AddressTable, spans: Array, first: int, height: int, tile: Array, rows: Array) -> None:
    """Copy ``height`` rows to ``tile[column, row, lane]``, from row ``first`` of each lane's span (fit, begin, end).

    Column 0 gets the weights. A row that is missing has weight 0, and its other entries mean nothing.
    """
    if table.index[KIND] == NONE and not (table.is_ragged and height < _FEW_ROWS):
        _load_rows(table, spans, first, height, tile)
    else:
        _gather_rows(table, spans, first, height, tile, rows)
    for i in range(height * table.omits):
        weight = get(tile, 0, i)
        for j in range(tile.shape[0]):
            weight = where(get(tile, j, i) != get(tile, j, i), 0.0, weight)
        put(tile, 0, i, weight)


@scalar
def store(targets: Array, values: Array, places: Array, counts: Array) -> None:
    """Write ``values[t, slot, 0, lane]`` to entry ``places[lane] + t`` of each target, for t below ``counts[lane]``."""
    for slot in range(targets.shape[0]):
        kind, step = targets[slot, KIND], targets[slot, STEP]
        for lane in range(WIDTH):
            start = targets[slot, ADDRESS] + places[lane] * step
            count, column = counts[lane], values[:, slot, 0, lane]
            if count > 1:
                _fetch_ahead(start + count * step, count, step)
            if kind == 0:
                for t in range(count):
                    _set_f8(start + t * step, column[t])
            elif kind == 1:
                for t in range(count):
                    _set_f4(start + t * step, column[t])
            elif kind == 2:
                for t in range(count):
                    _set_i8(start + t * step, column[t])
            else:
                for t in range(count):
                    _set_i4(start + t * step, column[t])
