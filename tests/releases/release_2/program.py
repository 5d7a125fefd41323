"""A user's program for what was new in fastbms 0.2.0, with DataFrames and a study file.

Run in a copy of ``study/``, it prints its numbers and the signatures that it relies on.
"""

import json
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import fastbms as fb

from ..release_1.program import command, flat, signatures

STUDY = """
bids = "raw"
derivatives = "prep"
task = "x"
space = "MNI"
entities = { desc = "preproc" }
out = "new"
exclude = ["sub-3", "sub-4", "sub-5", "sub-6", "sub-7", "sub-8", "sub-9", "sub-10"]
nuisance = "rot_x"
high_pass = 60
noise = "ar1"
slice_time_ref = 0.5
drop_first = 1
probabilities = true
average = "face"
method = "exact"
threshold = 0.6
models.faces = { conditions = ["face"], hrf = "glover + derivative" }
models.each = { conditions = "each" }
models.value = { conditions = { cue = "*" }, modulators = ["gain"] }
families = { typed = ["faces", "each"], pooled = ["value"] }
"""
# The endings of maps that later releases write beside those of 0.2.0.
LATER_MAPS = "baseline", "corrected_model", "explained_variance", "_cluster_p", "_mean", "_effect_p"


def fits():
    wave = np.sin(np.arange(48.0) ** 1.5).reshape(12, 4)
    index = pd.Index([f"sub-{at:02}" for at in range(12)], name="subject")
    return pd.DataFrame(40 * wave[:, :1] + 3 * wave[:, 1:] - 300, index, ["rw", "kalman", "wsls"])


def tables():
    frame = fits()
    yield from (frame, frame.reset_index(), frame.T, frame.assign(age=np.arange(31, 19, -1)))
    yield from (frame.assign(delta=frame.rw - frame.wsls), frame.assign(group=[*"ab"] * 6))
    yield pd.concat([frame, frame.agg(["mean", "std"])])
    yield frame.reset_index().melt("subject", var_name="model", value_name="lme")


def frames():
    for table in tables():
        yield from (fb.group.rfx(table, method="auto"), fb.group.ffx(table))
        table.to_csv("fits.csv")
        yield json.loads(command("rfx fits.csv --json --method ep"))["exceedance"]
    frame, families = fits(), {"learning": ["rw", "kalman"], "rule": ["wsls"]}
    yield fb.group.rfx(-2 * frame, values="bic", families=families, within="dirichlet")
    yield fb.group.between_groups(frame.assign(arm=[*"ab"] * 6), "arm").log_bf
    visits = pd.concat({"pre": frame, "post": frame * 1.5}, names=["session"])
    yield fb.group.between_conditions(visits)


def study():
    Path("new.toml").write_text(STUDY)
    command("study new.toml --dry-run")
    command("study new.toml --quiet --participant-label 1")
    command("study new.toml --quiet --overwrite")
    for path in sorted(Path("new").glob("*/*.nii.gz")):
        if not path.name.removesuffix(".nii.gz").endswith(LATER_MAPS):
            yield nib.load(path).get_fdata()


def report():
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        numbers = [flat(result) for result in (*frames(), *study())]
    return {"numbers": numbers, "signatures": dict(signatures())}


if __name__ == "__main__":
    print(json.dumps(report()))
