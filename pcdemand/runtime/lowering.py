"""Shorter LLVM code for the statements that kernels are made of. They mean just what they do in numba's own.

Numba *lowers* a statement by writing general code and leaving LLVM to simplify it. Reading ``x[i]`` takes some forty
instructions, and reading a field copies the whole named tuple. Writing, parsing and removing all that took longer than
optimising what was left.
"""

import operator
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite.ir import InsertValue, IRBuilder
from numba import types
from numba.core import cgutils, ir
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.np import arrayobj

_NUMBERS = (types.Integer, types.Float, types.Boolean)
_SPECIAL_FOR_CONSTANTS = (operator.pow, operator.ipow, operator.is_, operator.is_not)


def _is_element(array: Any, index: Any) -> bool:
    """Whether an index of this type picks one number from a C-contiguous array of this type."""
    indices = index if isinstance(index, types.BaseTuple) else [index]
    return (
        type(array) is types.Array
        and array.layout == "C"
        and array.aligned
        and isinstance(array.dtype, _NUMBERS)
        and len(indices) == array.ndim > 0
        and all(isinstance(kind, types.Integer) for kind in indices)
    )


def _is_row(array: Any, index: Any) -> bool:
    """Whether an index of this type picks one row from a C-contiguous matrix of this type."""
    return isinstance(index, types.Integer) and _is_element(array, types.UniTuple(index, 2))


def allocated_type(function: Any, arguments: Any) -> Any:
    """The type of ``np.empty`` or ``np.zeros`` of a shape and perhaps a dtype, or None for any other call.

    Numba would compile three functions for each kind of array.
    """
    if not (isinstance(function, types.Function) and function.typing_key in (np.empty, np.zeros) and arguments):
        return None
    shape, *rest = arguments
    lengths = shape if isinstance(shape, types.BaseTuple) else [shape]
    if not all(isinstance(length, types.Integer) for length in lengths):
        return None
    if not rest:
        return types.Array(types.float64, len(lengths), "C")
    if len(rest) == 1 and isinstance(rest[0], types.NumberClass):
        return types.Array(rest[0].instance_type, len(lengths), "C")
    return None


def _picks_a_view(index: Any) -> bool:
    """Whether an index of this type gives a part of an array, and not a copy."""
    indices = index if isinstance(index, types.BaseTuple) else [index]
    return all(isinstance(kind, types.Integer | types.SliceType) for kind in indices)


class _FoldingBuilder(IRBuilder):
    """Gives back a value that was put into a structure, with no instruction to take it out.

    A named tuple of arrays arrives as hundreds of arguments, is put together, and is taken apart for every call.
    """

    def extract_value(self, structure: Any, index: Any, name: str = "") -> Any:
        indices = [index] if isinstance(index, int) else list(index)
        source = structure
        while isinstance(source, InsertValue) and len(source.indices) == len(indices) == 1:
            if source.indices[0] == indices[0]:
                return source.value
            source = source.aggregate
        return super().extract_value(structure, index, name)


def _drop_unused_structures(function: Any) -> None:
    """Remove the instructions that put together a structure which nothing then uses."""
    pending = []
    for block in function.blocks:
        for instruction in block.instructions:
            if not isinstance(instruction, InsertValue):
                pending += instruction.operands
                pending += [value for value, _ in getattr(instruction, "incomings", ())]  # a phi's operands
    used = set()
    while pending:
        value = pending.pop()
        if isinstance(value, InsertValue) and id(value) not in used:
            used.add(id(value))
            pending += value.operands
    for block in function.blocks:
        block.instructions = [i for i in block.instructions if not isinstance(i, InsertValue) or id(i) in used]


class _ShortLower(Lower):
    """Numba's lowering, with short cuts for arguments, reference counts, arrays and arithmetic."""

    context: Any

    def init(self) -> None:
        super().init()
        assignments = [inst for block in self.blocks.values() for inst in block.find_insts(ir.Assign)]
        n_assignments = Counter(inst.target.name for inst in assignments)
        # The caller keeps an argument alive. So one that is never assigned to needs no copy and no reference count.
        self._borrowed = {
            inst.target.name: inst.value.index
            for inst in assignments
            if isinstance(inst.value, ir.Arg)
            and n_assignments[inst.target.name] == 1
            and self.typeof(inst.target.name) == self.fndesc.argtypes[inst.value.index]
        }
        self._uncounted = self._parts_of_arguments(assignments)
        self._counted = {name for name in n_assignments.keys() - self._uncounted if self._holds_memory(name)}
        self._context_without_counts = self.context.subtarget(enable_nrt=False)

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.builder = _FoldingBuilder(self.entry_block)

    def post_lower(self) -> None:
        super().post_lower()
        _drop_unused_structures(self.function)

    def _holds_memory(self, name: str) -> bool:
        return self.context.enable_nrt and self.context.data_model_manager[self.typeof(name)].contains_nrt_meminfo()

    def _parts_of_arguments(self, assignments: list[Any]) -> set[str]:
        """The variables that only ever hold an argument, a field of one or a view of one, and so need no count."""
        names = {inst.target.name for inst in assignments}
        while others := {
            inst.target.name for inst in assignments if inst.target.name in names and not self._is_part_of(inst, names)
        }:
            names -= others
        return names

    def _is_part_of(self, assignment: Any, names: set[str]) -> bool:
        value = assignment.value
        if isinstance(value, ir.Arg):
            return assignment.target.name in self._borrowed
        if isinstance(value, ir.Var):
            return value.name in names and self.typeof(value.name) == self.typeof(assignment.target.name)
        if not (isinstance(value, ir.Expr) and value.op in ("getattr", "getitem", "static_getitem")):
            return False
        if value.value.name not in names:
            return False
        whole = self.typeof(value.value.name)
        if value.op == "getattr":
            return isinstance(whole, types.BaseNamedTuple) and value.attr in whole.fields
        signature = self.fndesc.calltypes.get(value)
        return type(whole) is types.Array and signature is not None and _picks_a_view(signature.args[1])

    @contextmanager
    def _without_counts(self) -> Iterator[None]:
        counting = self.context
        self.context = self._context_without_counts
        try:
            yield
        finally:
            self.context = counting

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del) and inst.value not in self._counted:
            return
        if isinstance(inst, ir.Assign) and inst.target.name in self._borrowed:
            return
        if isinstance(inst, ir.Assign) and inst.target.name in self._uncounted:
            with self._without_counts():
                super().lower_inst(inst)
            return
        super().lower_inst(inst)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        function = self.typeof(expr.func.name)
        signature = self.fndesc.calltypes[expr]
        if expr.kws or expr.vararg or allocated_type(function, signature.args) is None:
            return super().lower_call(resty, expr)
        builder = self.builder
        shape = self._cast_var(expr.args[0], signature.args[0])
        lengths = arrayobj._parse_shape(self.context, builder, signature.args[0], shape)
        array = arrayobj._empty_nd_impl(self.context, builder, signature.return_type, lengths)
        if function.typing_key is np.zeros:
            cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
        return self.context.cast(builder, array._getvalue(), signature.return_type, resty)

    def loadvar(self, name: str) -> Any:
        return self.fnargs[self._borrowed[name]] if name in self._borrowed else super().loadvar(name)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        array = self.typeof(value.name)
        if _is_row(array, self.typeof(index.name)):
            return self._row(value, index, signature.return_type, resty)
        if not _is_element(array, self.typeof(index.name)):
            return super().lower_getitem(resty, expr, value, index, signature)
        element = self.context.unpack_value(self.builder, array.dtype, self._address(value, index))
        return self.context.cast(self.builder, element, array.dtype, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> None:
        array = self.typeof(target_var.name)
        if not (_is_element(array, self.typeof(index_var.name)) and isinstance(self.typeof(value_var.name), _NUMBERS)):
            super().lower_setitem(target_var, index_var, value_var, signature)
            return
        element = self._cast_var(value_var, array.dtype)
        self.context.pack_value(self.builder, array.dtype, element, self._address(target_var, index_var))

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        exponent = getattr(self.typeof(expr.rhs.name), "literal_value", None)
        if op is operator.pow and signature.args[0] == types.float64 and type(exponent) is int and exponent > 0:
            power = self._power(self._cast_var(expr.lhs, types.float64), exponent)
            return self.context.cast(self.builder, power, types.float64, resty)
        if op in _SPECIAL_FOR_CONSTANTS or not all(isinstance(operand, _NUMBERS) for operand in signature.args):
            return super().lower_binop(resty, expr, op)
        operands = self._cast_var(expr.lhs, signature.args[0]), self._cast_var(expr.rhs, signature.args[1])
        result = self.context.get_function(op, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def _power(self, base: Any, exponent: int) -> Any:
        """A constant power by repeated squaring. Numba would compile a loop for that, and run it."""
        result = base.type(1.0)
        while exponent:
            if exponent % 2:
                result = self.builder.fmul(result, base)
            base = self.builder.fmul(base, base)
            exponent //= 2
        return result

    def _row(self, matrix_var: Any, index_var: Any, row_type: Any, resty: Any) -> Any:
        """A view of a matrix's row."""
        builder = self.builder
        matrix = self.loadvar(matrix_var.name)
        fields = self.context.data_model_manager[self.typeof(matrix_var.name)]
        row_fields = self.context.data_model_manager[row_type]
        length = builder.extract_value(fields.get(builder, matrix, "shape"), 1)
        values = {name: fields.get(builder, matrix, name) for name in ("meminfo", "itemsize")}
        values["data"] = self._address(matrix_var, index_var)
        values["nitems"] = length
        values["shape"] = cgutils.pack_array(builder, [length])
        values["strides"] = cgutils.pack_array(builder, [values["itemsize"]])
        row = row_fields.get_value_type()(None)
        for name, value in values.items():
            row = row_fields.set(builder, row, value, name)
        self.incref(row_type, row)
        return self.context.cast(builder, row, row_type, resty)

    def _address(self, array_var: Any, index_var: Any) -> Any:
        """A pointer to the first element that an index picks. A negative index counts from the end."""
        builder = self.builder
        kind = self.typeof(array_var.name)
        array = self.loadvar(array_var.name)
        index_kind = self.typeof(index_var.name)
        index = self.loadvar(index_var.name)
        fields = self.context.data_model_manager[kind]
        shape = fields.get(builder, array, "shape")
        is_tuple = isinstance(index_kind, types.BaseTuple)
        n_indices = len(index_kind) if is_tuple else 1
        offset = None
        for axis in range(n_indices):
            own_kind = index_kind[axis] if is_tuple else index_kind
            own = builder.extract_value(index, axis) if is_tuple else index
            own = self.context.cast(builder, own, own_kind, types.intp if own_kind.signed else types.uintp)
            length = builder.extract_value(shape, axis)
            if own_kind.signed:
                own = builder.select(builder.icmp_signed("<", own, own.type(0)), builder.add(own, length), own)
            offset = own if offset is None else builder.add(builder.mul(offset, length), own)
        for axis in range(n_indices, kind.ndim):
            offset = builder.mul(offset, builder.extract_value(shape, axis))
        return builder.gep(fields.get(builder, array, "data"), [offset])


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):
    """The compiler's pass that uses it."""

    _name = "pcdemand_lowering"
    lowering_class = _ShortLower
