import mpmath
import numpy as np
import pingouin
import pytest
from scipy import integrate, stats

import fastbms as fb
from fastbms.reference import ttest as twin

from .support import close, same_fields

PRIORS = [
    {},
    {"prior": "jzs"},
    {"prior": "jzs", "scale": 0.01},
    {"prior": "jzs", "scale": 30},
    {"prior": fb.ttest.TPrior()},
    {"prior": fb.ttest.TPrior(b0=0.3, c0=2, B0=0.05)},
]


@pytest.mark.parametrize("options", PRIORS)
@pytest.mark.parametrize("n", [2, 12, 400])
def test_matches_twin(rng, options, n):
    A, B = rng.normal(size=(n, 19)) + np.logspace(-2, 2, 19), rng.normal(size=(n + 3, 19))
    for name, samples in ("one_sample", (A,)), ("paired", (A, B[:n])), ("two_sample", (A, B)):
        actual, expected = (getattr(m, name)(*samples, **options) for m in (fb.ttest, twin))
        same_fields(actual, expected, 1e-9, 1e-10)
        close(actual.p, expected.p, 1e-300, 1e-9)


@pytest.mark.parametrize("implementation", [fb.ttest, twin])
def test_jzs_against_pingouin(rng, implementation):
    A, B = rng.normal(0.6, 1, 15), rng.normal(size=22)
    one, two = (
        implementation.one_sample(A, prior="jzs"),
        implementation.two_sample(A, B, prior="jzs", scale=1),
    )
    close(np.exp(one.log_bf), pingouin.bayesfactor_ttest(float(one.t), 15, r=0.5**0.5), 0, 1e-6)
    close(np.exp(two.log_bf), pingouin.bayesfactor_ttest(float(two.t), 15, 22, r=1), 0, 1e-6)


def test_twin_unit_information_is_a_ratio_of_t_densities(rng):
    result, wider = twin.one_sample(rng.normal(size=12)), np.sqrt(13)
    close(result.log_bf, stats.t.logpdf(result.t, 11, scale=wider) - stats.t.logpdf(result.t, 11))


@pytest.mark.parametrize("n", [3, 20, 5000])
def test_t_of_a_thousand(rng, n):
    y = stats.zscore(rng.normal(size=n), ddof=1) + 1000 / np.sqrt(n)
    with mpmath.workdps(30):

        def given(g):
            ratio = (1 + 10**6 / (n - 1) / (1 + n * g)) / (1 + mpmath.mpf(10**6) / (n - 1))
            return ratio ** (-mpmath.mpf(n) / 2) / mpmath.sqrt(1 + n * g)

        def weighted(u):
            return (
                given(mpmath.exp(u))
                * mpmath.exp(-u / 2 - mpmath.exp(-u) / 4)
                / mpmath.sqrt(4 * mpmath.pi)
            )

        peak = max(weighted(u) for u in range(30))
        jzs = mpmath.log(peak * mpmath.quad(lambda u: weighted(u) / peak, range(-6, 60, 2)))
        close(fb.ttest.one_sample(y, prior="jzs").log_bf, float(jzs), 1e-8)
        close(fb.ttest.one_sample(y).log_bf, float(mpmath.log(given(mpmath.mpf(1)))), 1e-8)


@pytest.mark.parametrize("options", PRIORS)
def test_bad_voxels_stay_alone(rng, options):
    A, B = rng.normal(size=(2, 10, 4))
    expected = fb.ttest.paired(A, B, **options).log_bf
    A[2, 0], A[:, 1] = np.nan, B[:, 1] + 0.1
    expected[:2] = np.nan
    with pytest.warns(fb.VoxelWarning, match="1 of 4"):
        close(fb.ttest.paired(A, B, **options).log_bf, expected, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fb.ttest.one_sample([1.0]), "at least 2 observations"),
        (lambda: fb.ttest.two_sample([1.0], [2.0]), "at least 3 observations"),
        (lambda: fb.ttest.paired([1, 2], [1, 2, 3]), "same shape"),
        (lambda: fb.ttest.two_sample(np.ones((3, 2)), np.ones((3, 4))), "voxel axes"),
        (lambda: fb.ttest.one_sample([1, 2], prior="flat"), "prior must be"),
        (lambda: fb.ttest.one_sample([1, 2], scale=1), "jzs"),
        (lambda: fb.ttest.one_sample([1, 2], prior="jzs", scale=0), "scale must be positive"),
        (lambda: fb.ttest.TPrior(c0=0), "c0 must be positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("alternative", ["greater", "less"])
@pytest.mark.parametrize("prior", ["unit-information", "jzs", fb.ttest.TPrior(B0=0.5)])
def test_one_sided_tests_and_missing_values_match_twin(rng, prior, alternative):
    A, B = rng.normal(np.linspace(-3, 3, 7), 1, (12, 7)), rng.normal(size=(12, 7))
    A[0, 1] = A[3:6, 2] = B[4:8, 2] = B[0, 5] = np.nan
    options = {"prior": prior, "alternative": alternative, "nan_policy": "omit"}
    for name, samples in ("one_sample", [A]), ("paired", [A, B]), ("two_sample", [A, B[:9]]):
        found = getattr(fb.ttest, name)(*samples, **options)
        same_fields(found, getattr(fb.reference.ttest, name)(*samples, **options), 1e-8)


@pytest.mark.parametrize(
    ("prior", "effects"), [("unit-information", stats.norm()), ("jzs", stats.cauchy(0, 0.5**0.5))]
)
def test_one_sided_twin_integrates_the_noncentral_t(rng, prior, effects):
    result = fb.reference.ttest.one_sample(rng.normal(0.4, 1, 15), prior=prior, alternative="less")

    def integrand(effect):
        return 2 * effects.pdf(effect) * stats.nct.pdf(result.t, 14, effect * 15**0.5)

    close(
        result.log_bf, np.log(integrate.quad(integrand, -2, 0)[0] / stats.t.pdf(result.t, 14)), 1e-6
    )


def test_a_huge_effect_of_the_wrong_sign(rng):
    """Its posterior tail is below 1e-308, and its two-sided Bayes factor above 1e308."""
    y = rng.normal(3, 1, 2000)
    result = fb.ttest.one_sample(y, alternative="less")
    with mpmath.workdps(40):
        square = (
            mpmath.mpf(float(result.t)) ** 2 * 2000 * 2000 / (1999 * 2001 + float(result.t) ** 2)
        )
        tails = mpmath.betainc(1000, 0.5, 0, 2000 / (2000 + square), regularized=True)
        close(result.log_bf, fb.ttest.one_sample(y).log_bf + float(mpmath.log(tails)), 1e-7)


def test_too_few_left_and_nan_as_an_error():
    Y = [[1.0, 1], [np.nan, 2], [np.nan, 4]]
    result = fb.ttest.one_sample(Y, nan_policy="omit")
    assert np.isnan(result.t[0]) and result.df.tolist() == [0, 2]
    with pytest.raises(ValueError, match=r"Y has NaN at index \[1, 0\]"):
        fb.ttest.one_sample(Y, nan_policy="raise")
