"""What JAX's own operations do not give: a refusal to differentiate."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ftls_gpu._common.matrices import Array

from . import moments as formula
from . import planes

plane_changes = planes.changes


def moments(rows: formula.Rows, only_change: bool = False) -> Array:
    return formula.change(rows) if only_change else formula.of(rows)


@cache
def compiled(function: Callable[..., Any], constants: tuple[int, ...]) -> Any:
    """Outside `jit`, JAX would compile each of the function's operations on its own, which takes many times as long."""

    @wraps(function)
    def precisely(*arguments: Any) -> Any:
        # By default, JAX lets a GPU round the factors of a float32 product to 11 bits.
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    return jax.jit(precisely, static_argnums=constants)


def refusing(value: Array, live: Array, message: str) -> Array:
    """The value, with an error in place of its derivative with respect to ``live``."""
    return _refusing(message, value, live)


def _unchanged(message: str, value: Array, live: Array) -> Array:
    return value


def _with_tangent(message: str, values: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return values[0], jax.numpy.broadcast_to(_UNKNOWN.bind(tangents[1].sum(), message=message), values[0].shape).astype(
        values[0].dtype
    )


def _not_a_number(tangent: Array, message: str) -> Array:
    return tangent * float("nan")


def _refused(cotangent: Array, _: Any, message: str) -> None:
    raise NotImplementedError(message)


# Reverse mode transposes only the tangents that are used, and there this raises. Forward mode finds all, and gets NaN.
_UNKNOWN = Primitive("ftls_unknown_tangent")
_UNKNOWN.def_impl(_not_a_number)
_UNKNOWN.def_abstract_eval(lambda tangent, message: tangent)
ad.deflinear2(_UNKNOWN, _refused)
batching.defvectorized(_UNKNOWN)
mlir.register_lowering(_UNKNOWN, mlir.lower_fun(_not_a_number, multiple_results=False))
_refusing = partial(jax.custom_jvp, nondiff_argnums=(0,))(_unchanged)
_refusing.defjvp(_with_tangent)
