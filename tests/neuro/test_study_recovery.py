"""A study's model recovery: from its events alone, and in its report."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import fastbms as fb
from fastbms.cli import main

from ..support import Page, close
from .small_study import MODELS, VALUE, analysed, design, write_study

COMPARISON = '[comparisons.coding]\nmodels = ["any", "value"]\n'
NAMES = ["none", "any", "each", "value"]


def planned(folder, keys="tr = 2", models=MODELS + VALUE + COMPARISON, **sizes):
    """A study of which only the events exist."""
    study = write_study(folder, None, keys, models, **sizes)
    shutil.rmtree(folder / "prep")
    for path in folder.glob("raw/**/*_bold.*"):
        path.unlink()
    return study


def test_it_is_the_array_function_on_the_study_s_designs(tmp_path):
    models = MODELS + VALUE + "[recovery]\nr2 = 0.1\nar1 = 0.5\nsimulations = 6000\n"
    study = analysed(tmp_path, keys="high_pass = false", models=models)
    designs = {name: design(study, name) for name in NAMES[1:]}
    designs = {name: one.select_dtypes(float) for name, one in designs.items()}
    options = {"r2": 0.1, "cov": fb.AR1(0.5), "nuisance": np.ones(160), "simulations": 6000}
    expected = fb.planning.recovery({"none": np.zeros((160, 0))} | designs, **options)
    found = fb.neuro.recover_study(study)
    close(found.overall.confusion, expected.confusion, 0.03)
    assert "2 runs of 80 scans, 2 s apart, in AR(1) noise of 0.5" in found.description


@pytest.mark.slow
def test_events_and_a_repetition_time_are_enough(tmp_path, capsys, caplog):
    study = planned(tmp_path, 'tr = 2\nnuisance = ["trans_?"]\nmask = "later.nii"', subjects=2)
    assert main(["study", str(study), "--recovery"]) == 0
    found, folder = fb.neuro.recover_study(study), tmp_path / "out/recovery"
    assert str(found.comparisons["coding"]) in capsys.readouterr().out
    assert "['trans_?'] come from the scans, and were left out" in caplog.text
    table = pd.read_csv(folder / "confusion.tsv", sep="\t", index_col=0)
    close(table.to_numpy(), found.overall.confusion, 1e-4)
    assert list(table) == NAMES and (table.to_numpy().argmax(axis=1) == range(4)).all()
    assert json.loads((folder / "recovery.json").read_text())["settings"]["r2"] == 0.05
    flags = "--subjects", "12", "--simulations", "200", "--json"
    assert main(["power", str(folder / "coding_fits.tsv"), *flags]) == 0
    confusion = np.array(json.loads(capsys.readouterr().out)["confusion"])
    close(confusion, found.comparisons["coding"].confusion, 0.001)


def test_one_table_of_events_for_subjects_to_come(tmp_path):
    study = planned(tmp_path, "", MODELS + "[recovery]\nscans = 90\n", runs=1)
    (tmp_path / "raw/sub-1/func/sub-1_task-x_run-1_events.tsv").rename(
        tmp_path / "raw/task-x_events.tsv"
    )
    shutil.rmtree(tmp_path / "raw/sub-1")
    with pytest.raises(ValueError, match="key tr"):
        fb.neuro.recover_study(study)
    (tmp_path / "raw/task-x_bold.json").write_text('{"RepetitionTime": 1.8}')
    assert "of 90 scans, 1.8 s apart" in fb.neuro.recover_study(study).description


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "sub-1/func/sub-1_task-x_run2_events.tsv",
        "sub-1/func/sub-1_task-X_run-2_events.tsv",
        "sub-1/func/sub-1_task-x_run-2_event.csv",
        "sub-1/func/sub-1_task-x_run-2_events.tsv.txt",
        "sub-1/fmri/sub-1_task-x_run-2_events.tsv",
        "sub2/func/sub2_task-x_run-2_events.tsv",
    ],
)
def test_a_misnamed_table_of_events_gets_a_note(tmp_path, caplog, name):
    study, folder = planned(tmp_path), tmp_path / "raw/sub-1/func"
    shutil.copy(folder / "sub-1_task-x_run-1_events.tsv", folder / "sub-1_task-y_events.tsv")
    shutil.copy(folder / "sub-1_task-x_run-1_events.tsv", tmp_path / "raw/task-x_events.tsv")
    (folder / "sub-1_task-x_run-1_recording-eye1_physioevents.tsv.gz").touch()
    fb.neuro.recover_study(study)
    assert "were not used" not in caplog.text
    (path := tmp_path / "raw" / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / "sub-1_task-x_run-2_events.tsv").rename(path)
    fb.neuro.recover_study(study)
    assert f"['{name}'] are no run's events" in caplog.text


def test_sidecars_say_which_runs_inherit_the_events(tmp_path):
    study, folder = planned(tmp_path, "", runs=1), tmp_path / "raw/sub-1/func"
    next(folder.glob("*_events.tsv")).rename(folder.parent / "sub-1_task-x_events.tsv")
    for run in 1, 2, 3:
        (folder / f"sub-1_task-x_run-{run}_echo-1_bold.json").write_text('{"RepetitionTime": 1.5}')
    assert re.search(r"3 runs of \d+ scans, 1.5 s", fb.neuro.recover_study(study).description)


def test_slips_in_the_choice_of_runs_are_refused(tmp_path):
    study = planned(tmp_path, subjects=2)
    text = study.read_text()
    for slip in "sub-02", "2":
        study.write_text(f'exclude = ["{slip}"]\n{text}')
        with pytest.raises(ValueError, match="which is no subject or run"):
            fb.neuro.recover_study(study)
    study.write_text(text)
    for path in tmp_path.glob("raw/sub-1/func/*"):
        path.rename(path.with_name(path.name.replace("run-", "run")))
    with pytest.raises(ValueError, match="both read as the events of one run"):
        fb.neuro.recover_study(study)
    for path in list(tmp_path.glob("raw/sub-2/func/*")):
        path.rename(path.with_name(path.name.replace("_task", "_ses-pre_task")))
    study.write_text(f'sessions = ["pre", "psot"]\n{text}')
    with pytest.raises(ValueError, match="no run has ses-psot"):
        fb.neuro.recover_study(study)


def test_late_onsets_other_names_and_milliseconds(tmp_path, caplog):
    study = planned(tmp_path, runs=1)
    (path,) = tmp_path.glob("raw/sub-1/func/*_events.tsv")
    events = pd.read_csv(path, sep="\t")
    events.assign(onset=events.onset + 600).to_csv(path, sep="\t", index=False)
    fb.neuro.recover_study(study)
    assert "Empty scans count towards r2" in caplog.text
    study.write_text(study.read_text().replace("tr = 2", "tr = 2000"))
    with pytest.raises(ValueError, match="seconds; got 2000"):
        fb.neuro.recover_study(study)
    path.rename(path.with_name("sub-1_task-x_block-1_events.tsv"))
    with pytest.raises(ValueError, match=r"block-1_events.tsv'\] are no run's"):
        fb.neuro.recover_study(study)


@pytest.mark.slow
def test_a_larger_effect_and_the_seed_matter(tmp_path):
    study, hits = planned(tmp_path), []
    text = study.read_text()
    for seed, r2 in (0, 0.02), (0, 0.02), (1, 0.02), (0, 0.3):
        study.write_text(f"seed = {seed}\n{text}\n[recovery]\nr2 = {r2}\nsimulations = 500\n")
        hits.append(fb.neuro.recover_study(study).overall.confusion.trace())
    assert hits[0] == hits[1] != hits[2] and hits[3] > hits[0] + 0.5


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("r2 = 5", "r2 must be a share"),
        ("simulations = 1000000", "at most 10,000"),
        ("scan = 100", "scans"),
        ("ar1 = 1", "strictly between"),
    ],
)
def test_refusals(tmp_path, table, cause):
    with pytest.raises(ValueError, match=cause):
        fb.neuro.recover_study(planned(tmp_path, models=f"{MODELS}[recovery]\n{table}\n"))


def test_a_dataset_without_the_task_s_events_is_refused(tmp_path):
    study = planned(tmp_path)
    study.write_text(study.read_text().replace('task = "x"', 'task = "y"'))
    with pytest.raises(ValueError, match="has no events of this study"):
        fb.neuro.recover_study(study)


@pytest.mark.slow
def test_the_report_has_each_comparison_s_matrix_at_the_stated_effect(tmp_path):
    models = MODELS + VALUE + COMPARISON + "[recovery]\nr2 = 0.08\nar1 = 0\n"
    study = write_study(tmp_path, None, 'noise = "iid"\npermutations = 19', models, subjects=2)
    report = fb.neuro.run_study(study).report
    assert Page(report).text.count("explained 8 % of the variance") == 2
    tables = re.findall(r'<table class="confusion">.*?</table>', report.read_text(), re.DOTALL)
    shown = [np.array(re.findall(r">(\d\.\d\d)<", table), float) for table in tables]
    found = fb.neuro.recover_study(study)
    for cells, result in zip(
        sorted(shown, key=len), [found.comparisons["coding"], found.overall], strict=True
    ):
        close(cells, result.confusion.ravel(), 0.0051)
