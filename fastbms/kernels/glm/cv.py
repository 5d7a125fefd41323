"""The GLM's cvLME under a covariance that all voxels share (Soch, cvLME manual, section 2.7).

``cv_lme_job`` is fast. It works on sums of squares, and marks the voxels in which they cancel too
far. ``cv_lme_from_residuals_job`` does those again from explicit residuals, and also gives accuracy
and complexity.

The fast job fits one column at a time, so models that start with the same columns share that work.
A *row set* is all rows, or all but one fold's. For each, a *stack* holds the cross products of the
current fit's columns, and a second stack the residual sum of squares after each of them.
The other words are defined in the docstrings of ``kernels`` and of ``kernels.glm``.
"""

import math

from .._runtime.compile import helper, inlined, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, aim_at_tile, prefetch_following, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes, Mask
from .._vector.lanemath import log, scaled_log
from .._vector.lanes import LANES, any_lane, fma, invert, lane, splat, where
from .._vector.panels import (
    address_of,
    items_from,
    load,
    load_index,
    load_number,
    new_indices,
    new_panel,
    rows_from,
    store,
)
from .._vector.products import DENSE, add_product, clear, sum_squares
from ..data import EXACT_FIT
from .plan import (
    ACCURACY_OFFSET,
    BATCH_FITS,
    COMPLEXITY_OFFSET,
    COORDINATE_STOP,
    CROSS_ROW,
    DEPTH,
    DESIGN_START,
    EVIDENCE_OFFSET,
    FIT,
    FIT_STOP,
    FULL_FIT,
    FULL_SHAPE,
    LEFT_OUT,
    MODEL,
    NO_FOLD,
    NO_MODEL,
    NUISANCE_START,
    OFFSET,
    POWER,
    PRIOR_START,
    PRIOR_STOP,
    PRODUCT_STOP,
    REDO,
    STACK,
    STEP_FIELDS,
    STEP_STOP,
    TRAINING_FIT,
    TRAINING_SHAPE,
    WIDTH,
    Plan,
)
from .projection import (
    coordinate_count,
    is_constant,
    project,
    residual_squares,
    rounding_squares,
    segment_rows,
    state_rows,
)

# A residual sum of squares is trusted only this far above what the data's rounding explains.
ROUNDING_MARGIN = 1e4

# Each solve gains the digits that the design's conditioning leaves, at least three.
_SOLVES = 3


@helper
def sum_row_sets(folds: int, size: int, sums: Array) -> None:
    """Turn sums over each fold into sums over each row set, in place.

    ``sums`` has blocks of ``size`` rows. The first gets the total. Each further one holds a fold's
    sums, and gets those of all other folds.
    """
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
    """Fill ``cross`` with a block of ``X'y`` for each row set."""
    union = design.shape[1]
    clear(cross, 0, (len(folds) + 1) * union)
    for fold in range(len(folds)):
        low = folds[fold, DESIGN_START]
        sums = rows_from(cross, (fold + 1) * union)
        inner = folds[fold, COORDINATE_STOP] - low
        steps = low * union, 1, union
        add_product(sums, union, design, steps, rows_from(state, low), inner, 0)
    sum_row_sets(len(folds), union, cross)


@inlined
def _stack_rows(plan: Plan) -> int:
    return int(plan.columns.shape[1] + 1) if plan.columns.shape[1] else 2


@inlined
def cross_row(plan: Plan) -> int:
    """Return the row of ``work`` at which ``score_fits`` expects the cross products."""
    return int(2 * (len(plan.folds) + 1) * _stack_rows(plan))


@inlined
def score_rows(plan: Plan, per_fold: bool) -> int:
    """Count the rows that ``score_panel`` needs in its ``work`` panel."""
    per_set = 2 * _stack_rows(plan) + plan.design.shape[1]
    return int((len(plan.folds) + 1) * per_set + 1 + 2 * BATCH_FITS + per_fold * len(plan.fits))


@helper
def write_sums(folds: Array, state: Array, cross: Array, start: int, stop: int, out: Array) -> None:
    """Write all folds' ``X'y`` and then ``y'y``, beyond the nuisance, if ``out`` has rows."""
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
def start_stacks(folds: Array, state: Array, pitch: int, rss_stacks: Array) -> Lanes:
    """Start each stack with the RSS of the nuisance alone; return the whole sum of squares."""
    whole_squares = remaining = splat(0.0)
    for fold in range(len(folds)):
        squares = load(state, coordinate_count(folds) + fold)
        whole_squares += squares
        squares -= sum_squares(state, folds[fold, NUISANCE_START], folds[fold, DESIGN_START])
        store(rss_stacks, (fold + 1) * pitch, squares)
        remaining += squares
    store(rss_stacks, 0, remaining)
    for fold in range(len(folds)):
        store(rss_stacks, (fold + 1) * pitch, remaining - load(rss_stacks, (fold + 1) * pitch))
    return whole_squares


@helper
def _fit_shared_columns(
    lead: Array, pitch: int, cross: Array, stacks: Array, rss_stacks: Array
) -> None:
    """Fit the columns that all models share, once for each row set."""
    sets, union, width = lead.shape
    for row_set in range(sets):
        sums = rows_from(cross, row_set * union)
        first = row_set * union * width
        clear(stacks, 0, width)
        add_product(stacks, width, lead, (first, width, 1), sums, width, 0)
        others = first + width * width, width, 1
        add_product(rows_from(sums, width), union - width, lead, others, stacks, width, DENSE)
        store(
            rss_stacks,
            row_set * pitch,
            load(rss_stacks, row_set * pitch) - sum_squares(stacks, 0, width),
        )


@helper
def _write_folds(plan: Plan, log_rates: Array, start: int, stop: int, out: Array) -> None:
    """Write eq. 2.24 for each model and fold, from the logarithm of each fit's rate.

    Any further rows of ``out`` get those logarithms.
    """
    terms = plan.terms
    constants = plan.constants
    folds = len(plan.folds)
    for model in range(len(terms)):
        for fold in range(folds):
            before = load(log_rates, terms[model, fold, TRAINING_FIT])
            after = load(log_rates, terms[model, fold, FULL_FIT])
            value = before * constants[model, fold, TRAINING_SHAPE]
            value = fma(after, -constants[model, fold, FULL_SHAPE], value)
            value += constants[model, fold, EVIDENCE_OFFSET]
            write_row(out, model * folds + fold, start, stop, value)
    for row in range(len(terms) * folds, len(out)):
        write_row(out, row, start, stop, load(log_rates, row - len(terms) * folds))


@helper
def _take_steps(
    steps: Array,
    first: int,
    last: int,
    weights: Array,
    cross: Array,
    stacks: Array,
    rss_stacks: Array,
    sums: Array,
) -> int:
    """Add the columns of the steps ``first`` to ``last`` to their stacks.

    Each fit's residual sum of squares is left in ``sums``. Returns how many weights were used.
    """
    used = 0
    for at in range(first * STEP_FIELDS, last * STEP_FIELDS, STEP_FIELDS):
        base = load_index(steps, at + STACK)
        depth = load_index(steps, at + DEPTH)
        newest = load(cross, load_index(steps, at + CROSS_ROW))
        store(stacks, base + depth, newest)
        coordinate = newest * load_number(weights, used + depth)
        for earlier in range(depth):
            weight = load_number(weights, used + earlier)
            coordinate = fma(weight, load(stacks, base + earlier), coordinate)
        rss = load(rss_stacks, base + depth) - coordinate * coordinate
        store(rss_stacks, base + depth + 1, rss)
        store(sums, load_index(steps, at + FIT) & (BATCH_FITS - 1), rss)
        used += depth + 1
    return used


@helper
def score_fits(
    plan: Plan,
    step_rows: Array,
    trust: Array,
    state: Array,
    varies: Mask,
    work: Array,
    start: int,
    stop: int,
    out: Array,
) -> None:
    """Go through all fits for one panel, and write its cvLME: for each fold, if ``out`` has room.

    A voxel whose sums of squares have lost too many digits gets ``REDO`` in its first row.
    ``step_rows`` and ``trust`` stand for the plan's, which differ with the noise.
    """
    folds = plan.folds
    pitch = _stack_rows(plan)
    union = plan.design.shape[1]
    sets = len(folds) + 1
    per_fold = len(out) > len(plan.terms)
    rss_stacks = rows_from(work, sets * pitch)
    cross = rows_from(work, cross_row(plan))
    sums = rows_from(cross, sets * union + 1)
    logs = rows_from(sums, BATCH_FITS)
    log_rates = rows_from(sums, 2 * BATCH_FITS)
    whole_squares = start_stacks(folds, state, pitch, rss_stacks)
    _fit_shared_columns(plan.lead, pitch, cross, work, rss_stacks)
    usable = (whole_squares < math.inf) & varies
    # Sums of squares are taken as shares of the whole, so that their products stay in range.
    scale = where(usable, 1.0 / whole_squares, math.nan)
    log_half_squares = log(where(usable, 0.5 * whole_squares, math.nan))
    least = ROUNDING_MARGIN * rounding_squares(folds, plan.rounding, state) * scale
    trusted = usable
    total = splat(0.0)
    step = fit = first = 0
    for batch in range(len(plan.batches)):
        last_step = plan.batches[batch, STEP_STOP]
        last = plan.batches[batch, PRODUCT_STOP]
        step_rows = items_from(
            step_rows,
            _take_steps(plan.steps, step, last_step, step_rows, cross, work, rss_stacks, sums),
        )
        for product in range(first, last):
            value = splat(1.0)
            fit_stop = load_index(plan.products, 2 * product + FIT_STOP)
            while fit < fit_stop:
                share = load(sums, fit & (BATCH_FITS - 1)) * scale
                trusted &= share > least + load_number(trust, fit)
                if per_fold:
                    store(log_rates, fit, log(share) + log_half_squares)
                value = value * share
                fit = fit + 1
            store(logs, product - first, value)
        # In a loop of their own, the logarithms overlap.
        for row in range(last - first):
            store(logs, row, scaled_log(load(logs, row), splat(0.0)))
        for product in range(first, first if per_fold else last):
            total = fma(load(logs, product - first), load_number(plan.powers, product), total)
            model = load_index(plan.products, 2 * product + MODEL)
            if model != NO_MODEL:
                total += fma(
                    log_half_squares, plan.totals[model, POWER], plan.totals[model, OFFSET]
                )
                prefetch_following(address_of(out) + model * out.strides[0] + 8 * start)
                write_row(out, model, start, stop, total)
                total = splat(0.0)
        step = last_step
        first = last
    if per_fold:
        _write_folds(plan, log_rates, start, stop, out)
    redo = usable & invert(trusted)
    if any_lane(redo):
        for index in range(LANES if start + LANES < stop else stop - start):
            if lane(where(redo, 1.0, 0.0), index):
                out[0, start + index] = REDO


@helper
def score_panel(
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
    """Write one panel's cvLME from its state. ``sums`` gets those of ``write_sums``, if any."""
    cross = rows_from(work, cross_row(plan))
    store(cross, 0, 0.0)  # for models that have no columns at all
    cross_products(plan.folds, plan.design, state, cross)
    write_sums(plan.folds, state, cross, start, stop, sums)
    varies = invert(is_constant(source, aim, plan.rows))
    score_fits(plan, plan.step_rows, plan.trust, state, varies, work, start, stop, out)


@job
def cv_lme_job(queue: Array, source: Array, plan: Plan, out: Array, sums: Array) -> None:
    """Compute each model's cvLME from sums of squares (Soch, cvLME manual, eqs. 1.2 and 2.24):

        cvLME = sum over the folds of  c + a0 log(b0) - an log(bn)

    The rates ``b0`` and ``bn`` are half the residual sums of squares without and with the fold. The
    shapes ``a0`` and ``an`` and the constant ``c`` are in the plan. ``out`` has a row for each
    model, or for each model and fold, which a row for each fit's ``log(b)`` may follow. Doubtful
    voxels get ``REDO`` in its first row. Its twin is ``reference.glm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    panels = queue[BLOCK] // LANES
    size = state_rows(plan.folds)
    aims = new_indices(panels * AIM_FIELDS)
    states = new_panel(panels * size)
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    work = new_panel(score_rows(plan, len(out) > len(plan.terms)))
    stop = queue[STOP]
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        project(source, aims, count, plan, states, panel)
        for index in range(count):
            aim = items_from(aims, index * AIM_FIELDS)
            state = rows_from(states, index * size)
            score_panel(source, aim, plan, state, work, first + index * LANES, stop, out, sums)


@inlined
def solver_rows(plan: Plan) -> int:
    """Count the rows that ``fit_residuals`` needs in its ``work`` panel."""
    return int(2 * plan.columns.shape[1] + plan.design.shape[1])


@helper
def _keep_own_rows(folds: Array, fits: Array, fit: int, residuals: Array) -> None:
    """Clear the residuals of the fold that the fit leaves out, and of other fits' priors."""
    fold = fits[fit, LEFT_OUT]
    if fold != NO_FOLD:
        clear(residuals, folds[fold, DESIGN_START], folds[fold, COORDINATE_STOP])
    if fits[fit, PRIOR_STOP] > 0:
        clear(residuals, coordinate_count(folds), fits[fit, PRIOR_START])


@helper
def fit_residuals(plan: Plan, fit: int, state: Array, residuals: Array, work: Array) -> Lanes:
    """Compute one fit's residuals in the rows of ``plan.design``, by iterative refinement.

    Returns the squared size of the coefficients, which bounds the rounding error.
    """
    folds = plan.folds
    union = plan.design.shape[1]
    width = plan.fits[fit, WIDTH]
    pitch = plan.columns.shape[1]
    size = max(coordinate_count(folds), plan.fits[fit, PRIOR_STOP])
    coordinates = rows_from(work, pitch)
    all_columns = rows_from(work, 2 * pitch)
    root = fit * pitch**2
    clear(residuals, 0, len(plan.design))
    for fold in range(len(folds)):
        for row in range(folds[fold, DESIGN_START], folds[fold, COORDINATE_STOP]):
            store(residuals, row, load(state, row))
    _keep_own_rows(folds, plan.fits, fit, residuals)
    coefficient_squares = splat(0.0)
    for _ in range(_SOLVES):
        clear(work, 0, solver_rows(plan))
        add_product(all_columns, union, plan.design, (0, 1, union), residuals, size, DENSE)
        for index in range(width):
            store(work, index, load(all_columns, plan.columns[fit, index]))
        add_product(coordinates, width, plan.roots, (root, pitch, 1), work, width, 0)
        clear(work, 0, width)
        add_product(work, width, plan.roots, (root, 1, pitch), coordinates, width, DENSE)
        coefficient_squares += sum_squares(work, 0, width)
        clear(all_columns, 0, union)
        for index in range(width):
            store(all_columns, plan.columns[fit, index], 0.0 - load(work, index))
        add_product(residuals, size, plan.design, (0, union, 1), all_columns, union, DENSE)
        _keep_own_rows(folds, plan.fits, fit, residuals)
    return coefficient_squares


@helper
def _rate(
    plan: Plan, fit: int, state: Array, outside: Array, residuals: Array, work: Array
) -> Lanes:
    """Return half the residual sum of squares of a fit, or NaN if the fit is exact."""
    scale = fit_residuals(plan, fit, state, residuals, work)
    rss = sum_squares(residuals, 0, len(plan.design))
    for fold in range(len(plan.folds)):
        if fold != plan.fits[fit, LEFT_OUT]:
            rss += load(outside, fold)
            scale += load(state, coordinate_count(plan.folds) + fold)
    least = fma(scale, EXACT_FIT, rounding_squares(plan.folds, plan.rounding, state))
    return where(rss > least, 0.5 * rss, math.nan)


@helper
def _accuracy_and_complexity(
    plan: Plan,
    model: int,
    fold: int,
    rates: tuple[Lanes, Lanes],
    outside: Lanes,
    training: Array,
    full: Array,
) -> tuple[Lanes, Lanes]:
    """Return the fold's expected log-likelihood, and the divergence of posterior from prior."""
    low, high = plan.folds[fold, NUISANCE_START], plan.folds[fold, COORDINATE_STOP]
    misfit = outside + sum_squares(full, low, high)
    moved = splat(0.0)  # the change in the mean, measured by the prior precision
    for row in range(len(plan.design)):
        if not low <= row < high:
            change = load(full, row) - load(training, row)
            moved = fma(change, change, moved)
    before, after = rates
    constants = plan.constants[model, fold]
    precision = constants[FULL_SHAPE] / after
    half_rows = constants[FULL_SHAPE] - constants[TRAINING_SHAPE]
    accuracy = constants[ACCURACY_OFFSET] - half_rows * log(after) - 0.5 * precision * misfit
    complexity = constants[COMPLEXITY_OFFSET] + precision * (0.5 * moved - (after - before))
    return accuracy, fma(log(after / before), constants[TRAINING_SHAPE], complexity)


@helper
def _add_wanted(out: Array, row: int, start: int, stop: int, wanted: Array, value: Lanes) -> None:
    """Add the lanes that are flagged in ``wanted`` to ``out[row, start:]``."""
    for voxel in range(start, min(stop, start + LANES)):
        if wanted[voxel - start]:
            out[row, voxel] += lane(value, voxel - start)


@job
def cv_lme_from_residuals_job(
    queue: Array, source: Array, plan: Plan, split: bool, out: Array
) -> None:
    """Compute the voxels marked ``REDO`` again, from explicit residuals.

        cvLME = sum over the folds of  c + a0 log(b0) - an log(bn)

    That is eq. 2.24, as in ``cv_lme_job``. With ``split``, the first half of ``out`` gets the
    accuracy ``E[log p(y | beta, tau)]`` under the posterior, and the second half the complexity
    ``KL(posterior || prior)``. Its twins are ``reference.glm.cv_lme`` and
    ``reference.glm.cv_accuracy_complexity``.
    """
    if ran_on_threads(queue):
        return
    folds = len(plan.folds)
    models = len(plan.terms)
    aim = new_indices(AIM_FIELDS)
    state = new_panel(state_rows(plan.folds))
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    outside = new_panel(folds)
    work = new_panel(solver_rows(plan))
    training = new_panel(len(plan.design))
    full = new_panel(len(plan.design))
    rows = len(out) // 2 if split else len(out)
    wanted = new_indices(LANES)
    stop = queue[STOP]
    for start in claimed(queue, LANES):
        needed = False
        for voxel in range(start, min(stop, start + LANES)):
            wanted[voxel - start] = out[0, voxel] == REDO
            if wanted[voxel - start]:
                needed = True
                for row in range(len(out)):
                    out[row, voxel] = 0.0
        if not needed:
            continue
        aim_at(source, start, stop, aim)
        project(source, aim, 1, plan, state, panel)
        varies = invert(is_constant(source, aim, plan.rows))
        for fold in range(folds):
            squares = residual_squares(source, aim, plan, fold, state, panel)
            store(outside, fold, where(varies, squares, math.nan))
        solved = -1
        after = splat(0.0)
        for model in range(models):
            for fold in range(folds):
                if plan.terms[model, fold, FULL_FIT] != solved:
                    solved = plan.terms[model, fold, FULL_FIT]
                    after = _rate(plan, solved, state, outside, full, work)
                fit = plan.terms[model, fold, TRAINING_FIT]
                before = _rate(plan, fit, state, outside, training, work)
                row = model if rows == models else model * folds + fold
                if split:
                    value, complexity = _accuracy_and_complexity(
                        plan, model, fold, (before, after), load(outside, fold), training, full
                    )
                    value += 0.0 * before  # which passes on its NaN
                    _add_wanted(out, rows + row, start, stop, wanted, complexity)
                else:
                    constants = plan.constants[model, fold]
                    value = constants[EVIDENCE_OFFSET] - constants[FULL_SHAPE] * log(after)
                    value += constants[TRAINING_SHAPE] * log(before)
                _add_wanted(out, row, start, stop, wanted, value)
        for row in range(models * folds, rows):
            rate = _rate(plan, row - models * folds, state, outside, full, work)
            _add_wanted(out, row, start, stop, wanted, log(rate))
