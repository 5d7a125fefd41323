"""A tiny simulated BIDS study, whose runs a test may change before they are written."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.stats import gamma

import fastbms as fb

GRID = 2, 2, 2
MODELS = """
[models.none]
conditions = []
[models.any]
conditions = { cue = "*" }
[models.each]
conditions = "each"
"""
VALUE = '[models.value]\nconditions = { cue = "*" }\nmodulators = ["gain"]\n'


def response(events, times, sizes=1.0):
    """SPM's double gamma in closed form. An instant has the area of a second."""
    lags = np.subtract.outer(times, events.onset.to_numpy())

    def area(lag):
        return gamma.cdf(lag, 6) - 0.167 * gamma.cdf(lag, 16)

    instants = gamma.pdf(lags, 6) - 0.167 * gamma.pdf(lags, 16)
    blocks = area(lags) - area(lags - events.duration.to_numpy())
    each = np.where(events.duration.to_numpy() > 0, blocks, instants) / 0.833
    return (each * np.asarray(sizes)).sum(axis=1)


def save_image(path, data, tr=2.0):
    image = nib.Nifti1Image(np.asarray(data, np.float32), np.diag([3.0, 3, 3, 1]))
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_zooms((3, 3, 3, tr)[: image.ndim])
    nib.save(image, path)


@dataclass
class Run:
    """``events`` make the signal; ``written`` replaces them in the file, as a table or as text."""

    subject: int
    number: int
    events: pd.DataFrame
    confounds: pd.DataFrame | None
    times: np.ndarray
    tr: float = 2.0
    sizes: object = 1.0
    written: object = None
    kept: object = field(default_factory=lambda: slice(None))  # the scans of the derivative
    space: str = "space-MNI"
    raw_entities: str = ""
    sidecar: dict = field(default_factory=dict)
    raw_sidecar: dict = field(default_factory=dict)

    def write(self, folder, rng):
        name = f"sub-{self.subject}/func/sub-{self.subject}_task-x_run-{self.number}"
        raw, derived = f"{folder}/raw/{name}", f"{folder}/prep/{name}"
        for stem in raw, derived:
            Path(stem).parent.mkdir(parents=True, exist_ok=True)
        signal = 15 * response(self.events, self.times, self.sizes)
        data = 1000 + signal + rng.normal(size=(*GRID, len(signal)))
        save_image(f"{raw}{self.raw_entities}_bold.nii", data, self.tr)
        save_image(f"{derived}_{self.space}_desc-preproc_bold.nii", data[..., self.kept], self.tr)
        save_image(f"{derived}_{self.space}_desc-brain_mask.nii", np.ones(GRID))
        for path, keys in (
            (f"{raw}{self.raw_entities}_bold.json", self.raw_sidecar),
            (f"{derived}_{self.space}_desc-preproc_bold.json", self.sidecar),
        ):
            timing = {} if "VolumeTiming" in self.raw_sidecar else {"RepetitionTime": self.tr}
            Path(path).write_text(json.dumps(timing | keys))
        for path, table in (
            (f"{raw}_events.tsv", self.events if self.written is None else self.written),
            (f"{derived}_desc-confounds_timeseries.tsv", self.confounds),
        ):
            if isinstance(table, pd.DataFrame):
                table = table.to_csv(sep="\t", index=False, na_rep="n/a")
            if table is not None:
                Path(path).write_bytes(table if isinstance(table, bytes) else table.encode())


def write_study(folder, change=None, keys="", models=MODELS, subjects=1, runs=2, scans=80):
    """Return the study file. ``change`` gets each `Run`."""
    for subject, number in np.ndindex(subjects, runs):
        rng = np.random.default_rng([subject, number])
        onsets = np.arange(6, 2 * scans - 20, 11.0)
        events = pd.DataFrame({"onset": (onsets + rng.uniform(0, 5, len(onsets))).round(1)})
        events = events.assign(duration=1.0, trial_type=np.resize(["face", "house"], len(onsets)))
        events["gain"] = rng.permutation(np.resize([1, 2, 3, 4], len(onsets)))
        confounds = pd.DataFrame(rng.normal(size=(scans, 2)).round(3), None, ["trans_x", "rot_x"])
        run = Run(subject + 1, number + 1, events, confounds, 2.0 * np.arange(scans))
        if change:
            change(run)
        run.write(folder, rng)
    study = Path(folder, "study.toml")
    head = 'bids = "raw"\nderivatives = "prep"\ntask = "x"\nout = "out"\n'
    study.write_text(f"{head}{keys}\n{models}", encoding="utf-8")
    return study


def evidence(study, subject="sub-1"):
    """Each model's mean over the voxels."""
    paths = Path(study).parent.glob(f"out/{subject}/*_cvlme.nii.gz")
    return {path.name.partition("_")[0]: nib.load(path).get_fdata().mean() for path in paths}


def record(study, subject="sub-1"):
    return json.loads(Path(Path(study).parent, "out", subject, "cvlme.json").read_text())


def design(study, model, subject="sub-1"):
    return pd.read_csv(Path(study).parent / f"out/{subject}/{model}_design.tsv", sep="\t")


def events_of(study, run):
    return pd.read_csv(study.parent / f"raw/sub-1/func/sub-1_task-x_run-{run}_events.tsv", sep="\t")


def analysed(folder, change=None, keys="", models=MODELS, **sizes):
    """The study file, once its first subject is computed."""
    study = write_study(folder, change, keys, models, **sizes)
    assert fb.neuro.run_study(study, participants=["1"]).failed == {}
    return study


def failure(study):
    return fb.neuro.run_study(study, participants=["1"]).failed["sub-1"]
