"""cvLME of a block of voxels, for use in other Numba code."""

from __future__ import annotations

import math

from .._runtime.compile import allocating, kernel
from .._runtime.queue import queue_of
from .._runtime.source import ADDRESS, VOXEL_STRIDE, source_in_place
from .._vector.aliases import Array
from .._vector.lanes import LANES
from .._vector.memory import fill_nan, keep_alive, new_numbers, require_floats
from .cv import cv_lme_job
from .plan import REDO, Plan
from .projection import MOST_TILE_VOXELS, TILE_BYTES, state_rows
from .residuals import cv_lme_from_residuals_job


@allocating
def _tile(source: Array, count: int, plan: Plan) -> Array:
    """The first ``count`` voxels' results, in C order."""
    out = new_numbers(len(plan.terms) * count).reshape(len(plan.terms), count)
    cv_lme_job(queue_of(count, (count + LANES - 1) // LANES * LANES), source, plan, out, out[:0])
    for voxel in range(count):
        if out[0, voxel] == REDO:
            cv_lme_from_residuals_job(queue_of(count, LANES), source, plan, split=False, out=out)
            break
    return out


@kernel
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

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> Y, out = np.random.default_rng(0).normal(size=(20, 5)), np.empty((1, 5))
    >>> fb.kernels.glm_cv_lme_block(Y, fb.glm.plan(np.ones((20, 1))), out)
    True
    """
    require_floats(out)
    (n, count), models = Y.shape, len(plan.terms)
    if n != plan.n or out.shape != (models, count):
        fill_nan(out)
        return False
    source, valid = source_in_place(Y, 0), True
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
