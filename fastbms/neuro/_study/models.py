"""A study's models: those that its factors cross into, and those that it lists."""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..._arrays.messages import quoted
from .._outputs.names import MAP_ENDING, require_file_names
from .._outputs.records import Record
from .._readers.records import composed
from .._settings import TEXTS, Kinds
from .bases import BASIS_KEYS, Basis, basis_of, require_use_of_bins
from .companions import Shelf, shelf_of
from .keys import checked_table, texts
from .regressors import REGRESSOR_KEYS, Regressor, Regressors

_Key = TypeVar("_Key", bound=Hashable)
_MODEL_KEYS: dict[str, Kinds] = {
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


class Model(NamedTuple):
    conditions: dict[str, list[str]] | None  # each regressor's patterns; None for each trial type
    modulators: list[str]
    basis: Basis  # of those two
    regressors: dict[str, Regressor]
    confounds: list[str]  # patterns
    designs: list[Shelf]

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


class Space(NamedTuple):
    models: dict[str, Model]
    factors: dict[str, dict[str, list[str]]]  # the models of each level


class _Part(NamedTuple):
    """A table that says something of a model."""

    place: str
    keys: Record


def _agreed(parts: Sequence[_Part], entries: Callable[[Record], Mapping[_Key, object]]) -> Record:
    """The entries of all parts. ``[common]`` gives defaults, but levels must not contradict."""
    values: Record = {}
    places: dict[_Key, str] = {}
    for place, keys in parts:
        for key, value in entries(keys).items():
            if places.get(key, "[common]") != "[common]" and values[str(key)] != value:
                raise ValueError(f"{places[key]} and {place} both set {key}; leave it to one")
            values[str(key)], places[key] = value, place
    return values


def _joined(parts: Sequence[_Part], key: str) -> list[str]:
    items = (item for part in parts for item in texts(part.keys.get(key, []), key))
    return list(dict.fromkeys(items))


def _stated_conditions(keys: Record) -> dict[str, list[str]]:
    given = keys.get("conditions", {})
    if isinstance(given, str):
        return {}
    if isinstance(given, list):
        given = {kind: kind for kind in texts(given, "conditions")}
    return {name: list(map(composed, texts(given[name], name))) for name in given}


def _conditions(parts: Sequence[_Part]) -> dict[str, list[str]] | None:
    merged = _agreed(parts, _stated_conditions)
    each = next((part for part in parts if part.keys.get("conditions") == "each"), None)
    if each and merged:
        raise ValueError(
            f'{each.place} has conditions = "each", to which no other conditions can be added; '
            "name those in [regressors]"
        )
    return None if each else merged


def _changes(parts: Sequence[_Part]) -> dict[str, Record]:
    def stated(name: str, keys: Record) -> Record:
        return keys.get("change", {}).get(name, {})

    names = {name for part in parts for name in part.keys.get("change", {})}
    return {name: _agreed(parts, partial(stated, name)) for name in names}


class _Builder:
    def __init__(self, table: Record, folder: Path) -> None:
        self._regressors = Regressors(table.get("regressors", {}))
        self._shelf = cache(partial(shelf_of, folder, key="design", suffix="design"))

    def part(self, keys: object, place: str) -> _Part:
        table = checked_table(keys, _MODEL_KEYS, place)
        if isinstance(table.get("conditions"), str) and table["conditions"] != "each":
            raise ValueError(f"{place} {_NEEDS_CONDITIONS}")
        for name in [*texts(table.get("regressors", []), "regressors"), *table.get("change", {})]:
            self._regressors.require_known(name, place)
        for name, change in table.get("change", {}).items():
            checked_table(change, REGRESSOR_KEYS, f"change.{name} of {place}")
        return _Part(place, table)

    def model(self, parts: Sequence[_Part]) -> Model:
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
            designs=list(map(self._shelf, _joined(parts, "design"))),
        )


def _require_crossable(factors: Record) -> None:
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


def _crossed(table: Record, builder: _Builder) -> Space:
    factors = table["factors"]
    _require_crossable(factors)
    common = builder.part(table.get("common", {}), "[common]")
    parts = {
        (factor, level): builder.part(keys, f"[factors.{factor}.{level}]")
        for factor, levels in factors.items()
        for level, keys in levels.items()
    }
    space = Space({}, {factor: {level: [] for level in factors[factor]} for factor in factors})
    for levels in itertools.product(*factors.values()):
        name, chosen = "+".join(levels), list(zip(factors, levels, strict=True))
        if name in space.models:
            raise ValueError(f"two combinations of levels are named {quoted(name)}; rename one")
        space.models[name] = builder.model([common, *(parts[pair] for pair in chosen)])
        for factor, level in chosen:
            space.factors[factor][level].append(name)
    require_use_of_bins(common.keys, [model.basis for model in space.models.values()], "[common]")
    for (factor, level), part in parts.items():
        bases = [space.models[name].basis for name in space.factors[factor][level]]
        require_use_of_bins(part.keys, bases, part.place)
    return space


def read_space(table: Record, folder: Path) -> Space:
    """``table`` is the whole study file, which lies in ``folder``."""
    builder, space = _Builder(table, folder), Space({}, {})
    if table.get("factors"):
        space = _crossed(table, builder)
    elif "common" in table:
        raise ValueError("[common] is for the models of [factors], but there are none")
    for name, keys in table.get("models", {}).items():
        if not isinstance(keys, dict):
            raise ValueError(f"the model {quoted(name)} must be a table, as in [models.NAME]")
        part = builder.part(keys, f"[models.{name}]")
        if not keys.keys() & {"conditions", "regressors", "design", "confounds"}:
            raise ValueError(f"{part.place} {_NEEDS_CONDITIONS}. Or give it regressors or a design")
        if name in space.models:
            raise ValueError(f"the factors already make a model {quoted(name)}; rename the other")
        space.models[name] = builder.model([part])
        require_use_of_bins(keys, [space.models[name].basis], part.place)
        if {"hrf", "design"} <= keys.keys() and not space.models[name].uses_events:
            raise ValueError(f"{part.place} has an hrf, but ready-made designs are not convolved")
    require_file_names(space.models, "model", MAP_ENDING)
    if len(space.models) < 2:
        raise ValueError("a study needs at least 2 models")
    return space


def alike(models: Mapping[str, Model], key: Callable[[Model], Hashable]) -> list[list[str]]:
    """The models' names, in sets of an equal key."""
    sets: dict[Hashable, list[str]] = {}
    for name, model in models.items():
        sets.setdefault(key(model), []).append(name)
    return list(sets.values())
