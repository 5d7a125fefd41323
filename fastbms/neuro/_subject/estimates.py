"""The regressors whose weights are averaged over the models."""

import numpy as np

from ..._analysis.fits import Fits
from ..._analysis.overlap import is_estimable
from ..._arrays.checks import Array
from ..._arrays.messages import nearest, quoted
from .evidence import Models


class Averager:
    """Making one refuses names that no model has, unless the subject ``may_lack`` them."""

    def __init__(
        self, models: Models, names: list[str], notes: list[str], *, may_lack: bool
    ) -> None:
        designs = models.designs
        self._designs, self._names, self._unknown = designs.models, names, set[str]()
        known = [str(name) for design in designs.given for name in design.columns]
        for name in names:
            if name not in known and may_lack:
                self._unknown.add(name)
                notes.append(f"no model has {quoted(name)} in this subject, so its average is NaN")
            elif name not in known:
                raise ValueError(
                    f"no model has a regressor {quoted(name)} with one weight for all runs, so it "
                    f"cannot be averaged{nearest(name, known)}"
                )
            for given, kept in zip(designs.given, designs.models, strict=True):
                if name in given.columns and not (
                    name in kept.columns and is_estimable(given, name, models.folds, designs.bases)
                ):
                    self._unknown.add(name)
                    notes.append(
                        f"{given.name} cannot tell {quoted(name)} from its other columns and the "
                        "nuisance, so its average is NaN"
                    )

    def average(self, fits: Fits, probabilities: Array) -> Array:
        """``(names, columns)``"""
        averages = np.full((len(self._names), probabilities.shape[1]), np.nan)
        for average, name in zip(averages, self._names, strict=True):
            if name not in self._unknown:
                positions = {
                    model: design.columns.index(name)
                    for model, design in enumerate(self._designs)
                    if name in design.columns
                }
                average[:] = fits.average(positions, probabilities)
        return averages
