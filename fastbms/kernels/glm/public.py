"""The GLM's cvLME for use in other Numba code: of one voxel, or of a block of voxels."""

from __future__ import annotations

import math

from .._runtime.arguments import Numbers, results
from .._runtime.compile import allocating, helper
from .._runtime.public import public
from .._runtime.queue import queue_of
from .._runtime.source import ADDRESS, AIM_FIELDS, VOXEL_STRIDE, aim_at, source_in_place, source_of
from .._vector import Array
from .._vector.lanes import LANES, fma, lane, splat
from .._vector.panels import (
    fill_nan,
    keep_alive,
    load,
    load_at,
    load_number,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from .._vector.products import clear
from .cv import cv_lme_from_residuals_job, cv_lme_job, score_panel, score_rows
from .plan import (
    ANCHOR,
    COORDINATE_STOP,
    NO_ANCHOR,
    NUISANCE_START,
    PLAN,
    REDO,
    ROW_START,
    ROW_STOP,
    Plan,
)
from .projection import (
    MOST_TILE_VOXELS,
    TILE_BYTES,
    coordinate_count,
    read_segment,
    segment_rows,
    state_rows,
)


@helper
def _project_one(
    source: Array, aim: Array, values: Array, plan: Plan, state: Array, panel: Array
) -> None:
    """Do what ``project`` does for lane 0 alone: the same sums, with the lanes across the basis."""
    folds = plan.folds
    pitch = plan.basis.shape[1]
    size = state_rows(plan.folds)
    squares_row = coordinate_count(folds)
    segment = segment_rows(folds, plan.whitening)
    carry = rows_from(state, size - 1)
    clear(state, 0, size)
    for fold in range(len(folds)):
        low = folds[fold, NUISANCE_START]
        end = folds[fold, ROW_STOP]
        anchor = folds[fold, ANCHOR]
        width = folds[fold, COORDINATE_STOP] - low
        shift = splat(values[plan.rows[anchor]] if anchor != NO_ANCHOR else 0.0)
        store(state, squares_row + len(folds) + fold, shift)
        store(carry, 0, 0.0)
        for start in range(folds[fold, ROW_START], end, segment):
            stop = start + segment if start + segment < end else end
            squares = read_segment(
                source, aim, plan.rows, plan.whitening, start, stop, shift, carry, panel
            )
            store(state, squares_row + fold, load(state, squares_row + fold) + squares)
            for first in range(0, width, LANES):
                total = splat(0.0)
                for row in range(stop - start):
                    weights = load_at(plan.basis, (start + row) * pitch + first)
                    total = fma(weights, load_number(panel, row * LANES), total)
                for index in range(LANES if first + LANES < width else width - first):
                    state[(low + first + index) * LANES] += lane(total, index)


@allocating
def _each_model(y: Array, plan: Plan) -> Array:
    """Return the cvLME of one series under each design, as ``(models, 1)``."""
    # Spare zeros let a row's lanes be loaded at once; only lane 0 is kept.
    models = len(plan.terms)
    values = new_numbers(plan.n + LANES)
    for index, value in enumerate(y.flat):
        values[index] = value
    for index in range(LANES):
        values[plan.n + index] = 0.0
    source = source_of(values, 1, 0)
    aim = new_indices(AIM_FIELDS)
    state = new_panel(state_rows(plan.folds))
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    work = new_panel(score_rows(plan, per_fold=False))
    out = new_numbers(models).reshape(models, 1)
    aim_at(source, 0, LANES, aim)
    _project_one(source, aim, values, plan, state, panel)
    score_panel(source, aim, plan, state, work, 0, 1, out, out[:0])
    if out[0, 0] == REDO:
        cv_lme_from_residuals_job(queue_of(1, LANES), source, plan, split=False, out=out)
    keep_alive(values)
    return out


@public(y=Numbers("n"), plan=PLAN)
def glm_cv_lme(y: Array, plan: Plan) -> float:
    """The cvLME of the series ``y`` under the one design of ``fastbms.glm.plan``.

    NaN for a bad voxel, a wrong length, or a plan of several designs.

    See Also
    --------
    fastbms.glm.plan, glm_cv_lme_block, fastbms.glm.cv_lme

    Notes
    -----
    Each fold adds ``c + a0 log(b0) - an log(bn)``: eq. 2.24 of Soch's cvLME manual, with the other
    folds' posterior as its prior. Its twin is ``reference.glm.cv_lme``.
    """
    if y.size != plan.n or len(y) != plan.n or len(plan.terms) != 1:
        return math.nan
    return float(_each_model(y, plan)[0, 0])


@public(y=Numbers("n"), plan=PLAN, out=results("models"))
def glm_cv_lme_models(y: Array, plan: Plan, out: Array) -> bool:
    """Fill ``out`` with the cvLME of each design; return whether none is NaN.

    See Also
    --------
    fastbms.glm.plan, glm_cv_lme_block

    Notes
    -----
    Each fold adds ``c + a0 log(b0) - an log(bn)``: eq. 2.24 of Soch's cvLME manual, with the other
    folds' posterior as its prior. Its twin is ``reference.glm.cv_lme``.
    """
    valid = y.size == plan.n and len(y) == plan.n and len(out) == len(plan.terms)
    if not valid:
        for model in range(len(out)):
            out[model] = math.nan
        return False
    found = _each_model(y, plan)
    for model in range(len(out)):
        out[model] = found[model, 0]
        valid = valid and not math.isnan(found[model, 0])
    return valid


@allocating
def _tile(source: Array, count: int, plan: Plan) -> Array:
    """Return the cvLME of the source's first ``count`` voxels, as ``(models, count)``."""
    out = new_numbers(len(plan.terms) * count).reshape(len(plan.terms), count)
    cv_lme_job(queue_of(count, (count + LANES - 1) // LANES * LANES), source, plan, out, out[:0])
    for voxel in range(count):
        if out[0, voxel] == REDO:
            cv_lme_from_residuals_job(queue_of(count, LANES), source, plan, split=False, out=out)
            break
    return out


@public(Y=Numbers("n, voxels", in_place=True), plan=PLAN, out=results("models, voxels"))
def glm_cv_lme_block(Y: Array, plan: Plan, out: Array) -> bool:
    """Fill ``out``, ``(models, v)``, with the cvLME of each voxel of ``Y``, ``(n, v)``.

    Both may have any strides, and the numbers are those of ``fastbms.glm.cv_lme``.
    Returns whether none is NaN. Wrong shapes give NaN throughout.

    Parameters
    ----------
    Y : ndarray, shape (n, v)
    plan : Plan
        From `fastbms.glm.plan`.
    out : ndarray of float64, shape (models, v)

    See Also
    --------
    fastbms.glm.plan, glm_cv_lme_models, fastbms.glm.cv_lme

    Notes
    -----
    Each fold adds ``c + a0 log(b0) - an log(bn)``: eq. 2.24 of Soch's cvLME manual, with the other
    folds' posterior as its prior. Its twin is ``reference.glm.cv_lme``.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> Y, out = np.random.default_rng(0).normal(size=(20, 5)), np.empty((1, 5))
    >>> fb.kernels.glm_cv_lme_block(Y, fb.glm.plan(np.ones((20, 1))), out)
    True
    """
    n, count = Y.shape
    models = len(plan.terms)
    if n != plan.n or out.shape != (models, count):
        fill_nan(out)
        return False
    source = source_in_place(Y, 0)
    valid = True
    affordable = TILE_BYTES // (8 * state_rows(plan.folds))
    size = max(1, min(MOST_TILE_VOXELS, affordable) // LANES) * LANES
    for start in range(0, count, size):
        found = _tile(source, min(size, count - start), plan)
        source[ADDRESS] += size * source[VOXEL_STRIDE]
        for model in range(models):
            for voxel in range(found.shape[1]):
                out[model, start + voxel] = found[model, voxel]
                valid &= not math.isnan(found[model, voxel])
    keep_alive(Y)
    return valid
