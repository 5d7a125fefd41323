"""The command for a whole study: `run_study`, at the end of this file.

It plans the study, brings each subject up to date, and then answers for the group: over all
models, and for each comparison. Last comes the report.
"""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from .. import ARMA11
from .._analysis.designs import SubjectDesigns
from .._notes import gathered, muted
from .._options import spelled
from .._paths import PathLike
from ..planning import Recovery
from ._cohort import CohortReport, cause_of, run_tasks
from ._jobs import Jobs, Workload, checked_jobs, workers_for
from ._plan import StudyPlan, analysis_of, plan_for_few, plan_study, prepare_subject
from ._recovery import OVERALL, recover, recoverable
from ._report.designs import designs_in_words, model_in_words, simulation_in_words
from ._report.page import SubjectState, write_report
from ._resume import as_of_today, bring_study_subject_up_to_date
from ._sources.bids import SubjectRuns
from ._store.folder import Maps, replace_file
from ._store.locks import study_lock
from ._store.record import Record, read_record, recorded_noise
from ._store.subjects import spread
from ._study_group import GroupResults, analyse_group
from ._studyfile.keys import as_key
from ._studyfile.study import StudyFile
from ._workers import Client, Task, Workers

_RECOVERED_SUBJECTS = 3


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


def _has_recovery(study: StudyFile) -> bool:
    """It is of one subject's evidence, on which the findings of edition 2 do not rest."""
    return study.edition == 1 or "recovery" in study.keys


def _recover(
    plan: StudyPlan, noises: dict[str, ARMA11], built: dict[str, SubjectDesigns]
) -> dict[str, Recovery]:
    """Simulate each comparison on these subjects' real designs, of which some may be built."""
    samples = (
        (built.get(name) or analysis_of(plan, name).designs.models.designs, noise)
        for name, noise in noises.items()
    )
    with muted():  # the subjects' records have the notes on their designs
        return recover(plan.study, recoverable(plan.study), samples, len(noises))


class _ReportRecovery(NamedTuple):
    subjects: list[str]
    results: Task[dict[str, Recovery]]


def _start_recovery(
    plan: StudyPlan,
    records: dict[str, Record],
    built: dict[str, SubjectDesigns],
    workers: Workers | None,
) -> _ReportRecovery:
    """Hand model recovery on a few of these subjects to a worker, or else put it off."""
    if len(records) < 2 or not _has_recovery(plan.study):
        return _ReportRecovery([], dict)
    names = spread(list(records), _RECOVERED_SUBJECTS)
    task = partial(_recover, plan, {name: recorded_noise(records[name]) for name in names}, built)
    return _ReportRecovery(names, workers.meanwhile(task) if workers else task)


def _write_report(
    plan: StudyPlan, group: GroupResults, states: list[SubjectState], started: _ReportRecovery
) -> Path:
    study = plan.study
    entities = study.dataset.entities
    recovery = started.results() if group.sections else {}
    recovery_in_words = (
        f"Model recovery was simulated on the designs, nuisance and median noise of "
        f"{', '.join(started.subjects)}: {simulation_in_words(study.recovery.r2, study.models)}."
    )
    sections = {
        name: section._replace(recovery=recovery.get(name))
        for name, section in group.sections.items()
    }
    overall = sections.pop(OVERALL, None)
    context = {
        "title": f"Model selection for the task {entities['task']}",
        "problem": group.failed.get("group", ""),
        "units": "conditions of subjects" if study.conditions else "subjects",
        "designs": designs_in_words(study, [state.record for state in states if state.record]),
        "models": {name: model_in_words(model) for name, model in study.models.items()},
        "factors": list(study.models.factors),
        "recovery": recovery_in_words if recovery else "",
        "source": study.text,
    }
    path = study.out / "report.html"
    replace_file(
        path,
        partial(write_report, overall, list(sections.values()), states, group.pictures, context),
    )
    return path


def _conclude(
    plan: StudyPlan,
    cohort: CohortReport,
    built: dict[str, SubjectDesigns],
    workers: Workers | None,
    *,
    progress: bool,
) -> StudyReport:
    """Once the subjects are done: the group's results, and the report.

    Any workers simulate and draw for the report, while this process tests.
    """
    study = plan.study
    records = {}
    new_notes = {}
    for name in plan.visits:
        if name not in cohort.failed and (stored := read_record(study.out / name, "cvlme")):
            records[name], new_notes[name] = as_of_today(stored, partial(analysis_of, plan, name))
    gone = [name for name in plan.visits if name not in cohort.failed and name not in records]
    if workers:
        workers.make_room()
    recovery = _start_recovery(plan, records, built, workers)
    group = analyse_group(plan, records, workers.meanwhile if workers else cache, progress=progress)
    if group.sections and not group.failed.keys().isdisjoint(records):  # some were left out
        included = {name: records[name] for name in records if name not in group.failed}
        recovery = _start_recovery(plan, included, built, None)
    failed = cohort.failed | dict.fromkeys(gone, "its cvlme.json cannot be read") | group.failed
    states = []
    for name in plan.visits:
        if name in failed:
            states.append(SubjectState(name, "failed", None, [failed[name]]))
            continue
        status = "computed" if name in cohort.done else "up to date"
        # The methods give the study's settings, as a subject's own lack its unused patterns.
        own_tr = {"tr": records[name].settings.get("tr")}
        settings = study.subject_settings.recorded() | own_tr
        record = replace(records[name], settings=settings, study=records[name].study or {})
        states.append(
            SubjectState(name, status, record, [spelled(text, as_key) for text in new_notes[name]])
        )
    return StudyReport(
        done=[name for name in cohort.done if name not in failed],
        skipped=[name for name in cohort.skipped if name not in failed],
        failed=failed,
        group=group.maps.get(OVERALL),
        report=_write_report(plan, group, states, recovery),
        comparisons={name: maps for name, maps in group.maps.items() if name != OVERALL},
    )


def _subject_tasks(
    plan: StudyPlan, *, overwrite: bool, is_whole: bool
) -> dict[str, Task[_Updated]]:
    call = uuid.uuid4().hex
    recovered = []  # whose designs the report will need, unless a subject fails
    if is_whole and plan.visits and _has_recovery(plan.study):
        recovered = spread(list(plan.visits), _RECOVERED_SUBJECTS)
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
        outcomes = run_tasks(tasks, workers or executor, progress=progress, spelling=as_key)
        updates = outcomes.values.items()
        cohort = outcomes.report({name: update.worked for name, update in updates})
        report = StudyReport(cohort.done, cohort.skipped, cohort.failed)
        # Earlier results that were not replaced keep their group and their report.
        is_outdated = any(issubclass(kind, FileExistsError) for kind in outcomes.error_types)
        if is_whole and not is_outdated:
            built = {name: update.designs for name, update in updates if update.designs}
            try:
                report = _conclude(plan, cohort, built, workers, progress=progress)
            except MemoryError as error:
                raise MemoryError("in the group, " + cause_of(error, workers)) from None
    return replace(report, edition=plan.study.edition if "edition" in plan.study.keys else None)
