"""A run's events, and whether their times fit the run."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed
from .._readers.records import Records, read_records
from .._readers.regressors import matches
from .config import Config

# What ended this long before the first scan has no response left, to nilearn.
EARLIEST = -24.0
# Onsets in milliseconds reach hundreds of times beyond the run; a short run's do not.
_OTHER_UNIT = 30
# A stimulus shows for at least a frame, so a duration in milliseconds is at least this.
_FRAME = 16
_FEW = 3
# Onsets in scans or minutes end within this share of the run.
_EARLY_END = 0.55
_IDLE_SECONDS = 90
_LIKE_MISSING = "NA", "N/A", "NaN", "nan"


class Events(NamedTuple):
    table: Records
    onsets: Array
    durations: Array
    kinds: Array
    usable: Array  # whether each has an onset and a trial type, and reaches into the run


def read_events(path: Path, notes: list[str]) -> Records:
    return read_records(path, ["onset", "duration"], notes)


def no_events(path: Path) -> Events:
    """For a run whose models use none."""
    empty = np.zeros(0)
    return Events(Records(path, [], {}, []), empty, empty, empty.astype(str), empty.astype(bool))


def outside_run(onsets: Array, durations: Array, times: Array) -> Array:
    return (onsets > times[-1]) | (onsets + durations < times[0] + EARLIEST)


def looks_like_milliseconds(spans: Array, onsets: Array) -> bool:
    """Whether most of these times outlast the next of their events."""
    gaps = np.diff(np.unique(onsets))
    return bool(len(gaps) and _FRAME <= np.median(spans) > 1.5 * np.median(gaps))


def is_untyped(table: Records, config: Config) -> bool:
    return config.trial_type == "trial_type" and not table.has("trial_type")


def trial_types(table: Records, config: Config) -> list[str]:
    """Without the optional column, all events are of one type."""
    if is_untyped(table, config):
        return ["event"] * len(table.lines)
    return table.labels(config.trial_type)


def _require_onsets_within(events: Events, is_wanted: Array, end: float) -> None:
    late = events.onsets > end
    if late.mean() <= 0.5 or late[is_wanted].sum() < is_wanted.sum() / 2:
        return
    cause = "the run seems to have been stopped early. If so, remove the later events"
    if np.nanmax(events.onsets) > _OTHER_UNIT * end or late.all():
        cause = "are its times in seconds, from the start of the run?"
    raise ValueError(
        f"{events.table.path}: {late.sum()} of {len(late)} events start after the run's end at "
        f"{end:g} s; {cause}"
    )


def _is_modelled(kind: str, config: Config) -> bool:
    """By conditions or modulators, which take the times of its own rows."""
    for model in config.models.values():
        if model.conditions is None or (model.modulators and not model.conditions):
            return True
        if any(matches(kind, patterns) for patterns in model.conditions.values()):
            return True
    return False


def check_durations(events: Events, modelled: Array, length: float, notes: list[str]) -> None:
    """Durations in milliseconds outlast the run, or at least the next events of their type."""
    path, onsets, durations = events.table.path, events.onsets, events.durations
    if (durations < 0).any():
        line = events.table.lines[int(np.argmax(durations < 0))]
        raise ValueError(f"{path}, line {line}: the duration is negative; write n/a if it has none")
    suspects = []
    for kind in np.unique(events.kinds[modelled]).tolist():
        picked = modelled & (events.kinds == kind)
        usual, gaps = np.median(durations[picked]), np.diff(np.unique(onsets[picked]))
        if usual > length and len(gaps) >= _FEW - 1:
            raise ValueError(
                f"{path}: most events of {listed([kind])} last longer than the whole run of "
                f"{length:g} s; are its times in seconds?"
            )
        overlaps = looks_like_milliseconds(durations[picked], onsets[picked])
        if overlaps or durations[picked].max() > 2 * length:
            suspects.append(kind)
    if suspects:
        notes.append(
            f"{path.name}: events of {listed(suspects)} outlast the next of their type, or the "
            "run; are its times in seconds?"
        )


def _note_oddities(events: Events, modelled: Array, times: Array, notes: list[str]) -> None:
    name = events.table.path.name
    keys = zip(events.onsets, events.durations, events.kinds, strict=True)
    counts = Counter(key for key, flag in zip(keys, modelled, strict=True) if flag)
    if repeats := counts.total() - len(counts):
        notes.append(
            f"{name}: rows that repeat another's onset, duration and trial type ({repeats} in all) "
            "were summed; if they are duplicates, remove them"
        )
    if marks := [mark for mark in _LIKE_MISSING if mark in events.kinds[modelled]]:
        notes.append(f"{name}: {listed(marks)} was read as a trial type; a missing one is n/a")
    if events.usable.sum() > _FEW:
        last = (events.onsets + events.durations)[events.usable].max()
        if last < min(_EARLY_END * times[-1], times[-1] - _IDLE_SECONDS):
            notes.append(
                f"{name}: its events end at {last:g} s, but the run at {times[-1]:g} s; are its "
                "times in seconds, and is the repetition time right?"
            )


def placed_events(table: Records, times: Array, config: Config, notes: list[str]) -> Events:
    """``times`` are those of the run's scans."""
    if not table.lines:
        raise ValueError(f"{table.path} lists no events")
    onsets, stated = table.numbers("onset"), table.numbers("duration")
    durations, kinds = np.nan_to_num(stated), np.array(trial_types(table, config), str)
    if is_untyped(table, config):
        notes.append(f"{table.path.name} has no trial_type, so all events were read as 'event'")
    undefined = np.isnan(onsets) | (kinds == "")
    outside = outside_run(onsets, durations, times)
    events = Events(table, onsets, durations, kinds, ~(undefined | outside))
    wanted = [kind for kind in set(kinds.tolist()) if _is_modelled(kind, config)]
    patterns = [pattern for placement in config.placements for pattern in placement.trial_type]
    named = [kind for kind in set(kinds.tolist()) if matches(kind, patterns)]
    is_used = np.isin(kinds, wanted + named)
    _require_onsets_within(events, is_used, times[-1])
    _note_oddities(events, events.usable & is_used, times, notes)
    if not any(model.has_conditions for model in config.models.values()):
        if untyped := np.count_nonzero(kinds == ""):
            notes.append(
                f"{table.path.name}: {untyped} events have no trial type, and were left out"
            )
        return events  # named regressors check their own times
    check_durations(events, events.usable & np.isin(kinds, wanted), times[-1] - times[0], notes)
    for flags, fate in (
        (undefined, "have no onset or trial type, and were left out"),
        (outside, "lie outside the run, and were left out"),
        (np.isnan(stated) & events.usable, "have no duration, and were taken as instants"),
    ):
        if flags.any():
            notes.append(f"{table.path.name}: {flags.sum()} events {fate}")
    return events
