"""What users of fastbms 0.3.0 saw in rare corners: errors, notes, records, maps and reports.

Each case makes its own small inputs in the working folder. Run as a module, this prints them all.
"""

import contextlib
import html
import json
import logging.handlers
import re
import tempfile
import warnings
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.io import savemat

import fastbms as fb

from ...neuro.small_study import MODELS, VALUE, save_image, write_study

GRID, SCANS = (4, 3, 1), 40
ONES = np.ones(GRID)
SLABS = ONES * np.array([1, 2, 3, 3])[:, None, None]
RAMP = np.arange(SCANS)
PAIRS = [*"ab"] * 6
QUICK = "[recovery]\nsimulations = 100\n"
READY = '[models.cue]\nconditions = { cue = "*" }\n[models.made]\ndesign = "made"\n'
OWN = READY + '[models.moved]\nconditions = { cue = "*" }\nconfounds = ["rot_x"]\n'
FIR = '[models.fir]\nconditions = "each"\nhrf = "fir"\nbins = 2\n'
TWO = '[comparisons.two]\nmodels = ["any", "each"]\n'
NAMED = '[models.none]\nconditions = []\n[models.a]\nregressors = ["r"]\n[regressors.r]\n'
CUE = 'conditions = { cue = "*" }'
ONLY_MADE = READY.replace(CUE, "conditions = []")
AS_CONFOUND = '[models.b]\ndesign = "made"\nconfounds = "z"\n'
CROSSED = '[common]\ndesign = "made"\n[factors.f]\na = {}\nb = { design = "more" }\n'
HUGE = NAMED + 'modulator = "gain"\ncentre = false\n'
ZEROS = HUGE.replace('["r"]', '["scan"]').replace(".r]", ".scan]")
FIR_TWICE = (
    'hrf = "fir"\nbins = 1\n[regressors.r_delay_0]\n[models.b]\nregressors = ["r", "r_delay_0"]\n'
)
BY_SIDE = 'where = { side = "left" }\n'
FAMILIES = {"small": ["a"], "large": ["b", "c"]}
ARMA = fb.ARMA11(0.4, 0.2)


def noise(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def put(path, content):
    """Save an array as an image, a DataFrame as a table, a dict as JSON, or text as it is."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        save_image(path, content)
    elif isinstance(content, pd.DataFrame):
        content.to_csv(path, sep="\t", index=False)
    else:
        Path(path).write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def image(values):
    return nib.Nifti1Image(values, np.diag([3.0, 3, 3, 1]))


def table(columns="xy", seed=0, scans=SCANS):
    return pd.DataFrame(noise(scans, 9, seed=seed)[:, : len(columns)], columns=list(columns))


def series(run, gain=1.0, seed=0):
    """The regressor x drives all voxels, and y those of the first slab."""
    x, y = table(seed=run).to_numpy().T
    signal = x + gain * np.multiply.outer(SLABS == 1, y)
    return 100 + signal + noise(*GRID, SCANS, seed=10 * seed + run)


def subject(bold=None, models=None, out="out", *, gain=1.0, seed=0, **options):
    """Score two runs. A model's columns may be given as letters."""
    if bold is None:
        bold = [put(f"{out}-data/run-{run}.nii", series(run, gain, seed)) for run in (1, 2)]
    designs = {
        name: [table(model, run + 1) for run in range(len(bold))] if type(model) is str else model
        for name, model in ({"a": "x", "b": "xy"} if models is None else models).items()
    }
    return fb.neuro.cv_lme_maps(bold, designs, out, **options)


def timed(sidecar, **options):
    put("out-data/run-1.json", sidecar)
    return subject(high_pass=50, **options)


def parcellated(names, values=SLABS):
    put("atlas.tsv", "index\tname\n" + names)
    return subject(atlas=put("atlas.nii", values))


def scans(*numbers):
    return [[put(f"scan{at}.nii", series(1)[..., at % SCANS]) for at in numbers]]


def regions(*orders):
    return [table(order, seed=7 + run) for run, order in enumerate(orders)]


def of_subject(label):
    return [put(f"sub-{label}/sub-{label}_run-{run}.nii", series(run)) for run in (1, 2)]


def ramps():
    return [put(f"design-{run}.tsv", table("x", run).assign(a=RAMP)) for run in (1, 2)]


def cohort(member):
    return fb.neuro.run_cohort({"sub-2": member}, "out")


def scored(count=2, **options):
    """Each model's maps of several subjects, in whom the effect of y grows."""
    for at in range(count):
        subject(out=f"sub-{at + 1}", gain=3 * (at % 2) + at / 20, seed=at, **options)
    return {m: [f"sub-{at + 1}/{m}_cvlme.nii.gz" for at in range(count)] for m in "ab"}


def twins():
    return {m: [subject(out=f"{m}{at}").files[m == "b"] for at in (1, 2)] for m in "ab"}


def stacks(names="abc", count=12, missing=np.s_[:0], value=np.nan):
    """A 4-D image for each model. The first slab favours another model in every second subject."""
    lme = noise(len(names), *GRID, count) - 50
    lme[0, 1:] += 6
    lme[0, 0, ..., ::2] += 8
    lme[1, 0, ..., 1::2] += 8
    lme[missing] = value
    return {name: put(f"{name}.nii", values) for name, values in zip(names, lme, strict=True)}


def maps_in(*folders):
    return {m: [put(f"{name}/{m}.nii", noise(*GRID)) for name in folders] for m in "ab"}


def group(models=None, **options):
    return fb.neuro.group_maps(stacks() if models is None else models, "group", **options)


def edited(models, **keys):
    """The same maps, once the first subject's record has these keys."""
    put("sub-1/cvlme.json", json.loads(Path("sub-1/cvlme.json").read_text()) | keys)
    return models


def baseline_model(models, **options):
    return group(models, baseline=models["a"], **options)


def regional_group():
    models = scored(12, atlas=put("atlas.nii", SLABS), baseline=True, noise="arma", smoothing=3)
    baseline = [path.replace("a_cvlme", "baseline") for path in models["a"]]
    tested = {"groups": PAIRS, "covariate": [at % 2 + at / 9 for at in range(12)]}
    return group(models, baseline=baseline, atlas="atlas.nii", report=True, **tested)


def structs(*rows):
    return np.array([tuple(row.values()) for row in rows], [(key, object) for key in rows[0]])


def spm(names="ab", *, columns=([1], [2]), last=None, unused=0, **options):
    """Two sessions with a modulator whose means differ. ``last`` changes the last model."""
    data = [series(run).astype(np.float32) for run in (1, 2)]
    paths = [put(f"run-{run + 1}.nii", values) for run, values in enumerate(data)]
    constants = np.kron(np.eye(2), np.ones((SCANS, 1)))
    for seed, name in enumerate(names):
        parts = {"rows": np.split(np.arange(2 * SCANS) + 1, 2), "slope": [1], "grid": GRID}
        parts |= last if last and name == names[-1] else {}
        count = max(columns[1]) + unused
        design = noise(2 * SCANS, count, seed=seed) * constants[:, [0] + [1] * (count - 1)]
        labels = np.array([f"Sn(1) x{max(at, 1)}*bf(1)" for at in range(count + 2)], object)
        scaling = np.outer([1.0, 0, 0], parts["slope"])
        header = {"pinfo": scaling, "dim": parts["grid"], "dt": [16, 0]}
        volumes = [{"fname": f"../{p}", "n": [at + 1, 1]} | header for p in paths for at in RAMP]
        gains = [structs({"name": "gain", "P": RAMP + shift}) for shift in (0.0, 30.0)]
        events = [structs({"name": np.array(["cue"], object), "P": gain}) for gain in gains]
        sessions = zip(parts["rows"], columns, events, strict=True)
        model = {
            "xX": {"X": np.hstack([design, constants]), "name": labels, "K": 1},
            "Sess": structs(*({"row": row, "col": col, "U": U} for row, col, U in sessions)),
            "xY": {"VY": structs(*volumes)},
            "xGX": {"rg": np.concatenate([values.mean(axis=(0, 1, 2)) for values in data])},
            "xM": {"TH": np.zeros(2 * SCANS), "I": 0},
            "xVi": {"V": np.eye(2 * SCANS)},
        }
        model["xX"]["iB"] = [count + 1, count + 2]
        model["xM"]["VM"] = structs({"fname": "../" + put("mask.nii", SLABS - 2)})
        savemat(put(f"{name}/SPM.mat", ""), {"SPM": model})
    return fb.neuro.spm_maps({name: name for name in names}, "out", **options)


def from_spm():
    """The maps of two subjects, of whom one was scored as by MACS."""
    spm(like_macs=True).folder.rename("sub-1")
    spm().folder.rename("sub-2")
    return {m: [f"sub-{at}/{m}_cvlme.nii.gz" for at in (1, 2)] for m in "ab"}


def study(keys="", models=MODELS, *, files=None, count=1, events=None, **changes):
    """Write a study. ``events`` are columns of all runs, and ``changes`` concern the last run."""

    def change(run):
        run.written = run.events.assign(**events or {})
        if (run.subject, run.number) == (count, 2):
            vars(run).update(changes)

    write_study(".", change, keys, models + QUICK, subjects=count)
    for pattern, content in (files or {}).items():
        for path in list(Path().glob(pattern)) if "*" in pattern else [pattern]:
            Path(path).unlink() if content is None else put(path, content)
    return "study.toml"


def made(*runs, subjects="1", folder="made"):
    """Ready-made designs, from each run's columns. Some names stand for columns of their own."""
    special = {"drift_1": np.cos(np.arange(80) / 3), "ramp": np.arange(80)}
    return {
        f"{folder}/sub-{label}_task-x_run-{run}_design.tsv": table(names, run, 80).assign(
            **{name: special[name] for name in names if name in special}
        )
        for label in subjects
        for run, names in enumerate(runs, 1)
    }


def dry(*arguments, **options):
    return fb.neuro.describe_study(study(*arguments, **options))


def ran(*arguments, **options):
    return fb.neuro.run_study(study(*arguments, **options))


def first(*arguments, **options):
    return fb.neuro.run_study(study(*arguments, **options), participants=["1"])


def planned(*arguments, **options):
    return fb.neuro.recover_study(study(*arguments, **options))


@np.errstate(all="ignore")
def overflowing():
    return dry("", HUGE, events={"gain": 1e308, "duration": 5})


def in_sessions():
    """Each run becomes a session. The third subject lacks one."""
    study('conditions = ["1", "2"]', count=3, files={"prep/sub-3/func/*run-2*": None})
    for path in list(Path().glob("*/sub-*/func/*")):
        session = "ses-" + re.search(r"run-(\d)", path.name)[1]
        folder = path.parents[1] / session / "func"
        folder.mkdir(parents=True, exist_ok=True)
        path.rename(folder / path.name.replace("_task", f"_{session}_task"))
    return "study.toml"


def lacking(*names):
    """Models of two trial types that only the second subject's last run has."""
    late = pd.DataFrame(
        {"onset": [9, 50, 99, 130], "duration": 1, "trial_type": ["odd", "car"] * 2}
    )
    model = '[models.{}]\nconditions = ["face", "odd", "car"]\nhrf = "fir"\nbins = {}\n'
    models = "".join(model.format(name, bins) for bins, name in enumerate(names, 1))
    return study("", models, count=2, written=late)


WITH_OWN = {"files": made(["z", "rot_x", "drift_1"], ["z", "drift_1"], subjects="12"), "count": 2}
SMALL = {f"prep/sub-3/func/*{run}_sp*bold.nii": 9 + noise(3, 2, 2, 80, seed=run) for run in (1, 2)}
SMALL["prep/sub-3/func/*mask.nii"] = None
ANATOMY = {"prep/sub-1/anat/sub-1_space-MNI_desc-preproc_T1w.nii": ONES}
REGIONAL = 'atlas = "atlas.nii"\nscore_regions = true\nnoise = "arma"\nmethod = "ep"'
HALVES = {"atlas.nii": np.arange(8).reshape(2, 2, 2) // 4 + 1}
BLOCKED = {"out/comparisons/two": "", "out/comparisons/old/group.json": ""}
PEOPLE = {"raw/participants.tsv": "People\nparticipant_id\tarm\tage\n1\ta\t20\n2\ta\t30\n"}
ALIKE = {
    name: [table("xyz"[: at % 2 + 2], 1), table("x", 2)] for at, name in enumerate("abcdefghi")
}
SAME = {name: [table(["x", "c"], 1), table("x", 2)] for name in "abcd"}
ROWS = "".join(f"{at + 1}\t{PAIRS[at]}\t{20 + at}\n" for at in range(10))
TEN = {"count": 10, "files": {"raw/participants.tsv": "People\nparticipant_id\tarm\tage\n" + ROWS}}
SIDE = "onset\tduration\tside\n9\t1\tleft\n"
SIDES = {"files": {"raw/sub-1/func/*events.tsv": SIDE, "own/task-x_events.tsv": SIDE}}
HOLES = np.s_[:, 3, 1:, 0, ::2]
RULED_OUT = np.s_[range(3), 0, 0, 0, range(3)]
MASKED = {"mask": image(SLABS - 2), "anatomy": image(0 * ONES), "nan_policy": "omit"}
STACK = noise(*GRID, 12) - 50
MAP = "region\tvalue\np\t-1\n"
OUT_OF_STEP = "x/sub-1", "x/sub-2", "y/sub-2", "y/sub-1"
ARMS = "patients", "controls"
INTEGERS = [image((10 * series(run)).astype(np.int16)) for run in (1, 2)]
WITH_AIR = [image(series(run) - 99 * (SLABS == 2)[..., None]) for run in (1, 2)]
UNEVEN = [*range(0, 80, 2), *range(90, 170, 2)]
SPIKE = pd.DataFrame({"motion_outlier00": np.eye(80)[9]})
HEADER = "onset\tduration\ttrial_type\n"
EVENTS = "raw/sub-1/func/*events.tsv"
NO_BOLD = {"prep/sub-1/func/*bold.nii": None}
NO_RAW = {"raw/sub-1/func/*bold.nii": None}
ANYONES = {f"made/run-{run}_design.tsv": table("z", run, 80) for run in (1, 2)}
MORE = made("z", "z", folder="more")
BY_RUN = [table("n", 3), table("n", 4)]

# Of these, all is kept: the records' settings and results, each output, and the whole report.
WHOLE = {
    "covariate and groups on regions": regional_group,
    "conditions": lambda: group(conditions=PAIRS, families=FAMILIES, threshold=0.6, report=True),
    "ffx without some": lambda: group(stacks(missing=HOLES), ffx=True, nan_policy="omit"),
    "ffx of families": lambda: group(families=FAMILIES, ffx=True, alpha0=0.5),
    "stacks with a baseline": lambda: group(stacks("ab"), baseline=put("bold.nii", STACK)),
    "given ARMA noise": lambda: subject(noise=ARMA, average="y", probabilities=True, log_bf="a"),
    "smoothed integers": lambda: subject(INTEGERS, smoothing=4, noise="voxel", scale_runs=True),
    "searchlight": lambda: subject(searchlight=3, baseline=True, noise=ARMA),
    "tables of regions": lambda: subject(regions("pqr", "pqr"), noise="iid"),
    "SPM": lambda: spm("abcd"),
    "SPM like MACS": lambda: spm("abcd", like_macs=True),
    "study with own confounds": lambda: ran("high_pass = false", OWN, **WITH_OWN),
    "dry run with own confounds": lambda: dry('nuisance = "trans_x"', OWN + FIR, **WITH_OWN),
    "recovery with own confounds": lambda: planned('nuisance = "trans_x"', OWN, **WITH_OWN),
    "recovery of designs alone": lambda: planned("", ONLY_MADE, files=made("z", "z")),
    "dry run with conditions": lambda: fb.neuro.describe_study(in_sessions()),
    "study of one subject": lambda: ran("", MODELS + VALUE + FIR),
}

# Of these, only the error is kept, or the notes, one number for the outputs, and any methods.
BRIEF = {
    # Studies
    "study with conditions": lambda: fb.neuro.run_study(in_sessions()),
    "study of regions": lambda: ran(REGIONAL, count=2, files=HALVES | ANATOMY),
    "study with another grid": lambda: ran(count=3, files=SMALL),
    "dry run with another grid": lambda: dry(count=3, files=SMALL),
    "failed comparison": lambda: ran("", MODELS + TWO, count=2, files=BLOCKED),
    "failed group with earlier results": lambda: ran(files={"out/group/group.json": ""}),
    "dry run with one group": lambda: dry('groups = "arm"', count=2, files=PEOPLE),
    "merged notes of a study": lambda: fb.neuro.run_study(lacking(*"abcd"), participants="1"),
    "merged notes of a dry run": lambda: fb.neuro.describe_study(lacking(*"abcde")),
    "merged notes of recovery": lambda: fb.neuro.recover_study(lacking(*"abcd")),
    "model named as a regressor": lambda: fb.neuro.describe_study(lacking("odd", *"bcd")),
    "condition without a name": lambda: dry("", MODELS.replace("cue", '""')),
    "designs without confounds": lambda: ran("", READY, count=2, files=ANYONES),
    "trial-wise labels": lambda: dry('events = "own"', NAMED + BY_SIDE, **SIDES),
    "ramp in a design": lambda: first("", READY, files=made(["z", "ramp"], ["z", "ramp"])),
    "design of no subject": lambda: dry("", READY, files=ANYONES),
    "design with all scans": lambda: first("drop_flagged = []", READY, files=made("z", "z")),
    "regressor and confound": lambda: dry("", READY + AS_CONFOUND, files=made("z", "z")),
    "column in two designs": lambda: dry("", CROSSED, files=made("z", "z") | MORE),
    "regressor of zeros named scan": lambda: first("", ZEROS, events={"gain": 0}),
    "modulator that overflows": overflowing,
    "no brain mask": lambda: dry(files={"prep/sub-1/func/*2_space*mask.nii": None}),
    "no events": lambda: dry(files={"raw/sub-1/func/*2_events.tsv": None}),
    "no confounds": lambda: dry('nuisance = "rot_x"', confounds=None),
    "only references": lambda: dry(files=NO_BOLD | {"prep/sub-1/func/boldref.nii": ""}),
    "no series": lambda: dry(files=NO_BOLD),
    "other series": lambda: dry(files=NO_BOLD | {"prep/sub-1/func/sub-1_desc-a_bold.nii": ""}),
    "cut that does not fit": lambda: dry("cut_scans = 2", kept=slice(3, None)),
    "cut like censoring": lambda: dry('cut_scans = "start"', kept=slice(1, None), confounds=SPIKE),
    "start in words": lambda: dry(sidecar={"StartTime": "soon"}),
    "broken sidecar": lambda: dry(files={"prep/sub-1/func/*2_space*.json": "{"}),
    "sidecar without keys": lambda: dry(files={"prep/sub-1/func/*2_space*.json": "[]"}),
    "negative duration": lambda: dry(events={"duration": -1}),
    "no trial type": lambda: dry("", NAMED, written="onset\tduration\n9\t1\n"),
    "no trial type in any run": lambda: dry(files={EVENTS: "onset\tduration\n9\t1\n"}),
    "untyped and remarks": lambda: dry("", NAMED, written=HEADER + "9\t1\ta\n#\n50\t1\tn/a\n"),
    "empty events": lambda: dry(written=""),
    "column twice": lambda: dry(written="onset\tduration\tonset\n"),
    "short row": lambda: dry(written=HEADER + "9\t1\n"),
    "long delay": lambda: dry("", NAMED + "delay = 20\n"),
    "long duration": lambda: dry("", NAMED + "duration = 20\n"),
    "run without a column": lambda: dry("", NAMED + 'delay = "gain"\n', written=HEADER + "9\t1\ta"),
    "same column twice": lambda: dry("", NAMED + FIR_TWICE),
    "unknown participant": lambda: fb.neuro.run_study(study(), participants=["11"]),
    "recovery of nobody": lambda: planned('exclude = "sub-1"'),
    "recovery of confounds alone": lambda: planned("", OWN.replace('design = "made"', CUE)),
    "recovery of listed times": lambda: planned(raw_sidecar={"VolumeTiming": UNEVEN}),
    "recovery in milliseconds": lambda: planned(files=NO_RAW, events={"onset": 9000}),
    "simulation in a used folder": lambda: fb.neuro.simulate_study(Path(put("a/b", "")).parent),
    # Subjects
    "merged notes": lambda: subject(models=ALIKE, average="y"),
    "merged notes on a model's namesake": lambda: subject(models=SAME),
    "one file in several models": lambda: subject(models={m: ramps() for m in "ab"}),
    "slight smoothing of regions": lambda: subject(smoothing=1, atlas=image(SLABS)),
    "wide smoothing of air": lambda: subject(WITH_AIR, smoothing=50),
    "searchlight of one voxel": lambda: subject(searchlight=1),
    "searchlight beyond the scans": lambda: subject(searchlight=9, drop_first=30),
    "regions beyond the scans": lambda: subject(atlas=image(ONES), drop_first=30),
    "some regions beyond the scans": lambda: subject(atlas=image(SLABS), drop_first=32),
    "atlas on another grid": lambda: parcellated("1\tleft\n", SLABS[:3]),
    "atlas of fractions": lambda: parcellated("", SLABS / 2),
    "atlas with a fraction": lambda: parcellated("1.5\tleft\n"),
    "atlas with two names": lambda: parcellated("1\tleft\n1\tright\n"),
    "atlas and searchlight": lambda: subject(atlas=image(SLABS), searchlight=3),
    "average of regions": lambda: subject(searchlight=3, average="x"),
    "searchlight in a table": lambda: subject(regions("pq", "pq"), searchlight=3),
    "smoothing of a table": lambda: subject(regions("pq", "pq"), smoothing=3),
    "volume mask for a table": lambda: subject(regions("pq", "pq"), mask=image(ONES)),
    "volume atlas for a table": lambda: subject(regions("pq", "pq"), atlas=image(ONES)),
    "regions in another order": lambda: subject(regions("pq", "qp")),
    "other regions": lambda: subject(regions("pq", "pr")),
    "transposed regions": lambda: subject(
        [put("run.tsv", table().T)], {"a": put("a.tsv", table())}
    ),
    "threshold without a mask": lambda: subject(mask_threshold=0.5),
    "mask of several volumes": lambda: subject(mask=image(series(1))),
    "mask of another subject": lambda: subject(of_subject(1), mask=put("sub-2/mask.nii", ONES)),
    "unknown base of log_bf": lambda: subject(log_bf="bb"),
    "no models": lambda: subject(models={}),
    "model named by a number": lambda: subject(models={1: "x"}),
    "no runs": lambda: subject([]),
    "single volume": lambda: subject([image(ONES)]),
    "five dimensions": lambda: subject([image(np.ones((2,) * 5))]),
    "complex numbers": lambda: subject([image(series(1).astype(complex))]),
    "scan that is missing": lambda: subject(scans(*range(9), *range(10, 41))),
    "scan twice": lambda: subject(scans(1, 1)),
    "empty series": lambda: subject([[]]),
    "series of one file": lambda: subject([[image(series(1))]]),
    "series of runs": lambda: subject([[image(series(1)), image(series(2))]]),
    "gap beyond the run": lambda: subject([image(series(1))], gap=38),
    "run without scans": lambda: subject(drop_first=39),
    "part without scans": lambda: subject([image(series(1))], splits=3, sample_masks=[RAMP > 9]),
    "falling sample mask": lambda: subject(sample_masks=[RAMP[::-1], None]),
    "flags without tables": lambda: subject(drop_flagged="n"),
    "flags on all scans": lambda: subject(nuisance=[t * 0 + 1 for t in BY_RUN], drop_flagged="n"),
    "picks without a header": lambda: subject(nuisance=[RAMP, RAMP], nuisance_columns="n"),
    "indices": lambda: subject(nuisance=[t.assign(scan=RAMP, up=RAMP) for t in BY_RUN]),
    "table of three dimensions": lambda: subject(nuisance=[ONES, ONES]),
    "name twice in a table": lambda: subject(models={"a": "xx"}),
    "column without a name": lambda: subject(models={"a": [table(["x", ""])] * 2}),
    "table that is too long": lambda: subject(nuisance=[table(scans=44), None]),
    "filter above the signal": lambda: subject(high_pass=3),
    "unreadable sidecar": lambda: timed("{"),
    "sidecar against tr": lambda: timed({"RepetitionTime": 3}, tr=2),
    "sidecar in milliseconds": lambda: timed({"RepetitionTime": 2000}),
    "sidecar beyond the limit": lambda: timed({"RepetitionTime": 99}),
    "even volume times": lambda: timed({"VolumeTiming": [0, 2, 4]}),
    "too few volume times": lambda: timed({"VolumeTiming": [0, 2, 4, 9]}),
    "endless volume times": lambda: timed({"VolumeTiming": [0, 2, 4, 1e9]}),
    "output that is a file": lambda: subject(out=put("taken", "")),
    "cohort of lists": lambda: fb.neuro.run_cohort({"a": []}, "out"),
    "cohort with another's runs": lambda: cohort(fb.neuro.Subject(of_subject(1), {"a": BY_RUN})),
    # SPM
    "MACS with smoothing": lambda: spm(like_macs=True, smoothing=4),
    "MACS with an atlas": lambda: spm(like_macs=True, atlas=image(SLABS)),
    "MACS with unequal sessions": lambda: spm(columns=([1], [2, 3]), like_macs=True),
    "SPM without models": lambda: spm(""),
    "SPM without its file": lambda: fb.neuro.spm_maps({"a": "."}, "out"),
    "SPM without its folder": lambda: spm(scans_folder="absent"),
    "SPM with other sessions": lambda: spm(last={"rows": np.split(np.arange(1, 81), [30])}),
    "SPM with sessions in disorder": lambda: spm(last={"rows": [RAMP + 41, RAMP + 1]}),
    "SPM with another scaling": lambda: spm(last={"slope": [2]}),
    "SPM scaled by slices": lambda: spm(last={"slope": [1, 2]}),
    "SPM of another size": lambda: spm("a", last={"grid": (2, 2, 2)}),
    "SPM with a stray column": lambda: spm(unused=1),
    # Groups
    "methods of searchlights": lambda: group(scored(searchlight=3, noise=ARMA), report=True),
    "subjects of the same runs": lambda: group(twins()),
    "methods of SPM": lambda: group(from_spm(), report=True, ignore_records=True),
    "methods of many": lambda: group(stacks("abcdefghijklmnopq"), **MASKED, report=True),
    "group missing in voxels": lambda: group(stacks(missing=HOLES), groups=PAIRS, **MASKED),
    "ffx of models ruled out": lambda: group(stacks(missing=RULED_OUT, value=-np.inf), ffx=True),
    "baseline with regressors": lambda: baseline_model(scored(), ignore_records=True),
    "one model": lambda: group(stacks("ab") and {"a": "a.nii"}, baseline="b.nii"),
    "model named as the baseline": lambda: group(stacks("ab") | {"<baseline>": image(STACK)}),
    "too few labels": lambda: group(groups="ab"),
    "one group": lambda: group(groups=["a"] * 12),
    "unequal conditions": lambda: group(conditions=[*"a" * 11, "b"]),
    "groups and conditions": lambda: group(groups=PAIRS, conditions=PAIRS),
    "ffx and conditions": lambda: group(ffx=True, conditions=PAIRS),
    "covariate in one text": lambda: group(covariate="age"),
    "threshold of 1": lambda: group(threshold=1),
    "anatomy of several volumes": lambda: group(anatomy=image(STACK)),
    "clusters of regions": lambda: group({m: put(f"{m}.tsv", MAP) for m in "ab"}, min_cluster=2),
    "map without its columns": lambda: group({m: put(f"{m}.tsv", table()) for m in "ab"}),
    "subject without evidence": lambda: group(stacks(missing=np.s_[..., 0])),
    "no voxel of all": lambda: group(stacks(missing=np.s_[:, range(4), :, :, range(4)])),
    "subject twice": lambda: group(maps_in("x/sub-1", "y/sub-1")),
    "conditions out of step": lambda: group(maps_in(*OUT_OF_STEP), conditions=[*"xxyy"]),
    "labels out of step": lambda: group(maps_in(*ARMS), groups=ARMS[::-1]),
    "record of a newer version": lambda: group(edited(scored(), format_version=99)),
}

# Study files with one fault: the study's own keys, and then further tables.
FAULTY_KEYS = [
    *("high_pass = true", 'log_bf = "eac"', "slice_time_ref = 2", "score_regions = true"),
    *('mask = "absent.nii"', "exclude = [1.5]", 'entities = { ech = "1" }'),
    'conditions = ["1", "2"]\ngroups = "arm"',
]
FAULTY_TABLES = [
    *("[models]\nb = 1", "[models.b]", '[models.b]\nconditions = "all"'),
    *('[models.b]\nconditions = []\nhrf = "smp"', '[models.b]\ndesign = "a.feat"'),
    *('[models.b]\ndesign = "made"\nhrf = "spm"', '[regressors." "]'),
    *("[regressors.r]\ntrial_type = []", "[comparisons.c]\nfamilies = { f = [] }"),
]
FAULTY_FILES = made("z") | {"a.feat/design.fsf": ""}
BRIEF |= {f"key {text}": partial(dry, text) for text in FAULTY_KEYS}
BRIEF |= {
    f"table {t}": partial(dry, "", f"{MODELS}{t}\n", files=FAULTY_FILES) for t in FAULTY_TABLES
}
BRIEF["study of one model"] = partial(dry, "", VALUE)
CASES = WHOLE | BRIEF


def summary(path):
    """A small table's rows, or one number that any value of a map or a table would change."""
    if path.name.endswith(".nii.gz"):
        values = nib.load(path).get_fdata()
    elif path.suffix == ".tsv" and path.read_text().strip():
        found = pd.read_csv(path, sep="\t", keep_default_na=False, na_values="n/a")
        if len(found) <= 6:
            return json.loads(found.to_json(orient="values"))
        values = found.select_dtypes("number").to_numpy(float)
    else:
        return 0
    values = np.nan_to_num(values.ravel(), nan=-7, posinf=11, neginf=-13)
    return float(np.mean(values * np.linspace(1, 2, len(values))))


def report_text(path, *, whole):
    """The visible lines of a report, or just its alerts and methods."""
    page = re.sub(r"(?s)<(style|pre)>.*?</\1>", "", path.read_text(encoding="utf-8"))
    if not whole:
        page = "</p>".join(re.findall(r'(?s)(?:class="alert">|Methods</h2>)(.*?)<(?:ul|h2)', page))
    lines = (re.sub("<[^>]*>", " ", part) for part in re.split("</(?:p|tr|h[1-4])>", page))
    return [" ".join(html.unescape(line).split()) for line in lines if line.strip()]


def stored(path, *, whole):
    """What a record says, and what the files that it lists hold."""
    record = json.loads(path.read_text())
    outputs = {name: summary(path.with_name(name)) for name in record["outputs"]}
    if not whole:
        numbers = [value for value in outputs.values() if type(value) is float]
        return {"notes": record["notes"], "outputs": [len(outputs), sum(numbers)]}
    # Digests of estimates depend on the processor. Those of a study's rounded designs do not.
    results = {key: value for key, value in record["results"].items() if "sha256" not in key}
    settings = " ".join(f"{key}={value}" for key, value in record["settings"].items() if value)
    seen = {"notes": record["notes"], "settings": settings, "results": results, "outputs": outputs}
    if "study" in record:
        designs = record["inputs"]["models"].items()
        seen["designs"] = {name: [run["sha256"][:12] for run in runs] for name, runs in designs}
        seen["study"] = record["study"]
    return seen


def described(result, *, whole):
    if isinstance(result, str):
        details = "settings for", "model ", "    ", "  sub-"
        return [line for line in result.splitlines()[1:] if whole or not line.startswith(details)]
    seen = {}
    if isinstance(result, fb.neuro.CohortReport):
        seen = {"done": result.done, "failed": result.failed}
        folders = [Path("out", name) for name in [*result.done[:1], "group"]]
    else:
        folders = [result.folder]
    for path in (path for folder in folders for path in folder.glob("*.json")):
        if path.stat().st_size:
            seen[path.stem] = stored(path, whole=whole)
    for path in Path().glob("*/report.html"):
        seen["report"] = report_text(path, whole=whole)
    return seen


def observed(name):
    """Run a case in a new folder, and return what it showed, without that folder's path."""
    log = logging.handlers.BufferingHandler(1000)
    logging.getLogger("fastbms").addHandler(log)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        here = str(Path.cwd() / "_")[:-1]
        try:
            with warnings.catch_warnings(
                record=True, action="always", category=UserWarning
            ) as said:
                result = CASES[name]()
        except (OSError, TypeError, ValueError) as error:
            seen = f"{type(error).__name__}: {error}"
        else:
            seen = described(result, whole=name in WHOLE)
            if isinstance(result, fb.neuro.StudyReport):
                seen["log"] = [entry.getMessage() for entry in log.buffer]
        finally:
            logging.getLogger("fastbms").removeHandler(log)
    places = __file__, str(Path(fb.__file__).parent)
    if ours := [str(warning.message) for warning in said if warning.filename.startswith(places)]:
        seen = [seen, ours]
    text = json.dumps(seen).replace(json.dumps(here)[1:-1], "").replace("\\\\", "/")
    text = text.replace(f"fastbms {fb.__version__}.", "fastbms.")
    return json.loads(text, parse_float=lambda number: float(f"{float(number):.8g}"))


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(observed(name))}" for name in CASES)
    print("{\n" + ",\n".join(lines) + "\n}")
