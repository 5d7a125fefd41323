"""Programs, study files and stored studies of release 0.3.0 keep working."""

import copy
import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import pandas as pd
import pytest

import fastbms as fb

from ..support import close
from .release_3 import corners, program
from .release_3.make_study import SUBJECTS
from .test_promises_1 import contents, keeps_signatures

RELEASE = Path(__file__).parent / "release_3"
STORED = json.loads((RELEASE / "numbers.json").read_text())
CORNERS = json.loads((RELEASE / "corners.json").read_text())
OUT = RELEASE / "study/out"


@pytest.fixture(autouse=True)
def copied_study(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE / "study", tmp_path / "moved"))


def same_as_stored(*patterns):
    """Compare the maps and tables in ``out`` that match, and return how many there were."""
    paths = [path for pattern in patterns for path in OUT.glob(pattern) if path.suffix != ".json"]
    for stored in paths:
        now = Path("out", stored.relative_to(OUT))
        if stored.suffix == ".tsv":
            expected = pd.read_csv(stored, sep="\t")
            found = pd.read_csv(now, sep="\t")[expected.columns]
            pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-7, obj=str(now))
        else:
            close(nib.load(now).get_fdata(), nib.load(stored).get_fdata(), 1e-7, 1e-7)
    return len(paths)


@pytest.mark.slow
def test_a_program_for_the_release_gives_its_numbers():
    report = program.report()
    for now, then in zip(report["numbers"], STORED["numbers"], strict=True):
        for key in then if isinstance(then, dict) else [slice(None)]:
            close(now[key], then[key], 1e-7)
    keeps_signatures(STORED["signatures"], report["signatures"])


@pytest.mark.slow
def test_a_stored_study_is_current_and_gives_the_stored_group():
    before = [contents(f"out/{name}") for name in SUBJECTS]
    report = fb.neuro.run_study("study.toml")
    assert (sorted(report.skipped), report.done, report.failed) == (sorted(SUBJECTS), [], {})
    assert [contents(f"out/{name}") for name in SUBJECTS] == before
    assert same_as_stored("group/*", "comparisons/*/*") > 150


@pytest.mark.slow
def test_a_study_that_is_computed_anew_gives_the_stored_maps_and_notes():
    shutil.rmtree("out")
    assert sorted(fb.neuro.run_study("study.toml").done) == sorted(SUBJECTS)
    assert same_as_stored("sub-*/*", "group/*", "comparisons/*/*") > 300
    for name in SUBJECTS:
        now, then = (
            json.loads((out / name / "cvlme.json").read_text()) for out in (Path("out"), OUT)
        )
        assert now["notes"] == then["notes"]
        assert now["results"]["arma_sha256"] == then["results"]["arma_sha256"]


@pytest.mark.slow
def test_recovery_gives_the_stored_tables():
    shutil.rmtree("out/recovery")
    fb.neuro.recover_study("study.toml")
    assert same_as_stored("recovery/*") == 4


def leaves(value, place=""):
    """Each text and number of nested JSON, in order, with the keys that lead to it."""
    if isinstance(value, dict | list) and value:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{place}/{key}")
    else:
        yield place, value


def decimals(lines):
    return set(re.findall(r"-?\d+\.\d+", " ".join(lines)))


@pytest.mark.slow
@pytest.mark.parametrize("name", corners.CASES | CORNERS)
def test_a_corner_shows_what_it_did(name):
    then, now = copy.deepcopy(CORNERS[name]), corners.observed(name)
    if isinstance(then, dict) and "report" in then:  # its words may change, but not its figures
        assert decimals(then.pop("report")) <= decimals(now.pop("report"))
    expected = [
        (place, pytest.approx(value, rel=1e-6, abs=1e-6) if type(value) is float else value)
        for place, value in leaves(then)
    ]
    assert list(leaves(now)) == expected
