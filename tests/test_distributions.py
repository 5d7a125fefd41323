import numpy as np
import pytest
from scipy import stats

import fastbms as fb

from .support import close, regression


@pytest.fixture
def after(rng):
    return fb.glm.posterior(
        *regression(rng, n=9, p=2, v=3), fb.NormalGamma.from_scale(0, np.eye(2), 10, 0.1)
    )


def test_moments_against_draws(rng, after):
    tau = rng.gamma(after.shape, 1 / after.rate[1], 10**6)
    noise = rng.multivariate_normal([0, 0], np.linalg.inv(after.precision), len(tau))
    beta = after.mean[:, 1] + noise / np.sqrt(tau)[:, None]
    close(after.covariance[..., 1], np.cov(beta.T), 0.01 * beta.var())
    close(
        [after.noise_precision_mean[1], after.noise_precision_variance[1]],
        [tau.mean(), tau.var()],
        0,
        0.01,
    )
    close(
        after.contrast([1, -2]).prob_greater(beta[0] @ [1, -2])[1],
        (beta @ [1, -2] > beta[0] @ [1, -2]).mean(),
        2e-3,
    )


def test_contrast_against_scipy(after):
    effect = after.contrast([1, -2])
    theirs, grid = stats.t(effect.df, effect.loc, effect.scale), np.linspace(-300, 300, 41)[:, None]
    assert effect.df == 9.2
    close(effect.pdf(grid), theirs.pdf(grid), 0, 1e-11)
    close(effect.prob_greater(grid), theirs.sf(grid), 0, 1e-11)
    close(effect.interval(0.9), theirs.interval(0.9))
    close(effect.bayes_estimate(), theirs.ppf(0.05))
    close(effect.bayes_estimate(under=3, over=1), theirs.ppf(0.75))


def test_expected_loss_is_least_at_the_bayes_estimate():
    effect = fb.StudentT(1.0, 0.5, 4.2)
    for estimate in -3.0, 0.9, 2.0:
        theirs = stats.t(4.2, 1, 0.5)
        low, high = (
            theirs.expect(lambda w, a=estimate: abs(w - a), **{k: estimate}) for k in ("lb", "ub")
        )
        close(effect.expected_loss(estimate, under=2, over=7), 2 * low + 7 * high, 1e-7)
    assert effect.expected_loss(effect.bayes_estimate() + np.array([-0.01, 0, 0.01])).argmin() == 1
    assert fb.StudentT(0.0, 1.0, 1.0).expected_loss(0) == np.inf


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_unit_information_gives_effect_sizes_unit_variance(rng, unit):
    prior = fb.glm.unit_information_prior(unit * rng.normal(size=12), np.ones(12))
    close(prior.noise_precision_mean * prior.covariance, [[1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.bayes_estimate(under=0), "under must be positive"),
        (lambda t: t.expected_loss(0, over=-1), "over must be positive"),
        (lambda t: t.interval(95), "level"),
        (lambda t: t.pdf([1, 2]), "broadcast"),
        (lambda t: fb.NormalGamma(0, 0, 1, 1).contrast([1]), "improper"),
        (lambda t: fb.NormalGamma(0, 1, 1, 1).covariance, "shape > 1"),
    ],
)
def test_bad_arguments(after, call, message):
    with pytest.raises(ValueError, match=message):
        call(after.contrast([1, 0]))
