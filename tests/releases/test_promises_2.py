"""Programs, study files and stored studies of release 0.2.0 keep working."""

import hashlib
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import fastbms as fb

from ..neuro.small_study import evidence, record
from ..support import close
from .release_2 import program
from .release_2.make_study import SUBJECTS
from .test_promises_1 import contents, keeps_signatures

RELEASE = Path(__file__).parent / "release_2"
STORED = json.loads((RELEASE / "numbers.json").read_text())
STUDY = Path("study.toml")
KEPT = [SUBJECTS["plain"], SUBJECTS["duplicates"]]
CORRECTED = [name for name in SUBJECTS.values() if name not in [*KEPT, SUBJECTS["cut"]]]


@pytest.fixture(autouse=True)
def copied_study(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE / "study", tmp_path / "moved"))


def add_key(line):
    STUDY.write_text(f"{line}\n{STUDY.read_text()}")


@pytest.mark.slow
def test_a_program_for_the_release_gives_its_numbers():
    report = program.report()
    for now, then in zip(report["numbers"], STORED["numbers"], strict=True):
        for key in then if isinstance(then, dict) else [slice(None)]:
            close(now[key], then[key], 1e-7)
    keeps_signatures(STORED["signatures"], report["signatures"])


@pytest.mark.slow
def test_only_subjects_that_a_correction_affects_are_replaced():
    before = {name: contents(f"out/{name}") for name in KEPT}
    stored = {name: evidence(STUDY, name) for name in CORRECTED}
    assert fb.neuro.describe_study(STUDY).count("which are replaced") == len(CORRECTED)
    report = fb.neuro.run_study(STUDY)
    assert (report.skipped, report.done) == (KEPT, CORRECTED)
    assert list(report.failed) == [SUBJECTS["cut"]] and "cut_scans" in str(report.failed)
    assert {name: contents(f"out/{name}") for name in KEPT} == before
    assert "(1 in all) were summed" in report.report.read_text(encoding="utf-8")
    for name in CORRECTED:
        assert evidence(STUDY, name) != stored[name]
        assert "0.2.0 that a correction affects" in str(record(STUDY, name)["notes"])
    add_key('cut_scans = "start"')
    assert fb.neuro.run_study(STUDY, participants=SUBJECTS.values()).done == [SUBJECTS["cut"]]


@pytest.mark.slow
def test_a_stored_study_gains_its_baseline_and_keeps_its_maps():
    before, study = contents("no_empty"), "no_empty.toml"
    assert fb.neuro.describe_study(study).count("which gain the maps that they lack") == 2
    report = fb.neuro.run_study(study)
    assert (report.done, report.failed) == (KEPT, {})
    for name in KEPT:
        baseline = nib.load(f"no_empty/{name}/baseline.nii.gz").get_fdata()
        close(baseline, nib.load(f"out/{name}/none_cvlme.nii.gz").get_fdata(), 1e-7)
    after = contents("no_empty")
    assert {path.name for path in before if before[path] != after[path]} == {"cvlme.json"}
    assert fb.neuro.run_study(study).skipped == KEPT
    # With its own empty model, a study's records do not count the scans that this map needs.
    add_key(f"exclude = {[name for name in SUBJECTS.values() if name not in KEPT]}")
    assert fb.neuro.run_study(STUDY).skipped == KEPT
    shares = [nib.load(f"{out}/group/explained_variance.nii.gz") for out in ("out", "no_empty")]
    close(shares[0].get_fdata(), shares[1].get_fdata(), 1e-7)


def test_a_key_keeps_the_old_centres():
    add_key('modulator_centre = "run"')
    assert fb.neuro.run_study(STUDY, participants=[SUBJECTS["means"]]).skipped == ["sub-3"]


@pytest.mark.parametrize(
    ("path", "old", "new"),
    [
        (STUDY, 'modulators = ["gain"]', 'modulators = ["gain"]\nhrf = "glover"'),
        (STUDY, "average", "high_pass = 99\naverage"),
        (Path("raw/sub-3/func/sub-3_task-x_run-1_events.tsv"), "\t1.0\t", "\t2.0\t"),
    ],
)
def test_an_edited_study_still_needs_overwrite(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))
    before = contents("out")
    assert "unless you overwrite" in fb.neuro.describe_study(STUDY, participants=["3"])
    assert "overwrite=True" in fb.neuro.run_study(STUDY, participants=["3"]).failed["sub-3"]
    assert contents("out") == before


def test_stored_maps_give_the_stored_group_result():
    models = record(STUDY)["inputs"]["models"]
    maps = {m: [f"out/{name}/{m}_cvlme.nii.gz" for name in SUBJECTS.values()] for m in models}
    again = fb.neuro.group_maps(maps, "again", method="auto", ffx=True)
    for path in (path for path in again.files if path.name.endswith(".nii.gz")):
        close(nib.load(path).get_fdata(), nib.load(f"out/group/{path.name}").get_fdata())


@pytest.mark.parametrize(("shared", "is_replaced"), [(4, False), (5, True)])
def test_stored_maps_of_many_models_with_shared_columns_are_replaced(rng, shared, is_replaced):
    runs = [nib.Nifti1Image(rng.normal(size=(2, 2, 1, 40)), np.eye(4)) for _ in range(2)]
    common = rng.normal(size=(2, 40, shared))
    models = {f"m{at}": list(np.dstack([common, rng.normal(size=(2, 40))])) for at in range(16)}
    subjects, path = {"s": fb.neuro.Subject(runs, models)}, Path("many/s/m0_cvlme.nii.gz")
    fb.neuro.run_cohort(subjects, "many", noise="iid")
    right = nib.load(path).get_fdata()
    nib.Nifti1Image(right + 1, np.eye(4)).to_filename(path)
    stored = json.loads(path.with_name("cvlme.json").read_text())
    stored["versions"]["fastbms"] = "0.3.0"
    stored["output_sha256"][path.name] = hashlib.sha256(path.read_bytes()).hexdigest()
    path.with_name("cvlme.json").write_text(json.dumps(stored))
    assert bool(fb.neuro.run_cohort(subjects, "many", noise="iid").done) == is_replaced
    close(nib.load(path).get_fdata(), right + (not is_replaced))
    assert ("0.3.0 that a correction" in path.with_name("cvlme.json").read_text()) == is_replaced
    assert fb.neuro.run_cohort(subjects, "many", noise="iid").skipped == ["s"]
