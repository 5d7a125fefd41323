"""The questions of a study: one for each factor, and those that its file names."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

from ..._arrays.messages import nearest, quoted
from ..._options import about
from .._outputs.names import require_file_names
from .._outputs.records import Record
from .._readers.regressors import matches
from .._settings import TEXTS
from .keys import checked_table, texts
from .models import Model, Space

_MOST_COMPARISONS = 64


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


def _named(keys: Record, models: Collection[str]) -> Comparison:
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


def read_comparisons(table: Record, space: Space) -> dict[str, Comparison]:
    if len(table) > _MOST_COMPARISONS:
        raise ValueError(f"there are {len(table):,} comparisons; the limit is {_MOST_COMPARISONS}")
    found = {name: _of_families(levels, space.models) for name, levels in space.factors.items()}
    for name, keys in table.items():
        place = f"[comparisons.{name}]"
        if name in found:
            raise ValueError(f"{place} has the name of a factor, which is compared anyway")
        checked = checked_table(keys, {"models": TEXTS, "families": (dict,)}, place)
        with about(place):
            found[name] = _named(checked, space.models)
    require_file_names(found, "factor or comparison")
    return found
