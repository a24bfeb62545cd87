"""Numba's compiler, arranged so that the code of a tree of kernels is optimised once.

Left to itself, numba optimises every function and makes its machine code, and then does both again inside each caller,
and inside each caller's caller. Here a kernel that another calls is only translated into LLVM's language, as a *part*.
The kernel that Python calls is linked with all its parts, and that *whole* is optimised and made into machine code.

This builds on numba's internals, so ``jit.py`` uses it only with the versions that it was tested on.
"""

import gc
from collections.abc import Callable
from types import CodeType
from typing import Any, ClassVar

from llvmlite import binding as llvm
from numba import types
from numba.core import compiler, typed_passes, typing, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.registry import CPUDispatcher

from pcdemand.runtime.lowering import ShortLowering, allocated_type


class _Part(JITCodeLibrary):
    """One kernel's LLVM code, with that of the kernels that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        """Tidy the code cheaply, since it may be copied into many callers."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()  # variables move from memory to registers
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._pass_builder())

    def _pass_builder(self) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        options.slp_vectorization = False
        # Most loops here are short, and already work on vectors. Unrolled, they take longer to compile and to run.
        options.loop_unrolling = False
        options.loop_interleaving = False
        return llvm.create_pass_builder(self._codegen._tm, options)

    def finalize(self) -> None:
        for callee in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(callee._get_module_for_linking(), preserve=True)
        self._finalized = True


class _Whole(_Part):
    """The same for a kernel that Python calls, which numba goes on to optimise and make into machine code."""

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # which unpacks Python's arguments: long, and not worth optimising
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._own_functions = {
            function.name for function in self._final_module.functions if not function.is_declaration
        }
        JITCodeLibrary.finalize(self)

    def _optimize_final_module(self) -> None:
        module = self._final_module
        # LLVM may change a function that nothing outside can call, and so drops the unread fields of named tuples.
        for function in module.functions:
            counts_references = function.name.startswith("NRT")  # numba finds those by name, to remove their calls
            if not (function.is_declaration or counts_references or function.name in self._own_functions):
                function.linkage = "internal"
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_dead_arg_elimination_pass()
        passes.add_refprune_pass()
        passes.run(module, self._pass_builder())

        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(module, builder)


class _QuickTyping:
    """Numba's typing context, but an operator, or a function of numbers, is looked up only once for the same types."""

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, types.Function):
            return self._context.resolve_function_type(function, arguments, keywords)
        if (array := allocated_type(function, arguments)) is not None:
            return array(*map(types.unliteral, arguments))
        is_operator = getattr(function.typing_key, "__module__", "") == "_operator"
        if not (is_operator or all(isinstance(argument, types.Number | types.Boolean) for argument in arguments)):
            return self._context.resolve_function_type(function, arguments, keywords)
        key = function, *arguments
        if self._signatures.get(key) is None:
            self._signatures[key] = self._context.resolve_function_type(function, arguments, keywords)
        return self._signatures[key]


@register_pass(mutates_CFG=True, analysis_only=False)
class _RewriteArrayExpressions(typed_passes.NopythonRewrites):
    """Numba's pass that fuses arithmetic on whole arrays, skipped where there is none."""

    _name = "pcdemand_rewrites"

    def run_pass(self, state: Any) -> bool:
        for expression, signature in state.calltypes.items():
            is_arithmetic = getattr(expression, "op", None) in ("binop", "unary")
            if is_arithmetic and isinstance(signature.return_type, types.Array):
                return bool(super().run_pass(state))
        return False


_REPLACED_PASSES = {
    typed_passes.NativeLowering: ShortLowering,
    typed_passes.NopythonRewrites: _RewriteArrayExpressions,
}


class _Pipeline(compiler.Compiler):
    """Numba's passes, writing into a part or a whole."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        library = _Part if state.flags.no_compile else _Whole
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = _QuickTyping(state.typingctx)
        [pipeline] = super().define_pipelines()
        has_closures = any(isinstance(constant, CodeType) for constant in state.func_id.code.co_consts)
        pipeline.passes = [
            (_REPLACED_PASSES.get(step, step), text)
            for step, text in pipeline.passes
            if has_closures or step is not untyped_passes.InlineClosureLikes
        ]
        pipeline.finalize()
        return [pipeline]


def _general(argument: Any) -> Any:
    """The type for which a part is translated, so that a constant or a narrow integer needs no version of its own."""
    argument = types.unliteral(argument)
    return types.int64 if isinstance(argument, types.Integer) and argument.signed else argument


class Kernel(CPUDispatcher):
    """A function that is compiled as a whole when Python calls it, and as a part when a kernel does."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options | {"nopython": True}, pipeline_class=_Pipeline)
        self._parts: dict[Any, Any] = {}  # by the types of the arguments

    @global_compiler_lock
    def compile(self, signature: Any) -> Any:
        """The compiler makes millions of objects, and searching them for garbage would take a fifth of its time."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(signature)
        finally:
            if was_collecting:
                gc.enable()

    def get_call_template(self, arguments: Any, keywords: Any) -> tuple[Any, Any, Any, Any]:
        """Numba asks this when it meets a call in another kernel, to learn what the call returns."""
        python_signature, arguments = self._compiler.fold_argument_types(arguments, keywords)
        arguments = tuple(map(_general, arguments))
        if arguments not in self._parts:
            self._parts[arguments] = self._translate(arguments)
        template = typing.make_concrete_template(self.__name__, self.__name__, [self._parts[arguments].signature])
        return template, python_signature, arguments, {}

    def get_overload(self, arguments: Any) -> Any:
        """The key under which numba finds the code for that call."""
        return self._parts[tuple(arguments)].fndesc

    def _translate(self, arguments: Any) -> Any:
        flags = self.targetdescr.options.parse_as_flags(compiler.Flags(), self.targetoptions)
        flags.no_compile = True
        flags.no_cpython_wrapper = True
        part = compiler.compile_extra(
            self.typingctx, self.targetctx, self.py_func, arguments, None, flags, {}, pipeline_class=_Pipeline
        )
        self.targetctx.insert_user_function(part.fndesc, part.fndesc, [part.library])
        return part
