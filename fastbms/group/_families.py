"""Families whose models share their frequency equally."""

from typing import Literal, TypeAlias

import numpy as np

from .._arrays.checks import Array
from .._arrays.families import Families
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.models import families_job

Within: TypeAlias = Literal["dirichlet", "equal"]


class FamilyEvidence(Voxels):
    """Each subject's mean evidence in each family, computed as the voxels are asked for."""

    def __init__(self, models: Voxels, groups: Families) -> None:
        super().__init__(models.data, models.name, ("subjects", "models"))
        self._models, self._groups = models, groups
        self.lead, self.in_place = (models.lead[0], len(groups.names)), False

    @property
    def slab_limit(self) -> int:
        return super().slab_limit * self.rows // self._models.rows

    def take(self, voxels: Array | slice) -> Array:
        lme = self._models.take(voxels)
        out = np.empty((*self.lead, lme.shape[-1]))
        for own, means in zip(lme, out, strict=True):
            source, groups = Voxels(own, self.name), self._groups
            arguments = False, groups.members, groups.bounds, means
            launch(families_job, [source, source], *arguments, cost=1.5e-9 * len(own))
            peak = own.max(axis=0)  # an infinite evidence is invalid, and must not pass as missing
            means[:, peak == np.inf] = np.inf
        return out
