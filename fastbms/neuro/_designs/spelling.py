"""Find mistyped names: in the study file, or in a few cells of the events."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache
from itertools import chain, product

from ..._arrays.messages import listed, nearest, quoted
from ..._notes import muted, note
from .._names import composed, is_occasional_pattern, matches, picks_any, spelling_key
from .._settings import SubjectSettings
from .._sources.bids import RunFiles
from .._sources.tables import TextTable, read_text_table
from .._studyfile.models import StudyModels
from .events import EventsTable, events_table, is_untyped, trial_types_of
from .runs import nuisance_patterns, read_confounds

# A trial type may be a typo for one that is this similar, and this many times as frequent.
_SIMILAR = 0.75
_FREQUENT = 5
_MOST_NOTES = 8
_RANGE_HINT = '; nothing is evaluated, so write { above = 1 }, { below = 1 } or { not = "a" }'


def _require_known_columns(events: list[EventsTable], models: StudyModels) -> None:
    """Refuse a column that the models read and that no run's events have."""
    wanted = [name for name in models.event_columns if name != models.trial_type]
    needs_types = any(model.conditions is None for model in models.values())
    if needs_types or models.trial_type != "trial_type":
        wanted.append(models.trial_type)
    for name in wanted:
        if any(run.table.has(name) for run in events):
            continue
        known = {column for run in events for column in run.table.names + run.trialwise_names}
        hint = nearest(name, known)
        if not (hint.startswith("; the nearest") or models.trialwise):
            hint += "; if it is in tables of your own, name their folder as events"
        if picks_any(name, known):
            hint = f"; for a grid of columns, write {{ over = {quoted(name)} }}"
        if name == "trial_type":
            hint = "; name the conditions' column as trial_type"
        raise ValueError(f"no events file has the column {quoted(name)}{hint}")


def _all_trial_types(tables: list[TextTable], models: StudyModels) -> set[str]:
    """Gather the trial types. Refuse two that differ only in case, unless one run has both."""
    typed = [table for table in tables if table.has(models.trial_type) or is_untyped(table, models)]
    by_run = [dict.fromkeys(trial_types_of(table, models)) for table in typed]
    spellings: dict[str, str] = {}
    for table, trial_types in zip(typed, by_run, strict=True):
        for label in trial_types:
            other = spellings.setdefault(label.casefold(), label)
            if other != label and not any(label in run and other in run for run in by_run):
                raise ValueError(
                    f"{table.path} has the trial type {quoted(label)}, but other runs have "
                    f"{quoted(other)}; spell them alike"
                )
    return set(chain(*by_run)) - {""}


def _require_trial_types(patterns: Iterable[str], trial_types: set[str], owner: str) -> None:
    for pattern in patterns:
        if not picks_any(pattern, trial_types):
            hint = nearest(pattern, trial_types)
            raise ValueError(f"no event has the trial type {quoted(pattern)} of {owner}{hint}")


def _require_known_events(
    tables: list[TextTable], trial_types: set[str], models: StudyModels
) -> None:
    """Refuse a condition's or regressor's trial type, or a filter's value, that no event has."""

    @cache
    def labels_of(column: str) -> set[str]:
        return set(chain(*(table.labels(column) for table in tables if table.has(column)))) - {""}

    crossed = {name for levels in models.factors.values() for name in chain(*levels.values())}
    for name, model in models.items():
        owner = f"the model {quoted(name)}" if name in crossed else f"[models.{name}]"
        _require_trial_types(chain(*(model.conditions or {}).values()), trial_types, owner)
    named = (pair for model in models.values() for pair in model.regressors.items())
    for name, regressor in dict.fromkeys(named):
        owner = f"the regressor {quoted(name)}"
        _require_trial_types(regressor.placement.trial_type, trial_types, owner)
        for entry in regressor.placement.where:
            known = labels_of(entry.column)
            for spellings in entry.among + entry.besides:
                if not any(matches(label, spellings) for label in known):
                    value = spellings[0]
                    hint = _RANGE_HINT if value.startswith(tuple("<>!=")) else nearest(value, known)
                    raise ValueError(
                        f"no event has the {entry.column} {quoted(value)} of {owner}{hint}"
                    )


def _require_known_averages(
    averaged: list[str], trial_types: set[str], models: StudyModels
) -> None:
    """Refuse to average a column that no model has, or whose regressor mixes FIR bins and HRFs."""
    versions: dict[str, list[list[str]]] = {}  # each regressor's columns, in each model
    for model in models.values():
        for regressor, columns in model.regressor_columns(trial_types).items():
            versions.setdefault(regressor, []).append(columns)
    # A model without the column counts as 0, which is wrong if it has that response by another.
    for name, regressor in product(averaged, versions):
        has_bins = {f"{regressor}_delay_0" in columns for columns in versions[regressor]}
        if len(has_bins) > 1 and name in chain(*versions[regressor]):
            raise ValueError(
                f"{quoted(name)} cannot be averaged, as {quoted(regressor)} has FIR bins in some "
                "models and an HRF in others, whose weights mean different things"
            )
    if models.designs:  # their columns are not known yet
        return
    known: list[str] = []
    for model in models.values():
        known += chain(*model.regressor_columns(trial_types).values())
    for name in averaged:
        if name not in known:
            hint = nearest(name, known)
            raise ValueError(f"no model has the regressor {quoted(name)} to average{hint}")


def _digits_in(name: str) -> int:
    """A key that puts first a name without a number, which may have been picked by mistake."""
    return sum(map(str.isdigit, name))


def with_grids_resolved(runs: list[RunFiles], models: StudyModels) -> StudyModels:
    """Find the columns that the models' grids pick, in all runs' events and trial-wise tables."""
    known: dict[str, None] = {}
    if any(grid.columns for grid in models.grids):
        paths = [run.events for run in runs if run.events]
        for run, folder in product(runs, models.trialwise):
            paths += folder.of_run(run.bold.name)
        for path in dict.fromkeys(paths):
            with suppress(OSError, ValueError), muted():  # its subject will fail on it
                known |= dict.fromkeys(map(composed, read_text_table(path, []).names))
    resolved = models.with_columns(known) if models.grids else models
    for grid in resolved.grids:
        if not grid.values:
            names = listed(sorted(grid.columns, key=_digits_in))
            note(
                f"the columns {names} of {grid.place} differ in more than numbers, so they have "
                "no parameter to estimate"
            )
    return resolved


def require_known_names(
    runs: list[RunFiles], models: StudyModels, settings: SubjectSettings
) -> set[str]:
    """Refuse a trial type, column or confound that the study file names and no run has.

    A file that cannot be read is left for its subject to fail on. Return the trial types.
    """
    events: list[EventsTable] = []
    trial_types: set[str] = set()
    confounds: set[str] = set()
    patterns = nuisance_patterns(settings) + models.confound_patterns(beside_designs=False)
    unseen = [pattern for pattern in patterns if not is_occasional_pattern(pattern)]
    for run in runs:
        with suppress(OSError, ValueError), muted():
            if models.needs_events:
                events.append(events_table(run, models))
        with suppress(OSError, ValueError), muted():
            if unseen and (table := read_confounds(run, models, settings)):
                confounds.update(table.names)
                unseen = [pattern for pattern in unseen if not picks_any(pattern, table.names)]
    if events:
        _require_known_columns(events, models)
        tables = [joined.table for joined in events]
        trial_types = _all_trial_types(tables, models)
        _require_known_events(tables, trial_types, models)
        _require_known_averages(settings.average or [], trial_types, models)
    if confounds and unseen:
        hint = nearest(unseen[0], confounds)
        raise ValueError(f"no confounds table has a column {quoted(unseen[0])}{hint}")
    return trial_types


def _typo_for(label: str, known: Collection[str]) -> str | None:
    """Find a known label that differs by about a letter. Numbers tell types apart on purpose."""
    candidates = [other for other in known if abs(len(other) - len(label)) < 2 and other != label]
    close = difflib.get_close_matches(label, candidates, 1, _SIMILAR)
    return close[0] if close and re.findall(r"\d+", label) == re.findall(r"\d+", close[0]) else None


def note_spellings(runs: Mapping[str, list[str]], models: StudyModels) -> None:
    """Note trial types that seem to be misspelled. ``runs`` has each events file's, by its name."""
    counts = Counter(label for label in chain(*runs.values()) if label)
    patterns = [pattern for placement in models.placements for pattern in placement.trial_type]
    for model in models.values():
        patterns += chain(*(model.conditions or {}).values())
    named = {pattern for pattern in patterns if not re.search(r"[*?[]", pattern)}
    # The usual spelling is that of the study file, or else the most frequent one.
    known = [*sorted(named), *(label for label, _ in counts.most_common())]
    usual = {spelling_key(label): label for label in reversed(known)}
    frequent = [label for label in known if label in named or counts[label] >= _FREQUENT]
    texts = []
    for name, trial_types in runs.items():
        for label in sorted(set(trial_types) - named - {""}):
            meant = usual[spelling_key(label)]
            if meant == label and (similar := _typo_for(label, frequent)):
                # A typo is rare beside the other, or stands in its place throughout this run.
                is_rare = _FREQUENT * counts[label] <= counts[similar]
                is_likelier = similar in named or counts[similar] >= counts[label]
                if is_rare or (is_likelier and similar not in trial_types):
                    meant = similar
            if meant != label:
                texts.append(
                    f"{name}: the trial type {quoted(label)} was kept apart from {quoted(meant)}; "
                    "if they are one, spell them alike"
                )
    for text in texts[:_MOST_NOTES]:
        note(text)
