"""Run plans over the voxels."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch, touch_pages
from .._arrays.voxels import Voxels
from ..kernels._runtime.gather import gather_job
from ..kernels._vector.lanes import LANES
from ..kernels.glm.cv import cv_lme_job
from ..kernels.glm.plan import REDO, Plan
from ..kernels.glm.residuals import cv_lme_from_residuals_job
from .projection import pass_cost, tile_step

# Voxels are sorted by coefficient in pieces: this share of the data, within these sizes.
_PIECE_SHARE, _LEAST_PIECE_BYTES, _MOST_PIECE_BYTES = 1 / 14, 1 << 20, 1 << 25
_KEPT_PLANS = 256


class Output(NamedTuple):
    """A row for each model, or each model and fold; ``split`` has accuracy above complexity."""

    per_fold: bool = False
    split: bool = False

    def rows(self, plan: Plan) -> int:
        return len(plan.terms) * (len(plan.folds) if self.per_fold else 1) * (1 + self.split)


class Evaluated(NamedTuple):
    out: Array
    checked_rows: Array  # enough of ``out`` to show each voxel that has a NaN


def evaluate(data: Voxels, plan: Plan, output: Output, *, threads_awake: bool = False) -> Evaluated:
    out = data.empty(output.rows(plan))
    touch_pages(out)
    if output.split:
        out[0] = REDO
    else:
        cost, step = pass_cost(plan), tile_step(plan, data)
        launch(cv_lme_job, [data], plan, out, cost=cost, step=step, threads_awake=threads_awake)
    if np.fmax.reduce(out[0], initial=0.0) != REDO:
        return Evaluated(out, out[:1])  # the fast route gives NaN for all models or none
    cost = 3 * pass_cost(plan) + 3e-10 * len(plan.fits) * plan.design.size
    launch(cv_lme_from_residuals_job, [data], plan, output.split, out, cost=cost)
    return Evaluated(out, out)


def evaluate_by_coefficient(
    data: Voxels, rho: Array, plan_for: Callable[[float], Plan], rows: int, output: Output
) -> Array:
    """Each voxel under the plan of its own AR(1) coefficient, and NaN if it has none."""
    plan_for, out = lru_cache(_KEPT_PLANS)(plan_for), np.full((rows, data.count), np.nan)
    allowed = np.clip(_PIECE_SHARE * data.data.nbytes, _LEAST_PIECE_BYTES, _MOST_PIECE_BYTES)
    # An odd number of panels keeps a column's rows from competing for one place in the cache.
    size = max(1, min((int(allowed) // (8 * data.rows * LANES) | 1) * LANES, data.slab_limit))
    piece = np.empty((data.rows, size))
    for start in range(0, data.count, size):
        piece_rho = rho[start : start + size]
        voxels = start + np.argsort(piece_rho)[: np.count_nonzero(~np.isnan(piece_rho))]
        source = data.source(start, start + len(piece_rho))
        arguments = source.fields, start, voxels, piece
        launch(gather_job, [], *arguments, cost=5e-10 * size, step=1, count=data.rows)
        bounds = np.flatnonzero(np.diff(rho[voxels], prepend=-1, append=1))
        for low, high in pairwise(bounds.tolist() if len(voxels) else ()):
            alike, plan = Voxels(piece[:, low:high], data.name), plan_for(float(rho[voxels[low]]))
            out[:, voxels[low:high]] = evaluate(alike, plan, output, threads_awake=True).out
    return out
