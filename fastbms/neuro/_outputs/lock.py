"""One writer at a time, by a lock file that is gone afterwards."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock


def _still_names(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


@contextmanager
def locked(path: Path, seconds: float) -> Iterator[None]:
    """Hold the lock, or raise TimeoutError. The system frees it if the process dies."""
    while True:
        with open(path, "ab") as pinned, FileLock(path, timeout=seconds):
            # The last holder may have removed the file for which we waited.
            if _still_names(path, pinned.fileno()):
                try:
                    yield
                finally:
                    with suppress(OSError):  # Windows keeps a file that is open
                        path.unlink()
                return
