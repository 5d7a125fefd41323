"""Time the working tree beside an earlier commit: ``python -m asv_bench.release COMMIT``."""

import argparse
import re
import shutil
import subprocess
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np

from .benchmarks import _cores, _processes

ROOT = Path(__file__).parents[1]
_WARM_RFX = """
import fastbms as fb
from asv_bench.benchmarks._inputs import VOXELS, evidence
from asv_bench.benchmarks._timing import best_times
lme = evidence(VOXELS, {})
print(*best_times(lambda: fb.group.rfx(lme)))
"""


def _seconds(call, *arguments, **options):
    began = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - began


def _cold(code, folder):
    return _seconds(_processes.python, "-c", code, folder=folder)


def _warm_rfx(models, folder):
    return float(_processes.python("-c", _WARM_RFX.format(models), folder=folder))


@cache
def _fine_runs():
    return _processes.SubjectFiles(np.float32, _processes.GRID_OF_2_MM)


def _cvlme(folder):
    return _seconds(_fine_runs().analyse, folder)


JOBS = {
    **{f"empty cache: {name}": partial(_cold, code) for name, code in _processes.COLD_JOBS.items()},
    **{f"rfx, {models} models": partial(_warm_rfx, models) for models in (3, 48)},
    "fastbms cvlme, float32 at 2 mm": _cvlme,
    "fastbms study, 24 subjects on 2 cores": partial(_cores.study_seconds, 2),
}


def main():
    parser = argparse.ArgumentParser(prog="python -m asv_bench.release", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="a regular expression for the jobs' names")
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many counts")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        archive = Path(earlier, "source.zip")
        subprocess.run(
            ["git", "archive", "-o", archive, options.commit, "fastbms"], cwd=ROOT, check=True
        )
        shutil.unpack_archive(archive, earlier)
        shutil.copytree(ROOT / "asv_bench/benchmarks", Path(earlier, "asv_bench/benchmarks"))
        shutil.copy(ROOT / "asv_bench/__init__.py", Path(earlier, "asv_bench"))
        print(f"| job | now | {options.commit} | ratio |\n" + "|---" * 4 + "|")
        for name, measure in JOBS.items():
            if re.search(options.only, name):
                rounds = [(measure(ROOT), measure(earlier)) for _ in range(options.rounds)]
                now, before = np.min(rounds, axis=0)
                print(f"| {name} | {now:.3g} s | {before:.3g} s | {now / before:.2f} |", flush=True)


if __name__ == "__main__":
    main()
