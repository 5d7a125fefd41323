"""Find mistyped names: in the study file, or in a few cells of the events."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cache
from itertools import chain

from ..._arrays.messages import nearest, quoted
from ..._notes import muted, note
from .._names import is_occasional, picks_any, spelling_key
from .._settings import SubjectSettings
from .._sources.bids import RunFiles
from .._sources.tables import TextTable
from .._studyfile.models import StudyModels
from .events import events_table, is_untyped, trial_types
from .runs import nuisance_patterns, read_confounds

# A trial type may be a slip for one that is this near, and this many times as frequent.
_NEAR, _FREQUENT = 0.75, 5
_MOST_NOTES = 8
_RANGES = '; nothing is evaluated, so write { above = 1 }, { below = 1 } or { not = "a" }'


def _place(model: str, models: StudyModels) -> str:
    is_crossed = any(
        model in names for levels in models.factors.values() for names in levels.values()
    )
    return f"the model {quoted(model)}" if is_crossed else f"[models.{model}]"


def _require_one_basis(name: str, kinds: set[str], models: StudyModels) -> None:
    """A model without the column counts as 0, which is wrong if it has that response by another."""
    columns = {model: models[model].regressor_columns(kinds) for model in models}
    for regressor in {one for each in columns.values() for one in each if name in each[one]}:
        bins = {
            f"{regressor}_delay_0" in each[regressor]
            for each in columns.values()
            if regressor in each
        }
        if len(bins) > 1:
            raise ValueError(
                f"{quoted(name)} cannot be averaged, as {quoted(regressor)} has FIR bins in some "
                "models and an HRF in others, whose weights mean different things"
            )


def _require_known_averages(averaged: list[str], kinds: set[str], models: StudyModels) -> None:
    for name in averaged:
        _require_one_basis(name, kinds, models)
    if models.designs:  # their columns are not known yet
        return
    each = (model.regressor_columns(kinds).values() for model in models.values())
    known = list(chain(*chain(*each)))
    for name in averaged:
        if name not in known:
            hint = nearest(name, known)
            raise ValueError(f"no model has the regressor {quoted(name)} to average{hint}")


def _require_known_columns(tables: list[TextTable], further: set[str], models: StudyModels) -> None:
    wanted = [name for name in models.event_columns if name != models.trial_type]
    needs_types = any(model.conditions is None for model in models.values())
    if needs_types or models.trial_type != "trial_type":
        wanted.append(models.trial_type)
    if absent := [name for name in wanted if not any(table.has(name) for table in tables)]:
        hint = nearest(absent[0], further.union(*(table.names for table in tables)))
        if not (hint.startswith("; the nearest") or models.trialwise):
            hint += "; if it is in tables of your own, name their folder as events"
        if absent[0] == "trial_type":
            hint = "; name the conditions' column as trial_type"
        raise ValueError(f"no events file has the column {quoted(absent[0])}{hint}")


def _require_known_events(tables: list[TextTable], kinds: set[str], models: StudyModels) -> None:
    labels = cache(lambda name: {cell for t in tables if t.has(name) for cell in t.labels(name)})
    named = (pair for model in models.values() for pair in model.regressors.items())
    for name, regressor in dict.fromkeys(named):
        of_it = f"of the regressor {quoted(name)}"
        for pattern in regressor.placement.trial_type:
            if not picks_any(pattern, kinds):
                hint = nearest(pattern, kinds)
                raise ValueError(f"no event has the trial type {quoted(pattern)} {of_it}{hint}")
        for column, among, besides, *_ in regressor.placement.where:
            known = labels(column) - {""}
            for patterns in (*among, *besides):
                if not any(picks_any(pattern, known) for pattern in patterns):
                    hint = _RANGES if patterns[0][:1] in [*"<>!="] else nearest(patterns[0], known)
                    raise ValueError(
                        f"no event has the {column} {quoted(patterns[0])} {of_it}{hint}"
                    )


def _require_known_names(
    tables: list[TextTable], further: set[str], models: StudyModels, averaged: list[str]
) -> None:
    """A name that no run of the study has is mistyped. ``further`` columns were not joined."""
    _require_known_columns(tables, further, models)
    typed = [table for table in tables if table.has(models.trial_type) or is_untyped(table, models)]
    together = [set(trial_types(table, models)) for table in typed]
    kinds = set[str]().union(*together) - {""}
    spellings: dict[str, str] = {}
    for table in typed:
        for kind in dict.fromkeys(trial_types(table, models)):
            other = spellings.setdefault(kind.casefold(), kind)
            if other != kind and not any({kind, other} <= in_run for in_run in together):
                raise ValueError(
                    f"{table.path} has the trial type {quoted(kind)}, but other runs have "
                    f"{quoted(other)}; spell them alike"
                )
    for name, model in models.items():
        for pattern in chain(*(model.conditions or {}).values()):
            if not picks_any(pattern, kinds):
                raise ValueError(
                    f"no event has the trial type {quoted(pattern)} of {_place(name, models)}"
                    + nearest(pattern, kinds)
                )
    _require_known_events(tables, kinds, models)
    _require_known_averages(averaged, kinds, models)


def _slip_for(kind: str, known: Collection[str]) -> str | None:
    """One that differs from this by a letter. Numbers tell types apart on purpose."""
    alike = [other for other in known if abs(len(other) - len(kind)) < 2 and other != kind]
    close = difflib.get_close_matches(kind, alike, 1, _NEAR)
    return close[0] if close and re.findall(r"\d+", kind) == re.findall(r"\d+", close[0]) else None


def note_spellings(runs: Mapping[str, list[str]], models: StudyModels) -> None:
    """``runs`` has the trial types of a subject's events, by the name of their file."""
    counts = Counter(kind for kinds in runs.values() for kind in kinds if kind)
    lists = [kinds for model in models.values() for kinds in (model.conditions or {}).values()]
    patterns = chain(*lists, *(placement.trial_type for placement in models.placements))
    named = {pattern for pattern in patterns if not re.search(r"[*?[]", pattern)}
    known = [*sorted(named), *(kind for kind, _ in counts.most_common())]
    usual = {spelling_key(kind): kind for kind in reversed(known)}
    frequent = [kind for kind in known if kind in named or counts[kind] >= _FREQUENT]
    found = []
    for name, kinds in runs.items():
        for kind in sorted(set(kinds) - named - {""}):
            other = usual[spelling_key(kind)]
            if other == kind and (near := _slip_for(kind, frequent)):
                # It is rare beside the other, or stands in its place throughout this run.
                replaces = near not in kinds and (near in named or counts[near] >= counts[kind])
                other = near if replaces or _FREQUENT * counts[kind] <= counts[near] else kind
            if other != kind:
                found.append(
                    f"{name}: the trial type {quoted(kind)} was kept apart from {quoted(other)}; "
                    "if they are one, spell them alike"
                )
    for text in found[:_MOST_NOTES]:
        note(text)


def require_known_names(
    runs: list[RunFiles], models: StudyModels, settings: SubjectSettings
) -> None:
    """Refuse a trial type, column or confound that the study file names and no run has.

    A file that cannot be read is left for its subject to fail on.
    """
    events: list[TextTable] = []
    unjoined: set[str] = set()
    confounds: set[str] = set()
    patterns = nuisance_patterns(settings) + models.confound_patterns(beside_designs=False)
    unseen = [pattern for pattern in patterns if not is_occasional(pattern)]
    for run in runs:
        with suppress(OSError, ValueError), muted():
            if models.needs_events:
                joined = events_table(run, models)
                events.append(joined.table)
                unjoined.update(joined.unused)
        with suppress(OSError, ValueError), muted():
            if unseen and (table := read_confounds(run, models, settings)):
                confounds.update(table.names)
                unseen = [pattern for pattern in unseen if not picks_any(pattern, table.names)]
    if events:
        _require_known_names(events, unjoined, models, settings.average or [])
    if confounds and unseen:
        hint = nearest(unseen[0], confounds)
        raise ValueError(f"no confounds table has a column {quoted(unseen[0])}{hint}")
