"""The plain route's parallel loops: one around each job, by Numba's public API alone."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, TypeAlias

from numba import njit, prange

from .._vector.aliases import Array
from .compile import allocating, inlined, parallel

Job: TypeAlias = Callable[..., None]
# Each job gets its own copies of the two functions below, in which these names are bound.
_JOB: Job
_ATTEMPT: Callable[[tuple[object, ...]], int]


@inlined
def ran_on_threads(queue: Array) -> bool:
    """Never, as the loop around the job has started the threads."""
    return False


def _attempt(arguments: tuple[object, ...]) -> int:
    """An exception cannot leave a parallel loop, so it is counted."""
    try:
        _JOB(*arguments)  # noqa: F821
    except Exception:
        return 1
    return 0


def _on_each_thread(workers: int, arguments: tuple[object, ...]) -> int:
    failures, boxed = 0, [arguments]  # prange takes a list, but no tuple within a tuple
    for _ in prange(workers):
        failures += _ATTEMPT(boxed[0])  # noqa: F821
    return failures


def _copy_for(job: Job, template: Callable[..., int], **names: object) -> Callable[..., int]:
    """A closure would do, but Numba could not cache one that holds a compiled function."""
    copy = FunctionType(template.__code__, template.__globals__ | names)
    copy.__qualname__ = f"{job.__module__}.{job.__name__}.{template.__name__}"
    return copy


@cache
def loop_around(job: Job) -> Any:
    """A kernel of the number of workers and the job's arguments, which counts the failures."""
    attempt = allocating(_copy_for(job, _attempt, _JOB=job))
    loop = _copy_for(job, _on_each_thread, _ATTEMPT=attempt)
    # The cache would miss a change to a job that lies outside the kernels.
    return parallel(loop) if job.__module__.startswith("fastbms.") else njit(parallel=True)(loop)
