"""One subject's evidence that it follows the same model in all conditions, and that it does not."""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array, Lanes
from .._vector.lanemath import exp, log1p
from .._vector.lanes import LANES, larger, splat, where
from .._vector.memory import new_indices, new_panel
from .._vector.panels import load, store

SAME, DIFFERENT = range(2)


@helper
def _log_add(a: Lanes, b: Lanes) -> Lanes:
    high, low = larger(a, b), where(a > b, b, a)
    return where(low == -math.inf, high, high + log1p(exp(low - high)))


@job
def conditions_job(queue: Array, source: Array, conditions: int, k: int, out: Array) -> None:
    """The source has a layer for each condition, and a row for each model.

    Tuples that differ are summed as they arise, by those that differed already and those
    that differ first in this condition. Subtracting the others from all tuples would cancel.
    """
    if ran_on_threads(queue):
        return
    aim, same, stop = new_indices(AIM_FIELDS), new_panel(k), queue[STOP]
    log_tuples = conditions * math.log(k) + math.log1p(-math.pow(k, 1.0 - conditions))
    for start in claimed(queue, LANES):
        aim_at(source, start, stop, aim)
        different, missing = splat(-math.inf), splat(0.0)
        for condition in range(conditions):
            # Sums over the models before j: of this condition, and of the tuples alike so far.
            now = alike = fresh = splat(-math.inf)
            for j in range(k):
                value = read_row(source, aim, condition, j)
                missing = where(value == value, missing, math.nan)
                if condition:
                    before = load(same, j)
                    fresh = _log_add(fresh, _log_add(before + now, alike + value))
                    now, alike = _log_add(now, value), _log_add(alike, before)
                store(same, j, load(same, j) + value if condition else value)
            different = _log_add(different + now, fresh)
        total = splat(-math.inf)
        for j in range(k):
            total = _log_add(total, load(same, j))
        write_row(out, SAME, start, stop, total - math.log(k) + missing)
        write_row(out, DIFFERENT, start, stop, different - log_tuples + missing)
