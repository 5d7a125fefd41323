"""A subject's models, scored on its loaded runs."""

import numpy as np

from ..._analysis.evidence import PlannedModels, unseen_note
from ..._analysis.fits import Fits
from ..._arrays.checks import Array
from ..._arrays.voxels import Voxels
from ..._linear.covariance import ARMA11
from .._readers.runs import Loaded
from .balance import note_imbalance
from .designs import Designs, baseline_designs
from .scans import Fold, fold_labels, named_rows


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
        self.folds = named_rows(folds)
        self._planned = PlannedModels(self.scored, self.labels, designs.nuisance)
        for design, unseen in zip(designs.models, self._planned.unseen_columns, strict=False):
            if names := [name for name in unseen if name not in designs.per_run]:
                notes.append(unseen_note(design, names))
        note_imbalance(self._planned, designs, folds, notes)

    def evidence(
        self, runs: Loaded, noise: ARMA11, *, with_fits: bool
    ) -> tuple[Array, Fits | None]:
        """Each model's cvLME in each column, under one covariance or each column's own."""
        data, fits = ScaledVoxels(runs.stored, runs.scaling), None
        covariance = None if isinstance(noise.rho, float) and not noise.rho else noise
        if with_fits:
            evidence, fits, _ = self._planned.fit(data, covariance)
        else:
            evidence = self._planned.evidence(data, covariance)
        evidence[:, ~runs.usable] = np.nan  # the runs' intercepts can make their zeros vary
        return evidence, fits
