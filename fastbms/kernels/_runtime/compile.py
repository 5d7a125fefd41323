"""Compiler options, in one place.

Every flag that a callee could inherit is set, so a user's ``fastmath=True`` never
reaches our NaN checks. Kernels ask for fused multiply-adds explicitly instead.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from numba import njit

from .cache import DIGEST, make_forgiving
from .notice import watch_compiler
from .route import PIPELINES, known_options

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON = {
    "nogil": True,
    "fastmath": False,
    "error_model": "numpy",
    "forceinline": False,
    "no_cfunc_wrapper": True,
    "_nrt": True,
}


def _compiler(
    pipeline: str | None, *, cache: bool, **flags: object
) -> Callable[[Function], Function]:
    options: dict[str, Any] = known_options(_COMMON | flags)
    if pipeline in PIPELINES:
        options["pipeline_class"] = PIPELINES[pipeline]

    def decorate(function: Function) -> Function:
        if cache:
            function.__qualname__ += f"_{DIGEST}"  # this names the cache's files
            with suppress(RuntimeError, OSError):  # no folder for the cache is writable
                return cast(Function, make_forgiving(njit(cache=True, **options)(function)))
        return cast(Function, njit(**options)(function))

    return decorate


watch_compiler()

# An entry point: callable from Python, and kept on disk.
kernel = _compiler("kernel", cache=True)
# A kernel that takes a queue first, and starts with ``if ran_on_threads(queue): return``.
job = _compiler("kernel", cache=True)
# A job whose loops are short, so that unrolling them would only take time to compile.
compact_job = _compiler("compact", cache=True)
parallel = _compiler(None, cache=True, parallel=True, no_cfunc_wrapper=False)

# Takes a function, whose type differs in every process: a cache would only grow.
higher_order = _compiler(None, cache=False, forceinline=True)

# Called from kernels only, and cached as part of them.
allocating = _compiler("helper", cache=False, no_cpython_wrapper=True)

# The same without reference counts, for which threads sharing a plan would contend.
# These may neither allocate nor return arrays.
helper = _compiler("helper", cache=False, no_cpython_wrapper=True, _nrt=False)
inlined = _compiler("helper", cache=False, no_cpython_wrapper=True, _nrt=False, forceinline=True)
