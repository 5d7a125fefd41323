import itertools
import json
import tracemalloc

import numpy as np
import pytest
from scipy import special

import fastbms as fb
from fastbms.reference import dirichlet
from fastbms.reference import group as twin

from ..support import close, same_fields


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha0": 0.5},
        {"alpha0": [3, 0.2, 1, 40]},
        {"alpha0": [1e-3, 1e-4, 1, 1e-3]},
        {"families": ["y", "x", "y", "y"]},
        {"families": [0, 0, 1, 2], "alpha0": 1},
        {"nan_policy": "omit"},
        {"families": [0, 0, 1, 2], "within": "dirichlet"},
        {"families": [0, 0, 1, 1], "within": "equal", "alpha0": [2, 1], "nan_policy": "omit"},
    ],
)
@pytest.mark.filterwarnings("ignore:variational Bayes is biased")
def test_matches_twin(rng, options):
    lme = rng.normal(size=(14, 4, 18)) * np.logspace(-1, 3.5, 18) - 2000
    lme[2, 1, 3], lme[:, :, 5], lme[4, 0, 7] = np.nan, np.nan, -np.inf
    same_fields(fb.group.rfx(lme, **options), twin.rfx(lme, **options), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subjects", "models", "alpha0", "voxels"),
    [
        (22, 3, 1, 400),
        (22, 9, 0.1, 400),
        (22, 4, 0.3, 400),
        (60, 3, 0.45, 100),
        (300, 3, 1, 6),
        (12, 40, 1, 20),
        (12, 40, 0.2, 20),
    ],
)
def test_reaches_the_fixed_point_of_the_plain_iteration(rng, subjects, models, alpha0, voxels):
    lme = rng.normal(size=(subjects, models, voxels)) * np.logspace(-2, 0.7, voxels)
    present, prior = np.ones((subjects, 1, voxels), bool), np.full((models, 1), float(alpha0))
    expected, converged = twin._variational(lme, present, prior)
    assert converged.all()
    close(fb.group.rfx(lme, alpha0=alpha0).alpha, expected, 1e-8)


@pytest.mark.parametrize("alpha0", [1, 0.1])
def test_tied_models_stay_tied(alpha0):
    result = fb.group.rfx(np.zeros((1000, 4)), alpha0=alpha0)
    close(result.alpha, np.full(4, 250 + alpha0), 1e-8)


@pytest.mark.parametrize("implementation", [fb.group, twin])
def test_published_results(known, data_folder, implementation):
    for case in known["rfx"]:  # SPM stops at a step of 1e-3
        result = implementation.rfx(case["lme"])
        close(result.alpha, case["alpha"], 2e-3)
        close(result.omnibus_risk, case["omnibus_risk"], 1e-6)
    for task in "conceptual", "spatial":
        folder = data_folder / "lme_wu2020"
        result = implementation.rfx(-np.loadtxt(folder / f"{task}diffevidence.csv", delimiter=","))
        close(
            result.protected_exceedance,
            np.loadtxt(folder / f"{task}PXP.csv", delimiter=","),
            0,
            1e-3,
        )
    stored = json.loads((data_folder / "lme_bmsR/stored_result.json").read_text())
    result = implementation.rfx(np.loadtxt(data_folder / "lme_bmsR/lme.csv", delimiter=","))
    close(result.alpha, stored["alpha"], 2e-3)
    close(result.omnibus_risk, stored["bor"], 1e-6)
    close(result.exceedance, stored["xp"], 2e-4)  # theirs are sampled
    close(result.protected_exceedance, stored["pxp"], 2e-4)


def test_omit_equals_dropping_the_subject_there(rng):
    lme = rng.normal(size=(8, 3, 2))
    clean = fb.group.rfx(lme)
    lme[3, 1, 0] = np.nan
    result, dropped = (
        fb.group.rfx(lme, nan_policy="omit"),
        fb.group.rfx(np.delete(lme[..., 0], 3, 0)),
    )
    close(result.protected_exceedance[:, 0], dropped.protected_exceedance)
    close(result.alpha[:, 1], clean.alpha[:, 1], 0)
    assert fb.group.rfx(lme).converged.tolist() == [False, True]
    with pytest.raises(ValueError, match=r"NaN at index \[3, 1, 0\]"):
        fb.group.rfx(lme, nan_policy="raise")


def test_one_model_and_impossible_subjects():
    assert fb.group.rfx([[1.0], [2.0]]).exceedance.tolist() == [1.0]
    for row in [-np.inf, -np.inf], [np.inf, 0]:
        assert np.isnan(fb.group.rfx([row, [0, 1]], nan_policy="omit").alpha).all()


@pytest.mark.parametrize("voxels", [3, 30_000])
def test_attribution_is_never_stale(rng, voxels):
    lme = rng.normal(size=(5, 2, voxels))
    result = fb.group.rfx(lme)
    lme *= -1
    if voxels == 3:
        close(result.attribution.sum(axis=0) + 1, result.alpha, 1e-8)
    else:
        with pytest.raises(RuntimeError, match="changed"):
            _ = result.attribution


def enumerate_exactly(lme, alpha0, families):
    n, k = lme.shape
    chosen = np.eye(k)[list(itertools.product(range(k), repeat=n))]
    alpha = alpha0 + chosen.sum(axis=1)
    weights = special.softmax((chosen * lme).sum(axis=(1, 2)) + special.gammaln(alpha).sum(axis=1))
    distinct, which = np.unique(alpha, axis=0, return_inverse=True)
    exceedance = dirichlet.exceedance(distinct.T, families=families)[:, which.ravel()] @ weights
    return exceedance, dirichlet.agglomerate(np.tensordot(weights, chosen, 1).T, families).T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha0", "families"), [(1, [0, 1, 2]), (0.1, [0, 1, 2]), (0.3, [1, 0, 1])]
)
def test_gibbs_against_enumeration(rng, alpha0, families):
    lme = rng.normal(size=(5, 3))
    exceedance, attribution = enumerate_exactly(lme, alpha0, families)
    options = {"alpha0": alpha0, "families": families, "method": "gibbs", "rng": 3}
    result = fb.group.rfx(lme, samples=400_000, **options)
    close(result.exceedance, exceedance, 6e-3)
    close(result.attribution, attribution, 6e-3)
    close(result.alpha, attribution.sum(axis=0) + alpha0 * np.bincount(families), 0.03)
    close(result.omnibus_risk, fb.group.rfx(lme, alpha0=alpha0, families=families).omnibus_risk)
    chains = twin.rfx(np.repeat(lme[..., None], 300, axis=2), samples=2000, **options)
    close(chains.exceedance.mean(axis=1), exceedance, 0.02)
    close(chains.attribution.mean(axis=2), attribution, 0.02)


def test_gibbs_with_missing_data(rng):
    lme = np.repeat(rng.normal(size=(5, 2, 1)), 3, axis=2)
    lme[0, 0, 1], lme[:, :, 2] = np.nan, np.nan
    result = fb.group.rfx(lme, method="gibbs", nan_policy="omit", rng=0)
    close(result.alpha.sum(axis=0), [7, 6, np.nan])
    close(result.exceedance[:, 1], enumerate_exactly(lme[1:, :, 1], 1, [0, 1])[0], 0.02)
    assert result.converged.tolist() == [True, True, False]


def test_gibbs_reports_too_few_samples(rng):
    with pytest.warns(fb.VoxelWarning, match="did not converge.*samples="):
        result = fb.group.rfx(np.zeros((50, 3)), method="gibbs", samples=40, rng=0)
    assert not result.converged


def test_ffx(rng):
    lme, prior = rng.normal(size=(6, 3, 21)), [1, 2, 3]
    same_fields(fb.group.ffx(lme, prior=prior), twin.ffx(lme, prior=prior))
    close(twin.ffx(np.log([[1, 2], [1, 2]])).probability, [0.2, 0.8])


def test_repr_is_short(rng):
    text = repr(fb.group.rfx(rng.normal(size=(4, 3, 500))))
    assert "exceedance=<float64 array, shape (3, 500)>" in text and len(text) < 600


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lme": [1, 2]}, "subjects, models"),
        ({"lme": np.zeros((0, 2))}, "at least one"),
        ({"alpha0": 0}, "alpha0 must be positive"),
        ({"alpha0": [1, 1, 1]}, "each of the 2 models"),
        ({"families": [0]}, "one label"),
        ({"method": "mcmc"}, "method must be"),
        ({"nan_policy": "drop"}, "nan_policy must be"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        fb.group.rfx(**{"lme": np.zeros((3, 2))} | change)


@pytest.mark.parametrize("sizes", [(4, 8), (2, 30), (1, 2, 3)])
def test_no_family_wins_by_its_size(rng, sizes):
    families = np.repeat(np.arange(len(sizes)), sizes)
    result = fb.group.rfx(np.zeros((22, len(families))), families=families)
    close(result.exceedance, np.full(len(sizes), 1 / len(sizes)))
    lme = rng.normal(size=(22, len(families), 40))
    means = [
        [np.exp(subject[families == f]).mean(axis=0) for f in range(len(sizes))] for subject in lme
    ]
    result, expected = fb.group.rfx(lme, families=families), fb.group.rfx(np.log(means))
    close(result.protected_exceedance, expected.protected_exceedance)
    close(result.attribution, expected.attribution)


@pytest.mark.parametrize(
    ("options", "within"),
    [
        ({"families": [0, 1, 1, 1]}, "equal"),
        ({"families": [0, 0, 1, 1]}, "dirichlet"),
        ({"families": [0, 1, 1, 1], "alpha0": 1}, "dirichlet"),
        ({"families": [0, 1, 1, 1], "method": "gibbs", "rng": 0}, "dirichlet"),
    ],
)
def test_the_default_within_families(options, within):
    assert fb.group.rfx(np.eye(4), **options).within == within


def test_unequal_small_priors_warn():
    for options in {"alpha0": [0.2, 0.5, 1]}, {"families": [0, 1, 1], "within": "dirichlet"}:
        with pytest.warns(UserWarning, match="unequal and below 1"):
            fb.group.rfx(np.eye(3), **options)


def test_an_impossible_subject_is_not_omitted_under_equal_shares():
    for row in [np.inf, 0, 0], [0, np.inf, 0], [-np.inf] * 3:
        result = fb.group.rfx([row, [0, 1, 2]], families=[0, 1, 1], nan_policy="omit")
        assert np.isnan(result.alpha).all()


def test_very_many_models_need_no_square_matrix(rng):
    lme = 3 * rng.normal(size=(22, 10_000, 1))
    expected, _ = twin._variational(lme, np.ones((22, 1, 1), bool), np.ones((10_000, 1)))
    fb.group.rfx(lme[:, :3])
    tracemalloc.start()
    result, peak = fb.group.rfx(lme), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(result.alpha, expected, 1e-8)
    assert result.converged.all() and peak < 10_000**2
