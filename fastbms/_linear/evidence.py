"""Run a plan over the voxels."""

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.glm.cv import cv_lme_job
from ..kernels.glm.plan import REDO, Plan
from ..kernels.glm.residuals import cv_lme_from_residuals_job
from .projection import pass_cost, tile_step


def from_residuals(data: Voxels, plan: Plan, split: bool, out: Array) -> None:
    cost = 3 * pass_cost(plan) + 3e-10 * len(plan.fits) * plan.design.size
    launch(cv_lme_from_residuals_job, [data], plan, split, out, cost=cost)


def evaluate(data: Voxels, plan: Plan, per_fold: bool = False) -> Array:
    """cvLME with one row for each model, or for each model and fold."""
    out = data.empty(len(plan.terms) * (len(plan.folds) if per_fold else 1))
    launch(cv_lme_job, [data], plan, out, cost=pass_cost(plan), step=tile_step(plan, data))
    if np.fmax.reduce(out[0], initial=0.0) == REDO:
        from_residuals(data, plan, False, out)
    return out
