"""From a study file to its subjects, and from each subject's files to its analysis.

Running a study, its dry run and its model recovery all start here. No voxel of a run is read.
The statistics are imported only by the checks that need them, so that workers start early.
"""

import os
import random
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.spatialimages import SpatialImage

from .._arrays.checks import Array
from .._arrays.messages import listed, nearest, quoted
from .._notes import Log, gathered, note, notes_so_far
from .._options import about
from .._paths import PathLike
from .._tables.covariates import checked_adjustment
from ._designs.convolve import SAMPLES
from ._designs.models import model_tables
from ._designs.runs import CheckedRun, Problems, TimedRun, check_run, raw_image, settings_for_runs
from ._designs.spelling import require_known_names, with_grids_resolved
from ._names import MEAN_FD, RESIDUAL_SD, baseline_of_set, entities_of, natural_order, spread
from ._sources.bids import RunFiles, SubjectRuns, find_subjects
from ._sources.formats import mask_voxels
from ._sources.images import Image, map_of
from ._sources.inputs import SubjectInputs, open_optional, require_distinct_runs
from ._sources.participants import (
    groups_of,
    mean_displacements,
    subject_name,
    table_with,
    variable_of,
)
from ._sources.regions import joined_by_name, scans_with_values
from ._sources.surfaces import default_meshes
from ._sources.timing import repetition_times
from ._store.record import Json
from ._studyfile.keys import as_key
from ._studyfile.models import StudyModels
from ._studyfile.regressors import ResponseBasis
from ._studyfile.study import Condition, StudyFile, read_study
from ._subject import FromStudy, SubjectAnalysis, subject_analysis

_FOR_IMAGES = "atlas", "regions", "mask", "smoothing", "searchlight"
# Among subjects with equally many runs, the chance that so many all have a repetition time which
# most lack is below 1 in 10,000.
_SAMPLED_SUBJECTS = 16
_RECOVERED_SUBJECTS = 3
NO_RECOVERY_OF_GRIDS = "model recovery leaves out each comparison that has a model with over"


class Visit(NamedTuple):
    """A subject, or with conditions a subject in one of them. Each has a folder of results."""

    subject: str
    condition: str  # empty if the study has none
    files: SubjectRuns


class StudyPlan(NamedTuple):
    study: StudyFile
    visits: dict[str, Visit]  # by the names of their folders
    groups: dict[str, str]  # each subject's, if groups are compared
    # Likewise each covariate's, and that of each variable to adjust for. One that comes from the
    # subjects' results is not yet among them.
    variables: dict[str, dict[str, str]]
    repetition_times: list[float]  # of all subjects' runs, the most frequent first
    subjects_with_runs: int  # whether they are among the visits or not
    notes: list[str]  # on the study's own files

    @property
    def usual_tr(self) -> float | None:
        return next(iter(self.repetition_times), None)


def _in_condition(subject: str, files: SubjectRuns, condition: Condition) -> SubjectRuns:
    def belongs(run: str) -> bool:
        return entities_of(run).get("ses") in condition.sessions

    runs = [run for run in files.runs if belongs(run.name)]
    missing = [name for name in files.missing if belongs(name)]
    if not (runs or missing):
        missing = [f"{subject}_ses-{condition.sessions[0]}"]
    return SubjectRuns(runs, missing)


def _participant_names(participants: Sequence[str]) -> list[str]:
    labels = [participants] if isinstance(participants, str) else participants
    return [subject_name(str(label)) for label in labels]


def visits_of(
    subjects: dict[str, SubjectRuns],
    participants: Sequence[str] | None,
    conditions: dict[str, Condition],
) -> dict[str, Visit]:
    """The visits of the ``participants``, or of all subjects, by the names of their folders."""
    names = list(subjects) if participants is None else _participant_names(participants)
    visits = {}
    for name in names:
        if name not in subjects:
            raise ValueError(f"the study has no subject {quoted(name)}{nearest(name, subjects)}")
        if not conditions:
            visits[name] = Visit(name, "", subjects[name])
        for label, condition in conditions.items():
            files = _in_condition(name, subjects[name], condition)
            visits[name + condition.ending] = Visit(name, label, files)
    return visits


def _note_mixed_averages(models: StudyModels, averaged: list[str]) -> None:
    for name in averaged:
        versions = [model.regressors[name] for model in models.values() if name in model.regressors]
        if len({regressor._replace(basis=ResponseBasis()) for regressor in versions}) > 1:
            note(
                f"the models change {quoted(name)}, so its average mixes weights that may have "
                "different units"
            )


def _variables(study: StudyFile, subjects: dict[str, SubjectRuns]) -> dict[str, dict[str, str]]:
    """Read the covariates and what is adjusted for. A table's column comes before our own."""
    bids = study.dataset.bids
    variables = {}
    for name in dict.fromkeys([*study.covariates, *study.adjust]):
        may_be_ours = study.edition == 2 and name.lower() in (MEAN_FD, RESIDUAL_SD)
        if not may_be_ours or table_with(bids, name):
            is_covariate = name in study.covariates
            variables[name] = variable_of(subjects, bids, name, is_covariate=is_covariate)
        elif name.lower() == MEAN_FD:
            variables[name] = mean_displacements({key: subjects[key].runs for key in subjects})
        elif study.score_regions or study.subject_settings.searchlight:
            raise ValueError(f"{RESIDUAL_SD} is not known where patterns of voxels are scored")
    return variables


def _require_testable(study: StudyFile, variables: dict[str, dict[str, str]]) -> None:
    """Refuse now what would fail the group: too much to adjust for, or nothing left to test."""

    def numbers(name: str) -> Array:
        cells = list(variables[name].values())
        return checked_adjustment(cells, name, len(cells), are_labels=False)[0]

    for covariate in [None, *(name for name in study.covariates if name in variables)]:
        held = [numbers(name) for name in study.adjust if name in variables and name != covariate]
        if held:
            from .._analysis.effects import require_design

            with about(f"the test of {covariate}" if covariate else "adjust"):
                require_design(numbers(covariate)[:, -1] if covariate else None, np.hstack(held))


def _require_contrasts(study: StudyFile, trial_types: set[str]) -> None:
    """Refuse a contrast that no model can have. Ready-made designs may have any column."""
    contrasts = study.group_settings.contrasts or {}
    if not contrasts:
        return
    from ._steps.effects import model_of_contrast

    if study.score_regions or study.subject_settings.searchlight:
        raise ValueError('patterns of voxels have no weights to contrast; try regions = "mean"')
    for name, contrast in contrasts.items():
        regressors = {
            key: [
                *chain(*model.regressor_columns(trial_types).values()),
                *(contrast["weights"] if model.designs else ()),
            ]
            for key, model in study.models.items()
        }
        model_of_contrast(name, contrast, regressors)


def _for_regions(study: StudyFile, runs: list[RunFiles]) -> StudyFile:
    """Settle what depends on whether the results are of regions, which the files' names tell."""
    if any(run.is_of_regions for run in runs):
        if unfit := [key for key in _FOR_IMAGES if key in study.keys]:
            raise ValueError(f"the derivatives are series of regions, so remove {listed(unfit)}")
        if study.subject_settings.nuisance_columns and not any(run.confounds for run in runs):
            raise ValueError(
                "no series has a _desc-confounds_timeseries.tsv beside it, so remove nuisance; "
                "XCP-D has already removed its own confounds"
            )
        censored = next((run for run in runs if run.outliers), None)
        if censored and study.timing.cut_scans is None and not raw_image(censored):
            note(
                "XCP-D may have dropped dummy scans, which would shift the events. Without the raw "
                "images nothing shows that, so give their number as cut_scans, even if it is 0"
            )
    elif not study.subject_settings.regions:
        return study
    elif not study.atlas:
        raise ValueError('regions = "mean" needs an atlas')
    # These are for a map of voxels, so a study that is changed to regions may keep them.
    settings = replace(study.group_settings.for_regions(), min_cluster=1)
    return study._replace(group_settings=settings, anatomy=None, mesh=[])


def _plan(study: StudyFile, path: PathLike, participants: Sequence[str] | None) -> StudyPlan:
    if sets := study.models.same_models:
        from .._analysis.overlap import same_design_note

        note(same_design_note(sets))
    if study.models.grids and "recovery" in study.keys:
        note(NO_RECOVERY_OF_GRIDS)
    _note_mixed_averages(study.models, study.subject_settings.average or [])
    with about(path):
        subjects = find_subjects(study.dataset)
        runs = [run for files in subjects.values() for run in files.runs]
        study = _for_regions(study, runs)
        study = study._replace(models=with_grids_resolved(runs, study.models))
        trial_types = require_known_names(runs, study.models, study.subject_settings)
        _require_contrasts(study, trial_types)
        bids = study.dataset.bids
        groups = {} if study.groups is None else groups_of(subjects, bids, study.groups)
        variables = _variables(study, subjects)
        _require_testable(study, variables)
    names = None if participants is None else _participant_names(participants)
    for name in names or []:
        if study.dataset.excludes(entities_of(name)):
            raise ValueError(f"the study has no subject {quoted(name)}, as its file excludes it")
    visits = visits_of(subjects, names, study.conditions)
    times = repetition_times(runs, study.timing)
    with_runs = sum(bool(files.runs) for files in subjects.values())
    return StudyPlan(study, visits, groups, variables, times, with_runs, notes_so_far())


def plan_study(path: PathLike, participants: Sequence[str] | None) -> StudyPlan:
    """Read a study file, find its runs, and check its names against all subjects' tables."""
    with gathered():
        return _plan(read_study(path), path, participants)


def _plan_from_sample(path: PathLike, names: list[str]) -> StudyPlan | None:
    """Plan for these subjects and some others, drawn at random. None if that takes them all."""
    study = read_study(path, tables_of=set(names))
    dataset = study.dataset
    folders = sorted(
        entry.name
        for entry in os.scandir(dataset.derivatives)
        if entry.name.startswith("sub-") and entry.is_dir()
    )
    random.Random(0).shuffle(folders)
    size = _SAMPLED_SUBJECTS
    while size < len(folders):
        sample = sorted({*names, *folders[:size]}, key=natural_order)
        unseen = {name.removeprefix("sub-") for name in {*folders} - {*sample}}
        exclude = [text for text in dataset.exclude if entities_of(text).get("sub") not in unseen]
        narrowed = dataset._replace(subjects=sample, exclude=exclude)
        plan = _plan(study._replace(dataset=narrowed), path, names)
        if plan.subjects_with_runs >= _SAMPLED_SUBJECTS:
            return plan
        size *= 2  # as some are excluded, or lack the task
    return None


def plan_for_few(path: PathLike, participants: Sequence[str]) -> StudyPlan:
    """Plan as `plan_study` does, at a cost that does not grow with the other subjects.

    They matter to these only by the repetition time of most runs, so a sample of them is enough
    if it has just one. Any refusal may be the sample's fault, and is left to the whole dataset.
    """
    names = _participant_names(participants)
    with suppress(OSError, ValueError), gathered():
        plan = _plan_from_sample(path, names)
        if plan and len(plan.repetition_times) == 1:
            return plan
    return plan_study(path, names)


class PreparedSubject(NamedTuple):
    """All that is known of a study's subject before its voxels are read."""

    checked: list[CheckedRun]  # one for each run that was found
    problems: Problems
    analysis: SubjectAnalysis | None  # None if there are problems

    @property
    def runs(self) -> list[TimedRun]:
        """The runs that have no problems."""
        return [run.timed for run in self.checked if run.timed]

    @property
    def images(self) -> list[Image]:
        """The series of those runs."""
        return [run.image for run in self.checked if run.timed and run.image]

    def required_analysis(self) -> SubjectAnalysis:
        """The analysis, or else the first problem as an error."""
        self.problems.require_none()
        assert self.analysis, "there are no problems"
        return self.analysis


def _common_brain_mask(runs: list[RunFiles], like: Image) -> SpatialImage | None:
    """The voxels in the masks of all runs."""
    masks = [mask_voxels(Image(run.mask, "a mask"), like) for run in runs if run.mask]
    if like.is_volume and (lacking := [run.name for run in runs if not run.mask]):
        used = "those of the other runs" if masks else "all voxels that vary"
        note(f"{listed(lacking)} have no brain mask, so {used} were used")
    if not masks:
        return None
    inside = np.flatnonzero(np.bincount(np.concatenate(masks)) == len(masks))
    return map_of(like, np.ones(len(inside), np.uint8), inside, 0)


def _analysis(
    name: str, prepared: PreparedSubject, study: StudyFile, usual_tr: float
) -> SubjectAnalysis:
    """Build the models' tables for a subject whose runs have no problems."""
    runs = prepared.runs
    images = joined_by_name(prepared.images) if study.edition == 2 else prepared.images
    models = study.models
    tables, own_confounds, families = model_tables(runs, models, study.subject_settings, usual_tr)
    confounds = [run.confounds for run in runs]
    columns = [column for table in confounds if table for column in table.names]
    settings = settings_for_runs(study.subject_settings, columns, {run.clock.tr for run in runs})
    settings = replace(settings, per_run_columns=own_confounds or None)
    mask = study.mask or _common_brain_mask([run.files for run in runs], images[0])
    require_distinct_runs(images)
    inputs = SubjectInputs(
        runs=images,
        run_names=[run.files.name for run in runs],
        sampled=list(map(scans_with_values, images)),
        models=tables,
        nuisance=confounds if settings.nuisance_columns else [],
        mask=open_optional(mask, "mask"),
        atlas=open_optional(
            study.atlas if study.score_regions or settings.regions else None, "atlas"
        ),
        families=families,
    )
    record: Json = {
        "modulator_centre": models.modulator_centre,
        "instant_seconds": usual_tr / SAMPLES,
        "first_scan_seconds": [float(run.times[0]) for run in runs],
    }
    sets = models.confound_sets
    if len(sets) > 1:
        # The models may later be listed in another order, which computes nothing again.
        record["baselines"] = {
            model: baseline_of_set(at) for at, members in enumerate(sets) for model in members
        }
    settled = FromStudy(
        clocks=[run.clock for run in runs],
        record=record,
        baseline_models=[members[0] for members in sets],
        repeats={model for _, *others in models.same_models for model in others},
    )
    return subject_analysis(inputs, settings, study.out / name, Log(f"{name}: ", as_key), settled)


def prepare_subject(
    name: str, files: SubjectRuns, study: StudyFile, usual_tr: float | None
) -> PreparedSubject:
    """Check each run, and if all are sound, set up the subject's analysis."""
    for run_name in files.missing:
        note(f"{run_name} has no preprocessed series in this space, and is left out", run=run_name)
    problems = Problems()
    prepared = PreparedSubject([], problems, None)
    if not files.runs:
        cause = f"{study.dataset.derivatives} has no preprocessed {files.missing[0]}"
        if study.conditions:
            cause += ", or it is excluded" if study.dataset.exclude else ""
            cause += "; each subject needs all conditions, so exclude one that lacks any"
        problems.errors.append(FileNotFoundError(cause))
    for run in files.runs:
        like = next(iter(prepared.images), None)
        used = run._replace(mask=None) if study.mask else run
        prepared.checked.append(
            check_run(used, like, study.models, study.timing, study.subject_settings, problems)
        )
    if problems.errors:
        return prepared
    tr = usual_tr or prepared.runs[0].clock.tr
    return prepared._replace(
        analysis=problems.attempt(partial(_analysis, name, prepared, study, tr))
    )


def analysis_of(plan: StudyPlan, name: str) -> SubjectAnalysis:
    """Set up once more the analysis of a subject whose stored results are up to date."""
    return prepare_subject(
        name, plan.visits[name].files, plan.study, plan.usual_tr
    ).required_analysis()


def recovered_subjects(study: StudyFile, names: list[str]) -> list[str]:
    """Those on whose designs the report simulates model recovery, if it has that."""
    # It is of one subject's evidence, on which the findings of edition 2 do not rest.
    has_recovery = study.edition == 1 or "recovery" in study.keys
    return spread(names, _RECOVERED_SUBJECTS) if has_recovery and len(names) > 1 else []


def meshes_of(study: StudyFile, like: Image) -> list[Path]:
    return study.mesh or default_meshes(study.dataset.entities.get("space"), like)
