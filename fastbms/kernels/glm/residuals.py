"""cvLME, accuracy and complexity from explicit residuals: slower, and free of cancellation."""

import math

from .._runtime.compile import helper, inlined, job
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array, Lanes
from .._vector.lanemath import log
from .._vector.lanes import LANES, fma, invert, lane, splat, where
from .._vector.memory import new_indices, new_panel, rows_from
from .._vector.panels import load, store
from .._vector.products import DENSE, add_product, clear, sum_squares
from .plan import (
    ACCURACY_OFFSET,
    COMPLEXITY_OFFSET,
    COORDINATE_STOP,
    DESIGN_START,
    EVIDENCE_OFFSET,
    FULL_FIT,
    FULL_SHAPE,
    LEFT_OUT,
    NO_FOLD,
    NUISANCE_START,
    PRIOR_START,
    PRIOR_STOP,
    REDO,
    TRAINING_FIT,
    TRAINING_SHAPE,
    WIDTH,
    Plan,
)
from .projection import (
    EXACT_FIT,
    coordinate_count,
    is_constant,
    project,
    residual_energy,
    rounding_energy,
    segment_rows,
    state_rows,
)

# Each solve gains the digits that the design's conditioning leaves, at least three.
_SOLVES = 3


@inlined
def solver_rows(plan: Plan) -> int:
    """Rows of the ``work`` panel of ``fit_residuals``."""
    return int(2 * plan.columns.shape[1] + plan.design.shape[1])


@helper
def _keep_own_rows(folds: Array, fits: Array, fit: int, residuals: Array) -> None:
    fold = fits[fit, LEFT_OUT]
    if fold != NO_FOLD:
        clear(residuals, folds[fold, DESIGN_START], folds[fold, COORDINATE_STOP])
    if fits[fit, PRIOR_STOP] > 0:
        clear(residuals, coordinate_count(folds), fits[fit, PRIOR_START])


@helper
def fit_residuals(plan: Plan, fit: int, state: Array, residuals: Array, work: Array) -> Lanes:
    """One fit's residuals in the rows of ``plan.design``, by iterative refinement.

    Returns the squared size of the coefficients, which bounds the rounding error.
    """
    folds, union = plan.folds, plan.design.shape[1]
    width, pitch = plan.fits[fit, WIDTH], plan.columns.shape[1]
    size = max(coordinate_count(folds), plan.fits[fit, PRIOR_STOP])
    other, wide, root = rows_from(work, pitch), rows_from(work, 2 * pitch), fit * pitch**2
    clear(residuals, 0, len(plan.design))
    for fold in range(len(folds)):
        for row in range(folds[fold, DESIGN_START], folds[fold, COORDINATE_STOP]):
            store(residuals, row, load(state, row))
    _keep_own_rows(folds, plan.fits, fit, residuals)
    weight = splat(0.0)
    for _ in range(_SOLVES):
        clear(work, 0, solver_rows(plan))
        add_product(wide, union, plan.design, (0, 1, union), residuals, size, DENSE)
        for index in range(width):
            store(work, index, load(wide, plan.columns[fit, index]))
        add_product(other, width, plan.roots, (root, pitch, 1), work, width, 0)
        clear(work, 0, width)
        add_product(work, width, plan.roots, (root, 1, pitch), other, width, DENSE)
        weight += sum_squares(work, 0, width)
        clear(wide, 0, union)
        for index in range(width):
            store(wide, plan.columns[fit, index], 0.0 - load(work, index))
        add_product(residuals, size, plan.design, (0, union, 1), wide, union, DENSE)
        _keep_own_rows(folds, plan.fits, fit, residuals)
    return weight


@helper
def _rate(
    plan: Plan, fit: int, state: Array, outside: Array, residuals: Array, work: Array
) -> Lanes:
    """Half the residual sum of squares of a fit, or NaN if the fit is exact."""
    scale = fit_residuals(plan, fit, state, residuals, work)
    rss = sum_squares(residuals, 0, len(plan.design))
    for fold in range(len(plan.folds)):
        if fold != plan.fits[fit, LEFT_OUT]:
            rss += load(outside, fold)
            scale += load(state, coordinate_count(plan.folds) + fold)
    least = fma(scale, EXACT_FIT, rounding_energy(plan.folds, plan.rounding, state))
    return where(rss > least, 0.5 * rss, math.nan)


@helper
def _split(
    plan: Plan,
    model: int,
    fold: int,
    rates: tuple[Lanes, Lanes],
    outside: Lanes,
    training: Array,
    full: Array,
) -> tuple[Lanes, Lanes]:
    """Expected log-likelihood of the fold, and divergence of posterior from prior."""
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
    for voxel in range(start, min(stop, start + LANES)):
        if wanted[voxel - start]:
            out[row, voxel] += lane(value, voxel - start)


@job
def cv_lme_from_residuals_job(
    queue: Array, source: Array, plan: Plan, split: bool, out: Array
) -> None:
    """Fill the voxels marked ``REDO`` with cvLME, or with accuracy above complexity."""
    if ran_on_threads(queue):
        return
    folds, models = len(plan.folds), len(plan.terms)
    aim, state = new_indices(AIM_FIELDS), new_panel(state_rows(plan.folds))
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    outside, work = new_panel(folds), new_panel(solver_rows(plan))
    training, full = new_panel(len(plan.design)), new_panel(len(plan.design))
    rows = len(out) // 2 if split else len(out)
    wanted, stop = new_indices(LANES), queue[STOP]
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
            energy = residual_energy(source, aim, plan, fold, state, panel)
            store(outside, fold, where(varies, energy, math.nan))
        solved, after = -1, splat(0.0)
        for model in range(models):
            for fold in range(folds):
                if plan.terms[model, fold, FULL_FIT] != solved:
                    solved = plan.terms[model, fold, FULL_FIT]
                    after = _rate(plan, solved, state, outside, full, work)
                fit = plan.terms[model, fold, TRAINING_FIT]
                before = _rate(plan, fit, state, outside, training, work)
                row = model if rows == models else model * folds + fold
                if split:
                    value, complexity = _split(
                        plan, model, fold, (before, after), load(outside, fold), training, full
                    )
                    value += 0.0 * before
                    _add_wanted(out, rows + row, start, stop, wanted, complexity)
                else:
                    constants = plan.constants[model, fold]
                    value = constants[EVIDENCE_OFFSET] - constants[FULL_SHAPE] * log(after)
                    value += constants[TRAINING_SHAPE] * log(before)
                _add_wanted(out, row, start, stop, wanted, value)
