"""A study's subjects, and the checks of its file against all of them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ..._analysis.overlap import same_design_note
from ..._arrays.messages import nearest, quoted
from ..._options import about
from ..._paths import PathLike
from .._readers.bids import entities_of
from .._readers.formats import open_image
from .._readers.records import Records
from .._readers.regressors import picks_any
from .._subject.designs import is_occasional
from .agreement import events_table
from .conditions import Condition
from .config import Config, read_config
from .confounds import patterns_of, read_confounds
from .dataset import Found, Run, find_subjects
from .names import mixed_averages, require_known_names
from .participants import covariate_of, groups_of
from .timing import timing_of


class Visit(NamedTuple):
    subject: str
    condition: str  # empty if the study has none


class Plan(NamedTuple):
    config: Config
    subjects: dict[str, Found]  # by their folders; with conditions, a subject has one for each
    visits: dict[str, Visit]  # the same
    groups: dict[str, str]  # each subject's, if they are compared
    covariate: dict[str, str]  # likewise
    usual_tr: float | None  # that of most runs, of all subjects
    notes: list[str]  # on the study's own files


def require_known_columns(runs: list[Run], config: Config) -> None:
    """A file that cannot be read is left for its subject to fail on."""
    events, names, further = list[Records](), set[str](), set[str]()
    unseen = [pattern for pattern in patterns_of(config) if not is_occasional(pattern)]
    for run in runs:
        with suppress(OSError, ValueError):
            if config.needs_events:
                joined = events_table(run, config, [])
                events.append(joined.table)
                further.update(joined.unused)
        with suppress(OSError, ValueError):
            if unseen and (table := read_confounds(run, config, [])):
                names.update(table.names)
                unseen = [one for one in unseen if not picks_any(one, table.names)]
    if events:
        require_known_names(events, further, config)
    if names and unseen:
        hint = nearest(unseen[0], names)
        raise ValueError(f"no confounds table has a column {quoted(unseen[0])}{hint}")


def _repetition_time(run: Run, config: Config) -> float:
    try:
        return timing_of(run, config, {}, []).tr
    except ValueError:
        return timing_of(run, config, {"": open_image(run.bold, run.name).stated_tr}, []).tr


def _usual_tr(runs: list[Run], config: Config) -> float | None:
    counts: Counter[float] = Counter()
    for run in runs:
        with suppress(OSError, ValueError, TypeError):
            counts[_repetition_time(run, config)] += 1
    return max(counts, key=lambda tr: (counts[tr], tr), default=None)


def _in_condition(subject: str, found: Found, condition: Condition) -> Found:
    def belongs(run: str) -> bool:
        return entities_of(run).get("ses") in condition.sessions

    runs, missing = [run for run in found.runs if belongs(run.name)], found.missing
    missing = list(filter(belongs, missing))
    return Found(runs, missing if runs or missing else [f"{subject}_ses-{condition.sessions[0]}"])


def visits_of(
    subjects: dict[str, Found], config: Config
) -> tuple[dict[str, Found], dict[str, Visit]]:
    if not config.conditions:
        return subjects, {name: Visit(name, "") for name in subjects}
    parts, visits = {}, {}
    for subject, found in subjects.items():
        for name, condition in config.conditions.items():
            parts[subject + condition.ending] = _in_condition(subject, found, condition)
            visits[subject + condition.ending] = Visit(subject, name)
    return parts, visits


def picked_subjects(
    subjects: dict[str, Found], participants: Sequence[str] | None
) -> dict[str, Found]:
    if participants is None:
        return subjects
    labels = [participants] if isinstance(participants, str) else participants
    names = [f"sub-{str(label).removeprefix('sub-')}" for label in labels]
    for name in names:
        if name not in subjects:
            raise ValueError(f"the study has no subject {quoted(name)}{nearest(name, subjects)}")
    return {name: subjects[name] for name in names}


def plan_of(study: PathLike, participants: Sequence[str] | None) -> Plan:
    notes: list[str] = []
    config = read_config(study, notes)
    if sets := config.same_models:
        notes.append(same_design_note(sets))
    notes += mixed_averages(config)
    with about(study):
        subjects = find_subjects(config)
        runs = [run for found in subjects.values() for run in found.runs]
        require_known_columns(runs, config)
        groups = groups_of(subjects, config, notes)
        covariate = covariate_of(subjects, config, notes)
    subjects = picked_subjects(subjects, participants)
    return Plan(
        config, *visits_of(subjects, config), groups, covariate, _usual_tr(runs, config), notes
    )
