"""One writer at a time: for a folder while it is written, and for a study while it runs.

A lock is a hidden file that is gone afterwards. The system frees it if its process dies. On mounts
without flock, a *claim* takes its place: a file that names its process, in a folder of its own.
"""

import errno
import math
import os
import shutil
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from ..._notes import PLAIN_LOG

_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL
# A live process renews its claim, so another machine's claim of this age was left by a killed job.
_ABANDONED_MINUTES = 60
_RENEWAL_SECONDS = 60
_POLL_SECONDS = 0.05
# Jobs that start together pass each other within this time, and need not say so.
_SILENT_SECONDS = 2
_STUDY_LOCK = ".partial-study.lock"
_JOB_LOCKS = ".partial-job-*.lock"


class Claimed(TimeoutError):
    """Unlike flock, a claim outlives a process that is killed on another machine."""

    def __init__(self, holder: Path) -> None:
        self.holder = holder


def _has_flock(path: Path) -> bool:
    """Whether the file system has flock, which some Lustre and NFS mounts lack."""
    if sys.platform == "win32":
        return True
    import fcntl

    with open(path, "ab") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_FLOCK
    return True


def _is_abandoned(claim: Path, now: float) -> bool:
    process, _, host = claim.name.partition("-")[2].partition("-")
    if host == socket.gethostname() and process.isdecimal():
        try:
            os.kill(int(process), 0)
        except ProcessLookupError:
            return True
        except PermissionError:  # it lives, as another user's
            pass
    return now - claim.stat().st_mtime > 60 * _ABANDONED_MINUTES


def _take(holder: Path, claim: str) -> bool:
    """Try to make the claim. Renaming a folder is atomic, and fails if the target holds another."""
    offer = holder.with_name(f"{holder.name}-{uuid.uuid4().hex}")
    try:
        offer.mkdir()
        (offer / claim).touch()
        now = (offer / claim).stat().st_mtime  # by the file server's clock
        with suppress(FileNotFoundError):
            for other in holder.iterdir():
                if _is_abandoned(other, now):
                    other.unlink()
        try:
            offer.rename(holder)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
            return False
        return True
    finally:
        shutil.rmtree(offer, ignore_errors=True)


def _renew(claim: Path, released: threading.Event) -> None:
    while not released.wait(_RENEWAL_SECONDS):
        with suppress(OSError):
            os.utime(claim)


@contextmanager
def _claimed(path: Path, seconds: float) -> Iterator[None]:
    """The lock where there is no flock."""
    holder = path.with_suffix(".holder")
    claim = f"{uuid.uuid4().hex}-{os.getpid()}-{socket.gethostname()}"
    deadline = time.monotonic() + seconds
    released = threading.Event()
    try:
        while not _take(holder, claim):
            if time.monotonic() >= deadline:
                raise Claimed(holder)
            time.sleep(_POLL_SECONDS)
        threading.Thread(target=_renew, args=(holder / claim, released), daemon=True).start()
        yield
    finally:
        released.set()
        (holder / claim).unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        with suppress(OSError):  # another writer may have it already
            holder.rmdir()


def _still_names(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


@contextmanager
def locked(path: Path, seconds: float) -> Iterator[None]:
    """Hold the lock, or raise TimeoutError. The system frees it if the process dies."""
    if not _has_flock(path):
        with _claimed(path, seconds):
            yield
        return
    while True:
        with open(path, "ab") as pinned, FileLock(path, timeout=seconds):
            # The last holder may have removed the file for which we waited.
            if _still_names(path, pinned.fileno()):
                try:
                    yield
                finally:
                    with suppress(OSError):  # Windows keeps a file that is open
                        path.unlink()
                return


def what_to_remove(error: TimeoutError) -> str:
    """The end of a message that another command holds a lock, in case that one was killed."""
    return f". If none is, remove {error.holder}" if isinstance(error, Claimed) else ""


@contextmanager
def _awaited(path: Path) -> Iterator[None]:
    """Hold a lock, however long it takes to get. The user is told of any real wait."""
    with ExitStack() as held:
        try:
            held.enter_context(locked(path, _SILENT_SECONDS))
        except TimeoutError as error:
            PLAIN_LOG.note(
                f"another command is working in {path.parent}, so this one waits for it"
                + what_to_remove(error)
            )
            held.enter_context(locked(path, math.inf))
        yield


@contextmanager
def study_lock(out: Path, *, is_whole: bool) -> Iterator[None]:
    """Keep other commands from changing a study's subjects while its group is made from them.

    A run of the whole study holds the study's lock throughout, and first waits for all jobs on
    single subjects. Such a job holds that lock only to leave a lock of its own, so many run side
    by side.
    """
    out = Path(os.path.realpath(out))  # a link's target may not exist yet
    with suppress(OSError):  # whoever then writes there reports the cause
        out.mkdir(parents=True, exist_ok=True)
    if not (out.is_dir() and os.access(out, os.W_OK)):
        yield
    elif is_whole:
        with _awaited(out / _STUDY_LOCK):
            # Without flock, a job's claim may be all that is there.
            claims = out.glob(_JOB_LOCKS.replace(".lock", ".holder"))
            for job in {*out.glob(_JOB_LOCKS), *(claim.with_suffix(".lock") for claim in claims)}:
                with _awaited(job):
                    pass
                with suppress(OSError):  # Windows has left it, as it was open
                    job.unlink()
            yield
    else:
        with ExitStack() as held:
            with _awaited(out / _STUDY_LOCK):
                held.enter_context(locked(out / _JOB_LOCKS.replace("*", uuid.uuid4().hex), 0))
            yield
