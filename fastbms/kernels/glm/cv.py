"""cvLME from sums of squares: the fast route, which flags what it cannot vouch for."""

import math

from .._runtime.compile import helper, inlined, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at_tile, write_row
from .._runtime.threads import ran_on_threads
from .._vector.lanemath import log
from .._vector.lanes import LANES, Array, Mask, fma, invert, load, splat, store, where
from .._vector.memory import items_from, new_indices, new_panel, rows_from
from .._vector.products import add_product, clear, sum_squares
from .plan import (
    COORDINATE_STOP,
    DESIGN_START,
    EVIDENCE_OFFSET,
    FULL_FIT,
    FULL_SHAPE,
    LEFT_OUT,
    NUISANCE_START,
    REDO,
    TRAINING_FIT,
    TRAINING_SHAPE,
    WIDTH,
    Plan,
)
from .projection import (
    coordinate_count,
    is_constant,
    project,
    rounding_energy,
    segment_rows,
    state_rows,
)


@helper
def cross_products(folds: Array, design: Array, state: Array, cross: Array) -> None:
    """``X'y`` for all folds together, then for each fold, as blocks of ``cross``."""
    union = design.shape[1]
    clear(cross, 0, (len(folds) + 1) * union)
    for fold in range(len(folds)):
        low, own = folds[fold, DESIGN_START], rows_from(cross, (fold + 1) * union)
        inner = folds[fold, COORDINATE_STOP] - low
        steps = low * union, 1, union
        add_product(own, union, design, steps, rows_from(state, low), inner, 0)
        for column in range(union):
            store(cross, column, load(cross, column) + load(own, column))


@helper
def explained(plan: Plan, fit: int, first: int, cross: Array, picked: Array, out: Array) -> None:
    """The data's coordinates in an orthonormal basis of one fit, from ``first`` on."""
    width, pitch = plan.fits[fit, WIDTH], plan.columns.shape[1]
    skipped = (plan.fits[fit, LEFT_OUT] + 1) * plan.design.shape[1]
    for index in range(width):
        column = plan.columns[fit, index]
        value = load(cross, column)
        store(picked, index, value - load(cross, skipped + column) if skipped else value)
        store(out, index, 0.0)
    steps = (fit * pitch + first) * pitch, pitch, 1
    add_product(rows_from(out, first), width - first, plan.roots, steps, picked, width, first)


@helper
def write_evidence(
    terms: Array, constants: Array, log_rates: Array, redo: Mask, start: int, stop: int, out: Array
) -> None:
    """Eq. 2.24 for each model and fold; summed over folds unless ``out`` has room."""
    models, folds = terms.shape[0], terms.shape[1]
    for model in range(models):
        total = splat(0.0)
        for fold in range(folds):
            before = load(log_rates, terms[model, fold, TRAINING_FIT])
            after = load(log_rates, terms[model, fold, FULL_FIT])
            value = fma(
                before,
                constants[model, fold, TRAINING_SHAPE],
                constants[model, fold, EVIDENCE_OFFSET],
            )
            value = fma(after, -constants[model, fold, FULL_SHAPE], value)
            total += value
            if len(out) > models:
                write_row(out, model * folds + fold, start, stop, where(redo, REDO, value))
        if len(out) == models:
            write_row(out, model, start, stop, where(redo, REDO, total))


@inlined
def score_rows(plan: Plan) -> int:
    """Rows of the ``work`` panel of ``score``."""
    return int(2 * plan.columns.shape[1] + (len(plan.folds) + 1) * (plan.design.shape[1] + 1))


@helper
def score(
    source: Array, aim: Array, plan: Plan, state: Array, work: Array, log_rates: Array
) -> Mask:
    """Fill ``log_rates`` for each fit; return the lanes that must be redone."""
    folds, widest = plan.folds, plan.columns.shape[1]
    energies = coordinate_count(folds)
    coordinates, rests = rows_from(work, widest), rows_from(work, 2 * widest)
    cross = rows_from(rests, len(folds) + 1)
    cross_products(folds, plan.design, state, cross)
    energy = remaining = splat(0.0)
    for fold in range(len(folds)):
        own = load(state, energies + fold)
        energy += own
        own -= sum_squares(state, folds[fold, NUISANCE_START], folds[fold, DESIGN_START])
        store(state, energies + fold, own)
        remaining += own
    usable = (energy < math.inf) & invert(is_constant(source, aim, plan.rows))
    least = 1e4 * rounding_energy(folds, plan.rounding, state)
    trusted = usable
    for fit in range(len(plan.fits)):
        # The first model's fits solve the shared columns for all, once for each training set.
        left_out, first = plan.fits[fit, LEFT_OUT], plan.shared if fit > len(folds) else 0
        explained(plan, fit, first, cross, work, coordinates)
        if first == 0:
            rest = remaining - load(state, energies + left_out) if left_out >= 0 else remaining
            store(rests, left_out + 1, rest - sum_squares(coordinates, 0, plan.shared))
        rss = load(rests, left_out + 1)
        rss -= sum_squares(coordinates, plan.shared, plan.fits[fit, WIDTH])
        trusted &= rss > fma(energy, plan.trust[fit], least)
        store(log_rates, fit, log(where(usable, 0.5 * rss, math.nan)))
    return usable & invert(trusted)


@job
def cv_lme_job(queue: Array, source: Array, plan: Plan, out: Array) -> None:
    if ran_on_threads(queue):
        return
    panels, size = queue[BLOCK] // LANES, state_rows(plan.folds)
    aims, states = new_indices(panels * AIM_FIELDS), new_panel(panels * size)
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    work = new_panel(score_rows(plan))
    log_rates = new_panel(len(plan.fits))
    stop = queue[STOP]
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        project(source, aims, count, plan, states, panel)
        for index in range(count):
            aim, start = items_from(aims, index * AIM_FIELDS), first + index * LANES
            state = rows_from(states, index * size)
            redo = score(source, aim, plan, state, work, log_rates)
            write_evidence(plan.terms, plan.constants, log_rates, redo, start, stop, out)
