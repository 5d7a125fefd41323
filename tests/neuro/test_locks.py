"""Two jobs on one study never mix their analyses, and array jobs still run side by side."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fastbms as fb
from fastbms.neuro import _group, _study
from fastbms.neuro._store import locks

from ..support import ROOT
from .small_study import record, write_study

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs flock and signals")
PATIENCE = 300


@pytest.fixture(params=[True, False], ids=["flock", "claims"])
def file_system(request, monkeypatch):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "no flock")

    monkeypatch.setattr(locks, "_SILENT_SECONDS", 0.05)
    if not request.param:
        monkeypatch.setattr("fcntl.flock", no_flock)


@pytest.fixture
def studies(tmp_path):
    """Two study files that differ in smoothing, and share their folder of results."""
    plain = write_study(
        tmp_path, keys="permutations = 19\n[recovery]\nsimulations = 100", subjects=3
    )
    smoothed = plain.with_name("smoothed.toml")
    smoothed.write_text("smoothing = 6\n" + plain.read_text())
    return plain, smoothed


class Paused(ThreadPoolExecutor):
    """Holds a study's run up once its subjects are submitted, until `resume` is set."""

    def __init__(self):
        super().__init__(1)
        self.started, self.resume = threading.Event(), threading.Event()

    def submit(self, task):
        self.started.set()
        assert self.resume.wait(PATIENCE)
        return super().submit(task)


def until_waiting(job, caplog):
    while not ("so this one waits" in caplog.text or job.done()):
        time.sleep(0.01)
    return not job.done()


def hidden_files(study):
    return list(study.parent.rglob(".*"))


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), [(None, ["1"]), (["1"], None), (None, None)])
def test_a_whole_study_and_another_job_take_turns(studies, file_system, caplog, first, second):
    plain, smoothed = studies
    with Paused() as paused, ThreadPoolExecutor(2) as jobs:
        earlier = jobs.submit(fb.neuro.run_study, plain, participants=first, executor=paused)
        assert paused.started.wait(PATIENCE)
        later = jobs.submit(fb.neuro.run_study, smoothed, participants=second, overwrite=True)
        did_wait = until_waiting(later, caplog)
        paused.resume.set()
    assert did_wait and earlier.result().failed == later.result().failed == {}
    assert record(plain)["settings"]["smoothing"] == 6 and not hidden_files(plain)
    if second:  # the group was made before its first subject was replaced
        group = json.loads((plain.parent / "out/group/group.json").read_text())
        used = [entry["sha256"] for entry in group["inputs"]["models"]["any"]]
        stored = [record(plain, f"sub-{at}")["output_sha256"]["any_cvlme.nii.gz"] for at in "123"]
        assert used[0] != stored[0] and used[1:] == stored[1:]


def test_array_jobs_run_side_by_side(studies, file_system, caplog):
    plain, _ = studies
    with Paused() as paused, ThreadPoolExecutor(1) as jobs:
        held = jobs.submit(fb.neuro.run_study, plain, participants=["1"], executor=paused)
        assert paused.started.wait(PATIENCE)
        beside = fb.neuro.run_study(plain, participants=["2"])
        paused.resume.set()
    assert (held.result().done, beside.done) == (["sub-1"], ["sub-2"])
    assert "waits" not in caplog.text and not hidden_files(plain)


@pytest.mark.parametrize("is_whole", [True, False])
def test_a_killed_job_holds_nothing_up_although_its_worker_lives(tmp_path, caplog, is_whole):
    script = f"""
import os, pathlib, time
from fastbms.neuro._store.locks import study_lock
with study_lock(pathlib.Path({str(tmp_path)!r}), is_whole={is_whole}):
    if not os.fork():
        print(os.getpid(), flush=True)
    time.sleep({PATIENCE})
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, cwd=ROOT) as job:
        worker = int(job.stdout.readline())
        job.kill()

    def take_the_lock():
        with locks.study_lock(tmp_path, is_whole=True):
            pass

    with ThreadPoolExecutor(1) as jobs:
        did_wait = until_waiting(jobs.submit(take_the_lock), caplog)
        os.kill(worker, signal.SIGKILL)
    assert not did_wait and not os.listdir(tmp_path)


@pytest.mark.parametrize("file_system", [False], indirect=True)
def test_a_long_study_keeps_its_claim(tmp_path, file_system, monkeypatch):
    monkeypatch.setattr(locks, "_RENEWAL_SECONDS", 0.01)
    with locks.study_lock(tmp_path, is_whole=True):
        (claim,) = tmp_path.glob("*.holder/*")
        os.utime(claim, (0, 0))
        deadline = time.monotonic() + PATIENCE
        while not claim.stat().st_mtime and time.monotonic() < deadline:
            time.sleep(0.01)
        with pytest.raises(TimeoutError), locks.locked(claim.parent.with_suffix(".lock"), 0):
            pass


@pytest.mark.slow
def test_a_study_makes_its_link_s_target_and_removes_a_killed_report(studies):
    plain, _ = studies
    (plain.parent / "out").symlink_to("scratch/results")
    fb.neuro.run_study(plain, participants=["1"])
    (plain.parent / "out/.partial-0a1b.html").write_text("<html>")
    assert fb.neuro.run_study(plain).report.exists() and not hidden_files(plain)


def test_a_group_refuses_subjects_that_were_replaced_while_it_read_them(studies, monkeypatch):
    plain, smoothed = studies
    fb.neuro.run_study(plain, participants=["1", "2", "3"])
    select = _group.select

    def replace_then_select(*arguments):
        fb.neuro.run_study(smoothed, participants=["2"], overwrite=True)
        return select(*arguments)

    monkeypatch.setattr(_group, "select", replace_then_select)
    maps = {name: sorted(plain.parent.glob(f"out/*/{name}_cvlme*")) for name in ("any", "each")}
    with pytest.raises(ValueError, match=r"another command replaced the results in .*sub-2"):
        fb.neuro.group_maps(maps, plain.parent / "group")
    assert not (plain.parent / "group").exists()


@pytest.mark.slow
def test_a_group_accepts_subjects_that_were_computed_again_to_the_same(studies, monkeypatch):
    plain, smoothed = studies
    fb.neuro.run_study(plain, participants=["1", "2", "3"])
    select = _group.select

    def compute_again_then_select(*arguments):
        assert fb.neuro.run_study(plain, participants=["1"]).skipped == ["sub-1"]
        for study in smoothed, plain:
            assert fb.neuro.run_study(study, participants=["2"], overwrite=True).done == ["sub-2"]
        return select(*arguments)

    monkeypatch.setattr(_group, "select", compute_again_then_select)
    maps = {name: sorted(plain.parent.glob(f"out/*/{name}_cvlme*")) for name in ("any", "each")}
    assert fb.neuro.group_maps(maps, plain.parent / "group").record["results"]["subjects"] == 3


@pytest.mark.slow
def test_a_subject_whose_record_is_removed_during_the_study_fails_alone(studies, monkeypatch):
    plain, _ = studies
    run_tasks = _study.run_tasks

    def run_then_remove(*arguments, **options):
        outcome = run_tasks(*arguments, **options)
        (plain.parent / "out/sub-2/cvlme.json").unlink()
        return outcome

    monkeypatch.setattr(_study, "run_tasks", run_then_remove)
    report = fb.neuro.run_study(plain)
    assert report.failed == {"sub-2": "its cvlme.json cannot be read"}
    assert report.done == ["sub-1", "sub-3"] and report.group.record["results"]["subjects"] == 2
