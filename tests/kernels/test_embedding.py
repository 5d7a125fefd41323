"""The public kernels, from Python, from njit and within a caller's prange."""

import numba
import numpy as np
import pytest
from scipy import special

import fastbms as fb
from fastbms import kernels

from ..support import close, regression


def every_kernel(Y, counts, plan, both, out):
    n = len(Y)
    for j in numba.prange(out.shape[1]):
        y = Y[:, j]
        out[0, j] = fb.kernels.glm_cv_lme(y, plan)
        kernels.glm_cv_lme_models(y, both, out[1:3, j])
        out[3, j] = kernels.mglm_cv_lme(Y[:, j : j + 3], plan)
        out[4, j] = kernels.poisson_cv_lme(counts[:, j], np.ones(n), np.arange(n) % 3)
        kernels.log_family_evidence(y[:3], np.array([1, 0, 1]), out[5:7, j])
        kernels.dirichlet_exceedance(counts[:3, j], out[7:10, j])
        kernels.rfx_alpha(Y[:, j : j + 2], np.ones(2), out[10:12, j])
        out[12, j] = kernels.ar_select_order(y, out[13:16, j])
        out[16, j] = kernels.correlation_change(y[:25], Y[:25, -1], y[25:], Y[25:, -1])[0]
        out[17, j] = kernels.logsumexp(y) + kernels.digamma(2) + kernels.multigammaln(3.0, 2)
        out[18, j] = kernels.gammainc(2.0, counts[0, j]) + kernels.betainc(counts[0, j], 2, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "caller", [lambda f: f, numba.njit(parallel=True, fastmath=True)], ids=["python", "prange"]
)
def test_kernels_give_the_public_numbers(rng, caller):
    (Y, X), counts = regression(rng, v=9), rng.poisson(20, (60, 9))
    Y[:, 1] += 1e6 * X[:, 1]
    Y[0, 5] = np.nan
    options, series = {"folds": 3, "cov": fb.AR1(0.2)}, Y[:, :6]
    out, designs = np.empty((19, 6)), [X[:, :2], X]
    caller(every_kernel)(Y, counts, fb.glm.plan(X, **options), fb.glm.plan(designs, **options), out)
    order = fb.ar.select_order(series, 3)
    expected = [
        fb.glm.cv_lme(series, X, **options),
        fb.glm.cv_lme(series, designs, **options),
        fb.mglm.cv_lme(Y, X, regions=[range(j, j + 3) for j in range(6)], **options),
        fb.poisson.cv_lme(counts[:, :6], folds=np.arange(60) % 3),
        fb.models.log_family_evidence(series[:3], [1, 0, 1]),
        fb.dirichlet.exceedance(counts[:3, :6]),
        fb.group.rfx(np.stack([series, Y[:, 1:7]], axis=1)).alpha,
        order.order,
        order.scores,
        fb.correlation.change(series[:25], Y[:25, -1], series[25:], Y[25:, -1]).log_bf,
        special.logsumexp(series, axis=0) + special.digamma(2) + special.multigammaln(3, 2),
        special.gammainc(2, counts[0, :6]) + special.betainc(counts[0, :6], 2, 0.5),
    ]
    close(out, np.vstack(expected), 1e-11, 1e-14)


def test_invalid_input_gives_nan_and_stays_in_bounds(rng):
    (Y, X), ones, labels = regression(rng), np.ones(60), np.arange(60) % 2
    y, plan, two = Y[:, 0].copy(), fb.glm.plan(X), fb.glm.plan([X, X])
    values = [
        kernels.glm_cv_lme(y[1:], plan),
        kernels.glm_cv_lme(y, two),
        kernels.mglm_cv_lme(Y, plan),
        kernels.mglm_cv_lme(Y[1:], plan),
        kernels.mglm_cv_lme(Y[:, :0], plan),
        kernels.poisson_cv_lme(y, ones, labels),
        kernels.poisson_cv_lme(ones, -ones, labels),
        kernels.poisson_cv_lme(ones, ones[1:], labels),
        kernels.poisson_cv_lme(ones, ones, 0 * labels),
        kernels.poisson_cv_lme(ones, ones, labels * 10**12),
        *kernels.correlation_change(y, y[1:], y, y),
        *kernels.correlation_change(y[:0], y[:0], y, y),
    ]
    assert np.isnan(values).all()
    fillers = [
        lambda out: kernels.glm_cv_lme_models(y, plan, out),
        lambda out: kernels.dirichlet_exceedance(ones, out),
        lambda out: kernels.dirichlet_exceedance(np.array([1.0, -1.0]), out),
        lambda out: kernels.rfx_alpha(Y, ones[:2], out),
        lambda out: kernels.rfx_alpha(Y[:0, :2], ones[:2], out),
        lambda out: kernels.rfx_alpha(Y[:, :2], 0 * ones[:2], out),
        lambda out: kernels.log_family_evidence(y[:3], np.array([0, 1, 2]), out),
        lambda out: kernels.log_family_evidence(y[:3], np.array([0, 1]), out),
        lambda out: kernels.ar_select_order(y[:4], out) != -1,
    ]
    for fill in fillers:
        guarded = np.zeros(6)
        assert not fill(guarded[2:4])
        close(guarded, [0, 0, np.nan, np.nan, 0, 0])


@numba.njit(parallel=True, fastmath=True)
def in_blocks(Y, plan, lme, size, out, alpha, exceedance):
    for block in numba.prange(-(-Y.shape[1] // size)):
        part = slice(block * size, (block + 1) * size)
        kernels.glm_cv_lme_block(Y[:, part], plan, out[:, part])
        kernels.rfx_block(lme[:, :, part], np.ones(3), alpha[:, part], exceedance[:, part])


@pytest.mark.slow
@pytest.mark.parametrize("subjects", [3, 22])
def test_block_kernels_give_the_public_bits_on_any_strides(rng, subjects):
    (Y, X), lme = regression(rng, v=1100), rng.normal(size=(subjects, 3, 1100))
    Y[:, 1] += 1e6 * X[:, 1]
    Y[0, 5] = lme[0, 0, 5] = np.nan
    designs, selected = [X[:, :2], X], fb.group.rfx(lme)
    plan, expected = (
        fb.glm.plan(designs),
        np.vstack([fb.glm.cv_lme(Y, designs), selected.alpha, selected.exceedance]),
    )
    for size, order in (37, "C"), (1100, "F"):
        out = np.empty((1100, 8)).T[:, ::-1]
        in_blocks(np.asarray(Y, order=order)[:, ::1], plan, lme, size, out[:2], out[2:5], out[5:])
        close(out, expected, 0)
    single, out = Y[:, 6:].astype("f4"), np.empty((2, 1094))
    assert kernels.glm_cv_lme_block(single, plan, out)
    close(out, fb.glm.cv_lme(single, designs), 0)


@pytest.mark.slow
def test_block_kernels_stay_in_bounds(rng):
    (Y, X), lme = regression(rng, v=4), rng.normal(size=(5, 2, 4))
    for fill in (
        lambda out: kernels.glm_cv_lme_block(Y, fb.glm.plan([X, X]), out),
        lambda out: kernels.glm_cv_lme_block(Y[1:, :3], fb.glm.plan([X, X]), out),
        lambda out: kernels.rfx_block(lme, np.ones(2), out, out),
        lambda out: kernels.rfx_block(lme[..., :3], np.zeros(2), out, out),
    ):
        guarded = np.zeros((4, 5))
        assert not fill(guarded[1:3, 1:4])
        assert np.isnan(guarded[1:3, 1:4]).all() and np.isnan(guarded).sum() == 6
