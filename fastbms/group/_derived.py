"""Evidence that is derived from the user's, a slab of voxels at a time."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._arrays.checks import Array
from .._arrays.labels import Families
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.models import conditions_job, families_job


class Derived(Voxels):
    """``derive`` maps some voxels of ``given`` to an array with the leading axes ``lead``."""

    def __init__(
        self, given: Voxels, lead: tuple[int, ...], derive: Callable[[Array], Array]
    ) -> None:
        vars(self).update(vars(given), lead=lead, in_place=False)
        self._given, self._derive = given, derive

    @property
    def slab_limit(self) -> int:
        return max(
            1,
            super().slab_limit * math.prod(self.lead) // max(self._entries(), math.prod(self.lead)),
        )

    def _entries(self) -> int:
        return math.prod(self.data.shape[: self.data.ndim - len(self.shape)])

    def take(self, voxels: Array | slice) -> Array:
        return np.ascontiguousarray(self._derive(self._given.take(voxels)))


def scaled(lme: Voxels, factor: float) -> Voxels:
    return lme if factor == 1 else Derived(lme, lme.lead, partial(np.multiply, factor))


def of_subjects(lme: Voxels, subjects: Array) -> Voxels:
    return Derived(lme, (len(subjects), *lme.lead[1:]), partial(np.take, indices=subjects, axis=0))


def _keep_invalid(lme: Array, derived: Array) -> None:
    """An infinite evidence is invalid, and must not pass as missing."""
    derived[..., lme.max(axis=tuple(range(lme.ndim - 1))) == np.inf] = np.inf


def _family_means(groups: Families, lme: Array) -> Array:
    out = np.empty((*lme.shape[:-2], len(groups.names), lme.shape[-1]))
    for at in np.ndindex(lme.shape[:-2]):
        source, arguments = Voxels(lme[at], "lme"), (False, groups.members, groups.bounds, out[at])
        launch(families_job, [source, source], *arguments, cost=1.5e-9 * source.rows)
        _keep_invalid(lme[at], out[at])
    return out


def of_families(lme: Voxels, groups: Families) -> Voxels:
    """Each family's mean evidence."""
    return Derived(lme, (*lme.lead[:-1], len(groups.names)), partial(_family_means, groups))


def _same_and_different(lme: Array) -> Array:
    subjects, conditions, k, count = lme.shape
    out = np.empty((subjects, 2, count))
    for subject, found in zip(lme, out, strict=True):
        source = Voxels(subject, "lme", ("conditions", "models"))
        launch(conditions_job, [source], conditions, k, found, cost=1e-8 * conditions * k)
        _keep_invalid(subject, found)
    return out


def of_agreement(lme: Voxels) -> Voxels:
    """From ``(subjects, conditions, models)``, the evidence for "same" and "different"."""
    return Derived(lme, (lme.lead[0], 2), _same_and_different)
