"""Time each run of a study, and check that its series, events, confounds and sidecars agree.

A `TimedRun` is all that designs are built from. `check_run` makes one from a run's files, and
`planned_run` from its events alone, before any scan is taken.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from ..._notes import concerning, muted, note
from ..._options import advice, message_of
from .._names import DUMMIES, is_occasional_pattern, matches, picks_any, run_may_lack
from .._settings import SubjectSettings
from .._sources.bids import RunFiles
from .._sources.formats import open_image
from .._sources.images import Image
from .._sources.regions import note_filter, open_series
from .._sources.tables import RunScans, TextTable, peek_at_table, read_text_table
from .._sources.timing import (
    UNEVEN,
    Clock,
    Timing,
    clock_at,
    merged_sidecars,
    note_doubtful_cut,
    other_lengths,
    rows_of_series,
    scan_times,
    scans_cut,
    timing_of,
)
from .._studyfile.models import StudyModels
from .._studyfile.regressors import Placement
from .._studyfile.study import TimingRules
from .events import Events, EventsTable, events_table, timed_events

_Result = TypeVar("_Result")
# A run is taken to last this long beyond its last event, for the response to fade.
_TAIL_SECONDS = 20
_LONGEST_RUN = 7200
# A first event after this many seconds gets a note.
_LATE_START = 120


class Problems:
    """Collects all that keeps one subject from being analysed, so that a dry run can list it."""

    def __init__(self) -> None:
        self.errors: list[Exception] = []

    def attempt(self, step: Callable[[], _Result], run: RunFiles | None = None) -> _Result | None:
        """Return the step's result. If it fails, keep its error and return None."""
        try:
            with concerning(run=run.name if run else None):
                return step()
        except (OSError, ValueError, TypeError) as error:
            message = message_of(error)
            if run:
                stop = "" if message.endswith("?") else "."
                message += f'{stop} To leave the run out, add "{run.name}" to exclude'
            error_type = type(error) if isinstance(error, OSError) else ValueError
            self.errors.append(error_type(message))
            return None

    def require_none(self) -> None:
        if self.errors:
            first, *others = self.errors
            more = f". A dry run lists {len(others)} more of this subject's problems"
            raise type(first)(message_of(first) + (more if others else ""))


class TimedRun(NamedTuple):
    files: RunFiles
    series_name: str  # what messages call its series
    clock: Clock
    times: Array  # of its scans, in the seconds of the events
    events: Events
    placed: dict[Placement, Events]  # the events of the named regressors
    unlisted: dict[str, Array]  # the events that each trial-wise column has no row for
    confounds: TextTable | None  # with the rows of the series alone

    def scans(self, drop_first: int) -> RunScans:
        count = len(self.times)
        return RunScans(self.series_name, self.files.name, count, drop_first, np.arange(count))


class CheckedRun(NamedTuple):
    """As much as a run's problems allow to be known of it."""

    image: Image | None
    timing: Timing | None
    timed: TimedRun | None  # None if it has any problem


def nuisance_patterns(settings: SubjectSettings) -> list[str]:
    """The patterns for the confounds' columns that concern all models."""
    return [*(settings.nuisance_columns or ()), *(settings.drop_flagged or ())]


def plain_name(name: str) -> str:
    return name.lower().replace(" ", "_")


def _with_matching_names(table: TextTable, patterns: list[str]) -> TextTable:
    """Give columns their plain names, where a header in capitals hides them from the patterns."""
    unmatched = [pattern for pattern in patterns if not picks_any(pattern, table.names)]

    def renamed(name: str) -> str:
        return plain_name(name) if matches(plain_name(name), unmatched) else name

    cells = {renamed(name): column for name, column in table.cells.items()}
    return replace(table, names=list(map(renamed, table.names)), cells=cells)


def read_confounds(
    run: RunFiles, models: StudyModels, settings: SubjectSettings
) -> TextTable | None:
    """Read the confounds that the study uses of a run. If it uses none, no table is needed."""
    is_needed = bool(settings.nuisance_columns or models.confound_patterns(beside_designs=False))
    if run.confounds is None:
        if is_needed:
            name = f"{run.name}_desc-confounds_timeseries.tsv"
            raise FileNotFoundError(f"{run.bold.parent} has no {name}")
        return None
    if not is_needed and run.confounds.exists() and not run.confounds.stat().st_size:
        return None
    patterns = nuisance_patterns(settings) + models.confound_patterns(beside_designs=True)
    patterns.append(DUMMIES)

    def is_kept(name: str) -> bool:
        return matches(name, patterns) or matches(plain_name(name), patterns)

    return _with_matching_names(read_text_table(run.confounds, [], is_kept), patterns)


def _checked_confounds(
    run: RunFiles, models: StudyModels, settings: SubjectSettings
) -> TextTable | None:
    """As `read_confounds`, but each pattern of the nuisance must have a column."""
    table = read_confounds(run, models, settings)
    for pattern in settings.nuisance_columns or ():
        if table and not (run_may_lack(pattern) or picks_any(pattern, table.names)):
            raise ValueError(
                f"{table.path} has no column for the nuisance {quoted(pattern)}, but "
                f"{listed(table.names)}; mend its header, or the pattern"
            )
    return table


def settings_for_runs(
    settings: SubjectSettings, confounds: list[str], repetition_times: set[float]
) -> SubjectSettings:
    """A study's settings, for one subject whose tables have these ``confounds``.

    Patterns for dummy scans or outliers that it lacks are dropped, so that they get no note.
    """

    def present(patterns: list[str] | None) -> list[str] | None:
        kept = [
            pattern
            for pattern in patterns or ()
            if not is_occasional_pattern(pattern) or picks_any(pattern, confounds)
        ]
        return kept or None

    flags = present(settings.drop_flagged)
    picked = present(settings.nuisance_columns) or flags
    tr = min(repetition_times) if len(repetition_times) == 1 else None
    return replace(settings, tr=tr, drop_flagged=flags, nuisance_columns=picked)


def raw_image(run: RunFiles) -> Image | None:
    """The raw series, unless it is not fetched or is a stub, as is often so."""
    with suppress(OSError, ValueError, TypeError):
        image = Image(run.raw, run.name) if run.raw else None
        if image and image.volumes > 1:
            return image
    return None


def _open(run: RunFiles) -> Image:
    if run.is_of_regions:
        return open_series(run.bold, run.outliers)
    return open_image(run.bold, run.name)


def _require_one_grid(image: Image, like: Image, mask_path: Path | None) -> None:
    image.require_grid_of(like)
    if mask_path and (difference := Image(mask_path, "a mask").grid_difference(image)):
        raise ValueError(difference + advice("; name a mask for all runs as {mask}"))


def check_run(
    run: RunFiles,
    like: Image | None,
    models: StudyModels,
    rules: TimingRules,
    settings: SubjectSettings,
    problems: Problems,
) -> CheckedRun:
    """Check a run's files as far as their problems allow, and add those to ``problems``.

    ``like`` is an earlier run's series, whose grid this one must share.
    """
    earlier_problems = len(problems.errors)
    raw = raw_image(run)
    image = problems.attempt(lambda: _open(run), run)
    joined = problems.attempt(lambda: events_table(run, models), run)
    confounds = problems.attempt(lambda: _checked_confounds(run, models, settings), run)
    images = {"its header": image, "the raw header": raw}
    headers = {source: found.stated_tr for source, found in images.items() if found}
    timing = problems.attempt(lambda: timing_of(run, rules, headers), run)
    failed = CheckedRun(image, timing, None)
    if image and not run.is_of_regions:
        problems.attempt(lambda: _require_one_grid(image, like or image, run.mask), run)
    if not (image and timing):
        return failed
    scans = image.volumes
    lengths = other_lengths(scans, raw, confounds, timing, rules)
    cut = problems.attempt(lambda: scans_cut(run, scans, lengths, timing, rules), run)
    times = problems.attempt(lambda: scan_times(run, scans, cut or 0, timing, rules), run)
    if cut is None or times is None or joined is None:
        return failed
    events = problems.attempt(lambda: timed_events(run.name, joined, times, models), run)
    if events is None or len(problems.errors) > earlier_problems:
        return failed
    with concerning(run=run.name):
        note_doubtful_cut(run, max([scans, *lengths.values()]) - scans, raw, confounds, rules)
    if settings.edition == 2:
        note_filter(merged_sidecars(run.sidecars).get("SoftwareFilters"))
    clock = Clock(timing.tr) if timing.listed is None else clock_at(times)
    if clock.uneven is not None:
        note(UNEVEN)
    confounds = confounds and confounds.at(rows_of_series(scans, rules))
    timed = TimedRun(run, image.name, clock, times, *events, joined.unlisted, confounds)
    return CheckedRun(image, timing, timed)


def peek_at_designs(run: RunFiles, models: StudyModels) -> tuple[list[str], int | None]:
    """The columns of a run's ready-made designs, and the rows of the first."""
    paths = [path for folder in models.designs for path in folder.of_run(run.bold.name)]
    grids = [peek_at_table(path) for path in paths]
    names = [column.name for grid in grids for column in grid.columns if column.name]
    return names, len(grids[0].places) if grids else None


def _last_event(run: RunFiles, joined: EventsTable, models: StudyModels) -> float:
    """The second at which the last event of any regressor ends."""
    latest = np.nanmax(joined.table.numbers("onset"), initial=0)
    if latest > _LONGEST_RUN:
        raise ValueError(
            f"{joined.table.path} has an event at {latest:g} s, beyond the limit of "
            f"{_LONGEST_RUN:,} s for a run; are its times in seconds?"
        )
    with muted():
        by_rows, placed = timed_events(run.name, joined, np.array([0.0, _LONGEST_RUN]), models)
    ends = [events.ends for events in (by_rows, *placed.values())]
    return min(float(np.concatenate(ends).max(initial=0)), _LONGEST_RUN)


def planned_run(
    run: RunFiles, models: StudyModels, rules: TimingRules, scans: int | None
) -> TimedRun:
    """Time a run that may not have been scanned yet.

    Unless ``scans`` is given, it is as long as its raw image, its design or its events.
    """
    raw = raw_image(run)
    joined = events_table(run, models)
    with muted():  # its notes are of the slices' timing, which preprocessing will settle
        timing = timing_of(run, rules, {"the raw header": raw.stated_tr} if raw else {})
    if timing.listed is None:
        scans = scans or (raw and raw.volumes) or peek_at_designs(run, models)[1]
        scans = scans or math.ceil((_last_event(run, joined, models) + _TAIL_SECONDS) / timing.tr)
        times = timing.start + timing.tr * np.arange(scans)
        clock = Clock(timing.tr)
    else:
        times = timing.start + timing.listed
        clock = clock_at(times)
    events, placed = timed_events(run.name, joined, times, models)
    onsets = events.onsets[events.usable]
    if len(onsets) and onsets.min() > _LATE_START:
        note(
            f"{run.name}: the first event is at {onsets.min():g} s. Empty scans count towards r2, "
            "and so make each event's response larger; are the onsets from the run's start?",
            run=run.name,
        )
    return TimedRun(run, run.name, clock, times, events, placed, joined.unlisted, None)
