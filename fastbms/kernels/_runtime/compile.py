"""Compiler options, in one place.

Every flag that a callee could inherit is set, so a user's ``fastmath=True`` never
reaches our NaN checks. Kernels ask for fused multiply-adds explicitly instead.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from numba import njit

from .cache import DIGEST, ForgivingCache
from .pipeline import CompactCompiler, HelperCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON = {
    "nogil": True,
    "fastmath": False,
    "error_model": "numpy",
    "forceinline": False,
    "no_cfunc_wrapper": True,
    "_nrt": True,
}

_INNER = {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler}


def _compiler(*, cache: bool, **flags: object) -> Callable[[Function], Function]:
    options: dict[str, Any] = _COMMON | flags

    def decorate(function: Function) -> Function:
        if cache:
            function.__qualname__ += f"_{DIGEST}"  # this names the cache's files
            with suppress(RuntimeError, OSError):  # no folder for the cache is writable
                dispatcher = njit(cache=True, **options)(function)
                dispatcher._cache = ForgivingCache(dispatcher._cache)
                return cast(Function, dispatcher)
        return cast(Function, njit(**options)(function))

    return decorate


# An entry point: callable from Python, and kept on disk.
kernel = _compiler(cache=True, pipeline_class=KernelCompiler)
# A kernel that takes a queue first, and starts with ``if ran_on_threads(queue): return``.
job = _compiler(cache=True, pipeline_class=KernelCompiler)
# A job whose loops are short, so that unrolling them would only take time to compile.
compact_job = _compiler(cache=True, pipeline_class=CompactCompiler)
parallel = _compiler(cache=True, parallel=True, no_cfunc_wrapper=False, no_cpython_wrapper=True)

# Takes a function, whose type differs in every process: a cache would only grow.
higher_order = _compiler(cache=False, forceinline=True)

# Called from kernels only, and cached as part of them.
allocating = _compiler(cache=False, **_INNER)

# The same without reference counts, for which threads sharing a plan would contend.
# These may neither allocate nor return arrays.
helper = _compiler(cache=False, _nrt=False, **_INNER)
inlined = _compiler(cache=False, _nrt=False, forceinline=True, **_INNER)
