"""The group's estimates of the families' parameters, where single subjects' data tell them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._analysis.family import crowded_edges, edge_note
from ..._analysis.selection import mean_of_present
from ..._analysis.subject import MemberEstimates
from ..._arrays.checks import Array
from ..._arrays.messages import counted, listed, quoted
from ..._limits import LEVEL
from ..._notes import note
from .._names import file_stems
from .compare import Question
from .effects import MEAN, WeightTest, tested
from .places import ClusterSearch, MapGrid
from .scores import GroupFits

_MOST_FAMILIES = 12
_COLUMNS = (
    "model",
    "condition",
    "parameter",
    "voxels",
    "p",
    "estimate",
    "sd",
    "posterior_sd",
    "edge",
)
# The data tell a parameter where its posterior SD is on average below this share of the prior's.
TOLD_SD = 0.8


class GroupParameter(NamedTuple):
    name: str
    stem: str  # of its map and its picture
    grid: Array  # its value in each member
    mean: Array  # of the subjects' posterior means
    is_told: Array  # where its family beats its fixed columns, and the data narrow it down
    rows: pd.DataFrame  # its part of the table
    edges: list[str]  # the sentences on estimates that lie at the grid's edge

    def rounded(self, value: float) -> str:
        """Spell a value to about a hundredth of the grid's range."""
        return f"{value:z.{max(0, round(2 - math.log10(np.ptp(self.grid))))}f}"


class GroupFamily(NamedTuple):
    """One family, in one condition if there are any."""

    model: str
    condition: str
    stem: str
    p: Array  # corrected, for its lead over its fixed columns; 1 where it has none
    parameters: list[GroupParameter]

    @property
    def label(self) -> str:
        return f"{self.model}, in {self.condition}" if self.condition else self.model


class ParameterFindings(NamedTuple):
    families: list[GroupFamily]
    table: pd.DataFrame  # parameters.tsv


def _family(
    model: str,
    condition: str,
    values: Mapping[str, list[float]],
    estimates: MemberEstimates,
    grid: MapGrid,
    search: ClusterSearch,
) -> GroupFamily:
    """Find where a family beats its fixed columns, and average its parameters there.

    Elsewhere a posterior mean is just the middle of the grid. So it is where the family owes its
    lead to other parameters, or to what all members share.
    """
    terms = np.tanh(estimates.gain / 2)  # as in the test of the winners
    result = tested(terms, WeightTest("", MEAN, range(len(terms))), grid, search)
    clusters = [cluster for cluster in result.clusters if cluster.sign > 0 and cluster.p <= LEVEL]
    p = np.where(result.z <= 0, 1.0, result.p)
    when = f", in {condition}" if condition else ""
    start = f"{condition}_{model}" if condition else model

    parameters = []
    for at, (name, stem) in enumerate(zip(values, file_stems(values), strict=True)):
        of_members = np.array(values[name])
        means = estimates.mean[:, at]
        sd = mean_of_present(estimates.sd[:, at])
        is_told = (p <= LEVEL) & (sd < TOLD_SD * of_members.std())
        rows = []
        crowded: Counter[str] = Counter()
        for cluster in clusters:
            voxels = cluster.voxels[0][is_told[cluster.voxels[0]]]
            if not len(voxels):
                continue
            of_subjects = mean_of_present(means[:, voxels].T)
            best = estimates.best[:, voxels]
            at_edges = crowded_edges(of_members, of_members[best[~np.isnan(best)].astype(int)])
            crowded.update(at_edges)
            row = [model, condition, name, len(voxels), cluster.p, np.nanmean(of_subjects)]
            row += [
                np.nanstd(of_subjects, ddof=1),
                sd[voxels].mean(),
                " and ".join(at_edges) or None,
            ]
            rows.append([*row, *search.locator.cells(voxels, result.z[voxels])])
        places = counted(len(rows), "regions" if grid.like.locations else "clusters")
        edges = [
            edge_note(name, of_members, edge, f"in {count} of {places}")
            for edge, count in crowded.items()
        ]
        for text in edges:
            note(f"model {quoted(model)}{when}: {text}")
        table = search.locator.table(rows, _COLUMNS)
        mean = mean_of_present(means)
        parameters.append(
            GroupParameter(name, f"{start}_{stem}", of_members, mean, is_told, table, edges)
        )
    return GroupFamily(model, condition, start, p, parameters)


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
        values, estimates = found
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
