"""Run a study: its subjects, then the group, then the report."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from threadpoolctl import threadpool_limits

from ..._options import message_of, spelled
from ..._paths import PathLike
from ...planning import Recovery
from .._cohort import Client, CohortReport, run_tasks
from .._outputs.folder import Maps
from .._outputs.log import Log
from .._outputs.records import Record, SubjectState, read_record, unrecorded
from .._outputs.report import write_report
from .._outputs.selection import Section
from .config import as_key
from .group import COMPARISONS, Result, StudyGroup, outsiders
from .plan import Plan, plan_of
from .recovery import OVERALL, Sample, effect_in_words, questions, recorded_noise, recover, spread
from .subject import analyse, analysis_of
from .words import comparison_in_words, designs_in_words

_LOG = Log(spelling=as_key)
# Each one's designs are built anew for the report.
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
    """

    group: Maps | None = None
    report: Path | None = None
    comparisons: dict[str, Maps] = field(default_factory=dict)


class _Results(NamedTuple):
    overall: Result | None
    comparisons: dict[str, Result]
    designs: dict[str, pd.DataFrame]  # for the report


def _state(plan: Plan, name: str, status: str, record: Record) -> SubjectState:
    """A subject whose results of 0.2.0 were kept gets what today's checks say of it."""
    notes, results = [], record["results"]
    if "study" not in record or "correlations" not in results:
        analysis = analysis_of(plan, name)
        notes = [spelled(note, as_key) for note in unrecorded(analysis.notes, record)]
        results = results | {"correlations": analysis.correlations()}
    asked = asdict(plan.config.first_level)  # a subject's own settings lack unused patterns
    return SubjectState(name, status, record | {"settings": asked, "results": results}, notes)


def _analyse_group(
    plan: Plan, records: dict[str, Record], failed: dict[str, str], *, progress: bool
) -> _Results:
    """What fails is added to ``failed``."""
    config, folder = plan.config, "group"
    try:
        for name, reason in outsiders(plan, records).items():
            failed[name] = reason
            _LOG.failure(name, reason)
        included = {name: record for name, record in records.items() if name not in failed}
        group, comparisons = StudyGroup(plan, included, progress=progress), {}
        overall = group.overall()
        for name in config.comparisons:
            folder = f"{COMPARISONS}/{name}"
            comparisons[name] = group.compare(name)
        return _Results(overall, comparisons, group.inputs.subjects.designs())
    except (ValueError, OSError) as error:
        cause = spelled(message_of(error), as_key)
        failed["group"] = cause if folder == "group" else f"{folder}: " + cause
        _LOG.failure("the group", failed["group"])
        if (config.out / folder / "group.json").exists():
            failed["group"] += f"; the folder {folder} holds earlier results"
        return _Results(None, {}, {})


def _recovery(plan: Plan, states: list[SubjectState]) -> tuple[dict[str, Recovery], str]:
    """For each comparison, and in words."""
    records = {state.name: state.record for state in states if state.record}
    names = spread(list(records), _RECOVERED_SUBJECTS)
    samples = (
        Sample(analysis_of(plan, name).models(), recorded_noise(records[name])) for name in names
    )
    words = (
        f"Model recovery was simulated on the designs, nuisance and median noise of "
        f"{', '.join(names)}: {effect_in_words(plan.config)}."
    )
    return recover(plan.config, questions(plan.config), samples, len(names)), words


def _write_report(plan: Plan, results: _Results, states: list[SubjectState], problem: str) -> Path:
    config, overall = plan.config, results.overall
    recovery, in_words = _recovery(plan, states) if overall else ({}, "")
    context = {
        "title": f"Model selection for the task {config.entities['task']}",
        "problem": problem,
        "units": "conditions of subjects" if config.conditions else "subjects",
        "designs": designs_in_words(config),
        "recovery": in_words if recovery else "",
        "source": config.text,
    }
    whole = overall and Section(overall.found, overall.maps.record, recovery=recovery.get(OVERALL))
    sections = [
        Section(
            found,
            maps.record,
            name,
            comparison_in_words(config.comparisons[name]),
            recovery.get(name),
        )
        for name, (maps, found) in results.comparisons.items()
    ]
    config.out.mkdir(parents=True, exist_ok=True)
    report, stage = config.out / "report.html", config.out / f".partial-{uuid.uuid4().hex}.html"
    try:
        write_report(whole, sections, states, results.designs, context, stage)
        os.replace(stage, report)
    finally:
        stage.unlink(missing_ok=True)
    return report


def _conclude(plan: Plan, cohort: CohortReport, *, progress: bool) -> StudyReport:
    failed = dict(cohort.failed)
    names = [name for name in plan.subjects if name not in failed]
    records = {name: read_record(plan.config.out / name, "cvlme") for name in names}
    results, states = _analyse_group(plan, records, failed, progress=progress), []
    for name in plan.subjects:
        if name in failed:
            states.append(SubjectState(name, "failed", {}, [failed[name]]))
        else:
            status = "computed" if name in cohort.done else "up to date"
            states.append(_state(plan, name, status, records[name]))
    return StudyReport(
        done=[name for name in cohort.done if name not in failed],
        skipped=[name for name in cohort.skipped if name not in failed],
        failed=failed,
        group=results.overall.maps if results.overall else None,
        report=_write_report(plan, results, states, failed.get("group", "")),
        comparisons={name: result.maps for name, result in results.comparisons.items()},
    )


def run_study(
    study: PathLike,
    *,
    participants: Sequence[str] | None = None,
    executor: Executor | Client | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> StudyReport:
    """Analyse a BIDS dataset and its fMRIPrep derivatives, as a study file says.

    Subjects that are up to date are skipped. One that fails is named in the report, and
    the others go on. The group's results, its comparisons and the report are made anew each time.

    Parameters
    ----------
    study : path
        The TOML file.
    participants : list of str, optional
        Compute only these subjects, and no group result, as a cluster's array job would.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default subjects run in turn, each on all cores.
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
    plan, call = plan_of(study, participants), uuid.uuid4().hex
    tasks: dict[str, Callable[[], bool]] = {
        name: partial(analyse, name, found, plan.config, plan.usual_tr, call, overwrite=overwrite)
        for name, found in plan.subjects.items()
    }
    # The matrices are small, and between them BLAS's idle threads would spin on our cores.
    with threadpool_limits(1, "blas"):
        cohort, failures = run_tasks(tasks, executor, progress=progress, spelling=as_key)
    # Earlier results that were not replaced keep their group and their report.
    outdated = any(issubclass(kind, FileExistsError) for kind in failures)
    if participants is not None or outdated:
        return StudyReport(cohort.done, cohort.skipped, cohort.failed)
    return _conclude(plan, cohort, progress=progress)
