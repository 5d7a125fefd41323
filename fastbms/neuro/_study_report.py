"""The end of a study: its group's results, and the report, with model recovery on real designs."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from .. import ARMA11
from .._analysis.designs import SubjectDesigns
from .._notes import muted
from .._options import spelled
from ..planning import Recovery
from ._cohort import CohortReport
from ._plan import StudyPlan, analysis_of, recovered_subjects
from ._recovery import OVERALL, recover, recoverable
from ._report.designs import designs_in_words, model_in_words, simulation_in_words
from ._report.page import SubjectState, write_report
from ._resume import as_of_today
from ._store.folder import Maps, replace_file
from ._store.record import Record, read_record, recorded_noise
from ._study_group import GroupResults, analyse_group
from ._studyfile.keys import as_key
from ._workers import Task, Workers


class Conclusion(NamedTuple):
    failed: dict[str, str]  # all subjects that did, at whichever step, and the group
    group: Maps | None
    comparisons: dict[str, Maps]
    report: Path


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
    names = recovered_subjects(plan.study, list(records))
    if not names:
        return _ReportRecovery([], dict)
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


def conclude(
    plan: StudyPlan,
    cohort: CohortReport,
    built: dict[str, SubjectDesigns],
    workers: Workers | None,
    *,
    progress: bool,
) -> Conclusion:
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
    return Conclusion(
        failed=failed,
        group=group.maps.get(OVERALL),
        report=_write_report(plan, group, states, recovery),
        comparisons={name: maps for name, maps in group.maps.items() if name != OVERALL},
    )
