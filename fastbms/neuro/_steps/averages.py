"""The effects of edition 1: tests of weights that were averaged over each subject's models."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._analysis.effects import mean_effect
from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from ..._limits import LEVEL
from ..._notes import note
from .compare import Question
from .places import ClusterSearch

_SIGNS = "positive", "negative"
_EFFECT_COLUMNS = (
    "regressor",
    "sign",
    "voxels",
    "mass",
    "p",
    "mean_weight",
    "voxels_winner_lacks_it",
)


class Omission(NamedTuple):
    """The voxels in which a regressor has an effect, and a model without it wins."""

    regressor: str
    model: str
    voxels: int
    corrected_voxels: int
    mean_weight: float
    stand_ins: list[str]  # the model's regressors, whose effect this may really be


class AverageFindings(NamedTuple):
    subjects: dict[str, int]  # how many have each regressor
    mean: Array  # (regressors, voxels), as is p
    p: Array
    clusters: pd.DataFrame
    omissions: list[Omission]


class ModelRegressors:
    """Which of the compared have which regressors.

    ``known`` has the regressors of those of the question's models for which they are known, and
    ``others`` those of the models that were scored but are not compared.
    """

    def __init__(
        self, question: Question, known: dict[str, set[str]], others: dict[str, set[str]]
    ) -> None:
        self._scored = [*known.values(), *others.values()]
        self._of_label = {
            label: [known[model] for model in models]
            for label, models in enumerate(question.sides, 1)
            if set(models) <= set(known)
        }

    def lacking(self, regressor: str) -> list[int]:
        """The labels of the models, or whole families, that are known to lack a regressor."""
        return [
            label
            for label, members in self._of_label.items()
            if not any(regressor in regressors for regressors in members)
        ]

    def stand_ins(self, regressor: str, label: int) -> list[str]:
        """The winner's regressors whose effects this one may take up, in models without them."""
        missing = (
            min((winner - model for winner in self._of_label[label]), key=len)
            for model in self._scored
            if regressor in model
        )
        return sorted(set().union(*missing))


class Leaders(NamedTuple):
    """Which of the compared leads in each voxel."""

    names: list[str]
    labels: Array  # the corrected winner, and elsewhere the most frequent model
    is_corrected: Array


def _omissions(
    regressor: str, voxels: Array, regressors: ModelRegressors, mean: Array, leaders: Leaders
) -> Iterator[Omission]:
    """Yield each model that lacks the regressor, yet wins some of these voxels of its effect.

    Each sign stands apart, or their weights would cancel.
    """
    for label, sign in product(regressors.lacking(regressor), (1, -1)):
        won = voxels[(leaders.labels[voxels] == label) & (np.sign(mean[voxels]) == sign)]
        if len(won):
            sure = int(np.count_nonzero(leaders.is_corrected[won]))
            model, stand_ins = leaders.names[label - 1], regressors.stand_ins(regressor, label)
            yield Omission(regressor, model, len(won), sure, mean[won].mean(), stand_ins)


def average_findings(
    leaders: Leaders,
    averages: Iterable[tuple[str, Array]],
    subjects: list[str],
    regressors: ModelRegressors,
    search: ClusterSearch,
) -> AverageFindings:
    """Test averaged weights, which shows effects that are too weak to win in any subject.

    ``averages`` gives each regressor's name, and its weights as ``(subjects, voxels)``.
    """
    adjacency, mask, _ = search.neighbours
    counts = {}
    means = []
    p_maps = []
    rows = []
    omissions: list[Omission] = []
    for regressor, weights in averages:
        is_absent = np.isnan(weights).all(axis=1)
        if is_absent.any():
            note(
                f"the effect of {quoted(regressor)} leaves out "
                f"{listed(np.array(subjects)[is_absent].tolist())}, whose averaged "
                "weights are NaN, absent or changed"
            )
        counts[regressor] = int(np.count_nonzero(~is_absent))
        test, mean = mean_effect(weights, adjacency, mask, search.permutations, search.seed)
        means.append(mean)
        p_maps.append(test.p.min(axis=0))
        winner_lacks_it = np.isin(leaders.labels, regressors.lacking(regressor))
        for side, voxels, mass, p in test.clusters:
            if p <= LEVEL:
                row = [regressor, _SIGNS[side], len(voxels), mass, p, mean[voxels].mean()]
                row.append(np.count_nonzero(winner_lacks_it[voxels]))
                rows.append([*row, *search.locator.cells(voxels, test.z[side, voxels])])
        passing = np.flatnonzero(p_maps[-1] <= LEVEL)
        omissions += _omissions(regressor, passing, regressors, mean, leaders)
    table = search.locator.table(rows, _EFFECT_COLUMNS)
    return AverageFindings(counts, np.array(means), np.array(p_maps), table, omissions)
