"""A whole study: 10 subjects of 4 runs at 64 x 64 x 40 x 200, with 12 models or 48."""

import inspect
import itertools
import json
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from ._inputs import QUICK
from ._processes import python

SUBJECTS, GRID, SCANS = (2, (8, 8, 5), 60) if QUICK else (10, (64, 64, 40), 200)
_CONDITIONS = '{ stimulus = "*" }', '"each"', '["face"]'
_MODULATORS, _HRFS = ("[]", '["gain"]'), ("spm", "spm + derivative")
_FOUR_FACTORS = """
[regressors]
stimulus = {}
face = { trial_type = "face" }
house = { trial_type = "house" }
gain = { modulator = "gain" }
log_gain = { like = "gain", transform = "log" }

[common]
regressors = ["stimulus"]

[factors.category]
any = {}
faces = { regressors = ["face"] }
places = { regressors = ["house"] }
both = { regressors = ["face", "house"] }

[factors.value]
none = {}
linear = { regressors = ["gain"] }
log = { regressors = ["log_gain"] }

[factors.hrf]
canonical = {}
derivative = { hrf = "spm + derivative" }

[factors.motion]
shifts = {}
rotations = { confounds = ["rot_?"] }
"""
_MEASURED = """
import re, sys, time, nibabel, numpy, fastbms as fb, nilearn.glm.first_level, nilearn.plotting
fb.neuro.run_study, fb.glm.cv_lme, fb.group.rfx
def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before, began = peak(), time.perf_counter()
{}
print(time.perf_counter() - began, peak() - before)
"""
_RUN = "assert not fb.neuro.run_study(sys.argv[1], participants=sys.argv[2:] or None).failed"
_LOAD = "for path in sys.argv[1:]: numpy.asanyarray(nibabel.load(path).dataobj)"


def simulated(subjects):
    """A temporary folder with the demo's study of edition 1, on this grid."""
    import nibabel as nib

    from fastbms.neuro import simulate_study

    # The private module that holds both is not the same in all the commits that asv runs.
    write_study = inspect.getmodule(simulate_study).write_study
    folder, sizes = tempfile.TemporaryDirectory(), 190 / np.array(GRID)
    brain = sum(axis**2 for axis in np.ix_(*(np.linspace(-1, 1, size) for size in GRID))) < 1
    head = nib.Nifti1Image(brain + 0.0, nib.affines.from_matvec(np.diag(sizes), [-95, -110, -85]))
    write_study(Path(folder.name), head, subjects, 4, SCANS, seed=0)
    return folder


@cache
def _folder():
    folder = simulated(SUBJECTS)
    path = Path(folder.name, "study.toml")
    lines = [path.read_text().partition("atlas =")[0]]
    for number, levels in enumerate(itertools.product(_CONDITIONS, _MODULATORS, _HRFS)):
        lines.append(
            "[models.m{}]\nconditions = {}\nmodulators = {}\nhrf = '{}'".format(number, *levels)
        )
    path.write_text("\n".join(lines))
    path.with_name("factors.toml").write_text(lines[0].replace('"rot_?", ', "") + _FOUR_FACTORS)
    for name in "study", "factors":
        text = path.with_name(f"{name}.toml").read_text()
        path.with_name(f"{name}_2.toml").write_text("edition = 2\n" + text)
    return folder


def _measure(code, *arguments):
    """Seconds and peak bytes, beyond those of the imports."""
    return [float(word) for word in python("-c", _MEASURED.format(code), *arguments).split()]


def _run(study, *participants):
    shutil.rmtree(Path(_folder().name, "results"), ignore_errors=True)
    return _measure(_RUN, Path(_folder().name, f"{study}.toml"), *participants)


def times(study="study"):
    runs = list(Path(_folder().name).rglob("*_bold.nii.gz"))
    rounds = [(_run(study)[0], _measure(_LOAD, *runs)[0]) for _ in range(1 if QUICK else 2)]
    return np.min(rounds, axis=0)


def edition_times(study="study"):
    """Edition 2 and edition 1, on the same models under ARMA noise."""
    rounds = [(_run(f"{study}_2")[0], _run(study)[0]) for _ in range(1 if QUICK else 2)]
    return np.min(rounds, axis=0)


def peaks(study="study"):
    whole = _run(study)[1]
    results = json.loads(Path(_folder().name, "results/group/group.json").read_text())["results"]
    evidence = 8 * SUBJECTS * len(results["voxels_won"]) * results["voxels"]
    return whole, _run(study, "01")[1] + evidence
