"""The tables that the results over voxels share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._arrays.checks import Array
from .._arrays.display import Blocks, Table
from .._arrays.messages import shortened
from .._clusters.limits import LEVEL
from ._axes import Axes, library

if TYPE_CHECKING:
    from pandas import DataFrame

    from ._cluster import Cluster
    from ._covariate import CovariateCluster

_MOST_CLUSTERS = 20
_DIRECTIONS = {1: " rises", -1: " falls", 0: ""}
SURE = 0.95
UNCORRECTED = "each voxel is judged alone, without a correction for their number"


def counted(flags: Array) -> list[str]:
    """The voxels that are flagged in each row."""
    return [f"{np.count_nonzero(row):,}" for row in flags]


def led_alone(leaders: Array) -> list[str]:
    """The voxels that each row leads without a tie."""
    return counted(leaders & (leaders.sum(axis=0) == 1))


def without_result(values: Array) -> Blocks:
    count = np.count_nonzero(np.isnan(values))
    return [f"voxels without a result: {count:,}"] if count else []


def cluster_blocks(clusters: "Sequence[Cluster | CovariateCluster]", axes: Axes) -> Blocks:
    """Those that pass, and a count of the others."""
    passed = [cluster for cluster in clusters if cluster.p <= LEVEL]
    others = len(clusters) - len(passed)
    verdict = f"clusters with a corrected p of at most {LEVEL}: {len(passed) or 'none'}"
    if others:
        verdict += f"; {others:,} more, from p = {clusters[len(passed)].p:.2g}, are in .clusters"
    if not passed:
        return [verdict]
    rows = []
    for cluster in passed[:_MOST_CLUSTERS]:
        name = shortened(cluster.model) + _DIRECTIONS[getattr(cluster, "sign", 0)]
        numbers = f"{cluster.size:,}", f"{cluster.mass:.1f}", f"{cluster.p:.2g}"
        rows.append([name, *numbers, axes.place_as_text(cluster.peak)])
    blocks: Blocks = [Table(["model", "voxels", "mass", "corrected p", "peak"], rows), verdict]
    if len(passed) > _MOST_CLUSTERS:
        blocks.append(f"the table has the {_MOST_CLUSTERS} heaviest; to_frame() has all")
    return blocks


def cluster_frame(
    clusters: "Sequence[Cluster | CovariateCluster]",
    fields: Sequence[str],
    axes: Axes,
    voxel_axes: int,
) -> "DataFrame":
    columns = {field: [getattr(cluster, field) for cluster in clusters] for field in fields}
    places = [axes.place(cluster.peak) for cluster in clusters]
    for dim in axes.voxel_dims(voxel_axes):
        columns[f"peak_{dim}"] = [place[dim] for place in places]
    return library("pandas", "to_frame").DataFrame(columns).rename_axis("cluster")
