"""The decorators that compile kernels: the choice of route, all options, and the disk cache.

Every flag that a callee could inherit is set, so a user's ``fastmath=True`` never reaches our NaN
checks. Kernels ask for fused multiply-adds explicitly instead. The cache never gives stale, foreign
or broken code: any doubt means compiling again.

This module works without Numba's private names. The quick route's are in ``pipeline``.
"""

import functools
import hashlib
import logging
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import llvmlite
import numba
from llvmlite import binding
from numba import config, njit
from numba.core import event

from ..._cores import has_neighbours

if TYPE_CHECKING:
    from numba.core.compiler import CompileResult
    from numba.core.dispatcher import Dispatcher

# Numba, and the llvmlite that it requires. docs/contributing.md says how to test and add a pair.
_TESTED = {
    ("0.62", "0.45"),
    ("0.63", "0.46"),
    ("0.64", "0.46"),
    ("0.65", "0.47"),
    ("0.66", "0.48"),
    ("0.67", "0.49"),
    ("0.68", "0.50"),
}
_UNDOCUMENTED = "_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"
# No kernel takes so long to compile, so a job that still holds its turn then has been stopped.
_PATIENCE_SECONDS = 300

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON = {
    "nogil": True,
    "fastmath": False,
    "error_model": "numpy",
    "forceinline": False,
    "no_cfunc_wrapper": True,
    "_nrt": True,
}


def _quick_pipelines() -> dict[str, Callable[..., object]]:
    """Return the quick route's compilers, or none if the plain route must be taken."""
    versions = tuple(module.__version__.rpartition(".")[0] for module in (numba, llvmlite))
    if versions in _TESTED and os.environ.get("FASTBMS_PLAIN_NUMBA") != "1":
        with suppress(Exception):  # a private name is gone, or has changed
            from .pipeline import PIPELINES

            return dict(PIPELINES)
    return {}


_PIPELINES = _quick_pipelines()
IS_QUICK = bool(_PIPELINES)


def known_options(options: dict[str, object]) -> dict[str, object]:
    """Drop the undocumented options that this Numba lacks. They save time, and change no result."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        CPUTargetOptions = object
    lacking = [name for name in _UNDOCUMENTED if not hasattr(CPUTargetOptions, name)]
    return {name: value for name, value in options.items() if name not in lacking}


def processor_features() -> list[str]:
    """List the features of the processor that Numba compiles for, such as ``+avx2``."""
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES).split(",")
    try:
        features = binding.get_host_cpu_features().flatten().split(",")
    except RuntimeError:  # LLVM cannot list them on every platform.
        return []
    return [name for name in features if config.ENABLE_AVX or not name.startswith("+avx")]


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


SOURCE_DIGEST = _source_digest()


def _digest() -> str:
    """Hash all that decides the machine code, to be part of each cache file's name.

    Numba misses a changed callee in another file. It also numbers the files of one name without a
    lock, so two kinds of processor must never share a name.
    """
    processor = str(config.CPU_NAME or binding.get_host_cpu_name())
    target = numba.__version__, binding.get_process_triple(), processor, processor_features()
    return hashlib.sha256(repr((target, IS_QUICK, SOURCE_DIGEST)).encode()).hexdigest()[:10]


_DIGEST = _digest()


class _ForgivingCache:
    """Numba's cache of one function, where any failure only means compiling again.

    Jobs that run side by side take turns at a function that is not there, so only one compiles it.
    """

    def __init__(self, cache: Any, name: str) -> None:
        self._cache = cache
        self._name = name
        self._turn = ExitStack()  # Numba's own lock keeps other threads out meanwhile

    def __getattr__(self, name: str) -> object:
        return getattr(self._cache, name)

    def _load(self, signature: object, *context: object) -> "CompileResult | None":
        """Load without importing all that Numba can compile, which cached code never needs."""
        if IS_QUICK:
            with suppress(ImportError, AttributeError, TypeError):  # a private name has changed
                from numba.core.runtime import rtsys

                rtsys.initialize(*context)
                return self._cache._load_overload(signature, *context)
        return self._cache.load_overload(signature, *context)

    def _load_if_sound(self, signature: object, *context: object) -> object:
        with suppress(Exception):  # a damaged pickle can raise anything
            found = self._load(signature, *context)
            # Two processes that save different signatures at once can pick one file number.
            wanted = getattr(signature, "args", signature)
            if found is None or found.signature.args == wanted:
                return found
        with suppress(Exception):
            self._cache.flush()
        return None

    def load_overload(self, signature: object, *context: object) -> object:
        found = self._load_if_sound(signature, *context)
        if found is None and has_neighbours():
            with suppress(Exception):  # without a turn, this job compiles for itself
                from filelock import FileLock  # which the commands that start jobs need too

                _announce_compiling()
                path = Path(self._cache.cache_path, f"{self._name}.lock")
                self._turn.enter_context(FileLock(path, timeout=_PATIENCE_SECONDS))
            found = self._load_if_sound(signature, *context)
            if found is not None:
                self.end_turn()
        return found

    def save_overload(self, *entry: object) -> None:
        with suppress(Exception):  # a full disk, or an index that could not be replaced
            self._cache.save_overload(*entry)
        self.end_turn()

    def end_turn(self) -> None:
        self._turn.close()


def _make_forgiving(dispatcher: "Dispatcher") -> "Dispatcher":
    """Wrap the function's cache. It is private to Numba, so nothing is done if it is gone."""
    with suppress(AttributeError):
        dispatcher._cache = _ForgivingCache(dispatcher._cache, dispatcher.py_func.__qualname__)
    return dispatcher


def _someone_is_watching() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or sys.stderr.isatty()


@functools.cache
def _announce_compiling() -> None:
    """Say so once in a process, at a terminal or in a notebook, unless notes are turned off."""
    if _someone_is_watching() and logging.getLogger("fastbms").isEnabledFor(logging.WARNING):
        message = "fastbms: compiling kernels; this happens once, and then they are cached"
        print(message, file=sys.stderr, flush=True)


class _Watcher(event.Listener):
    """Tells a person who is waiting that kernels are compiling, and ends a failed one's turn."""

    def on_start(self, compilation: event.Event) -> None:
        # Neither a closed stderr nor a user's function of any kind may fail a compilation.
        with suppress(Exception):
            if compilation.data["dispatcher"].py_func.__module__.startswith("fastbms."):
                _announce_compiling()

    def on_end(self, compilation: event.Event) -> None:
        if sys.exception():  # it failed, so nothing will be saved for which other jobs could wait
            with suppress(Exception):
                compilation.data["dispatcher"]._cache.end_turn()


event.register("numba:compile", _Watcher())


def _compiler(
    pipeline: str | None, *, cache: bool, **flags: object
) -> Callable[[Function], Function]:
    """Make a decorator like ``njit``. ``pipeline`` names the quick route's compiler for it."""
    options: dict[str, Any] = known_options(_COMMON | flags)
    if pipeline in _PIPELINES:
        options["pipeline_class"] = _PIPELINES[pipeline]

    def decorate(function: Function) -> Function:
        if cache:
            function.__qualname__ += f"_{_DIGEST}"  # this names the cache's files
            with suppress(RuntimeError, OSError):  # no folder for the cache is writable
                return cast(Function, _make_forgiving(njit(cache=True, **options)(function)))
        return cast(Function, njit(**options)(function))

    return decorate


# Callable from Python, and kept on disk.
kernel = _compiler("kernel", cache=True)
# The same for a job, which starts with ``if ran_on_threads(queue): return``.
job = _compiler("kernel", cache=True)
# A job whose loops are short, so that unrolling them would only take time to compile.
compact_job = _compiler("compact", cache=True)
# For the loops that start the threads.
parallel = _compiler(None, cache=True, parallel=True, no_cfunc_wrapper=False)

# For ``public``. The further wrapper lets users pass a kernel as a typed function.
public_kernel = _compiler("kernel", cache=True, no_cfunc_wrapper=False)
# A callback's type differs in every process, so a cache would only grow.
public_with_callback = _compiler(None, cache=False, forceinline=True, no_cfunc_wrapper=False)

# A helper with a branch on ``is None``, which only Numba's own compiler removes before typing.
with_optional = _compiler(None, cache=False, no_cpython_wrapper=True, forceinline=True)

# A helper that allocates or returns arrays. It is cached as part of the kernels that call it.
allocating = _compiler("helper", cache=False, no_cpython_wrapper=True)

# Helpers that do neither need no reference counts, for which threads sharing a plan would contend.
helper = _compiler("helper", cache=False, no_cpython_wrapper=True, _nrt=False)
inlined = _compiler("helper", cache=False, no_cpython_wrapper=True, _nrt=False, forceinline=True)
