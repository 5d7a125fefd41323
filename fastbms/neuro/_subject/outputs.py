"""The files of one subject's analysis. A new map is one entry in `subject_files`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays.checks import Array
from ..._linear.arma import ARMA11
from .._outputs.files import Files
from .._outputs.names import AVERAGE_ENDING, BASELINE, DESIGN_ENDING, MAP_ENDING
from .._outputs.records import Record
from .._readers.runs import Loaded
from .inputs import Inputs
from .settings import Settings, is_regional

if TYPE_CHECKING:
    import pandas as pd

    from ..._linear.designs import Design
    from .estimates import Averager

_WHITE = ARMA11(0, 0)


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
    baselines: Array | None = None  # the evidence of each distinct set of confounds

    def baseline(self) -> Array:
        from ...models import log_family_evidence

        assert self.baselines is not None, "like_macs refuses a baseline"
        if len(self.baselines) == 1:
            return self.baselines[0]
        return log_family_evidence(self.baselines, np.zeros(len(self.baselines)))[0]

    @cached_property
    def probabilities(self) -> Array:
        from ...models import posterior_probabilities

        return posterior_probabilities(self.evidence)

    def log_bf(self, base: int) -> Array:
        return np.delete(self.evidence, base, axis=0) - self.evidence[base]

    def averages(self) -> Array:
        assert self.averager, "like_macs refuses averages"
        return self.averager.average(self.runs, self.noise, self.probabilities)

    def design_tables(self) -> list["pd.DataFrame"]:
        import pandas as pd

        return [pd.DataFrame(design.matrix, columns=design.columns) for design in self.designs]


def subject_files(inputs: Inputs, settings: Settings) -> Files[Fit]:
    models, files = list(inputs.models), Files[Fit](inputs.runs[0])
    files.add_maps(models, MAP_ENDING, lambda fit: fit.evidence)
    if settings.baseline:
        files.add_map(BASELINE, Fit.baseline)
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
        files.add_files([name + DESIGN_ENDING for name in models], Fit.design_tables)
    return files
