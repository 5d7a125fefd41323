"""Compiler options, in one place.

Every flag that a callee could inherit is set, so a user's ``fastmath=True`` never
reaches our NaN checks. Kernels ask for fused multiply-adds explicitly instead.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON = {
    "nogil": True,
    "fastmath": False,
    "error_model": "numpy",
    "forceinline": False,
    "no_cfunc_wrapper": True,
    "_nrt": True,
}


def _digest_of_sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


_DIGEST = _digest_of_sources()


def _compiler(*, cache: bool, **flags: bool | str) -> Callable[[Function], Function]:
    options: dict[str, Any] = _COMMON | flags

    def decorate(function: Function) -> Function:
        if cache:
            # Numba's cache misses a changed callee in another file, so an upgrade
            # could run old code. The name picks the cache file: tie it to all sources.
            function.__qualname__ += f"_{_DIGEST}"
        try:
            return cast(Function, njit(cache=cache, **options)(function))
        except RuntimeError:  # Numba found no writable folder for its cache.
            return cast(Function, njit(**options)(function))

    return decorate


# An entry point: callable from Python, and kept on disk.
kernel = _compiler(cache=True)
parallel = _compiler(cache=True, parallel=True)

# Takes a function, whose type differs in every process: a cache would only grow.
higher_order = _compiler(cache=False, forceinline=True)

# Called from kernels only, and cached as part of them.
allocating = _compiler(cache=False, no_cpython_wrapper=True)

# The same without reference counts, for which threads sharing a plan would contend.
# These may neither allocate nor return arrays.
helper = _compiler(cache=False, no_cpython_wrapper=True, _nrt=False)
inlined = _compiler(cache=False, no_cpython_wrapper=True, _nrt=False, forceinline=True)

# Pasted into its caller before compiling. Each level of calls optimises all code below
# it again, so this spares a thin wrapper around a large callee half a second.
pasted = _compiler(cache=False, inline="always")
