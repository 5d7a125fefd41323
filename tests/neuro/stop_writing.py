"""Run by test_output_folders: stop a write at each of its steps, each time in a new child.

A step is any call that opens, makes, moves or removes a file in the test's folder.
"""

import errno
import itertools
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

import fastbms as fb

EVENTS = "open", "os.rename", "os.remove", "os.rmdir", "os.mkdir", "shutil.rmtree"
RNG = np.random.default_rng(0)
RUNS = [nib.Nifti1Image(RNG.normal(size=(2, 2, 2, 20)), np.eye(4)) for _ in range(2)]
MODELS = {name: list(RNG.normal(size=(2, 20))) for name in "abc"}
OLD, NEW = ("abc", 0.1), ("ab", 0.2)


def write(version, out="work/s"):
    names, noise = version
    models = {name: MODELS[name] for name in names}
    fb.neuro.cv_lme_maps(RUNS, models, out, noise=noise, overwrite=True)


def maps_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.nii.gz")}


def stop_at(step, how):
    """Write in a child; return whether it got to that step."""
    if pid := os.fork():
        return os.waitpid(pid, 0)[1] != 0
    count = itertools.count()

    def hook(event, arguments):
        if event not in EVENTS or (event == "open" and "partial" not in str(arguments[0])):
            return
        if next(count) == step:
            if how == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise KeyboardInterrupt if how == "interrupt" else OSError(errno.ENOSPC, "disk full")

    sys.addaudithook(hook)
    try:
        write(NEW)
    finally:
        os._exit(next(count) > step)


def check(start, how, old, new):
    maps, recorded = maps_in("work/s"), Path("work/s/cvlme.json").exists()
    if recorded:
        noise = json.loads(Path("work/s/cvlme.json").read_text())["settings"]["noise"]
        assert maps == (old if noise == OLD[1] else new)
    elif how == "kill" and start == "shared":
        assert maps.items() <= old.items() or maps.items() <= new.items()
        if len(maps) > 1:
            try:
                fb.neuro.group_maps({name[0]: [f"work/s/{name}"] for name in maps}, "group")
            except ValueError as error:
                assert "cut short" in str(error)
            assert not Path("group").exists()
    else:
        assert not maps and (how == "kill" or start == "absent")
    subject = fb.neuro.Subject(RUNS, {name: MODELS[name] for name in NEW[0]})
    overwrite = recorded and maps == old
    assert not fb.neuro.run_cohort({"s": subject}, "work", noise=NEW[1], overwrite=overwrite).failed
    assert maps_in("work/s") == new and not list(Path("work").rglob(".*"))
    assert start != "shared" or Path("work/s/notes.txt").read_text() == "mine"


def main(start, how):
    write(OLD, "old")
    write(NEW, "new")
    for step in itertools.count():
        shutil.rmtree("work", ignore_errors=True)
        if start != "absent":
            shutil.copytree("old", "work/s")
        if start == "shared":
            Path("work/s/notes.txt").write_text("mine")
        stopped = stop_at(step, how)
        try:
            check(start, how, maps_in("old"), maps_in("new"))
        except AssertionError as error:
            raise AssertionError(f"after step {step}") from error
        if not stopped:
            return print(step)


if __name__ == "__main__":
    main(*sys.argv[1:])
