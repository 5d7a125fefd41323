"""Programs and output folders of release 0.1.0 keep working."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import pytest

import fastbms as fb

from ..support import close
from .release_1 import make_study as study
from .release_1 import program

RELEASE = Path(__file__).parent / "release_1"
STORED = json.loads((RELEASE / "numbers.json").read_text())


@pytest.fixture(autouse=True)
def copied_study(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE / "study", tmp_path / "moved"))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_program_for_the_release_gives_its_numbers():
    for now, then in zip(program.report()["numbers"], STORED["numbers"], strict=True):
        for key in then if isinstance(then, dict) else [slice(None)]:
            close(now[key], then[key], 1e-9, 1e-10)


def keeps_signatures(stored, now):
    for name, arguments in stored.items():
        then = [argument for argument in arguments if not argument[0].startswith("_")]
        positional = [argument for argument in then if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert [argument for argument in now[name] if argument in then] == then, name
        assert all(
            "_empty" not in argument[2] for argument in now[name] if then and argument not in then
        ), name


def test_arguments_keep_their_names_places_and_defaults():
    keeps_signatures(STORED["signatures"], dict(program.signatures()))


def test_stored_folders_count_as_current_and_stay_as_they_are():
    before, subjects = contents("results"), {name: study.subject(name) for name in study.PLAIN}
    assert json.loads(before[Path("results/sub-01/cvlme.json")])["format_version"] == 1
    report = fb.neuro.run_cohort(subjects, "results", **study.SETTINGS)
    assert (report.skipped, report.failed) == (list(study.PLAIN), {})
    assert contents("results") == before
    assert set(fb.neuro.run_cohort(subjects, "results", noise="iid").failed) == set(study.PLAIN)


@pytest.mark.parametrize("name", study.CORRECTED)
def test_stored_folders_that_a_correction_affects_are_computed_again(name):
    subjects = {name: study.subject(name)}
    assert fb.neuro.run_cohort(subjects, "results", **study.SETTINGS).done == [name]
    assert fb.neuro.run_cohort(subjects, "results", **study.SETTINGS).skipped == [name]
    assert json.loads(Path("results", name, "cvlme.json").read_text())["format_version"] == 2


def test_stored_maps_give_the_stored_group_result_and_can_replace_it():
    stored = {path: nib.load(path).get_fdata() for path in Path("results/group").glob("*.nii.gz")}
    assert len(stored) == 12
    fb.neuro.group_maps(study.maps(), "results/group", overwrite=True)
    for path, values in stored.items():
        close(nib.load(path).get_fdata(), values)


def test_a_stored_map_compares_with_a_new_one_of_the_same_analysis():
    maps, subject = study.maps(), study.subject("sub-01")
    fb.neuro.run_cohort({"sub-01": subject}, "again", **study.SETTINGS)
    maps["full"][0] = "again/sub-01/full_cvlme.nii.gz"
    assert fb.neuro.group_maps(maps, "group").record["results"]["subjects"] == 3
    fb.neuro.run_cohort({"sub-01": subject}, "again", overwrite=True)
    with pytest.raises(ValueError, match="records differ in filter"):
        fb.neuro.group_maps(maps, "group", overwrite=True)
