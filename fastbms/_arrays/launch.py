"""Run a kernel over all voxels, and warn about those that it left as NaN.

A *job* is a kernel that takes voxels from a queue until it is empty. `launch` cuts the voxels into
*slabs*, one for each call of the job, so that Ctrl-C works in between. Where threads pay, they take
a slab's voxels a *block* at a time.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numba
import numpy as np

from .._cores import current_share, free_threads
from ..kernels._runtime.threads import run_on_threads
from ..kernels._vector.lanes import LANES
from ..kernels.data import keep_finite_job, touch_job
from .checks import Array
from .messages import warn
from .voxels import Voxels

# The usual reasons why finite data give NaN.
DEGENERATE = "constant, fitted exactly, or too large or small to square"

# In /proc/<pid>/stat: the place of the flags after the process's name, and one of them.
_FLAGS_FIELD = 6
_FORKED_WITHOUT_EXEC = 0x40

# Python sees Ctrl-C only between slabs, so each is sized to last about this long.
_SLAB_SECONDS = 0.15
# The next voxels may be dearer than the last were, so a slab grows by at most this factor.
_SLAB_GROWTH = 2.0
# Shorter jobs gain nothing from threads, and then need not compile the parallel loop.
_PARALLEL_SECONDS = 5e-4
# BLAS's idle threads spin on the cores for about this long.
_BLAS_SECONDS = 0.05
_BLOCK_SECONDS = 4e-4
_MAX_BLOCK = 512
# A slab of converted data has at least this many blocks, so that threads can share it.
_BLOCKS_PER_SLAB = 4
_PAGE_BYTES = 1 << 21
_MANY_PAGES = 8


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


class _ThreadGate:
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
        """The most threads that any launch by this caller gets."""
        threads = 1 if self._closed else int(numba.get_num_threads())
        share = current_share()
        return min(threads, share.threads) if share else threads

    @contextmanager
    def admitted(self, wanted: int) -> Iterator[int]:
        """Yield how many threads the caller may use within the block: as wanted, or 1."""
        if self._lock.locked():
            yield 1
        elif current_share() is None:
            with self._lock:
                yield wanted
        else:  # Numba wakes all of its threads, even for a shorter loop, and the idle ones spin
            before = numba.get_num_threads()
            with self._lock:
                try:
                    numba.set_num_threads(free_threads(before))
                    yield wanted
                finally:
                    numba.set_num_threads(before)


GATE = _ThreadGate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=GATE.after_fork)


def block_size(cost: float, step: int) -> int:
    """Return how many voxels a thread takes at once, as a multiple of ``step``."""
    return max(1, min(int(_BLOCK_SECONDS / cost), _MAX_BLOCK) // step) * step


def _run_slab(
    job: Callable[..., None],
    start: int,
    stop: int,
    block: int,
    threads: int,
    arguments: list[object],
) -> None:
    wanted = free_threads(min(threads, math.ceil((stop - start) / block)))
    if wanted > 1:
        with GATE.admitted(wanted) as workers:
            if workers > 1:
                run_on_threads(job, np.array([start, stop, block, workers, 0], np.int64), arguments)
                return
    job(np.array([start, stop, block, 1, 0], np.int64), *arguments)


def launch(
    job: Callable[..., None],
    inputs: Sequence[Voxels],
    *arguments: object,
    cost: float,
    step: int = LANES,
    count: int | None = None,
    after_blas: bool = False,
    threads_awake: bool = False,
) -> None:
    """Call ``job(queue, *sources, *arguments)`` until all voxels are done.

    ``cost`` is a rough guess at the seconds per voxel. It sizes the work that is
    handed out, in multiples of ``step`` voxels, and never affects a result.
    ``after_blas`` says that BLAS has just used its own threads, and ``threads_awake`` that
    ours have just run, so that even a short job gains from them.
    """
    if count is None:
        count = inputs[0].count
    block = block_size(cost, step)
    largest_slab = min([count] + [voxels.slab_limit for voxels in inputs if not voxels.in_place])
    if largest_slab < count:
        block = min(block, max(1, largest_slab // (_BLOCKS_PER_SLAB * step)) * step)
    if threads_awake:
        block = step
    least_seconds = 0 if threads_awake else _PARALLEL_SECONDS
    if after_blas:
        least_seconds = _BLAS_SECONDS
    threads = GATE.threads() if count > block and count * cost > least_seconds else 1

    start = 0
    slab = _SLAB_SECONDS / cost
    while start < count:
        blocks = max(threads, math.ceil(min(slab, largest_slab) / block))
        blocks -= blocks % threads  # no thread waits while another does a last block
        stop = min(count, start + block * blocks)
        opened = {voxels: voxels.source(start, stop) for voxels in set(inputs)}
        sources = [opened[voxels].fields for voxels in inputs]
        began = time.perf_counter()
        _run_slab(job, start, stop, block, threads, [*sources, *arguments])
        seconds = time.perf_counter() - began + 1e-9
        slab = (stop - start) * min(_SLAB_GROWTH, _SLAB_SECONDS / seconds)
        start = stop


def touch_pages(out: Array) -> None:
    """Have the system supply a large result's memory, each page through one thread.

    Threads that fill many rows side by side would each clear a page that they first share.
    """
    if out.nbytes >= _MANY_PAGES * _PAGE_BYTES:
        pages = out.reshape(-1)[:: _PAGE_BYTES // out.itemsize]
        launch(touch_job, [], pages, cost=1e-4, step=1, count=len(pages))


def finite_among(flags: Array, inputs: Sequence[Voxels], rows: Array | None = None) -> Array:
    """Return a flat copy of ``flags``, cleared where a voxel's data in ``rows`` are not finite."""
    flags = flags.flatten()
    for voxels in inputs:
        if flags.any():
            layers = math.prod(voxels.lead[:-1])
            used = np.arange(voxels.rows) if rows is None else rows
            launch(keep_finite_job, [voxels], layers, used, flags, cost=1e-9 * layers * len(used))
    return flags


def warn_count(flags: Array | np.bool_, problem: str, unit: str = "voxels") -> None:
    """Warn with the number of flagged voxels, if there are any."""
    if count := np.count_nonzero(flags):
        warn(f"{count} of {flags.size} {unit} {problem}")


def warn_nan(out: Array, inputs: Sequence[Voxels], cause: str, rows: Array | None = None) -> None:
    """Warn with the number of voxels where finite data gave NaN in any row of ``out``."""
    if not np.isnan(out.max(initial=0.0)):
        return
    flags = np.isnan(out if out.ndim == 1 else out.max(axis=0))
    warn_count(finite_among(flags, inputs, rows), f"gave NaN: {cause}")
