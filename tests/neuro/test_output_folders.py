"""Results are whole or absent, wherever their writing stops."""

import errno
import os
import shutil
import socket
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fastbms as fb
from fastbms.neuro._store import folder
from fastbms.neuro._store.folder import hidden_name

from ..support import python
from .stop_writing import MODELS, NEW, OLD, RUNS, maps_in, write

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX modes")


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["kill", "interrupt", "full"])
@pytest.mark.parametrize("start", ["absent", "ours", "shared"])
def test_stopped_at_each_step(tmp_path, start, how):
    done = python("-m", "tests.neuro.stop_writing", start, how, cwd=tmp_path, NUMBA_NUM_THREADS=1)
    assert int(done.stdout) > 15


@pytest.fixture(params=[None, errno.ENOSYS, errno.ENOLCK])
def file_system(request, monkeypatch):
    """With flock, and without it as some mounts are."""

    def flock(*_):
        raise OSError(request.param, "no flock")

    if request.param:
        monkeypatch.setattr("fcntl.flock", flock)


@pytest.mark.parametrize("file_system", [errno.ENOSYS], indirect=True)
@pytest.mark.parametrize(
    ("host", "age"), [(socket.gethostname(), 0), ("other", 0), ("other", 4000)]
)
def test_without_flock_a_killed_writers_claim_is_taken_over(file_system, monkeypatch, host, age):
    monkeypatch.setattr(folder, "_PATIENCE_SECONDS", 0.1)
    holder = hidden_name(Path("work/s").absolute()).with_suffix(".holder")
    holder.mkdir(parents=True)
    (claim := holder / f"0-{2**22 + 1}-{host}").touch()
    os.utime(claim, (claim.stat().st_mtime - age,) * 2)
    if (host, age) == ("other", 0):
        with pytest.raises(FileExistsError, match=f"If none is, remove .*{holder.name}"):
            write(NEW)
        shutil.rmtree(holder)
    write(NEW)
    assert os.listdir("work") == ["s"]


def test_of_two_writers_one_is_refused(monkeypatch, file_system):
    both_computed, original = threading.Barrier(2, timeout=300), folder.Folder.write

    def write_together(*arguments, **options):
        both_computed.wait()
        return original(*arguments, **options)

    monkeypatch.setattr(folder.Folder, "write", write_together)
    with ThreadPoolExecutor(2) as pool:
        calls = [pool.submit(fb.neuro.cv_lme_maps, RUNS, {m: MODELS[m]}, "out") for m in "ab"]
    (error,) = [call.exception() for call in calls if call.exception()]
    (result,) = [call.result() for call in calls if not call.exception()]
    assert isinstance(error, FileExistsError) and list(maps_in("out")) == [result.files[0].name]
    assert os.listdir() == ["out"]


def test_a_live_writer_is_not_cleaned_up_after(monkeypatch, file_system):
    monkeypatch.setattr(folder, "_PATIENCE_SECONDS", 0.1)
    original, seen = folder.Folder._fill, []

    def fill_then_intrude(*arguments):
        original(*arguments)
        with ThreadPoolExecutor(1) as pool:
            seen.append(pool.submit(write, OLD).exception())

    monkeypatch.setattr(folder.Folder, "_fill", fill_then_intrude)
    write(NEW)
    assert len(seen) == 2 and len(maps_in("work/s")) == 2  # before and after the last files
    assert all("another command is writing to work/s" in str(error) for error in seen)


def test_a_mix_that_the_first_release_left_is_refused_and_mended():
    write(OLD)
    write(NEW, "new")
    shutil.copytree("new", "work/s/.partial-x1y2z3_w")
    os.remove("work/s/cvlme.json")
    os.replace("work/s/.partial-x1y2z3_w/a_cvlme.nii.gz", "work/s/a_cvlme.nii.gz")
    with pytest.raises(ValueError, match="cut short"):
        fb.neuro.group_maps({m: [f"work/s/{m}_cvlme.nii.gz"] for m in "ab"}, "group")
    fb.neuro.cv_lme_maps(RUNS, {m: MODELS[m] for m in "ab"}, "work/s", noise=NEW[1])
    assert maps_in("new").items() <= maps_in("work/s").items()


def test_a_write_error_names_the_folder(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match=r"No space left on device: 'work/s'"):
        write(NEW)
    assert os.listdir("work") == []


def test_folders_keep_their_identity_and_usual_permissions():
    Path("plain").mkdir()
    write(OLD)
    assert Path("work/s").stat().st_mode == Path("plain").stat().st_mode
    Path("work/s").chmod(0o750)
    Path("link").symlink_to("work/s")
    write(NEW, "link")
    assert stat.S_IMODE(Path("work/s").stat().st_mode) == 0o750 and Path("link").is_symlink()
    assert len(maps_in("work/s")) == 2
