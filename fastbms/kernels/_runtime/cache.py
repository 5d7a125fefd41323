"""Keep Numba's disk cache from ever giving stale, foreign or broken code."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import numba
from llvmlite import binding

from .processor import processor_features, processor_name


def _digest() -> str:
    """Of all that decides the machine code, so that it can be part of a cache file's name.

    Numba misses a changed callee in another file. It also numbers the files of one name
    without a lock, so two kinds of processor must never share a name.
    """
    target = numba.__version__, binding.get_process_triple(), processor_name(), processor_features()
    digest = hashlib.sha256(repr(target).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


DIGEST = _digest()


class _Signature(Protocol):
    args: tuple[object, ...]


class _Compiled(Protocol):
    signature: _Signature


class _Cache(Protocol):
    def load_overload(self, signature: object, context: object) -> _Compiled | None: ...
    def save_overload(self, signature: object, compiled: _Compiled) -> None: ...
    def flush(self) -> None: ...


class ForgivingCache:
    """Numba's cache of one function, where any failure only means compiling again."""

    def __init__(self, cache: _Cache) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> object:
        return getattr(self._cache, name)

    def load_overload(self, signature: object, context: object) -> _Compiled | None:
        with suppress(Exception):  # a damaged pickle can raise anything
            found = self._cache.load_overload(signature, context)
            # Two processes that save different signatures at once can pick one file number.
            wanted = getattr(signature, "args", signature)
            if found is None or found.signature.args == wanted:
                return found
        with suppress(OSError):
            self._cache.flush()
        return None

    def save_overload(self, signature: object, compiled: _Compiled) -> None:
        with suppress(Exception):  # a full disk, or an index that could not be replaced
            self._cache.save_overload(signature, compiled)
