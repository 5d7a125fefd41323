"""Simulate a study in the working folder, and run it. Most subjects show one fault of 0.2.0."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import fastbms as fb

from ...neuro.small_study import MODELS, VALUE, write_study

CASES = "plain", "duplicates", "means", "times", "instants", "block", "na", "quotes", "wide", "cut"
SUBJECTS = {case: f"sub-{number}" for number, case in enumerate(CASES, 1)}
KEYS = 'nuisance = ["trans_?", "motion_outlier*"]\naverage = ["cue"]\nlog_bf = "none"'


def change(run):
    case, events = CASES[run.subject - 1], run.events
    if case == "duplicates":
        run.written = pd.concat([events, events[:1].assign(gain=np.nan)])
    elif case == "means":
        events["gain"] += run.number
    elif case == "times":
        run.times = run.times + 6 * (run.times > 50)
        run.raw_sidecar = {"VolumeTiming": run.times.tolist()}
    elif case == "instants" and run.number == 1:
        events["duration"], run.tr, run.times = 0.0, 2.5, 1.25 * run.times
    elif case == "block":
        events.loc[0, ["onset", "duration"]] = -30, 40
    elif case == "na":
        events["trial_type"] = events.trial_type.replace("house", "na")
    elif case == "quotes":
        text = events.assign(word=["<", "so", "so>", *["so"] * (len(events) - 3)])
        run.written = text.to_csv(sep="\t", index=False).replace("<", '"').replace(">", '"')
    elif case == "wide":
        run.confounds["x" * 66_000] = 0
        run.confounds["non_steady_state_outlier00"] = (run.times == 0).astype(int)
    elif case == "cut":
        run.kept, run.confounds = slice(2, None), run.confounds[2:]


def main():
    study = write_study(Path.cwd(), change, KEYS, MODELS + VALUE, len(CASES), scans=50)
    assert not fb.neuro.run_study(study).failed
    Path("out/report.html").unlink()  # each call makes it anew
    for path in Path("out").glob("*/*.json"):  # as if the study lay in /study
        path.write_text(path.read_text().replace(json.dumps(str(Path.cwd()))[:-1], '"/study'))


if __name__ == "__main__":
    main()
