"""A study's models, crossed from its factors or listed one by one, and their comparisons."""

import glob
import itertools
import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cache, partial
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, TypeVar, cast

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
from .keys import Toml, checked_table, texts
from .regressors import (
    BASIS_KEYS,
    REGRESSOR_KEYS,
    EventFilter,
    Placement,
    Regressor,
    RegressorDefinitions,
    ResponseBasis,
    basis_of,
    require_use_of_bins,
)

Centre: TypeAlias = Literal["subject", "run"]
_ENDINGS = ".tsv", ".csv", ".txt"
_Key = TypeVar("_Key", bound=Hashable)
_MODEL_KEYS: dict[str, KeyTypes] = {
    "conditions": (*TEXTS, dict),
    **dict.fromkeys(["modulators", "regressors", "confounds"], TEXTS),
    "design": (str,),
    "change": (dict,),
    **BASIS_KEYS,
}
_MOST_CROSSED = 256
_NEEDS_CONDITIONS = (
    'needs conditions: "each", a list of trial types, or a table such as { stimulus = "*" }; a '
    "model without any has conditions = []"
)
_MOST_COMPARISONS = 64


def _entities(path: Path, folder: Path) -> Entities:
    """Without a prefix, nilearn leaves the subject to the folder's name."""
    found: Entities = {}
    for name in path.relative_to(folder).parts[:-1]:
        found |= {key: label for key, label in entities_of(name).items() if key in RECORDING}
    return found | entities_of(path.name)


def table_folder(study_folder: Path, text: str, key: str, suffix: str) -> "TableFolder":
    """List the tables that a key names: by a folder, or by a pattern for names within one."""
    folder, pattern = Path(absolute(study_folder / expanded(text))), f"*{suffix}*"
    if not folder.is_dir() and (folder.is_file() or any(mark in folder.name for mark in "*?[")):
        folder, pattern = folder.parent, folder.name
    if not folder.is_dir():
        raise ValueError(f"{key} names {folder}, which is no folder")
    paths = (folder / name for name in sorted(glob.glob("**", root_dir=folder, recursive=True)))
    tables = [
        path
        for path in paths
        if path.suffix.lower() in _ENDINGS and suffix in path.name and matches(path.name, [pattern])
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
            + " or ".join(_ENDINGS)
        )
    return TableFolder(
        folder, tuple((path, tuple(_entities(path, folder).items())) for path in tables)
    )


class TableFolder(NamedTuple):
    """The user's tables at any depth of a folder, which belong to runs by their BIDS names."""

    folder: Path
    tables: tuple[tuple[Path, tuple[tuple[str, str], ...]], ...]  # with their entities

    def of_run(self, series_name: str) -> list[Path]:
        """Of the tables that apply to a run, those that say most about its recording."""
        entities = entities_of(series_name)
        ranks = {}
        for path, labels in self.tables:
            stated = [(key, label) for key, label in labels if key in RECORDING]
            in_space = dict(labels).get("space") in (None, entities.get("space"))
            if in_space and all(entities.get(key) == label for key, label in stated):
                ranks[path] = len(stated)
        return [path for path, rank in ranks.items() if rank == max(ranks.values())]


class Model(NamedTuple):
    conditions: dict[str, list[str]] | None  # each regressor's patterns; None for each trial type
    modulators: list[str]
    basis: ResponseBasis  # of those two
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
    def is_plain(self) -> bool:
        """Whether it has nothing but conditions and modulators."""
        return not (self.regressors or self.confounds or self.designs)

    @property
    def is_empty(self) -> bool:
        return self.is_plain and not self.has_conditions

    @property
    def task_key(self) -> Hashable:
        """Equal for models that differ in no more than their confounds, order and names."""
        patterns = frozenset(map(frozenset, (self.conditions or {}).values()))
        plain = self.conditions is None, patterns, frozenset(self.modulators), self.basis
        named = frozenset(self.regressors.values())
        return plain if self.has_conditions else None, named, frozenset(self.designs)

    @property
    def confounds_key(self) -> Hashable:
        """A ready-made design may bring confounds too."""
        return frozenset(self.confounds), frozenset(self.designs)

    def regressor_columns(self, trial_types: Collection[str]) -> dict[str, list[str]]:
        """The names of the columns of each of its conditions, modulators and named regressors."""
        names = sorted(trial_types) if self.conditions is None else list(self.conditions)
        names += [f"{name}_modulator" if name in names else name for name in self.modulators]
        bases = dict.fromkeys(names, self.basis)
        bases |= {name: regressor.basis for name, regressor in self.regressors.items()}
        return {name: [name + ending for ending in basis.endings] for name, basis in bases.items()}


class StudyModels(dict[str, Model]):
    """The models by name, and how all of them read the events.

    ``factors`` has the models of each level, ``trial_type`` names the events' column of
    conditions, and ``trialwise`` are the folders of further columns for the events.
    """

    def __init__(
        self,
        models: Mapping[str, Model],
        factors: dict[str, dict[str, list[str]]],
        trial_type: str,
        modulator_centre: Centre,
        trialwise: list[TableFolder],
    ) -> None:
        super().__init__(models)
        self.factors = factors
        self.trial_type = trial_type
        self.modulator_centre = modulator_centre
        self.trialwise = trialwise

    def _alike(self, key: Callable[[Model], Hashable]) -> list[list[str]]:
        """The models' names, in sets of an equal key."""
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
        return next((name for name, model in self.items() if model.is_empty), None)

    @property
    def regressors(self) -> list[Regressor]:
        """The distinct named regressors, as the models have them."""
        named = (regressor for model in self.values() for regressor in model.regressors.values())
        return list(dict.fromkeys(named))

    @property
    def placements(self) -> list[Placement]:
        return list(dict.fromkeys(regressor.placement for regressor in self.regressors))

    @property
    def filters(self) -> list[EventFilter]:
        return [entry for placement in self.placements for entry in placement.where]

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
    def number_columns(self) -> list[str]:
        """The columns of the events that the models read as numbers."""
        times = [name for placement in self.placements for name in placement.time_columns]
        bounded = [entry.column for entry in self.filters if entry.is_numeric]
        return list(dict.fromkeys([*self.modulators, "onset", "duration", *times, *bounded]))

    @property
    def event_columns(self) -> list[str]:
        """All columns of the events that the models read."""
        labels = [entry.column for entry in self.filters]
        return list(dict.fromkeys([*self.number_columns, *labels, self.trial_type]))

    def confound_patterns(self, *, beside_designs: bool) -> list[str]:
        """The models' own. Those ``beside_designs`` may be met by a ready-made design instead."""
        models = (model for model in self.values() if beside_designs or not model.designs)
        return list(dict.fromkeys(pattern for model in models for pattern in model.confounds))


class _ModelKeys(NamedTuple):
    """A table that says something of a model."""

    place: str
    keys: Toml


def _agreed(parts: Sequence[_ModelKeys], entries: Callable[[Toml], Mapping[_Key, object]]) -> Toml:
    """The entries of all parts. ``[common]`` gives defaults, but levels must not contradict."""
    values: Toml = {}
    places: dict[_Key, str] = {}
    for place, keys in parts:
        for key, value in entries(keys).items():
            if places.get(key, "[common]") != "[common]" and values[str(key)] != value:
                raise ValueError(f"{places[key]} and {place} both set {key}; leave it to one")
            values[str(key)], places[key] = value, place
    return values


def _joined(parts: Sequence[_ModelKeys], key: str) -> list[str]:
    items = (item for part in parts for item in texts(part.keys.get(key, []), key))
    return list(dict.fromkeys(items))


def _stated_conditions(keys: Toml) -> dict[str, list[str]]:
    given = keys.get("conditions", {})
    if isinstance(given, str):
        return {}
    if isinstance(given, list):
        given = {kind: kind for kind in texts(given, "conditions")}
    return {name: list(map(composed, texts(given[name], name))) for name in given}


def _conditions(parts: Sequence[_ModelKeys]) -> dict[str, list[str]] | None:
    merged = _agreed(parts, _stated_conditions)
    each = next((part for part in parts if part.keys.get("conditions") == "each"), None)
    if each and merged:
        raise ValueError(
            f'{each.place} has conditions = "each", to which no other conditions can be added; '
            "name those in [regressors]"
        )
    return None if each else merged


def _changes(parts: Sequence[_ModelKeys]) -> dict[str, Toml]:
    def stated(name: str, keys: Toml) -> Toml:
        return keys.get("change", {}).get(name, {})

    names = {name for part in parts for name in part.keys.get("change", {})}
    return {name: _agreed(parts, partial(stated, name)) for name in names}


class _ModelBuilder:
    def __init__(self, table: Toml, folder: Path) -> None:
        self._regressors = RegressorDefinitions(table.get("regressors", {}))
        self._table_folder = cache(partial(table_folder, folder, key="design", suffix="design"))

    def part(self, keys: object, place: str) -> _ModelKeys:
        table = checked_table(keys, _MODEL_KEYS, place)
        if isinstance(table.get("conditions"), str) and table["conditions"] != "each":
            raise ValueError(f"{place} {_NEEDS_CONDITIONS}")
        for name in [*texts(table.get("regressors", []), "regressors"), *table.get("change", {})]:
            self._regressors.require_known(name, place)
        for name, change in table.get("change", {}).items():
            checked_table(change, REGRESSOR_KEYS, f"change.{name} of {place}")
        return _ModelKeys(place, table)

    def model(self, parts: Sequence[_ModelKeys]) -> Model:
        stated = _agreed(parts, lambda keys: {key: keys[key] for key in BASIS_KEYS if key in keys})
        last = next((part for part in reversed(parts) if "hrf" in part.keys), parts[-1])
        basis, changes = basis_of(stated, last.place), _changes(parts)
        named = _joined(parts, "regressors")
        return Model(
            conditions=_conditions(parts),
            modulators=_joined(parts, "modulators"),
            basis=basis,
            regressors={name: self._regressors.resolved(name, basis, changes) for name in named},
            confounds=_joined(parts, "confounds"),
            designs=list(map(self._table_folder, _joined(parts, "design"))),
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


def _crossed(
    table: Toml, builder: _ModelBuilder
) -> tuple[dict[str, Model], dict[str, dict[str, list[str]]]]:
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
    members = {factor: {level: list[str]() for level in factors[factor]} for factor in factors}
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


def read_models(table: Toml, folder: Path) -> StudyModels:
    """The models of a whole study file, which lies in ``folder``."""
    builder = _ModelBuilder(table, folder)
    models, factors = _crossed(table, builder) if table.get("factors") else ({}, {})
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
    centre = choice(
        table.get("modulator_centre", "subject"), "modulator_centre", ("subject", "run")
    )
    trialwise = [
        table_folder(folder, text, "events", "events")
        for text in texts(table.get("events", []), "events")
    ]
    trial_type = table.get("trial_type", "trial_type")
    return StudyModels(models, factors, trial_type, cast(Centre, centre), trialwise)


class Comparison(NamedTuple):
    models: list[str]  # in the study's order, unless they are compared one by one
    families: Mapping[str, Sequence[str]] | None

    @property
    def members(self) -> Mapping[str, Sequence[str]]:
        """The models of each of the compared."""
        return self.families or {name: [name] for name in self.models}

    def differs_in(self, key: Callable[[Model], Hashable], models: Mapping[str, Model]) -> bool:
        sides = ([models[name] for name in names] for names in self.members.values())
        return len({frozenset(map(key, side)) for side in sides}) > 1

    def differs_in_confounds(self, models: Mapping[str, Model]) -> bool:
        return self.differs_in(attrgetter("confounds_key"), models)

    def is_of_confounds(self, models: Mapping[str, Model]) -> bool:
        """Whether the compared differ in those alone."""
        return self.differs_in_confounds(models) and not self.differs_in(
            attrgetter("task_key"), models
        )


def picked_models(patterns: object, key: str, models: Collection[str]) -> list[str]:
    """A model's own name picks it alone, even if it has brackets."""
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


def _of_families(families: dict[str, list[str]], models: Collection[str]) -> Comparison:
    members = set(chain(*families.values()))
    return Comparison([name for name in models if name in members], families)


def _require_apart(families: dict[str, list[str]]) -> None:
    homes: dict[str, str] = {}
    for family, members in families.items():
        if not members:
            raise ValueError(f"the family {quoted(family)} has no models")
        for model in members:
            if homes.setdefault(model, family) != family:
                raise ValueError(
                    f"{quoted(model)} is in the families {quoted(homes[model])} and "
                    f"{quoted(family)}, but can be in one only"
                )


def _named_comparison(keys: Toml, models: Collection[str]) -> Comparison:
    if len(keys) != 1:
        raise ValueError("it needs either models or families")
    if "models" in keys:
        picked = picked_models(keys["models"], "models", models)
        comparison = Comparison(list(dict.fromkeys(picked)), None)
    else:
        families = {
            family: list(dict.fromkeys(picked_models(patterns, family, models)))
            for family, patterns in keys["families"].items()
        }
        require_file_names(families, "family", "_alpha")
        _require_apart(families)
        comparison = _of_families(families, models)
    if len(comparison.members) < 2:
        raise ValueError("it needs at least 2 models or families")
    return comparison


def read_comparisons(table: Toml, models: StudyModels) -> dict[str, Comparison]:
    """One comparison for each factor, and those that the table ``[comparisons]`` names."""
    if len(table) > _MOST_COMPARISONS:
        raise ValueError(f"there are {len(table):,} comparisons; the limit is {_MOST_COMPARISONS}")
    found = {name: _of_families(levels, models) for name, levels in models.factors.items()}
    for name, keys in table.items():
        place = f"[comparisons.{name}]"
        if name in found:
            raise ValueError(f"{place} has the name of a factor, which is compared anyway")
        checked = checked_table(keys, {"models": TEXTS, "families": (dict,)}, place)
        with about(place):
            found[name] = _named_comparison(checked, models)
    require_file_names(found, "factor or comparison")
    return found
