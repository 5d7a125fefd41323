"""The baseline, corrected maps and effects, from files to the report."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2.cifti2_axes import BrainModelAxis, ScalarAxis
from scipy import special

import fastbms as fb
from fastbms.cli import main

from ..support import Page, close
from .small_study import MODELS, write_study

SUBJECTS, SCANS, GRID = 12, 40, (6, 5, 4)
X = np.random.default_rng(0).normal(size=(3, 2 * SCANS))
CUE, GAIN, MOTION = X
DESIGNS = {"small": {"cue": CUE}, "large": {"cue": CUE, "gain": GAIN}}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(path):
    return nib.load(path).get_fdata()


def table(path):
    return pd.read_csv(path, sep="\t")


def first_level(Y, out, designs=DESIGNS, **options):
    runs = [nib.Nifti1Image(run, np.diag([2.0, 2, 2, 1])) for run in np.split(Y, 2, axis=-1)]
    frames = {name: pd.DataFrame(columns, range(2 * SCANS)) for name, columns in designs.items()}
    models = {name: [frame[:SCANS], frame[SCANS:]] for name, frame in frames.items()}
    return fb.neuro.cv_lme_maps(runs, models, out, **{"noise": "iid", "baseline": True} | options)


def cv_lme(Y, *columns, **options):
    design = np.reshape(columns, (-1, 2 * SCANS)).T
    return fb.glm.cv_lme(np.moveaxis(Y, -1, 0), design, nuisance=np.ones(2 * SCANS), **options)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """The gain has a strong effect in one corner, and a weak one in the far slab."""
    folder, rng = tmp_path_factory.mktemp("cohort"), np.random.default_rng(1)
    for subject in range(SUBJECTS):
        Y = rng.normal(size=(*GRID, 2 * SCANS))
        Y[:2, :2, :3] += CUE + GAIN
        Y[4:] += CUE - 0.1 * GAIN
        first_level(Y, folder / f"sub-{subject:02}", DESIGNS | {"none": {}}, average=["gain"])
    return folder


def paths(folder, name):
    return sorted(map(str, Path(folder).glob(f"sub-*/{name}.nii.gz")))


def models_of(folder, names=DESIGNS):
    return {name: paths(folder, f"{name}_cvlme") for name in names}


def test_the_baseline_has_the_nuisance_and_each_set_of_confounds(rng):
    Y = rng.normal(size=(*GRID, 2 * SCANS)) + MOTION
    maps = first_level(Y, "plain", {"baseline": {"cue": CUE}}, noise="voxel", probabilities=True)
    close(values("plain/baseline.nii.gz"), cv_lme(Y, cov=fb.AR1(values("plain/ar1.nii.gz"))))
    assert maps.record["results"]["spare_scans"] == 2 * SCANS - 2
    assert (values("plain/baseline_probability.nii.gz") == 1).all()
    designs = {name: columns | {"motion": MOTION} for name, columns in DESIGNS.items()} | {"x": {}}
    maps = first_level(Y, "own", designs, per_run_columns="motion")
    by_run = np.repeat(np.eye(2), SCANS, axis=1) * MOTION
    both = [cv_lme(Y), cv_lme(Y, *by_run, unseen="unit-information")]
    close(values("own/baseline.nii.gz"), special.logsumexp(both, axis=0) - np.log(2))
    assert "the baseline has them too" in str(maps.record["notes"])


@pytest.mark.slow
def test_the_command_gives_the_array_function_s_maps(cohort, capsys):
    models, baseline = models_of(cohort), paths(cohort, "baseline")
    listed = [word for name in models for word in ("--model", name, *models[name])]
    options = ["--permutations", "199", "--seed", "3", "--report", "--out", "out"]
    assert main(["group", *listed, "--baseline", *baseline, *options]) == 0
    lme = np.array([list(map(values, maps)) for maps in (*models.values(), baseline)]).swapaxes(
        0, 1
    )
    test = fb.group.cluster_test(lme[:, :2], baseline=lme[:, 2], permutations=199, rng=3)
    close([values(f"out/{name}_cluster_p.nii.gz") for name in models], test.p)
    close(labels := values("out/corrected_model.nii.gz"), test.winner() + 1)
    assert (labels[:2, :2, :3] == 2).all() and not labels[2:4].any()
    winners = np.where(labels > 0, labels, values("out/selected_model.nii.gz"))
    lead = np.where(winners == 1, lme[:, 0], lme[:, 1]) - lme[:, 2]
    close(explained := values("out/explained_variance.nii.gz"), (1 - np.exp(-lead / 39)).mean(0))
    close(explained[4:].mean(), CUE.var() / (1 + CUE.var()), 0.04)
    first = table("out/findings.tsv").iloc[0]
    assert (first.model, first.voxels, first.p, first.centre_z) == ("large", 12, 0.005, 2)
    unbeaten = f"in {np.count_nonzero(~test.beats_baseline)} of 120 voxels"
    assert unbeaten in capsys.readouterr().out and unbeaten in Page(Path("out/report.html")).text

    weights = np.array(list(map(values, paths(cohort, "gain_average"))))
    close(values("out/gain_mean.nii.gz"), weights.mean(axis=0))
    twin = fb.reference.group.effect_test(weights, permutations=199, rng=3, nan_policy="omit")
    close(values("out/gain_effect_p.nii.gz"), twin.p)
    effects = table("out/effects.tsv").set_index("sign").voxels_winner_lacks_it
    assert effects["positive"] == 0 and effects["negative"] > 5
    text = Page(Path("out/report.html")).text
    assert "small lacks gain" in text and "whose effect is there" in text
    assert "also averaged over ['none']" in text and "may only stand in" not in text

    plain = fb.neuro.group_maps(models, "plain", report=True)
    for path in (path for path in plain.files if path.suffix in (".gz", ".tsv")):
        assert path.read_bytes() == Path("out", path.name).read_bytes()
    text = Page(Path("plain/report.html")).text
    assert not list(Path("plain").glob("*corrected*")) and "Maps were thresholded" in text
    assert "were not corrected for the number of voxels" in text and "seldom" not in text


@pytest.mark.slow
def test_a_model_that_is_the_baseline_cannot_win(cohort):
    models = models_of(cohort, ["none", *DESIGNS])
    fb.neuro.group_maps(models, "own", baseline=models["none"], permutations=99)
    given = {"baseline": paths(cohort, "baseline"), "permutations": 99}
    fb.neuro.group_maps(models_of(cohort), "apart", **given)
    for name in "large_cluster_p", "small_cluster_p":
        close(values(f"own/{name}.nii.gz"), values(f"apart/{name}.nii.gz"))
    assert (values("own/none_cluster_p.nii.gz") == 1).all()
    families = {"nothing": ["none"], "task": ["small", "large"]}
    options = {"baseline": models["none"], "families": families, "report": True}
    maps = fb.neuro.group_maps(models, "families", **options)
    assert maps.record["settings"]["permutations"] == 5000
    assert table("families/findings.tsv")[["model", "voxels"]].values.tolist() == [
        ["task", 40],
        ["task", 12],
    ]
    text = Page(Path("families/report.html")).text
    assert (
        "The families were nothing: none; task: small, large." in text and "lacks gain" not in text
    )


@pytest.mark.slow
def test_without_a_baseline_or_with_few_subjects_it_says_so(cohort):
    models = {name: maps[:6] for name, maps in models_of(cohort).items()}
    fb.neuro.group_maps(models, "out", permutations=19, report=True)
    text = Page(Path("out/report.html")).text
    assert "There is no baseline" in text and "There are too few subjects (6)" in text
    assert text.count("too few subjects") == 1 and table("out/findings.tsv").empty
    assert not Path("out/explained_variance.nii.gz").exists()


def test_refusals(cohort, rng):
    models, baseline = models_of(cohort), paths(cohort, "baseline")
    first_level(rng.normal(size=(*GRID, 2 * SCANS)), "sub-00")
    many = {f"m{at}": nib.Nifti1Image(rng.normal(size=(*GRID, 8)), np.eye(4)) for at in range(13)}
    for given, options, message in (
        (models, {"baseline": baseline[1:]}, "the baseline has 11"),
        (models, {"baseline": baseline[::-1]}, "paired wrongly"),
        (models, {"baseline": ["sub-00/baseline.nii.gz", *baseline[1:]]}, "differ in runs"),
        (models, {"baseline": paths(cohort, "gain_average")}, "no map of evidence"),
        (models, {"baseline": baseline, "conditions": [*"ab"] * 6}, "one condition at a time"),
        (models, {"baseline": models["large"]}, r"has the regressors \['cue', 'gain'\]"),
        (models, {"permutations": 18}, "at least 19"),
        (models, {"mesh": mesh(5)}, "for the vertices of a surface"),
        (many, {"permutations": 99}, "at most 12 models; there are 13. Compare families"),
    ):
        with pytest.raises(ValueError, match=message):
            fb.neuro.group_maps(given, "out", **options)
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_weight_that_stands_in_for_the_winner_s_raises_no_alarm(rng):
    designs = {"merged": {"both": CUE + GAIN}, "each": {"cue": CUE, "gain": GAIN}}
    for subject in range(SUBJECTS):
        Y = rng.normal(size=(*GRID, 2 * SCANS)) + CUE + GAIN
        first_level(Y, f"sub-{subject:02}", designs, average="gain")
    models, options = models_of(".", designs), {"permutations": 99, "report": True}
    fb.neuro.group_maps(models, "out", **options)
    text = Page(Path("out/report.html")).text
    assert "with gain lack its both" in text and "whose effect is there" not in text
    for path in (path for maps in models.values() for path in maps):
        nib.Nifti1Image(values(path)[::-1], nib.load(path).affine).to_filename(path)
    maps = fb.neuro.group_maps(models, "moved", ignore_records=True, **options)
    assert "['gain'] were not tested" in str(maps.record["notes"])
    assert not Path("moved/effects.tsv").exists()


def test_the_regions_of_an_atlas_are_tested_as_wholes(rng):
    labels = np.ones(GRID, np.int16).cumsum(axis=0, dtype=np.int16)
    atlas = nib.Nifti1Image(labels * (np.indices(GRID)[1] == 0), np.diag([2.0, 2, 2, 1]))
    for subject in range(8):
        Y = rng.normal(size=(*GRID, 2 * SCANS))
        Y[1:3] += GAIN
        first_level(Y, f"sub-{subject}", atlas=atlas)
    assert list(table("sub-0/regions.tsv"))[3:] == list(DESIGNS)
    fb.neuro.group_maps(models_of("."), "out", baseline=paths(".", "baseline"), atlas=atlas)
    found = table("out/findings.tsv")
    assert sorted(found.peak_region) == [2, 3] and found.voxels.tolist() == [4, 4]
    assert table("out/regions.tsv").voxels_corrected.sum() == 8


def mesh(count, side=None):
    """A strip that runs through the even vertices, and then through the odd ones."""
    order = np.argsort(np.arange(count) % 2, kind="stable")
    triangles = np.column_stack([order[:-2], order[1:-1], order[2:]]).astype(np.int32)
    points = np.random.default_rng(0).normal(size=(count, 3)).astype(np.float32)
    meta = {"AnatomicalStructurePrimary": side} if side else {}
    arrays = [nib.gifti.GiftiDataArray(points, "pointset", meta=meta)]
    return nib.GiftiImage(darrays=[*arrays, nib.gifti.GiftiDataArray(triangles, "triangle")])


def flat_evidence(rng, count, planted):
    lme = rng.normal(size=(2, SUBJECTS, count)) - 100
    lme[1][:, planted] += 12
    return lme


def test_gifti_with_a_mesh(rng):
    lme, listed = flat_evidence(rng, 30, [2, 4, 6, 8, 21]), np.arange(30, dtype=np.int32) + 4

    def image(row):
        arrays = [nib.gifti.GiftiDataArray(listed, "node index")]
        arrays.append(nib.gifti.GiftiDataArray(row.astype(np.float32)))
        meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexLeft")
        return nib.GiftiImage(darrays=arrays, meta=meta)

    models = {name: list(map(image, rows)) for name, rows in zip("ab", lme, strict=True)}
    nib.freesurfer.write_geometry("lh.inflated", *mesh(40).agg_data())
    fb.neuro.group_maps(models, "out", mesh="lh.inflated", permutations=199, report=True)
    found = table("out/findings.tsv")
    assert found.voxels[0] == 4 and found.peak_vertex[0] in (6, 8, 10, 12)
    assert "CortexLeft, vertex" in Page(Path("out/report.html")).text
    maps = fb.neuro.group_maps(models, "bare", permutations=199)
    assert "no mesh for CortexLeft" in str(maps.record["notes"])
    assert set(table("bare/findings.tsv").voxels) == {1}
    mesh(40).to_filename("sub-01_hemi-R_midthickness.surf.gii")
    Path("cut.surf.gii").write_bytes(mesh(40).to_bytes()[:300])
    for given, message in (
        (mesh(20), "has 20 vertices, but .* at least 34"),
        ("sub-01_hemi-R_midthickness.surf.gii", "is of CortexRight"),
        ([mesh(40), mesh(40)], "has no place"),
        (models["a"][0], "is no mesh"),
        ("cut.surf.gii", "cannot be read"),
    ):
        with pytest.raises(ValueError, match=message):
            fb.neuro.group_maps(models, "never", mesh=given)


def test_cifti_with_meshes_and_voxels(rng):
    left = BrainModelAxis.from_surface(np.arange(20), 20, "CortexLeft")
    right = BrainModelAxis.from_surface(np.arange(2, 24), 24, "CortexRight")
    cube = BrainModelAxis.from_mask(np.ones((2, 2, 2)), "ThalamusLeft", np.diag([2.0, 2, 2, 1]))
    axes = ScalarAxis(["lme"]), left + right + cube
    lme = flat_evidence(rng, 50, [15, 17, 19, 20, 22, 24, 26, 42, 45])
    models = {
        name: [nib.Cifti2Image(row[None], axes) for row in rows]
        for name, rows in zip("ab", lme, strict=True)
    }
    meshes = [mesh(24, "CortexRight"), mesh(20)]
    fb.neuro.group_maps(models, "out", mesh=meshes, permutations=199, report=True)
    found = table("out/findings.tsv").set_index("structure")
    assert found.voxels.to_dict() == {"CortexRight": 4, "CortexLeft": 3, "ThalamusLeft": 2}
    assert (
        found.peak_x.notna().tolist() == found.peak_vertex.isna().tolist() == [False, False, True]
    )


def test_tables_of_regions(rng):
    lme = flat_evidence(rng, 3, [1, 2])
    for (model, subject), row in zip(np.ndindex(lme.shape[:2]), lme.reshape(-1, 3), strict=True):
        frame = pd.DataFrame({"region": ["V1", "=V2", "V3"], "value": row})
        frame.to_csv(f"{model}_{subject:02}.tsv", sep="\t", index=False)
    models = {name: sorted(Path().glob(f"{at}_*.tsv")) for at, name in enumerate("ab")}
    fb.neuro.group_maps(models, "out", permutations=199)
    assert sorted(table("out/findings.tsv").peak_region) == ["'=V2", "V3"]
    assert table("out/corrected_model.tsv").value.tolist() == [0, 2, 2]


@pytest.mark.slow
def test_a_study_on_fsaverage5_has_its_mesh_unless_a_key_names_one():
    study = write_study(Path.cwd(), keys="space = 'fsaverage5'", subjects=2, scans=40)
    for path in Path("prep").rglob("*.nii"):
        series = nib.load(path).get_fdata(dtype=np.float32).reshape(8, -1)
        path.unlink()
        if "bold" in path.name:
            scans = [nib.gifti.GiftiDataArray(np.resize(scan, 10_242)) for scan in series.T]
            name = str(path).partition("_space")[0] + "_hemi-R_space-fsaverage5_bold.func.gii"
            nib.GiftiImage(darrays=scans).to_filename(name)
    report = fb.neuro.run_study(study)
    assert "infl_right" in report.group.record["inputs"]["mesh"][0]["path"]
    assert "10,242 vertices of CortexRight alone" in Page(report.report).text
    mesh(9).to_filename("small.surf.gii")
    study.write_text("mesh = 'small.surf.gii'\n" + study.read_text())
    assert "small.surf.gii has 9 vertices" in fb.neuro.describe_study(study)


@pytest.mark.slow
def test_a_study_past_the_limit_goes_on_and_says_so():
    more = "".join(f"[models.m{at}]\nconditions = {{ x{at} = 'face' }}\n" for at in range(11))
    study = write_study(Path.cwd(), keys="average = 'cue'", models=MODELS + more, subjects=2)
    cause = "there is no corrected map: the cluster test compares each pair"
    assert cause in fb.neuro.describe_study(study)
    report = fb.neuro.run_study(study)
    assert not report.failed and cause in Page(report.report).text
    written = {path.name for path in report.group.files}
    assert "cue_mean.nii.gz" in written and "corrected_model.nii.gz" not in written
    study.write_text(study.read_text().rpartition("[models")[0])
    assert cause not in fb.neuro.describe_study(study)
    assert not fb.neuro.run_study(study, overwrite=True).failed
    record = json.loads(Path("out/group/group.json").read_text())
    assert record["inputs"]["baseline"] == record["inputs"]["models"]["none"]
    assert "corrected_model.nii.gz" in record["outputs"] and not list(Path().glob("out/*/base*"))
