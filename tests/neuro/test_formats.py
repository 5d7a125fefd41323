"""Series of files, stacks, surfaces, tables of regions, atlases and searchlights."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2, gifti
from scipy import linalg, special
from statsmodels.regression.linear_model import GLS

import fastbms as fb
from fastbms.cli import main
from fastbms.neuro._sources.formats import open_image

from ..support import close

GRID, SCANS = (4, 3, 2), 40
AFFINE = np.diag([2.0, 2, 3, 1])


@pytest.fixture
def data(rng, tmp_path, monkeypatch):
    """Two runs of 24 voxels, and two designs."""
    monkeypatch.chdir(tmp_path)
    X = pd.DataFrame(rng.normal(size=(2 * SCANS, 2)), columns=["a", "b"])
    Y = 100 + rng.normal(size=(2 * SCANS, 24)) + X.to_numpy() @ rng.normal(0, 0.4, (2, 24))
    return Y.astype(np.float32), X


def models(X):
    return {name: [X[[*name]][:SCANS], X[[*name]][SCANS:]] for name in ("a", "ab")}


def expected(Y, X, function=fb.glm.cv_lme, **options):
    return function(Y, [X[["a"]], X], nuisance=np.ones(len(Y)), **options)


def volume(values):
    return nib.Nifti1Image(values.T.reshape(*GRID, *values.shape[:-1], order="F"), AFFINE)


def flat(path):
    if str(path).endswith(".tsv"):
        return pd.read_csv(path, sep="\t").value.to_numpy()
    image = nib.load(path)
    return image.agg_data() if str(path).endswith(".gii") else image.get_fdata().ravel(order="F")


def save(values, kind, name):
    if kind in ("gifti", "gifti_2d", "gifti_time_first"):
        arrays = {"gifti": values, "gifti_2d": [values.T], "gifti_time_first": [values]}[kind]
        path = f"{name}_hemi-L.func.gii"
        gifti.GiftiImage(
            darrays=[gifti.GiftiDataArray(array.copy()) for array in arrays]
        ).to_filename(path)
    elif kind in ("dense", "parcels"):
        places = cifti2.BrainModelAxis.from_mask(np.arange(30) >= 6, name="cortex_left")
        if kind == "parcels":
            places = cifti2.ParcelsAxis.from_brain_models(
                [(f"p{at}", places[at : at + 1]) for at in range(24)]
            )
        path = f"{name}.{kind[0]}tseries.nii"
        cifti2.Cifti2Image(values, (cifti2.SeriesAxis(0, 2, len(values)), places)).to_filename(path)
    else:
        names = {"table": [f"=r{at}" for at in range(24)], "numbered": range(1, 25)}[kind]
        pd.DataFrame(values.astype(float), columns=names).to_csv(
            path := f"{name}.csv", index=kind == "table"
        )
    return path


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [
        *[(kind, ".func.gii") for kind in ("gifti", "gifti_2d", "gifti_time_first")],
        ("dense", ".dscalar.nii"),
        ("parcels", ".pscalar.nii"),
        ("table", ".tsv"),
        ("numbered", ".tsv"),
    ],
)
def test_results_come_in_the_format_of_the_runs(data, kind, suffix):
    Y, X = data
    for subject in range(3):
        rolled = np.roll(Y, subject, axis=1)
        runs = [
            save(half, kind, f"sub-{subject}_run-{at}")
            for at, half in enumerate(np.split(rolled, 2))
        ]
        maps = fb.neuro.cv_lme_maps(runs, models(X), f"sub-{subject}", noise="iid")
        assert maps.files[0].name == f"a_cvlme{suffix}"
        close(list(map(flat, maps.files)), expected(rolled, X), 1e-4 if "gifti" in kind else 1e-9)
    paths = {name: sorted(Path().glob(f"sub-?/{name}_cvlme*")) for name in ("a", "ab")}
    maps = fb.neuro.group_maps(paths, "group", report=kind == "table")
    result = fb.group.rfx(np.swapaxes([list(map(flat, path)) for path in paths.values()], 0, 1))
    close(flat(f"group/ab_exceedance{suffix}"), result.exceedance[1], 1e-7)
    close(flat(f"group/selected_model{suffix}"), result.alpha.argmax(axis=0) + 1, 0)
    if kind in ("table", "parcels"):
        table = pd.read_csv("group/regions.tsv", sep="\t")
        assert table.name[2] == {"table": "'=r1", "parcels": "p1"}[kind]
        close(table.exceedance, result.exceedance.T.ravel())


def test_runs_on_other_surfaces_are_refused(data):
    Y, X = data
    left, right = (
        save(Y[:SCANS], "gifti", "one"),
        Path(save(Y[SCANS:], "gifti", "two")).rename("two_hemi-R.gii"),
    )
    Path("cut.gii").write_bytes(right.read_bytes()[:900])
    for other, message in (
        (right, "CortexRight, but"),
        (save(Y[SCANS:], "dense", "two"), "another format"),
        (save(Y[SCANS:, :20], "gifti", "two"), "20 vertices"),
        ("cut.gii", r"cut\.gii cannot be read"),
    ):
        with pytest.raises(ValueError, match=message):
            fb.neuro.cv_lme_maps([left, other], models(X), "out")


@pytest.mark.slow
def test_real_surfaces_and_regions(data_folder, tmp_path, rng):
    for pattern, scans, count in (
        ("pyhrf_localizer/*tiny_bold.gii", 128, 63),
        ("rest_lemon_surface/*.gii", 652, 2562 - 221),
        ("alice_roi/10mm/s18*", 362, 6),
    ):
        run, design = next(data_folder.glob(pattern)), rng.normal(size=scans)
        maps = fb.neuro.cv_lme_maps(run, {"m": design}, tmp_path, overwrite=True)
        assert np.isfinite(flat(maps.files[0])).sum() == count
    for path in data_folder.glob("gifti_cifti/*tseries.nii"):
        image = open_image(path, "")
        close(list(image.each_volume()), nib.load(path).get_fdata(), 0)


def test_a_run_of_3d_files(data):
    Y, X = data
    stored = np.empty(Y.shape)
    for at, scan in enumerate(Y):
        (image := nib.Nifti1Pair.from_image(volume(scan))).set_data_dtype(
            np.int16
        )  # scaled one by one
        image.to_filename(path := f"run{at // SCANS}_f{at % SCANS + 1}.img")
        stored[at] = flat(path)
    tables = []
    for name, designs in models(X).items():
        tables += ["--model", name, f"{name}0.csv", f"{name}1.csv"]
        for design, path in zip(designs, tables[-2:], strict=True):
            design.to_csv(path, index=False)
    globbed = [sorted(map(str, Path().glob(f"run{run}*"))) for run in "01"]
    command = ["cvlme", *tables, "--noise", "iid", "--overwrite", "--out", "out"]
    for runs in (
        ["--bold", "run0*.img", "run1*.img"],
        ["--series", *globbed[0], "--series", *globbed[1]],
    ):
        assert main([*command, *runs]) == 0
        close([flat(f"out/{name}_cvlme.nii.gz") for name in ("a", "ab")], expected(stored, X), 1e-9)
    volume(Y[0]).to_filename("run0_mean.nii")
    with pytest.raises(ValueError, match="not to be scans of one series"):
        fb.neuro.cv_lme_maps(["run0*", "run1*"], models(X), "other")


def test_a_stack_of_subjects_and_fixed_effects(data, rng):
    lme = rng.normal(-300, 2, (5, 3, 24))
    for model in range(3):
        volume(lme[:, model]).to_filename(f"m{model}.nii.gz")
    stacks = {"a": "m0.nii.gz", "b": ["m1.nii.gz"], "c": [volume(lme[0, 2]), volume(lme[1:, 2])]}
    fb.neuro.group_maps(stacks, "out", ffx=True)
    close(flat("out/c_alpha.nii.gz"), fb.group.rfx(lme).alpha[2], 0)
    close(flat("out/b_ffx_probability.nii.gz"), special.softmax(lme.sum(axis=0), axis=0)[1])
    fb.neuro.group_maps(
        stacks, "out", ffx=True, families={"x": ["c"], "y": ["a", "b"]}, overwrite=True
    )
    close(flat("out/y_ffx_log_evidence.nii.gz"), special.logsumexp(lme.sum(axis=0)[:2], 0, 0.5))


def test_atlas_and_searchlight(data):
    Y, X = data
    runs, labels = [volume(half) for half in np.split(Y, 2)], np.arange(24, dtype=np.int16) // 6 * 5
    volume(labels).to_filename("atlas.nii.gz")
    Path("atlas.tsv").write_text("index\tname\n5\tfive\n10\t=ten\n")
    maps = fb.neuro.cv_lme_maps(runs, models(X), "regions", atlas="atlas.nii.gz", noise=0.2)
    options = {"function": fb.mglm.cv_lme, "cov": fb.AR1(0.2)}
    scores = expected(Y, X, regions=[labels == size for size in (5, 10, 15)], **options)
    close(flat(maps.files[1]), np.repeat([np.nan, *scores[1]], 6), 1e-8)
    table = pd.read_csv("regions/regions.tsv", sep="\t")
    assert table.name.tolist() == ["five", "'=ten", "15"]
    close(table[["a", "ab"]].T, scores, 1e-8)
    places = np.column_stack(np.unravel_index(range(24), GRID, order="F")) * [2, 2, 3]
    spheres = np.linalg.norm(places[:, None] - places, axis=2) <= 3
    maps = fb.neuro.cv_lme_maps(runs, models(X), "spheres", searchlight=3, noise=0.2)
    close(list(map(flat, maps.files)), expected(Y, X, regions=list(spheres), **options), 1e-8)
    with pytest.raises(ValueError, match="differ in regions"):
        fb.neuro.group_maps({"a": ["regions/a_cvlme.nii.gz"], "ab": maps.files[1:]}, "group")
    short = {"runs": [volume(Y[:20]), volume(Y[20:40])], "models": {"a": [X[:20], X[20:40]]}}
    with pytest.raises(ValueError, match="support at most 17"):
        fb.neuro.cv_lme_maps(*short.values(), "no", searchlight=50)
    maps = fb.neuro.cv_lme_maps(*short.values(), "some", atlas=volume(np.int16([1] * 18 + [2] * 6)))
    assert np.isnan(flat(maps.files[0])).sum() == 18 and "['1'] have more" in str(
        maps.record["notes"]
    )


def test_probabilities_and_averages_against_statsmodels(data, rng):
    (Y, X), confound = data, rng.normal(size=2 * SCANS)
    runs, kept = [volume(half) for half in np.split(Y, 2)], np.arange(SCANS) != 7
    options = {"nuisance": np.split(confound, 2), "noise": "voxel", "sample_masks": [kept, kept]}
    fb.neuro.cv_lme_maps(
        runs, models(X), "out", average=["b", "a"], probabilities=True, log_bf="a", **options
    )
    log_bf, share, rho = (
        flat(f"out/{name}.nii.gz") for name in ("ab_log_bf", "ab_probability", "ar1")
    )
    close(log_bf, flat("out/ab_cvlme.nii.gz") - flat("out/a_cvlme.nii.gz"), 0)
    close(share, special.expit(log_bf))
    rows, lags = np.tile(kept, 2), linalg.toeplitz(range(SCANS))[kept][:, kept]
    nuisance = linalg.block_diag(
        *(np.column_stack([np.ones(SCANS), table]) for table in options["nuisance"])
    )
    for voxel in range(0, 24, 5):
        V = np.kron(np.eye(2), rho[voxel] ** lags)
        small, large = (
            GLS(Y[rows, voxel], np.column_stack([design, nuisance])[rows], V).fit().params
            for design in (X.a, X)
        )
        close(flat("out/b_average.nii.gz")[voxel], share[voxel] * large[1])
        close(
            flat("out/a_average.nii.gz")[voxel],
            share[voxel] * large[0] + (1 - share[voxel]) * small[0],
        )
    with pytest.raises(ValueError, match="no map of evidence"):
        fb.neuro.group_maps({"a": "out/a_cvlme.nii.gz", "ab": "out/ab_log_bf.nii.gz"}, "no")
    mixed = fb.neuro.group_maps({"a": "out/a_cvlme.nii.gz", "ab": volume(log_bf)}, "mixed")
    assert "different tools" in str(mixed.record["notes"])
    maps = fb.neuro.cv_lme_maps(runs, models(X.assign(b=2 * X.a)), "twice", average="a")
    assert np.isnan(flat(maps.files[-1])).all() and "cannot tell 'a'" in str(maps.record["notes"])
    with pytest.raises(ValueError, match=r"there are \['a', 'b'"):
        fb.neuro.cv_lme_maps(runs, models(X), "no", average="aa")


@pytest.mark.slow
def test_clusters_are_thresholded_and_ranked_beyond_certainty(tmp_path, rng):
    lme = rng.normal(-500, 0.01, (2, 12, 3, 3, 30))
    lme[0, :2, :, :2] += 20
    lme[0, 10, 1, 1] += 30
    lme[1, 5:7, :, :2] += 40
    lme[1, 6, 2, 1] += 5
    maps = {name: nib.Nifti1Image(values, AFFINE) for name, values in zip("ab", lme, strict=True)}
    fb.neuro.group_maps(maps, tmp_path, min_cluster=2, method="auto", report=True)
    table = pd.read_csv(tmp_path / "clusters.tsv", sep="\t")
    assert (table.model.tolist(), table.voxels.tolist()) == (["b", "a"], [12, 12])
    close(table.total_log_bf, [485, 240], 0.2)
    close(table.loc[0, "centre_x":"peak_z"].astype(float), [11, 2, 1.5, 12, 4, 3])
    assert np.bincount(flat(tmp_path / "thresholded_model.nii.gz").astype(int)).tolist() == [
        84,
        12,
        12,
    ]
    assert "at least 2 voxels" in (tmp_path / "report.html").read_text()


def test_a_model_named_baseline_has_maps_that_are_no_evidence(rng, tmp_path):
    runs = [nib.Nifti1Image(rng.normal(size=(2, 2, 2, 40)), np.eye(4)) for _ in range(2)]
    models = {name: list(rng.normal(size=(2, 40))) for name in ("baseline", "baseline_1")}
    fb.neuro.cv_lme_maps(runs, models, tmp_path / "out", probabilities=True)
    for name in models:
        maps = {
            "a": tmp_path / "out/baseline_cvlme.nii.gz",
            "b": tmp_path / f"out/{name}_probability.nii.gz",
        }
        with pytest.raises(ValueError, match="no map of evidence"):
            fb.neuro.group_maps(maps, tmp_path / "group")


def test_subjects_in_folders_of_one_name_are_told_apart(rng, tmp_path):
    models = {name: list(rng.normal(size=(2, 40))) for name in "ab"}
    folders = [tmp_path / f"sub-{number}/cvlme" for number in (1, 2)]
    for folder in folders:
        runs = [nib.Nifti1Image(rng.normal(size=(2, 2, 2, 40)), np.eye(4)) for _ in range(2)]
        fb.neuro.cv_lme_maps(runs, models, folder)
    maps = {name: [folder / f"{name}_cvlme.nii.gz" for folder in folders] for name in models}
    fb.neuro.group_maps(maps, tmp_path / "group", report=True)
    assert ">sub-2/cvlme<" in (tmp_path / "group/report.html").read_text("utf-8")
