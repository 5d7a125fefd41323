"""Spare Numba the work that kernels do not need, through its compiler's private classes.

Numba optimises each function and makes machine code of it, with all that it calls. A helper
three calls deep is thus compiled four times, although only its kernel ever runs. Here a
helper stays as LLVM code until a kernel links it, and the kernel is optimised once.
"""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial

from llvmlite import binding
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompilerBase, CompileResult, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager
from numba.core.typing import Context, Signature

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
    """Numba's typing context, with operators that remember their signatures."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def __getattr__(self, name: str) -> object:
        return getattr(self._context, name)

    def resolve_value_type(self, value: object) -> types.Type:
        found = self._context.resolve_value_type(value)
        return _remembering(found) if getattr(value, "__module__", None) == "_operator" else found


@contextmanager
def _without_collections() -> Iterator[None]:
    """Pause the garbage collector, which would scan the compiler's many objects again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _KernelLibrary(JITCodeLibrary):
    """Optimises a kernel once, after its helpers are linked."""

    unrolls = True

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_unrolling = options.loop_interleaving = self.unrolls
        options.loop_vectorization = self.unrolls
        options.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _CompactLibrary(_KernelLibrary):
    unrolls = False


class _HelperLibrary(_KernelLibrary):
    """Keeps a helper as LLVM code, neither optimised nor turned into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelCompiler(CompilerBase):
    """Numba's compiler without the needless passes."""

    library_class: type[JITCodeLibrary] = _KernelLibrary

    def define_pipelines(self) -> list[PassManager]:
        usual = DefaultPassBuilder.define_nopython_pipeline(self.state)
        lean = PassManager(usual.pipeline_name)
        needed = [step for step in usual.passes if step[0].__name__ not in _NEEDLESS_PASSES]
        lean.passes.extend(needed)
        lean.finalize()
        return [lean]

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        # The target context is this function's own copy.
        state.typingctx = state.targetctx.typing_context = _TypingContext(state.typingctx)
        with _without_collections():
            return super().compile_extra(function)


class _CompactCompiler(_KernelCompiler):
    library_class = _CompactLibrary


class _HelperCompiler(_KernelCompiler):
    library_class = _HelperLibrary

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        self.state.flags = self.state.flags.copy()  # a second try must find them unchanged
        self.state.flags.no_compile = True
        compiled = super().compile_extra(function)
        compiled.library.finalize()  # now, so that a failure is still ours to catch
        # Callers find a function by its entry point, which must be a built-in of its own.
        entry_point = [].clear
        self.state.targetctx.insert_user_function(entry_point, compiled.fndesc, [compiled.library])
        return compiled._replace(entry_point=entry_point)


class _Attempt:
    """Tries the quick compiler, and gives it up for good if it fails where Numba's own succeeds."""

    has_failed = False

    def __init__(self, quick: type[CompilerBase], *arguments: object) -> None:
        self._quick = quick
        self._arguments = arguments

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        if not _Attempt.has_failed:
            with suppress(Exception):  # an error in the function itself comes again below
                return self._quick(*self._arguments).compile_extra(function)
        compiled = Compiler(*self._arguments).compile_extra(function)
        _Attempt.has_failed = True
        return compiled


PIPELINES = {
    "kernel": partial(_Attempt, _KernelCompiler),
    "compact": partial(_Attempt, _CompactCompiler),
    "helper": partial(_Attempt, _HelperCompiler),
}
