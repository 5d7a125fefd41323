"""Join the user's trial-wise tables to a run's events, by their onsets."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from .._readers.bids import entities_of
from .._readers.records import Records, composed, read_records
from .config import Config
from .dataset import Run

# Onsets that were saved with two decimals lie this near, in seconds.
_NEAR = 0.00501
_NO_ROW = -1


class Joined(NamedTuple):
    table: Records
    unlisted: dict[str, Array]  # for each added column, the events that its table has no row for
    unused: list[str]  # the tables' other columns


def _candidates(onset: float, onsets: Array, is_allowed: Array) -> Array:
    """The allowed events at the nearest onset, if that is near."""
    distances = np.nan_to_num(np.abs(onsets - onset), nan=np.inf)
    distances[~is_allowed] = np.inf
    return np.flatnonzero(distances <= min(distances.min(initial=np.inf), _NEAR))


def _unmatched(added: Records, row: int, onsets: Array, kinds: Array, run: Run) -> ValueError:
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


def _rows_of_events(events: Records, added: Records, run: Run, type_column: str) -> Array:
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


def _agree(first: Records, second: Records, name: str, rows: Array) -> bool:
    """Whether a column that both have is the same, but for its rounding."""
    listed = rows != _NO_ROW
    try:
        ours, theirs = first.numbers(name)[listed], second.numbers(name)[rows[listed]]
    except ValueError:
        texts = np.array(first.labels(name))[listed], np.array(second.labels(name))[rows[listed]]
        return bool(np.array_equal(*texts))
    return bool(np.allclose(ours, theirs, rtol=1e-4, atol=_NEAR, equal_nan=True))


def _join(joined: Joined, added: Records, run: Run, config: Config, notes: list[str]) -> Joined:
    """Only the columns that the study reads are taken."""
    events, unlisted = joined.table, dict(joined.unlisted)
    if not added.lines:
        raise ValueError(f"{added.path} has no rows")
    rows, cells = _rows_of_events(events, added, run, config.trial_type), dict(events.cells)
    for name in filter(added.has, config.event_columns):
        if name in config.number_columns:
            added.numbers(name)  # so that an error names this file, and its line
        if not events.has(name):
            texts = added.texts(name)
            cells[composed(name)] = ["" if row == _NO_ROW else texts[row] for row in rows]
            unlisted[name] = rows == _NO_ROW
        elif name in ("onset", config.trial_type) or _agree(events, added, name, rows):
            continue
        elif name == "duration":
            notes.append(f"{added.path} has other durations than the events, whose own were kept")
        else:
            raise ValueError(
                f"{added.path} has the column {quoted(name)}, which the events of {run.name} "
                "already have with other values"
                + (", from another such table; keep one" if name in unlisted else "; rename it")
            )
    return Joined(
        replace(events, names=list(cells), cells=cells), unlisted, joined.unused + added.names
    )


def _tables(run: Run, config: Config, notes: list[str]) -> list[Records]:
    tables = []
    for shelf in config.events:
        if not (paths := shelf.of_run(entities_of(run.bold.name))):
            raise FileNotFoundError(f"{shelf.folder} has no {run.name}_events.tsv")
        tables += [read_records(path, ["onset"], notes) for path in paths]
    return tables


def with_trialwise(events: Records, run: Run, config: Config, notes: list[str]) -> Joined:
    joined = Joined(events, {}, [])
    for added in _tables(run, config, notes):
        joined = _join(joined, added, run, config, notes)
    return joined
