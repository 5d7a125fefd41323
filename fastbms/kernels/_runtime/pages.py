"""Write to fresh memory for the first time."""

from .._vector.aliases import Array
from .compile import job
from .queue import claimed
from .threads import ran_on_threads


@job
def touch_job(queue: Array, entries: Array) -> None:
    if ran_on_threads(queue):
        return
    for at in claimed(queue, 1):
        entries[at] = 0.0
