"""The arithmetic of the first level, on loaded runs."""

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.folds import split
from ..._arrays.messages import listed
from ..._arrays.voxels import Voxels
from ..._linear.arma import ARMA11
from ..._linear.evidence import Output, evaluate
from ..._linear.planner import Planner
from ..._linear.voxelwise import evaluate_voxelwise
from .._readers.runs import Loaded
from .balance import note_imbalance
from .designs import Designs, baseline_designs
from .scans import Fold, fold_labels


class ScaledVoxels(Voxels):
    """Stored numbers, scaled row by row only as kernels ask for them."""

    def __init__(self, stored: Array, scaling: Array) -> None:
        super().__init__(stored, "the runs")
        self._scaling = scaling
        self.in_place &= bool((scaling == (1, 0)).all())

    def take(self, voxels: Array | slice) -> Array:
        values = np.multiply(self.data[:, voxels], self._scaling[:, :1], order="C", dtype=float)
        if self._scaling[:, 1].any():
            values += self._scaling[:, 1:]
        return values


class Models:
    """Making one refuses designs that cannot be cross-validated.

    Evidence has a row for each design that is ``scored``: the models', and then the baseline's.
    """

    def __init__(
        self, designs: Designs, folds: list[Fold], notes: list[str], *, with_baseline: bool
    ) -> None:
        baselines, self.baseline_of_model = baseline_designs(designs) if with_baseline else ([], [])
        self.scored = designs.models + baselines
        self.designs, self.labels = designs, fold_labels(folds, len(designs.nuisance))
        self.folds = split(self.labels, len(self.labels))
        self._white = Planner(
            self.scored,
            folds=self.labels,
            cov=None,
            nuisance=designs.nuisance,
            unseen="unit-information",
        )
        for design, unseen in zip(designs.models, self._white.unseen_columns, strict=False):
            if names := [name for name in unseen if name not in designs.per_run]:
                notes.append(
                    f"{design.name}: {listed(names)} vary in one fold only, and get the "
                    "unit-information prior there"
                )
        note_imbalance(self._white, designs, folds, notes)

    def evidence(self, runs: Loaded, noise: ARMA11) -> Array:
        """Each model's cvLME in each column, under one covariance or each column's own."""
        data = ScaledVoxels(runs.stored, runs.scaling)
        if isinstance(noise.rho, float):
            planner = self._white.under(noise) if noise.rho else self._white
            evidence = evaluate(data, planner.plan(), Output()).out
        else:
            evidence = evaluate_voxelwise(data, noise, self._white, Output())
        evidence[:, ~runs.usable] = np.nan  # the runs' intercepts can make their zeros vary
        return evidence
