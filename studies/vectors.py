"""Explicit SIMD vectors for numba.

A vector is 64 bytes: 8 float64 or 16 float32 lanes. LLVM splits it into whatever registers the
machine has (AVX-512, AVX2, NEON). Arithmetic is lane by lane and exactly rounded, and `fma` and
`select` also take scalars, so one function gives the same bits on a vector and on a number.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 64


class Vector(types.Type):
    def __init__(self, element: Any, count: int) -> None:
        self.element, self.count = element, count
        super().__init__(f"Vector({element}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _vector_of(element: Any) -> Vector:
    return Vector(element, VECTOR_BYTES * 8 // element.bitwidth)


def _define_operator(symbol: Any, emit: Callable[..., Any], *, compares: bool = False) -> None:
    @type_callable(symbol)
    def type_operator(context: Any) -> Any:
        def result_type(left: Any, right: Any) -> Any:
            if isinstance(left, Vector) and left == right:
                return Vector(types.boolean, left.count) if compares else left
            return None

        return result_type

    lower_builtin(symbol, Vector, Vector)(lambda _, builder, __, args: emit(builder, *args))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.and_, ir.IRBuilder.and_)
_define_operator(operator.le, lambda b, x, y: b.fcmp_ordered("<=", x, y), compares=True)
_define_operator(operator.lt, lambda b, x, y: b.fcmp_ordered("<", x, y), compares=True)


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    """The address of element `args[1]` of array `args[0]`, counted through all its dimensions."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(builder.gep(array.data, [args[1]]), pointee.as_pointer())


@intrinsic
def load(typing: Any, array: Any, position: Any, like: Any) -> Any:
    """Read from a flat position of a contiguous array: a vector if `like` is one, or a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, args[2].type)
        return builder.load(address, align=array.dtype.bitwidth // 8)

    return like(array, types.intp, like), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    """Write a vector or a number at a flat position of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, args[2].type)
        builder.store(args[2], address, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), emit


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """A vector of zeros in the array's precision."""
    vector = _vector_of(array.dtype)
    return vector(array), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def splat(typing: Any, number: Any, like: Any) -> Any:
    """A number in the type of `like`: in its precision, and in every lane if it is a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not isinstance(like, Vector):
            return context.cast(builder, args[0], number, like)
        value = context.cast(builder, args[0], number, like.element)
        first = builder.insert_element(args[1], value, ir.IntType(32)(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), like.count), None)
        return builder.shuffle_vector(first, first, everywhere)

    return like(number, like), emit


@intrinsic
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """left * right + addend, rounded once."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(left, Vector):
            name = f"llvm.fma.v{left.count}f{left.element.bitwidth}"
        else:
            name = f"llvm.fma.f{left.bitwidth}"
        shape = ir.FunctionType(args[0].type, [args[0].type] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)

    return left(left, left, left), emit


@intrinsic
def select(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` where the condition holds and `otherwise` elsewhere, without a branch."""
    return chosen(condition, chosen, chosen), lambda _, builder, __, args: builder.select(*args)


@intrinsic
def float_bits(typing: Any, number: Any) -> Any:
    """The bits of a float64, as an int64."""
    return types.int64(types.float64), lambda _, b, __, args: b.bitcast(args[0], ir.IntType(64))


@intrinsic
def float_from_bits(typing: Any, bits: Any) -> Any:
    """The float64 that has these bits."""
    return types.float64(types.int64), lambda _, b, __, args: b.bitcast(args[0], ir.DoubleType())
