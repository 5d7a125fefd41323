"""cvLME from sums of squares: the fast route, which flags what it cannot vouch for.

A *row set* is all rows, or all but one fold's. For each, a *stack* holds the cross products
of the current fit's columns, and a second the residual sum of squares after each of them.
"""

import math

from .._runtime.compile import helper, inlined, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at_tile, request, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array, Lanes, Mask
from .._vector.lanemath import log, scaled_log
from .._vector.lanes import LANES, any_lane, fma, invert, lane, splat, where
from .._vector.memory import address_of, items_from, new_indices, new_panel, rows_from
from .._vector.panels import load, load_index, load_number, store
from .._vector.products import add_product, clear, sum_squares
from .plan import (
    BATCH_FITS,
    COORDINATE_STOP,
    CROSS_ROW,
    DEPTH,
    DESIGN_START,
    EVIDENCE_OFFSET,
    FIT,
    FIT_STOP,
    FULL_FIT,
    FULL_SHAPE,
    MODEL,
    NO_MODEL,
    NUISANCE_START,
    OFFSET,
    POWER,
    PRODUCT_STOP,
    REDO,
    STACK,
    STEP_FIELDS,
    STEP_STOP,
    TRAINING_FIT,
    TRAINING_SHAPE,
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

# A residual sum of squares is trusted only this far above what the data's rounding explains.
ROUNDING_MARGIN = 1e4


@helper
def sum_row_sets(folds: int, size: int, sums: Array) -> None:
    """From each fold's block of ``sums``, after one to spare, to each row set's."""
    clear(sums, 0, size)
    for fold in range(folds):
        of_fold = rows_from(sums, (fold + 1) * size)
        for row in range(size):
            store(sums, row, load(sums, row) + load(of_fold, row))
    for fold in range(folds):
        of_fold = rows_from(sums, (fold + 1) * size)
        for row in range(size):
            store(of_fold, row, load(sums, row) - load(of_fold, row))


@helper
def cross_products(folds: Array, design: Array, state: Array, cross: Array) -> None:
    """``X'y`` for each row set, as blocks of ``cross``."""
    union = design.shape[1]
    clear(cross, 0, (len(folds) + 1) * union)
    for fold in range(len(folds)):
        low, sums = folds[fold, DESIGN_START], rows_from(cross, (fold + 1) * union)
        inner = folds[fold, COORDINATE_STOP] - low
        steps = low * union, 1, union
        add_product(sums, union, design, steps, rows_from(state, low), inner, 0)
    sum_row_sets(len(folds), union, cross)


@inlined
def _stack_rows(plan: Plan) -> int:
    return int(plan.columns.shape[1] + 1) if plan.columns.shape[1] else 2


@inlined
def cross_row(plan: Plan) -> int:
    """Where ``work`` has the cross products, for ``walk``."""
    return int(2 * (len(plan.folds) + 1) * _stack_rows(plan))


@inlined
def score_rows(plan: Plan, per_fold: bool) -> int:
    """Rows of the ``work`` panel of ``score``."""
    per_set = 2 * _stack_rows(plan) + plan.design.shape[1]
    return int((len(plan.folds) + 1) * per_set + 1 + 2 * BATCH_FITS + per_fold * len(plan.fits))


@helper
def write_sums(folds: Array, state: Array, cross: Array, start: int, stop: int, out: Array) -> None:
    """If ``out`` has rows: ``X'y`` over all folds, and then ``y'y``, both beyond the nuisance."""
    if len(out) == 0:
        return
    for column in range(len(out) - 1):
        write_row(out, column, start, stop, load(cross, column))
    remaining = splat(0.0)
    for fold in range(len(folds)):
        explained = sum_squares(state, folds[fold, NUISANCE_START], folds[fold, DESIGN_START])
        remaining += load(state, coordinate_count(folds) + fold) - explained
    write_row(out, len(out) - 1, start, stop, remaining)


@helper
def _start_stacks(folds: Array, state: Array, pitch: int, rests: Array) -> Lanes:
    """Begin each stack with what the nuisance leaves; return the data's whole sum of squares."""
    energy = remaining = splat(0.0)
    for fold in range(len(folds)):
        squares = load(state, coordinate_count(folds) + fold)
        energy += squares
        squares -= sum_squares(state, folds[fold, NUISANCE_START], folds[fold, DESIGN_START])
        store(rests, (fold + 1) * pitch, squares)
        remaining += squares
    store(rests, 0, remaining)
    for fold in range(len(folds)):
        store(rests, (fold + 1) * pitch, remaining - load(rests, (fold + 1) * pitch))
    return energy


@helper
def _remove_lead(lead: Array, pitch: int, cross: Array, stacks: Array, rests: Array) -> None:
    """Fit the columns that all models share, once for each row set."""
    sets, union, width = lead.shape
    for row_set in range(sets):
        sums, first = rows_from(cross, row_set * union), row_set * union * width
        clear(stacks, 0, width)
        add_product(stacks, width, lead, (first, width, 1), sums, width, 0)
        others = first + width * width, width, 1
        add_product(rows_from(sums, width), union - width, lead, others, stacks, width, 0)
        store(rests, row_set * pitch, load(rests, row_set * pitch) - sum_squares(stacks, 0, width))


@helper
def _write_folds(plan: Plan, log_rates: Array, start: int, stop: int, out: Array) -> None:
    """Eq. 2.24 for each model and fold."""
    terms, constants, folds = plan.terms, plan.constants, len(plan.folds)
    for model in range(len(terms)):
        for fold in range(folds):
            before = load(log_rates, terms[model, fold, TRAINING_FIT])
            after = load(log_rates, terms[model, fold, FULL_FIT])
            value = before * constants[model, fold, TRAINING_SHAPE]
            value = fma(after, -constants[model, fold, FULL_SHAPE], value)
            value += constants[model, fold, EVIDENCE_OFFSET]
            write_row(out, model * folds + fold, start, stop, value)


@helper
def _take_steps(
    steps: Array,
    first: int,
    last: int,
    weights: Array,
    cross: Array,
    stacks: Array,
    rests: Array,
    sums: Array,
) -> int:
    """Leave each fit's residual sum of squares in ``sums``; return how many weights that took."""
    used = 0
    for at in range(first * STEP_FIELDS, last * STEP_FIELDS, STEP_FIELDS):
        base, depth = load_index(steps, at + STACK), load_index(steps, at + DEPTH)
        newest = load(cross, load_index(steps, at + CROSS_ROW))
        store(stacks, base + depth, newest)
        coordinate = newest * load_number(weights, used + depth)
        for earlier in range(depth):
            weight = load_number(weights, used + earlier)
            coordinate = fma(weight, load(stacks, base + earlier), coordinate)
        rest = load(rests, base + depth) - coordinate * coordinate
        store(rests, base + depth + 1, rest)
        store(sums, load_index(steps, at + FIT) & (BATCH_FITS - 1), rest)
        used += depth + 1
    return used


@helper
def walk(
    plan: Plan,
    weights: Array,
    trust: Array,
    state: Array,
    varies: Mask,
    work: Array,
    start: int,
    stop: int,
    out: Array,
) -> None:
    """Write one panel's cvLME, for each fold if ``out`` has room; or ``REDO`` in its first row.

    ``weights`` and ``trust`` stand for the plan's ``step_rows`` and ``trust``.
    """
    folds, pitch, union = plan.folds, _stack_rows(plan), plan.design.shape[1]
    sets, per_fold = len(folds) + 1, len(out) > len(plan.terms)
    rests, cross = rows_from(work, sets * pitch), rows_from(work, cross_row(plan))
    sums = rows_from(cross, sets * union + 1)
    logs, log_rates = rows_from(sums, BATCH_FITS), rows_from(sums, 2 * BATCH_FITS)
    energy = _start_stacks(folds, state, pitch, rests)
    _remove_lead(plan.lead, pitch, cross, work, rests)
    usable = (energy < math.inf) & varies
    # Sums of squares are taken as shares of the energy, so that their products stay in range.
    scale = where(usable, 1.0 / energy, math.nan)
    log_energy = log(where(usable, 0.5 * energy, math.nan))
    least = ROUNDING_MARGIN * rounding_energy(folds, plan.rounding, state) * scale
    trusted, total = usable, splat(0.0)
    step = fit = first = 0
    for batch in range(len(plan.batches)):
        last_step, last = plan.batches[batch, STEP_STOP], plan.batches[batch, PRODUCT_STOP]
        weights = items_from(
            weights, _take_steps(plan.steps, step, last_step, weights, cross, work, rests, sums)
        )
        for product in range(first, last):
            value, fit_stop = splat(1.0), load_index(plan.products, 2 * product + FIT_STOP)
            while fit < fit_stop:
                share = load(sums, fit & (BATCH_FITS - 1)) * scale
                trusted &= share > least + load_number(trust, fit)
                if per_fold:
                    store(log_rates, fit, log(share) + log_energy)
                value, fit = value * share, fit + 1
            store(logs, product - first, value)
        # In a loop of their own, the logarithms overlap.
        for row in range(last - first):
            store(logs, row, scaled_log(load(logs, row), splat(0.0)))
        for product in range(first, first if per_fold else last):
            total = fma(load(logs, product - first), load_number(plan.powers, product), total)
            model = load_index(plan.products, 2 * product + MODEL)
            if model != NO_MODEL:
                total += fma(log_energy, plan.totals[model, POWER], plan.totals[model, OFFSET])
                request(address_of(out) + model * out.strides[0] + 8 * start)
                write_row(out, model, start, stop, total)
                total = splat(0.0)
        step, first = last_step, last
    if per_fold:
        _write_folds(plan, log_rates, start, stop, out)
    redo = usable & invert(trusted)
    if any_lane(redo):
        for index in range(LANES if start + LANES < stop else stop - start):
            if lane(where(redo, 1.0, 0.0), index):
                out[0, start + index] = REDO


@helper
def score(
    source: Array,
    aim: Array,
    plan: Plan,
    state: Array,
    work: Array,
    start: int,
    stop: int,
    out: Array,
    sums: Array,
) -> None:
    """``walk``, from a panel's state. ``sums`` has no rows, or gets those of ``write_sums``."""
    cross = rows_from(work, cross_row(plan))
    store(cross, 0, 0.0)  # for models that have no columns at all
    cross_products(plan.folds, plan.design, state, cross)
    write_sums(plan.folds, state, cross, start, stop, sums)
    varies = invert(is_constant(source, aim, plan.rows))
    walk(plan, plan.step_rows, plan.trust, state, varies, work, start, stop, out)


@job
def cv_lme_job(queue: Array, source: Array, plan: Plan, out: Array, sums: Array) -> None:
    if ran_on_threads(queue):
        return
    panels, size = queue[BLOCK] // LANES, state_rows(plan.folds)
    aims, states = new_indices(panels * AIM_FIELDS), new_panel(panels * size)
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    work = new_panel(score_rows(plan, len(out) > len(plan.terms)))
    stop = queue[STOP]
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        project(source, aims, count, plan, states, panel)
        for index in range(count):
            aim, state = items_from(aims, index * AIM_FIELDS), rows_from(states, index * size)
            score(source, aim, plan, state, work, first + index * LANES, stop, out, sums)
