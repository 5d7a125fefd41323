"""Subjects side by side: the results, the shares of the cores, and what can go wrong."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numba
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info

import fastbms as fb
from fastbms._arrays import launch
from fastbms._arrays.linalg import one_blas_thread
from fastbms._cores import Share, sharing
from fastbms.cli import main
from fastbms.neuro import _jobs, _plan
from fastbms.neuro._cohort import run_tasks
from fastbms.neuro._designs import assemble
from fastbms.neuro._sources.images import file_threads
from fastbms.neuro._workers import Workers, usable_cores

from ..support import ROOT
from .small_study import MODELS, VALUE, record, write_study

PATIENCE = 300
needs_two_cores = pytest.mark.skipif(usable_cores() < 2, reason="jobs are cut to the cores")
needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
FACTORS = """
[regressors]
cue = {}
face = { trial_type = "face" }
gain = { modulator = "gain" }
[common]
regressors = ["cue"]
[factors.faces]
none = {}
face = { regressors = ["face"] }
[factors.value]
none = {}
gain = { regressors = ["gain"] }
[recovery]
simulations = 100
"""


def stored(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def late_event(run):
    run.written = run.events.assign(onset=[*run.events.onset[:-1], 900 + run.subject])


def subject(design=None):
    rng = np.random.default_rng(0)
    runs = [nib.Nifti1Image(rng.normal(size=(2, 2, 2, 40)), np.eye(4)) for _ in range(2)]
    tables = list(rng.normal(size=(2, 40)))
    return fb.neuro.Subject(runs, {"task": tables if design is None else [design] * 2})


class Trap:
    """A design that calls a function once it is read."""

    def __init__(self, action):
        self.action = action

    def __array__(self, *_, **__):
        self.action()
        return np.arange(40.0)


def die(sign):
    import faulthandler

    faulthandler.disable()
    os.kill(os.getpid(), sign)


def hang():
    Path(f"{os.getpid()}.pid").touch()
    time.sleep(10 * PATIENCE)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def threads_at_hand():
    """Those of the kernels, the readers and BLAS."""
    blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return launch.GATE.threads(), file_threads(10_000)._max_workers, max(blas, default=1)


@pytest.mark.slow
@needs_two_cores
def test_files_and_notes_do_not_depend_on_the_jobs(tmp_path, caplog):
    study = write_study(tmp_path, late_event, "edition = 2", FACTORS, subjects=8)
    (tmp_path / "raw/sub-8/func/sub-8_task-x_run-1_events.tsv").write_text("onset\nsoon\n")
    outcomes = []
    for jobs in 1, 2:
        caplog.clear()
        report = fb.neuro.run_study(study, jobs=jobs)
        assert len(report.done) == 7 and list(report.failed) == ["sub-8"]
        outcomes.append((stored(tmp_path / "out"), sorted(caplog.messages), report.failed))
        (tmp_path / "out").rename(tmp_path / f"out_{jobs}")
    files, messages, _ = outcomes[0]
    assert {"report.html", "group/effects.png", "comparisons/value/overview.png"} <= files.keys()
    assert b"median noise of sub-1, sub-4, sub-7" in files["report.html"]
    assert {text.split(": ")[1] for text in messages} >= {f"sub-{at}" for at in range(1, 8)}
    assert outcomes[0] == outcomes[1]
    assert not [child for child in psutil.Process().children() if "popen" in str(child.cmdline())]


def test_each_subject_s_designs_are_built_once(tmp_path, monkeypatch):
    built = []
    build_designs = assemble.build_designs
    monkeypatch.setattr(assemble, "build_designs", lambda *a: built.append(1) or build_designs(*a))
    report = fb.neuro.run_study(write_study(tmp_path, subjects=4))
    assert len(built) == 4 and "Could they be told apart" in report.report.read_text("utf-8")


@pytest.mark.slow
@needs_two_cores
@needs_signals
def test_a_dead_worker_fails_its_subject_alone(tmp_path):
    actions = {
        "killed": partial(die, signal.SIGKILL),
        "warns": partial(warnings.warn, "from a worker", UserWarning),
        "too_large": partial(np.empty, 1 << 50),
        "crashed": partial(die, signal.SIGSEGV),
    }
    subjects = {name: subject(Trap(action)) for name, action in actions.items()}
    with pytest.warns(UserWarning, match="from a worker"):
        report = fb.neuro.run_cohort(subjects | {"last": subject()}, tmp_path, jobs=2, noise="iid")
    assert report.done == ["warns", "last"]
    fewer = "with 2 jobs; to run fewer at a time, pass jobs=1"
    assert report.failed["killed"].endswith(f"as the system does when memory runs out, {fewer}")
    assert "memory ran out (Unable to allocate" in report.failed["too_large"]
    assert report.failed["too_large"].endswith(fewer)
    assert report.failed["crashed"] == "WorkerDied: its worker crashed"


@pytest.mark.slow
@needs_two_cores
def test_images_in_memory_are_the_same_inputs_in_a_worker(tmp_path):
    plain = subject()
    read = [nib.Nifti1Image.from_bytes(run.to_bytes()) for run in plain.bold]
    arrays = [nib.Nifti1Image(np.asanyarray(run.dataobj), run.affine) for run in read]
    subjects = {"plain": plain, "read": replace(plain, bold=read)}
    subjects["arrays"] = replace(plain, bold=arrays)
    assert fb.neuro.run_cohort(subjects, tmp_path, noise="iid").done == list(subjects)
    locked = {"locked": subject(Trap(threading.Lock()))}
    report = fb.neuro.run_cohort(subjects | locked, tmp_path, noise="iid", jobs=2)
    assert report.skipped == list(subjects) and "give paths" in report.failed["locked"]


def test_one_job_that_runs_out_of_memory_is_not_told_to_use_fewer(tmp_path):
    def run_out():
        raise MemoryError

    report = fb.neuro.run_cohort({"a": subject(Trap(run_out))}, tmp_path)
    assert report.failed == {"a": "MemoryError: memory ran out; allow more, or use a smaller mask"}


@pytest.mark.slow
@needs_two_cores
@needs_signals
@pytest.mark.parametrize("end", ["ctrl_c", "kill"])
def test_workers_end_with_their_study(tmp_path, end):
    """The script has no guard of ``__main__``."""
    script = tmp_path / "script.py"
    script.write_text(
        "import signal, fastbms as fb\nfrom tests.neuro.test_jobs import Trap, hang, subject\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "try: fb.neuro.run_cohort({name: subject(Trap(hang)) for name in 'abc'}, 'out', jobs=2)\n"
        "except KeyboardInterrupt: print('interrupted')"
    )
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, script]
    with subprocess.Popen(command, cwd=tmp_path, env=env, process_group=0, **options) as study:
        try:
            until(lambda: len(list(tmp_path.glob("*.pid"))) == 2 or study.poll() is not None)
            if end == "ctrl_c":
                os.killpg(study.pid, signal.SIGINT)
            else:
                study.kill()
            # The pipes close only once each worker has ended too.
            printed = study.communicate(timeout=PATIENCE)
        except BaseException:
            os.killpg(study.pid, signal.SIGKILL)
            raise
    assert len(list(tmp_path.glob("*.pid"))) == 2
    assert end == "kill" or printed == ("interrupted\n", "")


def compile_beside_another(folder):
    from fastbms.kernels.data import touch_job

    Path(folder, f"{os.getpid()}.pid").touch()
    until(lambda: len(list(Path(folder).glob("*.pid"))) == 2)
    launch.launch(touch_job, [], np.ones(2), cost=1e-9, count=2)
    return sum(touch_job.stats.cache_misses.values()), threads_at_hand()


def die_unless_in(parent):
    if os.getpid() != parent:
        die(signal.SIGTERM)
    return "done here"


@pytest.mark.slow
def test_workers_share_cores_and_kernels_and_this_process_stands_in(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    with Workers(2, cores=3) as workers:
        tasks = dict.fromkeys("ab", partial(compile_beside_another, tmp_path))
        compiled, threads = zip(
            *run_tasks(tasks, workers, progress=False).values.values(), strict=True
        )
        assert sorted(compiled) == [0, 1]
        assert sorted(threads) == [(1, 1, 1), (2, 2, 1)]
        workers.make_room()
        value = workers.meanwhile(partial(die_unless_in, os.getpid()))
        until(workers.busy_threads)
        assert value() == "done here"


@needs_two_cores
def test_kernels_leave_out_the_threads_that_are_lent(monkeypatch):
    teams = []

    def watch(job, queue, arguments):
        teams.append(numba.get_num_threads())
        run_on_threads(job, queue, arguments)

    run_on_threads, before = launch.run_on_threads, numba.get_num_threads()
    monkeypatch.setattr(launch, "run_on_threads", watch)
    lme = np.random.default_rng(0).normal(size=(22, 3, 5000))
    with sharing(Share(2, has_neighbours=True, lent=lambda: 1)):
        alone = fb.group.rfx(lme).alpha
    assert teams == []
    with sharing(Share(2, has_neighbours=True)):
        assert np.array_equal(fb.group.rfx(lme).alpha, alone)
    assert set(teams) == {2} and numba.get_num_threads() == before


def test_blas_gets_its_threads_back_if_the_first_to_limit_them_leaves_first():
    before = threads_at_hand()
    first, second = ExitStack(), ExitStack()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.enter_context, one_blas_thread()).result()
        second.enter_context(one_blas_thread())
        assert threads_at_hand()[2] == 1
        other.submit(first.close).result()
        second.close()
        assert threads_at_hand() == before


def test_an_executor_s_threads_share_the_cores():
    together = threading.Barrier(2, timeout=PATIENCE)
    before = threads_at_hand()

    def task():
        together.wait()
        threads = threads_at_hand()
        together.wait()
        return threads

    with ThreadPoolExecutor(2) as pool:
        found = run_tasks({"a": task, "b": task}, pool, progress=False).values
    half = max(1, usable_cores() // 2)
    assert found == dict.fromkeys("ab", (half, half, 1)) and threads_at_hand() == before


@pytest.mark.slow
def test_dask_s_workers_share_the_cores_and_pass_their_notes_on(tmp_path, caplog):
    from distributed import Client, LocalCluster

    study = write_study(tmp_path, late_event)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        found = run_tasks({"a": threads_at_hand}, client, progress=False).values
        fb.neuro.run_study(study, participants=["1"], executor=client)
    half = max(1, usable_cores() // 2)
    assert found == {"a": (half, half, 1)}
    notes = record(study)["notes"]
    assert notes and all(f"note: sub-1: {text}" in caplog.messages for text in notes)


@pytest.mark.parametrize(
    ("cores", "subjects", "seconds", "gigabytes", "jobs", "reason"),
    [
        (16, 24, 10, 64, 16, "16 jobs on 16 cores; to choose, pass jobs="),
        (16, 3, 10, 64, 3, "one for each subject"),
        (16, 24, 10, 8, 4, "as each needs about 1.5 GB, and 8.0 GB are free"),
        (16, 24, 10, 0.3, 1, "1 job on 16 cores, as each needs"),
        (16, 12, 0.1, 64, 1, "longer to start than they save"),
        (1, 24, 10, 64, 1, "1 job on 1 core"),
    ],
)
def test_the_automatic_choice(
    monkeypatch, caplog, cores, subjects, seconds, gigabytes, jobs, reason
):
    monkeypatch.setattr(_jobs, "_needs", lambda _: _jobs._Needs(seconds, 1e9, 5e7))
    monkeypatch.setattr(_jobs, "_free_bytes", lambda: gigabytes * 1e9)
    workloads = [_jobs.Workload([], None, 2, is_smoothed=False)] * subjects
    assert _jobs._automatic_jobs(workloads, cores) == jobs
    assert len(caplog.messages) == 1 and reason in caplog.text


def test_needs_are_those_of_the_largest_subject_that_can_be_read(tmp_path):
    for name, scans in ("short", 10), ("long", 500):
        nib.Nifti1Image(np.ones((10, 10, 10, scans), "i2"), None).to_filename(
            tmp_path / f"{name}.nii"
        )
    (tmp_path / "broken.nii").write_bytes(bytes(5_000_000))
    mask = nib.Nifti1Image(
        np.ones((10, 10, 10), "u1") * (np.arange(10) < 4), nib.load(tmp_path / "long.nii").affine
    )
    workloads = [
        _jobs.Workload([tmp_path / f"{name}.nii"] * 2, mask, 3, is_smoothed=False)
        for name in ("short", "broken", "long", "absent")
    ]
    needs = _jobs._needs_of_largest(workloads)
    assert 1000 * 400 * 2 < needs.working_bytes < 2 * 1000 * 400 * 2
    assert needs.evidence_bytes == 400 * 3 * 8
    (tmp_path / "regions.tsv").write_text("a\tb\n" + "1.5\t2.5\n0.5\t3.5\n" * 20)
    regions = _jobs.Workload([tmp_path / "regions.tsv"], None, 3, is_smoothed=False)
    assert _jobs._needs_of_largest([regions]).seconds > 0


@pytest.mark.parametrize(
    ("membership", "folder", "names", "start", "unlimited"),
    [
        ("0::/slurm/job", "slurm", ("max", "current"), "", "max"),
        ("0::/hidden/by/the/container", "", ("max", "current"), "", "max"),
        (
            "3:cpu:/\n4:memory:/a/b",
            "memory/a",
            ("limit_in_bytes", "usage_in_bytes"),
            "total_",
            2**63,
        ),
    ],
)
def test_the_limit_of_a_control_group(tmp_path, membership, folder, names, start, unlimited):
    assert _jobs.room_in_control_groups(tmp_path) == np.inf
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(membership + "\n")
    group = tmp_path / "sys/fs/cgroup" / folder
    group.mkdir(parents=True)
    (group / f"memory.{names[1]}").write_text("700\n")
    (group / "memory.stat").write_text(f"anon 9\n{start}active_file 100\n{start}inactive_file 50\n")
    (group / f"memory.{names[0]}").write_text("1000\n")
    assert _jobs.room_in_control_groups(tmp_path) == 450
    (group / f"memory.{names[0]}").write_text(f"{unlimited}\n")
    assert _jobs.room_in_control_groups(tmp_path) > 1e18


def test_the_command_says_what_it_chose_and_python_says_nothing(tmp_path, caplog):
    study = write_study(tmp_path, subjects=2)
    fb.neuro.run_study(study, participants=["1", "2"])
    assert "running" not in caplog.text
    command = ["study", str(study), "--participant-label", "1", "2"]
    before = numba.get_num_threads()
    try:
        assert main([*command, "--threads", "1"]) == main([*command, "--jobs", "5"]) == 0
    finally:
        numba.set_num_threads(before)
    assert caplog.messages == [
        "running 1 job on 1 core",
        "note: only 1 core may be used, so the 5 jobs were cut to 1",
    ]
    assert logging.getLogger("fastbms").level == logging.NOTSET


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jobs": -1}, 'jobs, unless it is "auto", must be at least 1; got -1'),
        ({"jobs": 2.0}, "must be an integer; got 2.0"),
        ({"jobs": "all"}, """jobs must be a number of subjects, or "auto"; got 'all'"""),
        ({"executor": "tcp://127.0.0.1:1"}, "or a Dask client such as Client"),
        ({"jobs": 2, "executor": ThreadPoolExecutor()}, "does not go with an executor"),
    ],
)
def test_bad_jobs_are_refused_first(tmp_path, options, message):
    for call in (
        partial(fb.neuro.run_study, "absent.toml"),
        partial(fb.neuro.run_cohort, {}, tmp_path),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call(**options)


@pytest.mark.parametrize("flags", [["0"], ["-1"], ["2", "--scheduler", "a"], ["2", "--recovery"]])
def test_bad_flags_are_refused(flags, capsys):
    with pytest.raises(SystemExit):
        main(["study", "absent.toml", "--jobs", *flags])
    assert "--jobs" in capsys.readouterr().err


# One subject of a large dataset.


@pytest.fixture
def planned(monkeypatch):
    """The subjects with runs in each plan that is made. Three stand for a dataset."""
    sizes = []
    find_subjects = _plan.find_subjects

    def watch(dataset):
        sizes.append(len(found := find_subjects(dataset)))
        return found

    monkeypatch.setattr(_plan, "_SAMPLED_SUBJECTS", 3)
    monkeypatch.setattr(_plan, "find_subjects", watch)
    return sizes


def test_a_few_subjects_are_planned_without_most_others(tmp_path, planned):
    keys = 'events = "fits"\nexclude = ["sub-11", "sub-12_run-2"]'
    study = write_study(tmp_path, None, keys, MODELS + VALUE.replace("gain", "pe"), subjects=12)
    for path in tmp_path.glob("raw/*/func/*events.tsv"):
        table = tmp_path / "fits" / path.parts[-3] / path.name
        table.parent.mkdir(parents=True, exist_ok=True)
        rows = [line.split("\t") for line in path.read_text().splitlines()[1:]]
        table.write_text("onset\tpe\n" + "".join(f"{row[0]}\t{row[3]}\n" for row in rows))
    assert fb.neuro.run_study(study, participants=["2", "12"]).done == ["sub-2", "sub-12"]
    assert max(planned) <= 5
    assert fb.neuro.run_study(study).skipped == ["sub-2", "sub-12"]
    with pytest.raises(ValueError, match="'sub-11', as its file excludes it"):
        fb.neuro.run_study(study, participants=["11"])


@pytest.mark.parametrize("oddity", ["repetition time", "trial type"])
def test_a_subject_unlike_the_others_gets_what_the_whole_study_gives(tmp_path, planned, oddity):
    def change(run):
        if oddity == "repetition time" and run.subject == 1:
            run.tr, run.times = 2.5, run.times * 1.25
        if oddity == "trial type" and run.subject == 12:
            run.events["trial_type"] = run.events.trial_type.replace("house", "car")

    rare = (
        '[models.rare]\nconditions = { cue = "*", car = "car" }' if oddity == "trial type" else ""
    )
    study = write_study(tmp_path, change, models=MODELS + rare, subjects=12)
    assert fb.neuro.run_study(study, participants=["1"]).done == ["sub-1"]
    assert planned[0] < planned[-1] == 12
    assert record(study)["study"]["instant_seconds"] == 2 / 50
    with pytest.raises(ValueError, match="no subject 'sub-13'"):
        fb.neuro.run_study(study, participants=["13"])
