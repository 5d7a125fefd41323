"""Group models into families."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .checks import Array, labels
from .messages import listed


class Families(NamedTuple):
    """Family ``f`` has the models ``members[bounds[f]:bounds[f + 1]]``."""

    names: Array
    of_model: Array
    members: Array
    bounds: Array

    @property
    def sizes(self) -> Array:
        return self.bounds[1:] - self.bounds[:-1]


def families_of(families: Any, models: int) -> Families:
    """Families in the order of their sorted labels; None makes each model its own."""
    if families is None:
        each = np.arange(models)
        return Families(each, each, each, np.arange(models + 1))
    names, positions = labels(families, "families", models, "models")
    bounds = np.append(0, np.cumsum(np.bincount(positions)))
    return Families(names, positions, np.argsort(positions, kind="stable"), bounds)


def family_positions(models: Sequence[str], families: Mapping[str, Sequence[str]]) -> list[int]:
    """Each model's family, as a position in ``families``."""
    known = set(models)
    found: dict[str, int] = {}
    for position, (family, members) in enumerate(families.items()):
        if isinstance(members, str) or not members:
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
