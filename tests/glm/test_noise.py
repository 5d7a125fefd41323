"""AR(1) coefficients for each voxel, and their estimate."""

import nibabel as nib
import numpy as np
import pytest
from statsmodels.tsa.arima_process import arma_generate_sample

import fastbms as fb
from fastbms._linear import voxelwise
from fastbms.reference import glm as twin

from ..support import close, regression, same_fields


def autoregressive(rng, rho, n, v):
    return arma_generate_sample([1, -rho], [1], (n, v), distrvs=rng.standard_normal, burnin=50)


@pytest.mark.parametrize("pooled", [False, True])
def test_estimate_matches_twin(rng, pooled):
    Y, X = regression(rng, n=150)
    Y[7, 3] = np.nan
    options = {
        "folds": np.where(rng.random(150) < 0.1, -1, np.arange(150) // 50),
        "nuisance": rng.normal(size=150),
    }
    same_fields(
        *(
            module.estimate_ar1(Y, [X[:, :2], X[:, 1:]], pooled=pooled, **options)
            for module in (fb.glm, twin)
        ),
        2e-6,
    )


@pytest.mark.parametrize("implementation", [fb.glm, twin])
@pytest.mark.parametrize("rho", [-0.3, 0, 0.3, 0.6])
def test_estimate_is_unbiased_by_slow_regressors(rng, implementation, rho):
    Y, X = 100 + autoregressive(rng, rho, 240, 3000), rng.normal(size=(240, 8)).cumsum(axis=0)
    close(implementation.estimate_ar1(Y, X).rho.mean(), rho, 0.012)


def test_estimate_favours_no_model(rng):
    Y, X = regression(rng, n=100)
    designs = [X[:, :2], X[:, [0, 2, 3]]]
    expected = fb.glm.estimate_ar1(Y, designs)
    assert fb.glm.estimate_ar1(Y + 50 * X[:, 3:], designs[::-1]) == expected


@pytest.mark.slow
@pytest.mark.parametrize("per_fold", [False, True])
def test_each_voxel_has_the_evidence_of_its_own_coefficient(rng, per_fold):
    Y, X = regression(rng, v=12)
    Y[:, 1] += 1e6 * X[:, 1]
    Y, rho = Y.reshape(60, 3, 4), np.append(rng.uniform(-0.9, 0.9, 6), [0.2] * 6).reshape(3, 4)
    options = {"cov": fb.AR1(rho), "folds": 3, "nuisance": np.arange(60.0), "per_fold": per_fold}
    close(
        fb.glm.cv_lme(Y, [X[:, :2], X], **options), twin.cv_lme(Y, [X[:, :2], X], **options), 1e-6
    )
    same_fields(
        *(module.cv_accuracy_complexity(Y, X, **options) for module in (fb.glm, twin)), 1e-6
    )


@pytest.mark.parametrize("coefficients", [(0.1, 0.3, 0.5), (0.97, 0.98, 0.99)])
def test_any_form_and_any_pieces_give_the_same_bits(rng, monkeypatch, coefficients):
    Y, X = regression(rng, v=300)
    Y, kinds = np.round(9 * Y), rng.integers(3, size=300)
    rho = np.choose(kinds, coefficients)
    alone = np.choose(kinds, [fb.glm.cv_lme(Y, X, cov=fb.AR1(r)) for r in coefficients])
    expected = fb.glm.cv_lme(Y, X, cov=fb.AR1(rho))
    # Extreme coefficients get the plans of single ones; the others' sums are taken another way.
    close(expected, alone, 0 if rho[0] > 0.96 else 1e-10)
    rho[5], Y[0, 5], expected[5] = np.nan, np.nan, np.nan
    monkeypatch.setattr(voxelwise, "_LEAST_PIECE_BYTES", 5_000)
    for given in Y, np.asfortranarray(Y), Y.astype("f4"), Y.astype(">f8"), np.ma.masked_invalid(Y):
        close(fb.glm.cv_lme(given, X, cov=fb.AR1(rho)), expected, 0)


def test_other_functions_refuse_a_coefficient_for_each_voxel(rng):
    (Y, X), cov = regression(rng, v=3), fb.AR1([0.1, 0.2, 0.3])
    for function in (
        fb.glm.mle,
        fb.glm.posterior,
        fb.mglm.cv_lme,
        fb.mglm.mle,
        lambda _, X, cov: fb.glm.plan(X, cov=cov),
    ):
        with pytest.raises(ValueError, match="for each voxel"):
            function(Y, X, cov=cov)
    with pytest.raises(ValueError, match=r"shape \(2,\) of Y's voxels"):
        fb.glm.cv_lme(Y[:, :2], X, cov=cov)
    with pytest.raises(ValueError, match="between -1 and 1"):
        fb.AR1([0.5, 1])


def test_maps_with_each_voxels_noise(rng, tmp_path):
    Y, X = 100 + autoregressive(rng, 0.4, 120, 24), rng.normal(size=(120, 2))
    runs = [nib.Nifti1Image(half.T.reshape(2, 3, 4, 60), np.eye(4)) for half in np.split(Y, 2)]
    maps = fb.neuro.cv_lme_maps(runs, {"m": np.split(X, 2)}, tmp_path, noise="voxel")
    found, rho = (nib.load(path).get_fdata().ravel() for path in maps.files)
    assert maps.files[1].name == "ar1.nii.gz" and fb.AR1(rho) == fb.glm.estimate_ar1(Y, X)
    close(found, fb.glm.cv_lme(Y, X, nuisance=np.ones(120), cov=fb.AR1(rho)))
