"""A study's designs and timing, on simulated runs whose signal is known in closed form."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import fastbms as fb

from ..support import close
from .small_study import MODELS, VALUE, analysed, design, events_of, evidence, record, response

CLUSTERED = 2.0 * np.arange(80) + 6.0 * (np.arange(80) // 20)


def test_a_clean_study_gets_no_note(tmp_path):
    study = analysed(tmp_path, keys='nuisance = ["trans_?", "motion_outlier*"]')
    assert record(study)["notes"] == []
    found = evidence(study)
    assert max(found, key=found.get) == "any"


@pytest.mark.parametrize("scans", [80, 200])
def test_a_linear_model_wins_where_the_runs_means_differ(tmp_path, scans):
    def change(run):
        shares = [0.4, 0.3, 0.2, 0.1][:: 1 if run.number == 1 else -1]
        counts = np.ceil(np.multiply(shares, len(run.events))).astype(int)
        gains = np.random.default_rng(run.number).permutation(np.repeat([1, 2, 3, 4], counts))
        run.events["gain"] = run.events["trial_type"] = run.sizes = gains[: len(run.events)]

    study = analysed(tmp_path / "a", change, models=MODELS + VALUE, scans=scans)
    by_run = analysed(
        tmp_path / "b", change, 'modulator_centre = "run"', MODELS + VALUE, scans=scans
    )
    assert evidence(study)["value"] > evidence(study)["each"] > evidence(by_run)["value"] + 10
    events = [events_of(study, run) for run in (1, 2)]
    centre, times = pd.concat(events).gain.mean(), 2.0 * np.arange(scans)
    expected = np.concatenate([response(one, times, one.gain - centre) for one in events])
    close(design(study, "value").gain.to_numpy(), expected, 0.03)


@pytest.mark.parametrize(
    ("constants", "is_kept"),
    [([2, None], True), ([1, 2, 3], True), ([1, 3, 3], True), ([1, 2], False)],
)
def test_a_modulator_that_is_constant_in_some_runs(tmp_path, constants, is_kept):
    def change(run):
        run.events["gain"] = constants[run.number - 1] or run.events.gain
        run.sizes = run.events.gain

    study = analysed(tmp_path, change, models=MODELS + VALUE, runs=len(constants))
    assert ("gain" in design(study, "value")) == is_kept
    assert (evidence(study)["value"] > evidence(study)["any"] + 10) == is_kept
    assert is_kept or "this subject's model lacks them" in str(record(study)["notes"])


def test_a_run_without_the_modulators_column(tmp_path):
    def change(run):
        run.written = run.events.drop(columns="gain") if run.number == 2 else None

    study = analysed(tmp_path, change, models=MODELS + VALUE, runs=3)
    assert "run-2_events.tsv has no column 'gain'" in record(study)["notes"][0]
    assert design(study, "value").gain.to_numpy().reshape(3, -1).any(axis=1).tolist() == [1, 0, 1]


def clustered(run):
    run.times, run.raw_sidecar = CLUSTERED, {"VolumeTiming": CLUSTERED.tolist()}


def test_designs_and_drifts_follow_volume_timing(tmp_path):
    study = analysed(tmp_path, clustered, "high_pass = 100\nnoise = 'iid'\nscale_runs = false")
    X = np.concatenate([response(events_of(study, run), CLUSTERED) for run in (1, 2)])
    close(design(study, "any").cue.to_numpy(), X, 0.02)
    assert "noise model" in record(study)["notes"][0]
    runs = sorted(tmp_path.glob("prep/*/*/*bold.nii"))
    Y = np.vstack([nib.load(run).get_fdata().reshape(8, -1).T for run in runs])
    drifts = np.cos(np.pi * np.outer(CLUSTERED + 1, range(4)) / (CLUSTERED[-1] + 2))
    given = design(study, "any").to_numpy()
    expected = fb.glm.cv_lme(Y, given, nuisance=np.vstack([drifts, drifts])).mean()
    close(evidence(study)["any"], expected, 1e-7)
    raw, models = sorted(tmp_path.glob("raw/*/*/*bold.nii")), {"any": np.split(given, 2)}
    maps = fb.neuro.cv_lme_maps(raw, models, tmp_path / "direct", high_pass=100, noise="iid")
    close(nib.load(maps.files[0]).get_fdata().mean(), expected, 1e-7)


@pytest.mark.parametrize(
    ("raw", "derived", "start"),
    [
        ({"VolumeTiming": (3 + 2.0 * np.arange(80)).tolist()}, {}, 3),
        ({"DelayTime": 1}, {"SliceTimingCorrected": True}, 0.5),
        ({}, {"SliceTimingCorrected": True}, 1),
        ({}, {"StartTime": 0.96}, 0.96),
    ],
)
def test_the_first_scans_time(tmp_path, raw, derived, start):
    def change(run):
        run.raw_sidecar, run.sidecar = raw, derived

    study = analysed(tmp_path, change)
    expected = response(events_of(study, 1), start + 2.0 * np.arange(80))
    close(design(study, "any").cue.to_numpy()[:80], expected, 0.02)


@pytest.mark.parametrize(
    ("key", "kept", "sidecar"),
    [
        ("cut_scans = 2", [slice(2, None)] * 2, {}),
        ("cut_scans = 'start'", [slice(3, None), slice(None)], {}),
        ("cut_scans = 'end'", [slice(-3), slice(-1)], {}),
        ("", [slice(2, None)] * 2, {"StartTime": 4}),
    ],
)
def test_cut_scans_keep_events_and_confounds_in_place(tmp_path, key, kept, sidecar):
    def change(run):
        run.kept, run.sidecar = kept[run.number - 1], sidecar

    study = analysed(tmp_path, change, f"{key}\nnuisance = 'trans_x'\nnoise = 0\nhigh_pass = false")
    times = 2.0 * np.arange(80)
    expected = [response(events_of(study, at + 1), times[kept[at]]) for at in range(2)]
    given = design(study, "any").cue.to_numpy()
    close(given, np.concatenate(expected), 0.02)
    tables = sorted(tmp_path.glob("prep/*/*/*.tsv"))
    by_hand = fb.neuro.cv_lme_maps(
        sorted(tmp_path.glob("prep/*/*/*bold.nii")),
        {"any": np.split(given, [len(expected[0])])},
        tmp_path / "hand",
        nuisance=[
            pd.read_csv(table, sep="\t").trans_x[rows]
            for table, rows in zip(tables, kept, strict=True)
        ],
        noise="iid",
        scale_runs=True,
    )
    close(evidence(study)["any"], nib.load(by_hand.files[0]).get_fdata().mean(), 1e-7)


@pytest.mark.parametrize("duration", [0, 0.001, 0.03])
def test_an_instant_has_one_size_in_all_runs_and_subjects(tmp_path, duration):
    def change(run):
        run.events["duration"] = duration
        if (run.subject, run.number) != (1, 1):
            return
        run.tr, run.times, run.confounds = 0.5, 0.5 * np.arange(320), None

    study = analysed(tmp_path, change, subjects=2)
    times = 0.5 * np.arange(320), 2.0 * np.arange(80)
    instants = [events_of(study, run).assign(duration=0) for run in (1, 2)]
    expected = np.concatenate(list(map(response, instants, times)))
    close(design(study, "any").cue.to_numpy() * 25, expected, 0.01)
    assert record(study)["study"]["instant_seconds"] == 0.04


@pytest.mark.parametrize(("onset", "duration"), [(-30, 50), (-1000, 1010), (-40, 30)])
def test_a_block_from_before_the_run(tmp_path, onset, duration):
    def change(run):
        run.events.loc[0, ["onset", "duration"]] = onset, duration

    study = analysed(tmp_path, change)
    expected = response(events_of(study, 1), 2.0 * np.arange(80))
    close(design(study, "any").cue.to_numpy()[:80], expected, 0.02)
    assert "outside" not in str(record(study)["notes"])
