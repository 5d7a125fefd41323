"""The arithmetic of the first level, on loaded runs."""

from functools import partial

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.folds import split
from ..._arrays.voxels import Voxels
from ..._linear.ar1 import AR1
from ..._linear.designs import Design
from ..._linear.evidence import evaluate
from ..._linear.noise import pooled_ar1
from ..._linear.planner import Planner
from .._readers.runs import Loaded

# Voxels enough to give the AR(1) coefficient to about 0.001.
_NOISE_SAMPLE = 8192


class _ScaledVoxels(Voxels):
    """Stored numbers, scaled row by row only as kernels ask for them."""

    def __init__(self, stored: Array, scaling: Array) -> None:
        super().__init__(stored, "the runs")
        self._scaling = scaling
        self.in_place &= bool((scaling == (1, 0)).all())

    def take(self, voxels: Array | slice) -> Array:
        values = super().take(voxels)
        values *= self._scaling[:, :1]
        values += self._scaling[:, 1:]
        return values


class ModelSpace:
    """Making one refuses designs that cannot be cross-validated."""

    def __init__(
        self, designs: list[Design], folds: Array, nuisance: Array, notes: list[str]
    ) -> None:
        self._designs, self._folds, self._nuisance = designs, split(folds, len(folds)), nuisance
        self._planner = partial(
            Planner, designs, folds=folds, nuisance=nuisance, unseen="unit-information"
        )
        for design, unseen in zip(designs, self._planner(cov=None).unseen_columns, strict=True):
            if unseen:
                notes.append(
                    f"{design.name}: {unseen} vary in one fold only, and get the "
                    "unit-information prior there"
                )

    def evidence(self, runs: Loaded, noise: str | float) -> tuple[Array, float]:
        """Each model's cvLME within the mask, and the AR(1) coefficient used."""
        rho = 0.0 if isinstance(noise, str) else noise
        if noise == "ar1":
            step = max(1, int(np.count_nonzero(runs.inside)) // _NOISE_SAMPLE)
            sample = _ScaledVoxels(runs.stored[:, ::step], runs.scaling)
            rho = pooled_ar1(
                sample, [own.matrix for own in self._designs], self._folds, self._nuisance
            )
        plan = self._planner(cov=AR1(rho) if rho else None).plan()
        return evaluate(_ScaledVoxels(runs.stored, runs.scaling), plan)[:, runs.inside], rho
