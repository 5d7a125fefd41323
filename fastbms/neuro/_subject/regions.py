"""Evidence of regions and searchlights, by the multivariate GLM."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, voxel_sizes
from scipy.spatial import KDTree

from ... import VoxelWarning, mglm
from ..._arrays.checks import Array
from ..._arrays.messages import listed
from ..._linear.ar1 import AR1
from .._readers.atlas import Atlas
from .._readers.images import Image
from .._readers.runs import Loaded
from .designs import Designs

# Voxels whose series are held in float64 at a time.
_BATCH = 4096


class Multivariate:
    """Scores sets of the runs' columns. ``largest`` is the most that the scans support."""

    def __init__(self, designs: Designs, folds: Array, runs: Loaded, rho: float) -> None:
        self._designs, self._folds, self._runs, self._rho = designs, folds, runs, rho
        blocks = [designs.nuisance[folds == fold] for fold in np.unique(folds[folds > 0])]
        spare = [len(own) - np.count_nonzero(own.any(axis=0)) for own in blocks]
        widest = max(design.matrix.shape[1] for design in designs.models)
        self.largest = int(sum(spare) - max(spare) - widest)

    def evidence(self, regions: list[Array]) -> Array:
        used = np.unique(np.concatenate(regions))
        with warnings.catch_warnings(action="ignore", category=VoxelWarning):  # notes count them
            return mglm.cv_lme(
                self._runs.values(np.arange(len(self._folds)), used),
                [pd.DataFrame(own.matrix, columns=own.columns) for own in self._designs.models],
                folds=self._folds,
                cov=AR1(self._rho),
                nuisance=self._designs.nuisance,
                regions=[np.searchsorted(used, own) for own in regions],
            )


def _batches(regions: dict[int, Array]) -> Iterator[list[int]]:
    batch, size = list[int](), 0
    for label, columns in regions.items():
        if batch and size + len(columns) > _BATCH:
            yield batch
            batch, size = [], 0
        batch.append(label)
        size += len(columns)
    yield batch


def atlas_evidence(
    scorer: Multivariate, atlas: Atlas, runs: Loaded, models: list[str], notes: list[str]
) -> tuple[Array, pd.DataFrame]:
    """Each region's evidence in all of its columns, and as a table."""
    usable = np.flatnonzero(runs.usable)
    regions = {label: usable[own] for label, own in atlas.regions(runs.voxels[usable]).items()}
    possible = {label: own for label, own in regions.items() if 0 < len(own) <= scorer.largest}
    limit = f"have more voxels than the {scorer.largest} that the training scans support"
    if not possible:
        raise ValueError(f"all regions of the atlas lack data, or {limit}; use a finer one")
    found = {label: np.full(len(models), np.nan) for label in regions}
    for batch in _batches(possible):
        found |= zip(batch, scorer.evidence([regions[label] for label in batch]).T, strict=True)
    for problem, labels in (
        ("lack data", [label for label in regions if not len(regions[label])]),
        (limit, [label for label in regions if len(regions[label]) > scorer.largest]),
        ("have collinear voxels", [label for label in possible if np.isnan(found[label]).any()]),
    ):
        if labels:
            notes.append(
                f"the regions {listed(map(atlas.names.get, labels))} {problem}, and are NaN"
            )
    evidence = np.full((len(models), len(runs.voxels)), np.nan)
    for label, columns in regions.items():
        evidence[:, columns] = found[label][:, None]
    rows = [[label, atlas.names[label], len(regions[label]), *found[label]] for label in regions]
    return evidence, pd.DataFrame(rows, columns=["index", "name", "voxels", *models])


def searchlight_evidence(
    scorer: Multivariate, radius: float, like: Image, runs: Loaded, models: int
) -> Array:
    """In each column, the evidence of the usable voxels within ``radius`` mm."""
    usable, evidence = np.flatnonzero(runs.usable), np.full((models, len(runs.voxels)), np.nan)
    indices = np.column_stack(np.unravel_index(runs.voxels[usable], like.grid, order="F"))
    tree = KDTree(apply_affine(like.source.affine, indices))
    reach = radius * (1 + 1e-6)  # a voxel at the radius counts, however the affine was rounded
    if reach < voxel_sizes(like.source.affine).min():
        raise ValueError(
            f"a searchlight of radius {radius:g} mm holds a single voxel; make it larger"
        )
    for start in range(0, len(usable), _BATCH):
        centres = tree.data[start : start + _BATCH]
        if (
            size := tree.query_ball_point(centres, reach, return_length=True).max()
        ) > scorer.largest:
            raise ValueError(
                f"a searchlight of radius {radius:g} mm has {size:,} voxels, but the training "
                f"scans support at most {scorer.largest}; make it smaller"
            )
        spheres = [usable[own] for own in tree.query_ball_point(centres, reach)]
        evidence[:, usable[start : start + _BATCH]] = scorer.evidence(spheres)
    return evidence
