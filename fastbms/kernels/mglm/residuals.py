"""Triangular factors of explicit residuals: slower, and free of cancellation."""

import math

from .._runtime.compile import helper, job, kernel
from .._runtime.queue import claimed
from .._runtime.source import AIM_FIELDS
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from .._vector.lanes import LANES, fma
from .._vector.memory import items_from, new_indices, new_numbers, new_panel, rows_from
from .._vector.panels import load, store
from .._vector.products import clear
from ..glm.plan import LEFT_OUT, ROW_START, ROW_STOP, Plan
from ..glm.projection import (
    EXACT_FIT,
    coordinate_count,
    read_residuals,
    rounding_energy,
    segment_rows,
    state_rows,
)
from ..glm.residuals import fit_residuals, solver_rows
from .blocks import absorb, add_multiple, panels_for, position
from .regions import gather, write_region


@helper
def _absorb_rows(
    source: Array,
    aims: Array,
    plan: Plan,
    fold: int,
    signals: int,
    states: Array,
    block: Array,
    spare: Array,
    root: Array,
) -> None:
    """Add a fold's residuals to ``root``."""
    size, segment = state_rows(plan.folds), segment_rows(plan.folds, plan.whitening)
    end = plan.folds[fold, ROW_STOP]
    for start in range(plan.folds[fold, ROW_START], end, segment):
        stop = start + segment if start + segment < end else end
        for index in range(panels_for(signals)):
            aim, state = items_from(aims, index * AIM_FIELDS), rows_from(states, index * size)
            panel = rows_from(block, index * segment)
            read_residuals(source, aim, plan, fold, start, stop, state, panel)
        absorb(root, signals, block, segment, stop - start, spare)


@helper
def _log_det(
    plan: Plan,
    fit: int,
    signals: int,
    states: Array,
    roots: Array,
    block: Array,
    work: Array,
    spare: Array,
) -> float:
    """``log|Omega / 2|`` of a fit, or NaN if it is singular to rounding.

    ``roots`` holds a spare square, then each fold's root.
    """
    folds, size, panels = plan.folds, state_rows(plan.folds), panels_for(signals)
    side, area, rows = panels * LANES, panels * panels * LANES, len(plan.design)
    floors = rows_from(work, solver_rows(plan))
    clear(roots, 0, area)
    for index in range(panels):
        state = rows_from(states, index * size)
        scale = fit_residuals(plan, fit, state, rows_from(block, index * rows), work)
        for fold in range(len(folds)):
            if fold != plan.fits[fit, LEFT_OUT]:
                scale += load(state, coordinate_count(folds) + fold)
        store(floors, index, fma(scale, EXACT_FIT, rounding_energy(folds, plan.rounding, state)))
    absorb(roots, signals, block, rows, rows, spare)
    for fold in range(len(folds)):
        if fold != plan.fits[fit, LEFT_OUT]:
            clear(block, 0, area)
            add_multiple(block, rows_from(roots, (fold + 1) * area), 1.0, area)
            absorb(roots, signals, block, side, signals, spare)
    total = 0.0
    for j in range(signals):
        pivot = roots[position(side, j, j)] ** 2
        total += math.log(0.5 * pivot) if pivot > floors[j] else math.nan
    return total


@job
def cv_lme_from_residuals_job(
    queue: Array,
    source: Array,
    table: Array,
    plan: Plan,
    columns: Array,
    slots: Array,
    bounds: Array,
    largest: int,
    wanted: Array,
    out: Array,
) -> None:
    if ran_on_threads(queue):
        return
    most, folds = panels_for(largest), plan.folds
    aims, states = new_indices(most * AIM_FIELDS), new_panel(most * state_rows(folds))
    tallest = segment_rows(folds, plan.whitening) + len(plan.design) + most * LANES
    block, spare = new_panel(most * tallest), new_numbers(tallest)
    roots = new_panel((len(folds) + 1) * most * most * LANES)
    work, log_dets = new_panel(solver_rows(plan) + most), new_numbers(len(plan.fits))
    for region in claimed(queue, 1):
        if not wanted[region]:
            continue
        start, signals = bounds[region], bounds[region + 1] - bounds[region]
        gather(source, table, plan, columns, slots, start, start + signals, aims, states)
        area = panels_for(signals) ** 2 * LANES
        clear(roots, 0, (len(folds) + 1) * area)
        for fold in range(len(folds)):
            root = rows_from(roots, (fold + 1) * area)
            _absorb_rows(source, aims, plan, fold, signals, states, block, spare, root)
        for fit in range(len(plan.fits)):
            log_dets[fit] = _log_det(plan, fit, signals, states, roots, block, work, spare)
        write_region(plan, signals, log_dets, region, out)


@kernel
def residual_root(source: Array, table: Array, plan: Plan, columns: Array, out: Array) -> bool:
    """Fill ``out`` so that ``out' out`` is the residual scatter of a plan's one fold.

    Returns whether all signals are finite and vary.
    """
    signals, segment = len(columns), segment_rows(plan.folds, plan.whitening)
    panels = panels_for(signals)
    aims, states = new_indices(panels * AIM_FIELDS), new_panel(panels * state_rows(plan.folds))
    block, spare = new_panel(panels * segment), new_numbers(segment)
    root = new_panel(panels * panels * LANES)
    clear(root, 0, panels * panels * LANES)
    usable = gather(source, table, plan, columns, columns, 0, signals, aims, states)
    _absorb_rows(source, aims, plan, 0, signals, states, block, spare, root)
    for i in range(signals):
        for j in range(signals):
            out[i, j] = root[position(panels * LANES, i, j)] if j >= i else 0.0
    return usable
