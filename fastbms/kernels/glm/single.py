"""cvLME of one voxel, for use in other Numba code."""

from __future__ import annotations

import math

from .._runtime.compile import allocating, helper, kernel
from .._runtime.queue import queue_of
from .._runtime.source import AIM_FIELDS, aim_at, source_of
from .._vector.aliases import Array
from .._vector.lanes import LANES, fma, lane, splat
from .._vector.memory import (
    keep_alive,
    new_indices,
    new_numbers,
    new_panel,
    require_floats,
    rows_from,
)
from .._vector.panels import load, load_at, load_number, store
from .._vector.products import clear
from .cv import score, score_rows
from .plan import (
    ANCHOR,
    COORDINATE_STOP,
    NO_ANCHOR,
    NUISANCE_START,
    REDO,
    ROW_START,
    ROW_STOP,
    Plan,
)
from .projection import coordinate_count, read_segment, segment_rows, state_rows
from .residuals import cv_lme_from_residuals_job


@helper
def _project_one(
    source: Array, aim: Array, values: Array, plan: Plan, state: Array, panel: Array
) -> None:
    """``project`` for lane 0 alone: the same sums, with the lanes across the basis."""
    folds, pitch, size = plan.folds, plan.basis.shape[1], state_rows(plan.folds)
    energies, segment = coordinate_count(folds), segment_rows(folds, plan.whitening)
    carry = rows_from(state, size - 1)
    clear(state, 0, size)
    for fold in range(len(folds)):
        low, end, anchor = folds[fold, NUISANCE_START], folds[fold, ROW_STOP], folds[fold, ANCHOR]
        width = folds[fold, COORDINATE_STOP] - low
        shift = splat(values[plan.rows[anchor]] if anchor != NO_ANCHOR else 0.0)
        store(state, energies + len(folds) + fold, shift)
        store(carry, 0, 0.0)
        for start in range(folds[fold, ROW_START], end, segment):
            stop = start + segment if start + segment < end else end
            energy = read_segment(
                source, aim, plan.rows, plan.whitening, start, stop, shift, carry, panel
            )
            store(state, energies + fold, load(state, energies + fold) + energy)
            for first in range(0, width, LANES):
                total = splat(0.0)
                for row in range(stop - start):
                    weights = load_at(plan.basis, (start + row) * pitch + first)
                    total = fma(weights, load_number(panel, row * LANES), total)
                for index in range(LANES if first + LANES < width else width - first):
                    state[(low + first + index) * LANES] += lane(total, index)


@allocating
def _each_model(y: Array, plan: Plan) -> Array:
    # Spare zeros let a row's lanes be loaded at once; only lane 0 is kept.
    models, values = len(plan.terms), new_numbers(plan.n + LANES)
    for index, value in enumerate(y.flat):
        values[index] = value
    for index in range(LANES):
        values[plan.n + index] = 0.0
    source, aim = source_of(values, 1, 0), new_indices(AIM_FIELDS)
    state = new_panel(state_rows(plan.folds))
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    work = new_panel(score_rows(plan, per_fold=False))
    out = new_numbers(models).reshape(models, 1)
    aim_at(source, 0, LANES, aim)
    _project_one(source, aim, values, plan, state, panel)
    score(source, aim, plan, state, work, 0, 1, out, out[:0])
    if out[0, 0] == REDO:
        cv_lme_from_residuals_job(queue_of(1, LANES), source, plan, split=False, out=out)
    keep_alive(values)
    return out


@kernel
def glm_cv_lme(y: Array, plan: Plan) -> float:
    """The cvLME of the series ``y`` under the one design of ``fastbms.glm.plan``.

    NaN for a bad voxel, a wrong length, or a plan of several designs.

    See Also
    --------
    fastbms.glm.plan, glm_cv_lme_block, fastbms.glm.cv_lme
    """
    if y.size != plan.n or len(y) != plan.n or len(plan.terms) != 1:
        return math.nan
    return float(_each_model(y, plan)[0, 0])


@kernel
def glm_cv_lme_models(y: Array, plan: Plan, out: Array) -> bool:
    """Fill ``out`` with the cvLME of each design; return whether none is NaN.

    See Also
    --------
    fastbms.glm.plan, glm_cv_lme_block
    """
    require_floats(out)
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
