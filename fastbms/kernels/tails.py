"""Tail probabilities of the F distribution, and so of Student's t, for many values."""

from ._runtime.compile import job
from ._runtime.queue import claimed
from ._runtime.threads import ran_on_threads
from ._vector.aliases import Array
from .special import beta_scale, f_survival


@job
def survival_job(queue: Array, first_df: float, second_df: float, values: Array) -> None:
    """Replace each F value by its upper tail."""
    if ran_on_threads(queue):
        return
    scale = beta_scale(0.5 * second_df, 0.5 * first_df)
    for index in claimed(queue, 1):
        values[index] = f_survival(values[index], first_df, second_df, scale)
