"""Group models into families."""

from collections.abc import Collection, Hashable, Mapping, Sequence, Sized
from functools import lru_cache
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .checks import Array, Labels, labels
from .labelled import is_labelled
from .messages import listed

# Each model's label; or each family's name, with its models' names or positions.
FamiliesLike: TypeAlias = Labels | Mapping[Hashable, Sequence[Hashable]]
Names: TypeAlias = Sequence[Hashable]
_Name = TypeVar("_Name", bound=Hashable)


class Families(NamedTuple):
    """Family ``f`` has the models ``members[bounds[f]:bounds[f + 1]]``."""

    names: Array
    of_model: Array
    members: Array
    bounds: Array
    shares: Array  # each model's equal share of its family
    are_equal: bool  # in size
    are_single: bool  # whether family f is just model f


@lru_cache(8)
def _single(models: int) -> Families:
    each = np.arange(models)
    bounds, shares = np.arange(models + 1), np.ones(models)
    return Families(each, each, each, bounds, shares, are_equal=True, are_single=True)


def families_of(families: Labels | None, models: int) -> Families:
    """Families in the order of their sorted labels; None makes each model its own."""
    if families is None:
        return _single(models)
    names, positions = labels(families, "families", models, "models")
    sizes, members = np.bincount(positions), np.argsort(positions, kind="stable")
    bounds, equal = np.append(0, np.cumsum(sizes)), bool(sizes.min() == sizes.max())
    shares = 1 / sizes[positions]
    return Families(names, positions, members, bounds, shares, equal, are_single=False)


def family_positions(
    models: Sequence[_Name], families: Mapping[_Name, Sequence[_Name]]
) -> list[int]:
    """Each model's family, as a position in ``families``."""
    known = set(models)
    found: dict[_Name, int] = {}
    for position, (family, members) in enumerate(families.items()):
        if isinstance(members, str) or not isinstance(members, Sized) or not len(members):
            raise ValueError(f"family {family!r} needs a list of models; got {members!r}")
        for model in members:
            if model not in known:
                raise ValueError(
                    f"family {family!r} lists {model!r}, which is not among the models "
                    f"{listed(models)}"
                )
            if model in found:
                raise ValueError(f"model {model!r} is listed twice; it can be in one family only")
            found[model] = position
    if missing := [model for model in models if model not in found]:
        raise ValueError(f"every model needs a family, but {listed(missing)} have none")
    return [found[model] for model in models]


def by_name(value: ArrayLike, names: Names) -> ArrayLike:
    """A Series whose index has the names, in their order; anything else as it is."""
    if is_labelled(value) and len(value.index) == len(names) and {*value.index} == {*names}:
        places = {name: at for at, name in enumerate(value.index)}
        return np.asarray(value)[[places[name] for name in names]]
    return value


def _are_positions(families: Mapping[Hashable, Sequence[Hashable]], models: Names) -> bool:
    lists = [members for members in families.values() if isinstance(members, Collection)]
    members = {member for members in lists for member in members if isinstance(member, Hashable)}
    return members == set(range(len(models))) != set(models)


def named_families(families: FamiliesLike | None, models: Names) -> tuple[Families, Names]:
    """The families and their names: in a mapping's order, or else by sorted label."""
    if families is None:
        return families_of(None, len(models)), models
    if isinstance(families, Mapping):
        keys = range(len(models)) if _are_positions(families, models) else models
        return families_of(family_positions(keys, families), len(models)), list(families)
    groups = families_of(by_name(families, models), len(models))  # type: ignore[arg-type]
    return groups, groups.names.tolist()
