"""A run's events: joined with the user's trial-wise tables, and placed among the scans.

Conditions and modulators take events as their own rows time them. A named regressor has a
`Placement`, which picks its events and may take their times from other columns.
"""

from collections import Counter
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from ..._notes import note
from .._names import composed, matches
from .._sources.bids import RunFiles
from .._sources.tables import TextTable, read_text_table
from .._studyfile.models import StudyModels
from .._studyfile.regressors import EventFilter, Placement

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
# Onsets that were saved with two decimals lie this near, in seconds.
_NEAR = 0.00501
_NO_ROW = -1
# Onsets that span less than this share of their rows' own were counted from each of those.
_BUNCHED = 0.1
# A row that starts this many seconds into the run has no event at its very start.
_WELL_INTO_RUN = 20


class Events(NamedTuple):
    table: TextTable
    onsets: Array
    durations: Array
    kinds: Array
    usable: Array  # whether each has an onset and a trial type, and reaches into the run


class EventsTable(NamedTuple):
    table: TextTable
    unlisted: dict[str, Array]  # for each added column, the events that its table has no row for
    unused: list[str]  # the tables' other columns


def _candidates(onset: float, onsets: Array, is_allowed: Array) -> Array:
    """The allowed events at the nearest onset, if that is near."""
    distances = np.nan_to_num(np.abs(onsets - onset), nan=np.inf)
    distances[~is_allowed] = np.inf
    return np.flatnonzero(distances <= min(distances.min(initial=np.inf), _NEAR))


def _unmatched(
    added: TextTable, row: int, onsets: Array, kinds: Array, run: RunFiles
) -> ValueError:
    """``kinds`` are the events' trial types, if the rows have them too."""
    place, onset = f"{added.path}, line {added.lines[row]}", added.numbers("onset")[row]
    if np.isnan(onset) or np.isnan(onsets).all():
        return ValueError(f"{place}: the row has no onset that matches an event of {run.name}")
    nearest = np.nanargmin(np.abs(onsets - onset))
    if abs(onsets[nearest] - onset) <= _NEAR:
        return ValueError(
            f"{place}: the event of {run.name} at {onset:.10g} s has the trial type "
            f"{quoted(str(kinds[nearest]))}, unlike this row; mend or remove that column"
        )
    return ValueError(
        f"{place}: no event of {run.name} has the onset {onset:.10g}; the nearest is "
        f"{onsets[nearest]:.10g}. Copy the events' own onsets, in seconds and to within 5 ms"
    )


def _rows_of_events(events: TextTable, added: TextTable, run: RunFiles, type_column: str) -> Array:
    """Each event's row. Events at one onset share a single row, or take several in turn."""
    onsets, sharers = events.numbers("onset"), dict[tuple[int, ...], list[int]]()
    is_typed = events.has(type_column) and added.has(type_column)
    event_kinds = np.array(events.labels(type_column) if is_typed else [""] * len(onsets), str)
    kinds = added.labels(type_column) if is_typed else [""] * len(added.lines)
    for row, (onset, kind) in enumerate(zip(added.numbers("onset"), kinds, strict=True)):
        found = _candidates(onset, onsets, np.char.equal(event_kinds, kind) | (not kind))
        if len(found):
            sharers.setdefault(tuple(found), []).append(row)
        elif not (np.isnan(onset) and np.isnan(onsets).any()):  # a copy of an event without one
            raise _unmatched(added, row, onsets, event_kinds, run)
    rows = np.full(len(onsets), _NO_ROW)
    for matched, sharing in sharers.items():
        if len(sharing) not in (1, len(matched)) or (rows[list(matched)] != _NO_ROW).any():
            raise ValueError(
                f"{added.path}, line {added.lines[sharing[-1]]}: several rows have the onset "
                f"{onsets[matched[0]]:.10g}, where {run.name} has {len(matched)} events; keep one "
                "row, or one for each event"
            )
        rows[list(matched)] = sharing
    return rows


def _agree(first: TextTable, second: TextTable, name: str, rows: Array) -> bool:
    """Whether a column that both have is the same, but for its rounding."""
    listed = rows != _NO_ROW
    try:
        ours, theirs = first.numbers(name)[listed], second.numbers(name)[rows[listed]]
    except ValueError:
        texts = np.array(first.labels(name))[listed], np.array(second.labels(name))[rows[listed]]
        return bool(np.array_equal(*texts))
    return bool(np.allclose(ours, theirs, rtol=1e-4, atol=_NEAR, equal_nan=True))


def _join(joined: EventsTable, added: TextTable, run: RunFiles, models: StudyModels) -> EventsTable:
    """Only the columns that the study reads are taken."""
    events, unlisted = joined.table, dict(joined.unlisted)
    if not added.lines:
        raise ValueError(f"{added.path} has no rows")
    rows, cells = _rows_of_events(events, added, run, models.trial_type), dict(events.cells)
    for name in filter(added.has, models.event_columns):
        if name in models.number_columns:
            added.numbers(name)  # so that an error names this file, and its line
        if not events.has(name):
            texts = added.texts(name)
            cells[composed(name)] = ["" if row == _NO_ROW else texts[row] for row in rows]
            unlisted[name] = rows == _NO_ROW
        elif name in ("onset", models.trial_type) or _agree(events, added, name, rows):
            continue
        elif name == "duration":
            note(f"{added.path} has other durations than the events, whose own were kept")
        else:
            raise ValueError(
                f"{added.path} has the column {quoted(name)}, which the events of {run.name} "
                "already have with other values"
                + (", from another such table; keep one" if name in unlisted else "; rename it")
            )
    return EventsTable(
        replace(events, names=list(cells), cells=cells), unlisted, joined.unused + added.names
    )


def events_table(run: RunFiles, models: StudyModels) -> EventsTable:
    """A run's events file, with the columns that the user's trial-wise tables add to it."""
    if not models.needs_events:
        return EventsTable(TextTable(run.bold, [], {}, []), {}, [])
    if run.events is None:
        raise FileNotFoundError(f"{run.bids} has no {run.name}_events.tsv")
    joined = EventsTable(read_text_table(run.events, ["onset", "duration"]), {}, [])
    added = []
    for tables in models.trialwise:
        paths = tables.of_run(run.bold.name)
        if not paths:
            raise FileNotFoundError(f"{tables.folder} has no {run.name}_events.tsv")
        added += [read_text_table(path, ["onset"]) for path in paths]
    for table in added:
        joined = _join(joined, table, run, models)
    return joined


def _outside_run(onsets: Array, durations: Array, times: Array) -> Array:
    return (onsets > times[-1]) | (onsets + durations < times[0] + EARLIEST)


def _looks_like_milliseconds(spans: Array, onsets: Array) -> bool:
    """Whether most of these times outlast the next of their events."""
    gaps = np.diff(np.unique(onsets))
    return bool(len(gaps) and _FRAME <= np.median(spans) > 1.5 * np.median(gaps))


def is_untyped(table: TextTable, models: StudyModels) -> bool:
    return models.trial_type == "trial_type" and not table.has("trial_type")


def trial_types(table: TextTable, models: StudyModels) -> list[str]:
    """Without the optional column, all events are of one type."""
    if is_untyped(table, models):
        return ["event"] * len(table.lines)
    return table.labels(models.trial_type)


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


def _is_modelled(kind: str, models: StudyModels) -> bool:
    """By conditions or modulators, which take the times of its own rows."""
    for model in models.values():
        if model.conditions is None or (model.modulators and not model.conditions):
            return True
        if any(matches(kind, patterns) for patterns in model.conditions.values()):
            return True
    return False


def _check_durations(events: Events, modelled: Array, length: float) -> None:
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
        overlaps = _looks_like_milliseconds(durations[picked], onsets[picked])
        if overlaps or durations[picked].max() > 2 * length:
            suspects.append(kind)
    if suspects:
        note(
            f"{path.name}: events of {listed(suspects)} outlast the next of their type, or the "
            "run; are its times in seconds?"
        )


def _note_oddities(events: Events, modelled: Array, times: Array) -> None:
    name = events.table.path.name
    keys = zip(events.onsets, events.durations, events.kinds, strict=True)
    counts = Counter(key for key, flag in zip(keys, modelled, strict=True) if flag)
    if repeats := counts.total() - len(counts):
        note(
            f"{name}: rows that repeat another's onset, duration and trial type ({repeats} in all) "
            "were summed; if they are duplicates, remove them"
        )
    if marks := [mark for mark in _LIKE_MISSING if mark in events.kinds[modelled]]:
        note(f"{name}: {listed(marks)} was read as a trial type; a missing one is n/a")
    if events.usable.sum() > _FEW:
        last = (events.onsets + events.durations)[events.usable].max()
        if last < min(_EARLY_END * times[-1], times[-1] - _IDLE_SECONDS):
            note(
                f"{name}: its events end at {last:g} s, but the run at {times[-1]:g} s; are its "
                "times in seconds, and is the repetition time right?"
            )


def _own_events(table: TextTable, times: Array, models: StudyModels) -> Events:
    """``times`` are those of the run's scans."""
    if not table.lines:
        raise ValueError(f"{table.path} lists no events")
    onsets, stated = table.numbers("onset"), table.numbers("duration")
    durations, kinds = np.nan_to_num(stated), np.array(trial_types(table, models), str)
    if is_untyped(table, models):
        note(f"{table.path.name} has no trial_type, so all events were read as 'event'")
    undefined = np.isnan(onsets) | (kinds == "")
    outside = _outside_run(onsets, durations, times)
    events = Events(table, onsets, durations, kinds, ~(undefined | outside))
    wanted = [kind for kind in set(kinds.tolist()) if _is_modelled(kind, models)]
    patterns = [pattern for placement in models.placements for pattern in placement.trial_type]
    named = [kind for kind in set(kinds.tolist()) if matches(kind, patterns)]
    is_used = np.isin(kinds, wanted + named)
    _require_onsets_within(events, is_used, times[-1])
    _note_oddities(events, events.usable & is_used, times)
    if not any(model.has_conditions for model in models.values()):
        if untyped := np.count_nonzero(kinds == ""):
            note(f"{table.path.name}: {untyped} events have no trial type, and were left out")
        return events  # named regressors check their own times
    _check_durations(events, events.usable & np.isin(kinds, wanted), times[-1] - times[0])
    for flags, fate in (
        (undefined, "have no onset or trial type, and were left out"),
        (outside, "lie outside the run, and were left out"),
        (np.isnan(stated) & events.usable, "have no duration, and were taken as instants"),
    ):
        if flags.any():
            note(f"{table.path.name}: {flags.sum()} events {fate}")
    return events


def _matching(labels: list[str], patterns: tuple[str, ...]) -> Array:
    """A missing label matches nothing."""
    return np.isin(labels, [label for label in set(labels) if label and matches(label, patterns)])


def _passes(entry: EventFilter, table: TextTable) -> Array:
    """Whether each event passes one entry of a regressor's ``where``."""
    labels = table.labels(entry.column)
    passing = _matching(labels, tuple(chain(*entry.among)))
    passing &= ~_matching(labels, tuple(chain(*entry.besides)))
    if entry.above is not None:
        passing &= table.numbers(entry.column) > entry.above
    if entry.below is not None:
        passing &= table.numbers(entry.column) < entry.below
    return passing


def _other_cases(entry: EventFilter, table: TextTable) -> list[str]:
    """The labels that the filter's values would match, but for their case."""
    stated = [pattern for pattern in chain(*entry.among, *entry.besides) if pattern != "*"]
    folded = [pattern.casefold() for pattern in stated]
    labels = sorted(set(table.labels(entry.column)) - {""})
    return [
        label
        for label in labels
        if matches(label.casefold(), folded) and not matches(label, stated)
    ]


def _seconds(table: TextTable, time: str | float) -> Array:
    return table.numbers(time) if isinstance(time, str) else np.full(len(table.lines), float(time))


class _EventPlacer:
    """``events`` are as their own rows time them, and ``times`` are those of the scans.

    Messages name the run, since a column may come from any of its tables.
    """

    def __init__(self, name: str, events: Events, unlisted: dict[str, Array], times: Array) -> None:
        self._name, self._events, self._unlisted = name, events, unlisted
        self._times = times

    def _note(self, flags: Array, placement: Placement, text: str) -> None:
        if flags.any():
            kinds = "" if placement.trial_type == ("*",) else f" of {listed(placement.trial_type)}"
            note(f"{self._name}: {flags.sum()} events{kinds} {text}")

    def _picked(self, placement: Placement) -> Array:
        table = self._events.table
        for column in [*placement.time_columns, *(one.column for one in placement.where)]:
            if not table.has(column):
                raise ValueError(f"no table of the events of {self._name} has {quoted(column)}")
        picked = _matching(self._events.kinds.tolist(), placement.trial_type)
        for column in (one.column for one in placement.where if one.column in self._unlisted):
            fate = f"have no row in the table with {quoted(column)}, and were left out"
            self._note(picked & self._unlisted[column], placement, fate)
        for condition in placement.where:
            if others := _other_cases(condition, table):
                fate = (
                    f"have the {condition.column} {listed(others)}, which differs in case from "
                    "that in where; if they are one, spell them alike"
                )
                is_other = np.isin(table.labels(condition.column), others)
                self._note(picked & is_other, placement, fate)
            picked &= _passes(condition, table)
        if not isinstance(placement.onset, str):
            picked &= picked.cumsum() == 1
        return picked

    def _check_onsets(self, placement: Placement, onsets: Array, timed: Array) -> None:
        if timed.sum() < _FEW or (placement.onset, placement.delay) == ("onset", 0):
            return
        onsets, rows, end = onsets[timed], self._events.onsets[timed], self._times[-1]
        cause = f"{self._name}: by the onset {quoted(placement.onset)}"
        if placement.delay:
            cause += f" and the delay {quoted(placement.delay)}"
        units = "onsets in seconds from the start of the run, and delays in seconds from those?"
        if np.mean(onsets > end) > 0.5 > np.mean(rows > end):
            raise ValueError(f"{cause}, most events start after its end at {end:g} s; are {units}")
        delays = _seconds(self._events.table, placement.delay)[timed]
        if _looks_like_milliseconds(delays, rows):
            note(f"{cause}, most events come after the next trial; are {units}")
        rows = rows[~np.isnan(rows)]
        if len(rows) and np.ptp(onsets) < _BUNCHED * np.ptp(rows):
            raise ValueError(
                f"{cause}, all events start between {onsets.min():g} and {onsets.max():g} s; for a "
                "time from each row's own onset, give that column as the delay"
            )

    def _check_durations(self, placement: Placement, found: Events) -> None:
        length = self._times[-1] - self._times[0]
        if placement.duration == "duration":
            _check_durations(found, found.usable, length)
            return
        onsets, durations = found.onsets[found.usable], found.durations[found.usable]
        cause = f"{self._name}: by the duration {quoted(placement.duration)}"
        for onset in onsets[durations < 0][:1]:
            raise ValueError(
                f"{cause}, the event at {onset:g} s has a negative one; write n/a if it has none"
            )
        if len(durations) >= _FEW and np.median(durations) > length:
            raise ValueError(
                f"{cause}, most events last longer than the whole run of {length:g} s; is it in "
                "seconds?"
            )
        if _looks_like_milliseconds(durations, onsets) or (durations > 2 * length).any():
            note(f"{cause}, events outlast the next, or the run; is it in seconds?")

    def _note_codes(self, placement: Placement, usable: Array) -> None:
        """Many programs write 0 or -1 for the times of a trial that was missed."""
        for column in dict.fromkeys(placement.time_columns):
            seconds = self._events.table.numbers(column)
            codes = usable & (seconds <= 0)
            if column == placement.onset:
                codes &= self._events.onsets > _WELL_INTO_RUN
            is_rare = 2 * codes.sum() < usable.sum() and len(np.unique(seconds[codes])) == 1
            if is_rare and column not in ("onset", "duration"):
                fate = (
                    f"have {seconds[codes][0]:g} as their {column}; if that marks missed trials, "
                    f"pick the others by where = {{ {column} = {{ above = 0 }} }}"
                )
                self._note(codes, placement, fate)

    def placed(self, placement: Placement) -> Events:
        table, picked = self._events.table, self._picked(placement)
        onsets = _seconds(table, placement.onset) + _seconds(table, placement.delay)
        stated = _seconds(table, placement.duration)
        durations, timed = np.nan_to_num(stated) * picked, picked & ~np.isnan(onsets)
        usable = timed & ~_outside_run(onsets, np.maximum(durations, 0), self._times)
        found = Events(table, onsets, durations, self._events.kinds, usable)
        self._check_onsets(placement, onsets, timed)
        self._check_durations(placement, found)
        self._note_codes(placement, usable)
        starts = " or ".join(placement.start_columns or ["onset"])
        self._note(picked & ~timed, placement, f"have no {starts}, and were left out")
        self._note(timed & ~usable, placement, "lie outside the run, and were left out")
        fate = f"have no {placement.duration}, and were taken as instants"
        self._note(np.isnan(stated) & usable, placement, fate)
        return found


def timed_events(
    run: str, joined: EventsTable, times: Array, models: StudyModels
) -> tuple[Events, dict[Placement, Events]]:
    """The events as their own rows time them, and as each named regressor does.

    ``times`` are those of the run's scans.
    """
    if not models.needs_events:
        empty = np.zeros(0)
        return Events(joined.table, empty, empty, empty.astype(str), empty.astype(bool)), {}
    events = _own_events(joined.table, times, models)
    placer = _EventPlacer(run, events, joined.unlisted, times)
    return events, {placement: placer.placed(placement) for placement in models.placements}
