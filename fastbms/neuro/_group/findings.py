"""From a selection in each voxel to thresholded maps, clusters and regions."""

import numpy as np
import pandas as pd

from ...group import RandomEffects
from .._outputs.clusters import cluster_table, find_clusters
from .._outputs.selection import Findings, Grid, selected_models
from .._readers.atlas import Atlas
from .._readers.flat import Flat
from .._readers.images import Image
from .anatomy import checked_anatomy, default_anatomy
from .inputs import GroupInputs
from .selection import Selection
from .settings import GroupSettings

_REGION_COLUMNS = (
    *("index", "name", "voxels", "model", "voxels_won", "voxels_above_threshold"),
    *("expected_frequency", "exceedance", "protected_exceedance"),
)


def region_table(atlas: Atlas, found: Findings, result: RandomEffects) -> pd.DataFrame:
    """A row for each region and model, with the means over the region's voxels."""
    rows, corrected = [], []
    for label, inside in atlas.regions(found.grid.voxels).items():
        won, sure = found.counts(found.selected[inside]), found.counts(found.thresholded[inside])
        means = [
            getattr(result, field)[:, inside].mean(axis=1) if len(inside) else won * np.nan
            for field in _REGION_COLUMNS[-3:]
        ]
        for values in zip(found.names, won, sure, *means, strict=True):
            rows.append([label, atlas.names[label], len(inside), *values])
        corrected += list(found.counts(found.shown[inside]))
    table = pd.DataFrame(rows, columns=_REGION_COLUMNS)
    return table.assign(voxels_corrected=corrected) if found.corrected else table


def regions_within(like: Image) -> Atlas | None:
    """Tables and parcels are their own atlas."""
    if isinstance(like, Flat) and like.locations:
        return Atlas(np.arange(len(like.locations)) + 1, dict(enumerate(like.locations, 1)))
    return None


def _title(inputs: GroupInputs) -> str:
    if inputs.conditions:
        return f"Same {inputs.unit} in all conditions"
    return f"Selected {inputs.unit}{', groups pooled' if inputs.groups else ''}"


def summarise(
    selection: Selection,
    grid: Grid,
    atlas: Atlas | None,
    inputs: GroupInputs,
    settings: GroupSettings,
    notes: list[str],
) -> Findings:
    result, names = selection.overall, inputs.overall_names
    anatomy = checked_anatomy(inputs.anatomy, grid, notes) or default_anatomy(grid.like)
    selected = selected_models(result, notes)
    positions = np.arange(len(selected))
    at_winners = selected - 1, positions
    thresholded = selected * (result.protected_exceedance[at_winners] > settings.threshold)
    criterion, table = f"protected exceedance > {settings.threshold:g}", None
    if grid.like.is_volume:
        clusters = find_clusters(*grid, thresholded, settings.min_cluster)
        thresholded = selected * np.isin(positions, np.concatenate([[], *clusters]))
        winners = {
            "model": np.array(names, object)[selected - 1],
            "log_bf": selection.margins(thresholded),
            "expected_frequency": result.expected_frequency[at_winners],
            "protected_exceedance": result.protected_exceedance[at_winners],
        }
        table = cluster_table(clusters, *grid, pd.DataFrame(winners), atlas)
        if settings.min_cluster > 1:
            criterion += f" in clusters of at least {settings.min_cluster} voxels"
    heading = grid, names, _title(inputs), len(result.subjects)
    found = Findings(*heading, selected, thresholded, criterion, anatomy, table, inputs.surfaces)
    if inputs.conditions and (changed := thresholded == names.index("different") + 1).any():
        parts = selection.parts.items()
        means = {name: part.expected_frequency[:, changed].mean(axis=1) for name, part in parts}
        return found._replace(changes=pd.DataFrame(means, inputs.compared))
    return found
