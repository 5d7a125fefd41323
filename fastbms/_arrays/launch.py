"""Run a kernel over all voxels: in parallel where that is safe, and interruptibly."""

import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np

from ..kernels._runtime.queue import Job
from ..kernels._vector.lanes import LANES
from .voxels import Voxels

# Python sees Ctrl-C only between launches, so each is sized to last about this long.
_SLAB_SECONDS = 0.15
# Shorter jobs gain nothing from threads, and then need not compile a parallel loop.
_PARALLEL_SECONDS = 5e-4
# BLAS's idle threads spin on the cores for about this long.
_BLAS_SECONDS = 0.05
_BLOCK_SECONDS = 4e-4
_MAX_BLOCK = 512
_FORKED_WITHOUT_EXEC = 0x40  # a flag in /proc/<pid>/stat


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
    return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)


class _Gate:
    """Admits one parallel launch at a time; other callers run in their own thread.

    The workqueue layer aborts on concurrent launches, and GNU OpenMP kills a child
    that was forked after its threads had started.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.closed = _threads_started() and _is_forked_child()

    def after_fork(self) -> None:
        self.lock = threading.Lock()
        self.closed = _threads_started()

    def threads(self) -> int:
        return 1 if self.closed else int(numba.get_num_threads())

    def run(self, job: Job, start: int, stop: int, block: int, arguments: Any) -> bool:
        """Run in parallel if that is safe, and say whether it was."""
        if self.lock.locked():
            return False
        with self.lock:
            workers = min(self.threads(), -((start - stop) // block))
            if workers > 1:
                job.parallel(np.array([start, stop, block, workers]), *arguments)
        return workers > 1


_gate = _Gate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_gate.after_fork)


def block_size(cost: float, step: int) -> int:
    """Voxels that a thread takes at once: a multiple of ``step``."""
    return max(1, min(int(_BLOCK_SECONDS / cost), _MAX_BLOCK) // step) * step


def launch(
    job: Job,
    inputs: Sequence[Voxels],
    *arguments: Any,
    cost: float,
    step: int = LANES,
    count: int | None = None,
    after_blas: bool = False,
) -> None:
    """Call ``job(queue, *sources, *arguments)`` until all voxels are done.

    ``cost`` is a rough guess at the seconds per voxel. It sizes the work that is
    handed out, in multiples of ``step`` voxels, and never affects a result.
    ``after_blas`` says that BLAS has just used its own threads.
    """
    if count is None:
        count = inputs[0].count
    block = block_size(cost, step)
    limit = min([count, *(voxels.slab_limit for voxels in inputs)])
    if limit < count:
        block = min(block, max(1, limit // (4 * step)) * step)
    threaded = count > block and count * cost > (_BLAS_SECONDS if after_blas else _PARALLEL_SECONDS)
    least = _gate.threads() if threaded else 1
    start, slab = 0, _SLAB_SECONDS / cost
    while start < count:
        blocks = max(least, -int(-min(slab, limit) // block))
        stop = min(count, start + block * blocks)
        opened = {voxels: voxels.source(start, stop) for voxels in set(inputs)}
        everything = (*(opened[voxels][0] for voxels in inputs), *arguments)
        began = time.perf_counter()
        if least == 1 or not _gate.run(job, start, stop, block, everything):
            job.serial(np.array([start, stop, block, 1]), *everything)
        # Growth is capped because the next voxels may be dearer than these were.
        slab = (stop - start) * min(2.0, _SLAB_SECONDS / (time.perf_counter() - began + 1e-9))
        start = stop
