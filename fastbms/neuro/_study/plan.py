"""A study's subjects, and the checks of its file against all of them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ..._arrays.messages import listed, nearest, quoted
from ..._options import about
from ..._paths import PathLike
from .._readers.formats import open_image
from .._readers.records import Records, read_records
from .._readers.regressors import picks_any
from .._subject.designs import is_occasional
from .config import Config, read_config
from .confounds import patterns_of, read_confounds
from .dataset import Found, Run, find_subjects
from .events import read_events
from .names import require_known_names, spelling_key
from .timing import timing_of


class Plan(NamedTuple):
    config: Config
    subjects: dict[str, Found]
    groups: dict[str, str]  # each subject's, if they are compared
    usual_tr: float | None  # that of most runs, of all subjects
    notes: list[str]  # on the study's own files


def _require_known_columns(runs: list[Run], config: Config) -> None:
    """A file that cannot be read is left for its subject to fail on."""
    events, names = list[Records](), set[str]()
    unseen = [pattern for pattern in patterns_of(config) if not is_occasional(pattern)]
    for run in runs:
        with suppress(OSError, ValueError):
            events += [read_events(run.events, [])] if run.events else []
        with suppress(OSError, ValueError):
            if unseen and (table := read_confounds(run, config, [])):
                names.update(table.names)
                unseen = [one for one in unseen if not picks_any(one, table.names)]
    if events:
        require_known_names(events, config)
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


def _groups(subjects: dict[str, Found], config: Config, notes: list[str]) -> dict[str, str]:
    if config.groups is None:
        return {}
    path = config.bids / "participants.tsv"
    table = read_records(path, ["participant_id", config.groups], notes)
    groups, spellings = dict[str, str](), dict[str, str]()
    for label, group in zip(
        table.texts("participant_id"), table.labels(config.groups), strict=True
    ):
        name = f"sub-{label.removeprefix('sub-')}"
        if name not in subjects or not group:
            continue
        if (other := groups.setdefault(name, group)) != group:
            raise ValueError(
                f"{path} lists {name} twice, as {quoted(other)} and {quoted(group)}; keep one row"
            )
        if (other := spellings.setdefault(spelling_key(group), group)) != group:
            raise ValueError(
                f"{path} has the groups {quoted(other)} and {quoted(group)}; spell them alike"
            )
    if lacking := [name for name in subjects if name not in groups]:
        raise ValueError(f"{path} has no {quoted(config.groups)} for {listed(lacking)}")
    for key in spellings.keys() & {"na", "nan", "n/a"}:
        notes.append(
            f"{path.name}: {quoted(spellings[key])} was read as a group; a missing one is n/a"
        )
    return groups


def plan_of(study: PathLike, participants: Sequence[str] | None) -> Plan:
    notes: list[str] = []
    config = read_config(study, notes)
    with about(study):
        subjects = find_subjects(config)
        runs = [run for found in subjects.values() for run in found.runs]
        _require_known_columns(runs, config)
        plan = Plan(
            config, subjects, _groups(subjects, config, notes), _usual_tr(runs, config), notes
        )
    if participants is None:
        return plan
    labels = [participants] if isinstance(participants, str) else participants
    names = [f"sub-{str(label).removeprefix('sub-')}" for label in labels]
    for name in names:
        if name not in subjects:
            raise ValueError(f"the study has no subject {quoted(name)}{nearest(name, subjects)}")
    return plan._replace(subjects={name: subjects[name] for name in names})
