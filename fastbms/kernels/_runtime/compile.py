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
from .route import IS_QUICK, PIPELINES, known_options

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
    cache_name: str | None, pipeline: str | None, **flags: object
) -> Callable[[Function], Function]:
    """``cache_name`` ends the names of the cache's files; None keeps none."""
    options: dict[str, Any] = known_options(_COMMON | flags)
    if pipeline in PIPELINES:
        options["pipeline_class"] = PIPELINES[pipeline]

    def decorate(function: Function) -> Function:
        if cache_name:
            function.__qualname__ += f"_{cache_name}"
            with suppress(RuntimeError, OSError):  # no folder for the cache is writable
                return cast(Function, make_forgiving(njit(cache=True, **options)(function)))
        return cast(Function, njit(**options)(function))

    return decorate


watch_compiler()

# An entry point: callable from Python, and kept on disk.
kernel = _compiler(DIGEST, "kernel")
# A kernel that takes a queue first, and starts with ``if ran_on_threads(queue): return``.
# That statement differs between the routes, so they cannot share a job's files.
_JOB_FILES = DIGEST if IS_QUICK else f"{DIGEST}_plain"
job = _compiler(_JOB_FILES, "kernel")
# A job whose loops are short, so that unrolling them would only take time to compile.
compact_job = _compiler(_JOB_FILES, "compact")
parallel = _compiler(DIGEST, None, parallel=True, no_cfunc_wrapper=False)

# Takes a function, whose type differs in every process: a cache would only grow.
higher_order = _compiler(None, None, forceinline=True)

# Called from kernels only, and cached as part of them.
allocating = _compiler(None, "helper", no_cpython_wrapper=True)

# The same without reference counts, for which threads sharing a plan would contend.
# These may neither allocate nor return arrays.
helper = _compiler(None, "helper", no_cpython_wrapper=True, _nrt=False)
inlined = _compiler(None, "helper", no_cpython_wrapper=True, _nrt=False, forceinline=True)
