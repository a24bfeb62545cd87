"""Eight doubles at a time, for numba.

LLVM does not vectorise a search for the *position* of a maximum, and its own loops are too long for a market of a
dozen options. These primitives emit generic vector instructions, which LLVM maps to whatever the processor has
(AVX-512, AVX2, SSE or NEON). ``+ - * /`` and ``< <= ==`` work lane by lane. Offsets count elements from the start of a
C-contiguous array and are not checked.

Every extension of numba belongs in this file, because ``kernel_cache.py`` watches no other.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from pcdemand.runtime.jit import jit_inline

WIDTH = 8  # doubles in a vector; each place in it is a lane

Lanes = Any  # eight doubles in a register, which exist only in compiled code

_INT = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)


class LanesType(types.Type):
    """Numba's name for a vector register."""

    def __init__(self, name: str) -> None:
        super().__init__(name=name)


_lanes = LanesType("Lanes")
_mask = LanesType("LaneMask")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """How LLVM holds it: eight doubles, or eight bits for the result of a comparison."""

    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == _lanes else _FLAGS)


def _primitive(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into a function that kernels can call. Arrays arrive as pointers."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = [
                context.data_model_manager[kind].get(builder, value, "data") if isinstance(kind, types.Array) else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            value = emit(builder, *arguments)
            return context.get_dummy_value() if value is None else value

        def typed(*kinds: Any) -> Any:
            for kind in kinds:
                if isinstance(kind, types.Array) and (kind.layout != "C" or kind.dtype != types.float64):
                    return None
            return result(*(types.intp if isinstance(kind, types.Integer) else kind for kind in kinds)), generate

        # Numba reads an intrinsic's arguments from its signature, so `*kinds` will not do.
        by_arity: list[Callable[..., Any]] = [
            lambda _: typed(),
            lambda _, a: typed(a),
            lambda _, a, b: typed(a, b),
            lambda _, a, b, c: typed(a, b, c),
            lambda _, a, b, c, d: typed(a, b, c, d),
        ]
        return intrinsic(by_arity[emit.__code__.co_argcount - 1])

    return define


def _address(builder: Any, array: Any, offset: Any) -> Any:
    """A pointer to the vector that starts at ``offset``."""
    return builder.bitcast(builder.gep(array, [offset]), _DOUBLES.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    """The vector whose lane ``i`` is lane ``order[i]`` of this one."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, WIDTH), order))


def _broadcast(builder: Any, value: Any) -> Any:
    """The vector with this value in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    return _shuffle(builder, builder.insert_element(empty, value, _INT(0)), [0] * WIDTH)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine all lanes into one number, in three rounds of pairs."""
    for distance in (4, 2, 1):
        vector = combine(_shuffle(builder, vector, [lane ^ distance for lane in range(WIDTH)]), vector)
    return builder.extract_element(vector, _INT(0))


@_primitive(_lanes)
def load(builder: Any, array: Any, offset: Any) -> Any:
    """Eight consecutive elements."""
    return builder.load(_address(builder, array, offset), align=8)


@_primitive(_lanes)
def load_spaced(builder: Any, array: Any, offset: Any, spacing: Any, count: Any) -> Any:
    """Eight elements that lie ``spacing`` apart, starting at ``offset``. After ``count``, the last is repeated."""
    last = builder.sub(count, count.type(1))
    vector = ir.Constant(_DOUBLES, None)
    for lane in range(WIDTH):
        step = builder.select(builder.icmp_signed("<", last, last.type(lane)), last, last.type(lane))
        position = builder.add(offset, builder.mul(spacing, step))
        element = builder.load(builder.gep(array, [position]))
        vector = builder.insert_element(vector, element, _INT(lane))
    return vector


@_primitive(types.none)
def store(builder: Any, array: Any, offset: Any, vector: Any) -> None:
    """Write eight consecutive elements."""
    builder.store(vector, _address(builder, array, offset), align=8)


@_primitive(_lanes)
def splat(builder: Any, value: Any) -> Any:
    """One number in every lane."""
    if isinstance(value.type, ir.IntType):
        value = builder.sitofp(value, ir.DoubleType())
    return _broadcast(builder, value)


@_primitive(_lanes)
def ramp(builder: Any) -> Any:
    """The numbers 0 to 7."""
    return ir.Constant(_DOUBLES, [float(lane) for lane in range(WIDTH)])


@_primitive(_lanes)
def where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """As ``numpy.where``."""
    return builder.select(mask, chosen, otherwise)


@_primitive(_lanes)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """The lesser in each lane; ``b`` where ``a`` is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_primitive(_lanes)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """The greater in each lane; ``b`` where ``a`` is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_primitive(_lanes)
def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, fused where the processor can."""
    return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))


@_primitive(_lanes)
def polynomial(builder: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, without a loop. ``coefficients`` is a tuple of floats, with the highest power first."""
    result, *rest = (_broadcast(builder, value) for value in cgutils.unpack_tuple(builder, coefficients))
    for coefficient in rest:
        result = builder.fadd(builder.fmul(result, x, flags=("contract",)), coefficient, flags=("contract",))
    return result


@_primitive(_lanes)
def power_of_two(builder: Any, exponent: Any) -> Any:
    """``2 ** exponent`` for whole exponents from -1022 to 1023, and 0 for -1023, by writing the exponent's bits."""
    biased = builder.fadd(exponent, ir.Constant(_DOUBLES, [2.0**52 + 1023] * WIDTH))
    return builder.bitcast(builder.shl(builder.bitcast(biased, _WORDS), ir.Constant(_WORDS, [52] * WIDTH)), _DOUBLES)


@_primitive(_lanes)
def tagged(builder: Any, vector: Any, tag: Any, n_tags: Any) -> Any:
    """The numbers with their last bits replaced by ``tag``, which is below ``n_tags``, a power of two.

    A maximum of tagged numbers carries its position with it, at the price of an error of ``n_tags`` in the last place.
    """
    words = builder.and_(builder.bitcast(vector, _WORDS), _broadcast(builder, builder.neg(n_tags)))
    return builder.bitcast(builder.or_(words, _broadcast(builder, tag)), _DOUBLES)


@_primitive(types.intp)
def tag_of(builder: Any, number: Any, n_tags: Any) -> Any:
    """The tag in one number."""
    return builder.and_(builder.bitcast(number, n_tags.type), builder.sub(n_tags, n_tags.type(1)))


@_primitive(types.float64)
def smallest(builder: Any, vector: Any) -> Any:
    """The least lane; none may be NaN."""
    return _fold(builder, vector, lambda a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@_primitive(types.float64)
def total(builder: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _fold(builder, vector, builder.fadd)


@_primitive(types.intp)
def bits(builder: Any, mask: Any) -> Any:
    """A mask as an integer, with lane 0 in the lowest bit."""
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), cgutils.intp_t)


@_primitive(types.intp)
def lowest_bit(builder: Any, number: Any) -> Any:
    """The position of the lowest set bit."""
    return builder.cttz(number, cgutils.false_bit)


@intrinsic
def shaped(_: Any, buffer: Any, shape: Any) -> Any:
    """``buffer[:size].reshape(shape)`` for a contiguous vector, unchecked. Numba's ``reshape`` is slow to compile."""
    if not (isinstance(buffer, types.Array) and buffer.layout == "C" and isinstance(shape, types.BaseTuple)):
        return None
    result = buffer.copy(ndim=len(shape))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(buffer)(context, builder, values[0])
        lengths = cgutils.unpack_tuple(builder, values[1])
        strides = [source.itemsize]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        view = context.make_array(result)(context, builder)
        populate_array(view, source.data, lengths, strides, source.itemsize, source.meminfo)
        return imputils.impl_ret_borrowed(context, builder, result, view._getvalue())

    return result(buffer, types.UniTuple(types.intp, len(shape))), generate


def _define_operator(symbol: Callable[..., Any], result: LanesType, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Let kernels write an operator between two vectors."""
    type_callable(symbol)(lambda _: lambda left, right: result if left == right == _lanes else None)
    lower_builtin(symbol, _lanes, _lanes)(lambda context, builder, signature, values: emit(builder, *values))


_define_operator(operator.add, _lanes, lambda builder, a, b: builder.fadd(a, b))
_define_operator(operator.sub, _lanes, lambda builder, a, b: builder.fsub(a, b))
_define_operator(operator.mul, _lanes, lambda builder, a, b: builder.fmul(a, b))
_define_operator(operator.truediv, _lanes, lambda builder, a, b: builder.fdiv(a, b))
_define_operator(operator.lt, _mask, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define_operator(operator.le, _mask, lambda builder, a, b: builder.fcmp_ordered("<=", a, b))
_define_operator(operator.eq, _mask, lambda builder, a, b: builder.fcmp_ordered("==", a, b))


@jit_inline
def store_where(array: Any, offset: int, mask: Lanes, vector: Lanes) -> None:
    """Write the lanes that ``mask`` picks.

    Adding zero to the others stops LLVM from using a masked store, which is very slow on AMD's AVX2 processors.
    """
    store(array, offset, where(mask, vector, load(array, offset) + splat(0.0)))


_LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471803691238  # log 2 in two parts, of which this one times a whole number is exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting this rounds to a whole number
_TAYLOR = tuple(1.0 / math.factorial(k) for k in range(12, -1, -1))


@jit_inline
def exp(x: Lanes) -> Lanes:
    """``exp(x)`` for ``x <= 0``, within two units in the last place. It stops falling at 1e-130, to avoid denormals.

    With ``x = whole * log 2 + rest``, it is ``2 ** whole`` times Taylor's series in the small ``rest``.
    """
    x = maximum(x, splat(-300.0))
    whole = (x * splat(_LOG2_E) + splat(_ROUNDER)) - splat(_ROUNDER)
    rest = multiply_add(whole, splat(-_LN2_HIGH), x)
    rest = multiply_add(whole, splat(-_LN2_LOW), rest)
    return polynomial(rest, _TAYLOR) * power_of_two(whole)
