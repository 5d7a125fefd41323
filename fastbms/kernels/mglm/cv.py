"""Regions' cvLME from cross-products: the fast route, which flags what it cannot vouch for."""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import claimed
from .._runtime.source import AIM_FIELDS
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from .._vector.lanes import LANES, splat
from .._vector.memory import items_from, new_indices, new_numbers, new_panel, rows_from
from .._vector.panels import load, store
from .._vector.products import add_product, clear
from ..glm.cv import ROUNDING_MARGIN, cross_products
from ..glm.plan import (
    DESIGN_START,
    LEFT_OUT,
    NO_FOLD,
    NUISANCE_START,
    ROW_START,
    ROW_STOP,
    WIDTH,
    Plan,
)
from ..glm.projection import (
    coordinate_count,
    read_segment,
    rounding_energy,
    segment_rows,
    state_rows,
)
from .blocks import add_gram, add_multiple, eliminate, panels_for, position
from .regions import gather, write_region


@helper
def _fold_grams(
    source: Array, aims: Array, plan: Plan, panels: int, states: Array, block: Array, grams: Array
) -> None:
    """Fill squares of ``grams``: a spare one, the total, then each fold's ``Y'KK'Y``."""
    folds, size, area = plan.folds, state_rows(plan.folds), panels * panels * LANES
    segment = segment_rows(folds, plan.whitening)
    clear(grams, 0, (len(folds) + 2) * area)
    for fold in range(len(folds)):
        gram, end = rows_from(grams, (fold + 2) * area), folds[fold, ROW_STOP]
        for start in range(folds[fold, ROW_START], end, segment):
            stop = start + segment if start + segment < end else end
            for index in range(panels):
                aim, state = items_from(aims, index * AIM_FIELDS), rows_from(states, index * size)
                carry, panel = rows_from(state, size - 1), rows_from(block, index * segment)
                if start == folds[fold, ROW_START]:
                    store(carry, 0, 0.0)
                shift = load(state, coordinate_count(folds) + len(folds) + fold)
                read_segment(
                    source, aim, plan.rows, plan.whitening, start, stop, shift, carry, panel
                )
            add_gram(gram, panels, block, segment, stop - start)
        low = folds[fold, NUISANCE_START]
        if folds[fold, DESIGN_START] > low:
            clear(grams, 0, area)
            add_gram(grams, panels, rows_from(states, low), size, folds[fold, DESIGN_START] - low)
            add_multiple(gram, grams, -1.0, area)
        add_multiple(rows_from(grams, area), gram, 1.0, area)


@helper
def _explained(plan: Plan, fit: int, cross: Array, picked: Array, out: Array) -> None:
    """The data's coordinates in an orthonormal basis of one fit."""
    width, pitch = plan.fits[fit, WIDTH], plan.columns.shape[1]
    sums = rows_from(cross, (plan.fits[fit, LEFT_OUT] - NO_FOLD) * plan.design.shape[1])
    for index in range(width):
        store(picked, index, load(sums, plan.columns[fit, index]))
    clear(out, 0, width)
    add_product(out, width, plan.roots, (fit * pitch * pitch, pitch, 1), picked, width, 0)


@helper
def _log_dets(
    plan: Plan, signals: int, states: Array, grams: Array, work: Array, limits: Array, out: Array
) -> bool:
    """Fill ``out`` for each fit; return whether every pivot kept enough digits."""
    folds, size, widest = plan.folds, state_rows(plan.folds), plan.columns.shape[1]
    panels, crosses = panels_for(signals), (len(folds) + 1) * plan.design.shape[1]
    side, area = panels * LANES, panels * panels * LANES
    fitted, cross = rows_from(work, widest), rows_from(work, (panels + 1) * widest)
    for index in range(panels):
        state, energy = rows_from(states, index * size), splat(0.0)
        cross_products(folds, plan.design, state, rows_from(cross, index * crosses))
        for fold in range(len(folds)):
            energy += load(state, coordinate_count(folds) + fold)
        store(limits, index, energy)
        store(
            limits, panels + index, ROUNDING_MARGIN * rounding_energy(folds, plan.rounding, state)
        )
    for fit in range(len(plan.fits)):
        for index in range(panels):
            sums = rows_from(cross, index * crosses)
            _explained(plan, fit, sums, work, rows_from(fitted, index * widest))
        clear(grams, 0, area)
        add_gram(grams, panels, fitted, widest, plan.fits[fit, WIDTH])
        if plan.fits[fit, LEFT_OUT] != NO_FOLD:
            add_multiple(grams, rows_from(grams, (plan.fits[fit, LEFT_OUT] + 2) * area), 1.0, area)
        for row in range(area):
            store(grams, row, load(grams, area + row) - load(grams, row))
        eliminate(grams, signals)
        out[fit] = 0.0
        for j in range(signals):
            pivot = grams[position(side, j, j)]
            if not pivot > plan.trust[fit] * limits[j] + limits[side + j]:
                return False
            out[fit] += math.log(0.5 * pivot)
    return True


@job
def cv_lme_job(
    queue: Array,
    source: Array,
    table: Array,
    plan: Plan,
    columns: Array,
    slots: Array,
    bounds: Array,
    largest: int,
    redo: Array,
    out: Array,
) -> None:
    if ran_on_threads(queue):
        return
    most, folds = panels_for(largest), len(plan.folds)
    aims, states = new_indices(most * AIM_FIELDS), new_panel(most * state_rows(plan.folds))
    block = new_panel(most * segment_rows(plan.folds, plan.whitening))
    grams, limits = new_panel((folds + 2) * most * most * LANES), new_panel(2 * most)
    work = new_panel((most + 1) * (plan.columns.shape[1] + (folds + 1) * plan.design.shape[1]))
    log_dets = new_numbers(len(plan.fits))
    for region in claimed(queue, 1):
        start, stop = bounds[region], bounds[region + 1]
        redo[region] = False
        if gather(source, table, plan, columns, slots, start, stop, aims, states):
            _fold_grams(source, aims, plan, panels_for(stop - start), states, block, grams)
            redo[region] = not _log_dets(plan, stop - start, states, grams, work, limits, log_dets)
            write_region(plan, stop - start, log_dets, region, out)
        else:
            for row in range(len(out)):
                out[row, region] = math.nan
