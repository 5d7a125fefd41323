"""Jobs that are timed as whole processes."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ._inputs import QUICK, design, normal

BASE_IMPORT = "import numba, scipy.linalg, scipy.special"
SMALL_JOB = """
import numpy as np, fastbms as fb
Y = np.random.default_rng(0).normal(size=(40, 20))
fb.glm.cv_lme(Y, np.ones((40, 1)))
fb.group.rfx(Y[:22, :3])
"""
EMPTY_CACHE = """
import os, tempfile
cache = tempfile.TemporaryDirectory()
"""
if not QUICK:  # compiling has no small size
    EMPTY_CACHE += 'os.environ["NUMBA_CACHE_DIR"] = cache.name\n'
_FIRST_RESULT = """
import numpy as np, fastbms as fb
rng = np.random.default_rng(0)
fb.glm.cv_lme(rng.normal(size=(200, 50_000)), rng.normal(size=(200, 4)))
fb.group.rfx(rng.normal(size=(22, 3, 50_000)))
"""
_ONE_TABLE = """
import numpy as np, fastbms.cli
path = os.path.join(cache.name, "table.csv")
table = np.random.default_rng(0).normal(-300, 3, (22, 3))
np.savetxt(path, table, delimiter=",", header="a,b,c", comments="")
assert fastbms.cli.main(["rfx", path]) == 0
"""
_WARMUP = """
import fastbms.cli
assert fastbms.cli.main(["warmup", "--quiet"]) == 0
"""
COLD_JOBS = {
    "cv_lme, then rfx": EMPTY_CACHE + _FIRST_RESULT,
    "fastbms rfx": EMPTY_CACHE + _ONE_TABLE,
    "fastbms warmup": EMPTY_CACHE + _WARMUP,
}
_LOAD_ONLY = """
import sys, nibabel, numpy
for path in sys.argv[1:]:
    numpy.asanyarray(nibabel.load(path).dataobj)
"""
_INFLATE_ONLY = """
import sys
from concurrent.futures import ThreadPoolExecutor
from isal import igzip
def inflate(path):
    with igzip.open(path) as file:
        while file.read(1 << 22):
            pass
list(ThreadPoolExecutor(len(sys.argv) - 1).map(inflate, sys.argv[1:]))
"""
_PEAK_BEYOND_IMPORTS = """
import re, sys, fastbms.cli, fastbms as fb
fb.neuro.cv_lme_maps, fb.glm.cv_lme
def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before = peak()
assert fastbms.cli.main(sys.argv[1:]) == 0
print(peak() - before)
"""


def python(*arguments, folder=None):
    """A package in ``folder`` goes before the installed one."""
    command = [sys.executable, *map(os.fspath, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, cwd=folder).stdout


GRID_OF_2_MM = 91, 109, 91


class SubjectFiles:
    """A simulated subject: runs of 200 scans on a grid, and up to 9 models."""

    def __init__(self, dtype=np.int16, grid=(64, 64, 40), runs=4, models=9):
        import nibabel as nib

        self._folder = tempfile.TemporaryDirectory()
        folder, grid, scans = Path(self._folder.name), (8, 8, 5) if QUICK else grid, 200
        brain = sum(axis**2 for axis in np.ix_(*(np.linspace(-1, 1, size) for size in grid))) < 1
        self.runs = [folder / f"run{run}.nii.gz" for run in range(runs)]
        for run, path in enumerate(self.runs):
            data = np.zeros((*grid, scans), dtype)
            data[brain] = 1000 + 10 * normal(brain.sum(), scans, seed=run)
            nib.Nifti1Image(data, np.eye(4)).to_filename(path)
        self.allowed_bytes = 2 * runs * data[brain].nbytes + data.nbytes
        self.command = ["cvlme", "--quiet", "--overwrite", "--out", folder, "--bold", *self.runs]
        for model in range(models):
            self.command += ["--model", f"m{model}"]
            for run in range(runs):
                columns = [*range(1, 13), *range(13 + 4 * model, 17 + 4 * model)]
                self.command.append(folder / f"m{model}_{run}.txt")
                table, header = (
                    design(49, scans, run)[:, columns],
                    " ".join(f"c{c}" for c in columns),
                )
                np.savetxt(self.command[-1], table, header=header, comments="")

    def analyse(self, folder=None):
        python("-m", "fastbms", *self.command, folder=folder)

    def load(self):
        python("-c", _LOAD_ONLY, *self.runs)

    def inflate(self):
        python("-c", _INFLATE_ONLY, *self.runs)

    def peak_bytes(self):
        self.analyse()
        return int(python("-c", _PEAK_BEYOND_IMPORTS, *self.command))
