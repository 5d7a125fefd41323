"""Group models into families."""

from collections.abc import Hashable, Mapping, Sequence, Sized
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from .checks import Array, Labels, labels
from .messages import listed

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
