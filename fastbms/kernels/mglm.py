"""The multivariate GLM's cvLME of each region (Soch, cvLME manual, section 3).

``tabulate_job`` projects each distinct column once, into a table of the states that
``glm.projection`` describes. Region ``r`` has the entries ``bounds[r]:bounds[r + 1]`` of
``columns`` in the data, and of ``slots`` in that table. ``cv_lme_job`` is fast, and flags the
regions whose cross products cancel too far. ``cv_lme_from_residuals_job`` does those again.

Here the lanes run across a region's signals. A *block* is a matrix with a column for each signal,
held as panels side by side: with a given ``pitch``, its panel ``a`` starts at row ``a * pitch``. A
square block has the pitch ``panels * LANES``, and only its upper triangle counts.
"""

from __future__ import annotations

import math

import numpy as np

from ._runtime.arguments import Numbers
from ._runtime.compile import allocating, helper, inlined, job, kernel
from ._runtime.public import public
from ._runtime.queue import BLOCK, STOP, claimed, queue_of
from ._runtime.source import AIM_FIELDS, aim_at_listed, read_row, source_of, write_row
from ._runtime.threads import ran_on_threads
from ._vector import Array
from ._vector.lanes import LANES, any_lane, fma, invert, splat
from ._vector.panels import (
    flat_copy,
    items_from,
    keep_alive,
    load,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from ._vector.products import DENSE, add_product, clear
from .data import EXACT_FIT
from .glm.cv import ROUNDING_MARGIN, cross_products, fit_residuals, solver_rows
from .glm.plan import (
    DESIGN_START,
    EVIDENCE_OFFSET,
    FULL_FIT,
    FULL_SHAPE,
    LEFT_OUT,
    NO_FOLD,
    NUISANCE_START,
    PLAN,
    ROW_START,
    ROW_STOP,
    TRAINING_FIT,
    TRAINING_SHAPE,
    WIDTH,
    Plan,
)
from .glm.projection import (
    coordinate_count,
    is_constant,
    project,
    read_residuals,
    read_segment,
    rounding_squares,
    segment_rows,
    state_rows,
)
from .special import multigammaln


@inlined
def _panels_for(signals: int) -> int:
    return (signals + LANES - 1) // LANES


@inlined
def _position(pitch: int, row: int, column: int) -> int:
    """Return the flat index of one entry of a block."""
    return (column // LANES * pitch + row) * LANES + column % LANES


@helper
def _add_gram(square: Array, panels: int, block: Array, pitch: int, rows: int) -> None:
    """``square += block' block``."""
    for right in range(panels):
        for left in range(right + 1):
            out = rows_from(square, (right * panels + left) * LANES)
            steps = left * pitch * LANES, 1, LANES
            add_product(out, LANES, block, steps, rows_from(block, right * pitch), rows, DENSE)


@helper
def _add_multiple(out: Array, block: Array, factor: float, rows: int) -> None:
    for row in range(rows):
        store(out, row, fma(load(block, row), factor, load(out, row)))


@helper
def _eliminate(square: Array, signals: int) -> None:
    """Gaussian elimination, which leaves Cholesky's squared pivots on the diagonal."""
    panels = _panels_for(signals)
    pitch = panels * LANES
    for j in range(signals):
        scale = -1.0 / square[_position(pitch, j, j)]
        for i in range(j + 1, signals):
            factor = square[_position(pitch, j, i)] * scale
            for at in range(i // LANES * pitch, panels * pitch, pitch):
                store(square, at + i, fma(load(square, at + j), factor, load(square, at + i)))


@helper
def _absorb(root: Array, signals: int, block: Array, pitch: int, rows: int, spare: Array) -> None:
    """Update a triangle by Householder reflections, so that ``root' root += block' block``.

    It destroys ``block``. ``spare`` has room for ``rows`` numbers.
    """
    panels = _panels_for(signals)
    side = panels * LANES
    for j in range(signals):
        below = 0.0
        top = root[_position(side, j, j)]
        for row in range(rows):
            spare[row] = block[_position(pitch, row, j)]
            below += spare[row] * spare[row]
        if below == 0.0:
            continue
        length = math.copysign(math.sqrt(top * top + below), top)
        for row in range(rows):
            spare[row] /= top + length
        for panel in range(j // LANES, panels):
            columns = rows_from(block, panel * pitch)
            total = splat(0.0)
            for row in range(rows):
                total = fma(load(columns, row), spare[row], total)
            total = (total + load(root, panel * side + j)) * (-(top + length) / length)
            store(root, panel * side + j, load(root, panel * side + j) + total)
            for row in range(rows):
                store(columns, row, fma(total, spare[row], load(columns, row)))
        for row in range(rows):
            block[_position(pitch, row, j)] = 0.0


@job
def tabulate_job(queue: Array, source: Array, plan: Plan, columns: Array, table: Array) -> None:
    """Fill ``table`` with the state of each listed column: ``B'y`` and ``y'y`` for each fold.

    ``B`` is the fold's orthonormal basis. Its twin is ``reference.mglm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    panels = queue[BLOCK] // LANES
    size = state_rows(plan.folds)
    stop = queue[STOP]
    aims = new_indices(panels * AIM_FIELDS)
    states = new_panel(panels * size)
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    for first in claimed(queue, queue[BLOCK]):
        count = min(panels, _panels_for(stop - first))
        for index in range(count):
            aim = items_from(aims, index * AIM_FIELDS)
            aim_at_listed(source, columns, first + index * LANES, stop, aim)
        project(source, aims, count, plan, states, panel)
        for index in range(count):
            for row in range(size):
                write_row(table, row, first + index * LANES, stop, load(states, index * size + row))


@helper
def _read_region(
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
    """Aim at a region and read its states; return whether all signals are usable."""
    size = state_rows(plan.folds)
    usable = True
    squares_row = coordinate_count(plan.folds)
    for index in range(_panels_for(stop - start)):
        aim = items_from(aims, index * AIM_FIELDS)
        state = rows_from(states, index * size)
        aim_at_listed(table, slots, start + index * LANES, stop, aim)
        for row in range(size):
            store(state, row, read_row(table, aim, 0, row))
        aim_at_listed(source, columns, start + index * LANES, stop, aim)
        bad = is_constant(source, aim, plan.rows)
        for fold in range(len(plan.folds)):
            bad |= invert(load(state, squares_row + fold) < math.inf)
        usable &= not any_lane(bad)
    return usable


@helper
def _write_region(plan: Plan, signals: int, log_dets: Array, region: int, out: Array) -> None:
    """Write eq. 3.23 from each fit's ``log|Omega / 2|``: for each fold, if ``out`` has room."""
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


@helper
def _fold_grams(
    source: Array, aims: Array, plan: Plan, panels: int, states: Array, block: Array, grams: Array
) -> None:
    """Fill the square blocks of ``grams``: a spare one, the total, then each fold's ``Y'KK'Y``.

    ``K`` removes the fold's nuisance.
    """
    folds = plan.folds
    size = state_rows(plan.folds)
    area = panels * panels * LANES
    segment = segment_rows(folds, plan.whitening)
    clear(grams, 0, (len(folds) + 2) * area)
    for fold in range(len(folds)):
        gram = rows_from(grams, (fold + 2) * area)
        end = folds[fold, ROW_STOP]
        for start in range(folds[fold, ROW_START], end, segment):
            stop = start + segment if start + segment < end else end
            for index in range(panels):
                aim = items_from(aims, index * AIM_FIELDS)
                state = rows_from(states, index * size)
                carry = rows_from(state, size - 1)
                panel = rows_from(block, index * segment)
                if start == folds[fold, ROW_START]:
                    store(carry, 0, 0.0)
                shift = load(state, coordinate_count(folds) + len(folds) + fold)
                read_segment(
                    source, aim, plan.rows, plan.whitening, start, stop, shift, carry, panel
                )
            _add_gram(gram, panels, block, segment, stop - start)
        low = folds[fold, NUISANCE_START]
        if folds[fold, DESIGN_START] > low:
            clear(grams, 0, area)
            _add_gram(grams, panels, rows_from(states, low), size, folds[fold, DESIGN_START] - low)
            _add_multiple(gram, grams, -1.0, area)
        _add_multiple(rows_from(grams, area), gram, 1.0, area)


@helper
def _explained(plan: Plan, fit: int, cross: Array, picked: Array, out: Array) -> None:
    """Fill ``out`` with the data's coordinates in an orthonormal basis of one fit."""
    width = plan.fits[fit, WIDTH]
    pitch = plan.columns.shape[1]
    sums = rows_from(cross, (plan.fits[fit, LEFT_OUT] - NO_FOLD) * plan.design.shape[1])
    for index in range(width):
        store(picked, index, load(sums, plan.columns[fit, index]))
    clear(out, 0, width)
    add_product(out, width, plan.roots, (fit * pitch * pitch, pitch, 1), picked, width, 0)


@helper
def _log_dets(
    plan: Plan, signals: int, states: Array, grams: Array, work: Array, limits: Array, out: Array
) -> bool:
    """Fill ``out`` with each fit's ``log|Omega / 2|``; return whether enough digits are left."""
    folds = plan.folds
    size = state_rows(plan.folds)
    widest = plan.columns.shape[1]
    panels = _panels_for(signals)
    crosses = (len(folds) + 1) * plan.design.shape[1]
    side = panels * LANES
    area = panels * panels * LANES
    fitted = rows_from(work, widest)
    cross = rows_from(work, (panels + 1) * widest)
    for index in range(panels):
        state = rows_from(states, index * size)
        squares = splat(0.0)
        cross_products(folds, plan.design, state, rows_from(cross, index * crosses))
        for fold in range(len(folds)):
            squares += load(state, coordinate_count(folds) + fold)
        store(limits, index, squares)
        store(
            limits, panels + index, ROUNDING_MARGIN * rounding_squares(folds, plan.rounding, state)
        )
    for fit in range(len(plan.fits)):
        for index in range(panels):
            sums = rows_from(cross, index * crosses)
            _explained(plan, fit, sums, work, rows_from(fitted, index * widest))
        clear(grams, 0, area)
        _add_gram(grams, panels, fitted, widest, plan.fits[fit, WIDTH])
        if plan.fits[fit, LEFT_OUT] != NO_FOLD:
            _add_multiple(grams, rows_from(grams, (plan.fits[fit, LEFT_OUT] + 2) * area), 1.0, area)
        for row in range(area):
            store(grams, row, load(grams, area + row) - load(grams, row))
        _eliminate(grams, signals)
        out[fit] = 0.0
        for j in range(signals):
            pivot = grams[_position(side, j, j)]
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
    """Compute each region's cvLME from cross products (Soch, cvLME manual, eq. 3.23):

        cvLME = sum over the folds of  c + a0 log|Omega0 / 2| - an log|Omegan / 2|

    The ``Omega`` are the residual scatter matrices without and with the fold. The queue counts
    regions, of at most ``largest`` signals. ``redo`` flags those that lost too many digits. Its
    twin is ``reference.mglm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    most = _panels_for(largest)
    folds = len(plan.folds)
    aims = new_indices(most * AIM_FIELDS)
    states = new_panel(most * state_rows(plan.folds))
    block = new_panel(most * segment_rows(plan.folds, plan.whitening))
    grams = new_panel((folds + 2) * most * most * LANES)
    limits = new_panel(2 * most)
    work = new_panel((most + 1) * (plan.columns.shape[1] + (folds + 1) * plan.design.shape[1]))
    log_dets = new_numbers(len(plan.fits))
    for region in claimed(queue, 1):
        start, stop = bounds[region], bounds[region + 1]
        redo[region] = False
        if _read_region(source, table, plan, columns, slots, start, stop, aims, states):
            _fold_grams(source, aims, plan, _panels_for(stop - start), states, block, grams)
            redo[region] = not _log_dets(plan, stop - start, states, grams, work, limits, log_dets)
            _write_region(plan, stop - start, log_dets, region, out)
        else:
            for row in range(len(out)):
                out[row, region] = math.nan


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
    size = state_rows(plan.folds)
    segment = segment_rows(plan.folds, plan.whitening)
    end = plan.folds[fold, ROW_STOP]
    for start in range(plan.folds[fold, ROW_START], end, segment):
        stop = start + segment if start + segment < end else end
        for index in range(_panels_for(signals)):
            aim = items_from(aims, index * AIM_FIELDS)
            state = rows_from(states, index * size)
            panel = rows_from(block, index * segment)
            read_residuals(source, aim, plan, fold, start, stop, state, panel)
        _absorb(root, signals, block, segment, stop - start, spare)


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
    """Return a fit's ``log|Omega / 2|``, or NaN if it is singular to rounding.

    ``roots`` holds a spare square block, then each fold's root.
    """
    folds = plan.folds
    size = state_rows(plan.folds)
    panels = _panels_for(signals)
    side = panels * LANES
    area = panels * panels * LANES
    rows = len(plan.design)
    floors = rows_from(work, solver_rows(plan))
    clear(roots, 0, area)
    for index in range(panels):
        state = rows_from(states, index * size)
        scale = fit_residuals(plan, fit, state, rows_from(block, index * rows), work)
        for fold in range(len(folds)):
            if fold != plan.fits[fit, LEFT_OUT]:
                scale += load(state, coordinate_count(folds) + fold)
        store(floors, index, fma(scale, EXACT_FIT, rounding_squares(folds, plan.rounding, state)))
    _absorb(roots, signals, block, rows, rows, spare)
    for fold in range(len(folds)):
        if fold != plan.fits[fit, LEFT_OUT]:
            clear(block, 0, area)
            _add_multiple(block, rows_from(roots, (fold + 1) * area), 1.0, area)
            _absorb(roots, signals, block, side, signals, spare)
    total = 0.0
    for j in range(signals):
        pivot = roots[_position(side, j, j)] ** 2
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
    """Compute the ``wanted`` regions again, from triangular factors of explicit residuals:

        cvLME = sum over the folds of  c + a0 log|Omega0 / 2| - an log|Omegan / 2|

    That is eq. 3.23, as in ``cv_lme_job``. Its twin is ``reference.mglm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    most = _panels_for(largest)
    folds = plan.folds
    aims = new_indices(most * AIM_FIELDS)
    states = new_panel(most * state_rows(folds))
    tallest = segment_rows(folds, plan.whitening) + len(plan.design) + most * LANES
    block = new_panel(most * tallest)
    spare = new_numbers(tallest)
    roots = new_panel((len(folds) + 1) * most * most * LANES)
    work = new_panel(solver_rows(plan) + most)
    log_dets = new_numbers(len(plan.fits))
    for region in claimed(queue, 1):
        if not wanted[region]:
            continue
        start = bounds[region]
        signals = bounds[region + 1] - bounds[region]
        _read_region(source, table, plan, columns, slots, start, start + signals, aims, states)
        area = _panels_for(signals) ** 2 * LANES
        clear(roots, 0, (len(folds) + 1) * area)
        for fold in range(len(folds)):
            root = rows_from(roots, (fold + 1) * area)
            _absorb_rows(source, aims, plan, fold, signals, states, block, spare, root)
        for fit in range(len(plan.fits)):
            log_dets[fit] = _log_det(plan, fit, signals, states, roots, block, work, spare)
        _write_region(plan, signals, log_dets, region, out)


@kernel
def residual_root(source: Array, table: Array, plan: Plan, columns: Array, out: Array) -> bool:
    """Fill the triangle ``out`` so that ``out' out = E'E``, for the residuals of a plan's one fold.

    Returns whether all signals are finite and vary. Its twin is ``reference.mglm.mle``.
    """
    signals = len(columns)
    segment = segment_rows(plan.folds, plan.whitening)
    panels = _panels_for(signals)
    aims = new_indices(panels * AIM_FIELDS)
    states = new_panel(panels * state_rows(plan.folds))
    block = new_panel(panels * segment)
    spare = new_numbers(segment)
    root = new_panel(panels * panels * LANES)
    clear(root, 0, panels * panels * LANES)
    usable = _read_region(source, table, plan, columns, columns, 0, signals, aims, states)
    _absorb_rows(source, aims, plan, 0, signals, states, block, spare, root)
    for i in range(signals):
        for j in range(signals):
            out[i, j] = root[_position(panels * LANES, i, j)] if j >= i else 0.0
    return usable


@allocating
def _one_region(values: Array, signals: int, plan: Plan) -> float:
    """Run the jobs on one region, whose data are ``values`` in C order."""
    size = state_rows(plan.folds)
    columns = new_indices(signals)
    bounds = new_indices(2)
    for j in range(signals):
        columns[j] = j
    bounds[0] = 0
    bounds[1] = signals
    states = new_numbers(size * signals)
    out = new_numbers(1).reshape(1, 1)
    redo = np.empty(1, np.bool_)
    source = source_of(values, signals, 0)
    table = source_of(states, signals, 0)
    tabulate_job(queue_of(signals, LANES), source, plan, columns, states.reshape(size, signals))
    arguments = source, table, plan, columns, columns, bounds, signals, redo, out
    cv_lme_job(queue_of(1, 1), *arguments)
    if redo[0]:
        cv_lme_from_residuals_job(queue_of(1, 1), *arguments)
    keep_alive(values)
    keep_alive(states)
    return float(out[0, 0])


@public(Y=Numbers("n, signals"), plan=PLAN)
def mglm_cv_lme(Y: Array, plan: Plan) -> float:
    """The multivariate cvLME of ``Y``, ``(n, signals)``, under one design's plan.

    NaN for a degenerate region, too many signals, a wrong length, or a plan of several
    designs.

    See Also
    --------
    fastbms.glm.plan, fastbms.mglm.cv_lme

    Notes
    -----
    Each fold adds ``c + a0 log|Omega0 / 2| - an log|Omegan / 2|``: eq. 3.23 of Soch's cvLME manual,
    with the other folds' posterior as its prior. Its twin is ``reference.mglm.cv_lme``.
    """
    n, signals = Y.shape
    if n != plan.n or signals == 0 or len(plan.terms) != 1:
        return math.nan
    for fold in range(len(plan.folds)):
        rank = plan.fits[plan.terms[0, fold, TRAINING_FIT], WIDTH]
        if signals > 2 * plan.constants[0, fold, TRAINING_SHAPE] - rank:
            return math.nan
    return _one_region(flat_copy(Y), signals, plan)
