"""Run a job on several threads.

On the plain route, each job gets a ``prange`` loop of its own, by Numba's public API alone. The
quick route has one loop for all jobs, in ``shared_loop``, and falls back on these if it fails.
"""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from types import FunctionType
from typing import Any, TypeAlias

from numba import njit, prange, types

from .._vector import Array
from .compile import IS_QUICK, allocating, inlined, parallel
from .queue import LOOP, WORKERS

Job: TypeAlias = Callable[..., None]
# Each job gets copies of ``_attempt`` and ``_on_each_thread``, with these names bound.
_JOB: Job
_ATTEMPT: Callable[[tuple[object, ...]], int]


if IS_QUICK:
    from .shared_loop import loop_address
    from .shared_loop import ran_on_threads as ran_on_threads
else:

    @inlined
    def ran_on_threads(queue: Array) -> bool:
        """Return False: on the plain route, the loop around the job has started the threads."""
        return False


def _attempt(arguments: tuple[object, ...]) -> int:
    """Run the job, and return 1 if it fails, since an exception cannot leave a parallel loop."""
    try:
        _JOB(*arguments)  # noqa: F821
    except Exception:
        return 1
    return 0


def _on_each_thread(workers: int, arguments: tuple[object, ...]) -> int:
    failures = 0
    boxed = [arguments]  # prange takes a list, but no tuple within a tuple
    for _ in prange(workers):
        failures += _ATTEMPT(boxed[0])  # noqa: F821
    return failures


def _copy_for(job: Job, template: Callable[..., int], **names: object) -> Callable[..., int]:
    """Copy a function with more global names. Numba could not cache a closure over a job."""
    copy = FunctionType(template.__code__, template.__globals__ | names)
    copy.__qualname__ = f"{job.__module__}.{job.__name__}.{template.__name__}"
    return copy


@cache
def loop_around(job: Job) -> Any:
    """Make the kernel ``loop(workers, arguments)``, which runs the job and counts its failures."""
    attempt = allocating(_copy_for(job, _attempt, _JOB=job))
    loop = _copy_for(job, _on_each_thread, _ATTEMPT=attempt)
    # The cache would miss a change to a job that lies outside the kernels.
    return parallel(loop) if job.__module__.startswith("fastbms.") else njit(parallel=True)(loop)


@cache
def _shared_loop() -> int:
    """Return the address of the quick route's loop, or 0 if each job needs a loop of its own."""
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
    jobs = set()
    for module in modules:
        jobs |= {getattr(module, name) for name in dir(module) if name.endswith("_job")}
    for job in jobs:
        for signature in getattr(job, "signatures", ()):
            loop_around(job).compile((types.int64, types.Tuple(signature)))
