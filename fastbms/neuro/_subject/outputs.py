"""The files of one subject's analysis. A new map is one entry in `subject_files`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._linear.covariance import ARMA11
from .._outputs.files import Files
from .._outputs.names import AVERAGE_ENDING, BASELINE, DESIGN_ENDING, MAP_ENDING, baseline_of_set
from .._outputs.records import Record
from .._outputs.tables import design_writers
from .._readers.runs import Loaded
from .inputs import Inputs
from .settings import Settings, is_regional

if TYPE_CHECKING:
    import pandas as pd

    from ..._analysis.fits import Fits
    from ..._linear.designs import Design
    from .estimates import Averager

_WHITE = ARMA11(0, 0)


class Baselines(NamedTuple):
    """The evidence of each distinct set of confounds, and each model's set."""

    evidence: Array
    of_model: list[int]


def mean_evidence(rows: Array) -> Array:
    from ...models import log_family_evidence

    return rows[0] if len(rows) == 1 else log_family_evidence(rows, np.zeros(len(rows)))[0]


@dataclass(frozen=True)
class Fit:
    """All that files are made from. Maps have a value for each of the runs' columns."""

    runs: Loaded
    designs: list["Design"]
    evidence: Array  # (models, columns)
    results: Record  # for the record
    noise: ARMA11 = _WHITE
    regions: "pd.DataFrame | None" = None
    averager: "Averager | None" = None
    fits: "Fits | None" = None
    baselines: Baselines | None = None

    def baseline(self) -> Array:
        assert self.baselines, "like_macs refuses a baseline"
        return mean_evidence(self.baselines.evidence)

    def baselines_of(self, models: list[int]) -> Array:
        assert self.baselines, "like_macs refuses a baseline"
        return self.baselines.evidence[[self.baselines.of_model[model] for model in models]]

    @cached_property
    def probabilities(self) -> Array:
        from ...models import posterior_probabilities

        return posterior_probabilities(self.evidence)

    def log_bf(self, base: int) -> Array:
        return np.delete(self.evidence, base, axis=0) - self.evidence[base]

    def averages(self) -> Array:
        assert self.averager and self.fits, "like_macs refuses averages"
        return self.averager.average(self.fits, self.probabilities)


def subject_files(inputs: Inputs, settings: Settings, baseline_models: list[str]) -> Files[Fit]:
    """``baseline_models`` has one for each set of confounds that needs a baseline of its own."""
    models, files = list(inputs.models), Files[Fit](inputs.runs[0])
    files.add_maps(models, MAP_ENDING, lambda fit: fit.evidence)
    if settings.baseline:
        files.add_map(BASELINE, Fit.baseline)
    if settings.baseline and len(baseline_models) > 1:
        rows = list(map(models.index, baseline_models))
        files.add_maps(
            map(baseline_of_set, range(len(rows))), "", lambda fit: fit.baselines_of(rows)
        )
    if settings.noise == "voxel":
        files.add_map("ar1", lambda fit: np.asarray(fit.noise.rho))
    if settings.noise == "arma" and not is_regional(settings, inputs):
        files.add_map("arma_rho", lambda fit: np.asarray(fit.noise.rho))
        files.add_map("arma_phi", lambda fit: np.asarray(fit.noise.phi))
    if settings.probabilities:
        files.add_maps(models, "_probability", lambda fit: fit.probabilities)
    if (base := settings.log_bf) is not None:
        others = [name for name in models if name != base]
        files.add_maps(others, "_log_bf", lambda fit: fit.log_bf(models.index(base)))
    if settings.average:
        files.add_maps(settings.average, AVERAGE_ENDING, Fit.averages)
    if inputs.atlas:
        files.add_file("regions.tsv", lambda fit: fit.regions)
    if settings.save_designs:
        files.add_files(
            [name + DESIGN_ENDING for name in models], lambda fit: design_writers(fit.designs)
        )
    return files
