"""Covariates and two groups, in ``fastbms group`` and in a study."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import fastbms as fb
from fastbms.cli import main

from ..support import Page, close
from .small_study import MODELS, VALUE, write_study

SUBJECTS, GRID = 24, (6, 5, 4)
SCORE = np.arange(SUBJECTS) * 1.5
LABELS = ["a&control", "patient"]


def values(path):
    return nib.load(f"{path}.nii.gz").get_fdata()


@pytest.fixture
def evidence(tmp_path, monkeypatch, rng):
    """In one corner, the model b gains with the score."""
    monkeypatch.chdir(tmp_path)
    lme = rng.normal(-100, 1, (SUBJECTS, 3, *GRID))
    lme[:, 1, :2, :2, :2] += (SCORE - SCORE.mean()).reshape(-1, 1, 1, 1) / 2
    for name, stack in zip("abc", lme.swapaxes(0, 1), strict=True):
        nib.save(nib.Nifti1Image(np.moveaxis(stack, 0, -1), np.eye(4)), f"{name}.nii")
    return lme


def group(*flags):
    models = [word for name in "abc" for word in ("--model", name, f"{name}.nii")]
    return main(["group", *models, "--out", "out", "--overwrite", *flags])


@pytest.mark.slow
def test_the_command_gives_the_array_function_s_maps(evidence, tmp_path, capsys):
    assert group("--covariate", "n/a", *map("{:e}".format, SCORE[1:] - 9), "--report") == 0
    test = fb.group.covariate_test(evidence[1:], SCORE[1:])
    close([values(f"out/{name}_covariate_z") for name in "abc"], test.z)
    close([values(f"out/{name}_covariate_p") for name in "abc"], test.p)
    assert (values("out/covariate_model")[:2, :2, :2] == 2).all()
    found = pd.read_csv("out/covariate_clusters.tsv", sep="\t")
    assert set(zip(found.model, found.sign, strict=True)) == {
        ("a", "negative"),
        ("b", "positive"),
        ("c", "negative"),
    }
    peak = found[found.model == "b"].iloc[0]
    place = tuple(peak[["peak_x", "peak_y", "peak_z"]].astype(int))
    close([peak.peak_statistic, test.z[1][place]], [test.z[1].max()] * 2, 1e-4)
    assert "the models go with the covariate in" in capsys.readouterr().out
    text = Page(tmp_path / "out/report.html").text
    assert "Relation with the covariate" in text and "leaves out" in text and "flips" in text
    assert "ranges from -7.5 to 25.5 (23 subjects)" in " ".join(text.split())
    assert "{}, {}, {}".format(*place) in text


def test_the_map_shows_a_fall_that_outweighs_the_others_rises(evidence):
    evidence[:, 1, :2, :2, :2] = -100 + (SCORE - SCORE.mean()).reshape(-1, 1, 1, 1) / 4
    nib.save(nib.Nifti1Image(np.moveaxis(evidence[:, 1], 0, -1), np.eye(4)), "b.nii")
    assert group("--covariate", *map(str, -SCORE)) == 0
    assert (values("out/covariate_model")[:2, :2, :2] == -2).all()


@pytest.mark.slow
def test_two_groups_get_a_corrected_map(evidence, tmp_path):
    labels = np.repeat(LABELS, SUBJECTS // 2).tolist()
    assert group("--groups", *labels, "--permutations", "500", "--report") == 0
    test = fb.group.covariate_test(evidence, labels, permutations=500)
    close([values(f"out/{name}_groups_p") for name in "abc"], test.p)
    assert "higher in patient" in Page(tmp_path / "out/report.html").text
    assert group("--groups", *labels) == 0 and not (tmp_path / "out/groups_model.nii.gz").exists()


def test_notes_of_three_groups(evidence, caplog):
    assert group("--groups", *["ill", "well", "wel"] * 8, "--covariate", *"123" * 8) == 0
    assert "['ill', 'well', 'wel'] have no corrected map" in caplog.text
    assert "whole numbers from 1 to 3, which were read as a scale" in caplog.text


def test_refusals(evidence, capsys):
    assert group("--covariate", "1", "2", "3") == 1
    assert "--covariate needs one value for each of the 24" in capsys.readouterr().err
    assert group("--covariate", *map(str, SCORE), "--conditions", *["pre", "post"] * 12) == 1
    assert "--conditions" in capsys.readouterr().err


@pytest.mark.slow
def test_a_study_takes_its_covariate_from_the_participants(tmp_path, caplog):
    def with_value(run):
        run.sizes = run.events.gain / 2 if run.subject > 6 else 1.0

    models = MODELS + VALUE + '[comparisons.coding]\nmodels = ["any", "value"]\n'
    keys = 'covariate = "Symptom"\npermutations = 500'
    study = write_study(tmp_path, with_value, keys, models, subjects=13)
    rows = [f"sub-{number}\t{10 * (number > 6) + number % 2},5" for number in range(12, 0, -1)]
    participants = tmp_path / "raw/participants.tsv"
    participants.write_text("\n".join(["participant_id\tsymptom", *rows, "sub-13\tn/a"]))
    assert "tested against Symptom, without ['sub-13']" in fb.neuro.describe_study(study)
    report = fb.neuro.run_study(study)
    assert (values(tmp_path / "out/comparisons/coding/covariate_model") == 2).all()
    assert sum("leaves out ['sub-13']" in message for message in caplog.messages) == 1
    assert Page(report.report).text.count("goes with Symptom") == 2
    participants.write_text("\n".join(["participant_id\tsymptom", *rows, "sub-013\t4"]))
    assert "no row for ['sub-13'], but has ['sub-013']" in fb.neuro.describe_study(study)
    for cell, cause in ("high", "high"), ("2\nsub-1\t3", "lists sub-1 twice"):
        participants.write_text("\n".join(["participant_id\tsymptom", *rows, f"sub-13\t{cell}"]))
        with pytest.raises(ValueError, match=cause):
            fb.neuro.describe_study(study)
