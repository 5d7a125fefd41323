"""Clusters of voxels in which one model wins."""

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage

from ..._arrays.checks import Array
from .._readers.atlas import Atlas
from .._readers.images import Image

COLUMNS = (
    *("cluster", "model", "voxels", "volume_mm3", "total_log_bf"),
    *("centre_x", "centre_y", "centre_z", "peak_x", "peak_y", "peak_z"),
    *("peak_log_bf", "peak_expected_frequency", "peak_protected_exceedance"),
)
# Voxels touch by a face or an edge, as in SPM.
_NEIGHBOURS = ndimage.generate_binary_structure(3, 2)


def find_clusters(like: Image, voxels: Array, winners: Array, least: int) -> list[Array]:
    """Each cluster's positions among ``voxels``. ``winners`` count from 1, and 0 is none."""
    clusters = []
    for model in np.unique(winners[winners > 0]):
        flat = np.zeros(np.prod(like.grid), bool)
        flat[voxels] = winners == model
        labels = ndimage.label(flat.reshape(like.grid, order="F"), _NEIGHBOURS)[0]
        found = ndimage.value_indices(labels.ravel(order="F")[voxels], ignore_value=0)
        clusters += [cluster for (cluster,) in found.values() if len(cluster) >= least]
    return clusters


def cluster_table(
    clusters: list[Array], like: Image, voxels: Array, winners: pd.DataFrame, atlas: Atlas | None
) -> pd.DataFrame:
    """``winners`` has each voxel's model, log_bf, expected_frequency and protected_exceedance."""
    indices = np.column_stack(np.unravel_index(voxels, like.grid, order="F"))
    places = apply_affine(like.source.affine, indices)
    size, log_bf = abs(np.linalg.det(like.source.affine[:3, :3])), winners["log_bf"].to_numpy()
    ranked = sorted(clusters, key=lambda cluster: -log_bf[cluster].sum())
    peaks = np.array([cluster[log_bf[cluster].argmax()] for cluster in ranked], int)
    rows: list[list[object]] = []
    for cluster, peak in zip(ranked, winners.iloc[peaks].itertuples(), strict=True):
        row = [len(rows) + 1, peak.model, len(cluster), round(size * len(cluster), 1)]
        row += [log_bf[cluster].sum(), *places[cluster].mean(axis=0).round(1)]
        row += [*places[peak.Index].round(1), peak.log_bf]
        rows.append([*row, peak.expected_frequency, peak.protected_exceedance])
    table = pd.DataFrame(rows, columns=COLUMNS)
    if atlas:
        table["peak_region"] = [atlas.names.get(label) for label in atlas.labels[voxels[peaks]]]
    return table
