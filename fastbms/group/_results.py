"""What the results of all group tests share: the pieces of their printed tables and DataFrames."""

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from .._arrays.axes import Axes, library
from .._arrays.checks import Array
from .._arrays.display import Blocks, Table
from .._limits import LEVEL

if TYPE_CHECKING:
    from pandas import DataFrame

# A printed summary counts the voxels with a probability above this.
HIGH_PROBABILITY = 0.95
UNCORRECTED = "each voxel is judged alone, without a correction for their number"
_MOST_CLUSTERS_SHOWN = 20


class _AnyCluster(Protocol):
    """The fields that the clusters of every test have."""

    @property
    def size(self) -> int: ...
    @property
    def mass(self) -> float: ...
    @property
    def p(self) -> float: ...
    @property
    def peak(self) -> tuple[int, ...]: ...


_ClusterT = TypeVar("_ClusterT", bound=_AnyCluster)


def voxel_counts(flags: Array) -> list[str]:
    """Count each model's flagged voxels, as the cells of a table's column."""
    return [f"{np.count_nonzero(row):,}" for row in flags]


def sole_leader_counts(leaders: Array) -> list[str]:
    """Count the voxels that each model leads without a tie."""
    return voxel_counts(leaders & (leaders.sum(axis=0) == 1))


def missing_voxels_line(values: Array) -> Blocks:
    """Return a line that counts the NaN voxels, or nothing if there are none."""
    count = np.count_nonzero(np.isnan(values))
    return [f"voxels without a result: {count:,}"] if count else []


def format_estimate(mean: float, interval: tuple[float, float]) -> str:
    return f"{mean:.3g} ({interval[0]:.3g} to {interval[1]:.3g})"


def cluster_blocks(
    clusters: Sequence[_ClusterT],
    axes: Axes,
    label: Callable[[_ClusterT], str],
    heading: str = "model",
    extra_columns: Mapping[str, Callable[[_ClusterT], list[str]]] | None = None,
) -> Blocks:
    """Return a table of the significant clusters, and a line that counts them and the others.

    The first column has this ``heading`` and each cluster's ``label``. ``extra_columns`` maps more
    headings to functions that give a cluster's cell, as a list of lines.
    """
    extra_columns = extra_columns or {}
    passed = [cluster for cluster in clusters if cluster.p <= LEVEL]
    others = len(clusters) - len(passed)
    verdict = f"clusters with a corrected p of at most {LEVEL}: {len(passed) or 'none'}"
    if others:
        verdict += f"; {others:,} more, from p = {clusters[len(passed)].p:.2g}, are in .clusters"
    if not passed:
        return [verdict]
    rows: list[list[str]] = []
    for cluster in passed[:_MOST_CLUSTERS_SHOWN]:
        cells = [
            [label(cluster)],
            [f"{cluster.size:,}"],
            [f"{cluster.mass:.1f}"],
            [f"{cluster.p:.2g}"],
            [axes.place_as_text(cluster.peak)],
        ]
        cells += [lines_of(cluster) for lines_of in extra_columns.values()]
        rows += [list(row) for row in zip_longest(*cells, fillvalue="")]
    header = [heading, "voxels", "mass", "corrected p", "peak", *extra_columns]
    blocks: Blocks = [Table(header, rows), verdict]
    if len(passed) > _MOST_CLUSTERS_SHOWN:
        blocks.append(f"the table has the {_MOST_CLUSTERS_SHOWN} heaviest; to_frame() has all")
    return blocks


def cluster_frame(
    clusters: Sequence[_AnyCluster], fields: Sequence[str], axes: Axes, voxel_axes: int
) -> "DataFrame":
    """Return a row for each cluster, with these fields and its peak's place on each voxel axis."""
    columns = {}
    for field in fields:
        columns[field] = [getattr(cluster, field) for cluster in clusters]
    peaks = [axes.place(cluster.peak) for cluster in clusters]
    for dim in axes.voxel_dims(voxel_axes):
        columns[f"peak_{dim}"] = [peak[dim] for peak in peaks]
    return library("pandas", "to_frame").DataFrame(columns).rename_axis("cluster")
