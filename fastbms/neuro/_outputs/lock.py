"""One writer at a time, by a lock file that is gone afterwards."""

import errno
import os
import shutil
import socket
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL
# No writing takes this long, so another machine's claim of this age was left by a killed job.
_ABANDONED_MINUTES = 60
_POLL_SECONDS = 0.05


class Claimed(TimeoutError):
    """Unlike flock, a claim outlives a process that is killed on another machine."""

    def __init__(self, holder: Path) -> None:
        self.holder = holder


def _has_flock(path: Path) -> bool:
    """Some Lustre and NFS mounts lack it."""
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
    """Renaming a folder is atomic on any file system, and fails if the target holds a claim."""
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


@contextmanager
def _claimed(path: Path, seconds: float) -> Iterator[None]:
    """The lock where there is no flock: a folder with one file, named for its process."""
    holder, deadline = path.with_suffix(".holder"), time.monotonic() + seconds
    claim = f"{uuid.uuid4().hex}-{os.getpid()}-{socket.gethostname()}"
    try:
        while not _take(holder, claim):
            if time.monotonic() >= deadline:
                raise Claimed(holder)
            time.sleep(_POLL_SECONDS)
        yield
    finally:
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
