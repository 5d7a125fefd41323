"""The block kernels in a caller's own parallel loop, beside the public functions."""

import numba
import numpy as np

import fastbms as fb

from ._inputs import VOXELS, bold, design, evidence
from ._timing import best_times

BLOCK = 1024


@numba.njit(parallel=True)
def _cv_lme(Y, plan):
    out = np.empty((1, Y.shape[1]))
    for block in numba.prange(-(-Y.shape[1] // BLOCK)):
        part = slice(block * BLOCK, (block + 1) * BLOCK)
        fb.kernels.glm_cv_lme_block(Y[:, part], plan, out[:, part])
    return out


@numba.njit(parallel=True)
def _rfx(lme, alpha0):
    alpha, exceedance = np.empty(lme.shape[1:]), np.empty(lme.shape[1:])
    for block in numba.prange(-(-lme.shape[2] // BLOCK)):
        part = slice(block * BLOCK, (block + 1) * BLOCK)
        fb.kernels.rfx_block(lme[:, :, part], alpha0, alpha[:, part], exceedance[:, part])
    return alpha, exceedance


def cv_lme_times():
    Y, X = bold(VOXELS), design()
    return best_times(
        lambda: _cv_lme(Y, fb.glm.plan(X, folds=4)), lambda: fb.glm.cv_lme(Y, X, folds=4)
    )


def rfx_times():
    lme = evidence(VOXELS)
    return best_times(lambda: _rfx(lme, np.ones(3)), lambda: fb.group.rfx(lme))
