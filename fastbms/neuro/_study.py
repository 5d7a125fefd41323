"""The command for a whole study: `run_study`, at the end of this file.

It plans the study, brings each subject up to date, and then answers for the group: over all
models, and for each comparison. Last comes the report.
"""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._arrays.process import isolated
from .._notes import gathered
from .._paths import PathLike
from ._cohort import CohortReport, cause_of, run_tasks
from ._jobs import Jobs, Workload, checked_jobs, workers_for
from ._plan import StudyPlan, plan_for_few, plan_study, prepare_subject, recovered_subjects
from ._resume import bring_study_subject_up_to_date
from ._sources.bids import SubjectRuns
from ._store.folder import Maps
from ._store.locks import study_lock
from ._studyfile.keys import as_key
from ._studyfile.study import StudyFile
from ._workers import Client, Task, Workers

if TYPE_CHECKING:
    from .._analysis.designs import SubjectDesigns


@dataclass(frozen=True)
class StudyReport(CohortReport):
    """What `run_study` did.

    Attributes
    ----------
    done, skipped : list of str
        The subjects that were computed, and that were up to date.
    failed : dict
        The message of each subject that failed, and under ``"group"`` the group's. With
        conditions, all three name a subject's folder for each.
    group : Maps or None
    report : Path or None
        Neither is made for single participants, or while outdated results remain.
    comparisons : dict of str to Maps
        Those of the factors, and the named ones.
    edition : int or None
        The one that the study file names. Without one, it is of edition 1.
    """

    group: Maps | None = None
    report: Path | None = None
    comparisons: dict[str, Maps] = field(default_factory=dict)
    edition: int | None = None


class _Updated(NamedTuple):
    worked: bool  # whether results were written
    designs: SubjectDesigns | None  # if they were asked for


def _update_subject(
    name: str,
    files: SubjectRuns,
    study: StudyFile,
    usual_tr: float | None,
    call: str,
    *,
    overwrite: bool,
    with_designs: bool,
) -> _Updated:
    """Bring one subject up to date. ``call`` keeps Dask from reusing an answer."""
    with gathered():
        prepared = prepare_subject(name, files, study, usual_tr)
        worked = bring_study_subject_up_to_date(prepared, study, overwrite=overwrite)
        designs = prepared.required_analysis().designs.models.designs if with_designs else None
    return _Updated(worked, designs)


def _subject_tasks(
    plan: StudyPlan, *, overwrite: bool, is_whole: bool
) -> dict[str, Task[_Updated]]:
    call = uuid.uuid4().hex
    # The report will need their designs, unless a subject fails.
    recovered = recovered_subjects(plan.study, list(plan.visits)) if is_whole else []
    update = partial(
        _update_subject, study=plan.study, usual_tr=plan.usual_tr, call=call, overwrite=overwrite
    )
    return {
        name: partial(update, name, visit.files, with_designs=name in recovered)
        for name, visit in plan.visits.items()
    }


def _workload(files: SubjectRuns, study: StudyFile) -> Workload:
    mask = study.mask or next((run.mask for run in files.runs), None)
    is_smoothed = bool(study.subject_settings.smoothing)
    return Workload([run.bold for run in files.runs], mask, len(study.models), is_smoothed)


def _concluded(
    plan: StudyPlan,
    cohort: CohortReport,
    built: dict[str, SubjectDesigns],
    workers: Workers | None,
    *,
    progress: bool,
) -> StudyReport:
    from ._study_report import conclude  # which workers and array jobs need not import

    try:
        ending = conclude(plan, cohort, built, workers, progress=progress)
    except MemoryError as error:
        raise MemoryError("in the group, " + cause_of(error, workers)) from None
    done = [name for name in cohort.done if name not in ending.failed]
    skipped = [name for name in cohort.skipped if name not in ending.failed]
    return StudyReport(done, skipped, **ending._asdict())


@isolated
def run_study(
    study: PathLike,
    *,
    participants: Sequence[str] | None = None,
    jobs: Jobs = 1,
    executor: Executor | Client | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> StudyReport:
    """Analyse a BIDS dataset's preprocessed images or series of regions, as a study file says.

    Subjects that are up to date are skipped. One that fails is named in the report, and
    the others go on. The group's results, its comparisons and the report are made anew each time.
    A run of the whole study and any other on the same results wait for each other.

    Parameters
    ----------
    study : path
        The TOML file.
    participants : list of str, optional
        Compute only these subjects, and no group result, as a cluster's array job would.
    jobs : int or "auto"
        How many subjects to compute at a time, each in a process with its share of the cores.
        ``"auto"``, which the command uses, goes by the cores and the free memory. Results do not
        depend on it.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Run the subjects on this, in place of ``jobs``.
    overwrite : bool
        Replace a subject's results that came from other inputs or settings. Otherwise
        that subject fails.
    progress : bool

    Returns
    -------
    StudyReport

    See Also
    --------
    describe_study, recover_study, simulate_study
    """
    jobs = checked_jobs(jobs, executor)
    is_whole = participants is None
    plan = plan_study(study, None) if participants is None else plan_for_few(study, participants)
    tasks = _subject_tasks(plan, overwrite=overwrite, is_whole=is_whole)
    workloads = [_workload(visit.files, plan.study) for visit in plan.visits.values()]
    with study_lock(plan.study.out, is_whole=is_whole), workers_for(jobs, workloads) as workers:
        # This process imports the group's code while it would only wait.
        meanwhile = partial(import_module, f"{__package__}._study_report") if is_whole else None
        outcomes = run_tasks(
            tasks, workers or executor, progress=progress, spelling=as_key, meanwhile=meanwhile
        )
        updates = outcomes.values.items()
        cohort = outcomes.report({name: update.worked for name, update in updates})
        report = StudyReport(cohort.done, cohort.skipped, cohort.failed)
        # Earlier results that were not replaced keep their group and their report.
        is_outdated = any(issubclass(kind, FileExistsError) for kind in outcomes.error_types)
        if is_whole and not is_outdated:
            built = {name: update.designs for name, update in updates if update.designs}
            report = _concluded(plan, cohort, built, workers, progress=progress)
    return replace(report, edition=plan.study.edition if "edition" in plan.study.keys else None)
