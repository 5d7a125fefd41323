"""A study's models, crossed from its factors or listed one by one, and their comparisons."""

import copy
import glob
import itertools
import math
import os
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, get_args

from ..._arrays.checks import choice, is_feat
from ..._arrays.messages import nearest, quoted
from ..._options import about
from ..._paths import absolute, expanded
from .._names import (
    MAP_ENDING,
    RECORDING,
    Entities,
    composed,
    entities_of,
    matches,
    require_file_names,
)
from .._settings import TEXTS, KeyTypes
from .grids import Grid, grid_points
from .keys import Toml, checked_table, given_keys, texts
from .regressors import (
    BASIS_KEYS,
    REGRESSOR_KEYS,
    Placement,
    Regressor,
    RegressorDefinitions,
    ResponseBasis,
    basis_of,
    require_use_of_bins,
)

# Whether a modulator is centred over all of a subject's runs, or within each.
Centre: TypeAlias = Literal["subject", "run"]
# The models of each level of each factor.
_Factors: TypeAlias = dict[str, dict[str, list[str]]]

_MODEL_KEYS: dict[str, KeyTypes] = {
    "conditions": (*TEXTS, dict),
    **dict.fromkeys(["modulators", "regressors", "confounds"], TEXTS),
    "design": (str,),
    "change": (dict,),
    **BASIS_KEYS,
}
_NEEDS_CONDITIONS = (
    'needs conditions: "each", a list of trial types, or a table such as { stimulus = "*" }; a '
    "model without any has conditions = []"
)
_TABLE_ENDINGS = ".tsv", ".csv", ".txt"
_MOST_CROSSED = 256
_MOST_COMPARISONS = 64


class _ListedTable(NamedTuple):
    subject: str  # its label, or empty if the table is for all subjects
    name: str  # within the folder
    entities: tuple[tuple[str, str], ...]


class TableFolder(NamedTuple):
    """The user's tables at any depth of a folder, which belong to runs by their BIDS names."""

    folder: Path
    tables: tuple[_ListedTable, ...]  # sorted

    def _of_subject(self, label: str) -> tuple[_ListedTable, ...]:
        first = bisect_left(self.tables, label, key=attrgetter("subject"))
        return self.tables[first : bisect_right(self.tables, label, key=attrgetter("subject"))]

    def of_run(self, series_name: str) -> list[Path]:
        """Of the tables that apply to a run, return those whose names are most specific."""
        entities = entities_of(series_name)
        counts = {}
        for _, name, labels in self._of_subject("") + self._of_subject(entities.get("sub", "")):
            stated = {(key, label) for key, label in labels if key in RECORDING}
            in_space = dict(labels).get("space") in (None, entities.get("space"))
            if in_space and stated <= entities.items():
                counts[name] = len(stated)
        most = max(counts.values(), default=0)
        return [self.folder / name for name in sorted(counts) if counts[name] == most]


def _table(name: str) -> _ListedTable:
    """Read the entities in a table's name, and in its folders', where nilearn may leave some."""
    *folders, file = Path(name).parts
    found: Entities = {}
    for folder in folders:
        found |= {key: label for key, label in entities_of(folder).items() if key in RECORDING}
    found |= entities_of(file)
    return _ListedTable(found.get("sub", ""), name, tuple(found.items()))


def _names_within(folder: Path, subjects: Collection[str] | None) -> Iterator[str]:
    """All that lies in a folder at any depth, but what is named for others than ``subjects``."""
    for name in glob.glob("*", root_dir=folder):
        label = entities_of(name).get("sub")
        if subjects is None or label is None or f"sub-{label}" in subjects:
            yield name
            yield from (os.path.join(name, part) for part in _names_within(folder / name, subjects))


def table_folder(
    study_folder: Path, text: str, key: str, suffix: str, subjects: Collection[str] | None = None
) -> TableFolder:
    """List the tables that a key names: by a folder, or by a pattern for names within one.

    With ``subjects``, such as ``sub-01``, those of all others are left out.
    """
    folder = Path(absolute(study_folder / expanded(text)))
    pattern = f"*{suffix}*"
    if not folder.is_dir() and (folder.is_file() or any(mark in folder.name for mark in "*?[")):
        folder, pattern = folder.parent, folder.name
    if not folder.is_dir():
        raise ValueError(f"{key} names {folder}, which is no folder")
    tables = [
        _table(str(path))
        for path in map(Path, _names_within(folder, subjects))
        if path.suffix.lower() in _TABLE_ENDINGS
        and suffix in path.name
        and matches(path.name, [pattern])
    ]
    if not tables and is_feat(str(folder)):
        raise ValueError(
            f"{key} names the FEAT folder {folder}; pass its design.mat to fastbms cvlme, or save "
            f"each run's as a table such as sub-01_task-x_run-1_{suffix}.tsv"
        )
    if not tables:
        raise ValueError(
            f"{key} names {folder / pattern}, but there are no tables such as "
            f"sub-01_task-x_run-1_{suffix}.tsv; their names must have {suffix!r}, and end in "
            + " or ".join(_TABLE_ENDINGS)
        )
    return TableFolder(folder, tuple(sorted(tables)))


# `table_folder` for one study: it takes a key's text, the key, and the tables' suffix.
_TableFinder: TypeAlias = Callable[[str, str, str], TableFolder]


class Model(NamedTuple):
    conditions: dict[str, list[str]] | None  # each regressor's patterns; None for each trial type
    modulators: list[str]
    basis: ResponseBasis  # of the conditions and modulators
    regressors: dict[str, Regressor]
    confounds: list[str]  # patterns
    designs: list[TableFolder]

    @property
    def has_conditions(self) -> bool:
        """Whether it uses events as their own rows time them."""
        return self.conditions != {} or bool(self.modulators)

    @property
    def uses_events(self) -> bool:
        return self.has_conditions or bool(self.regressors)

    @property
    def grids(self) -> list[Grid]:
        """Those of its regressors. With any, it is a family."""
        return [grid for regressor in self.regressors.values() for grid in regressor.grids]

    @property
    def is_plain(self) -> bool:
        """Whether it has nothing but conditions and modulators."""
        return not (self.regressors or self.confounds or self.designs)

    @property
    def task_key(self) -> Hashable:
        """Equal for models that differ in no more than their confounds, order and names."""
        patterns = frozenset(map(frozenset, (self.conditions or {}).values()))
        conditions = self.conditions is None, patterns, frozenset(self.modulators), self.basis
        named = frozenset(self.regressors.values())
        return conditions if self.has_conditions else None, named, frozenset(self.designs)

    @property
    def confounds_key(self) -> Hashable:
        """Equal for models with the same own confounds, which a ready-made design may bring too."""
        return frozenset(self.confounds), frozenset(self.designs)

    def regressor_columns(self, trial_types: Collection[str]) -> dict[str, list[str]]:
        """The names of the columns of each of its conditions, modulators and named regressors."""
        names = sorted(trial_types) if self.conditions is None else list(self.conditions)
        names += [f"{name}_modulator" if name in names else name for name in self.modulators]
        bases = dict.fromkeys(names, self.basis)
        bases |= {name: regressor.basis for name, regressor in self.regressors.items()}
        return {name: [name + ending for ending in basis.endings] for name, basis in bases.items()}


class StudyModels(dict[str, Model]):
    """The models by name, and the study's keys on how all of them read the events."""

    def __init__(
        self, models: dict[str, Model], factors: _Factors, table: Toml, find: _TableFinder
    ) -> None:
        super().__init__(models)
        self.factors = factors
        self.trial_type: str = table.get("trial_type", "trial_type")  # a column of the events
        self.modulator_centre: Centre = table.get("modulator_centre", "subject")
        choice(self.modulator_centre, "modulator_centre", get_args(Centre))
        # The folders of tables that add columns to the events.
        events = texts(table.get("events", []), "events")
        self.trialwise = [find(text, "events", "events") for text in events]

    @property
    def grids(self) -> list[Grid]:
        return list(dict.fromkeys(grid for model in self.values() for grid in model.grids))

    def with_columns(self, known: Collection[str]) -> "StudyModels":
        """Return these models with their grids' patterns resolved among the events' columns."""
        grids = {grid: grid.resolved(known) for grid in self.grids}
        models = copy.copy(self)
        for name, model in self.items():
            regressors = {
                key: regressor._replace(grids=tuple(grids[grid] for grid in regressor.grids))
                for key, regressor in model.regressors.items()
            }
            models[name] = model._replace(regressors=regressors)
            with about(f"model {quoted(name)}"):
                grid_points(models[name].grids)  # which refuses grids that do not go together
        return models

    def _alike(self, key: Callable[[Model], Hashable]) -> list[list[str]]:
        """Group the models' names by the value of a key."""
        sets: dict[Hashable, list[str]] = {}
        for name, model in self.items():
            sets.setdefault(key(model), []).append(name)
        return list(sets.values())

    @property
    def confound_sets(self) -> list[list[str]]:
        """The models that share their own confounds, and so a baseline."""
        return self._alike(lambda model: model.confounds_key)

    @property
    def same_models(self) -> list[list[str]]:
        """The sets of models that the study file gives one design."""
        sets = self._alike(lambda model: (model.task_key, model.confounds_key))
        return [names for names in sets if len(names) > 1]

    @property
    def have_confounds(self) -> bool:
        """Whether any may have confounds of its own, as a ready-made design can."""
        return any(model.confounds or model.designs for model in self.values())

    @property
    def baseline(self) -> str | None:
        """The user's own model without regressors, if it can serve as the baseline."""
        # Beside factors or models' own confounds, no single model is the nuisance alone.
        if self.factors or self.have_confounds:
            return None
        empty = (name for name, model in self.items() if model.is_plain and not model.uses_events)
        return next(empty, None)

    @property
    def regressors(self) -> list[Regressor]:
        """The distinct named regressors, as the models and their members have them."""
        named = (regressor for model in self.values() for regressor in model.regressors.values())
        versions = (regressor.all_versions for regressor in dict.fromkeys(named))
        return list(dict.fromkeys(itertools.chain(*versions)))

    @property
    def placements(self) -> list[Placement]:
        return list(dict.fromkeys(regressor.placement for regressor in self.regressors))

    @property
    def designs(self) -> list[TableFolder]:
        """The distinct folders of ready-made designs."""
        return list(dict.fromkeys(folder for model in self.values() for folder in model.designs))

    @property
    def needs_events(self) -> bool:
        return any(model.uses_events for model in self.values())

    @property
    def modulators(self) -> list[str]:
        plain = [name for model in self.values() for name in model.modulators]
        named = [regressor.modulator for regressor in self.regressors if regressor.modulator]
        return list(dict.fromkeys(plain + named))

    @property
    def scales(self) -> dict[str, str]:
        """For each column of a modulated regressor, what scales it, as in ``log(gain)``."""
        scales: dict[str, set[str]] = {}
        for model in self.values():
            found = {name: regressor.scale for name, regressor in model.regressors.items()}
            for name in model.modulators:
                found[f"{name}_modulator" if name in (model.conditions or ()) else name] = name
            for name, columns in model.regressor_columns(()).items():
                for column in columns:
                    scales.setdefault(column, set()).add(found.get(name, ""))
        return {
            column: versions.pop() if len(versions) == 1 else "the regressor"
            for column, versions in scales.items()
        }

    @property
    def number_columns(self) -> list[str]:
        """The columns of the events that the models read as numbers."""
        times = [name for placement in self.placements for name in placement.time_columns]
        filters = [entry for placement in self.placements for entry in placement.where]
        bounded = [entry.column for entry in filters if (entry.above, entry.below) != (None, None)]
        return list(dict.fromkeys([*self.modulators, "onset", "duration", *times, *bounded]))

    @property
    def event_columns(self) -> list[str]:
        """All columns of the events that the models read."""
        labels = [entry.column for placement in self.placements for entry in placement.where]
        return list(dict.fromkeys([*self.number_columns, *labels, self.trial_type]))

    def have_condition_for(self, trial_type: str) -> bool:
        """Whether any model's conditions or modulators take the events of this trial type."""
        for model in self.values():
            if model.conditions is None or (model.modulators and not model.conditions):
                return True
            if any(matches(trial_type, patterns) for patterns in model.conditions.values()):
                return True
        return False

    def confound_patterns(self, *, beside_designs: bool) -> list[str]:
        """The patterns of the models' own confounds.

        Models with a ready-made design, which may hold those columns, count if ``beside_designs``.
        """
        models = (model for model in self.values() if beside_designs or not model.designs)
        return list(dict.fromkeys(pattern for model in models for pattern in model.confounds))


class _ModelPart(NamedTuple):
    """One of the tables that define a model: its own, or ``[common]`` and its factors' levels."""

    place: str
    keys: Toml


def _merged(stated: Iterable[tuple[str, Toml]]) -> Toml:
    """Merge what each place states. Levels may override ``[common]``, but not each other."""
    values: Toml = {}
    places: dict[str, str] = {}
    for place, entries in stated:
        for key, value in entries.items():
            if key in places and places[key] != "[common]" and values[key] != value:
                raise ValueError(f"{places[key]} and {place} both set {key}; leave it to one")
            values[key] = value
            places[key] = place
    return values


def _listed_by_any(parts: Sequence[_ModelPart], key: str) -> list[str]:
    items = (item for part in parts for item in texts(part.keys.get(key, []), key))
    return list(dict.fromkeys(items))


def _stated_conditions(keys: Toml) -> dict[str, list[str]]:
    """Return each condition's patterns for trial types. ``"each"`` names no condition."""
    given = keys.get("conditions", {})
    if isinstance(given, str):
        return {}
    if isinstance(given, list):
        given = {trial_type: trial_type for trial_type in texts(given, "conditions")}
    return {name: list(map(composed, texts(given[name], name))) for name in given}


def _conditions(parts: Sequence[_ModelPart]) -> dict[str, list[str]] | None:
    """Merge the parts' conditions. Return None if there is to be one for each trial type."""
    merged = _merged((place, _stated_conditions(keys)) for place, keys in parts)
    each = [place for place, keys in parts if keys.get("conditions") == "each"]
    if each and merged:
        raise ValueError(
            f'{each[0]} has conditions = "each", to which no other conditions can be added; '
            "name those in [regressors]"
        )
    return None if each else merged


def _changes(parts: Sequence[_ModelPart]) -> dict[str, Toml]:
    """Merge the keys that the parts change in each named regressor."""
    stated: dict[str, list[tuple[str, Toml]]] = {}
    for place, keys in parts:
        for name, change in keys.get("change", {}).items():
            stated.setdefault(name, []).append((place, change))
    return {name: _merged(changes) for name, changes in stated.items()}


class _ModelBuilder:
    """Checks the parts of models, and merges them with the regressors and designs they name."""

    def __init__(self, table: Toml, find: _TableFinder) -> None:
        self._regressors = RegressorDefinitions(table.get("regressors", {}))
        self._table_folder = cache(lambda text: find(text, "design", "design"))

    def part(self, keys: object, place: str) -> _ModelPart:
        table = checked_table(keys, _MODEL_KEYS, place)
        if isinstance(table.get("conditions"), str) and table["conditions"] != "each":
            raise ValueError(f"{place} {_NEEDS_CONDITIONS}")
        for name in [*texts(table.get("regressors", []), "regressors"), *table.get("change", {})]:
            self._regressors.require_known(name, place)
        for name, change in table.get("change", {}).items():
            checked_table(change, REGRESSOR_KEYS, f"change.{name} of {place}")
        return _ModelPart(place, table)

    def model(self, parts: Sequence[_ModelPart]) -> Model:
        basis_keys = _merged((place, given_keys(keys, BASIS_KEYS)) for place, keys in parts)
        last = next((part for part in reversed(parts) if "hrf" in part.keys), parts[-1])
        basis = basis_of(basis_keys, last.place)
        changes = _changes(parts)
        named = _listed_by_any(parts, "regressors")
        return Model(
            conditions=_conditions(parts),
            modulators=_listed_by_any(parts, "modulators"),
            basis=basis,
            regressors={name: self._regressors.resolved(name, basis, changes) for name in named},
            confounds=_listed_by_any(parts, "confounds"),
            designs=list(map(self._table_folder, _listed_by_any(parts, "design"))),
        )


def _require_crossable(factors: Toml) -> None:
    for factor, levels in factors.items():
        if not isinstance(levels, dict) or len(levels) < 2:
            raise ValueError(
                f"[factors.{factor}] must be a table of at least 2 levels, as in none = {{}}"
            )
    if math.prod(map(len, factors.values())) > _MOST_CROSSED:
        raise ValueError(
            f"the factors cross into more than the limit of {_MOST_CROSSED} models; settle some "
            "of them in a study of their own"
        )
    for levels in factors.values():
        require_file_names(levels, "level", "_alpha")


def _crossed_models(table: Toml, builder: _ModelBuilder) -> tuple[dict[str, Model], _Factors]:
    """A model for each combination of the factors' levels, and the models of each level."""
    factors = table["factors"]
    _require_crossable(factors)
    common = builder.part(table.get("common", {}), "[common]")
    parts = {
        (factor, level): builder.part(keys, f"[factors.{factor}.{level}]")
        for factor, levels in factors.items()
        for level, keys in levels.items()
    }
    models: dict[str, Model] = {}
    members: _Factors = {factor: {level: [] for level in factors[factor]} for factor in factors}
    for levels in itertools.product(*factors.values()):
        name = "+".join(levels)
        if name in models:
            raise ValueError(f"two combinations of levels are named {quoted(name)}; rename one")
        chosen = list(zip(factors, levels, strict=True))
        models[name] = builder.model([common, *(parts[pair] for pair in chosen)])
        for factor, level in chosen:
            members[factor][level].append(name)
    require_use_of_bins(common.keys, [model.basis for model in models.values()], "[common]")
    for (factor, level), part in parts.items():
        bases = [models[name].basis for name in members[factor][level]]
        require_use_of_bins(part.keys, bases, part.place)
    return models, members


def read_models(table: Toml, folder: Path, subjects: Collection[str] | None = None) -> StudyModels:
    """The models of a study file that lies in ``folder``, with the tables of these ``subjects``."""
    find = partial(table_folder, folder, subjects=subjects)
    builder = _ModelBuilder(table, find)
    models, factors = _crossed_models(table, builder) if table.get("factors") else ({}, {})
    if "common" in table and not factors:
        raise ValueError("[common] is for the models of [factors], but there are none")
    for name, keys in table.get("models", {}).items():
        if not isinstance(keys, dict):
            raise ValueError(f"the model {quoted(name)} must be a table, as in [models.NAME]")
        part = builder.part(keys, f"[models.{name}]")
        if not keys.keys() & {"conditions", "regressors", "design", "confounds"}:
            raise ValueError(f"{part.place} {_NEEDS_CONDITIONS}. Or give it regressors or a design")
        if name in models:
            raise ValueError(f"the factors already make a model {quoted(name)}; rename the other")
        models[name] = builder.model([part])
        require_use_of_bins(keys, [models[name].basis], part.place)
        if {"hrf", "design"} <= keys.keys() and not models[name].uses_events:
            raise ValueError(f"{part.place} has an hrf, but ready-made designs are not convolved")
    require_file_names(models, "model", MAP_ENDING)
    if len(models) < 2:
        raise ValueError("a study needs at least 2 models")
    return StudyModels(models, factors, table, find)


class Comparison(NamedTuple):
    models: list[str]  # in the study's order, unless they are compared one by one
    families: Mapping[str, Sequence[str]] | None

    @property
    def members(self) -> Mapping[str, Sequence[str]]:
        """The models on each side of the comparison: a family's, or a single one."""
        return self.families or {name: [name] for name in self.models}

    def _differs_in(self, keys: Mapping[str, Hashable]) -> bool:
        """Whether the compared models or families differ in the keys that their models have."""
        sides = {frozenset(keys[name] for name in names) for names in self.members.values()}
        return len(sides) > 1

    def differs_in_confounds(self, models: Mapping[str, Model]) -> bool:
        return self._differs_in({name: models[name].confounds_key for name in self.models})

    def is_of_confounds(self, models: Mapping[str, Model]) -> bool:
        """Whether the compared models or families differ in their confounds alone."""
        tasks = {name: models[name].task_key for name in self.models}
        return self.differs_in_confounds(models) and not self._differs_in(tasks)


def picked_models(patterns: object, key: str, models: Collection[str]) -> list[str]:
    """Return the models that match. A model's exact name picks it alone, even with brackets."""
    picked = []
    for pattern in texts(patterns, key):
        if pattern in models:
            picked.append(pattern)
        elif found := [name for name in models if matches(name, [pattern])]:
            picked += [name for name in found if name not in picked]
        else:
            hint = nearest(pattern, models)
            if any(pattern in name.split("+") for name in models):
                hint = '; pick the models of a level by a pattern, such as "a+*", "*+b+*" or "*+c"'
            raise ValueError(f"{quoted(pattern)} is not a model{hint}")
    return picked


def _family_comparison(families: dict[str, list[str]], models: Collection[str]) -> Comparison:
    members = set(itertools.chain(*families.values()))
    return Comparison([name for name in models if name in members], families)


def _named_comparison(keys: Toml, models: Collection[str]) -> Comparison:
    """Read one table of ``[comparisons]``. Its families must not share a model."""
    if len(keys) != 1:
        raise ValueError("it needs either models or families")
    if "models" in keys:
        picked = picked_models(keys["models"], "models", models)
        return Comparison(list(dict.fromkeys(picked)), None)
    families = {
        family: list(dict.fromkeys(picked_models(patterns, family, models)))
        for family, patterns in keys["families"].items()
    }
    require_file_names(families, "family", "_alpha")
    family_of: dict[str, str] = {}
    for family, members in families.items():
        if not members:
            raise ValueError(f"the family {quoted(family)} has no models")
        for model in members:
            if family_of.setdefault(model, family) != family:
                raise ValueError(
                    f"{quoted(model)} is in the families {quoted(family_of[model])} and "
                    f"{quoted(family)}, but can be in one only"
                )
    return _family_comparison(families, models)


def read_comparisons(table: Toml, models: StudyModels) -> dict[str, Comparison]:
    """One comparison for each factor, and those that the table ``[comparisons]`` names."""
    if len(table) > _MOST_COMPARISONS:
        raise ValueError(f"there are {len(table):,} comparisons; the limit is {_MOST_COMPARISONS}")
    found = {name: _family_comparison(levels, models) for name, levels in models.factors.items()}
    for name, keys in table.items():
        place = f"[comparisons.{name}]"
        if name in found:
            raise ValueError(f"{place} has the name of a factor, which is compared anyway")
        checked = checked_table(keys, {"models": TEXTS, "families": (dict,)}, place)
        with about(place):
            found[name] = _named_comparison(checked, models)
            if len(found[name].members) < 2:
                raise ValueError("it needs at least 2 models or families")
    require_file_names(found, "factor or comparison")
    return found
