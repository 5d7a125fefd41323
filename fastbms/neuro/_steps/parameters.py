"""The group's estimates of the families' parameters, where single subjects' data tell them."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._analysis.effects import mean_over_subjects
from ..._analysis.family import edge_notes
from ..._analysis.selection import mean_of_present
from ..._analysis.subject import MemberEstimates
from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from ..._limits import LEVEL
from ..._notes import note
from .._names import file_stems
from .compare import Question
from .effects import MEAN, WeightTest, tested
from .places import ClusterSearch, MapGrid
from .scores import GroupFits

_MOST_FAMILIES = 12
_COLUMNS = "model", "condition", "parameter", "voxels", "p", "estimate", "low", "high"


class GroupParameter(NamedTuple):
    name: str
    stem: str  # of its map and its picture
    grid: Array  # its value in each member
    mean: Array  # of the subjects' posterior means
    rows: pd.DataFrame  # its part of the table


class GroupFamily(NamedTuple):
    """One family, in one condition if there are any."""

    label: str
    stem: str
    p: Array  # corrected, for its lead over its fixed columns; 1 where it has none
    parameters: list[GroupParameter]
    edges: list[str]  # the sentences on estimates that lie at the grid's edge


class ParameterFindings(NamedTuple):
    families: list[GroupFamily]
    table: pd.DataFrame  # parameters.tsv


def _family(
    model: str,
    condition: str,
    values: dict[Hashable, Array],
    estimates: MemberEstimates,
    grid: MapGrid,
    search: ClusterSearch,
) -> GroupFamily:
    """Find where a family beats its fixed columns, and average its parameters there.

    Elsewhere a posterior mean is just the middle of the grid.
    """
    terms = np.tanh(estimates.gain / 2)  # as in the test of the winners
    result = tested(terms, WeightTest("", MEAN, range(len(terms))), grid, search)
    clusters = [cluster for cluster in result.clusters if cluster.sign > 0 and cluster.p <= LEVEL]
    p = np.where(result.z <= 0, 1.0, result.p)
    label = f"{model} in {condition}" if condition else model
    start = f"{condition}_{model}" if condition else model

    parameters = []
    for at, (name, stem) in enumerate(zip(values, file_stems(map(str, values)), strict=True)):
        means = estimates.mean[:, at]
        rows = []
        for cluster in clusters:
            (voxels,) = cluster.voxels
            mean, interval = mean_over_subjects(means[:, voxels])
            place = search.locator.cells(voxels, result.z[voxels])
            rows.append([model, condition, name, cluster.size, cluster.p, mean, *interval, *place])
        table = search.locator.table(rows, _COLUMNS)
        parameters.append(
            GroupParameter(
                str(name), f"{start}_{stem}", values[name], mean_of_present(means), table
            )
        )

    best = estimates.best[:, p <= LEVEL]
    which = f"the subjects' {grid.unit} in which the model beats its fixed columns"
    edges = edge_notes(values, best[~np.isnan(best)].astype(int), which)
    for text in edges:
        note(f"model {quoted(label)}: {text}")
    return GroupFamily(label, start, p, parameters, edges)


def parameter_findings(
    fits: GroupFits, question: Question, grid: MapGrid, search: ClusterSearch
) -> ParameterFindings | None:
    """Summarise the families that have parameters and lie within no other, if there are any."""
    if not fits.with_parameters:
        return None
    (models,) = fits.fullest([fits.with_parameters])
    if len(models) > _MOST_FAMILIES:
        note(f"only the subjects have maps of the parameters of {listed(models[_MOST_FAMILIES:])}")
    parts: dict[str, Sequence[int] | slice] = dict(question.conditions) or {"": slice(None)}
    families = []
    for model in models[:_MOST_FAMILIES]:
        if (found := fits.estimates(model)) is None:
            continue
        grids, estimates = found
        values: dict[Hashable, Array] = {name: np.array(grids[name]) for name in grids}
        for condition, subjects in parts.items():
            chosen = MemberEstimates(*(field[subjects] for field in estimates))
            families.append(_family(model, condition, values, chosen, grid, search))
    if not families:
        return None
    tables = [parameter.rows for family in families for parameter in family.parameters]
    table = pd.concat([rows for rows in tables if len(rows)] or tables[:1])
    return ParameterFindings(
        families, table if question.conditions else table.drop(columns="condition")
    )
