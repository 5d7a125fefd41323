"""Fixed-effects selection: all subjects follow the same model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import InitVar, dataclass, field
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import PLAIN, Axes, Variable, frame_of, index_of
from .._arrays.checks import Array
from .._arrays.display import Blocks, Shown, Table
from .._arrays.labels import as_series, is_xarray, warn_of_other_orders
from .._arrays.launch import launch
from .._arrays.messages import shortened
from .._arrays.process import isolated
from .._arrays.voxels import Voxels
from .._tables.grid import FACTORS, Choices, Values
from ..kernels.models import sum_rows_job
from ..models import posterior_probabilities
from ._inputs import LME_AXES, NamesLike, read_evidence
from ._labels import LabelMismatch, align_along, align_xarray, warn_paired_by_position
from ._results import (
    HIGH_PROBABILITY,
    UNCORRECTED,
    missing_voxels_line,
    sole_leader_counts,
    voxel_counts,
)

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray, Dataset

_FIELDS = "log_evidence", "probability"


@dataclass(frozen=True, repr=False, eq=False)
class FixedEffects(Shown):
    """Each model's total evidence and probability, from `ffx`.

    Attributes
    ----------
    log_evidence : ndarray, shape (models, ...)
        The sum over the subjects.
    probability : ndarray, shape (models, ...)
        The posterior probability.
    names : list
        The labels of the models, or their positions.
    """

    log_evidence: Array
    probability: Array
    names: list[Hashable] = field(default_factory=list)
    # No field, so that the fields stay what a user can fill in.
    _labels: InitVar[Axes] = PLAIN
    _axes = PLAIN

    def __post_init__(self, _labels: Axes) -> None:
        object.__setattr__(self, "_axes", _labels)
        object.__setattr__(self, "names", self.names or list(range(len(self.probability))))

    def to_frame(self) -> DataFrame:
        """A DataFrame with a row for each model, and for each voxel."""
        values = np.stack([self.log_evidence, self.probability], axis=1)
        return frame_of(index_of(self.names, "model"), list(_FIELDS), values)

    def to_xarray(self) -> Dataset:
        """A Dataset of both arrays, with the dims and coordinates of the evidence."""
        model = self._axes.model
        variables = {name: Variable(getattr(self, name), (model,)) for name in _FIELDS}
        return self._axes.dataset(variables, {model: self.names}, {})

    def _blocks(self) -> Blocks:
        names = list(map(shortened, self.names))
        if self.probability.ndim == 1:
            fields = zip(names, self.log_evidence, self.probability, strict=True)
            rows = [[name, f"{total:.2f}", f"{share:.4g}"] for name, total, share in fields]
            return ["Fixed effects", Table(["model", "log evidence", "probability"], rows)]
        led = sole_leader_counts(self.probability == self.probability.max(axis=0))
        probable = voxel_counts(self.probability > HIGH_PROBABILITY)
        counts = list(zip(names, led, probable, strict=True))
        return [
            f"Fixed effects in {self._axes.extent(self.probability.shape[1:])}",
            Table(["model", "voxels led", f"probability > {HIGH_PROBABILITY}"], counts),
            *missing_voxels_line(self.probability[0]),
            UNCORRECTED,
        ]


def _aligned_prior(prior: ArrayLike, axes: Axes) -> ArrayLike:
    """Put a labelled prior, which may differ by voxel, into the order of the evidence."""
    if is_xarray(prior) and len(prior.dims) > 1 and axes.coordinates is not None:
        try:
            return align_xarray(cast("DataArray", prior), "prior", (axes.model, *axes.voxels), axes)
        except LabelMismatch as error:
            warn_paired_by_position(error)
    return align_along(as_series(prior), "prior", axes.model, axes)


@isolated
def ffx(
    lme: ArrayLike,
    *,
    prior: ArrayLike | None = None,
    values: Values = "lme",
    names: NamesLike | None = None,
) -> FixedEffects:
    """Fixed-effects selection: one model for all subjects.

    Parameters
    ----------
    lme : array_like, shape (subjects, models, ...)
        As for `rfx`.
    prior : array_like, shape (models,) or (models, ...), optional
    values, names
        What ``lme`` holds, and its models' names, as for `rfx`.

    Returns
    -------
    FixedEffects

    See Also
    --------
    rfx, fastbms.models.posterior_probabilities

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.group.ffx([[-3.0, -4.0], [-5.0, -6.0]]).probability.round(2)
    array([0.88, 0.12])
    """
    table, axes = read_evidence(lme, Choices(values=values), names)
    if axes.coordinates is None:
        warn_of_other_orders("ffx", lme, prior)
    evidence = Voxels(table.values, "lme", LME_AXES)
    n, k = evidence.lead
    out = evidence.empty(k)
    launch(sum_rows_job, [evidence], n, np.arange(k), np.arange(k + 1), out, cost=1e-9 * n * k)
    if FACTORS[values] != 1:
        out *= FACTORS[values]
    total = evidence.shaped(out, k)
    if prior is not None:
        prior = _aligned_prior(prior, axes)
    probability = posterior_probabilities(total, prior=prior)
    return FixedEffects(total, probability, list(table.models), axes)
