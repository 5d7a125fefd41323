"""A study's group: its subjects' stored maps are read once, and answer all its comparisons."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from .._analysis.subject import mean_evidence
from .._arrays.checks import Array
from .._arrays.messages import listed
from .._notes import Log, gathered, note
from .._options import message_of, spelled
from ._group import (
    GroupAnalysis,
    GroupEvidence,
    StagedGroup,
    analyse,
    group_analysis,
    load,
    notes_on_subjects,
)
from ._names import BASELINE, BY_REGION, MAP_ENDING
from ._plan import StudyPlan, meshes_of
from ._recovery import OVERALL
from ._report.charts import Starter
from ._report.designs import comparison_in_words
from ._report.methods import ReportSection
from ._report.page import ReportPictures, design_drawings, lead_drawing, leading_sections
from ._sources.bids import RunFiles, find_anatomy
from ._sources.images import Image
from ._sources.inputs import SubjectGrids, open_group
from ._sources.regions import all_regions, with_regions
from ._store.folder import Maps
from ._store.record import Record, describe_input
from ._store.subjects import stored_maps
from ._studyfile.keys import as_key
from ._studyfile.models import Comparison
from ._studyfile.study import StudyFile

_COMPARISONS = "comparisons"
_LOG = Log(spelling=as_key)
# Each subject's maps of evidence and baselines, by their names.
_SubjectMaps: TypeAlias = dict[str, Mapping[str, Image]]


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

    def compare_all(self, held: ExitStack, start: Starter) -> StagedGroup:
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
            alone = not study.comparisons
            return analyse(
                self.overall, evidence, held, overwrite=True, start=start, with_peaks=alone
            )

    def compare(self, name: str, held: ExitStack, start: Starter) -> StagedGroup:
        comparison = self._study.comparisons[name]
        baselines = self._baselines(comparison)
        with gathered():
            self._note_confounds(comparison)
            analysis = self._analysis(name, comparison, baselines)
            evidence = self._evidence_of(comparison, baselines)
            section, finish = analyse(
                analysis, evidence, held, overwrite=True, name=name, start=start, with_peaks=False
            )
        return StagedGroup(section._replace(in_words=comparison_in_words(comparison)), finish)


def _folder_of(comparison: str) -> str:
    return "group" if comparison == OVERALL else f"{_COMPARISONS}/{comparison}"


class GroupResults(NamedTuple):
    """Results go by the comparisons' names, with `OVERALL` first. A failure leaves none."""

    maps: dict[str, Maps]
    sections: dict[str, ReportSection]
    pictures: ReportPictures
    failed: dict[str, str]  # the subjects that were left out, and the group itself if it failed


def _failure(study: StudyFile, comparison: str, error: Exception) -> str:
    """Log that a comparison failed, and return the message for the report."""
    folder = _folder_of(comparison)
    cause = spelled(message_of(error), as_key)
    message = cause if comparison == OVERALL else f"{folder}: " + cause
    _LOG.failure("the group", message)
    if (study.out / folder / "group.json").exists():
        message += f"; the folder {folder} holds earlier results"
    return message


def analyse_group(
    plan: StudyPlan, records: dict[str, Record], start: Starter, *, progress: bool
) -> GroupResults:
    """Answer all comparisons first, and only then wait for the pictures that complete a folder."""
    study = plan.study
    failed: dict[str, str] = {}
    staged = {}
    maps = {}
    failure = None
    name = OVERALL
    with ExitStack() as held:
        try:
            stored = {key: stored_maps(study.out / key, record) for key, record in records.items()}
            failed = _outsiders(plan, records, stored)
            for subject, reason in failed.items():
                _LOG.failure(subject, reason)
            included = {subject: records[subject] for subject in records if subject not in failed}
            group = _StudyGroup(plan, included, stored, progress=progress)
            designs = design_drawings(group.overall.subjects.designs(), start)
            staged[OVERALL] = group.compare_all(held, start)
            for name in study.comparisons:
                staged[name] = group.compare(name, held, start)
            del group  # and with it the evidence, before anything is drawn here
            whole, *others = (section for section, _ in staged.values())
            leading = leading_sections(whole, others, has_factors=bool(study.models.factors))
            pictures = ReportPictures(lead_drawing(leading, start), designs)
        except (ValueError, OSError) as error:
            failure = name, error
        try:
            for name in staged:  # also those before one that failed
                maps[name] = staged[name].finish()
        except (ValueError, OSError) as error:
            failure = name, error
    if failure:
        failed["group"] = _failure(study, *failure)
        return GroupResults({}, {}, ReportPictures(None, {}), failed)
    return GroupResults(maps, {name: staged[name].section for name in staged}, pictures, failed)
