"""Choose how many subjects to compute at a time, from the cores and memory that may be used."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from .._arrays.checks import whole_number
from .._arrays.messages import counted, quoted
from .._cores import Share
from .._notes import PLAIN_LOG, muted, show
from .._options import advice, option_at_fault
from ._sources.formats import MapLike, RunLike, mask_voxels, open_image, open_run
from ._sources.images import common_dtype
from ._workers import Client, Workers, usable_cores, within

Jobs: TypeAlias = int | Literal["auto"]

# What a worker holds without any data: the libraries, and the compiler at work.
_WORKER_BYTES = 500e6
# A voxel's results take about so many numbers, and so many more for each model.
_NUMBERS_PER_VOXEL, _NUMBERS_PER_MODEL = 64, 4
# A subject takes one core about this long, and more for each model and each value of its runs.
_SUBJECT_SECONDS, _MODEL_SECONDS, _VALUE_SECONDS = 0.1, 0.01, 2e-8
# A worker must have this much to do to make up for its imports.
_LEAST_SECONDS = 1.0
# The largest subjects whose files are tried for an estimate.
_MOST_TRIED = 3
# For versions 2 and 1 of Linux's control groups: the folder, its files of the limit and of the
# use, and the start of the statistics on cached files, which count as used but can be freed.
_CONTROL_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


class Workload(NamedTuple):
    """What decides one subject's time and memory."""

    runs: Sequence[RunLike]
    mask: MapLike | None
    models: int
    is_smoothed: bool

    @property
    def fixed_seconds(self) -> float:
        return _SUBJECT_SECONDS + _MODEL_SECONDS * self.models

    @property
    def file_bytes(self) -> int:
        paths = [run for run in self.runs if isinstance(run, str | os.PathLike)]
        return sum(os.path.getsize(path) for path in paths if os.path.isfile(path))


class _Needs(NamedTuple):
    seconds: float
    working_bytes: float
    evidence_bytes: float  # which the group holds of each subject


def _needs(subject: Workload) -> _Needs:
    """Estimate a subject's needs from its runs' headers, and its mask."""
    runs = [open_run(run, "a run", lambda: None) for run in subject.runs]
    voxels = grid = math.prod(runs[0].grid)
    if subject.mask is not None:
        voxels = len(mask_voxels(open_image(subject.mask, "the mask"), runs[0], resample=True))
    scans = sum(run.volumes for run in runs)
    value_bytes = common_dtype(runs).itemsize
    # Smoothing makes a copy, and so may the search for a mask.
    copy_bytes = 4 if subject.is_smoothed else value_bytes if subject.mask is None else 0
    working = scans * voxels * (value_bytes + copy_bytes)
    working += 8 * voxels * (_NUMBERS_PER_VOXEL + _NUMBERS_PER_MODEL * subject.models)
    if not (runs[0].is_volume and runs[0].path):  # such runs are in memory as a whole
        working += 2 * scans * grid * value_bytes
    return _Needs(
        subject.fixed_seconds + _VALUE_SECONDS * scans * voxels,
        working,
        8 * voxels * subject.models,
    )


def _needs_of_largest(subjects: Sequence[Workload]) -> _Needs:
    """A subject whose files cannot be read is left to fail, and the next stands in for it."""
    by_size = sorted(subjects, key=lambda each: (-each.file_bytes, -len(each.runs)))
    for subject in by_size[:_MOST_TRIED]:
        with suppress(Exception), muted():  # an estimate must not fail the other subjects
            return _needs(subject)
    return _Needs(by_size[0].fixed_seconds, 0, 0)  # as for tables of regions, which are small


def room_in_control_groups(root: Path = Path("/")) -> float:
    """The bytes that a container or a cluster's job has left; infinite if nothing limits them."""
    room = math.inf
    memberships = root / "proc/self/cgroup"
    for line in memberships.read_text().splitlines() if memberships.exists() else []:
        _, controllers, group = line.split(":", 2)
        for version in _CONTROL_GROUPS.keys() & controllers.split(","):
            top, limit, usage, start = _CONTROL_GROUPS[version]
            innermost = Path(group.lstrip("/"))
            # Any group around ours may have the limit. A container sees its own as the top.
            for folder in (root / top / part for part in (innermost, *innermost.parents)):
                with suppress(OSError, ValueError, KeyError):  # as when the limit is "max"
                    left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                    words = (folder / "memory.stat").read_text().split()
                    counts = dict(zip(words[::2], map(int, words[1::2]), strict=True))
                    cached = counts[f"{start}active_file"] + counts[f"{start}inactive_file"]
                    room = min(room, left + cached)
    return room


def _free_bytes() -> float:
    import psutil

    return min(float(psutil.virtual_memory().available), room_in_control_groups())


def _automatic_jobs(subjects: Sequence[Workload], cores: int) -> int:
    """As many as cores, subjects and memory allow, and the work is worth. The user is told."""
    import joblib

    # joblib gives 1 where it cannot start processes.
    jobs = max(1, min(joblib.effective_n_jobs(cores), len(subjects)))
    reason = ", one for each subject" if 1 < len(subjects) < cores else ""
    if jobs > 1:
        needs = _needs_of_largest(subjects)
        free = _free_bytes()
        each = _WORKER_BYTES + needs.working_bytes
        fitting = max(1, int((free - len(subjects) * needs.evidence_bytes) // each))
        worthwhile = max(1, int(len(subjects) * needs.seconds // _LEAST_SECONDS))
        if worthwhile < jobs and worthwhile <= fitting:
            reason = ", as more would take longer to start than they save"
        elif fitting < jobs:
            reason = f", as each needs about {each / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free"
        jobs = min(jobs, fitting, worthwhile)
    choice = f"running {counted(jobs, 'jobs')} on {counted(cores, 'cores')}{reason}"
    has_choice = min(cores, len(subjects)) > 1
    show(choice + advice("; to choose, pass {jobs}") if has_choice else choice)
    return jobs


def checked_jobs(jobs: Jobs, executor: object) -> Jobs:
    name = option_at_fault("jobs")
    if isinstance(jobs, str) and jobs != "auto":
        raise ValueError(name + f' must be a number of subjects, or "auto"; got {quoted(jobs)}')
    if jobs != "auto":
        jobs = whole_number(jobs, name + ', unless it is "auto",', 1)
    if not (executor is None or isinstance(executor, Client) or hasattr(executor, "submit")):
        raise TypeError(
            "executor must be one of concurrent.futures, or a Dask client such as "
            f"Client(address); got {quoted(executor)}"
        )
    if executor is not None and jobs != 1:
        raise ValueError(name + " starts workers of its own, so it does not go with an executor")
    return jobs


@contextmanager
def workers_for(jobs: Jobs, subjects: Sequence[Workload]) -> Iterator[Workers | None]:
    """Provide the workers, or None for one job. This thread keeps to the cores that they leave."""
    cores = usable_cores()
    count = _automatic_jobs(subjects, cores) if jobs == "auto" else min(jobs, len(subjects))
    if count > cores:
        PLAIN_LOG.note(
            f"only {counted(cores, 'cores')} may be used, so the {jobs} jobs were cut to {cores}"
        )
        count = cores
    if count <= 1:
        with within(Share(cores, has_neighbours=False)):
            yield None
        return
    with (
        Workers(count, cores) as workers,
        within(Share(cores, has_neighbours=True, lent=workers.busy_threads)),
    ):
        yield workers
