"""Exact inference and expectation propagation."""

import itertools

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import fastbms as fb
from fastbms.group import _methods
from fastbms.reference import dirichlet
from fastbms.reference import group as twin

from ..support import close, same_fields

OPTIONS = [
    {},
    {"alpha0": [3, 0.6, 1, 40]},
    {"families": ["y", "x", "y", "y"]},
    {"families": [0, 0, 1, 2], "within": "dirichlet"},
    {"nan_policy": "omit"},
    {"nan_policy": "omit", "families": [0, 1, 1, 1], "values": "bic"},
]


@pytest.fixture(params=["linear", "logs"])
def arithmetic(request, monkeypatch):
    if request.param == "logs":
        size = _methods.exact_size
        monkeypatch.setattr(_methods, "exact_size", lambda *given: (*size(*given)[:2], True))
    _methods._build_mixture.cache_clear()
    yield
    _methods._build_mixture.cache_clear()


def evidence(rng, options):
    lme = rng.normal(size=(7, 4, 18)) * np.logspace(-1, 3.2, 18) - 2000
    lme[2, 1, 3], lme[:, :, 5], lme[4, 0, 7] = np.nan, np.nan, -np.inf
    return -2 * lme if "values" in options else lme


@pytest.mark.parametrize("options", [*OPTIONS, {"alpha0": [1e-6, 0.1, 2, 1e4]}])
def test_exact_matches_twin(rng, arithmetic, options):
    lme = evidence(rng, options)
    same_fields(*(module.rfx(lme, method="exact", **options) for module in (fb.group, twin)), 1e-9)


@pytest.mark.parametrize("options", OPTIONS)
def test_propagation_matches_twin(rng, options):
    lme = evidence(rng, options)
    same_fields(*(module.rfx(lme, method="ep", **options) for module in (fb.group, twin)), 1e-7)


@pytest.mark.parametrize("implementation", [fb.group, twin])
@pytest.mark.parametrize(
    ("n", "alpha0"), [(1, [1, 1]), (6, [0.2, 3, 1]), (4, [1] * 5), (3, [1] * 6)]
)
def test_exact_against_every_assignment(rng, implementation, n, alpha0):
    k, alpha0 = len(alpha0), np.array(alpha0, float)
    lme, chosen = (
        2 * rng.normal(size=(n, k)),
        np.eye(k)[list(itertools.product(range(k), repeat=n))],
    )
    counts = chosen.sum(axis=1)
    orders = special.gammaln(n + 1) - special.gammaln(counts + 1).sum(axis=1)
    logs = (
        (chosen * lme).sum(axis=(1, 2))
        + stats.dirichlet_multinomial.logpmf(counts, alpha0, n)
        - orders
    )
    weights, result = special.softmax(logs), implementation.rfx(lme, alpha0=alpha0, method="exact")
    distinct, which = np.unique(alpha0 + counts, axis=0, return_inverse=True)
    close(result.exceedance, dirichlet.exceedance(distinct.T)[:, which.ravel()] @ weights)
    close(result.expected_frequency, weights @ (alpha0 + counts) / (alpha0.sum() + n))
    close(result.attribution, np.tensordot(weights, chosen, 1))
    close(result.log_evidence, special.logsumexp(logs))
    null = special.logsumexp(lme, axis=1, b=1 / k).sum()
    close(result.omnibus_risk, special.expit(null - special.logsumexp(logs)))


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0.01, 1, 1000])
def test_thousands_of_subjects_who_come_sorted_by_their_model(gap):
    """After the first half, the counts that win in the end have a weight far below 1e-308."""
    lme = np.repeat([[0, -gap], [-gap, 0]], [2530, 2470], axis=0) - 300.0

    def log_density(r):
        return 2530 * np.log(r + (1 - r) * np.exp(-gap)) + 2470 * np.log(r * np.exp(-gap) + 1 - r)

    def mass(low, high):
        density = lambda r: np.exp(log_density(r) - log_density(0.5))  # noqa: E731
        return integrate.quad(
            density, low, high, points=np.linspace(low, high, 40)[1:-1], limit=200
        )[0]

    result = fb.group.rfx(lme, method="exact")
    close(result.exceedance[0], mass(0.5, 1) / mass(0, 1), 1e-8)
    close(result.log_evidence, np.log(mass(0, 1)) + log_density(0.5) - 300 * 5000, 1e-7)
    if gap == 1:
        close(result.attribution.sum(axis=0) + 1, result.alpha, 1e-6)
        close(mass(0, result.interval()[0][0]) / mass(0, 1), 0.025, 1e-8)


def alice(folder):
    """Three predictors of one region's series in 27 listeners (Brennan et al., 2016)."""
    predictors = np.genfromtxt(next(folder.glob("*generic-predictors*")), skip_header=0)[-362:]
    lme = []
    for rate in sorted(folder.glob("s??-rate.txt")):
        name = rate.name[:3]
        if name != "s33":
            y = np.loadtxt(sorted(folder.glob(f"10mm/*{name}*"))[0])
            base = np.column_stack([np.ones(362), np.loadtxt(rate)])
            designs = [np.column_stack([base, predictor]) for predictor in predictors.T[:3]]
            lme.append(fb.glm.cv_lme(y.reshape(362, -1)[:, 0], designs))
    return np.array(lme)


@pytest.mark.slow
def test_exact_agrees_with_sampling_on_real_tables(data_folder):
    tables = [
        -np.loadtxt(path, delimiter=",") for path in data_folder.glob("lme_wu2020/*evidence.csv")
    ]
    tables += [
        np.loadtxt(data_folder / "lme_bmsR/lme.csv", delimiter=","),
        alice(data_folder / "alice_roi"),
    ]
    assert [len(table) for table in tables] == [129, 129, 12, 27]
    for lme in tables:
        exact, sampled = (
            fb.group.rfx(lme, method="auto"),
            fb.group.rfx(lme, method="gibbs", rng=0, samples=400_000),
        )
        assert exact.method == "exact"
        close(exact.exceedance, sampled.exceedance, 0.01)
        close(exact.interval(), sampled.interval(), 0.005)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_propagation_is_near_exact_in_any_order(rng, k):
    lme = rng.normal(size=(22, k, 600)) * np.repeat([0.5, 2, 8], 200)
    result, shuffled = (
        fb.group.rfx(evidence, method="ep") for evidence in (lme, rng.permutation(lme))
    )
    exact = fb.group.rfx(lme, method="exact")
    assert result.converged.all()
    close(result.exceedance, exact.exceedance, 0.07)
    close(result.log_evidence, exact.log_evidence, 0.3)
    close(result.alpha, shuffled.alpha, 1e-6)


def test_propagation_is_exact_for_one_subject_and_for_sure_ones():
    for lme in [[0.3, -1, 2]], np.where(np.eye(3)[[0, 0, 1, 2, 0]], 0, -np.inf):
        ep, exact = (fb.group.rfx(lme, method=method) for method in ("ep", "exact"))
        close(ep.expected_frequency, exact.expected_frequency)
        close(ep.log_evidence, exact.log_evidence)


@pytest.mark.filterwarnings("ignore:.*no alpha above 1")
def test_converged_means_a_fixed_point(rng):
    lme = rng.normal(size=(30, 5, 400)) * np.logspace(-1, 1, 400)
    result = fb.group.rfx(lme, method="ep", alpha0=0.5)
    again = fb.group.rfx(lme[::-1], method="ep", alpha0=0.5)
    both = result.converged & again.converged
    assert both.mean() > 0.99
    close(result.alpha[:, both], again.alpha[:, both], 1e-5)


@pytest.mark.parametrize("method", ["vb", "ep"])
def test_intervals_of_a_single_dirichlet(rng, method):
    result = fb.group.rfx(rng.normal(size=(9, 3, 2, 2)), method=method)
    expected = stats.beta(result.alpha, result.alpha.sum(axis=0) - result.alpha).interval(0.8)
    close(result.interval(0.8), expected)


@pytest.mark.parametrize("alpha0", [1, 0.3])
def test_intervals_of_a_mixture(rng, arithmetic, alpha0):
    lme = rng.normal(size=(6, 3, 3))
    lme[0, 0, 1], lme[:, :, 2] = np.nan, np.nan
    options = {"alpha0": alpha0, "nan_policy": "omit"}
    found = np.array(fb.group.rfx(lme, method="exact", **options).interval(0.9))
    for voxel, alone in enumerate([lme[:, :, :1], lme[1:, :, 1:2]]):
        alpha, logs = twin._components(alone, np.full((3, 1), float(alpha0)))
        for f, (at, p) in itertools.product(range(3), enumerate([0.05, 0.95])):
            marginals = stats.beta(alpha[f], alpha.sum(axis=0) - alpha[f])
            cdf = lambda x: marginals.cdf(x) @ special.softmax(logs[:, 0]) - p  # noqa: B023, E731
            close(found[at, f, voxel], optimize.brentq(cdf, 0, 1, xtol=1e-14))
    assert np.isnan(found[..., 2]).all()
    close(fb.group.rfx(lme, method="gibbs", rng=0, **options).interval(0.9), found, 0.02)


def test_flat_evidence_leaves_propagation_without_a_mode():
    with pytest.warns(fb.VoxelWarning, match="no alpha above 1"):
        result = fb.group.rfx(np.zeros((22, 3)), method="ep", alpha0=0.8)
    close([result.alpha, result.exceedance], [[0.8] * 3, [1 / 3] * 3])


@pytest.mark.filterwarnings("ignore:.*no alpha above 1")
def test_auto_depends_on_sizes_and_prior_alone():
    for shape, alpha0, method in (
        ((22, 5), 1, "exact"),
        ((22, 5, 40), 1, "exact"),
        ((22, 9), 1, "ep"),
        ((1000, 2), 1, "ep"),
        ((1000, 2), 0.2, "exact"),
    ):
        assert fb.group.rfx(np.zeros(shape), alpha0=alpha0, method="auto").method == method


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((22, 48), {"method": "exact"}, 'too large.*method="ep"'),
        ((10**6, 2), {"method": "exact"}, 'too large.*method="ep"'),
        ((22, 3), {"method": "ep", "alpha0": 0.3}, 'does not converge.*"exact"'),
        ((22, 48), {"method": "auto", "alpha0": 0.3}, 'does not converge.*method="gibbs"'),
    ],
)
def test_refusals(shape, options, message):
    with pytest.raises(ValueError, match=message):
        fb.group.rfx(np.zeros(shape), **options)


@pytest.mark.parametrize("method", ["exact", "ep"])
def test_one_model_no_voxels_and_changed_evidence(rng, method):
    result = fb.group.rfx([[1.0], [2.0]], method=method)
    close([result.exceedance, *result.interval(), *result.attribution], np.ones((5, 1)))
    close(result.log_evidence, 3)
    assert fb.group.rfx(np.zeros((3, 2, 0)), method=method).interval()[0].shape == (2, 0)
    lme = rng.normal(size=(5, 2, 30_000))
    result = fb.group.rfx(lme, method=method)
    lme *= -1
    with pytest.raises(RuntimeError, match="changed"):
        _ = result.attribution
