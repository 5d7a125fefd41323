"""From a selection in each voxel to thresholded maps, clusters and regions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arrays.checks import Array
from ...group import RandomEffects
from .._outputs.clusters import cluster_table, find_clusters
from .._outputs.selection import Findings, Grid, selected_models
from .._readers.atlas import Atlas
from .._readers.flat import Flat
from .._readers.images import Image

_BATCH = 8192
_REGION_COLUMNS = (
    *("index", "name", "voxels", "model", "voxels_won", "voxels_above_threshold"),
    *("expected_frequency", "exceedance", "protected_exceedance"),
)


class Display(NamedTuple):
    threshold: float
    min_cluster: int
    atlas: Atlas | None
    anatomy: Image | None


def _margins(evidence_at: Callable[[Array], Array], winners: Array) -> Array:
    """The median subject's log Bayes factor for each voxel's winner, against its best rival."""
    margins, chosen = np.zeros(len(winners)), np.flatnonzero(winners)
    for start in range(0, len(chosen), _BATCH):
        voxels = chosen[start : start + _BATCH]
        lme, own = evidence_at(voxels), (slice(None), winners[voxels] - 1, np.arange(len(voxels)))
        best = lme[own]
        lme[own] = -np.inf
        each = best - lme.max(axis=1)
        margins[voxels] = (np.nanmedian if np.isnan(each).any() else np.median)(each, axis=0)
    return margins


def _region_table(atlas: Atlas, found: Findings, result: RandomEffects) -> pd.DataFrame:
    """A row for each region and model, with the means over the region's voxels."""
    rows = []
    for label, own in atlas.regions(found.grid.voxels).items():
        won, sure = found.counts(found.selected[own]), found.counts(found.thresholded[own])
        means = [
            getattr(result, field)[:, own].mean(axis=1) if len(own) else won * np.nan
            for field in _REGION_COLUMNS[-3:]
        ]
        for values in zip(found.names, won, sure, *means, strict=True):
            rows.append([label, atlas.names[label], len(own), *values])
    return pd.DataFrame(rows, columns=_REGION_COLUMNS)


def own_regions(like: Image) -> Atlas | None:
    """Tables and parcels are their own atlas."""
    if isinstance(like, Flat) and like.locations:
        return Atlas(np.arange(len(like.locations)) + 1, dict(enumerate(like.locations, 1)))
    return None


def summarise(
    result: RandomEffects,
    evidence_at: Callable[[Array], Array],
    grid: Grid,
    names: list[str],
    title: str,
    display: Display,
    notes: list[str],
) -> Findings:
    """``evidence_at`` gives a copy of ``(subjects, names, voxels)`` for some voxels."""
    selected = selected_models(result, notes)
    own = selected - 1, np.arange(len(selected))
    thresholded = selected * (result.protected_exceedance[own] > display.threshold)
    criterion, table = f"protected exceedance > {display.threshold:g}", None
    if grid.like.is_volume:
        clusters = find_clusters(*grid, thresholded, display.min_cluster)
        thresholded = selected * np.isin(own[1], np.concatenate([[], *clusters]))
        winners = {
            "model": np.array(names, object)[own[0]],
            "log_bf": _margins(evidence_at, thresholded),
            "expected_frequency": result.expected_frequency[own],
            "protected_exceedance": result.protected_exceedance[own],
        }
        table = cluster_table(clusters, *grid, pd.DataFrame(winners), display.atlas)
        if display.min_cluster > 1:
            criterion += f" in clusters of at least {display.min_cluster} voxels"
    found = Findings(
        grid, names, title, selected, thresholded, criterion, display.anatomy, table, None
    )
    if display.atlas:
        return found._replace(regions=_region_table(display.atlas, found, result))
    return found
