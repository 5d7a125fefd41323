"""How many threads a job may use, where other jobs run beside it.

Whoever starts several jobs gives each a *share* of the cores. Kernels and readers keep within the
share of the thread that calls them. Nothing heavy is imported here.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Share(NamedTuple):
    threads: int
    # Whether other jobs fill the other cores, and may need the same kernels at the same time.
    has_neighbours: bool
    # How many of the threads are at present doing work that this job has handed on.
    lent: Callable[[], int] = lambda: 0


_share: ContextVar[Share] = ContextVar("share")


@contextmanager
def sharing(share: Share) -> Iterator[None]:
    """Keep this thread's work within a share of the cores."""
    token = _share.set(share)
    try:
        yield
    finally:
        _share.reset(token)


def numba_threads() -> int:
    """The threads that Numba gives this thread's kernels, or would. This does not import it."""
    if "numba" in sys.modules:
        import numba

        return int(numba.get_num_threads())
    return int(os.environ.get("NUMBA_NUM_THREADS") or os.cpu_count() or 1)


def current_share() -> Share | None:
    return _share.get(None)


def has_neighbours() -> bool:
    share = current_share()
    return share is not None and share.has_neighbours


def free_threads(wanted: int) -> int:
    """As many of the wanted threads as the share allows at this moment; at least one."""
    share = current_share()
    return wanted if share is None else max(1, min(wanted, share.threads - share.lent()))
