import pickle
import re

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, linalg, stats

import fastbms as fb
from fastbms.reference import glm as twin

from ..support import COVARIANCE_FORMS, close, covariances, regression, same_fields, toeplitz


def some_prior(rng, p=4, voxels=()):
    root = rng.normal(size=(p, p))
    return fb.NormalGamma(
        rng.normal(size=(p, *voxels)), root @ root.T, 1.5, rng.uniform(1, 2, voxels)
    )


@pytest.mark.parametrize("form", COVARIANCE_FORMS)
def test_matches_twin(rng, form):
    Y, X = regression(rng)
    Y[:, :5] += 1e3 * X[:, 1:2] + 1e3
    cov = covariances(60)[form]
    for design in X, X[:, ::-1] * [1, 1e3, 1e-3, 5], rng.normal(size=(60, 4)):
        same_fields(fb.glm.mle(Y, design, cov=cov), twin.mle(Y, design, cov=cov), 1e-8, 1e-10)
        for prior in None, some_prior(rng), some_prior(rng, voxels=(37,)):
            arguments = Y, design, prior
            actual, expected = (
                fb.glm.posterior(*arguments, cov=cov),
                twin.posterior(*arguments, cov=cov),
            )
            same_fields(actual, expected, 1e-8, 1e-10)
            if prior:
                close(fb.glm.lme(*arguments, cov=cov), twin.lme(*arguments, cov=cov), 1e-8)
    same_fields(
        fb.glm.unit_information_prior(Y, X, cov=cov), twin.unit_information_prior(Y, X, cov=cov)
    )


@pytest.mark.parametrize("implementation", [fb.glm, twin])
@pytest.mark.parametrize("rho", [0.0, 0.4])
def test_against_statsmodels(rng, implementation, rho):
    Y, X = regression(rng, v=3)
    ours = implementation.mle(Y, X, cov=fb.AR1(rho))
    c, C = [0, 1, -1, 0], np.array([[0, 1, 0, 0], [0, 0, 1, -2], [0, 2, 1, -2]]).T
    for voxel, y in enumerate(Y.T):
        theirs = sm.GLS(y, X, sigma=toeplitz(rho, 60)).fit()
        t, f = theirs.t_test(c), theirs.f_test(C.T[:2])
        actual = (
            ours.log_likelihood,
            ours.t_test(c).t,
            ours.t_test(c).p,
            ours.f_test(C).f,
            ours.f_test(C).p,
        )
        expected = theirs.llf, t.tvalue.item(), t.pvalue.item(), f.fvalue, f.pvalue
        close(np.array(actual)[:, voxel], expected, 0, 1e-9)


def test_redundant_columns(rng):
    Y, X = regression(rng, v=2)
    wide = np.column_stack([X, X[:, 1] + X[:, 2], np.zeros(60), np.ones(60)])
    fit, plain = fb.glm.mle(Y, wide), fb.glm.mle(Y, X)
    close(fit.beta, np.linalg.pinv(wide) @ Y)
    assert fit.df == 56
    close(fit.t_test([0, 1, -1, 2, 0, 0, 0]), plain.t_test([0, 1, -1, 2]))
    with pytest.raises(ValueError, match="not estimable"):
        fit.t_test([0, 1, 0, 0, 0, 0, 0])


NIST = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"] + [
    f"Wampler{i}" for i in range(1, 6)
]


@pytest.mark.filterwarnings("ignore::fastbms.VoxelWarning")  # two of them are exact fits
@pytest.mark.parametrize("name", NIST)
def test_nist_digits(data_folder, name):
    path = data_folder / f"nist_strd/{name}.dat"
    rows = re.findall(r"^\s+B(\d+)\s+(\S+)\s+(\S+)", path.read_text(), re.MULTILINE)
    powers, certified, deviations = np.array(rows, float).T
    data = np.loadtxt(path, skiprows=60)
    y = data[:, 0]
    X = (
        np.column_stack([np.ones(len(y)), data[:, 1:]])
        if name == "Longley"
        else data[:, 1:] ** powers
    )

    def digits(beta):
        return -np.log10(max(np.abs(beta / certified - 1).max(), 1e-15))

    def by_qr(rows):
        Q, R = np.linalg.qr(X[rows])
        return linalg.solve_triangular(R, Q.T @ y[rows])

    # In any one order of the rows, rounding gives or takes a digit by chance.
    orders = [np.roll(np.arange(len(y)), shift) for shift in range(len(y))]
    ours = np.median([digits(fb.glm.mle(y[rows], X[rows]).beta) for rows in orders])
    assert ours >= np.median([digits(by_qr(rows)) for rows in orders]) - 1
    fit = fb.glm.mle(y, X)
    assert fit.df == len(y) - len(certified)
    if deviations.all():
        close([fit.t_test(c).t for c in np.eye(len(certified))], certified / deviations, 0, 1e-4)


def test_twin_evidence_is_a_multivariate_t(rng):
    Y, X = regression(rng, n=15, v=1)
    prior, V = some_prior(rng), toeplitz(0.3, 15)
    scale = prior.rate / prior.shape * (V + X @ np.linalg.solve(prior.precision, X.T))
    expected = stats.multivariate_t(X @ prior.mean, scale, df=2 * prior.shape).logpdf(Y[:, 0])
    close(twin.lme(Y[:, 0], X, prior, cov=V), expected)


@pytest.mark.slow
def test_evidences_against_direct_integration():
    y, x = np.array([0.3, 1.9, 1.1, 2.4, 0.7]), np.array([0.5, 1.5, 1.0, 2.5, 1.0])

    def integral(prior_density):
        def joint(w, log_sigma):
            sigma = np.exp(log_sigma)
            likelihood = (
                np.exp(-((y - w * x) ** 2).sum() / 2 / sigma**2) / (2 * np.pi * sigma**2) ** 2.5
            )
            return likelihood * prior_density(w, sigma)

        limits = (lambda s: 1 - 8 * np.exp(s)), (lambda s: 1 + 8 * np.exp(s))
        return np.log(integrate.dblquad(joint, -4, 7, *limits, epsabs=1e-12)[0])

    def t_prior(w, sigma):  # per unit of log sigma, for b0 = 10, c0 = 2 and B0 = 1
        normal = np.exp(-(w**2) / 2 / sigma**2) / np.sqrt(2 * np.pi) / sigma
        return normal * 2 * sigma**-4 * np.exp(-(sigma**-2) / 10) / 100

    for implementation in fb.glm, twin:
        close(
            implementation.flat_evidence(y, x, log_prior=np.log(0.25)),
            integral(lambda w, s: 0.25),
            1e-6,
        )
        close(
            implementation.lme(y, x, fb.NormalGamma.from_scale(0, 1, 10, 2)),
            integral(t_prior),
            1e-6,
        )


@pytest.mark.parametrize("first", [2, 30])
def test_updating_in_turn_equals_updating_once(rng, first):
    Y, X = regression(rng)
    for prior in None, some_prior(rng):
        half = pickle.loads(pickle.dumps(fb.glm.posterior(Y[:first], X[:first], prior)))
        same_fields(fb.glm.posterior(Y[first:], X[first:], half), twin.posterior(Y, X, prior))
    in_turn = fb.glm.lme(Y[:first], X[:first], prior) + fb.glm.lme(Y[first:], X[first:], half)
    close(in_turn, fb.glm.lme(Y, X, prior))


def test_huge_mean_and_sharp_priors(rng):
    Y, X = regression(rng)
    close(fb.glm.mle(Y + 1e8, X).log_likelihood, fb.glm.mle(Y, X).log_likelihood, 1e-6)
    certain = fb.NormalGamma([1, 2, 3, 4], 1e30, 1e14, 4e14)
    expected = stats.norm.logpdf(Y, X @ certain.mean[:, None], 2).sum(axis=0)
    close(fb.glm.lme(Y, X, certain), expected, 1e-7)


def test_lists_of_designs(rng):
    Y, X = regression(rng)
    designs, priors = [X, X[:, :2]], [some_prior(rng), some_prior(rng, 2)]
    close(fb.glm.lme(Y, designs, priors)[1], twin.lme(Y, designs[1], priors[1]))
    options = {"log_prior": [-1.0, 2.0]}
    same_fields(
        fb.glm.information_criteria(Y, designs, **options),
        twin.information_criteria(Y, designs, **options),
    )
    close(fb.glm.flat_evidence(Y, designs, **options), twin.flat_evidence(Y, designs, **options))
    theirs, ours = sm.OLS(Y[:, 0], X).fit(), twin.information_criteria(Y[:, 0], X)
    close([ours.aic, ours.bic], [theirs.aic, theirs.bic])


def test_bad_voxels(rng):
    Y, X = regression(rng, v=5)
    clean = fb.glm.mle(Y, X)
    Y[3, 0], Y[:, 1], Y[:, 2] = np.inf, 7.0, X @ [1, 2, 3, 4]
    with pytest.warns(fb.VoxelWarning, match="2 of 5"):
        fit = fb.glm.mle(Y, X)
    close(fit.beta[:, :3].T, [[np.nan] * 4, [7, 0, 0, 0], [1, 2, 3, 4]])
    close(fit.sigma2[:3], [np.nan, 0, 0], 0)
    close(fit.t_test([0, 1, 0, 0]).p, np.r_[[np.nan] * 3, clean.t_test([0, 1, 0, 0]).p[3:]], 0)
    assert np.isnan(fb.glm.lme(Y, X, some_prior(rng))).tolist() == [True] + [False] * 4
    with pytest.warns(fb.VoxelWarning, match="2 of 5"):
        assert np.isnan(fb.glm.lme(Y, X, fb.glm.posterior(Y, X))).sum() == 3


@pytest.mark.parametrize(
    "prior",
    [
        None,
        fb.NormalGamma([0, 0], [1, 0], 1, 1),
        fb.NormalGamma([0, 0], 1, 0, 1),
        fb.NormalGamma([0, 0], 1, 1, 0),
    ],
)
def test_improper_prior_points_to_cv_lme(rng, prior):
    with pytest.raises(ValueError, match=r"proper prior.*cv_lme"):
        fb.glm.lme(*regression(rng, p=2), prior)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda Y, X: fb.glm.posterior(Y, X, fb.NormalGamma(0, 1, 1, 1)), "1 coefficients"),
        (lambda Y, X: fb.glm.posterior(Y, X, (0, 1, 1, 1)), "NormalGamma"),
        (
            lambda Y, X: fb.glm.posterior(Y, X, fb.NormalGamma([0] * 4, 1, 1, [1, 2])),
            "rate must have",
        ),
        (lambda Y, X: fb.glm.mle(Y, [X, X]), "one design"),
        (lambda Y, X: fb.glm.mle(Y, X).t_test([1, 0]), "4 columns"),
        (lambda Y, X: fb.glm.mle(Y, X).t_test([0] * 4), "all zeros"),
        (lambda Y, X: fb.glm.mle(Y, X).f_test(np.eye(4)[:2]), "transpose"),
        (lambda Y, X: fb.glm.flat_evidence(Y, np.hstack([X, X])), "redundant"),
        (lambda Y, X: fb.glm.flat_evidence(Y[:4], X[:4]), "more than 4 observations"),
        (lambda Y, X: fb.NormalGamma([0, 0], [[1, 2], [2, 1]], 1, 1), "semidefinite"),
        (lambda Y, X: fb.NormalGamma(0, 1, 1, -1), "rate must be"),
        (lambda Y, X: fb.NormalGamma.from_scale(0, 1, 0, 1), "b0 must be positive"),
    ],
)
def test_bad_arguments(rng, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*regression(rng))
