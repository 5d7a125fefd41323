"""Names that are mistyped: in the study file, or in a few cells of the events."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from functools import cache
from itertools import chain

from ..._arrays.messages import nearest, quoted
from .._readers.records import Records
from .._readers.regressors import picks_any
from .bases import Basis
from .config import Config
from .designs import regressor_columns
from .events import is_untyped, trial_types

# A trial type may be a slip for one that is this near, and this many times as frequent.
_NEAR, _FREQUENT = 0.75, 5
_MOST_NOTES = 8
_RANGES = '; nothing is evaluated, so write { above = 1 }, { below = 1 } or { not = "a" }'


def spelling_key(label: str) -> str:
    """What is left without case, width, spacing and stops. Signs count, as in CS+ and CS-."""
    folded = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"(?<=\w)[\s_-]+(?=[^\W\d])", "", folded.rstrip(".,;: ").strip("\"'"))


def _place(model: str, config: Config) -> str:
    is_crossed = any(
        model in names for levels in config.factors.values() for names in levels.values()
    )
    return f"the model {quoted(model)}" if is_crossed else f"[models.{model}]"


def _require_one_basis(name: str, kinds: set[str], config: Config) -> None:
    """A model without the column counts as 0, which is wrong if it has that response by another."""
    columns = {model: regressor_columns(config.models[model], kinds) for model in config.models}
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


def mixed_averages(config: Config) -> list[str]:
    """Notes on averaged regressors that are not the same in all models."""
    notes = []
    for name in config.first_level.average or ():
        found = (model.regressors.get(name) for model in config.models.values())
        if len({regressor._replace(basis=Basis()) for regressor in found if regressor}) > 1:
            notes.append(
                f"the models change {quoted(name)}, so its average mixes weights that may have "
                "different units"
            )
    return notes


def _require_known_averages(kinds: set[str], config: Config) -> None:
    for name in config.first_level.average or ():
        _require_one_basis(name, kinds, config)
    if config.designs:  # their columns are not known yet
        return
    each = (regressor_columns(model, kinds).values() for model in config.models.values())
    known = list(chain(*chain(*each)))
    for name in config.first_level.average or ():
        if name not in known:
            hint = nearest(name, known)
            raise ValueError(f"no model has the regressor {quoted(name)} to average{hint}")


def _require_known_columns(tables: list[Records], further: set[str], config: Config) -> None:
    wanted = [name for name in config.event_columns if name != config.trial_type]
    needs_types = any(model.conditions is None for model in config.models.values())
    if needs_types or config.trial_type != "trial_type":
        wanted.append(config.trial_type)
    if absent := [name for name in wanted if not any(table.has(name) for table in tables)]:
        hint = nearest(absent[0], further.union(*(table.names for table in tables)))
        if not (hint.startswith("; the nearest") or config.events):
            hint += "; if it is in tables of your own, name their folder as events"
        if absent[0] == "trial_type":
            hint = "; name the conditions' column as trial_type"
        raise ValueError(f"no events file has the column {quoted(absent[0])}{hint}")


def _require_known_events(tables: list[Records], kinds: set[str], config: Config) -> None:
    labels = cache(lambda name: {cell for t in tables if t.has(name) for cell in t.labels(name)})
    named = (pair for model in config.models.values() for pair in model.regressors.items())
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


def require_known_names(tables: list[Records], further: set[str], config: Config) -> None:
    """A name that no run of the study has is mistyped. ``further`` columns were not joined."""
    _require_known_columns(tables, further, config)
    typed = [table for table in tables if table.has(config.trial_type) or is_untyped(table, config)]
    together = [set(trial_types(table, config)) for table in typed]
    kinds = set[str]().union(*together) - {""}
    spellings: dict[str, str] = {}
    for table in typed:
        for kind in dict.fromkeys(trial_types(table, config)):
            other = spellings.setdefault(kind.casefold(), kind)
            if other != kind and not any({kind, other} <= in_run for in_run in together):
                raise ValueError(
                    f"{table.path} has the trial type {quoted(kind)}, but other runs have "
                    f"{quoted(other)}; spell them alike"
                )
    for name, model in config.models.items():
        for pattern in chain(*(model.conditions or {}).values()):
            if not picks_any(pattern, kinds):
                raise ValueError(
                    f"no event has the trial type {quoted(pattern)} of {_place(name, config)}"
                    + nearest(pattern, kinds)
                )
    _require_known_events(tables, kinds, config)
    _require_known_averages(kinds, config)


def _slip_for(kind: str, known: Collection[str]) -> str | None:
    """One that differs from this by a letter. Numbers tell types apart on purpose."""
    alike = [other for other in known if abs(len(other) - len(kind)) < 2 and other != kind]
    close = difflib.get_close_matches(kind, alike, 1, _NEAR)
    return close[0] if close and re.findall(r"\d+", kind) == re.findall(r"\d+", close[0]) else None


def note_spellings(runs: Mapping[str, list[str]], config: Config, notes: list[str]) -> None:
    """``runs`` has the trial types of a subject's events, by the name of their file."""
    counts = Counter(kind for kinds in runs.values() for kind in kinds if kind)
    lists = [
        kinds for model in config.models.values() for kinds in (model.conditions or {}).values()
    ]
    patterns = chain(*lists, *(placement.trial_type for placement in config.placements))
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
    notes += found[:_MOST_NOTES]
