"""The dry run, `describe_study`: what a study would do, as far as it shows without any voxels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from .._arrays.messages import listed, printable
from .._arrays.process import isolated
from .._limits import too_few_subjects, too_many_models
from .._notes import gathered, note, notes_so_far
from .._options import message_of, spelled
from .._paths import PathLike
from ._designs.runs import CheckedRun, Problems
from ._plan import StudyPlan, meshes_of, plan_study, prepare_subject
from ._report.designs import comparison_in_words, model_in_words
from ._resume import outlook
from ._sources.bids import RunFiles
from ._sources.formats import open_image, read_atlas
from ._sources.images import Image
from ._sources.inputs import SubjectGrids
from ._sources.surfaces import lacks_mesh, read_mesh, surfaces_of
from ._studyfile.keys import as_key
from ._studyfile.models import StudyModels
from ._studyfile.study import StudyFile
from ._subject import designs_of, mask_of


def _study_lines(plan: StudyPlan) -> list[str]:
    """The models, comparisons and settings."""
    study = plan.study
    models = study.models
    lines = [f"{len(models)} models"] if models.factors else []
    lines += [f"model {name}: {model_in_words(model)}" for name, model in models.items()]
    for name, comparison in study.comparisons.items():
        baseline = "; only confounds differ" if comparison.is_of_confounds(models) else ""
        lines.append(f"comparison {name}: {comparison_in_words(comparison)}{baseline}")
        if name not in models.factors:
            families = (comparison.families or {}).items()
            lines += [f"  {family}: {', '.join(members)}" for family, members in families]
    for name, condition in study.conditions.items():
        lines.append(f"condition {name}: the sessions {', '.join(condition.sessions)}")
    for title, settings in ("subjects", study.subject_settings), ("group", study.group_settings):
        chosen = (f"{key} = {value}" for key, value in settings.recorded().items() if value)
        lines.append(f"settings for the {title}: {', '.join(chosen)}")
    if plan.groups and study.edition == 2:
        labels = sorted(set(plan.groups.values()))
        limit = "; only two get a corrected test" if len(labels) > 2 else ""
        lines.append(f"the groups are {listed(labels)}{limit}")
    tested = "the models" if study.edition == 1 else "the models and weights"
    uses = [(f"{tested} are tested against", name) for name in study.covariates]
    for use, variable in uses + [("tests are adjusted for", name) for name in study.adjust]:
        values = plan.variables.get(variable, {})
        lacking = [name for name, value in values.items() if value == "n/a"]
        without = f", without {listed(lacking)}, who have no value" if lacking else ""
        lines.append(f"{use} {variable}{without}")
    return lines + ["note: " + text for text in plan.notes]


def _run_lines(run: RunFiles, checked: CheckedRun, models: StudyModels) -> list[str]:
    """A run's timing, and the files that belong to it."""
    timing = f"TR {checked.timing.tr:g} s" if checked.timing else "timing unknown"
    if timed := checked.timed:
        if timed.clock.uneven is not None:
            timing = "times from VolumeTiming"
        timing += f", first scan at {timed.times[0]:g} s, {len(timed.times)} scans"
    lines = [f"  {run.bold.name}: {timing}"]
    last_role, last = ("censored scans", run.outliers) if run.is_of_regions else ("mask", run.mask)
    for role, path in ("events", run.events), ("confounds", run.confounds), (last_role, last):
        lines.append(f"    {role}: {path.name if path else 'none'}")
    for role, folders in ("trial-wise values", models.trialwise), ("design", models.designs):
        for source in folders:
            names = [
                str(path.relative_to(source.folder.parent)) for path in source.of_run(run.bold.name)
            ]
            lines.append(f"    {role}: {', '.join(names) or 'none'}")
    return lines


class _TriedSubject(NamedTuple):
    errors: list[Exception]
    outlook: str
    details: list[str]


def _try_subject(name: str, plan: StudyPlan) -> tuple[_TriedSubject, Image | None]:
    """Take a subject through all steps that need no voxels. Its first sound series comes second."""
    files = plan.visits[name].files
    with gathered():
        prepared = prepare_subject(name, files, plan.study, plan.usual_tr)
        if analysis := prepared.analysis:
            prepared.problems.attempt(lambda: (mask_of(analysis), designs_of(analysis)))
        details = []
        for run, checked in zip(files.runs, prepared.checked, strict=True):
            details += _run_lines(run, checked, plan.study.models)
        details += ["  note: " + text for text in notes_so_far()]
        expected = outlook(prepared, plan.study)
    tried = _TriedSubject(prepared.problems.errors, expected, details)
    return tried, next(iter(prepared.images), None)


def _check_surfaces(study: StudyFile, like: Image) -> None:
    surfaces = surfaces_of([read_mesh(path, "") for path in meshes_of(study, like)], like)
    if not study.score_regions and (problem := lacks_mesh(like, surfaces)):
        note(problem)


def _note_limits(study: StudyFile, subjects: int) -> None:
    """Note the comparisons that would get no corrected map, or could have no finding."""
    asked = {" of all models" if study.comparisons else "": study.overall}
    asked |= {f" for {name}": comparison for name, comparison in study.comparisons.items()}
    is_any_corrected = False
    for which, comparison in asked.items():
        sides = [list(members) for members in comparison.members.values()]
        contestants = len(sides)
        if study.edition == 1:
            contestants -= sides.count([study.models.baseline or ""])
        if excess := too_many_models(contestants, are_families=bool(comparison.families)):
            note(f"there is no corrected map{which}: " + excess)
        else:
            is_any_corrected = True
    if is_any_corrected and (
        hopeless := too_few_subjects(
            subjects, study.group_settings.cluster_threshold, by_scores=study.edition == 2
        )
    ):
        note(hopeless)


def _group_lines(plan: StudyPlan, like: Image | None, subjects: set[str]) -> list[str]:
    """The problems and notes of a group of these subjects, on the grid of ``like``."""
    study = plan.study
    problems = Problems()
    with gathered():
        if like and (atlas := study.atlas):
            problems.attempt(
                lambda: read_atlas(open_image(atlas, "the atlas", wanted="atlas"), like)
            )
        if like:
            problems.attempt(partial(_check_surfaces, study, like))
        causes = [message_of(error) for error in problems.errors]
        groups = {plan.groups[name] for name in subjects if plan.groups}
        if len(subjects) < 2:
            causes.append(f"it needs at least 2 subjects, and has {len(subjects)}")
        elif len(groups) == 1:
            causes.append(f"it needs at least 2 groups, and has {listed(groups)}")
        if not causes and (study.edition == 2 or not study.conditions):
            _note_limits(study, len(subjects))
        lines = ["the group would fail, as " + cause for cause in causes]
        return lines + ["note: " + text for text in notes_so_far()]


@isolated
def describe_study(study: PathLike, *, participants: Sequence[str] | None = None) -> str:
    """Say what `run_study` finds and would do, with each problem that needs no voxel data.

    Of the runs, only headers are used. Nothing is written.

    Parameters
    ----------
    study, participants
        As for `run_study`.

    See Also
    --------
    run_study
    """
    plan = plan_study(study, participants)
    people = {visit.subject for visit in plan.visits.values()}
    runs = sum(len(visit.files.runs) for visit in plan.visits.values())
    lines = [f"{len(people)} subjects, {runs} runs; results go to {plan.study.out}"]
    lines += _study_lines(plan)
    tried: dict[str, _TriedSubject] = {}
    grids = SubjectGrids()
    regions: dict[str, set[str]] = {}  # of each subject's first run
    for name in plan.visits:
        tried[name], image = _try_subject(name, plan)
        if image and image.locations:
            regions[name] = set(image.locations)
        elif image:
            grids.add(name, image)
    every_region = set[str]().union(*regions.values())
    for name, present in regions.items():
        if lacking := sorted(every_region - present):
            tried[name].details.append(f"  note: its first run lacks the regions {listed(lacking)}")
    for name, cause in grids.strays().items():
        tried[name].errors.append(ValueError(cause))
    failing = set()
    lost = set()  # from the group too, unlike those whose results only need to be overwritten
    for name, (errors, expected, details) in tried.items():
        if errors:
            first, *others = map(message_of, errors)
            lines += [
                f"{name}: would fail, as " + first,
                *("  and as " + cause for cause in others),
            ]
            failing.add(plan.visits[name].subject)
        else:
            lines.append(f"{name}: " + expected)
        if any(type(error) is not FileExistsError for error in errors):
            lost.add(plan.visits[name].subject)
        lines += details
    if participants is None:
        lines += _group_lines(plan, grids.usual, people - lost)
    lines.append(f"{len(failing)} of {len(people)} subjects have problems")
    return "\n".join(printable(spelled(line, as_key)) for line in lines)
