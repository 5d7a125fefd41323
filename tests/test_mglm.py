import numpy as np
import pytest
from scipy import stats

import fastbms as fb
from fastbms.reference import mglm as twin

from .support import COVARIANCE_FORMS, close, covariances, regression, same_fields

REGIONS = [[3], [0, 1, 2], range(5, 25), [36, 2, 17, 9], range(33)]


def some_prior(rng, p, v):
    return fb.NormalWishart(rng.normal(size=(p, v)), np.eye(p) + 0.3, np.eye(v) + 0.2, v + 1.5)


@pytest.mark.parametrize("form", COVARIANCE_FORMS)
@pytest.mark.parametrize("signal", [0, 1e4])
def test_cv_lme_matches_twin(rng, form, signal):
    Y, X = regression(rng, n=90)
    Y += signal * X[:, 1:2]
    options = {"folds": 3, "cov": covariances(90)[form], "regions": REGIONS, "per_fold": True}
    for nuisance in None, np.vander(np.linspace(0, 1, 90), 2):
        actual, expected = (
            m.cv_lme(Y, [X, X[:, 1:3]], nuisance=nuisance, **options) for m in (fb.mglm, twin)
        )
        close(actual, expected, 1e-7)


@pytest.mark.parametrize("form", COVARIANCE_FORMS)
def test_single_fits_match_twin(rng, form):
    (Y, X), cov = regression(rng, v=21), covariances(60)[form]
    prior = some_prior(rng, 4, 21)
    same_fields(fb.mglm.mle(Y, X, cov=cov), twin.mle(Y, X, cov=cov))
    for belief in None, prior:
        same_fields(fb.mglm.posterior(Y, X, belief, cov=cov), twin.posterior(Y, X, belief, cov=cov))
    close(fb.mglm.lme(Y, X, prior, cov=cov), twin.lme(Y, X, prior, cov=cov))
    close(fb.mglm.lme(Y[:3], X[:3], prior), twin.lme(Y[:3], X[:3], prior))


def test_twin_evidence_is_likelihood_times_prior_over_posterior(rng):
    (Y, X), prior = regression(rng, n=12, p=2, v=3), some_prior(rng, 2, 3)
    B, Sigma = rng.normal(size=(2, 3)), np.eye(3) + 0.4

    def density(d):
        normal = stats.matrix_normal(d.mean, np.linalg.inv(d.precision), Sigma).logpdf(B)
        return normal + stats.invwishart(d.df, d.inv_scale).logpdf(Sigma)

    likelihood = stats.matrix_normal(X @ B, colcov=Sigma).logpdf(Y)
    close(twin.lme(Y, X, prior), likelihood + density(prior) - density(twin.posterior(Y, X, prior)))
    fit = twin.mle(Y, X)
    close(fit.log_likelihood, stats.matrix_normal(X @ fit.beta, colcov=fit.sigma2).logpdf(Y))


def test_one_column_is_the_glm(rng):
    Y, X = regression(rng)
    close(
        fb.mglm.cv_lme(Y, X, folds=4, regions=np.arange(37)[:, None]), fb.glm.cv_lme(Y, X, folds=4)
    )
    wishart, gamma = (
        fb.NormalWishart(np.ones(4), 2, 1.4, 3),
        fb.NormalGamma(np.ones(4), 2, 1.5, 0.7),
    )
    close(fb.mglm.lme(Y[:, 0], X, wishart), fb.glm.lme(Y[:, 0], X, gamma))


@pytest.mark.parametrize("first", [3, 30])
def test_updating_in_turn_equals_updating_once(rng, first):
    Y, X = regression(rng, v=5)
    half = fb.mglm.posterior(Y[:first], X[:first])
    same_fields(fb.mglm.posterior(Y[first:], X[first:], half), twin.posterior(Y, X))


def test_haxby_200_voxels(haxby):
    arguments, options = (
        (haxby.Y[:, :200], haxby.category),
        {"folds": haxby.runs, "nuisance": haxby.drifts},
    )
    close(fb.mglm.cv_lme(*arguments, **options), twin.cv_lme(*arguments, **options), 1e-5)


def test_nearly_collinear_signals(rng):
    Y, X = regression(rng, v=3)
    mixed = Y.copy()
    mixed[:, 2] = Y[:, 0] + 1e-7 * Y[:, 2]
    close(fb.mglm.cv_lme(mixed, X), fb.mglm.cv_lme(Y, X) - 60 * np.log(1e-7), 1e-6)


def test_degenerate_regions_stay_alone(rng):
    Y, X = regression(rng, v=8)
    expected = fb.mglm.cv_lme(Y[:, :2], X)
    Y[0, 2], Y[:, 3], Y[:, 4], Y[:, 5] = np.nan, 5.0, Y[:, 0] - 2 * Y[:, 1], X @ [1, 2, 3, 4]
    with pytest.warns(fb.VoxelWarning, match="4 of 6 regions"):
        result = fb.mglm.cv_lme(Y, X, regions=[[0, 1], [0, 2], [3, 0], [0, 1, 4], [5], [6, 6]])
    close(result, [expected] + [np.nan] * 5, 0)
    with pytest.warns(fb.VoxelWarning, match="singular"):
        assert np.isnan(fb.mglm.mle(Y[:, [0, 1, 4]], X).log_likelihood)
    assert np.isnan(fb.mglm.lme(Y[:, :3], X, some_prior(rng, 4, 3)))


def test_batches_give_the_same_numbers(rng, monkeypatch):
    Y, X = regression(rng, n=90)
    whole = fb.mglm.cv_lme(Y, X, regions=REGIONS)
    monkeypatch.setattr(fb.mglm, "_SMALL_TABLE_BYTES", 0)
    close(fb.mglm.cv_lme(Y.astype(">f8"), X, regions=REGIONS), whole, 0)
    close(fb.mglm.cv_lme(Y, X, regions=[np.arange(37) < 3]), whole[1:2], 0)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        (None, "Y has 37 signals.*at most 26"),
        ([[0], range(27)], "region 1 has 27 signals.*at most 26"),
        ([[0], []], "region 1"),
        ([[0], [1, 37]], "region 1 has the index 37"),
        ([0, 1], "list of non-empty arrays"),
        ([[0.5]], "column indices"),
    ],
)
def test_bad_regions(rng, regions, message):
    with pytest.raises(ValueError, match=message):
        fb.mglm.cv_lme(*regression(rng), regions=regions)


def test_improper_priors(rng):
    Y, X = regression(rng, p=1, v=3)
    for prior in None, fb.NormalWishart([[0] * 3], 1, 1, 2), fb.mglm.posterior(Y[:3], X[:3]):
        with pytest.raises(ValueError, match=r"proper prior.*cv_lme"):
            fb.mglm.lme(Y, X, prior)
