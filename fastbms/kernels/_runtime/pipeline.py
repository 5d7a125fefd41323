"""Spare Numba the work that kernels do not need. This alone builds on its compiler's classes.

Numba optimises each function and makes machine code of it, with all that it calls. A helper
three calls deep is thus compiled four times, although only its kernel ever runs. Here a
helper stays as LLVM code until a kernel links it, and the kernel is optimised once.
"""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache

from llvmlite import binding
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, CompileResult, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager
from numba.core.typing import Context, Signature

from .notice import announce_compiling

# Passes for what kernels never contain: with, closures, raise, literal_unroll, array expressions.
_NEEDLESS_PASSES = {
    "DeadBranchPrune",
    "DumpParforDiagnostics",
    "FindLiterallyCalls",
    "InlineClosureLikes",
    "InlineInlinables",
    "InlineOverloads",
    "LiteralPropagationSubPipelinePass",
    "LiteralUnroll",
    "MakeFunctionToJitFunction",
    "NopythonRewrites",
    "RewriteDynamicRaises",
    "RewriteSemanticConstants",
    "WithLifting",
}


_SIGNATURES: dict[types.Function, dict[tuple[types.Type, ...], Signature]] = {}


class _Operator(types.Function):
    """An operator that remembers its signatures, for which Numba tries dozens of templates."""

    def get_call_type(
        self, context: Context, args: tuple[types.Type, ...], kws: Mapping[str, types.Type]
    ) -> Signature:
        # An operator on tuples is compiled, so its result belongs to the caller's flags.
        if kws or isinstance(args[0], types.BaseTuple):
            return super().get_call_type(context, args, kws)
        known = _SIGNATURES.setdefault(self, {})
        if tuple(args) not in known:
            known[tuple(args)] = super().get_call_type(context, args, kws)
        return known[tuple(args)]


@cache
def _remembering(operator: types.Function) -> _Operator:
    return _Operator(list(operator.templates))


class _TypingContext:
    """Numba's own, but for its operators."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def __getattr__(self, name: str) -> object:
        return getattr(self._context, name)

    def resolve_value_type(self, value: object) -> types.Type:
        found = self._context.resolve_value_type(value)
        return _remembering(found) if getattr(value, "__module__", None) == "_operator" else found


@contextmanager
def _without_collections() -> Iterator[None]:
    """Compiling makes millions of objects, which the collector would scan again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _KernelLibrary(JITCodeLibrary):
    unrolls = True

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if not hasattr(self._codegen, "_pass_builder"):  # Numba before 0.62
            super()._optimize_final_module()
            return
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_unrolling = options.loop_interleaving = self.unrolls
        options.loop_vectorization, options.slp_vectorization = self.unrolls, False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _CompactLibrary(_KernelLibrary):
    unrolls = False


class _HelperLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelCompiler(CompilerBase):
    library_class: type[JITCodeLibrary] = _KernelLibrary

    def define_pipelines(self) -> list[PassManager]:
        usual = DefaultPassBuilder.define_nopython_pipeline(self.state)
        lean = PassManager(usual.pipeline_name)
        lean.passes.extend(own for own in usual.passes if own[0].__name__ not in _NEEDLESS_PASSES)
        lean.finalize()
        return [lean]

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        # The target context is this function's own copy.
        state.typingctx = state.targetctx.typing_context = _TypingContext(state.typingctx)
        announce_compiling()
        with _without_collections():
            return super().compile_extra(function)


class CompactCompiler(KernelCompiler):
    library_class = _CompactLibrary


class HelperCompiler(KernelCompiler):
    library_class = _HelperLibrary

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        self.state.flags.no_compile = True
        compiled = super().compile_extra(function)
        # Callers find a function by its entry point, which must be a built-in of its own.
        entry_point = [].clear
        self.state.targetctx.insert_user_function(entry_point, compiled.fndesc, [compiled.library])
        return compiled._replace(entry_point=entry_point)
