"""A small simulated study of regions, named as XCP-D names them, that a test may change."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from .small_study import response

REGIONS = ["V1", "striatum", "insula", "ventricle"]
SCANS = 100
MODELS = """
[regressors]
cue = {}
gain = { modulator = "gain" }
loss = { modulator = "loss" }

[models]
cue = { regressors = ["cue"] }
gain = { regressors = ["cue", "gain"] }
both = { regressors = ["cue", "gain", "loss"] }
"""


@dataclass
class RegionRun:
    """``tables`` and ``sidecars`` are written beside the series, by the endings of their names."""

    subject: int
    number: int
    session: str
    events: pd.DataFrame
    series: pd.DataFrame | None
    gain: np.ndarray  # its regressor
    ending: str = "space-MNI_seg-Four_stat-mean_timeseries.tsv"
    tables: dict = field(default_factory=dict)
    sidecars: dict = field(default_factory=dict)

    def stem(self, root):
        names = [f"sub-{self.subject}", *([f"ses-{self.session}"] if self.session else [])]
        folder = Path(root, *names, "func")
        folder.mkdir(parents=True, exist_ok=True)
        return folder / "_".join([*names, f"task-x_run-{self.number}"])

    def write(self, folder):
        self.events.to_csv(f"{self.stem(folder / 'raw')}_events.tsv", sep="\t", index=False)
        stem = self.stem(folder / "xcp")
        for ending, table in ({self.ending: self.series} | self.tables).items():
            if table is not None:
                table.to_csv(f"{stem}_{ending}", sep="\t", index=False, na_rep="n/a")
        for ending, keys in self.sidecars.items():
            Path(f"{stem}_{ending}").write_text(json.dumps(keys))


def write_regions(folder, change=None, keys="", models=MODELS, subjects=1, sessions=("",)):
    """Return the study file. The cue drives all but the ventricle, and gain the striatum."""
    for subject, visit, number in np.ndindex(subjects, len(sessions), 2):
        rng = np.random.default_rng([subject, visit, number])
        onsets = np.arange(4, 2 * SCANS - 20, 9.0)
        events = pd.DataFrame({"onset": (onsets + rng.uniform(0, 4, len(onsets))).round(1)})
        events = events.assign(duration=2.0, trial_type=np.resize(["face", "house"], len(onsets)))
        for name in "gain", "loss":
            events[name] = rng.permutation(np.resize([-1, 1], len(onsets)))
        times = 2.0 * np.arange(SCANS)
        cue, gain = response(events, times), response(events, times, events.gain)
        values = np.outer(cue, [4, 4, 4, 0]) + np.outer(gain, [0, 1, 0, 0])
        series = pd.DataFrame((values + rng.normal(size=values.shape)).round(5), columns=REGIONS)
        run = RegionRun(subject + 1, number + 1, sessions[visit], events, series, gain)
        if change:
            change(run)
        run.write(Path(folder))
    Path(folder, "raw/task-x_bold.json").write_text('{"RepetitionTime": 2}')
    head = 'edition = 2\nbids = "raw"\nderivatives = "xcp"\ntask = "x"\nout = "out"\n'
    study = Path(folder, "study.toml")
    study.write_text(f"{head}permutations = 499\n{keys}\n{models}", encoding="utf-8")
    return study


def table(study, name):
    return pd.read_csv(Path(study).parent / "out" / name, sep="\t")


def evidence(study, subject="sub-1"):
    return table(study, f"{subject}/by_region.tsv").set_index("region").filter(like="_cvlme")
