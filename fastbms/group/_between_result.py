"""The result of comparing groups."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._arrays.axes import Variable, index_of, library
from .._arrays.checks import Array
from .._arrays.display import Blocks, Shown
from .._arrays.labels import Names
from .._arrays.messages import quoted
from ._result import RandomEffects
from ._summaries import UNCORRECTED

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

_DIFFERENT = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class BetweenGroups(Shown):
    """The evidence that groups differ, and each group's selection, from `between_groups`.

    Attributes
    ----------
    log_bf : ndarray, shape (...)
        The log Bayes factor for each group having its own frequencies, against one set for all.
    probability_same : ndarray, shape (...)
        ``1 / (1 + exp(log_bf))``, if both were equally likely beforehand.
    groups : dict of RandomEffects
        Each group's selection, by sorted label.
    pooled : RandomEffects
        The selection over all subjects.
    """

    log_bf: Array
    probability_same: Array
    groups: dict[Hashable, RandomEffects]
    pooled: RandomEffects

    @property
    def names(self) -> list[Hashable]:
        """The labels of the models or families, or their positions."""
        return self.pooled.names

    def to_frame(self, *, interval: float | None = None) -> DataFrame:
        """Each group's `RandomEffects.to_frame`, under a further level ``group``."""
        frames = [result.to_frame(interval=interval) for result in self.groups.values()]
        keys = index_of(list(self.groups), "group")
        return library("pandas", "to_frame").concat(frames, keys=keys, names=["group"])

    def to_xarray(self, *, interval: float | None = None) -> Dataset:
        """The test, and each group's `RandomEffects.to_xarray` along a further dim ``group``."""
        axes = self.pooled._axes
        group = axes.free("group", [axes.model])
        parts = [result._variables(interval) for result in self.groups.values()]
        variables = {name: Variable(getattr(self, name)) for name in ("log_bf", "probability_same")}
        for name, (_, lead) in parts[0].items():
            variables[name] = Variable(
                np.stack([part[name].values for part in parts]), (group, *lead)
            )
        labels: dict[Hashable, Names] = {group: list(self.groups), axes.model: self.names}
        return axes.dataset(variables, labels, {"method": self.pooled.method})

    def _blocks(self) -> Blocks:
        blocks: Blocks = []
        has_voxels = np.ndim(self.log_bf) > 0
        for label, result in self.groups.items():
            tables = result._summary() if has_voxels else result._table("model")
            blocks += [f"Group {quoted(label)}: {result._title()}", *tables, ""]
        if has_voxels:
            count = np.count_nonzero(self.probability_same < _DIFFERENT)
            verdict = f"voxels with a probability of no difference below {_DIFFERENT}: {count:,}"
            return [*blocks, verdict, UNCORRECTED]
        return [
            *blocks,
            f"log Bayes factor for a difference: {self.log_bf:.4g}",
            f"probability of no difference: {self.probability_same:.4g}",
        ]
