"""The command for many subjects, on any executor: `run_cohort`."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from nibabel.spatialimages import SpatialImage
from tqdm import tqdm

from .._notes import PLAIN_LOG, Log, gathered
from .._options import Spelling, message_of, spelled
from .._paths import PathLike, absolute
from ._names import require_file_names
from ._resume import bring_up_to_date
from ._settings import SubjectSettings
from ._sources.images import anchored
from ._sources.inputs import Subject, open_subject
from ._subject import subject_analysis


@runtime_checkable
class Client(Protocol):
    """A Dask client."""

    def get_executor(self) -> Executor: ...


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


def _as_ready(
    tasks: dict[str, Callable[[], bool]], executor: Executor | None
) -> Iterator[tuple[str, Callable[[], bool]]]:
    """Yield each task's name in its turn, with a function that returns its result or raises."""
    if executor is None:
        yield from tasks.items()
        return
    futures: dict[Future[bool], str] = {}
    try:
        for name, task in tasks.items():
            try:
                future = executor.submit(task)
            except RuntimeError as error:  # the pool broke while it was being filled
                future = Future()
                future.set_exception(error)
            futures[future] = name
        for future in as_completed(futures):
            yield futures[future], future.result
    finally:
        for future in futures:
            future.cancel()


def run_tasks(
    tasks: dict[str, Callable[[], bool]],
    executor: Executor | Client | None,
    *,
    progress: bool,
    spelling: Spelling | None = None,
) -> tuple[CohortReport, list[type[Exception]]]:
    """Run the subjects' tasks, which return whether they did any work. A failure stops no other.

    The report comes with the errors' types, since the errors themselves would keep their data.
    """
    pool = executor.get_executor() if isinstance(executor, Client) else executor
    worked = {}
    failed = {}
    error_types = []
    bar = tqdm(_as_ready(tasks, pool), total=len(tasks), unit="subject", disable=not progress)
    for name, result in bar:
        bar.clear()  # so that notes start on a line of their own
        try:
            worked[name] = result()
        except Exception as error:
            error_types.append(type(error))
            failed[name] = f"{type(error).__name__}: " + spelled(message_of(error), spelling)
            PLAIN_LOG.failure(name, failed[name])
    report = CohortReport(
        done=[name for name in tasks if worked.get(name) is True],
        skipped=[name for name in tasks if worked.get(name) is False],
        failed={name: failed[name] for name in tasks if name in failed},
    )
    return report, error_types


def run_cohort(
    subjects: Mapping[str, Subject],
    out: PathLike,
    *,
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
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default subjects run in turn, each on all cores.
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
    call_id = uuid.uuid4().hex
    update = partial(_update_subject, ignore_labels=ignore_labels, overwrite=overwrite)
    tasks: dict[str, Callable[[], bool]] = {}
    for name, subject in subjects.items():
        portable = Subject(**_portable(vars(subject)))
        tasks[name] = partial(update, portable, absolute(Path(out, name)), checked, call_id)
    return run_tasks(tasks, executor, progress=progress)[0]
