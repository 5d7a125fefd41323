"""The options of the group level, checked, and as its record holds them."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._arrays.checks import choice, number, whole_number
from .._outputs.records import Record

_METHODS = "vb", "gibbs", "exact", "ep", "auto"


class GroupSettings(NamedTuple):
    """As for `group_maps`."""

    families: Mapping[str, Sequence[str]] | None = None
    alpha0: float | None = None
    method: Literal["vb", "gibbs", "exact", "ep", "auto"] | None = None
    nan_policy: Literal["propagate", "omit"] = "propagate"
    seed: int = 0
    within: Literal["dirichlet", "equal"] | None = None
    groups: Sequence[str] | None = None
    conditions: Sequence[str] | None = None
    mask_threshold: float | None = None
    resample_mask: bool = False
    threshold: float = 0.95
    min_cluster: int = 1
    ffx: bool = False
    report: bool = False

    def checked(self) -> Record:
        """As the record holds them."""
        if self.groups is not None and self.conditions is not None:
            raise ValueError("groups and conditions cannot be compared at once; give one of them")
        if self.ffx and self.conditions is not None:
            raise ValueError("--ffx is for one condition at a time")
        if not 0 <= number(self.threshold, "threshold") < 1:
            raise ValueError(f"threshold must be a probability below 1; got {self.threshold}")
        if self.within is not None:
            choice(self.within, "within", ("dirichlet", "equal"))
        plain, families = self.groups is None and self.conditions is None, self.families
        least = self.mask_threshold
        return {
            "families": {name: list(own) for name, own in families.items()} if families else None,
            "alpha0": None if self.alpha0 is None else np.asarray(self.alpha0, float).tolist(),
            "method": choice(self.method or ("vb" if plain else "auto"), "method", _METHODS),
            "nan_policy": choice(self.nan_policy, "nan_policy", ("propagate", "omit")),
            "seed": whole_number(self.seed, "seed", 0),
            "within": self.within,
            "groups": None if self.groups is None else list(map(str, self.groups)),
            "conditions": None if self.conditions is None else list(map(str, self.conditions)),
            "mask_threshold": None if least is None else number(least, "mask_threshold"),
            "resample_mask": bool(self.resample_mask),
            "threshold": float(self.threshold),
            "min_cluster": whole_number(self.min_cluster, "min_cluster", 1),
            "ffx": bool(self.ffx),
            "report": bool(self.report),
        }
