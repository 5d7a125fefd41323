"""ARMA(1,1) noise, for all voxels or each one, and its estimate."""

import pickle

import numpy as np
import pytest
from scipy import linalg
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_acf

import fastbms as fb
from docs.examples import noise_calibration
from fastbms._analysis.evidence import PlannedModels
from fastbms._analysis.subject import ScaledVoxels
from fastbms._arrays.voxels import Voxels
from fastbms._linear import voxelwise
from fastbms._linear.covariance import distinct_covariances
from fastbms._linear.designs import Design
from fastbms._linear.noise import neutral_residuals
from fastbms.reference import glm as twin

from ..support import close, regression, same_fields


def dense(rho, phi, n):
    return linalg.toeplitz(np.append(1, rho * phi ** np.arange(n - 1)))


def simulated(rng, rho, phi, n, v):
    return np.linalg.cholesky(dense(rho, phi, n)) @ rng.normal(size=(n, v))


def scattered(rng, v):
    phi = rng.uniform(-0.9, 0.95, v)
    return fb.ARMA11(phi / 2 + rng.uniform(-0.48, 0.48, v), phi)


def with_gaps(rng, n, folds):
    return np.where(rng.random(n) < 0.12, -1, np.arange(n) * folds // n)


@pytest.fixture
def own_plans(monkeypatch):
    """How many voxels of each call were not settled in the common basis."""
    counts, original = [], voxelwise._by_own_plans

    def counted(data, covariances, *rest):
        counts.append(np.count_nonzero(covariances.of_voxel >= 0))
        original(data, covariances, *rest)

    monkeypatch.setattr(voxelwise, "_by_own_plans", counted)
    return counts


@pytest.mark.parametrize(("ar", "ma"), [(0.85, -0.55), (0, 1), (-0.6, 0.9), (0.99, -0.9), (0.4, 0)])
def test_it_is_the_process_of_statsmodels(rng, ar, ma):
    (Y, X), correlations = regression(rng), arma_acf([1, -ar], [1, ma], 60)
    folds = with_gaps(rng, 60, 3)
    expected = twin.cv_lme(Y, X, folds=folds, cov=linalg.toeplitz(correlations))
    for module in fb.glm, twin:
        for rho in correlations[1], np.full(Y.shape[1], correlations[1]):
            close(module.cv_lme(Y, X, folds=folds, cov=fb.ARMA11(rho, ar)), expected, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("per_fold", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_each_voxel_matches_the_twin_on_any_model_space(seed, per_fold, own_plans):
    rng = np.random.default_rng(seed)
    folds, X = with_gaps(rng, 90, 3), rng.normal(size=(90, 9))
    X[folds != 1, 5:7] = X[folds != 2, 4] = X[folds == 0, 1] = 0
    nuisance = np.column_stack([np.ones(90), rng.normal(size=(90, 3))])
    nuisance[folds == 2, 3] = 0
    designs = [X, X[:, :0], X[:, [0, 0, 3]], *(X[:, rng.random(9) < 0.5] for _ in range(5))]
    Y, cov = 100 + X @ rng.normal(size=(9, 11)) + rng.normal(size=(90, 11)), scattered(rng, 11)
    options = {"folds": folds, "cov": cov, "nuisance": nuisance, "unseen": "unit-information"}
    found, expected = (m.cv_lme(Y, designs, per_fold=per_fold, **options) for m in (fb.glm, twin))
    close(found, expected, 1e-9)
    assert not own_plans


def test_many_overlapping_models_and_interleaved_folds(rng, own_plans):
    (Y, _), X = regression(rng, n=80, v=3), np.column_stack([np.ones(80), rng.normal(size=(80, 5))])
    designs = [X[:, [True, *(code >> bit & 1 > 0 for bit in range(5))]] for code in range(32)]
    options = {"folds": np.arange(80) % 3, "cov": scattered(rng, 3)}
    close(fb.glm.cv_lme(Y, designs, **options), twin.cv_lme(Y, designs, **options), 1e-9)
    assert not own_plans


def test_accuracy_and_complexity(rng):
    Y, X = regression(rng, v=5)
    options = {
        "folds": with_gaps(rng, 60, 3),
        "cov": scattered(rng, 5),
        "nuisance": np.arange(60.0),
    }
    same_fields(*(module.cv_accuracy_complexity(Y, X, **options) for module in (fb.glm, twin)))


@pytest.mark.parametrize("collinearity", [1, 0.1, 0.01, 1e-4])
def test_the_common_basis_keeps_its_precision_or_hands_over(rng, collinearity, own_plans):
    X, drifts = rng.normal(size=(600, 5)).cumsum(axis=0), np.vander(np.linspace(-1, 1, 600), 4)
    X[:, 1] = X[:, 0] + collinearity * X[:, 1]
    signal = X @ rng.normal(size=(5, 60)) + 30 * drifts @ rng.normal(size=(4, 60))
    Y = 1e4 + signal * np.geomspace(1e-3, 1e3, 60) + rng.normal(size=(600, 60))
    points = np.array([(0.95, 0.95), (0.425, 0.85), (-0.9, -0.9), (0.48, 0)])[np.arange(60) % 4]
    options = {"folds": 3, "nuisance": drifts}
    found = fb.glm.cv_lme(Y, X, cov=fb.ARMA11(*points.T), **options)
    for at, point in enumerate(points[:4]):
        expected = fb.glm.cv_lme(Y[:, at::4], X, cov=fb.ARMA11(*point), **options)
        assert np.abs(found[at::4] - expected).max() < 1e-8
    assert own_plans[0] == 60 if collinearity < 1e-3 else own_plans[0] > 0
    assert own_plans[0] < 60 or collinearity < 1


def test_bad_voxels_give_nan_and_leave_the_others_alone(rng):
    (Y, X), cov = regression(rng, v=20), scattered(rng, 20)
    expected, phi = fb.glm.cv_lme(Y, X, cov=cov), cov.phi.copy()
    Y[3, 0], Y[50, 1], Y[:, 2], Y[:, 3], phi[4] = np.nan, np.inf, 7, X.sum(axis=1), np.nan
    expected[:5] = np.nan
    with pytest.warns(fb.VoxelWarning, match="3 of 20"):
        close(fb.glm.cv_lme(Y, X, cov=fb.ARMA11(cov.rho, phi)), expected, 0)
    assert fb.glm.cv_lme(Y[:, :0], X, cov=fb.ARMA11(phi[:0], phi[:0])).shape == (0,)


def test_tables_in_batches_give_the_same_bits(rng, monkeypatch):
    (Y, X), cov = regression(rng, v=70), scattered(rng, 70)
    expected = fb.glm.cv_lme(Y, X, cov=cov)
    monkeypatch.setattr(voxelwise, "_MOST_TABLE_BYTES", 1)
    for given in Y, Y.astype(">f8"):
        close(fb.glm.cv_lme(given, X, cov=cov), expected, 0)


def test_parameters_are_checked(rng):
    for rho, phi, cause in [
        (0.5, 1, "phi must be strictly between"),
        (0.6, 0.1, r"rho must be between \(phi - 1\) / 2"),
        ([0, -0.1], 0.9, r"got -0.1 at index \[1\]"),
        (np.nan, 0.5, "rho must be finite"),
        ([0.1, 0.2], [0.1, 0.2, 0.3], "one shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fb.ARMA11(rho, phi)
    (Y, X), cov = regression(rng, v=3), fb.ARMA11(0.3, [0.5, 0.6, 0.7])
    assert pickle.loads(pickle.dumps(cov)) == cov != fb.ARMA11(0.3, [0.5, 0.6, 0.8])
    assert len({fb.ARMA11(0.9, 0.8), fb.ARMA11(0.9, 0.8)}) == 1
    with pytest.raises(ValueError, match=r"ARMA\(1,1\) parameters for each voxel"):
        fb.glm.mle(Y, X, cov=cov)
    with pytest.raises(ValueError, match=r"shape \(2,\) of Y's voxels"):
        fb.glm.cv_lme(Y[:, :2], X, cov=cov)
    with pytest.raises(ValueError, match="too few residuals"):
        fb.glm.estimate_arma11(Y[:6], X[:6])


# Weights for each fold, for all folds, and only the leading directions.
@pytest.mark.parametrize("columns", [1, 40, 120])
@pytest.mark.parametrize("pooled", [False, True])
def test_estimate_matches_twin(rng, pooled, columns):
    Y, X = 100 + simulated(rng, 0.4, 0.8, 150, 40), rng.normal(size=(150, columns))
    Y[:, 3] = np.nan
    designs = [X[:, :4], X[:, 2:], 3 * X[:, :2].sum(axis=1, keepdims=True)]
    options = {"folds": with_gaps(rng, 150, 3), "nuisance": rng.normal(size=150), "pooled": pooled}
    same_fields(*(module.estimate_arma11(Y, designs, **options) for module in (fb.glm, twin)))


@pytest.mark.slow
def test_the_twin_s_estimate_is_near_that_of_statsmodels(rng):
    Y = simulated(rng, 0.425, 0.85, 400, 30)
    ar, ma, _ = ARIMA(Y.T.ravel(), order=(1, 0, 1), trend="n").fit().params
    found = twin.estimate_arma11(Y, np.ones(400), pooled=True)
    close([found.rho, found.phi], [arma_acf([1, -ar], [1, ma], 2)[1], ar], 0.03)


@pytest.mark.parametrize("columns", [2, 16])
@pytest.mark.parametrize("truth", [(0.425, 0.85), (0.5, 0.5), (0.4, 0)])
def test_estimate_is_unbiased_by_slow_regressors(rng, truth, columns):
    Y, X = 100 + simulated(rng, *truth, 400, 2000), rng.normal(size=(400, columns)).cumsum(axis=0)
    found = fb.glm.estimate_arma11(Y, X, folds=4, pooled=True)
    close([found.rho, found.phi], truth, 0.04)


@pytest.mark.parametrize("width", [1, 12])
def test_estimate_favours_no_model(rng, width):
    Y, designs = simulated(rng, 0.4, 0.8, 340, 50), list(rng.normal(size=(4, 340, width)))
    expected = fb.glm.estimate_arma11(Y, designs)
    for X in designs:
        assert fb.glm.estimate_arma11(Y + 50 * X[:, :1], designs[::-1]) == expected


@pytest.mark.slow
@pytest.mark.parametrize("scans", [300, 800])
@pytest.mark.parametrize("name", noise_calibration.NOISES)
def test_false_effects_are_rare_and_real_ones_found(rng, name, scans):
    truth = noise_calibration.NOISES[name]
    X = np.vstack([noise_calibration.block_design(rng, scans) for _ in range(2)])
    drifts = np.vstack([noise_calibration.drifts(scans)] * 2)
    noise = np.vstack([simulated(rng, truth.rho, truth.phi, scans, 8000) for _ in range(2)])
    ar1, arma, _ = noise_calibration.shares_passing(noise, X, drifts, truth)
    assert arma <= min(0.012, ar1 + 0.0005) and (ar1 > 0.06) == (name == "slow plus white")
    noise += X @ rng.normal(0, 7 / np.sqrt(scans), (4, 8000))
    _, arma, best = noise_calibration.shares_passing(noise, X, drifts, truth)
    assert 0.3 < best < 0.9 and abs(arma - best) < 0.04


@pytest.mark.parametrize("width", [3, 17, 40])
@pytest.mark.parametrize("left_out", [[], [9, 69, 129], [69], [0, 1, 100, 101, 102, 179]])
def test_own_noise_in_folds_with_the_same_gaps_and_with_others(rng, left_out, width):
    Y, X = rng.normal(size=(180, 45)), rng.normal(size=(180, width))
    folds = np.arange(180) // 60
    folds[left_out] = -1
    phi = rng.choice([0.2, 0.6, 0.93], 45)
    options = {"folds": folds, "cov": fb.ARMA11(phi * rng.choice([0.1, 1], 45), phi)}
    close(fb.glm.cv_lme(Y, X, **options), fb.reference.glm.cv_lme(Y, X, **options), 1e-8)


def test_distinct_covariances_are_those_that_sorting_finds(rng):
    pairs = rng.uniform(0, 0.5, (30_000, 2))[rng.integers(30_000, size=100_000)]
    pairs[:4] = [np.nan, 0.1], [0.1, np.nan], [np.pi / 10, 0], [0, 0.1]  # the last two hash alike
    found = distinct_covariances(fb.ARMA11(*pairs.T))
    expected, of_voxel = np.unique(pairs[2:], axis=0, return_inverse=True)
    assert np.array_equal(np.column_stack([found.rho, found.phi]), expected)
    assert found.of_voxel.tolist() == [-1, -1, *of_voxel.ravel()]


@pytest.mark.parametrize("dtype", ["i2", "u1", "f4", "f8", "f2"])
@pytest.mark.parametrize("noise", ["white", "one", "each", "extreme"])
def test_kernels_scale_stored_runs_as_numpy_does(rng, dtype, noise):
    stored = rng.integers(0, 200, (60, 37)).astype(dtype)
    scaling = np.repeat([[0.37, 0], [1.9, -11.3]], 30, axis=0)
    floats = Voxels(stored.astype(float) * scaling[:, :1] + scaling[:, 1:], "floats")
    scaled = ScaledVoxels(stored, scaling)
    assert scaled.in_place == (dtype != "f2")
    designs = [Design(rng.normal(size=(60, 2)), "a", [0, 1])]
    planned = PlannedModels(designs, 2, np.ones((60, 1)), {})
    rho = {"one": 0.3, "each": rng.choice([0.1, 0.5], 37), "extreme": np.full(37, 0.999)}
    cov = fb.AR1(rho[noise]) if noise in rho else None
    close(planned.evidence(scaled, cov), planned.evidence(floats, cov), atol=0)
    residuals = neutral_residuals(planned.union, planned.folds, np.ones((60, 1)))
    close(residuals.autocorrelations(scaled, 4), residuals.autocorrelations(floats, 4), atol=0)
