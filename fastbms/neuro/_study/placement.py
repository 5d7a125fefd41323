"""The events of a named regressor in one run, and whether their times fit it."""

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from .._readers.records import Records
from .events import Events, check_durations, looks_like_milliseconds, outside_run
from .filters import matching
from .regressors import Placement

# Onsets that span less than this share of their rows' own were counted from each of those.
_BUNCHED = 0.1
_FEW = 3
# A row that starts this many seconds into the run has no event at its very start.
_WELL_INTO_RUN = 20


def _seconds(table: Records, time: str | float) -> Array:
    return table.numbers(time) if isinstance(time, str) else np.full(len(table.lines), float(time))


class RunEvents:
    """``events`` are as their own rows time them, and ``times`` are those of the scans.

    Messages name the run, since a column may come from any of its tables.
    """

    def __init__(
        self, name: str, events: Events, unlisted: dict[str, Array], times: Array, notes: list[str]
    ) -> None:
        self._name, self._events, self._unlisted = name, events, unlisted
        self._times, self._notes = times, notes

    def _note(self, flags: Array, placement: Placement, text: str) -> None:
        if flags.any():
            kinds = "" if placement.trial_type == ("*",) else f" of {listed(placement.trial_type)}"
            self._notes.append(f"{self._name}: {flags.sum()} events{kinds} {text}")

    def _picked(self, placement: Placement) -> Array:
        table = self._events.table
        for column in [*placement.time_columns, *(one.column for one in placement.where)]:
            if not table.has(column):
                raise ValueError(f"no table of the events of {self._name} has {quoted(column)}")
        picked = matching(self._events.kinds.tolist(), placement.trial_type)
        for column in (one.column for one in placement.where if one.column in self._unlisted):
            fate = f"have no row in the table with {quoted(column)}, and were left out"
            self._note(picked & self._unlisted[column], placement, fate)
        for condition in placement.where:
            if others := condition.other_cases(table):
                fate = (
                    f"have the {condition.column} {listed(others)}, which differs in case from "
                    "that in where; if they are one, spell them alike"
                )
                is_other = np.isin(table.labels(condition.column), others)
                self._note(picked & is_other, placement, fate)
            picked &= condition.passes(table)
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
        if looks_like_milliseconds(delays, rows):
            self._notes.append(f"{cause}, most events come after the next trial; are {units}")
        rows = rows[~np.isnan(rows)]
        if len(rows) and np.ptp(onsets) < _BUNCHED * np.ptp(rows):
            raise ValueError(
                f"{cause}, all events start between {onsets.min():g} and {onsets.max():g} s; for a "
                "time from each row's own onset, give that column as the delay"
            )

    def _check_durations(self, placement: Placement, found: Events) -> None:
        length = self._times[-1] - self._times[0]
        if placement.duration == "duration":
            check_durations(found, found.usable, length, self._notes)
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
        if looks_like_milliseconds(durations, onsets) or (durations > 2 * length).any():
            self._notes.append(f"{cause}, events outlast the next, or the run; is it in seconds?")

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
        usable = timed & ~outside_run(onsets, np.maximum(durations, 0), self._times)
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
