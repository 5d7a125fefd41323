"""A subject's noise model, the note on its residuals, and the folds of a single run."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import fastbms as fb
from fastbms.cli import main
from fastbms.neuro._sources.images import Image
from fastbms.neuro._sources.load import reading

from ..glm.test_arma import dense, simulated
from ..support import Page, close

SLOW = 0.425, 0.85


def images(*runs):
    return [nib.Nifti1Image(Y.T.reshape(-1, 1, 1, len(Y)), np.eye(4)) for Y in runs]


def values(path):
    return nib.load(path).get_fdata().ravel()


def noted(maps, text):
    return [note for note in maps.record["notes"] if text in note]


def test_maps_and_averages_under_each_voxel_s_arma(rng, tmp_path):
    X = pd.DataFrame(rng.normal(size=(160, 2)), columns=["a", "b"])
    Y = 100 + np.vstack([simulated(rng, *SLOW, 80, 12) for _ in range(2)]) + X[["a"]].to_numpy()
    kept = np.delete(np.arange(80), [7, 8, 30])
    maps = fb.neuro.cv_lme_maps(
        images(Y[:80], Y[80:]),
        {"m": [X[:80], X[80:]]},
        tmp_path,
        noise="arma",
        average="a",
        sample_masks=[kept, None],
    )
    found, rho, phi, average = map(values, maps.files)
    assert [path.name for path in maps.files[1:3]] == ["arma_rho.nii.gz", "arma_phi.nii.gz"]
    folds = np.append(np.where(np.isin(np.arange(80), kept), 0, -1), np.ones(80, int))
    assert fb.ARMA11(rho, phi) == fb.glm.estimate_arma11(Y, X, folds=folds)
    assert maps.record["results"]["arma_quartiles"]["phi"][1] == np.median(phi)
    full, used = (
        np.column_stack([X, folds == 0, folds == 1])[folds >= 0],
        np.flatnonzero(folds >= 0),
    )
    for voxel in range(12):
        V = linalg.block_diag(*[dense(rho[voxel], phi[voxel], 80)] * 2)
        options = {"folds": folds, "nuisance": np.ones(160), "cov": V}
        close(found[voxel], fb.reference.glm.cv_lme(Y[:, voxel], X.to_numpy(), **options))
        fit = fb.reference.glm.mle(Y[used, voxel], full, cov=V[np.ix_(used, used)])
        close(average[voxel], fit.beta[0])


def test_the_estimate_favours_no_model_and_ignores_the_tables_rounding(rng, tmp_path):
    X = rng.normal(size=(150, 6))
    X[:50, 1] = 2 * X[:50, 0]  # redundant in the first run alone
    Y = np.vstack([simulated(rng, *SLOW, 50, 40) for _ in range(3)])
    expected = fb.glm.estimate_arma11(Y, X, folds=3)
    models = {"a": np.split(X, 3), "b": np.split(X[:, 2:].round(6), 3)}
    runs = images(*np.split(Y + 30 * X[:, :2].sum(axis=1, keepdims=True), 3))
    maps = fb.neuro.cv_lme_maps(runs, models, tmp_path, noise="arma")
    assert fb.ARMA11(*map(values, maps.files[2:])) == expected


def test_regions_share_one_estimate_and_a_model_can_be_given(rng, tmp_path):
    Y, X = simulated(rng, *SLOW, 200, 6), rng.normal(size=(200, 1))
    arguments = images(Y[:100], Y[100:]), {"m": [X[:100], X[100:]]}
    atlas = nib.Nifti1Image(np.ones((6, 1, 1)), np.eye(4))
    maps = fb.neuro.cv_lme_maps(*arguments, tmp_path / "a", noise="arma", atlas=atlas)
    noise = fb.ARMA11(**maps.record["results"]["arma"])
    assert noise == fb.glm.estimate_arma11(Y, X, pooled=True) and len(maps.files) == 2
    close(values(maps.files[0])[0], fb.mglm.cv_lme(Y, X, cov=noise, nuisance=np.ones(200)))
    maps = fb.neuro.cv_lme_maps(*arguments, tmp_path / "b", noise=noise)
    close(values(maps.files[0]), fb.glm.cv_lme(Y, X, cov=noise, nuisance=np.ones(200)))


@pytest.mark.parametrize(("scans", "voxels"), [(60, 3), (100, 300), (400, 30)])
@pytest.mark.parametrize("shared", [0, 0.8])
def test_a_noise_model_that_is_right_gets_no_note(rng, tmp_path, scans, voxels, shared):
    X = list(rng.normal(size=(2, scans, 6)).cumsum(axis=1))
    for noise, truth in ("iid", (0, 0)), ("ar1", (0.5, 0.5)), ("voxel", (0.7, 0.7)), ("arma", SLOW):
        series = [simulated(rng, *truth, scans, voxels + 1) for _ in range(2)]
        runs = images(
            *(np.sqrt(1 - shared) * Y[:, 1:] + np.sqrt(shared) * Y[:, :1] for Y in series)
        )
        maps = fb.neuro.cv_lme_maps(runs, {"m": X}, tmp_path / noise, noise=noise)
        assert not maps.record["notes"]
        if voxels == 300 and not shared:
            cautious = [-0.03 if noise == "arma" else 0, 0, 0, 0]  # on so few scans
            close(maps.record["results"]["residual_autocorrelations"], cautious, 0.03)


@pytest.mark.parametrize("noise", ["iid", "ar1", "voxel", 0.4])
def test_a_noise_model_that_is_not_enough_gets_a_note(rng, tmp_path, noise):
    runs = images(*(simulated(rng, *SLOW, 200, 50) for _ in range(2)))
    maps = fb.neuro.cv_lme_maps(runs, {"m": list(rng.normal(size=(2, 200)))}, tmp_path, noise=noise)
    assert noted(maps, "pass --noise arma")
    # Whitening by 0.425 leaves this at lag 2: (0.361 - 0.425 * 0.732 + 0.181 * 0.361) / 0.819.
    close(
        maps.record["results"]["residual_autocorrelations"][1],
        0.34 if noise == "iid" else 0.14,
        0.03,
    )


def test_notes_on_noise_that_differs_by_voxel_or_was_filtered(rng, tmp_path):
    models = {"m": list(rng.normal(size=(2, 200)))}
    mixed = [np.hstack([simulated(rng, rho, rho, 200, 100) for rho in (0, 0.45)]) for _ in range(2)]
    assert noted(fb.neuro.cv_lme_maps(images(*mixed), models, tmp_path / "a"), "between voxels")
    smooth = [sum(np.roll(Y, shift, 0) for shift in range(3)) for Y in mixed]
    maps = fb.neuro.cv_lme_maps(images(*smooth), models, tmp_path / "b", noise="arma")
    assert noted(maps, "filtered in time") and not noted(maps, "--noise")


@pytest.mark.slow
def test_the_command_the_report_and_maps_of_other_noise(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("x.txt", rng.normal(size=200))
    for subject in "ab":
        images(simulated(rng, *SLOW, 200, 40))[0].to_filename(f"{subject}.nii")
        command = ["cvlme", "--bold", f"{subject}.nii", "--model", "m", "x.txt", "--splits", "4"]
        assert main([*command, "--model", "n", "x.txt", "--noise", "arma", "--out", subject]) == 0
    assert "4 folds, ARMA(1,1) with the medians" in capsys.readouterr().out
    models = {name: [f"{subject}/{name}_cvlme.nii.gz" for subject in "ab"] for name in "mn"}
    fb.neuro.group_maps(models, "group", report=True)
    text = Page(tmp_path / "group/report.html").text
    left = fb.neuro.cv_lme_maps("b.nii", {"m": "x.txt"}, "c", splits=4, noise="arma").record
    shown = ", ".join(f"{value:z.2f}" for value in left["results"]["residual_autocorrelations"])
    assert shown in text and "4 parts of a single run" in text and "ARMA(1,1), estimated in" in text
    models["m"][1] = "c/m_cvlme.nii.gz"
    fb.neuro.group_maps(models, "group", overwrite=True)
    fb.neuro.cv_lme_maps(
        "b.nii", {"m": rng.normal(size=(200, 9))}, "c", splits=4, noise="arma", overwrite=True
    )
    with pytest.raises(ValueError, match=r"differ in noise\."):
        fb.neuro.group_maps(models, "group", overwrite=True)


def test_splits_are_equal_and_apart(rng, tmp_path):
    Y, X = rng.normal(size=(103, 4)), rng.normal(size=(103, 2))
    options = {"noise": "iid", "drop_first": 2, "gap": 3, "overwrite": True}
    maps = fb.neuro.cv_lme_maps(images(Y), {"m": X}, tmp_path, splits=4, **options)
    folds = np.repeat([-1, 0, -1, 1, -1, 2, -1, 3], [2, 23, 3, 23, 3, 23, 3, 23])
    close(values(maps.files[0]), fb.glm.cv_lme(Y, X, folds=folds, nuisance=np.ones(103)))
    assert maps.record["notes"] == ["the single run was split in 4 parts of 23 scans, 3 apart"]
    for splits, cause in (
        (1, "splits must be at least 2"),
        (10**12, "too few scans .* lower splits"),
    ):
        with pytest.raises(ValueError, match=cause):
            fb.neuro.cv_lme_maps(images(Y), {"m": X}, tmp_path, splits=splits, **options)
    maps = fb.neuro.cv_lme_maps(images(Y, Y[::-1]), {"m": [X, X]}, tmp_path, splits=4, **options)
    assert maps.record["notes"] == ["--splits 4 is for a single run; here the 2 runs are the folds"]


def test_what_splits_lose_is_said(rng, tmp_path):
    run, X = images(rng.normal(size=(240, 3))), pd.DataFrame({"a": rng.normal(size=240), "b": 0.0})
    X.loc[117:122, "b"] = 5
    maps = fb.neuro.cv_lme_maps(run, {"m": X}, tmp_path / "a")
    assert "change --splits or --gap" in noted(maps, "['b'] are zero in all scans that are used")[0]
    assert noted(fb.neuro.cv_lme_maps(run, {"m": X}, tmp_path / "b", splits=10), "only 150 of 240")
    X = finite_impulse_responses(np.arange(2, 100, 8), np.arange(130, 230, 8))
    options = {"nuisance": rng.normal(size=(240, 55)), "noise": "iid"}
    assert noted(fb.neuro.cv_lme_maps(run, {"m": X}, tmp_path / "c", **options), "too many scans")
    with pytest.raises(ValueError, match=r"takes all 52 scans of part 1.*lower splits"):
        fb.neuro.cv_lme_maps(run, {"m": X}, tmp_path / "d", splits=4, **options)


def test_runs_of_different_gain_get_no_note_on_their_noise_model(rng, tmp_path):
    for _ in range(3):
        runs = images(*(gain * simulated(rng, 0.3, 0.3, 40, 200) for gain in (1, 8)))
        models = {"m": list(rng.normal(size=(2, 40)))}
        maps = fb.neuro.cv_lme_maps(runs, models, tmp_path, noise=0.3, overwrite=True)
        assert maps.record["notes"] == noted(maps, "--scale-runs") != []


def finite_impulse_responses(*onsets):
    return np.column_stack([np.isin(np.arange(240), at + lag) for at in onsets for lag in range(6)])


def test_an_unbalanced_design_gets_a_note_and_more_folds_mend_it(rng, tmp_path):
    onsets = np.arange(2, 230, 8) + rng.integers(0, 2, 29)
    early, late = onsets[:14], onsets[14:]
    models = {
        "both": finite_impulse_responses(early, late),
        "one": finite_impulse_responses(onsets),
    }
    Y = models["both"] @ np.repeat([0.8, -0.4], 6)[:, None] + rng.normal(size=(240, 200))
    for splits in 2, 4, 8:
        options = {"splits": splits, "noise": "iid", "gap": 2, "overwrite": True}
        maps = fb.neuro.cv_lme_maps(images(Y), models, tmp_path, **options)
        assert (np.median(np.subtract(*map(values, maps.files))) > 1) == (splits > 2)
        assert len(noted(maps, "predict each other badly")) == (splits == 2)
        assert len(noted(maps, "pass --splits 4")) == (splits == 2)


def test_a_balanced_design_gets_no_such_note(rng, tmp_path):
    onsets = rng.permutation(np.arange(2, 230, 4))
    X = pd.DataFrame(finite_impulse_responses(*np.array_split(onsets, 4))).add_prefix("fir")
    X[[*"uvwxyz"]] = rng.normal(size=(240, 6))
    run = images(rng.normal(size=(240, 3)))
    maps = fb.neuro.cv_lme_maps(run, {"m": X}, tmp_path, per_run_columns="?")
    assert not noted(maps, "predict each other")


@pytest.mark.parametrize("dtypes", [("<f4", "<f4", "<f4"), (">f4", "<i2", "<f8")])
def test_voxels_that_begin_to_vary_late_are_read_whole(rng, monkeypatch, dtypes):
    monkeypatch.setattr("fastbms.neuro._sources.images.CHUNK_BYTES", 150)
    runs = [rng.integers(1, 99, (40, 9)).astype(dtype) for dtype in dtypes]
    first = runs[0]
    first[:, 0], first[:, 1], first[::2, 2], first[1::2, 2] = 5, np.nan, 0.0, -0.0
    first[:30, 3], first[:39, 4], first[:20, 5], first[:, 6] = 7, 0, np.nan, 3
    first[25, 6], runs[1][:22, 3], runs[2][:, 4] = np.nan, 1, 2
    with reading([Image(image, "run") for image in images(*runs)], None) as collect:
        loaded = collect(np.split(np.arange(120), 3), progress=False)
    assert loaded.voxels.tolist() == [3, 4, 5, 7, 8]
    assert loaded.usable.tolist() == [True, False, False, True, True]
    close(loaded.stored[:, loaded.usable], np.vstack(runs)[:, [3, 7, 8]], 0)
