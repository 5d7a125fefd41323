"""The first level over many subjects, on any executor."""

import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..._arrays.names import printable
from .._outputs.folder import LOG, require_file_names
from .first_level import FirstLevel, settings_of


@dataclass(frozen=True)
class Subject:
    """One subject's inputs, as for `cv_lme_maps`."""

    bold: Any
    models: Mapping[str, Any]
    nuisance: Any = None
    mask: Any = None


@dataclass(frozen=True)
class CohortReport:
    """The subjects that were computed, were up to date, or failed with a message."""

    done: list[str]
    skipped: list[str]
    failed: dict[str, str]


def _absolute(value: Any) -> Any:
    """Workers need not share our working folder."""
    if isinstance(value, Mapping):
        return {key: _absolute(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_absolute(item) for item in value]
    return os.path.abspath(value) if isinstance(value, str | os.PathLike) else value


def _without_paths(value: Any) -> Any:
    """Inputs are the same if their contents are, wherever they have moved."""
    if isinstance(value, dict):
        if isinstance(value.get("sha256"), str):
            return value["sha256"]
        return {key: _without_paths(item) for key, item in value.items()}
    return [_without_paths(item) for item in value] if isinstance(value, list) else value


def _analyse(
    subject: Subject, out: str, settings: dict[str, Any], overwrite: bool, call: str
) -> bool:
    """Return whether there was work to do. ``call`` keeps Dask from reusing an answer."""
    analysis = FirstLevel(
        subject.bold, subject.models, out, subject.nuisance, subject.mask, settings
    )
    earlier = analysis.folder.earlier_record()
    same = earlier.get("settings") == settings and (
        _without_paths(earlier.get("inputs")) == _without_paths(analysis.inputs)
    )
    if same and analysis.folder.is_complete():
        return False
    analysis.run(overwrite or same, progress=False)
    return True


def _outcomes(
    tasks: dict[str, Callable[[], bool]], executor: Any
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


def run_cohort(
    subjects: Mapping[str, Subject],
    out: str | Path,
    *,
    executor: Any = None,
    overwrite: bool = False,
    progress: bool = False,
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
    progress : bool
    **settings
        ``nuisance_columns``, ``high_pass``, ``tr``, ``noise``, ``gap`` and ``decimal``.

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
    shared = settings_of(**settings), overwrite, uuid.uuid4().hex
    tasks: dict[str, Callable[[], bool]] = {
        name: partial(
            _analyse, Subject(**_absolute(vars(own))), _absolute(Path(out, name)), *shared
        )
        for name, own in subjects.items()
    }
    outcomes = _outcomes(
        tasks, executor.get_executor() if hasattr(executor, "get_executor") else executor
    )
    worked, failed = {}, {}
    for name, outcome in tqdm(outcomes, total=len(tasks), unit="subject", disable=not progress):
        try:
            worked[name] = outcome()
        except Exception as error:
            failed[name] = f"{type(error).__name__}: {error}"
            LOG.warning("%s failed: %s", name, printable(failed[name]))
    return CohortReport(
        done=[name for name in subjects if worked.get(name) is True],
        skipped=[name for name in subjects if worked.get(name) is False],
        failed={name: failed[name] for name in subjects if name in failed},
    )
