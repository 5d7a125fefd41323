"""``glm_cv_lme_design`` gives what planning anew would."""

import numba
import numpy as np
import pytest

import fastbms as fb
from fastbms.kernels import glm_cv_lme_design

from ..support import COVARIANCE_FORMS, close, covariances

pytestmark = pytest.mark.slow

N = 61
ONES = np.ones((N, 1))
LABELS = np.where(np.arange(N) % 7 == 3, -1, np.arange(N) // 4 % 3)  # folds with gaps


def scored(y, X, fixed, noise=(0.0, 0.0), **options):
    return glm_cv_lme_design(y, X, fb.glm.plan(fixed, **options), *noise)


def twin(y, X, fixed, **options):
    return fb.reference.glm.cv_lme(y, np.column_stack([fixed, X]), **options)


@pytest.mark.parametrize("form", COVARIANCE_FORMS)
@pytest.mark.parametrize("folds", [2, LABELS], ids=["blocks", "labels"])
def test_matches_twin_under_the_plan_s_noise(rng, form, folds):
    y, X, fixed = rng.normal(size=N), rng.normal(size=(N, 2)), rng.normal(size=(N, 3))
    options = {"folds": folds, "cov": covariances(N)[form], "nuisance": ONES}
    close(scored(y, X, fixed, **options), twin(y, X, fixed, **options))


@pytest.mark.parametrize("seed", range(40))
def test_matches_twin_on_random_problems(seed):
    """Any widths, also none; redundant, unseen and badly scaled columns; and the series' noise."""
    rng = np.random.default_rng(seed)
    fixed, X, nuisance = (rng.normal(size=(N, rng.integers(4))) for _ in range(3))
    y = rng.normal(size=N) + X.sum(axis=1)
    options = {"folds": [2, 5, LABELS][seed % 3], "nuisance": nuisance}
    if seed % 2:
        fixed, y = np.hstack([ONES, fixed]), y + 1000
    if seed % 5 == 0:
        fixed = np.column_stack([fixed, np.arange(N) < 3, np.arange(N) == 1, 2 * fixed])
        options["unseen"] = "unit-information"
    phi = rng.uniform(-0.9, 0.95)
    noise = [(0.0, 0.0), (phi, phi), (phi / 2, phi), (0.3, 0.0)][seed % 4]
    expected = twin(y, X, fixed, cov=fb.ARMA11(*noise), **options)
    close(scored(y, X, fixed, noise, **options), expected)
    spanned = X.sum(axis=1) + nuisance.sum(axis=1)
    padded = np.column_stack([0 * y, X * 10.0 ** rng.integers(-200, 200, X.shape[1]), spanned])
    close(scored(y, padded, fixed, noise, **options), expected)


def test_hard_problems_keep_their_digits(rng):
    times = np.linspace(1, 2, N)
    powers, noise = times[:, None] ** np.arange(1, 6), rng.normal(size=N)
    for y, tolerance in (1e9 + noise, 1e-7), (powers.sum(axis=1) + 1e-5 * noise, 1e-6):
        expected = fb.glm.cv_lme(y, np.hstack([ONES, powers]), folds=LABELS)
        close(scored(y, powers, ONES, folds=LABELS), expected, tolerance)


def test_what_cannot_be_scored_is_nan(rng):
    y, X = rng.normal(size=N), rng.normal(size=(N, 2))
    in_one_fold = np.where(np.arange(N)[:, None] < 5, X, 0)
    alike_in_one_fold = np.where(np.arange(N)[:, None] < 40, 1, X)[:, :1]
    for design in in_one_fold, alike_in_one_fold, rng.normal(size=(N, 29)):
        with pytest.raises(ValueError, match=r"cannot predict|too few"):
            fb.glm.cv_lme(y, np.hstack([ONES, design]))
        assert np.isnan(scored(y, design, ONES))
    assert np.isfinite(scored(y, rng.normal(size=(N, 28)), ONES))
    values = [
        *(scored(np.append(y[1:], bad), X, ONES) for bad in (np.nan, np.inf, 1e200)),
        *(scored(y, np.vstack([X[1:], [0, bad]]), ONES) for bad in (np.nan, np.inf)),
        *(scored(y, X, ONES, noise) for noise in [(1.0, 1.0), (0.9, 0.0), (np.nan, 0.5)]),
        scored(0 * y + 0.1, X, ONES[:, :0]),
        scored(X @ [1e3, 2] + 7, X, ONES),
        scored(y[1:], X, ONES),
        scored(y, X[1:], ONES),
        scored(y, X, [ONES, ONES]),
        scored(y, X, ONES, (0.2, 0.2), cov=fb.AR1(0.2)),
    ]
    assert np.isnan(values).all()


@numba.njit(parallel=True, fastmath=True)
def each_voxel(Y, x, plan, rho):
    out = np.empty(Y.shape[1])
    for voxel in numba.prange(Y.shape[1]):
        out[voxel] = glm_cv_lme_design(Y[:, voxel], x, plan, rho=rho[voxel])
    return out


def test_each_voxel_s_noise_in_a_caller_s_loop(rng):
    Y, x = rng.normal(size=(N, 30)).cumsum(axis=0).astype("f4"), rng.integers(5, size=N)
    Y[3] = np.nan  # a row that is left out
    Y[0, 4] = np.nan
    options = {"folds": LABELS, "nuisance": ONES}
    noise = fb.glm.estimate_ar1(Y, x, **options)
    found = each_voxel(Y, x, fb.glm.plan(ONES[:, :0], **options), noise.rho)
    close(found, fb.glm.cv_lme(Y, x, cov=noise, **options))
