"""Tail probabilities of the F distribution, and so of Student's t, for many values."""

from numba import prange

from ._runtime.compile import kernel, parallel
from ._runtime.queue import WORKERS, Job, claimed
from ._vector.lanes import Array
from .special import beta_scale, f_survival


@kernel
def _survival(queue: Array, first_df: float, second_df: float, values: Array) -> None:
    """Replace each F value by its upper tail."""
    scale = beta_scale(0.5 * second_df, 0.5 * first_df)
    for index in claimed(queue, 1):
        values[index] = f_survival(values[index], first_df, second_df, scale)


@parallel
def _survival_parallel(queue: Array, first_df: float, second_df: float, values: Array) -> None:
    for _ in prange(queue[WORKERS]):
        _survival(queue, first_df, second_df, values)


SURVIVAL = Job(_survival, _survival_parallel)
