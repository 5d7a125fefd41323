import mpmath
import numpy as np
import pytest
from scipy import special, stats

import fastbms as fb
from fastbms.reference import dirichlet as twin

from .support import close


@pytest.mark.parametrize("implementation", [fb.dirichlet, twin])
def test_election_tables(implementation):
    federal = implementation.exceedance([534, 443, 92, 92, 105, 40])
    assert (100 * federal).round(2).tolist() == [99.82, 0.18, 0, 0, 0, 0]
    state = implementation.exceedance([401, 331, 51, 131, 31, 61], families=[0, 1, 0, 1, 2, 2])
    assert (100 * state).round(2).tolist() == [37.04, 62.96, 0]


@pytest.mark.parametrize("implementation", [fb.dirichlet, twin])
def test_known_values(known, implementation):
    for case in known["exceedance"]:
        close(implementation.exceedance(case["alpha"]), case["ep"], 1e-10)


@pytest.mark.parametrize("k", [1, 2, 3, 5, 12])
def test_matches_twin_on_mixed_scales(rng, k):
    top = 10 ** rng.uniform(-3, 5.5, 24)
    alpha = np.hstack(
        [
            10 ** rng.uniform(-3, np.log10(top), (k, 24)),
            top + np.sqrt(top) * rng.uniform(0, 3, (k, 24)),
        ]
    )
    close(fb.dirichlet.exceedance(alpha), twin.exceedance(alpha), 1e-10)


def test_ten_million_against_mpmath():
    alpha = [10**7, 10**7 - 4000]
    with mpmath.workdps(30):
        a, b = map(mpmath.mpf, alpha)
        log_beta = mpmath.loggamma(a) + mpmath.loggamma(b) - mpmath.loggamma(a + b)
        expected = float(
            mpmath.quad(
                lambda r: mpmath.exp(
                    (a - 1) * mpmath.log(r) + (b - 1) * mpmath.log1p(-r) - log_beta
                ),
                mpmath.linspace(0.5, 0.502, 11),
            )
        )
    close(fb.dirichlet.exceedance(alpha), [expected, 1 - expected], 1e-12)
    close(fb.dirichlet.exceedance([*alpha, 1e-3, 9e6]), [expected, 1 - expected, 0, 0], 1e-10)


@pytest.mark.parametrize("k", [2, 3, 50, 1000])
def test_properties_over_the_whole_range(rng, k):
    close(
        fb.dirichlet.exceedance(np.ones((k, 1)) * np.logspace(-8, 12, 41)),
        np.full((k, 41), 1 / k),
        1e-10,
    )
    alpha = 10 ** rng.uniform(-3, rng.uniform(-3, 7, 100), (k, 100))
    result, order = fb.dirichlet.exceedance(alpha), rng.permutation(k)
    assert result.min() >= 0 and result.max() <= 1
    close(result.sum(axis=0), np.ones(100), 1e-10)
    close(fb.dirichlet.exceedance(alpha[order], tol=1e-13), result[order], 1e-10)
    assert (np.diff(np.take_along_axis(result, alpha.argsort(axis=0), 0), axis=0) > -1e-10).all()


def test_one_against_999_exponentials():
    # Gamma(2) beats m unit exponentials with probability H(m + 1) / (m + 1).
    expected = (special.digamma(1001) + np.euler_gamma) / 1000
    close(fb.dirichlet.exceedance([2] + [1] * 999)[0], expected, 1e-10)


@pytest.mark.parametrize(
    "alpha", [[1, 2, 3], [0.001, 0.002, 0.005], [0.4, 1, 1.5, 0.9], [900, 880]]
)
def test_sampling(alpha):
    sampled = fb.dirichlet.exceedance_by_sampling(alpha, rng=1)
    close(sampled, fb.dirichlet.exceedance(alpha), 2e-3)
    close(sampled, fb.dirichlet.exceedance_by_sampling(alpha, rng=1), 0)
    close(twin.exceedance_by_sampling(alpha, samples=10**5, rng=1), sampled, 7e-3)


def test_sampling_errors_are_independent_between_voxels():
    shares = fb.dirichlet.exceedance_by_sampling(np.ones((2, 4000)), samples=100, rng=0)[0]
    close(shares.std(), 0.05, 0.003)
    assert abs(np.corrcoef(shares[1:], shares[:-1])[0, 1]) < 0.06


def test_summaries(rng):
    alpha = rng.uniform(0.5, 9, (4, 20))
    close(twin.mean(alpha[:, 0]), stats.dirichlet(alpha[:, 0]).mean())
    close(twin.mode([3, 2, 0.5]), [2 / 3, 1 / 3, 0])
    for name, extra in (
        ("mean", ()),
        ("mode", ()),
        ("posterior", ()),
        ("agglomerate", (list("baba"),)),
    ):
        close(getattr(fb.dirichlet, name)(alpha, *extra), getattr(twin, name)(alpha, *extra))
    for prior in [1, 2, 3, 4], alpha:
        close(fb.dirichlet.posterior(alpha, alpha0=prior), twin.posterior(alpha, alpha0=prior))
    with pytest.warns(fb.VoxelWarning, match="no single mode"):
        assert np.isnan(fb.dirichlet.mode([1, 1])).all()


def test_nan_stays_in_its_voxel():
    alpha = np.array([[1, np.nan], [1, 2], [1, 3]])
    close(fb.dirichlet.exceedance(alpha), [[1 / 3, np.nan]] * 3)
    close(fb.dirichlet.exceedance_by_sampling(alpha, rng=0), [[1 / 3, np.nan]] * 3, 2e-3)


@pytest.mark.parametrize("bad", [0, -1, np.inf, 1e13])
def test_alpha_must_be_positive(bad):
    for function in fb.dirichlet.exceedance, fb.dirichlet.mean, fb.dirichlet.exceedance_by_sampling:
        with pytest.raises(ValueError, match=r"alpha must be positive.*index \[1\]"):
            function([1, bad, 2])


def test_other_bad_arguments():
    with pytest.raises(ValueError, match="tol"):
        fb.dirichlet.exceedance([1, 2], tol=0)
    with pytest.raises(ValueError, match="counts"):
        fb.dirichlet.posterior([1, -2])
    with pytest.raises(ValueError, match="samples"):
        fb.dirichlet.exceedance_by_sampling([1, 2], samples=0)


@pytest.mark.parametrize("k", [2, 3, 5, 20, 48, 128])
def test_the_grid_agrees_with_the_adaptive_route(rng, k):
    totals, evenness = rng.uniform(8, 125, 500), rng.choice([0.05, 1, 100], 500)
    alpha = (
        np.array(
            [
                total * rng.dirichlet(np.full(k, even))
                for total, even in zip(totals, evenness, strict=True)
            ]
        ).T
        + 1e-3
    )
    close(fb.dirichlet.exceedance(alpha), fb.dirichlet.exceedance(alpha, tol=1e-13), 1e-11)
    if k == 2:  # tiny probabilities keep their digits
        close(fb.dirichlet.exceedance(alpha), fb.dirichlet.exceedance(alpha, tol=1e-13), 0, 1e-9)
