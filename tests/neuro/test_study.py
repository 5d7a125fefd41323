"""A whole study, from BIDS to the report."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix

import fastbms as fb
from fastbms.cli import main
from fastbms.neuro._demo import write_study

from ..support import Page, close

DERIVED = "raw/derivatives/fmriprep"


def values(path):
    return nib.load(path).get_fdata()


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    affine = nib.affines.from_matvec(np.diag([22, 22, 12]), [-40, -60, -24])
    head = nib.Nifti1Image(np.ones((5, 6, 3)), affine)
    return write_study(tmp_path_factory.mktemp("study"), head, 4, 3, 60, seed=0).parent


@pytest.fixture
def study(template, tmp_path):
    return shutil.copytree(template, tmp_path / "study") / "study.toml"


def one(study, pattern):
    (path,) = study.parent.glob(pattern)
    return path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*modulation")
def test_a_subject_equals_nilearns_designs_by_hand(study):
    edit(study, 'modulators = ["gain"]', 'modulators = ["gain"]\nhrf = "glover + derivative"')
    edit(
        study,
        "[models.any]",
        "[models.none]\nconditions = []\n[models.each]\nconditions = 'each'\n[models.any]",
    )
    assert fb.neuro.run_study(study, participants=["02"]).done == ["sub-02"]
    assert sorted(path.name for path in (study.parent / "results").iterdir()) == ["sub-02"]

    def design(events, hrf="spm"):
        table = make_first_level_design_matrix(1 + 2.0 * np.arange(60), events, hrf, None)
        return table.drop(columns="constant")

    def files(pattern):
        return sorted(study.parent.glob(f"raw/**/sub-02_*{pattern}"))

    events = [pd.read_csv(path, sep="\t") for path in files("events.tsv")]
    centre = pd.concat(events).gain.mean()
    merged = [
        pd.concat(
            [
                table.assign(trial_type="all", modulation=1),
                table.assign(trial_type="gain", modulation=table.gain - centre),
            ]
        )
        for table in events
    ]
    models = {
        "none": [np.zeros((60, 0))] * 3,
        "each": [design(table.drop(columns="gain")) for table in events],
        "any": [design(table[table.trial_type == "all"].drop(columns="gain")) for table in merged],
        "value": [design(table.drop(columns="gain"), "glover + derivative") for table in merged],
    }
    options = {
        "high_pass": 128,
        "noise": "arma",
        "scale_runs": True,
        "mask": files("mask.nii.gz")[0],
    }
    maps = fb.neuro.cv_lme_maps(
        files("bold.nii.gz"),
        models,
        study.parent / "hand",
        nuisance=files("timeseries.tsv"),
        **options,
    )
    for path in maps.files:
        close(values(study.parent / "results/sub-02" / path.name), values(path), 1e-5)


@pytest.mark.slow
def test_bad_files_cost_no_other_subject_and_it_resumes(study):
    name = "<b>&amp;$x^$"
    edit(study, "[models.places]", '[models."=a&b $x^$"]')
    edit(
        study, "[models.value]", f'[models.odd]\nconditions = {{ "{name}" = "h*" }}\n[models.value]'
    )
    one(study, f"{DERIVED}/sub-02/func/*run-3*bold.nii.gz").rename(
        study.parent / "raw/sub-02/func/sub-02_task-bet_run-03_bold.nii.gz"
    )
    bold, events = (
        one(study, f"{DERIVED}/sub-03/func/*run-2*bold.nii.gz"),
        one(study, "raw/sub-04/func/*run-1*"),
    )
    whole, kept = bold.read_bytes(), events.read_bytes()
    bold.write_bytes(whole[: len(whole) // 2])
    edit(events, "\t4\t", "\t<script>\t")
    report = fb.neuro.run_study(study)
    assert report.done == ["sub-01", "sub-02"] and report.group.record["results"]["subjects"] == 2
    assert (
        bold.name in report.failed["sub-03"] and f"{events.name}, line 2" in report.failed["sub-04"]
    )
    page = Page(report.report)
    assert not {"script", "b"} & page.tags
    assert all(
        text in page.text
        for text in (
            name,
            "=a&b $x^$",
            "<script>",
            "2 of 4 subjects failed",
            "run-3 has no preprocessed",
        )
    )
    bold.write_bytes(whole)
    events.write_bytes(
        kept.decode().replace("\t", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-16")
    )
    report = fb.neuro.run_study(study)
    assert (report.skipped, report.done, report.failed) == (
        ["sub-01", "sub-02"],
        ["sub-03", "sub-04"],
        {},
    )
    events.write_bytes(kept)
    assert fb.neuro.run_study(study, participants=["sub-04"]).skipped == ["sub-04"]
    edit(study, "min_cluster", "high_pass = 100\nmin_cluster")
    page = report.report.read_bytes()
    assert "other high_pass;" in fb.neuro.run_study(study).failed["sub-01"]
    assert main(["study", str(study), "--quiet"]) == 1 and report.report.read_bytes() == page
    assert main(["study", str(study), "--quiet", "--overwrite"]) == 0


@pytest.mark.slow
def test_sessions_inherited_events_groups_and_another_grid(study):
    root = study.parent
    for path in [*root.glob("raw/**/func/*")]:
        subject, run = path.name[:6], path.name.partition("run-")[2][0]
        name = path.name.replace("_task", f"_ses-{run}_task").replace(f"_run-{run}", "")
        (target := path.parents[1] / f"ses-{run}/func" / name).parent.mkdir(
            parents=True, exist_ok=True
        )
        path.rename(target)
        if subject == "sub-04" and name.endswith(".gz"):
            nib.load(target).slicer[1:].to_filename(target)
    one(study, "raw/sub-01/ses-2/func/*").rename(root / "raw/task-bet_events.tsv")
    (root / "raw/participants.tsv").write_text(
        "participant_id\tarm\n" + "".join(f"sub-0{s}\t{s % 2}\n" for s in range(1, 5))
    )
    edit(study, "min_cluster", 'groups = "arm"\nexclude = ["sub-02_ses-1"]\nmin_cluster')
    report = fb.neuro.run_study(study)
    assert list(report.failed) == ["sub-04"] and "grid" in report.failed["sub-04"]
    assert report.group.record["settings"]["groups"] == ["1", "0", "1"]
    records = [json.loads((root / f"results/sub-0{s}/cvlme.json").read_text()) for s in "12"]
    assert [len(record["results"]["fold_scans"]) for record in records] == [3, 2]
    assert "events: task-bet_events.tsv" in fb.neuro.describe_study(study, participants=["01"])


@pytest.mark.slow
def test_trial_types_that_differ_between_subjects(study):
    def rewrite(pattern, **columns):
        for path in study.parent.glob(f"raw/{pattern}_events.tsv"):
            pd.read_csv(path, sep="\t").assign(**columns).to_csv(path, sep="\t", index=False)

    edit(study, '{ stimulus = "*", face = "face" }', '["face"]')
    rewrite("sub-*/func/*", code=lambda events: (events.trial_type == "face") + 1)
    rewrite("sub-01/func/*", gain=3)
    rewrite("sub-02/func/*", trial_type="house")
    report = fb.neuro.run_study(study)
    assert (
        list(report.failed) == ["sub-02"] and "['face'] of model 'faces'" in report.failed["sub-02"]
    )
    text = Page(report.report).text
    assert "['gain'] of model 'value'" in text and "For some subjects" not in text
    rewrite("sub-02/func/*", trial_type="House")
    with pytest.raises(ValueError, match="'House', but other runs have 'house'"):
        fb.neuro.run_study(study)
    rewrite("sub-03/func/*run-1", code=lambda events: events.code + 0.0)
    head = study.read_text().partition("average")[0]
    study.write_text(
        f"{head}trial_type = 'code'\nmodels.a.conditions = 'each'\nmodels.b.conditions = [1]"
    )
    fb.neuro.run_study(study, participants=["03"], overwrite=True)
    assert (study.parent / "results/sub-03/a_design.tsv").read_text().startswith("1\t2\n")


@pytest.mark.slow
def test_on_a_dask_scheduler(study):
    from distributed import LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        assert main(["study", str(study), "--quiet", "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.scheduler.transition_log
    assert len(fb.neuro.run_study(study, participants=["01", "04"]).skipped) == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nuisance", "nuisanse", "no key 'nuisanse'; the nearest is 'nuisance'"),
        ("modulators", "modulator", "nearest is 'modulators'"),
        ("modulators = [", "high_pass = 3\nmodulators = [", "above the first"),
        ('["gain"]', '["gian"]', "column 'gian'; the nearest is 'gain'"),
        ('= "face"', '= "Faces"', "type 'Faces' of .models.faces.; the nearest is 'face'"),
        ('"stimulus", "face"', '"stimulis"', "nearest is 'stimulus'"),
        ("motion_outlier*", "motion_outliers*", "nearest is 'motion_outlier00'"),
        ("trans_?", "tarns_x", "nearest is 'trans_x'"),
        ('"bet"', '"bets"', "no run has task-bets; the nearest is 'bet'"),
        ("2009cAsym", "2009", "nearest is 'MNI152NLin2009cAsym'"),
        ("= 10", '= "10"', "min_cluster must be a whole number"),
        ("min_cluster = 10", 'exclude = "sub-1"', "nearest is 'sub-01'"),
        ('out = "results"', "", "'out' is missing"),
        ("[models.any]", "[models.any", r"study\.toml: .*line"),
    ],
)
def test_a_mistyped_study_is_refused_at_once(study, old, new, message):
    edit(study, old, new)
    with pytest.raises(ValueError, match=message):
        fb.neuro.run_study(study)
    assert not (study.parent / "results").exists()


def test_real_trees(data_folder, tmp_path):
    def describe(bids, derivatives, *lines):
        keys = (
            f"bids = '{data_folder}/bids_examples/{bids}'",
            f"derivatives = '{data_folder / derivatives}'",
        )
        models = "[models.a]", "conditions = 'each'", "[models.b]", "conditions = []"
        (tmp_path / "s.toml").write_text("\n".join([*keys, "out = 'o'", *lines, *models]))
        return fb.neuro.describe_study(tmp_path / "s.toml")

    task, mni = "task = 'balloonanalogrisktask'", "space = 'MNI152NLin2009cAsym'"
    text = describe("ds001", "bids_examples/ds000001-fmriprep", task, mni)
    assert text.startswith("16 subjects, 12 runs") and "sub-01: would fail" in text
    assert "events: sub-10_task-balloonanalogrisktask_run-03_events.tsv" in text
    assert text.count("res-2_desc-brain_mask") == text.count("desc-confounds") == 12
    for lines, message in (
        ([], "name one as space"),
        (["space = 'fsaverage5'"], 'hemi = "L"'),
        (["space = 'T1w'"], "own"),
    ):
        with pytest.raises(ValueError, match=message):
            describe("ds001", "bids_fmriprep21_names", task, *lines)
    assert (
        describe("ds001", "bids_fmriprep21_names", task, "space = 'fsLR'").count(
            "dtseries.nii: TR 2 s"
        )
        == 6
    )
    text = describe(
        "synthetic", "bids_examples/synthetic/derivatives/fmriprep", "task = 'nback'", mni
    )
    assert (
        text.count("events: task-nback_events.tsv")
        == text.count("_timeseries.tsv")
        == text.count("label-brain")
        == 8
    )
