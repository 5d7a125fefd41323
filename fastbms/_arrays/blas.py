"""Keep BLAS's threads asleep while small tables are planned."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# Rows times squared columns. Smaller designs wake no threads, and larger ones gain from them.
_LEAST_WORK, _MOST_WORK = 1e6, 5e8
_LIMITING = threading.Lock()


@cache
def _libraries() -> "ThreadpoolController | None":
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def quiet_blas(rows: int, columns: int) -> Iterator[None]:
    """For planning on a matrix of this shape, if threadpoolctl is installed.

    Once woken, BLAS's threads spin for a while, on the cores that the next kernel needs.
    """
    libraries = _libraries() if _LEAST_WORK < rows * columns**2 < _MOST_WORK else None
    # The limit is the whole process's, so only one caller at a time sets and restores it.
    if libraries is None or not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with libraries.limit(limits=1):
            yield
    finally:
        _LIMITING.release()
