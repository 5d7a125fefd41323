"""Run plans over the voxels."""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch, touch_pages
from .._arrays.voxels import Voxels
from ..kernels.glm.cv import cv_lme_job
from ..kernels.glm.plan import REDO, Plan
from ..kernels.glm.residuals import cv_lme_from_residuals_job
from .projection import pass_cost, tile_step


class Output(NamedTuple):
    """A row for each model, or each model and fold; ``split`` has accuracy above complexity."""

    per_fold: bool = False
    split: bool = False

    def rows(self, plan: Plan) -> int:
        return len(plan.terms) * (len(plan.folds) if self.per_fold else 1) * (1 + self.split)


class Evaluated(NamedTuple):
    out: Array
    checked_rows: Array  # enough of ``out`` to show each voxel that has a NaN


def evaluate(
    data: Voxels,
    plan: Plan,
    output: Output,
    *,
    sums: Array | None = None,
    threads_awake: bool = False,
) -> Evaluated:
    """``sums`` gets a row of ``X'y`` for each of the plan's columns, and then one of ``y'y``."""
    out = data.empty(output.rows(plan))
    touch_pages(out)
    if output.split:
        out[0] = REDO
    else:
        cost, step = pass_cost(plan), tile_step(plan, data)
        arguments = plan, out, out[:0] if sums is None else sums
        launch(cv_lme_job, [data], *arguments, cost=cost, step=step, threads_awake=threads_awake)
    if np.fmax.reduce(out[0], initial=0.0) != REDO:
        return Evaluated(out, out[:1])  # the fast route gives NaN for all models or none
    cost = 3 * pass_cost(plan) + 3e-10 * len(plan.fits) * plan.design.size
    launch(cv_lme_from_residuals_job, [data], plan, output.split, out, cost=cost)
    return Evaluated(out, out)
