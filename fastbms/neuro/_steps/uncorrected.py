"""Threshold a selection in each voxel on its own, and list its clusters and regions.

Maps of labels count the models from 1, and 0 is none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import group
from ..._analysis.selection import margins
from ..._arrays.checks import Array
from .._sources.formats import Atlas
from .compare import Selection, most_frequent
from .places import MapGrid, find_clusters, voxel_volume

_CLUSTER_COLUMNS = (
    *("cluster", "model", "voxels", "volume_mm3", "total_log_bf"),
    *("centre_x", "centre_y", "centre_z", "peak_x", "peak_y", "peak_z"),
    *("peak_log_bf", "peak_expected_frequency", "peak_protected_exceedance"),
)
_REGION_COLUMNS = (
    *("index", "name", "voxels", "model", "voxels_won", "voxels_above_threshold"),
    *("expected_frequency", "exceedance", "protected_exceedance"),
)


class Uncorrected(NamedTuple):
    """What random-effects selection shows, without regard to the number of voxels."""

    names: list[str]  # of the labels
    selected: Array  # each voxel's most frequent model
    thresholded: Array  # the same, where it passes the threshold
    criterion: str  # of the threshold, in words
    clusters: pd.DataFrame | None  # clusters.tsv
    # Between conditions: each model's mean frequency in each, where "different" passes.
    changes: pd.DataFrame | None
    methods: list[str]  # of the posterior within each group or condition
    regions: pd.DataFrame | None = None  # regions.tsv


def label_counts(labels: Array, names: Sequence[str]) -> Array:
    """The number of voxels that have each name's label."""
    return np.bincount(labels, minlength=len(names) + 1)[1:]


def _cluster_table(
    clusters: list[Array], selection: Selection, labels: Array, grid: MapGrid, atlas: Atlas | None
) -> pd.DataFrame:
    """The clusters above the threshold, ranked by their total log Bayes factor."""
    result = selection.overall
    places = grid.like.millimetres(grid.voxels)
    size = voxel_volume(grid.like)
    log_bf = margins(selection.evidence_at, labels)
    ranked = sorted(clusters, key=lambda cluster: -log_bf[cluster].sum())
    peaks = np.array([cluster[log_bf[cluster].argmax()] for cluster in ranked], int)
    rows = []
    for number, (cluster, peak) in enumerate(zip(ranked, peaks, strict=True), 1):
        winner = labels[peak] - 1
        row = [number, selection.question.overall_names[winner], len(cluster)]
        row += [round(size * len(cluster), 1), log_bf[cluster].sum()]
        row += [*places[cluster].mean(axis=0).round(1), *places[peak].round(1), log_bf[peak]]
        row += [result.expected_frequency[winner, peak], result.protected_exceedance[winner, peak]]
        rows.append(row)
    table = pd.DataFrame(rows, columns=_CLUSTER_COLUMNS)
    if atlas:
        table["peak_region"] = [
            atlas.names.get(label) for label in atlas.labels[grid.voxels[peaks]]
        ]
    return table


def summarise(selection: Selection, grid: MapGrid, atlas: Atlas | None) -> Uncorrected:
    """Threshold a selection, without any correction."""
    result = selection.overall
    question = selection.question
    settings = selection.settings
    selected = most_frequent(result)
    positions = np.arange(len(selected))
    is_sure = result.protected_exceedance[selected - 1, positions] > settings.threshold
    thresholded = selected * is_sure
    criterion = f"protected exceedance > {settings.threshold:g}"
    table = None
    if grid.like.is_volume:
        clusters = find_clusters(grid.like, grid.voxels, thresholded, settings.min_cluster)
        thresholded = selected * np.isin(positions, np.concatenate([[], *clusters]))
        table = _cluster_table(clusters, selection, thresholded, grid, atlas)
        if settings.min_cluster > 1:
            criterion += f" in clusters of at least {settings.min_cluster} voxels"
    changes = None
    if question.conditions:
        has_changed = thresholded == question.overall_names.index("different") + 1
        if has_changed.any():
            frequencies = {
                condition: part.expected_frequency[:, has_changed].mean(axis=1)
                for condition, part in selection.parts.items()
            }
            changes = pd.DataFrame(frequencies, question.compared)
    return Uncorrected(
        names=question.overall_names,
        selected=selected,
        thresholded=thresholded,
        criterion=criterion,
        clusters=table,
        changes=changes,
        methods=[part.method for part in selection.parts.values()],
    )


def region_table(
    atlas: Atlas,
    grid: MapGrid,
    found: Uncorrected,
    result: group.RandomEffects,
    corrected: Array | None,
) -> pd.DataFrame:
    """A row for each region and model, with the means over the region's voxels.

    ``corrected`` has the corrected winners, if there are any.
    """
    rows = []
    passed = []
    for label, inside in atlas.regions(grid.voxels).items():
        won = label_counts(found.selected[inside], found.names)
        sure = label_counts(found.thresholded[inside], found.names)
        means = [
            getattr(result, field)[:, inside].mean(axis=1) if len(inside) else won * np.nan
            for field in _REGION_COLUMNS[-3:]
        ]
        for values in zip(found.names, won, sure, *means, strict=True):
            rows.append([label, atlas.names[label], len(inside), *values])
        if corrected is not None:
            passed += list(label_counts(corrected[inside], found.names))
    table = pd.DataFrame(rows, columns=_REGION_COLUMNS)
    return table if corrected is None else table.assign(voxels_corrected=passed)
