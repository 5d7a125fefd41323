"""How well jobs use more cores. The study has 24 subjects, with the models of 0.3.0's demo."""

import json
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

from ._inputs import QUICK
from ._processes import python
from ._study import simulated

ROUNDS = 1 if QUICK else 2
# Launches that are shorter than this start no threads.
_LEAST_SHARED_SECONDS = 5e-4
_COMMAND = """
import sys, fastbms.cli
sys.argv[1:] = ["study", sys.argv[1], "--quiet"]
assert fastbms.cli._script() == 0
"""
_ON_CORES = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{}])
"""
_ACCOUNTED = f"""
import os, sys, time
sys.path.append({str(Path(__file__).parents[1])!r})
from benchmarks._cores import shared_seconds
with shared_seconds() as shared:
    exec({_COMMAND!r})
print(time.thread_time() - sum(shared), sum(os.times()[:4]))
"""
# What each worker does before its first subject, and so more of them would not share.
_WORKER_START = """
import gc, time, joblib.externals.loky
gc.set_threshold(100_000)
import fastbms.neuro._study, nilearn.glm.first_level
print(time.process_time())
"""


@contextmanager
def shared_seconds():
    """Collect the processor time that this thread spends in kernels which threads can share."""
    from fastbms._arrays import launch

    run_slab, spent = launch._run_slab, []

    def timed(*arguments):
        began = time.thread_time()
        run_slab(*arguments)
        seconds = time.thread_time() - began
        spent.append(seconds if seconds > _LEAST_SHARED_SECONDS else 0.0)

    with mock.patch.object(launch, "_run_slab", timed):
        yield spent


def serial_and_whole(call):
    """A warm call's processor time outside such kernels, and all of it. Give it one thread."""
    from threadpoolctl import threadpool_limits

    call()
    rounds = []
    for _ in range(1 if QUICK else 5):
        with threadpool_limits(1, "blas"), shared_seconds() as shared:
            began = time.thread_time()
            call()
            whole = time.thread_time() - began
        rounds.append((whole - sum(shared), whole))
    return np.median(rounds, axis=0)


@cache
def _folder():
    return simulated(2 if QUICK else 24)


def _on_cores(cores, code, folder=None):
    shutil.rmtree(Path(_folder().name, "results"), ignore_errors=True)
    study = Path(_folder().name, "study.toml")
    return python("-c", _ON_CORES.format(cores) + code, study, folder=folder)


def study_seconds(cores, folder=None):
    """The command, with its imports. A package in ``folder`` goes before the installed one."""
    _folder()
    began = time.perf_counter()
    _on_cores(cores, _COMMAND, folder)
    return time.perf_counter() - began


def study_on_two_cores_and_one():
    return np.min([(study_seconds(2), study_seconds(1)) for _ in range(ROUNDS)], axis=0)


@cache
def study_serial_and_whole():
    """The command's main thread outside kernels, and the processor time of all its processes."""
    rounds = [_on_cores(2, _ACCOUNTED).split() for _ in range(ROUNDS)]
    return np.min(np.array(rounds, float), axis=0)


def study_with_a_worker_s_start():
    """The same, with one worker's imports as serial too."""
    serial, whole = study_serial_and_whole()
    return serial + min(float(python("-c", _WORKER_START)) for _ in range(ROUNDS)), whole


def _peak_bytes(*arguments):
    """The most that a Python process and its children hold together, sampled every 20 ms."""
    import psutil

    peak = 0
    with psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL) as job:
        while job.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in [job, *job.children()]))
            time.sleep(0.02)
    assert job.returncode == 0
    return peak


def peaks_of_two_jobs():
    """The study beyond the command's own imports; and two commands of a subject, plus evidence."""
    results = Path(_folder().name, "results")
    shutil.rmtree(results, ignore_errors=True)
    command = "-m", "fastbms", "study", results.with_name("study.toml"), "--quiet"
    one = _peak_bytes(*command, "--participant-label", "01", "--threads", 1)
    whole = _peak_bytes(*command, "--jobs", 2) - _peak_bytes(
        "-c", "import fastbms.neuro._study_report"
    )
    group = json.loads((results / "group/group.json").read_text())["results"]
    return whole, 2 * one + 8 * group["subjects"] * len(group["voxels_won"]) * group["voxels"]
