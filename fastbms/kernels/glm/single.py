"""cvLME of one voxel, for use in other Numba code."""

import math

from .._compile import allocating, kernel
from .._lanes import LANES, Array
from .._queue import queue_of
from .._source import flat_copy, keep_alive, new_numbers, source_of
from .cv import cv_lme
from .plan import Plan
from .residuals import cv_lme_from_residuals


@allocating
def _each_model(values: Array, plan: Plan) -> Array:
    models, source = len(plan.terms), source_of(values, 1, 0)
    out, redo = new_numbers(models).reshape(models, 1), new_numbers(1).reshape(1, 1)
    cv_lme(queue_of(1, LANES), source, plan, out, redo)
    if redo[0, 0]:
        cv_lme_from_residuals(queue_of(1, LANES), source, plan, redo, redo[0, 0] < 0.0, out)
    keep_alive(values)
    return out


@kernel
def glm_cv_lme(y: Array, plan: Plan) -> float:
    """The cvLME of the series ``y`` under the one design of ``fastbms.glm.plan``.

    NaN for a bad voxel, a wrong length, or a plan of several designs.
    """
    if y.size != plan.n or len(y) != plan.n or len(plan.terms) != 1:
        return math.nan
    return float(_each_model(flat_copy(y), plan)[0, 0])


@kernel
def glm_cv_lme_models(y: Array, plan: Plan, out: Array) -> bool:
    """Fill ``out`` with the cvLME of each design; return whether none is NaN."""
    valid = y.size == plan.n and len(y) == plan.n and len(out) == len(plan.terms)
    if not valid:
        for model in range(len(out)):
            out[model] = math.nan
        return False
    found = _each_model(flat_copy(y), plan)
    for model in range(len(out)):
        out[model] = found[model, 0]
        valid = valid and not math.isnan(found[model, 0])
    return valid
