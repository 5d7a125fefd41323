"""What a study would do, as far as its names and small files show."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import NamedTuple

from ..._arrays.messages import listed, nearest, printable, quoted
from ..._options import about, message_of, spelled
from ..._paths import PathLike
from .._readers.records import Records, read_records
from .._readers.regressors import matches
from .._subject.designs import is_occasional
from .config import Config, Model, as_key, read_config
from .dataset import Found, find_subjects
from .designs import read_events, require_known_names
from .subject import confound_names, missing_runs, require_files
from .timing import timing_of


class Plan(NamedTuple):
    config: Config
    subjects: dict[str, Found]
    groups: dict[str, str]  # each subject's, if they are compared


def _require_known_columns(subjects: dict[str, Found], config: Config) -> None:
    """A file that cannot be read is left for its subject to fail on."""
    runs = [run for found in subjects.values() for run in found.runs]
    events, confounds = list[Records](), set[str]()
    for run in runs:
        with suppress(OSError, ValueError):
            events += [read_events(run.events)] if run.events else []
        with suppress(OSError, ValueError):
            confounds.update(confound_names(run.confounds) if run.confounds else ())
    if events:
        require_known_names(events, config)
    settings = config.first_level
    for pattern in [*(settings.nuisance_columns or ()), *(settings.drop_flagged or ())]:
        is_found = any(matches(name, [pattern]) for name in confounds)
        if confounds and not (is_found or is_occasional(pattern)):
            raise ValueError(
                f"no confounds table has a column {quoted(pattern)}{nearest(pattern, confounds)}"
            )


def _groups(subjects: dict[str, Found], config: Config) -> dict[str, str]:
    if config.groups is None:
        return {}
    table = read_records(config.bids / "participants.tsv", ["participant_id", config.groups], [])
    names = (f"sub-{label.removeprefix('sub-')}" for label in table.cells["participant_id"])
    groups = dict(zip(names, table.cells[config.groups], strict=True))
    if lacking := [name for name in subjects if not groups.get(name)]:
        raise ValueError(f"{table.path} has no {quoted(config.groups)} for {listed(lacking)}")
    return groups


def plan_of(study: PathLike, participants: Sequence[str] | None) -> Plan:
    config = read_config(study)
    with about(study):
        subjects = find_subjects(config)
        _require_known_columns(subjects, config)
        groups = _groups(subjects, config)
    if participants is None:
        return Plan(config, subjects, groups)
    labels = [participants] if isinstance(participants, str) else participants
    names = [f"sub-{str(label).removeprefix('sub-')}" for label in labels]
    for name in names:
        if name not in subjects:
            raise ValueError(f"the study has no subject {quoted(name)}{nearest(name, subjects)}")
    return Plan(config, {name: subjects[name] for name in names}, groups)


def in_words(model: Model) -> str:
    parts = ["a regressor for each trial type"] if model.conditions is None else []
    for name, patterns in (model.conditions or {}).items():
        merged = "all events" if patterns == ["*"] else ", ".join(patterns)
        parts.append(name if patterns == [name] else f"{name} ({merged})")
    parts += [f"the centred modulator {name}" for name in model.modulators]
    return f"{', '.join(parts)}, with the HRF {model.hrf!r}" if parts else "no regressors"


def _subject_lines(name: str, found: Found, config: Config) -> list[str]:
    lines = [f"{name}: to compute"]
    if (config.out / name / "cvlme.json").exists():
        lines = [f"{name}: has results, which are kept if their inputs and settings are the same"]
    notes = missing_runs(found)
    for run in found.runs:
        try:
            timing = "TR {:g} s, first scan at {:g} s".format(*timing_of(run, config, None, notes))
        except (OSError, ValueError) as error:
            timing = "timing left to the image's header (" + message_of(error) + ")"
        lines.append(f"  {run.bold.name}: " + timing)
        for role in "events", "confounds", "mask":
            lines.append(f"    {role}: {path.name if (path := getattr(run, role)) else 'none'}")
    try:
        require_files(found, config)
    except (OSError, ValueError) as error:
        lines[0] = f"{name}: would fail, as " + message_of(error)
    return lines + ["  note: " + note for note in dict.fromkeys(notes)]


def describe_study(study: PathLike, *, participants: Sequence[str] | None = None) -> str:
    """Say what `run_study` finds and would do. No image is opened, and nothing is written.

    Parameters
    ----------
    study, participants
        As for `run_study`.
    """
    config, subjects, _ = plan_of(study, participants)
    runs = sum(len(found.runs) for found in subjects.values())
    lines = [f"{len(subjects)} subjects, {runs} runs; results go to {config.out}"]
    lines += [f"model {name}: {in_words(model)}" for name, model in config.models.items()]
    for title, settings in ("subjects", config.first_level), ("group", config.group_level):
        chosen = (f"{key} = {value}" for key, value in asdict(settings).items() if value)
        lines.append(f"settings for the {title}: {', '.join(chosen)}")
    for name, found in subjects.items():
        lines += _subject_lines(name, found, config)
    return "\n".join(printable(spelled(line, as_key)) for line in lines)
