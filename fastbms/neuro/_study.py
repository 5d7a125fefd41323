"""The command for a whole study: `run_study`, at the end of this file.

It plans the study, brings each subject up to date, and then answers for the group: over all
models, and for each comparison. Last comes the report.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from .._analysis.subject import mean_evidence
from .._arrays.checks import Array
from .._arrays.messages import listed
from .._notes import Log, gathered, muted, note
from .._options import message_of, spelled
from .._paths import PathLike
from ..planning import Recovery
from ._cohort import Client, CohortReport, run_tasks
from ._group import GroupAnalysis, GroupEvidence, analyse, group_analysis, load, notes_on_subjects
from ._names import BASELINE, BY_REGION, MAP_ENDING
from ._plan import StudyPlan, analysis_of, meshes_of, plan_study, prepare_subject
from ._recovery import OVERALL, recover, recoverable
from ._report.designs import (
    comparison_in_words,
    designs_in_words,
    model_in_words,
    simulation_in_words,
)
from ._report.methods import ReportSection
from ._report.page import SubjectState, write_report
from ._resume import as_of_today, bring_study_subject_up_to_date
from ._sources.bids import RunFiles, SubjectRuns, find_anatomy
from ._sources.images import Image
from ._sources.inputs import SubjectGrids, open_group
from ._sources.regions import all_regions, with_regions
from ._store.folder import Maps, replace_file
from ._store.locks import study_lock
from ._store.record import Record, describe_input, read_record, recorded_noise
from ._store.subjects import spread, stored_maps
from ._studyfile.keys import as_key
from ._studyfile.models import Comparison
from ._studyfile.study import StudyFile
from ._subject import designs_of

_COMPARISONS = "comparisons"
_LOG = Log(spelling=as_key)
# Each one's designs are built anew for the report.
_RECOVERED_SUBJECTS = 3
# Each subject's maps of evidence and baselines, by their names.
_SubjectMaps: TypeAlias = dict[str, Mapping[str, Image]]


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


def _update_subject(
    name: str,
    files: SubjectRuns,
    study: StudyFile,
    usual_tr: float | None,
    call: str,
    *,
    overwrite: bool,
) -> bool:
    """Return whether results were written. ``call`` keeps Dask from reusing an answer."""
    with gathered():
        prepared = prepare_subject(name, files, study, usual_tr)
        return bring_study_subject_up_to_date(prepared, study, overwrite=overwrite)


def _outsiders(plan: StudyPlan, records: dict[str, Record], maps: _SubjectMaps) -> dict[str, str]:
    """The subjects that have results and yet cannot take part in the group, with the reasons."""
    grids = SubjectGrids()
    for name, record in records.items():
        if BY_REGION not in record.outputs:  # regions are joined by name
            grids.add(name, next(iter(maps[name].values())))
    reasons = grids.strays()
    lost = {
        visit.subject: name
        for name, visit in plan.visits.items()
        if name in reasons or name not in records
    }
    for name, visit in plan.visits.items():
        if name in records and visit.subject in lost:
            reasons.setdefault(
                name, f"it was left out of the group, as {lost[visit.subject]} failed"
            )
    return reasons


def _anatomy(study: StudyFile, run: RunFiles) -> Path | None:
    """The study's, or else the T1-weighted image of this run's subject, if that can be read."""
    if not study.anatomy:
        with suppress(OSError, ValueError):  # a background is not worth a failure
            if path := find_anatomy(study.dataset, run):
                Image(path, "the anatomy").volume()
                return path
    return study.anatomy


def _mean_baseline(maps: list[Image], voxels: Array) -> Array:
    """Average a subject's baselines. Sets of confounds that came to the same count once."""
    rows = (image.volume()[voxels] for image in maps)
    return mean_evidence(np.array(list({row.tobytes(): row for row in rows}.values())))


class _StudyGroup:
    """Answers all of a study's comparisons from one load of the subjects' evidence."""

    def __init__(
        self, plan: StudyPlan, records: dict[str, Record], maps: _SubjectMaps, *, progress: bool
    ) -> None:
        study = plan.study
        count = len({plan.visits[name].subject for name in records})
        if count < 2:
            raise ValueError(f"it needs at least 2 subjects, and has {count}")
        self._plan = plan
        self._study = study
        self._records = records
        self._stored = maps
        images = [image for name in records for image in maps[name].values()]
        self._regions = all_regions(image for image in images if image.column)
        self._maps = {
            model: [self._map(name, model + MAP_ENDING) for name in records]
            for model in study.models
        }
        self._like = next(iter(self._maps.values()))[0]
        first_run = plan.visits[next(iter(records))].files.runs[0]
        self._anatomy = None if self._regions else _anatomy(study, first_run)
        self._meshes = meshes_of(study, self._like)
        conditions = [plan.visits[name].condition for name in records]
        self._settings = replace(
            study.group_settings,
            groups=[plan.groups[name] for name in records] if plan.groups else None,
            conditions=conditions if study.conditions else None,
        )
        covariates = self._variables(study.covariates)
        if study.edition == 2:
            adjust = self._variables(study.adjust)
            self._settings = replace(
                self._settings, covariates=covariates or None, adjust=adjust or None
            )
        elif covariates:
            self._settings = replace(self._settings, covariate=covariates[study.covariates[0]])
        self.overall = self._analysis(OVERALL, study.overall, self._baselines(study.overall))
        self._evidence = load(self.overall, by_records=True, progress=progress)
        self._order = list(study.models)  # that of the evidence's rows

    def _map(self, subject: str, name: str) -> Image:
        image = self._stored[subject][name]
        return with_regions(image, self._regions) if self._regions else image

    def _variables(self, names: list[str]) -> dict[str, list[str]]:
        """Each subject's values. Those that the plan lacks are among the subjects' results."""
        records = self._records
        return {
            name: [self._plan.variables[name][subject] for subject in records]
            if name in self._plan.variables
            else [str(record.results.get(name.lower()) or "n/a") for record in records.values()]
            for name in names
        }

    def _baselines(self, comparison: Comparison) -> list[list[Image]]:
        """Each subject's maps of the nuisance, for the sets of confounds that these models have."""
        study = self._study
        is_uncorrected = study.conditions and study.edition == 1
        if is_uncorrected or comparison.is_of_confounds(study.models):
            return []
        if study.models.baseline:
            return [[image] for image in self._maps[study.models.baseline]]
        found = []
        for subject, record in self._records.items():
            stem_of_model = (record.study or {}).get("baselines", {})
            stems = {stem_of_model[model] for model in comparison.models if model in stem_of_model}
            if stems == set(stem_of_model.values()):
                stems = {BASELINE}  # which is the mean of them all
            found.append([self._map(subject, stem) for stem in sorted(stems)])
        return found

    def _analysis(
        self, name: str, comparison: Comparison, baselines: list[list[Image]]
    ) -> GroupAnalysis:
        study = self._study
        inputs = open_group(
            {model: self._maps[model] for model in comparison.models},
            # The first of a subject's baselines stands for them; the evidence is of them all.
            baseline=[first for first, *_ in baselines] or None,
            mask=None,
            atlas=None if self._regions else study.atlas,
            anatomy=self._anatomy,
            mesh=self._meshes,
        )
        log = _LOG
        if name != OVERALL:
            log = Log(f"{name}: ", as_key, self._evidence.notes + notes_on_subjects(self.overall))
        return group_analysis(
            inputs,
            replace(self._settings, families=comparison.families),
            study.out / _folder_of(name),
            log,
            covariate_name=next(iter(study.covariates), ""),
            spare_scans=[record.results["spare_scans"] for record in self._records.values()],
            is_of_confounds=comparison.is_of_confounds(study.models),
            with_effects=name == OVERALL,
            scales=study.models.scales,
        )

    def _arranged(self, models: list[str]) -> Array:
        """Move these models' evidence to the front of all, so that no comparison needs a copy."""
        lme = self._evidence.lme
        if self._order[: len(models)] != models:
            order = models + [model for model in self._order if model not in models]
            rows = [self._order.index(model) for model in order]
            for subject in lme:
                subject[:] = subject[rows]
            self._order = order
        return lme[:, : len(models)]

    def _evidence_of(self, comparison: Comparison, baselines: list[list[Image]]) -> GroupEvidence:
        whole = self._evidence
        shared = whole.described.keys() & {"mask", "mesh", "atlas", "fits"}
        described = {key: whole.described[key] for key in shared}
        described["models"] = {
            model: whole.described["models"][model] for model in comparison.models
        }
        baseline = None
        if baselines:
            baseline = np.array([_mean_baseline(maps, whole.voxels) for maps in baselines])
            described["baseline"] = [describe_input(image) for image in chain(*baselines)]
        lme = self._arranged(comparison.models)
        return whole._replace(lme=lme, baseline=baseline, described=dict(sorted(described.items())))

    def _note_confounds(self, comparison: Comparison) -> None:
        models = self._study.models
        # Ready-made designs may have brought no confounds after all.
        has_any = any(record.settings.get("per_run_columns") for record in self._records.values())
        if (
            has_any
            and comparison.differs_in_confounds(models)
            and not comparison.is_of_confounds(models)
        ):
            note("the compared differ in confounds as well as regressors, and can win by either")

    def compare_all(self) -> tuple[Maps, ReportSection]:
        study = self._study
        folders = sorted(
            path.parent.name for path in study.out.glob(f"{_COMPARISONS}/*/group.json")
        )
        with gathered():
            for text in self._plan.notes:
                note(text)
            if stale := [name for name in folders if name not in study.comparisons]:
                note(
                    f"the folders {listed(stale)} in {_COMPARISONS} are from an earlier study file"
                )
            if not study.models.factors:
                self._note_confounds(study.overall)
            evidence = self._evidence._replace(lme=self._arranged(list(study.models)))
            return analyse(self.overall, evidence, overwrite=True)

    def compare(self, name: str) -> tuple[Maps, ReportSection]:
        comparison = self._study.comparisons[name]
        baselines = self._baselines(comparison)
        with gathered():
            self._note_confounds(comparison)
            analysis = self._analysis(name, comparison, baselines)
            evidence = self._evidence_of(comparison, baselines)
            maps, section = analyse(analysis, evidence, overwrite=True, name=name)
        return maps, section._replace(in_words=comparison_in_words(comparison))


def _folder_of(comparison: str) -> str:
    return "group" if comparison == OVERALL else f"{_COMPARISONS}/{comparison}"


class _GroupResults(NamedTuple):
    """Results go by the comparisons' names, with `OVERALL` first. A failure leaves none."""

    maps: dict[str, Maps]
    sections: dict[str, ReportSection]
    designs: dict[str, pd.DataFrame]  # for the report
    failed: dict[str, str]  # the subjects that were left out, and the group itself if it failed


def _analyse_group(plan: StudyPlan, records: dict[str, Record], *, progress: bool) -> _GroupResults:
    failed: dict[str, str] = {}
    maps = {}
    sections = {}
    name = OVERALL
    try:
        stored = {key: stored_maps(plan.study.out / key, record) for key, record in records.items()}
        failed = _outsiders(plan, records, stored)
        for subject, reason in failed.items():
            _LOG.failure(subject, reason)
        included = {subject: records[subject] for subject in records if subject not in failed}
        group = _StudyGroup(plan, included, stored, progress=progress)
        maps[OVERALL], sections[OVERALL] = group.compare_all()
        for name in plan.study.comparisons:
            maps[name], sections[name] = group.compare(name)
        return _GroupResults(maps, sections, group.overall.subjects.designs(), failed)
    except (ValueError, OSError) as error:
        folder = _folder_of(name)
        cause = spelled(message_of(error), as_key)
        failed["group"] = cause if name == OVERALL else f"{folder}: " + cause
        _LOG.failure("the group", failed["group"])
        if (plan.study.out / folder / "group.json").exists():
            failed["group"] += f"; the folder {folder} holds earlier results"
        return _GroupResults({}, {}, {}, failed)


def _recovery(plan: StudyPlan, states: list[SubjectState]) -> tuple[dict[str, Recovery], str]:
    """Model recovery on a few subjects' real designs: for each comparison, and in words."""
    study = plan.study
    records = {state.name: state.record for state in states if state.record}
    names = spread(list(records), _RECOVERED_SUBJECTS)
    samples = (
        (designs_of(analysis_of(plan, name))[0].models.designs, recorded_noise(records[name]))
        for name in names
    )
    with muted():  # the subjects' records have the notes on their designs
        results = recover(study, recoverable(study), samples, len(names))
    words = (
        f"Model recovery was simulated on the designs, nuisance and median noise of "
        f"{', '.join(names)}: {simulation_in_words(study.recovery.r2, study.models)}."
    )
    return results, words if results else ""


def _write_report(plan: StudyPlan, group: _GroupResults, states: list[SubjectState]) -> Path:
    study = plan.study
    entities = study.dataset.entities
    # It is of one subject's evidence, on which the findings of edition 2 do not rest.
    has_recovery = group.sections and (study.edition == 1 or "recovery" in study.keys)
    recovery, recovery_in_words = _recovery(plan, states) if has_recovery else ({}, "")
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
        "recovery": recovery_in_words,
        "source": study.text,
    }
    path = study.out / "report.html"
    replace_file(
        path,
        partial(write_report, overall, list(sections.values()), states, group.designs, context),
    )
    return path


def _conclude(plan: StudyPlan, cohort: CohortReport, *, progress: bool) -> StudyReport:
    """Once the subjects are done: the group's results, and the report."""
    study = plan.study
    records = {}
    new_notes = {}
    for name in plan.visits:
        if name not in cohort.failed and (stored := read_record(study.out / name, "cvlme")):
            records[name], new_notes[name] = as_of_today(stored, partial(analysis_of, plan, name))
    gone = [name for name in plan.visits if name not in cohort.failed and name not in records]
    group = _analyse_group(plan, records, progress=progress)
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
        report=_write_report(plan, group, states),
        comparisons={name: maps for name, maps in group.maps.items() if name != OVERALL},
    )


def run_study(
    study: PathLike,
    *,
    participants: Sequence[str] | None = None,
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
    plan = plan_study(study, participants)
    call = uuid.uuid4().hex
    update = partial(_update_subject, overwrite=overwrite)
    tasks: dict[str, Callable[[], bool]] = {
        name: partial(update, name, visit.files, plan.study, plan.usual_tr, call)
        for name, visit in plan.visits.items()
    }
    with study_lock(plan.study.out, is_whole=participants is None):
        # The matrices are small, and between them BLAS's idle threads would spin on our cores.
        with threadpool_limits(1, "blas"):
            cohort, failures = run_tasks(tasks, executor, progress=progress, spelling=as_key)
        # Earlier results that were not replaced keep their group and their report.
        is_outdated = any(issubclass(kind, FileExistsError) for kind in failures)
        report = StudyReport(cohort.done, cohort.skipped, cohort.failed)
        if participants is None and not is_outdated:
            report = _conclude(plan, cohort, progress=progress)
    return replace(report, edition=plan.study.edition if "edition" in plan.study.keys else None)
