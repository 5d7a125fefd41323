"""Decide whether a launch may use Numba's threads."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numba

# In /proc/<pid>/stat: the place of the flags after the process's name, and one of them.
_FLAGS_FIELD, _FORKED_WITHOUT_EXEC = 6, 0x40


def _threads_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


def _is_forked_child() -> bool:
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return False
    return bool(int(fields[_FLAGS_FIELD]) & _FORKED_WITHOUT_EXEC)


class _Gate:
    """Admits one parallel launch at a time; other callers run in their own thread.

    The workqueue layer aborts on concurrent launches, and GNU OpenMP kills a child
    that was forked after its threads had started.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._closed = _threads_started() and _is_forked_child()

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._closed = _threads_started()

    def threads(self) -> int:
        return 1 if self._closed else int(numba.get_num_threads())

    @contextmanager
    def admitted(self, wanted: int) -> Iterator[int]:
        """The threads that the caller may use meanwhile: as wanted, or 1."""
        if self._lock.locked():
            yield 1
        else:
            with self._lock:
                yield wanted


GATE = _Gate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=GATE.after_fork)
