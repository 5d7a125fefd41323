"""Ordinary designs, masks and files that could make the first level name the wrong model."""

import gzip
import json
import os
import pickle
import shutil
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import signal
from scipy.io import savemat

import fastbms as fb
from fastbms.cli import main

from ..support import close

GRID, SCANS, AFFINE = (5, 4, 4), 60, np.diag([3.0, 3, 3, 1])


def image(data, tr=2.0, kind=nib.Nifti1Image):
    made = kind(np.asarray(data, np.float32), AFFINE)
    made.header.set_zooms((3, 3, 3, tr)[: made.ndim])
    return made


def design(drift=None, **onsets):
    rows = [(onset, 2.0, name) for name, times in onsets.items() for onset in times]
    events = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])
    return make_first_level_design_matrix(
        2.0 * np.arange(SCANS), events, drift_model=drift, high_pass=0.02, drift_order=2
    )


class Study:
    """Three simulated runs, in which the model "two" is true."""

    def __init__(self, rng):
        self.onsets = [rng.permutation(np.arange(4.0, 100, 8)).reshape(2, -1) for _ in range(3)]
        self.two = [design(A=a, B=b)[["A", "B"]] for a, b in self.onsets]
        self.one = [frame.sum(axis=1).to_frame("all") for frame in self.two]
        self.Y = [
            rng.normal(100 + frame.to_numpy() @ [1, 4], 1, (*GRID, SCANS)) for frame in self.two
        ]
        self.notes = self.record = None

    def run(self, bold=None, models=None, **options):
        bold = [
            image(series) if isinstance(series, np.ndarray) else series for series in bold or self.Y
        ]
        models = models or {"one": self.one, "two": self.two}
        maps = fb.neuro.cv_lme_maps(bold, models, "out", overwrite=True, **options)
        self.record, self.notes = maps.record, " | ".join(maps.record["notes"])
        return np.array([nib.load(path).get_fdata() for path in maps.files])

    def saved(self, pattern="run-{}_bold.nii", tr=2.0, numbers=(1, 2, 3)):
        paths = [pattern.format(number) for number in numbers]
        for path, data in zip(paths, self.Y, strict=True):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            image(data, tr).to_filename(path)
        return paths


def tables(frames, pattern="run-{}.tsv", numbers=(1, 2, 3), **options):
    paths = [pattern.format(number) for number in numbers]
    for path, frame in zip(paths, frames, strict=True):
        frame.to_csv(path, **{"sep": "\t", "index": False, "na_rep": "n/a"} | options)
    return paths


@pytest.fixture
def study(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Study(rng)


def test_a_clean_study_has_no_notes(study):
    mask = image(np.ones(GRID))
    study.run(study.saved(), {"two": tables(study.two, index=True)}, mask=mask, high_pass=50)
    assert study.notes == ""


@pytest.mark.parametrize(
    ("bold", "designs", "numbers", "message"),
    [
        ("run-{}_bold.nii", "run-{:02}.tsv", (1, 2, 10), r"\(run-10\) stands against"),
        ("scan{}.nii", "design{:02}.tsv", (1, 2, 10), r"\(number 10\) stands against"),
        ("sub-01/{}.nii", "sub-02_{}.tsv", (1, 10, 2), r"\(sub-01\) stands against"),
        ("ses-a_{}.nii", "ses-b_{}.tsv", (1, 10, 2), r"\(ses-a\)"),
        ("task-a_{}.nii", "task-b_{}.tsv", (1, 10, 2), r"\(task-a\)"),
        ("sub-{}_bold.nii", "{}.tsv", (1, 10, 2), "runs of different subjects"),
        ("run-1_desc-v{}_bold.nii", "{}.tsv", (1, 10, 2), "versions of one run"),
    ],
)
def test_labels_must_agree(study, bold, designs, numbers, message):
    arguments = study.saved(bold, numbers=(1, 10, 2)), {"two": tables(study.two, designs, numbers)}
    for given in arguments[0], [nib.load(path) for path in arguments[0]]:
        with pytest.raises(ValueError, match=f"{message}.*pass ignore_labels=True"):
            study.run(given, arguments[1])
    close(study.run(*arguments, ignore_labels=True), study.run(None, {"two": study.two}))


def test_labels_that_only_look_different(study):
    models = {"task-only": tables(study.two, "task-only_run-{:02}.tsv")}
    study.run(study.saved("run-7/sub-1_task-bet_run-{}_bold.nii"), models)
    assert study.notes == ""


@pytest.mark.parametrize("form", ["frames", "rounded", "bare", "polynomial"])
def test_drifts_that_all_designs_have_are_nuisance(study, form):
    kind = "polynomial" if form == "polynomial" else "cosine"
    full = [design(kind, A=a, B=b) for a, b in study.onsets]
    drifts = [frame.drop(columns=["A", "B"]) for frame in full]
    expected = study.run(nuisance=drifts)
    models = {"one": [a.join(b) for a, b in zip(study.one, drifts, strict=True)], "two": full}
    options = {}
    if form == "rounded":  # the filter's own cosines then differ from these by rounding alone
        models = {
            m: tables(by_model, m + "{}.tsv", float_format="%.6f") for m, by_model in models.items()
        }
        options = {"high_pass": 0.02}
    if form == "bare":
        models = {name: [frame.to_numpy() for frame in frames] for name, frames in models.items()}
    close(study.run(None, models, **options), expected, 1e-3 if options else 1e-9)
    assert "drifts" in study.notes and len(study.record["notes"]) == 1


def test_confounds_can_have_their_own_weights_in_each_run(study, rng):
    index = study.two[0].index
    by_run = [
        pd.DataFrame(rng.normal(size=(SCANS, k)), index).add_prefix("a_comp_cor_0")
        for k in (3, 4, 2)
    ]
    Y = [
        y + rng.normal(0, 2, (*GRID, c.shape[1])) @ c.to_numpy().T
        for y, c in zip(study.Y, by_run, strict=True)
    ]
    models = {
        "none": study.two,
        "compcor": [d.join(c) for d, c in zip(study.two, by_run, strict=True)],
    }
    study.run(Y, models)
    assert "--per-run-columns 'a_comp_cor_*'" in study.notes
    found = study.run(Y, models, per_run_columns=["a_comp_cor_*"])
    assert study.notes == "" and (found[1] > found[0]).all()
    models["compcor"] = [study.two[r].join(by_run[r].add_suffix(f"_{r}")) for r in range(3)]
    close(found, study.run(Y, models))
    with pytest.raises(ValueError, match="matches no column of any design"):
        study.run(per_run_columns=["a_comp*"])


@pytest.mark.parametrize(
    "sidecar", ["sub-1/func/sub-1_task-a_run-{}_bold.json", "task-a_bold.json"]
)
def test_the_sidecar_gives_the_repetition_time(study, sidecar):
    expected, bold = (
        study.run(high_pass=40),
        study.saved("sub-1/func/sub-1_task-a_run-{}_bold.nii.gz", 1.5),
    )
    with pytest.raises(ValueError, match=r"a row every 2 s.*with tr="):
        study.run(bold, high_pass=40)
    Path("dataset_description.json").write_text("{}")
    Path("task-b_bold.json").write_text('{"RepetitionTime": 3}')
    for run in 1, 2, 3:
        Path(sidecar.format(run)).write_text('{"RepetitionTime": 2}')
    close(study.run(bold, high_pass=40), expected)
    assert "2 s, was used; the headers state 1.5 s" in study.notes


def test_units_of_time(study):
    expected = study.run(high_pass=40)
    close(study.run([image(y, 2000, nib.MGHImage) for y in study.Y], high_pass=40), expected)
    runs = [image(y) for y in study.Y]
    runs[1].header.set_xyzt_units("mm", "hz")
    with pytest.raises(ValueError, match="run 2 states no usable repetition time"):
        study.run(runs, high_pass=40)


def test_masks(study):
    inside = np.zeros(GRID)
    inside[1:4, 1:3] = 1
    expected = study.run(mask=image(inside))
    close(study.run(mask=image(np.where(inside, 1 - 1e-7, -1e-16))), expected)
    assert "count as outside" in study.notes and "graded" not in study.notes
    study.run(mask=(graded := image(0.1 + 0.8 * inside)))
    assert "--mask-threshold" in study.notes
    close(study.run(mask=graded, mask_threshold=0.5), expected)
    halved = AFFINE @ nib.affines.from_matvec(np.eye(3) / 2, np.full(3, -0.25))
    fine = nib.Nifti1Image(np.kron(inside, np.ones((2, 2, 2))), halved)
    for mask in fine, image(inside).as_reoriented([[0, -1], [1, 1], [2, 1]]):
        with pytest.raises(ValueError, match="pass resample_mask=True"):
            study.run(mask=mask)
        close(study.run(mask=mask, resample_mask=True), expected)


def test_air_does_not_dilute_the_noise_estimate(study, rng):
    head = np.zeros(GRID)
    head[1:3] = 1
    smooth = signal.lfilter([1], [1, -0.5], rng.normal(size=(3, *GRID, SCANS)))
    Y = list(np.where(head[..., None], 100 + smooth, rng.rayleigh(2, smooth.shape)))
    expected = study.run(Y, mask=image(head))
    close(study.run(Y)[:, 1:3], expected[:, 1:3])
    assert "48 dark voxels" in study.notes and study.record["results"]["voxels"] == 80
    for level in 0, rng.uniform(30, 120, (*GRID, 1)):  # centred data, and a bias field
        study.run(list(level + smooth))
        assert study.notes == ""


@pytest.mark.parametrize("baseline", [0, 100])
def test_runs_of_another_gain(study, baseline):
    Y = [y - y.mean(axis=-1, keepdims=True) + baseline for y in study.Y]
    louder = [10 * Y[0], *Y[1:]]
    study.run(louder)
    assert "run 1 varies" in study.notes and "--scale-runs" in study.notes
    close(study.run(louder, scale_runs=True), study.run(Y, scale_runs=True), 1e-3)
    assert study.notes == ""


@pytest.mark.parametrize("lead", [0.5, 1])
def test_an_event_too_late_to_show_is_absent(study, lead):
    first = study.two[0].join(design(err=[9.0, 41, 73]).err)
    late = study.two[1].join(design(err=[2 * (SCANS - 1) - lead]).err)
    expected = study.run(None, {"m": [first, *study.two[1:]]}, noise="iid")
    close(study.run(None, {"m": [first, late, study.two[2]]}, noise="iid"), expected)
    assert "['err'] hardly vary in run 2" in study.notes


@pytest.mark.parametrize("form", ["%e", "%g", "%.4f", "%.12g", "float32"])
def test_rank_is_judged_at_the_saved_precision(study, form):
    def saved(frames, name):
        if form == "float32":
            return [frame.astype("f4") for frame in frames]
        return tables(frames, name + "{}.tsv", float_format=form)

    redundant = saved([frame.assign(both=frame.A + frame.B / 3) for frame in study.two], "same")
    found = study.run(None, {"two": saved(study.two, "two"), "same": redundant})
    close(found[1], found[0])
    real = [frame.assign(both=frame.A + frame.B / 3 + 1e-2 * frame.A**2) for frame in study.two]
    found = study.run(None, {"exact": real, "saved": saved(real, "real")})
    assert "left out" not in study.notes and np.abs(found[1] - found[0]).max() < 2


@pytest.mark.parametrize("digits", [5, 17])
def test_advice_for_collinear_training_columns_can_be_followed(study, rng, digits):
    a, b = study.two[:2]
    frames = [a.assign(AxP=3 * a.A), b.assign(AxP=b.A * rng.uniform(1, 5, SCANS))]
    paths = tables(frames, numbers=(1, 2), float_format=f"%.{digits}g")
    command = ["cvlme", "--bold", *study.saved()[:2], "--model", "pm", *paths, "--out", "out"]
    with pytest.raises(ValueError, match=r"per_run_columns=\['A', 'AxP'\]$"):
        study.run(study.Y[:2], {"pm": paths})
    assert main([*command, "--per-run-columns", "A", "AxP"]) == 0
    assert np.isfinite(study.run(study.Y[:2], {"pm": [a, frames[1]]})).all()


@pytest.mark.parametrize("residue", [0, 1e-15])
def test_a_voxel_that_is_dead_in_one_run_is_nan(study, rng, residue):
    expected = study.run(noise="iid")
    study.Y[1][0], expected[:, 0] = residue * rng.normal(size=study.Y[1][0].shape), np.nan
    close(study.run(noise="iid"), expected)
    close(study.run(noise="iid", mask=image(np.ones(GRID))), expected)
    assert "16 of 80 voxels in the mask are NaN" in study.notes


def test_a_subject_without_outliers_or_a_run_without_a_table(study, rng):
    motion = [pd.DataFrame({"trans_x": rng.normal(size=SCANS)}) for _ in range(3)]
    expected = study.run(nuisance=motion)
    close(study.run(nuisance=motion, nuisance_columns=["trans_*", "motion_outlier*"]), expected)
    assert "'motion_outlier*' matches no column" in study.notes
    expected = study.run(nuisance=[0 * motion[0], *motion[1:]])
    Path("empty.txt").touch()
    for nothing in None, "empty.txt":
        close(study.run(nuisance=[nothing, *motion[1:]]), expected)
        assert "is empty" in study.notes


def test_dummy_scans_can_be_dropped(study):
    short = {
        "one": [frame.iloc[3:] for frame in study.one],
        "two": [frame.iloc[3:] for frame in study.two],
    }
    expected = study.run([y[..., 3:] for y in study.Y], short, high_pass=50)
    with pytest.raises(ValueError, match="pass drop_first=3"):
        study.run(None, short)
    for y in study.Y:
        y[..., :3] = 900, np.nan, 400
    for models in short, None:
        close(study.run(None, models, drop_first=3, high_pass=50), expected)


def test_flagged_scans_can_be_dropped(study, rng):
    flags = rng.random((3, SCANS)) < 0.2
    confounds = [
        pd.DataFrame(np.eye(SCANS)[:, flagged]).add_prefix("motion_outlier") for flagged in flags
    ]
    Y = np.moveaxis(np.concatenate(study.Y, -1), -1, 0).astype("f4")
    X, folds = [pd.concat(study.one), pd.concat(study.two)], np.where(flags, -1, [[0], [1], [2]])
    options = {"folds": folds.ravel(), "nuisance": np.ones(len(Y)), "cov": fb.AR1(0.3)}
    expected = fb.glm.cv_lme(Y, X, **options)
    close(study.run(nuisance=confounds, drop_flagged="motion_outlier*", noise=0.3), expected)
    for masks in list(~flags), [np.flatnonzero(~flagged) for flagged in flags]:
        close(study.run(sample_masks=masks, noise=0.3), expected)
    with pytest.raises(ValueError, match="cannot flag scans"):
        study.run(nuisance=study.two, drop_flagged="A")


def test_dropped_scans_do_not_bias_the_noise_estimate(study, rng):
    noise = signal.lfilter([1], [1, -0.5], rng.normal(size=(3, 12, 12, 8, SCANS + 30)))[..., 30:]
    study.run(list(noise), sample_masks=list(rng.random((3, SCANS)) > 0.3))
    close(study.record["results"]["ar1"], 0.5, 0.02)


@pytest.mark.parametrize("name", ["dvars", "std_dvars", "framewise_displacement", "rmsd"])
def test_a_leading_gap_in_a_size_is_filled_from_the_column(study, rng, name):
    given = [pd.DataFrame({name: np.r_[np.nan, rng.normal(20, 1, SCANS - 1)]}) for _ in range(3)]
    expected = study.run(nuisance=[table.fillna(table.mean()) for table in given])
    close(study.run(nuisance=tables(given)), expected)
    assert len(study.record["notes"]) == 1


@pytest.mark.parametrize("form", ["fsl", "numbers", "numbers alone", "mat", "xlsx"])
def test_more_forms_of_design(study, form):
    paths = [f"design{run}.{'xlsx' if form == 'xlsx' else 'mat'}" for run in range(3)]
    for path, frame in zip(paths, study.two, strict=True):
        if form == "fsl":
            header = f"/NumWaves\t2\n/NumPoints\t{SCANS}\n/PPheights\t\t1.2 1.3\n\n/Matrix"
            np.savetxt(path, frame, header=header, comments="", newline="\t\n")
        elif form == "mat":
            savemat(path, {"R": frame.to_numpy(), "names": np.array(["A", "B"], object)})
        elif form == "xlsx":
            frame.to_excel(path)
        elif form == "numbers":
            frame.set_axis([1, 2], axis=1).assign(constant=1.0).to_csv(path)
        else:
            frame.set_axis([10, 20], axis=1).to_csv(path, index=False)
    close(study.run(None, {"two": paths}), study.run(None, {"two": study.two}))


def test_image_objects_are_treated_as_their_paths(study):
    paths = study.saved()
    expected, inputs = study.run(paths), study.record["inputs"]
    close(study.run([nib.load(path) for path in paths]), expected, 0)
    assert study.record["inputs"] == inputs
    shutil.copy(paths[0], "copy.nii")
    for again in paths[0], "copy.nii":
        with pytest.raises(ValueError, match="given twice"):
            study.run([nib.load(path) for path in (*paths[:2], again)], ignore_labels=True)
    moved = [nib.Nifti1Image(nib.load(path).dataobj, np.eye(4)) for path in paths]
    close(study.run(moved), expected, 0)
    close(nib.load("out/one_cvlme.nii.gz").affine, np.eye(4))


def test_a_worker_elsewhere_reads_the_callers_file(study):
    from concurrent.futures import Executor, Future

    class Elsewhere(Executor):
        def submit(self, task):
            os.chdir("elsewhere")
            (future := Future()).set_result(pickle.loads(pickle.dumps(task))())
            os.chdir("..")
            return future

    expected, paths = study.run(None, {"two": study.two}), study.saved()
    study.Y.reverse()
    study.saved("elsewhere/run-{}_bold.nii")
    subject = fb.neuro.Subject([nib.load(path) for path in paths], {"two": study.two})
    assert fb.neuro.run_cohort({"s": subject}, "cohort", executor=Elsewhere()).done == ["s"]
    close(nib.load("cohort/s/two_cvlme.nii.gz").get_fdata(), expected[0])


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_cohort_computes_again_after_the_repetition_time_is_corrected(study, on_disk):
    runs = [nib.load(path) for path in study.saved()] if on_disk else [image(y) for y in study.Y]
    subjects = {"s": fb.neuro.Subject(runs, {"two": [frame.to_numpy() for frame in study.two]})}
    for tr, done in (2, ["s"]), (2, []), (3, ["s"]):
        for run in runs:
            run.header.set_zooms((3, 3, 3, tr))
        report = fb.neuro.run_cohort(subjects, "cohort", high_pass=50)
        assert (report.done, report.failed) == (done, {})
    assert json.loads(Path("cohort/s/cvlme.json").read_text())["results"]["tr"] == [3] * 3


def test_a_tilde_is_expanded_in_every_path(study, monkeypatch, tmp_path):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    image(np.ones(GRID)).to_filename("mask.nii")
    bold, designs = (
        [f"~/{path}" for path in files] for files in (study.saved(), tables(study.two))
    )
    fb.neuro.cv_lme_maps(bold, {"m": designs}, "~/res", mask="~/mask.nii")
    assert fb.neuro.run_cohort({"s": fb.neuro.Subject(bold, {"m": designs})}, "~/all").done
    assert Path("res/cvlme.json").exists() and Path("all/s").exists() and not Path("~").exists()


def patched(path, **fields):
    raw = Path(path).read_bytes()
    header = nib.Nifti1Header(raw[:348], check=False)
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + raw[348:]


@pytest.mark.parametrize("sform_code", [0, 1])
def test_headers_are_read_as_the_standard_says(study, sform_code):
    expected, paths = study.run(high_pass=50), study.saved()
    quaternion = {"quatern_b": 0.707107, "quatern_c": 0.707107, "quatern_d": 0, "qform_code": 1}
    for path in paths:
        Path(path).write_bytes(patched(path, xyzt_units=74, sform_code=sform_code, **quaternion))
    close(study.run(paths, high_pass=50), expected)
    header = nib.load("out/one_cvlme.nii.gz").header
    close(header.get_qform()[:3, :3], [[0, 3, 0], [3, 0, 0], [0, 0, -3]], 1e-2)
    assert header.get_xyzt_units()[0] == "mm"


@pytest.mark.parametrize("tail", [b"\n", b"\0\0junk"])
def test_bytes_after_the_gzip_stream_are_ignored(study, tail):
    expected, paths = study.run(), study.saved("run-{}.nii.gz")
    image(np.ones(GRID)).to_filename("mask.nii.gz")
    for path in map(Path, [*paths, "mask.nii.gz"]):
        raw = gzip.decompress(path.read_bytes())
        path.write_bytes(gzip.compress(raw[:500]) + gzip.compress(raw[500:]) + tail)
    close(study.run(paths, mask="mask.nii.gz"), expected)


@pytest.mark.parametrize("name", ["huge.nii", "huge.nii.gz"])
def test_a_header_that_claims_too_much_is_refused_before_memory_is_used(study, name):
    raw = patched(study.saved()[0], dim=[3, 600, 600, 600, 1, 1, 1, 1])
    for path in name, f"other_{name}":
        Path(path).write_bytes(gzip.compress(raw) if name.endswith("gz") else raw)
    group_maps = fb.neuro.group_maps
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"{name} cannot be read.*claims the shape"):
        group_maps({"a": [name], "b": [f"other_{name}"]}, "group")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600**3 / 4


@pytest.mark.parametrize("name", ["CON", "nul", "Com1.txt", "sub-01.", "sub-01 "])
def test_names_that_windows_cannot_store(study, name):
    with pytest.raises(ValueError, match="Windows"):
        fb.neuro.run_cohort({name: fb.neuro.Subject([], {})}, "cohort")
    study.run(None, {"con": study.two})  # con_cvlme.nii.gz is no device


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"noise": 0.3}, "noise"),
        ({"high_pass": 50}, "filter"),
        ({"drop_first": 2}, "folds"),
        ({"scale_runs": True}, "scaling"),
        ({"nuisance": list(np.eye(3, SCANS))}, "nuisance"),
        ({"runs": [0, 1]}, "runs"),
        ({"runs": [2, 0, 1]}, None),
    ],
)
def test_group_compares_only_maps_of_one_analysis(study, change, cause):
    options, bold = {"noise": 0.1} | change, study.saved()
    runs = options.pop("runs", range(3))
    (a,) = fb.neuro.cv_lme_maps(bold, {"a": study.one}, "a", noise=0.1).files
    models = {"b": [study.two[run] for run in runs]}
    (b,) = fb.neuro.cv_lme_maps([bold[run] for run in runs], models, "b", **options).files
    command = ["group", "--model", "a", str(a), "--model", "b", str(b), "--out", "group"]
    if cause:
        with pytest.raises(ValueError, match=f"differ in {cause}\\. .*ignore_records=True"):
            fb.neuro.group_maps({"a": [nib.load(a)], "b": [b]}, "group")
    assert main(command + ["--ignore-records"] * bool(cause)) == 0


def test_group_sees_other_drifts_and_misplaced_maps(study):
    def analyse(name, kind, out):
        full = [design(kind, A=a, B=b).iloc[:, :4] for a, b in study.onsets]
        return fb.neuro.cv_lme_maps(study.saved(), {name: full}, out, noise=0.1).files

    a, b, other = (
        analyse("a", "cosine", "a"),
        analyse("b", "cosine", "b"),
        analyse("b", "polynomial", "c"),
    )
    for maps, message in ({"a": a, "b": other}, "differ in nuisance"), ({"a": b, "b": a}, "swap"):
        with pytest.raises(ValueError, match=message):
            fb.neuro.group_maps(maps, "group")
    shutil.copy(*other, *b)
    with pytest.raises(ValueError, match="not the map that"):
        fb.neuro.group_maps({"a": a, "b": b}, "group")


def test_runs_told_apart_by_words_must_be_in_step(study):
    bold = study.saved("dir-{}_bold.nii", numbers=("AP", "PA", "LR"))
    with pytest.raises(ValueError, match=r"\(AP\) stands against"):
        study.run(bold, {"m": tables(study.two, "design_{}.tsv", ("PA", "AP", "LR"))})


def test_dummy_scans_that_are_flagged_but_kept_get_a_note(study, rng):
    table = pd.DataFrame(
        {"x": rng.normal(size=SCANS), "non_steady_state_outlier00": np.eye(SCANS)[0]}
    )
    options = {"nuisance": [table] * 3, "nuisance_columns": ["x"]}
    close(study.run(nuisance=[table.x] * 3), study.run(**options))
    assert "--drop-flagged" in study.notes
    study.run(**options, drop_first=1)
    assert study.notes == ""


def test_a_cohort_replaces_a_damaged_map(study):
    subjects = {"s": fb.neuro.Subject(study.saved(), {"m": study.two})}
    fb.neuro.run_cohort(subjects, "cohort")
    Path("cohort/s/m_cvlme.nii.gz").write_bytes(b"")
    assert fb.neuro.run_cohort(subjects, "cohort").done == ["s"]
