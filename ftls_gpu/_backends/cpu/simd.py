"""Vector instructions, written out in LLVM's IR: the auto-vectorizer cannot tile registers.

All matrices here are float64, and their rows are contiguous unless said otherwise.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._linalg import Array
from .compiler import inner

#: Every dimension handed to these functions is a multiple of this, padded with zeros.
PAD = 8


def _has_avx512() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


# A block of LANES×3 vectors fills three quarters of the registers, with AVX-512, AVX2 or NEON.
LANES = 8 if _has_avx512() else 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(64)


def padded(size: int) -> int:
    return -(-size // PAD) * PAD


class _Matrix:
    """Emits loads and stores for a two-dimensional array."""

    def __init__(self, context: Any, builder: Any, array_type: Any, value: Any) -> None:
        array = context.make_array(array_type)(context, builder, value)
        self.builder = builder
        self.data = array.data
        self.shape = cgutils.unpack_tuple(builder, array.shape)
        self.strides = cgutils.unpack_tuple(builder, array.strides)

    def address(self, row: Any, column: Any, down: int = 0) -> Any:
        builder = self.builder
        offset = builder.add(builder.mul(row, self.strides[0]), builder.mul(column, self.strides[1]))
        offset = builder.add(offset, builder.mul(_INT(down), self.strides[0]))
        raw = builder.gep(builder.bitcast(self.data, cgutils.voidptr_t), [offset])
        return builder.bitcast(raw, self.data.type)

    def vector(self, row: Any, column: Any, down: int = 0, across: int = 0) -> Any:
        first = self.builder.bitcast(self.address(row, column, down), _VECTOR.as_pointer())
        return self.builder.gep(first, [_INT(across)])


def _multiply_add(builder: Any, scalar: Any, vector: Any, addend: Any) -> Any:
    lane = ir.IntType(32)
    spread = builder.insert_element(_VECTOR(ir.Undefined), scalar, lane(0))
    spread = builder.shuffle_vector(spread, spread, ir.VectorType(lane, LANES)([0] * LANES))
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{LANES}f64")
    return builder.call(function, [spread, vector, addend])


def _register_block(vectors: int) -> Any:
    """``out[i : i + LANES, j : j + vectors * LANES] += (left @ right)[the same]``, summed in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, left, right = (_Matrix(context, builder, signature.args[n], arguments[n]) for n in range(3))
        i, j = arguments[3:]
        sums = {
            (down, across): cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
            for down in range(LANES)
            for across in range(vectors)
        }
        with cgutils.for_range(builder, right.shape[0]) as loop:
            row = [builder.load(right.vector(loop.index, j, across=n), align=8) for n in range(vectors)]
            for (down, across), total in sums.items():
                factor = builder.load(left.address(i, loop.index, down))
                builder.store(_multiply_add(builder, factor, row[across], builder.load(total)), total)
        for (down, across), total in sums.items():
            target = out.vector(i, j, down, across)
            builder.store(builder.fadd(builder.load(target, align=8), builder.load(total)), target, align=8)

    def declare(_: Any, out: Any, left: Any, right: Any, i: Any, j: Any) -> Any:
        return types.void(out, left, right, types.int64, types.int64), generate

    return intrinsic(declare)


_wide_block = _register_block(3)
_narrow_block = _register_block(1)


def _add_vector(_: Any, out: Any, i: Any, factor: Any, source: Any, row: Any, j: Any) -> Any:
    """``out[i, j : j + LANES] += factor * source[row, j : j + LANES]``"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, i, factor, source, row, j = arguments
        target = _Matrix(context, builder, signature.args[0], out).vector(i, j)
        addend = builder.load(_Matrix(context, builder, signature.args[3], source).vector(row, j), align=8)
        builder.store(_multiply_add(builder, factor, addend, builder.load(target, align=8)), target, align=8)

    return types.void(out, types.int64, types.float64, source, types.int64, types.int64), generate


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading element ``index`` of a contiguous array. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(2), flag(1)])  # to read, into level 2, as data

    return types.void(array, types.int64), generate


add_vector = intrinsic(_add_vector)
prefetch = intrinsic(_prefetch)


@inner
def add_product(out: Array, left: Array, right: Array, first_column: int, upper: bool) -> None:
    """``out += left @ right`` from ``first_column`` on; with ``upper``, only in blocks on or above the diagonal.

    ``left`` may have any strides.
    """
    j = first_column
    while j < out.shape[1]:
        # Narrow blocks come first, where the triangle is short.
        wide = (out.shape[1] - j) % (3 * LANES) == 0
        stop = j + (3 * LANES if wide else LANES)
        for i in range(0, stop if upper else out.shape[0], LANES):
            if wide:
                _wide_block(out, left, right, i, j)
            else:
                _narrow_block(out, left, right, i, j)
        j = stop
