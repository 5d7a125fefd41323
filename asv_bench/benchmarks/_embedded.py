"""Kernels in a caller's own Numba code, beside the public functions and beside code by hand."""

import math

import numba
import numpy as np

import fastbms as fb

from ._inputs import QUICK, VOXELS, bold, design, evidence, normal
from ._processes import python
from ._timing import best_times

BLOCK = 1024
CANDIDATES = 2 if QUICK else 200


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


@numba.njit(parallel=True)
def posterior(lme):
    out = np.empty((3, *lme.shape[1:]))
    for block in numba.prange(-(-lme.shape[2] // BLOCK)):
        part = slice(block * BLOCK, (block + 1) * BLOCK)
        found = out[:, :, part]
        fb.kernels.rfx_posterior_block(lme[:, :, part], 1.0, found[0], found[1], found[2])
    return out


def posterior_times(models):
    lme = evidence(VOXELS, models)
    return best_times(lambda: posterior(lme), lambda: fb.group.rfx(lme, method="auto"))


@numba.njit
def _each_candidate(y, candidates, plan):
    out = np.empty(len(candidates))
    for at in range(len(candidates)):
        out[at] = fb.kernels.glm_cv_lme_design(y, candidates[at], plan)
    return out


@numba.njit
def _log_det_and_rate(cross):
    """Eliminate the design from the cross products of its columns and the series."""
    log_det = 0.0
    for pivot in range(len(cross) - 1):
        log_det += math.log(cross[pivot, pivot])
        for row in range(pivot + 1, len(cross)):
            for column in range(pivot + 1, row + 1):
                cross[row, column] -= cross[row, pivot] * cross[column, pivot] / cross[pivot, pivot]
    return log_det, cross[-1, -1] / 2


@numba.njit
def _by_hand(y, candidates, fixed, folds):
    """The same numbers from the normal equations, with no check of rank or of lost digits."""
    out = np.zeros(len(candidates))
    n, size = len(y), len(y) // folds
    for at in range(len(candidates)):
        columns = np.column_stack((fixed, candidates[at], y))
        cross = np.empty((folds, columns.shape[1], columns.shape[1]))
        for fold in range(folds):
            rows = columns[fold * size : (fold + 1) * size]
            cross[fold] = rows.T @ rows
        whole = cross.sum(axis=0)
        log_det, rate = _log_det_and_rate(whole.copy())
        for fold in range(folds):
            log_det_before, rate_before = _log_det_and_rate(whole - cross[fold])
            out[at] += (log_det_before - log_det - size * math.log(2 * math.pi)) / 2
            out[at] += math.lgamma(n / 2) - math.lgamma((n - size) / 2)
            out[at] += (n - size) / 2 * math.log(rate_before) - n / 2 * math.log(rate)
    return out


def design_calls():
    """Score candidates of one column and 200 scans beside a constant: ours, anew, and by hand."""
    y, candidates, fixed = normal(200), normal(CANDIDATES, 200, seed=1), np.ones((200, 1))
    plan = fb.glm.plan(fixed, folds=4)

    def anew():
        plans = (fb.glm.plan(np.column_stack([fixed, x]), folds=4) for x in candidates)
        return [fb.kernels.glm_cv_lme(y, one) for one in plans]

    return (
        lambda: _each_candidate(y, candidates, plan),
        anew,
        lambda: _by_hand(y, candidates, fixed, 4),
    )


def design_times(baseline):
    ours, anew, by_hand = design_calls()
    theirs = {"anew": anew, "by hand": by_hand}[baseline]
    np.testing.assert_allclose(ours(), theirs())
    return [seconds / CANDIDATES for seconds in best_times(ours, theirs)]


_CALLER = """
import time, numba, numpy as np, fastbms as fb

@numba.njit(parallel=True)
def caller(Y, plan, out):
    for block in numba.prange(2):
        part = slice(4 * block, 4 * block + 4)
        {}

arguments = np.ones((8, 8)), fb.glm.plan(np.ones(8)), np.empty((1, 8))
began = time.perf_counter()
caller(*arguments)
print(time.perf_counter() - began)
"""


def compile_times(*, reads_plan):
    """A caller's first call in a new process, with a cached kernel and without any.

    Numba takes long to hand a plan to a parallel loop, whatever the loop does with it.
    """
    lines = (
        "fb.kernels.glm_cv_lme_block(Y[:, part], plan, out[:, part])",
        "out[:, part][0, 0] = Y[:, part][0, 0]" + (" + plan.n" if reads_plan else ""),
    )
    rounds = [
        [float(python("-c", _CALLER.format(line))) for line in lines]
        for _ in range(1 if QUICK else 7)
    ]
    return np.min(rounds, axis=0)
