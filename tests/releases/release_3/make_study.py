"""Simulate a study in the working folder, and run it. It uses what was new in 0.3.0."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fastbms as fb

from ...neuro.small_study import response, save_image

SUBJECTS = [f"sub-{number}" for number in range(1, 11)]
GRID, SCANS = (3, 3, 2), 70
STUDY = """\
bids = "raw"
derivatives = "prep"
task = "x"
out = "out"
nuisance = ["trans_x"]
noise = "arma"
covariate = "symptom"
groups = "arm"
average = ["cue", "gain"]

[regressors]
cue = { trial_type = "cue" }
gain = { like = "cue", modulator = "gain" }

[common]
regressors = ["cue"]

[factors.value]
none = {}
gain = { regressors = ["gain"] }

[factors.denoising]
motion = {}
tissue = { confounds = ["csf"] }

[recovery]
simulations = 100
"""


def write_run(subject, run, symptom, rng):
    """The cue drives two slabs of three. Gain drives the first, and the second by the symptom."""
    onsets = np.arange(6, 2 * SCANS - 20, 9.0)
    events = pd.DataFrame({"onset": (onsets + rng.uniform(0, 4, len(onsets))).round(1)})
    events = events.assign(duration=1.0, trial_type="cue", gain=rng.integers(1, 5, len(onsets)))
    confounds = pd.DataFrame(rng.normal(size=(SCANS, 2)).round(3), columns=["trans_x", "csf"])
    times = 2.0 * np.arange(SCANS)
    cue, gain = response(events, times), response(events, times, events.gain - 2.5)
    data = 1000 + lfilter([1], [1, -0.6], rng.normal(size=(*GRID, SCANS)))
    data += rng.normal(size=data.shape)
    data[:2] += 20 * cue
    data[0] += 12 * gain
    data[1] += max(symptom - 4, 0) * 2 * gain
    data[..., 0, :] += confounds.csf.to_numpy()
    stem = f"{subject}/func/{subject}_task-x_run-{run}"
    for root in "raw", "prep":
        Path(root, stem).parent.mkdir(parents=True, exist_ok=True)
    events.to_csv(f"raw/{stem}_events.tsv", sep="\t", index=False)
    confounds.to_csv(f"prep/{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
    save_image(f"prep/{stem}_space-MNI_desc-preproc_bold.nii.gz", data.round(1))
    save_image(f"prep/{stem}_space-MNI_desc-brain_mask.nii.gz", np.ones(GRID))


def main():
    rng, symptoms = np.random.default_rng(3), np.arange(len(SUBJECTS))
    for subject, symptom in zip(SUBJECTS, symptoms, strict=True):
        for run in 1, 2:
            write_run(subject, run, symptom, rng)
    people = {"participant_id": SUBJECTS, "symptom": symptoms, "arm": [*"ab"] * 5}
    pd.DataFrame(people).to_csv("raw/participants.tsv", sep="\t", index=False)
    Path("raw/task-x_bold.json").write_text('{"RepetitionTime": 2.0}')
    Path("study.toml").write_text(STUDY)
    assert not fb.neuro.run_study("study.toml").failed
    fb.neuro.recover_study("study.toml")
    for path in [Path("out/report.html"), *Path("out").rglob("*.png")]:
        path.unlink()  # each call makes them anew
    for path in Path("out").rglob("*.json"):  # as if the study lay in /study
        path.write_text(path.read_text().replace(json.dumps(str(Path.cwd()))[:-1], '"/study'))


if __name__ == "__main__":
    main()
