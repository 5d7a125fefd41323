"""The lag-1 autocorrelation of what each fold's basis leaves of a voxel."""

import math

from .._runtime.compile import job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at_tile, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from .._vector.lanes import LANES, fma, splat, where
from .._vector.memory import items_from, new_indices, new_panel, rows_from
from .._vector.panels import load
from .plan import ROW_START, ROW_STOP, Plan
from .projection import (
    EXACT_FIT,
    coordinate_count,
    project,
    read_residuals,
    rounding_energy,
    segment_rows,
    state_rows,
)


@job
def autocorrelation_job(queue: Array, source: Array, plan: Plan, out: Array) -> None:
    if ran_on_threads(queue):
        return
    folds, stop = plan.folds, queue[STOP]
    panels = queue[BLOCK] // LANES
    size = state_rows(folds)
    segment = segment_rows(folds, plan.whitening)
    aims = new_indices(panels * AIM_FIELDS)
    states = new_panel(panels * size)
    panel = new_panel(segment)
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        project(source, aims, count, plan, states, panel)
        for index in range(count):
            aim, state = items_from(aims, index * AIM_FIELDS), rows_from(states, index * size)
            squares = products = splat(0.0)
            least = rounding_energy(folds, plan.rounding, state)
            for fold in range(len(folds)):
                previous, end = splat(0.0), folds[fold, ROW_STOP]
                least = fma(load(state, coordinate_count(folds) + fold), EXACT_FIT, least)
                for low in range(folds[fold, ROW_START], end, segment):
                    high = min(low + segment, end)
                    read_residuals(source, aim, plan, fold, low, high, state, panel)
                    for row in range(high - low):
                        value = load(panel, row)
                        squares = fma(value, value, squares)
                        products = fma(value, previous, products)
                        previous = value
            ratio = where(squares > least, products / squares, math.nan)
            write_row(out, 0, first + index * LANES, stop, ratio)
