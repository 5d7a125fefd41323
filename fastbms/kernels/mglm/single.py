"""cvLME of one region, for use in other Numba code."""

from __future__ import annotations

import math

import numpy as np

from .._runtime.compile import allocating, kernel
from .._runtime.queue import queue_of
from .._runtime.source import source_of
from .._vector.aliases import Array
from .._vector.lanes import LANES
from .._vector.memory import flat_copy, keep_alive, new_indices, new_numbers
from ..glm.plan import TRAINING_FIT, TRAINING_SHAPE, WIDTH, Plan
from ..glm.projection import state_rows
from .cv import cv_lme_job
from .regions import tabulate_job
from .residuals import cv_lme_from_residuals_job


@allocating
def _one_region(values: Array, signals: int, plan: Plan) -> float:
    size, columns, bounds = state_rows(plan.folds), new_indices(signals), new_indices(2)
    for j in range(signals):
        columns[j] = j
    bounds[0], bounds[1] = 0, signals
    states = new_numbers(size * signals)
    out = new_numbers(1).reshape(1, 1)
    redo = np.empty(1, np.bool_)
    source, table = source_of(values, signals, 0), source_of(states, signals, 0)
    tabulate_job(queue_of(signals, LANES), source, plan, columns, states.reshape(size, signals))
    arguments = source, table, plan, columns, columns, bounds, signals, redo, out
    cv_lme_job(queue_of(1, 1), *arguments)
    if redo[0]:
        cv_lme_from_residuals_job(queue_of(1, 1), *arguments)
    keep_alive(values)
    keep_alive(states)
    return float(out[0, 0])


@kernel
def mglm_cv_lme(Y: Array, plan: Plan) -> float:
    """The multivariate cvLME of ``Y``, ``(n, signals)``, under one design's plan.

    NaN for a degenerate region, too many signals, a wrong length, or a plan of several
    designs.

    See Also
    --------
    fastbms.glm.plan, fastbms.mglm.cv_lme
    """
    n, signals = Y.shape
    if n != plan.n or signals == 0 or len(plan.terms) != 1:
        return math.nan
    for fold in range(len(plan.folds)):
        rank = plan.fits[plan.terms[0, fold, TRAINING_FIT], WIDTH]
        if signals > 2 * plan.constants[0, fold, TRAINING_SHAPE] - rank:
            return math.nan
    return _one_region(flat_copy(Y), signals, plan)
