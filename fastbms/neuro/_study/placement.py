"""The events of a named regressor in one run, and whether their times fit it."""

from itertools import chain

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from ..._options import about
from .._readers.records import Records
from .._readers.regressors import matches
from .events import Events, check_durations, looks_like_milliseconds, outside_run
from .regressors import Placement

# Onsets that span less than this share of their rows' own were counted from each of those.
_BUNCHED = 0.1
_FEW = 3


def _seconds(table: Records, time: str | float) -> Array:
    return table.numbers(time) if isinstance(time, str) else np.full(len(table.lines), float(time))


def _matching(labels: list[str], patterns: tuple[str, ...]) -> Array:
    fitting = [label for label in set(labels) if label and matches(label, patterns)]
    return np.isin(labels, fitting)


def _picked(placement: Placement, events: Events) -> Array:
    picked = _matching(events.kinds.tolist(), placement.trial_type)
    for column, spellings in placement.where:
        picked &= _matching(events.table.labels(column), tuple(chain(*spellings)))
    if not isinstance(placement.onset, str):
        picked &= picked.cumsum() == 1
    return picked


def _require_run_time(placement: Placement, onsets: Array, rows: Array, end: float) -> None:
    """``rows`` has the onsets of the rows that these come from."""
    if len(onsets) < _FEW or not placement.start_columns:
        return
    columns = listed(placement.start_columns)
    if np.mean(onsets > end) > 0.5 > np.mean(rows > end):
        raise ValueError(
            f"by {columns}, most events start after the run's end at {end:g} s; are those times in "
            "seconds, and onsets from the start of the run?"
        )
    rows = rows[~np.isnan(rows)]
    if len(rows) and np.ptp(onsets) < _BUNCHED * np.ptp(rows):
        raise ValueError(
            f"by {columns}, all events start between {onsets.min():g} and {onsets.max():g} s; for "
            "a time from each row's own onset, give that column as the delay"
        )


def placed(placement: Placement, events: Events, times: Array, notes: list[str]) -> Events:
    """``events`` are as their own rows time them, and ``times`` are those of the scans."""
    table, picked = events.table, _picked(placement, events)
    delays, stated = _seconds(table, placement.delay), _seconds(table, placement.duration)
    onsets, durations = _seconds(table, placement.onset) + delays, np.nan_to_num(stated)
    timed = picked & ~np.isnan(onsets)
    usable = timed & ~outside_run(onsets, durations, times)
    with about(table.path):
        _require_run_time(placement, onsets[timed], events.onsets[timed], times[-1])
    found = Events(table, onsets, np.where(picked, durations, 0.0), events.kinds, usable)
    check_durations(found, usable, times[-1] - times[0], notes)
    name, kinds = table.path.name, listed(placement.trial_type)
    if isinstance(placement.delay, str) and looks_like_milliseconds(
        delays[timed], events.onsets[timed]
    ):
        notes.append(f"{name}: {quoted(placement.delay)} outlasts the trials; is it in seconds?")
    starts = placement.start_columns or ["onset"]
    for flags, fate in (
        (picked & ~timed, f"have no {' or '.join(starts)}, and were left out"),
        (timed & ~usable, "lie outside the run, and were left out"),
        (np.isnan(stated) & usable, f"have no {placement.duration}, and were taken as instants"),
    ):
        if flags.any():
            notes.append(f"{name}: {flags.sum()} events of {kinds} {fate}")
    return found
