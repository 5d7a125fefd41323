"""The command for many subjects, in turn or side by side: `run_cohort`."""

from __future__ import annotations

import errno
import os
import uuid
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from pickle import PicklingError
from typing import Any, Generic, NamedTuple, TypeVar

from nibabel.spatialimages import SpatialImage
from tqdm import tqdm

from .._arrays.checks import as_list
from .._arrays.process import isolated
from .._notes import PLAIN_LOG, Log, gathered
from .._options import Spelling, advice, message_of, spelled
from .._paths import PathLike, absolute
from ._jobs import Jobs, Workload, checked_jobs, workers_for
from ._names import require_file_names
from ._resume import bring_up_to_date
from ._settings import SubjectSettings
from ._sources.images import anchored
from ._sources.inputs import Subject, open_subject
from ._subject import subject_analysis
from ._workers import Client, Task, WorkerDied, Workers, as_ready

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class CohortReport:
    """The subjects that were computed, were up to date, or failed with a message."""

    done: list[str]
    skipped: list[str]
    failed: dict[str, str]


def _portable(value: Any) -> Any:
    """Make all paths within ``value`` absolute, as workers may have another working folder."""
    if isinstance(value, Mapping):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(item) for item in value]
    if isinstance(value, SpatialImage):
        return anchored(value)
    return absolute(value) if isinstance(value, str | os.PathLike) else value


def _update_subject(
    subject: Subject,
    out: str,
    settings: SubjectSettings,
    call_id: str,
    *,
    ignore_labels: bool,
    overwrite: bool,
) -> bool:
    """Return whether results were written. ``call_id`` keeps Dask from reusing an answer."""
    with gathered():
        inputs = open_subject(subject, settings.edition, ignore_labels=ignore_labels)
        analysis = subject_analysis(inputs, settings, out, Log(f"{Path(out).name}: "))
        return bring_up_to_date(analysis, overwrite=overwrite)


class Outcomes(NamedTuple, Generic[_Value]):
    """What became of the subjects' tasks, in their order."""

    values: dict[str, _Value]
    failed: dict[str, str]
    error_types: list[type[Exception]]  # since the errors themselves would keep their data

    def report(self, worked: Mapping[str, bool]) -> CohortReport:
        """``worked`` says of each subject that did not fail whether anything was written."""
        done = [name for name in worked if worked[name]]
        return CohortReport(done, [name for name in worked if not worked[name]], self.failed)


def cause_of(error: Exception, pool: Workers | Executor | Client | None) -> str:
    """An error's message. If memory ran out, or a task could not be sent, it says what helps."""
    if isinstance(error, WorkerDied) and error.may_lack_memory:
        cause = f"{error}, as the system does when memory runs out"
    elif isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        cause = "memory ran out" + (f" ({error})" if str(error) else "")
    elif isinstance(error, PicklingError):
        return (
            "its inputs cannot be sent to another process; give paths, or run the subjects in turn"
        )
    else:
        return message_of(error)
    if isinstance(pool, Workers):
        fewer = advice("; to run fewer at a time, pass {jobs}", jobs=pool.count // 2)
        return f"{cause}, with {pool.count} jobs" + fewer
    return cause + ("; run fewer jobs at a time" if pool else "; allow more, or use a smaller mask")


def run_tasks(
    tasks: Mapping[str, Task[_Value]],
    pool: Workers | Executor | Client | None,
    *,
    progress: bool,
    spelling: Spelling | None = None,
    meanwhile: Task[object] | None = None,
) -> Outcomes[_Value]:
    """Run the subjects' tasks. A failure stops no other. ``meanwhile`` is as for `as_ready`."""
    values = {}
    failed = {}
    error_types = []
    ready = as_ready(tasks, pool, meanwhile)
    bar = tqdm(ready, total=len(tasks), unit="subject", disable=not progress)
    for name, result in bar:
        bar.clear()  # so that notes start on a line of their own
        try:
            values[name] = result()
        except Exception as error:
            error_types.append(type(error))
            failed[name] = f"{type(error).__name__}: " + spelled(cause_of(error, pool), spelling)
            PLAIN_LOG.failure(name, failed[name])
    return Outcomes(
        {name: values[name] for name in tasks if name in values},
        {name: failed[name] for name in tasks if name in failed},
        error_types,
    )


@isolated
def run_cohort(
    subjects: Mapping[str, Subject],
    out: PathLike,
    *,
    jobs: Jobs = 1,
    executor: Executor | Client | None = None,
    overwrite: bool = False,
    progress: bool = False,
    ignore_labels: bool = False,
    **settings: Any,
) -> CohortReport:
    """Run `cv_lme_maps` for each subject, into ``out/NAME``.

    A subject that is done with the same inputs and settings is skipped. One that fails
    is reported, and the others go on.

    Parameters
    ----------
    subjects : dict of str to Subject
    out : path
    jobs : int or "auto"
        How many subjects to compute at a time, each in a process with its share of the cores.
        ``"auto"`` goes by the cores and the free memory. Results do not depend on it.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Run the subjects on this, in place of ``jobs``.
    overwrite : bool
        Replace results that came from other inputs or settings. Otherwise such a
        subject fails.
    progress, ignore_labels : bool
    **settings
        The other options of `cv_lme_maps`, such as ``high_pass`` and ``noise``.

    Returns
    -------
    CohortReport

    See Also
    --------
    Subject, group_maps, run_study

    Examples
    --------
    >>> import tempfile, nibabel as nib, numpy as np, fastbms as fb
    >>> rng = np.random.default_rng(0)
    >>> runs = [nib.Nifti1Image(rng.normal(size=(3, 3, 2, 40)), np.eye(4)) for _ in range(2)]
    >>> subjects = {"sub-01": fb.neuro.Subject(runs, {"task": list(rng.normal(size=(2, 40)))})}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     fb.neuro.run_cohort(subjects, out).done, fb.neuro.run_cohort(subjects, out).skipped
    (['sub-01'], ['sub-01'])
    """
    if not isinstance(subjects, Mapping) or not all(
        isinstance(subject, Subject) for subject in subjects.values()
    ):
        raise TypeError("subjects must map each subject's name to a fastbms.neuro.Subject")
    require_file_names(subjects, "subject")
    known = [name for name in SubjectSettings.by_keyword() if name != "like_macs"]
    if unknown := [name for name in settings if name not in known]:
        is_input = unknown[0] in [field.name for field in fields(Subject)]
        hint = "give it to each Subject" if is_input else f"it has {', '.join(known)}"
        raise TypeError(f"run_cohort has no setting {unknown[0]!r}; {hint}")
    checked = SubjectSettings.of(settings)
    jobs = checked_jobs(jobs, executor)
    call_id = uuid.uuid4().hex
    update = partial(_update_subject, ignore_labels=ignore_labels, overwrite=overwrite)
    tasks: dict[str, Task[bool]] = {}
    workloads = []
    for name, subject in subjects.items():
        portable = Subject(**_portable(vars(subject)))
        tasks[name] = partial(update, portable, absolute(Path(out, name)), checked, call_id)
        models = len(subject.models) if isinstance(subject.models, Mapping) else 0
        runs = as_list(portable.bold)
        workloads.append(Workload(runs, portable.mask, models, bool(checked.smoothing)))
    with workers_for(jobs, workloads) as workers:
        outcomes = run_tasks(tasks, workers or executor, progress=progress)
    return outcomes.report(outcomes.values)
