"""Run a job on several threads, by the quick route or the plain one."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from numba import types

from .._vector.aliases import Array
from .plain_loop import Job, loop_around
from .queue import LOOP, WORKERS
from .route import IS_QUICK

if IS_QUICK:
    from .shared_loop import loop_address
    from .shared_loop import ran_on_threads as ran_on_threads
else:
    from .plain_loop import ran_on_threads as ran_on_threads


@cache
def _shared_loop() -> int:
    """Its address, or 0 if each job needs a loop of its own."""
    if IS_QUICK:
        with suppress(Exception):  # a private name is gone, or has changed
            return loop_address()
    return 0


def run_on_threads(job: Job, queue: Array, arguments: Sequence[object]) -> None:
    """Have each of the queue's workers call ``job(queue, *arguments)``."""
    queue[LOOP] = _shared_loop()
    if queue[LOOP]:
        job(queue, *arguments)
    elif loop_around(job)(queue[WORKERS], (queue, *arguments)):
        raise MemoryError("a kernel ran out of memory")  # kernels raise nothing else


def compile_loops() -> None:
    """Compile what the jobs that have run so far would need on several threads."""
    if _shared_loop():
        return
    modules = [sys.modules[name] for name in sys.modules if name.startswith("fastbms.kernels.")]
    jobs = {getattr(home, name) for home in modules for name in dir(home) if name.endswith("_job")}
    for job in jobs:
        for signature in getattr(job, "signatures", ()):
            loop_around(job).compile((types.int64, types.Tuple(signature)))
