"""What a study would do, as far as it shows without the runs' voxels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

from ..._arrays.messages import listed, printable
from ..._clusters.limits import too_few_subjects, too_many_models
from ..._options import message_of, spelled
from ..._paths import PathLike
from .._readers.atlas import read_atlas
from .._readers.bids import entities_of
from .._readers.formats import open_image
from .._readers.images import Image
from .._readers.meshes import lacks_mesh, read_mesh, surfaces_of
from .agreement import Problems
from .comparisons import Comparison
from .config import Config, as_key
from .dataset import Found, Run
from .grids import Grids
from .meshes import meshes_of
from .plan import Plan, plan_of
from .subject import Prepared, prepare
from .upgrade import changes
from .words import comparison_in_words, model_in_words


def _outlook(prepared: Prepared, config: Config) -> str:
    """What becomes of a subject. Results of other settings are added to its problems."""
    analysis = prepared.analysis
    if prepared.problems.errors or not (analysis and analysis.folder.earlier_record()):
        return "to compute"
    edits, is_corrected = changes(analysis, prepared.runs, config, with_runs=False)
    if edits:
        cause = f"its results were made with other {', '.join(edits)}, unless you overwrite them"
        prepared.problems.errors.append(FileExistsError(cause))
    if is_corrected:
        return "has results of fastbms 0.2.0 that a correction affects, which are replaced"
    if analysis.settings.baseline and not analysis.folder.is_complete():
        return "has results, which gain the maps that they lack if its series are the same"
    return "has results, which are kept if its series are the same"


def _status(name: str, problems: Problems, outlook: str) -> list[str]:
    if causes := [message_of(error) for error in problems.errors]:
        return [f"{name}: would fail, as " + causes[0], *("  and as " + one for one in causes[1:])]
    return [f"{name}: " + outlook]


def _companions(run: Run, config: Config) -> list[str]:
    shelves = [("trial-wise values", shelf) for shelf in config.events]
    shelves += [("design", shelf) for shelf in config.designs]
    lines = []
    for role, shelf in shelves:
        paths = shelf.of_run(entities_of(run.bold.name))
        names = [str(path.relative_to(shelf.folder.parent)) for path in paths]
        lines.append(f"    {role}: {', '.join(names) or 'none'}")
    return lines


def _details(found: Found, prepared: Prepared, config: Config) -> list[str]:
    lines, checked = [], {run.run.name: run for run in prepared.runs}
    for run, timing in zip(found.runs, prepared.timings, strict=True):
        said = f"TR {timing.tr:g} s" if timing else "timing unknown"
        if whole := checked.get(run.name):
            said = said if whole.clock.uneven is None else "times from VolumeTiming"
            said += f", first scan at {whole.times[0]:g} s, {len(whole.times)} scans"
        lines.append(f"  {run.bold.name}: {said}")
        for role in "events", "confounds", "mask":
            lines.append(f"    {role}: {path.name if (path := getattr(run, role)) else 'none'}")
        lines += _companions(run, config)
    return lines + ["  note: " + note for note in dict.fromkeys(prepared.notes)]


def _note_surfaces(config: Config, like: Image, notes: list[str]) -> None:
    surfaces = surfaces_of([read_mesh(path, "") for path in meshes_of(config, like)], like)
    if not config.score_regions:
        notes.extend(filter(None, [lacks_mesh(like, surfaces)]))


def _note_limits(config: Config, subjects: int, notes: list[str]) -> None:
    everything = Comparison(list(config.models), config.group_level.families)
    asked = {f"for {name}": comparison for name, comparison in config.comparisons.items()}
    excesses = {}
    for which, comparison in ({"of all models": everything} | asked).items():
        contestants = sum(
            list(names) != [config.baseline_model] for names in comparison.members.values()
        )
        excesses[which] = too_many_models(contestants, are_families=bool(comparison.families))
        if excess := excesses[which]:
            notes.append(f"there is no corrected map{f' {which}' if asked else ''}: " + excess)
    if not all(excesses.values()) and (hopeless := too_few_subjects(subjects)):
        notes.append(hopeless)


def _group_lines(plan: Plan, grids: Grids, sound: list[str]) -> list[str]:
    problems, notes, like, atlas = Problems(), list[str](), grids.usual, plan.config.atlas
    if atlas and like:
        problems.attempt(
            lambda: read_atlas(open_image(atlas, "the atlas", wanted="atlas"), like, notes)
        )
    if like:
        problems.attempt(partial(_note_surfaces, plan.config, like, notes))
    causes = [message_of(error) for error in problems.errors]
    if len(sound) < 2:
        causes.append(f"it needs at least 2 subjects, and has {len(sound)}")
    elif plan.groups and len(groups := {plan.groups[name] for name in sound}) < 2:
        causes.append(f"it needs at least 2 groups, and has {listed(groups)}")
    if not (causes or plan.config.conditions):
        _note_limits(plan.config, len(sound), notes)
    lines = ["the group would fail, as " + cause for cause in causes]
    return lines + ["note: " + note for note in notes]


def _space_lines(config: Config) -> list[str]:
    lines = [f"{len(config.models)} models"] if config.factors else []
    lines += [f"model {name}: {model_in_words(model)}" for name, model in config.models.items()]
    for name, comparison in config.comparisons.items():
        baseline = "; only confounds differ" if comparison.is_of_confounds(config.models) else ""
        lines.append(f"comparison {name}: {comparison_in_words(comparison)}{baseline}")
        if name not in config.factors:
            families = (comparison.families or {}).items()
            lines += [f"  {family}: {', '.join(models)}" for family, models in families]
    for name, condition in config.conditions.items():
        lines.append(f"condition {name}: the sessions {', '.join(condition.sessions)}")
    return lines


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
    plan = plan_of(study, participants)
    config, subjects = plan.config, plan.subjects
    runs = sum(len(found.runs) for found in subjects.values())
    people = {visit.subject for visit in plan.visits.values()}
    lines = [
        f"{len(people)} subjects, {runs} runs; results go to {config.out}",
        *_space_lines(config),
    ]
    for title, settings in ("subjects", config.first_level), ("group", config.group_level):
        chosen = (f"{key} = {value}" for key, value in asdict(settings).items() if value)
        lines.append(f"settings for the {title}: {', '.join(chosen)}")
    if plan.covariate:
        lacking = [name for name, value in plan.covariate.items() if value == "n/a"]
        without = f", without {listed(lacking)}, who have no value" if lacking else ""
        lines.append(f"the models are tested against {config.covariate}{without}")
    lines += ["note: " + note for note in plan.notes]
    grids, problems, details, outlooks = Grids(), {}, {}, {}
    for name, found in subjects.items():
        prepared = prepare(name, found, config, plan.usual_tr)
        if prepared.analysis:
            prepared.problems.attempt(prepared.analysis.check)
        if prepared.runs:
            grids.add(name, prepared.runs[0].image)
        problems[name], details[name] = prepared.problems, _details(found, prepared, config)
        outlooks[name] = _outlook(prepared, config)
    for name, cause in grids.strays().items():
        problems[name].errors.append(ValueError(cause))
    for name in subjects:
        lines += _status(name, problems[name], outlooks[name]) + details[name]
    errors = {name: problems[name].errors for name in subjects}
    failing = {plan.visits[name].subject for name in errors if errors[name]}
    if participants is None:
        lost = [
            name for name in errors if any(type(e) is not FileExistsError for e in errors[name])
        ]
        sound = people - {plan.visits[name].subject for name in lost}
        lines += _group_lines(plan, grids, sorted(sound))
    lines.append(f"{len(failing)} of {len(people)} subjects have problems")
    return "\n".join(printable(spelled(line, as_key)) for line in lines)
