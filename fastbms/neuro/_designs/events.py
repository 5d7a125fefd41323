"""A run's events: joined with the user's trial-wise tables, and placed among the scans.

Conditions and modulators take events as their own rows time them. A named regressor has a
`Placement`, which picks its events and may take their times from other columns.
"""

from dataclasses import dataclass, replace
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

# Onsets that were saved with two decimals lie this near, in seconds.
_SAME_ONSET = 0.00501
_NO_ROW = -1

# The rest serve to notice mistakes in the events, of which a few must be there to judge by.
_FEW_EVENTS = 3
# Onsets in milliseconds reach hundreds of times beyond the run; a short run's do not.
_TIMES_BEYOND_RUN = 30
# A stimulus shows for at least a frame, so a duration in milliseconds is at least this.
_FRAME_MILLISECONDS = 16
# Onsets in scans or minutes end within this share of the run, and leave these seconds idle.
_EARLY_END = 0.55
_IDLE_SECONDS = 90
# Onsets that span less than this share of their rows' own were counted from each of those.
_BUNCHED = 0.1
# A row that starts this many seconds into the run has no event at its very start.
_WELL_INTO_RUN = 20
_LIKE_MISSING = "NA", "N/A", "NaN", "nan"


class EventsTable(NamedTuple):
    """A run's events file, with the columns that the user's trial-wise tables add to it."""

    table: TextTable
    unlisted: dict[str, Array]  # for each added column, the events that its table has no row for
    trialwise_names: list[str]  # all columns of those tables, whether added or not


class Events(NamedTuple):
    """The rows of a run's events table, with their times in seconds."""

    table: TextTable
    onsets: Array
    durations: Array
    trial_types: Array
    usable: Array  # whether each has an onset and a trial type, and reaches into the run

    @property
    def ends(self) -> Array:
        """When each usable event ends."""
        return (self.onsets + self.durations)[self.usable]


def _unmatched_error(
    added: TextTable, row: int, onsets: Array, trial_types: Array, run: RunFiles
) -> ValueError:
    """Say why a trial-wise row matches none of the events with these onsets and trial types."""
    place = f"{added.path}, line {added.lines[row]}"
    onset = added.numbers("onset")[row]
    if np.isnan(onset) or np.isnan(onsets).all():
        return ValueError(f"{place}: the row has no onset that matches an event of {run.name}")
    nearest = np.nanargmin(np.abs(onsets - onset))
    if abs(onsets[nearest] - onset) <= _SAME_ONSET:
        return ValueError(
            f"{place}: the event of {run.name} at {onset:.10g} s has the trial type "
            f"{quoted(str(trial_types[nearest]))}, unlike this row; mend or remove that column"
        )
    return ValueError(
        f"{place}: no event of {run.name} has the onset {onset:.10g}; the nearest is "
        f"{onsets[nearest]:.10g}. Copy the events' own onsets, in seconds and to within 5 ms"
    )


def _rows_of_events(events: TextTable, added: TextTable, run: RunFiles, type_column: str) -> Array:
    """Find each event's row in a trial-wise table, by its onset and any trial type.

    Events at one onset share a single row, or take several in turn.
    """
    onsets = events.numbers("onset")
    is_typed = events.has(type_column) and added.has(type_column)
    event_types = np.array(events.labels(type_column) if is_typed else [""] * len(onsets), str)
    row_types = added.labels(type_column) if is_typed else [""] * len(added.lines)
    rows_by_events: dict[tuple[int, ...], list[int]] = {}
    for row, (onset, trial_type) in enumerate(zip(added.numbers("onset"), row_types, strict=True)):
        distances = np.nan_to_num(np.abs(onsets - onset), nan=np.inf)
        if trial_type:
            distances[~np.char.equal(event_types, trial_type)] = np.inf
        nearest = np.flatnonzero(distances <= distances.min(initial=_SAME_ONSET))
        if len(nearest):
            rows_by_events.setdefault(tuple(nearest), []).append(row)
        elif not (np.isnan(onset) and np.isnan(onsets).any()):  # a copy of an event without one
            raise _unmatched_error(added, row, onsets, event_types, run)
    rows = np.full(len(onsets), _NO_ROW)
    for matched, their_rows in rows_by_events.items():
        if len(their_rows) not in (1, len(matched)) or (rows[list(matched)] != _NO_ROW).any():
            raise ValueError(
                f"{added.path}, line {added.lines[their_rows[-1]]}: several rows have the onset "
                f"{onsets[matched[0]]:.10g}, where {run.name} has {len(matched)} events; keep one "
                "row, or one for each event"
            )
        rows[list(matched)] = their_rows
    return rows


def _columns_agree(events: TextTable, added: TextTable, name: str, rows: Array) -> bool:
    """Whether a column that both tables have is the same, but for its rounding."""
    has_row = rows != _NO_ROW
    try:
        ours = events.numbers(name)[has_row]
        theirs = added.numbers(name)[rows[has_row]]
    except ValueError:
        ours = np.array(events.labels(name))[has_row]
        return np.array_equal(ours, np.array(added.labels(name))[rows[has_row]])
    return np.allclose(ours, theirs, rtol=1e-4, atol=_SAME_ONSET, equal_nan=True)


def _join(joined: EventsTable, added: TextTable, run: RunFiles, models: StudyModels) -> EventsTable:
    """Add to the events those columns of a trial-wise table that the study reads."""
    if not added.lines:
        raise ValueError(f"{added.path} has no rows")
    events = joined.table
    rows = _rows_of_events(events, added, run, models.trial_type)
    cells = dict(events.cells)
    unlisted = dict(joined.unlisted)
    number_columns = set(models.number_columns)
    for name in filter(added.has, models.event_columns):
        if name in number_columns:
            added.numbers(name)  # so that an error names this file, and its line
        if not events.has(name):
            texts = added.texts(name)
            cells[composed(name)] = ["" if row == _NO_ROW else texts[row] for row in rows]
            unlisted[name] = rows == _NO_ROW
        elif name in ("onset", models.trial_type) or _columns_agree(events, added, name, rows):
            continue
        elif name == "duration":
            note(f"{added.path} has other durations than the events, whose own were kept")
        else:
            raise ValueError(
                f"{added.path} has the column {quoted(name)}, which the events of {run.name} "
                "already have with other values"
                + (", from another such table; keep one" if name in unlisted else "; rename it")
            )
    table = replace(events, names=list(cells), cells=cells)
    return EventsTable(table, unlisted, joined.trialwise_names + added.names)


def events_table(run: RunFiles, models: StudyModels) -> EventsTable:
    """Read a run's events file and its trial-wise tables, unless no model uses events."""
    if not models.needs_events:
        return EventsTable(TextTable(run.bold, [], {}, []), {}, [])
    if run.events is None:
        raise FileNotFoundError(f"{run.bids} has no {run.name}_events.tsv")
    joined = EventsTable(read_text_table(run.events, ["onset", "duration"]), {}, [])
    added = []
    for table_folder in models.trialwise:
        paths = table_folder.of_run(run.bold.name)
        if not paths:
            raise FileNotFoundError(f"{table_folder.folder} has no {run.name}_events.tsv")
        added += [read_text_table(path, ["onset"]) for path in paths]
    for table in added:
        joined = _join(joined, table, run, models)
    return joined


def is_untyped(table: TextTable, models: StudyModels) -> bool:
    return models.trial_type == "trial_type" and not table.has("trial_type")


def trial_types_of(table: TextTable, models: StudyModels) -> list[str]:
    """Each event's trial type. Without that optional column, all events are of one type."""
    if is_untyped(table, models):
        return ["event"] * len(table.lines)
    return table.labels(models.trial_type)


def _note_events(place: str, flags: Array, text: str) -> None:
    """Note how many events are flagged, if any are."""
    if flags.any():
        note(f"{place}: {flags.sum()} events {text}")


def _outside_run(onsets: Array, durations: Array, times: Array) -> Array:
    return (onsets > times[-1]) | (onsets + durations < times[0] + EARLIEST)


def _looks_like_milliseconds(spans: Array, onsets: Array) -> bool:
    """Whether these durations or delays mostly outlast the gaps between their events."""
    gaps = np.diff(np.unique(onsets))
    return bool(len(gaps) and _FRAME_MILLISECONDS <= np.median(spans) > 1.5 * np.median(gaps))


def _require_onsets_within(events: Events, is_used: Array, end: float) -> None:
    """Refuse a run that ends before most of its events, and half of those used, start."""
    late = events.onsets > end
    if late.mean() <= 0.5 or late[is_used].sum() < is_used.sum() / 2:
        return
    cause = "the run seems to have been stopped early. If so, remove the later events"
    if np.nanmax(events.onsets) > _TIMES_BEYOND_RUN * end or late.all():
        cause = "are its times in seconds, from the start of the run?"
    raise ValueError(
        f"{events.table.path}: {late.sum()} of {len(late)} events start after the run's end at "
        f"{end:g} s; {cause}"
    )


def _check_durations(events: Events, picked: Array, length: float) -> None:
    """Refuse negative durations, and refuse or note those that look like milliseconds."""
    path = events.table.path
    if (events.durations < 0).any():
        line = events.table.lines[int(np.argmax(events.durations < 0))]
        raise ValueError(f"{path}, line {line}: the duration is negative; write n/a if it has none")
    suspects = []
    for trial_type in np.unique(events.trial_types[picked]).tolist():
        of_type = picked & (events.trial_types == trial_type)
        onsets, durations = events.onsets[of_type], events.durations[of_type]
        if np.median(durations) > length and len(np.unique(onsets)) >= _FEW_EVENTS:
            raise ValueError(
                f"{path}: most events of {listed([trial_type])} last longer than the whole run of "
                f"{length:g} s; are its times in seconds?"
            )
        if _looks_like_milliseconds(durations, onsets) or durations.max() > 2 * length:
            suspects.append(trial_type)
    if suspects:
        note(
            f"{path.name}: events of {listed(suspects)} outlast the next of their type, or the "
            "run; are its times in seconds?"
        )


def _note_oddities(events: Events, picked: Array, times: Array) -> None:
    """Note repeated rows, trial types that look like missing ones, and events that end early."""
    name = events.table.path.name
    trial_types = events.trial_types[picked]
    distinct = set(zip(events.onsets[picked], events.durations[picked], trial_types, strict=True))
    if repeats := len(trial_types) - len(distinct):
        note(
            f"{name}: rows that repeat another's onset, duration and trial type ({repeats} in all) "
            "were summed; if they are duplicates, remove them"
        )
    if marks := [mark for mark in _LIKE_MISSING if mark in trial_types]:
        note(f"{name}: {listed(marks)} was read as a trial type; a missing one is n/a")
    if events.usable.sum() > _FEW_EVENTS:
        last = events.ends.max()
        if last < min(_EARLY_END * times[-1], times[-1] - _IDLE_SECONDS):
            note(
                f"{name}: its events end at {last:g} s, but the run at {times[-1]:g} s; are its "
                "times in seconds, and is the repetition time right?"
            )


def _events_by_rows(table: TextTable, times: Array, models: StudyModels) -> Events:
    """Time the events by their rows' own onsets and durations, and check them against the run."""
    name = table.path.name
    if not table.lines:
        raise ValueError(f"{table.path} lists no events")
    onsets = table.numbers("onset")
    stated_durations = table.numbers("duration")
    durations = np.nan_to_num(stated_durations)
    trial_types = np.array(trial_types_of(table, models), str)
    if is_untyped(table, models):
        note(f"{name} has no trial_type, so all events were read as 'event'")
    undefined = np.isnan(onsets) | (trial_types == "")
    outside = _outside_run(onsets, durations, times)
    events = Events(table, onsets, durations, trial_types, ~(undefined | outside))

    present = set(trial_types.tolist())
    patterns = [pattern for placement in models.placements for pattern in placement.trial_type]
    of_regressors = [label for label in present if matches(label, patterns)]
    of_conditions = [label for label in present if models.have_condition_for(label)]
    is_used = np.isin(trial_types, of_conditions + of_regressors)
    _require_onsets_within(events, is_used, times[-1])
    _note_oddities(events, events.usable & is_used, times)
    if not any(model.has_conditions for model in models.values()):
        _note_events(name, trial_types == "", "have no trial type, and were left out")
        return events  # named regressors check their own times
    in_conditions = events.usable & np.isin(trial_types, of_conditions)
    _check_durations(events, in_conditions, times[-1] - times[0])
    _note_events(name, undefined, "have no onset or trial type, and were left out")
    _note_events(name, outside, "lie outside the run, and were left out")
    instants = np.isnan(stated_durations) & events.usable
    _note_events(name, instants, "have no duration, and were taken as instants")
    return events


def _matching(labels: list[str], patterns: tuple[str, ...]) -> Array:
    """Whether each label matches one of the patterns. A missing label matches nothing."""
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


def _labels_in_other_case(entry: EventFilter, table: TextTable) -> list[str]:
    """The labels that the filter's values would match, but for their case."""
    stated = [pattern for pattern in chain(*entry.among, *entry.besides) if pattern != "*"]
    folded = [pattern.casefold() for pattern in stated]
    unmatched = {label for label in table.labels(entry.column) if not matches(label, stated)}
    return sorted(label for label in unmatched if label and matches(label.casefold(), folded))


def _seconds(table: TextTable, time: str | float) -> Array:
    return table.numbers(time) if isinstance(time, str) else np.full(len(table.lines), float(time))


@dataclass
class _EventPlacer:
    """Picks and times one run's events for one `Placement`, and checks the result."""

    run: str  # messages name the run, since a column may come from any of its tables
    events: Events  # as their own rows time them
    unlisted: dict[str, Array]  # as in `EventsTable`
    times: Array  # of the scans
    placement: Placement

    def _note(self, flags: Array, text: str) -> None:
        if self.placement.trial_type != ("*",):
            text = f"of {listed(self.placement.trial_type)} {text}"
        _note_events(self.run, flags, text)

    def _picked(self) -> Array:
        """Whether each event has one of the placement's trial types, and passes its filters."""
        table = self.events.table
        placement = self.placement
        filtered = [entry.column for entry in placement.where]
        for column in placement.time_columns + filtered:
            if not table.has(column):
                raise ValueError(f"no table of the events of {self.run} has {quoted(column)}")
        picked = _matching(self.events.trial_types.tolist(), placement.trial_type)
        for column in filtered:
            if column in self.unlisted:
                text = f"have no row in the table with {quoted(column)}, and were left out"
                self._note(picked & self.unlisted[column], text)
        for entry in placement.where:
            if others := _labels_in_other_case(entry, table):
                self._note(
                    picked & np.isin(table.labels(entry.column), others),
                    f"have the {entry.column} {listed(others)}, which differs in case from "
                    "that in where; if they are one, spell them alike",
                )
            picked &= _passes(entry, table)
        if not isinstance(placement.onset, str):  # a fixed onset makes one event in the run
            picked &= picked.cumsum() == 1
        return picked

    def _check_onsets(self, onsets: Array, timed: Array) -> None:
        """Refuse or note onsets and delays that seem to have another unit or origin."""
        placement = self.placement
        if timed.sum() < _FEW_EVENTS or (placement.onset == "onset" and placement.delay == 0):
            return
        onsets, row_onsets = onsets[timed], self.events.onsets[timed]
        end = self.times[-1]
        cause = f"{self.run}: by the onset {quoted(placement.onset)}"
        if placement.delay:
            cause += f" and the delay {quoted(placement.delay)}"
        units = "onsets in seconds from the start of the run, and delays in seconds from those?"
        if np.mean(onsets > end) > 0.5 > np.mean(row_onsets > end):
            raise ValueError(f"{cause}, most events start after its end at {end:g} s; are {units}")
        delays = _seconds(self.events.table, placement.delay)[timed]
        if _looks_like_milliseconds(delays, row_onsets):
            note(f"{cause}, most events come after the next trial; are {units}")
        row_onsets = row_onsets[~np.isnan(row_onsets)]
        if len(row_onsets) and np.ptp(onsets) < _BUNCHED * np.ptp(row_onsets):
            raise ValueError(
                f"{cause}, all events start between {onsets.min():g} and {onsets.max():g} s; for a "
                "time from each row's own onset, give that column as the delay"
            )

    def _check_durations(self, placed: Events) -> None:
        length = self.times[-1] - self.times[0]
        if self.placement.duration == "duration":
            _check_durations(placed, placed.usable, length)
            return
        onsets, durations = placed.onsets[placed.usable], placed.durations[placed.usable]
        cause = f"{self.run}: by the duration {quoted(self.placement.duration)}"
        if (durations < 0).any():
            onset = onsets[durations < 0][0]
            raise ValueError(
                f"{cause}, the event at {onset:g} s has a negative one; write n/a if it has none"
            )
        if len(durations) >= _FEW_EVENTS and np.median(durations) > length:
            raise ValueError(
                f"{cause}, most events last longer than the whole run of {length:g} s; is it in "
                "seconds?"
            )
        if _looks_like_milliseconds(durations, onsets) or (durations > 2 * length).any():
            note(f"{cause}, events outlast the next, or the run; is it in seconds?")

    def _note_missed_trials(self, usable: Array) -> None:
        """Note a rare time of 0 or less, which many programs write for a trial that was missed."""
        for column in dict.fromkeys(self.placement.time_columns):
            seconds = self.events.table.numbers(column)
            missed = usable & (seconds <= 0)
            if column == self.placement.onset:
                missed &= self.events.onsets > _WELL_INTO_RUN
            is_rare = 2 * missed.sum() < usable.sum() and len(np.unique(seconds[missed])) == 1
            if is_rare and column not in ("onset", "duration"):
                self._note(
                    missed,
                    f"have {seconds[missed][0]:g} as their {column}; if that marks missed trials, "
                    f"pick the others by where = {{ {column} = {{ above = 0 }} }}",
                )

    def placed(self) -> Events:
        """Return all events at the placement's times. Only those that it picks are usable."""
        table = self.events.table
        placement = self.placement
        picked = self._picked()
        onsets = _seconds(table, placement.onset) + _seconds(table, placement.delay)
        stated_durations = _seconds(table, placement.duration)
        durations = np.nan_to_num(stated_durations) * picked
        timed = picked & ~np.isnan(onsets)
        usable = timed & ~_outside_run(onsets, np.maximum(durations, 0), self.times)
        placed = Events(table, onsets, durations, self.events.trial_types, usable)
        self._check_onsets(onsets, timed)
        self._check_durations(placed)
        self._note_missed_trials(usable)
        starts = " or ".join(placement.start_columns or ["onset"])
        self._note(picked & ~timed, f"have no {starts}, and were left out")
        self._note(timed & ~usable, "lie outside the run, and were left out")
        instants = np.isnan(stated_durations) & usable
        self._note(instants, f"have no {placement.duration}, and were taken as instants")
        return placed


def timed_events(
    run: str, joined: EventsTable, times: Array, models: StudyModels
) -> tuple[Events, dict[Placement, Events]]:
    """Place events among the scans' ``times``: by their own rows, and as each regressor does."""
    if not models.needs_events:
        empty = np.zeros(0)
        return Events(joined.table, empty, empty, empty.astype(str), empty.astype(bool)), {}
    events = _events_by_rows(joined.table, times, models)
    return events, {
        placement: _EventPlacer(run, events, joined.unlisted, times, placement).placed()
        for placement in models.placements
    }
