"""Evidence of regions and searchlights, by the multivariate GLM."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, voxel_sizes
from scipy.spatial import KDTree

from ... import VoxelWarning, mglm
from ..._arrays.checks import Array
from ..._arrays.messages import listed
from ..._linear.covariance import ARMA11
from .._readers.atlas import read_atlas
from .._readers.images import Image
from .._readers.runs import Loaded
from .evidence import Models

# Voxels whose series are held in float64 at a time.
_BATCH = 4096


class Multivariate:
    """Scores sets of the runs' columns. ``largest`` is the most that the scans support."""

    def __init__(self, models: Models, runs: Loaded, noise: ARMA11) -> None:
        self.designs, self.runs, self._labels = models.designs, runs, models.labels
        self._noise = noise
        self.scored, spare = models.scored, models.designs.spare_scans
        widest = max(design.matrix.shape[1] for design in self.designs.models)
        self.largest = int(sum(spare) - max(spare) - widest)

    def evidence(self, regions: list[Array]) -> Array:
        used = np.unique(np.concatenate(regions))
        Y = self.runs.values(np.arange(len(self._labels)), used)
        X = [pd.DataFrame(model.matrix, columns=model.columns) for model in self.scored]
        score = partial(mglm.cv_lme, folds=self._labels, nuisance=self.designs.nuisance)
        with warnings.catch_warnings(action="ignore", category=VoxelWarning):  # notes count them
            return score(Y, X, cov=self._noise, regions=list(map(used.searchsorted, regions)))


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
    scorer: Multivariate, image: Image, like: Image, models: list[str], notes: list[str]
) -> tuple[Array, pd.DataFrame]:
    """Each region's evidence in all of its columns, and as a table."""
    atlas, runs = read_atlas(image, like, notes), scorer.runs
    usable = np.flatnonzero(runs.usable)
    regions = {label: usable[at] for label, at in atlas.regions(runs.voxels[usable]).items()}
    possible = {label: at for label, at in regions.items() if 0 < len(at) <= scorer.largest}
    limit = f"have more voxels than the {scorer.largest} that the training scans support"
    if not possible:
        raise ValueError(f"all regions of the atlas lack data, or {limit}; use a finer one")
    found = {label: np.full(len(scorer.scored), np.nan) for label in regions}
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
    evidence = np.full((len(scorer.scored), len(runs.voxels)), np.nan)
    for label, columns in regions.items():
        evidence[:, columns] = found[label][:, None]
    rows = [
        [label, atlas.names[label], len(regions[label]), *found[label][: len(models)]]
        for label in regions
    ]
    return evidence, pd.DataFrame(rows, columns=["index", "name", "voxels", *models])


def searchlight_evidence(scorer: Multivariate, radius: float, like: Image) -> Array:
    """In each column, the evidence of the usable voxels within ``radius`` mm."""
    runs, models = scorer.runs, len(scorer.scored)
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
        size = tree.query_ball_point(centres, reach, return_length=True).max()
        if size > scorer.largest:
            raise ValueError(
                f"a searchlight of radius {radius:g} mm has {size:,} voxels, but the training "
                f"scans support at most {scorer.largest}; make it smaller"
            )
        spheres = [usable[near] for near in tree.query_ball_point(centres, reach)]
        evidence[:, usable[start : start + _BATCH]] = scorer.evidence(spheres)
    return evidence
