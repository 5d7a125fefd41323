import mpmath
import numpy as np
import pytest
from scipy import stats

import fastbms as fb
from fastbms.reference import poisson as twin

from .support import close, same_fields


@pytest.fixture
def counts(rng):
    exposure = rng.uniform(0.5, 3, 70)
    exposure[4] = 0
    return rng.poisson(np.outer(exposure, np.logspace(-0.5, 3.5, 37))), exposure


@pytest.mark.parametrize("folds", [2, 9, 70, np.tile([1, 0, -1, 4, 4], 14)])
def test_cv_lme_matches_twin(rng, counts, folds):
    Y, exposure = counts
    for prior in None, fb.Gamma(2, 0.5), fb.Gamma(*rng.uniform(1, 2, (2, 37))):
        options = {"exposure": [exposure, None], "folds": folds, "prior": prior, "per_fold": True}
        close(fb.poisson.cv_lme(Y, **options), twin.cv_lme(Y, **options), 3e-8)


def test_single_fits_match_twin(counts):
    (Y, exposure), prior = counts, fb.Gamma(2, 0.5)
    close(fb.poisson.mle(Y, exposure=[exposure, None]), twin.mle(Y, exposure=[exposure, None]))
    close(fb.poisson.lme(Y, prior, exposure=exposure), twin.lme(Y, prior, exposure=exposure), 1e-8)
    half = fb.poisson.posterior(Y[:30], prior, exposure=exposure[:30])
    whole = twin.posterior(Y, prior, exposure=exposure)
    same_fields(fb.poisson.posterior(Y[30:], half, exposure=exposure[30:]), whole)
    close(fb.poisson.cv_lme(Y, exposure=np.ones(70)), fb.poisson.cv_lme(Y), 0)


def test_twin_is_a_negative_binomial_times_a_multinomial():
    y, x = np.array([3, 0, 7]), np.array([1.0, 0.5, 2.5])
    expected = stats.nbinom.logpmf(10, 2, 0.5 / 4.5) + stats.multinomial.logpmf(y, 10, x / 4)
    close(twin.lme(y, fb.Gamma(2, 0.5), exposure=x), expected)


def test_huge_counts_against_mpmath(rng):
    y = rng.poisson(1e12, 20)
    with mpmath.workdps(50):
        total = mpmath.mpf(int(y.sum()))
        expected = -sum(mpmath.loggamma(int(count) + 1) for count in y)
        for half in y[:10], y[10:]:
            expected += mpmath.loggamma(total) - total * mpmath.log(20)
            expected -= mpmath.loggamma(int(half.sum())) - int(half.sum()) * mpmath.log(10)
    close(fb.poisson.cv_lme(y), float(expected), 1e-7)


def test_limits():
    Y = np.array([[0, 0, 0, 0], [0, 0, 1, 2], [1, 1, 1, 2], [0, np.nan, 0, 0]]).T
    with pytest.warns(fb.VoxelWarning, match="1 of 4.*prior="):
        result = fb.poisson.cv_lme(Y, per_fold=True)
    close(result[:, [0, 1, 3]], [[0, 3 * np.log(0.5), np.nan], [0, -np.inf, np.nan]])
    assert np.isfinite(fb.poisson.cv_lme(Y[:, :3], prior=fb.Gamma(0.5, 1e-3))).all()
    with pytest.warns(fb.VoxelWarning, match="zero exposure"):
        assert fb.poisson.cv_lme([1, 1, 1, 5000], exposure=[1, 1, 1, 0]) == -np.inf
    close(
        fb.poisson.cv_lme([1, 2, 0, 0, 3, 1], exposure=[1, 1, 0, 0, 1, 1], folds=3),
        fb.poisson.cv_lme([1, 2, 3, 1]),
    )


def test_grasshopper_spikes(data_folder):
    edges = np.cumsum([0] + [20_000, 80_000] * 100)
    files = sorted((data_folder / "counts_grasshopper").glob("grasshopper*"))
    Y = np.column_stack([np.histogram(np.loadtxt(file), edges)[0] for file in files])
    options = {"exposure": [None, np.diff(edges) / 1e6], "folds": 5}
    result = fb.poisson.cv_lme(Y, **options)
    close(result, twin.cv_lme(Y, **options))
    assert (result[1] > result[0] + 50).all()
    close(fb.poisson.mle(Y, exposure=np.diff(edges) / 1e6), [92.9, 86.8])


@pytest.mark.parametrize("bad", [-1, 0.5, np.inf, -np.inf])
def test_counts_must_be_counts(bad):
    Y = np.ones((6, 40))
    Y[0, 33], Y[2, 33] = np.nan, bad
    for function in fb.poisson.mle, fb.poisson.posterior, fb.poisson.cv_lme:
        with pytest.raises(ValueError, match=f"counts.*{bad}.* row 2 of voxel 33"):
            function(Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fb.poisson.cv_lme([1, 2], exposure=[1, -1]), "exposure must be non-negative"),
        (lambda: fb.poisson.cv_lme([1, 2], exposure=[1, 1, 1]), "2 observations"),
        (lambda: fb.poisson.mle([0, 0], exposure=[0, 0]), "zero throughout"),
        (lambda: fb.poisson.lme([1, 2], fb.Gamma(0, 0)), "cv_lme"),
        (lambda: fb.Gamma(-1, 1), "shape must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
