"""What both routes to a region's cvLME share: the projected columns, and eq. 3.23.

Each distinct column is projected once, into a *table* of states. Region ``r`` has the
entries ``bounds[r]:bounds[r + 1]`` of ``columns`` in the data and of ``slots`` in that
table.
"""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at_listed, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from .._vector.lanes import LANES, any_lane, invert
from .._vector.memory import items_from, new_indices, new_panel, rows_from
from .._vector.panels import load, store
from ..glm.plan import (
    EVIDENCE_OFFSET,
    FULL_FIT,
    FULL_SHAPE,
    TRAINING_FIT,
    TRAINING_SHAPE,
    Plan,
)
from ..glm.projection import coordinate_count, is_constant, project, segment_rows, state_rows
from ..special import multigammaln
from .blocks import panels_for


@job
def tabulate_job(queue: Array, source: Array, plan: Plan, columns: Array, table: Array) -> None:
    if ran_on_threads(queue):
        return
    panels, size, stop = queue[BLOCK] // LANES, state_rows(plan.folds), queue[STOP]
    aims, states = new_indices(panels * AIM_FIELDS), new_panel(panels * size)
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    for first in claimed(queue, queue[BLOCK]):
        count = min(panels, panels_for(stop - first))
        for index in range(count):
            aim = items_from(aims, index * AIM_FIELDS)
            aim_at_listed(source, columns, first + index * LANES, stop, aim)
        project(source, aims, count, plan, states, panel)
        for index in range(count):
            for row in range(size):
                write_row(table, row, first + index * LANES, stop, load(states, index * size + row))


@helper
def gather(
    source: Array,
    table: Array,
    plan: Plan,
    columns: Array,
    slots: Array,
    start: int,
    stop: int,
    aims: Array,
    states: Array,
) -> bool:
    """Aim at a region and fetch its states; return whether all signals are usable."""
    size, usable = state_rows(plan.folds), True
    energies = coordinate_count(plan.folds)
    for index in range(panels_for(stop - start)):
        aim, state = items_from(aims, index * AIM_FIELDS), rows_from(states, index * size)
        aim_at_listed(table, slots, start + index * LANES, stop, aim)
        for row in range(size):
            store(state, row, read_row(table, aim, 0, row))
        aim_at_listed(source, columns, start + index * LANES, stop, aim)
        bad = is_constant(source, aim, plan.rows)
        for fold in range(len(plan.folds)):
            bad |= invert(load(state, energies + fold) < math.inf)
        usable &= not any_lane(bad)
    return usable


@helper
def write_region(plan: Plan, signals: int, log_dets: Array, region: int, out: Array) -> None:
    """Eq. 3.23 from each fit's ``log|Omega / 2|``; summed over folds unless there is room."""
    models, folds = plan.terms.shape[0], plan.terms.shape[1]
    for model in range(models):
        total = 0.0
        for fold in range(folds):
            before = plan.constants[model, fold, TRAINING_SHAPE]
            after = plan.constants[model, fold, FULL_SHAPE]
            offset = plan.constants[model, fold, EVIDENCE_OFFSET]
            value = signals * (offset - math.lgamma(after) + math.lgamma(before))
            value += multigammaln(after, signals) - multigammaln(before, signals)
            value += before * log_dets[plan.terms[model, fold, TRAINING_FIT]]
            value -= after * log_dets[plan.terms[model, fold, FULL_FIT]]
            total += value
            if len(out) > models:
                out[model * folds + fold, region] = value
        if len(out) == models:
            out[model, region] = total
