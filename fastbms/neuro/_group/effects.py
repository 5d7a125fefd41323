"""The group's test of averaged weights, which shows effects too weak to win in any subject."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from ..._clusters.adjacency import Layout
from ..._clusters.correction import Correction, one_row
from ..._clusters.limits import LEVEL
from .._outputs.clusters import Locator
from .._outputs.selection import Effects, Findings, Grid, Omission
from .._readers.formats import open_image
from .inputs import GroupInputs
from .neighbours import Neighbours
from .settings import GroupSettings

_SIGNS = "positive", "negative"
_COLUMNS = "regressor", "sign", "voxels", "mass", "p", "mean_weight", "voxels_winner_lacks_it"


def _weights(paths: list[Path | None], grid: Grid) -> Array:
    weights = np.full((len(paths), len(grid.voxels)), np.nan)
    for row, path in zip(weights, paths, strict=True):
        if path:
            image = open_image(path, path.name)
            image.require_grid_of(grid.like)
            row[:] = image.volume()[grid.voxels]
    return weights


class _Regressors:
    """Which of the compared have which. Labels count from 1."""

    def __init__(self, inputs: GroupInputs) -> None:
        known, positions = inputs.subjects.regressors(), inputs.families or range(len(inputs.maps))
        self._scored = [*known.values(), *inputs.subjects.other_models().values()]
        members: dict[int, list[str]] = {}
        for position, model in zip(positions, inputs.maps, strict=True):
            members.setdefault(position + 1, []).append(model)
        self._of_label = {
            label: [known[model] for model in models]
            for label, models in sorted(members.items())
            if set(models) <= set(known)
        }

    def lacking(self, regressor: str) -> list[int]:
        """The models, or whole families, that are known to lack it."""
        sets = self._of_label.items()
        return [label for label, models in sets if not any(regressor in one for one in models)]

    def stand_ins(self, regressor: str, label: int) -> list[str]:
        """The winner's regressors whose effects this one may take up, in models without them."""
        missing = (
            min((winner - model for winner in self._of_label[label]), key=len)
            for model in self._scored
            if regressor in model
        )
        return sorted(set().union(*missing))


def _omissions(
    regressor: str, voxels: Array, regressors: _Regressors, mean: Array, found: Findings
) -> Iterator[Omission]:
    """Within these voxels of its effect."""
    winners = found.winners[voxels]
    for label in regressors.lacking(regressor):
        if len(won := voxels[winners == label]):
            sure = int(np.count_nonzero(found.corrected.labels[won])) if found.corrected else 0
            model, stand_ins = found.names[label - 1], regressors.stand_ins(regressor, label)
            yield Omission(regressor, model, len(won), sure, mean[won].mean(), stand_ins)


def find_effects(
    found: Findings,
    neighbours: Neighbours,
    locator: Locator,
    inputs: GroupInputs,
    settings: GroupSettings,
    notes: list[str],
) -> Effects:
    layout = Layout(found.grid.voxels.shape, neighbours.adjacency, neighbours.mask)
    permutations = settings.permutations or 0
    correction = Correction(layout, permutations=permutations, rng=settings.seed, omit=True)
    regressors, omissions = _Regressors(inputs), list[Omission]()
    subjects, means, chances, rows = {}, [], [], []
    for regressor, paths in inputs.averages.items():
        weights = _weights(paths, found.grid)
        if (absent := np.isnan(weights).all(axis=1)).any():
            names = np.array(inputs.subjects.names())[absent].tolist()
            notes.append(
                f"the effect of {quoted(regressor)} leaves out {listed(names)}, whose averaged "
                "weights are NaN, absent or changed"
            )
        subjects[regressor] = int(np.count_nonzero(~absent))
        (z, p, clusters), mean = correction.of_values(one_row(weights, "the weights"))
        means.append(mean)
        chances.append(p.min(axis=0))
        is_lacking = np.isin(found.winners, regressors.lacking(regressor))
        for side, voxels, mass, chance in (one for one in clusters if one.p <= LEVEL):
            lost = np.count_nonzero(is_lacking[voxels])
            values = [regressor, _SIGNS[side], len(voxels), mass, chance, mean[voxels].mean(), lost]
            rows.append([*values, *locator.cells(voxels, z[side, voxels])])
        passing = np.flatnonzero(chances[-1] <= LEVEL)
        omissions += _omissions(regressor, passing, regressors, mean, found)
    table = locator.table(rows, _COLUMNS)
    return Effects(subjects, np.array(means), np.array(chances), table, omissions)
