"""The tables that the results over voxels share."""

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from .._arrays.axes import Axes, library
from .._arrays.checks import Array
from .._arrays.display import Blocks, Table
from .._clusters.limits import LEVEL

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_CLUSTERS = 20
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


class Listed(Protocol):
    """A cluster of any test."""

    @property
    def size(self) -> int: ...
    @property
    def mass(self) -> float: ...
    @property
    def p(self) -> float: ...
    @property
    def peak(self) -> tuple[int, ...]: ...


_Cluster = TypeVar("_Cluster", bound=Listed)


def with_interval(mean: float, interval: tuple[float, float]) -> str:
    return f"{mean:.3g} ({interval[0]:.3g} to {interval[1]:.3g})"


def cluster_blocks(
    clusters: Sequence[_Cluster],
    axes: Axes,
    label: Callable[[_Cluster], str],
    heading: str = "model",
    further: Mapping[str, Callable[[_Cluster], list[str]]] | None = None,
) -> Blocks:
    """Those that pass, and a count of the others. ``further`` columns may give several lines."""
    passed = [cluster for cluster in clusters if cluster.p <= LEVEL]
    others = len(clusters) - len(passed)
    verdict = f"clusters with a corrected p of at most {LEVEL}: {len(passed) or 'none'}"
    if others:
        verdict += f"; {others:,} more, from p = {clusters[len(passed)].p:.2g}, are in .clusters"
    if not passed:
        return [verdict]
    rows, further = list[list[str]](), further or {}
    for cluster in passed[:_MOST_CLUSTERS]:
        numbers = f"{cluster.size:,}", f"{cluster.mass:.1f}", f"{cluster.p:.2g}"
        columns = [[cell] for cell in (label(cluster), *numbers, axes.place_as_text(cluster.peak))]
        columns += [lines_of(cluster) for lines_of in further.values()]
        rows += map(list, zip_longest(*columns, fillvalue=""))
    header = [heading, "voxels", "mass", "corrected p", "peak", *further]
    blocks: Blocks = [Table(header, rows), verdict]
    if len(passed) > _MOST_CLUSTERS:
        blocks.append(f"the table has the {_MOST_CLUSTERS} heaviest; to_frame() has all")
    return blocks


def cluster_frame(
    clusters: Sequence[Listed],
    fields: Sequence[str],
    axes: Axes,
    voxel_axes: int,
) -> "DataFrame":
    columns = {field: [getattr(cluster, field) for cluster in clusters] for field in fields}
    places = [axes.place(cluster.peak) for cluster in clusters]
    for dim in axes.voxel_dims(voxel_axes):
        columns[f"peak_{dim}"] = [place[dim] for place in places]
    return library("pandas", "to_frame").DataFrame(columns).rename_axis("cluster")
