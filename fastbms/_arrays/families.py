"""Group models into families."""

from typing import Any, NamedTuple

import numpy as np

from .checks import Array, labels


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
