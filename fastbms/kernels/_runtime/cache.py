"""Keep Numba's disk cache from ever giving stale, foreign or broken code."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numba
from llvmlite import binding

from .processor import processor_features, processor_name
from .route import IS_QUICK

if TYPE_CHECKING:
    from numba.core.compiler import CompileResult
    from numba.core.dispatcher import Dispatcher


def _digest() -> str:
    """Of all that decides the machine code, so that it can be part of a cache file's name.

    Numba misses a changed callee in another file. It also numbers the files of one name
    without a lock, so two kinds of processor must never share a name.
    """
    target = numba.__version__, binding.get_process_triple(), processor_name(), processor_features()
    digest = hashlib.sha256(repr((target, IS_QUICK)).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


DIGEST = _digest()


class _ForgivingCache:
    """Numba's cache of one function, where any failure only means compiling again."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> object:
        return getattr(self._cache, name)

    def _load(self, signature: object, *context: object) -> "CompileResult | None":
        """Numba would first import all that it can compile, though cached code needs none of it."""
        if IS_QUICK:
            with suppress(ImportError, AttributeError, TypeError):  # a private name has changed
                from numba.core.runtime import rtsys

                rtsys.initialize(*context)
                return self._cache._load_overload(signature, *context)
        return self._cache.load_overload(signature, *context)

    def load_overload(self, signature: object, *context: object) -> object:
        with suppress(Exception):  # a damaged pickle can raise anything
            found = self._load(signature, *context)
            # Two processes that save different signatures at once can pick one file number.
            wanted = getattr(signature, "args", signature)
            if found is None or found.signature.args == wanted:
                return found
        with suppress(Exception):
            self._cache.flush()
        return None

    def save_overload(self, *entry: object) -> None:
        with suppress(Exception):  # a full disk, or an index that could not be replaced
            self._cache.save_overload(*entry)


def make_forgiving(dispatcher: "Dispatcher") -> "Dispatcher":
    """Numba has no public way to its cache, so where this one is gone, it stays as it is."""
    with suppress(AttributeError):
        dispatcher._cache = _ForgivingCache(dispatcher._cache)
    return dispatcher
