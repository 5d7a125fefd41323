"""The first level over many subjects, on any executor."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, as_completed
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from nibabel.spatialimages import SpatialImage
from tqdm import tqdm

from .._options import Spelling, message_of, spelled
from .._paths import PathLike, absolute
from ._outputs.log import PLAIN_LOG, Log
from ._outputs.names import require_file_names
from ._outputs.records import FORMAT_VERSION, Record, describe_input, digests, is_as_written
from ._readers.formats import open_image
from ._readers.images import Image, anchored
from ._readers.labels import Named, labels_of, same_label
from ._subject.analysis import Computed, FirstLevel
from ._subject.inputs import Inputs, Subject
from ._subject.settings import Settings, as_request, recorded_settings

# Nats by which a map may differ from itself as computed on another processor.
_ROUNDING = 1e-4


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
    """Workers need not share our working folder or home."""
    if isinstance(value, Mapping):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(item) for item in value]
    if isinstance(value, SpatialImage):
        return anchored(value)
    return absolute(value) if isinstance(value, str | os.PathLike) else value


def _same_image(image: Image | None, now: object, then: object) -> bool:
    """An object from a file may have been recorded by its values, without its path."""
    if image and image.path and isinstance(then, dict) and then.get("path") is None:
        now = describe_input(Image(image.source, image.name, whole=True))
    return digests(now) == digests(then)


def _same_request(analysis: FirstLevel, earlier: Record) -> bool:
    if not earlier or earlier["format_version"] > FORMAT_VERSION:
        return False
    if as_request(recorded_settings(earlier)) != as_request(asdict(analysis.settings)):
        return False
    inputs, now, then = analysis.inputs, dict(analysis.inputs.described), dict(earlier["inputs"])
    images = [*inputs.runs, inputs.mask]
    current, recorded = ([*side.pop("bold", ()), side.pop("mask", None)] for side in (now, then))
    if digests(now) != digests(then) or len(current) != len(recorded):
        return False
    return all(map(_same_image, images, current, recorded))


def _unchanged_maps(analysis: FirstLevel, computed: Computed, earlier: Record) -> list[str]:
    """Those in the folder that are the ones just computed."""
    names = []
    for name, values in computed.contents.items():
        path = analysis.folder.path / name
        if not (isinstance(values, np.ndarray) and is_as_written(path, earlier)):
            continue
        try:
            stored = open_image(path, name).volume()
        except ValueError:
            continue
        expected = np.full(np.prod(analysis.inputs.runs[0].grid), np.nan)
        expected[computed.voxels] = values
        if stored.shape == expected.shape and np.allclose(
            stored, expected, rtol=0, atol=_ROUNDING, equal_nan=True
        ):
            names.append(name)
    return names


def _complete(analysis: FirstLevel, earlier: Record) -> None:
    """Add what the folder lacks. Its other maps keep their bytes, which a group's record names."""
    computed, folder = analysis.compute(progress=False), analysis.folder.path
    for name in _unchanged_maps(analysis, computed, earlier):
        computed.contents[name] = partial(shutil.copyfile, folder / name)
    analysis.write(computed, overwrite=True)


def _analyse(
    subject: Subject,
    out: str,
    settings: Settings,
    call: str,
    *,
    ignore_labels: bool,
    overwrite: bool,
) -> bool:
    """``call`` keeps Dask from reusing an answer."""
    notes: list[str] = []
    inputs = Inputs(subject, notes, ignore_labels=ignore_labels)
    analysis = FirstLevel(inputs, out, settings, notes, log=Log(f"{Path(out).name}: "))
    return bring_up_to_date(analysis, overwrite=overwrite)


def bring_up_to_date(analysis: FirstLevel, *, overwrite: bool) -> bool:
    """Return whether results were written."""
    analysis.folder.prepare(overwrite=True)
    name, runs, notes = analysis.folder.path.name, analysis.inputs.runs, analysis.notes
    key = labels_of([Named(name, name)])[0].get("sub")
    found = labels_of([Named(run.name, run.path) for run in runs])[0].get("sub")
    if key and found and not same_label(key, found):
        notes.append(f"the subject is named sub-{key}, but its runs are of sub-{found}")
    earlier = analysis.folder.earlier_record()
    same = _same_request(analysis, earlier)
    read_alike = same and all(
        earlier["results"].get(key) == value for key, value in analysis.reading().items()
    )
    if not read_alike:
        try:
            analysis.run(overwrite=overwrite or same, progress=False)
        except FileExistsError:  # which is no failure if another call has just done the same
            if earlier or not _same_request(analysis, analysis.folder.earlier_record()):
                raise
            return False
        return True
    if not analysis.folder.is_complete():
        _complete(analysis, earlier)
        return True
    if earlier["format_version"] == FORMAT_VERSION:
        return False
    # Only the data can show whether a correction affects results of version 1, which are all maps.
    computed = analysis.compute(progress=False)
    if _unchanged_maps(analysis, computed, earlier) == list(computed.contents):
        return False
    notes.append("this replaces results of fastbms 0.1.0 that a correction affects")
    analysis.write(computed, overwrite=True)
    return True


def _outcomes(
    tasks: dict[str, Callable[[], bool]], executor: Executor | None
) -> Iterator[tuple[str, Callable[[], bool]]]:
    """Each subject as it is ready, with a call that gives its result or raises."""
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
    """Each task says whether it did any work. One that fails costs no other.

    The types of the failures come with the report. The errors themselves would hold their data.
    """
    pool = executor.get_executor() if isinstance(executor, Client) else executor
    outcomes, worked, failed, kinds = _outcomes(tasks, pool), {}, {}, []
    counted = tqdm(outcomes, total=len(tasks), unit="subject", disable=not progress)
    for name, outcome in counted:
        counted.clear()  # so that notes start on a line of their own
        try:
            worked[name] = outcome()
        except Exception as error:
            kinds.append(type(error))
            failed[name] = f"{type(error).__name__}: " + spelled(message_of(error), spelling)
            PLAIN_LOG.failure(name, failed[name])
    report = CohortReport(
        done=[name for name in tasks if worked.get(name) is True],
        skipped=[name for name in tasks if worked.get(name) is False],
        failed={name: failed[name] for name in tasks if name in failed},
    )
    return report, kinds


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
        isinstance(s, Subject) for s in subjects.values()
    ):
        raise TypeError("subjects must map each subject's name to a fastbms.neuro.Subject")
    require_file_names(subjects, "subject")
    known = [name for name in Settings.by_keyword() if name != "like_macs"]
    if unknown := [name for name in settings if name not in known]:
        is_input = unknown[0] in [field.name for field in fields(Subject)]
        hint = "give it to each Subject" if is_input else f"it has {', '.join(known)}"
        raise TypeError(f"run_cohort has no setting {unknown[0]!r}; {hint}")
    checked, call = Settings.of(settings), uuid.uuid4().hex
    analyse = partial(_analyse, ignore_labels=ignore_labels, overwrite=overwrite)
    tasks: dict[str, Callable[[], bool]] = {}
    for name, subject in subjects.items():
        portable = Subject(**_portable(vars(subject)))
        tasks[name] = partial(analyse, portable, absolute(Path(out, name)), checked, call)
    return run_tasks(tasks, executor, progress=progress)[0]
