"""An atlas: each voxel's region, and the regions' names."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from .flat import Flat
from .images import Image
from .masks import resampled
from .records import read_records


class Atlas(NamedTuple):
    labels: Array  # for each voxel of the grid; 0 is no region
    names: dict[int, str]

    def regions(self, voxels: Array) -> dict[int, Array]:
        """For each region, the positions of its voxels among these."""
        labels = self.labels[voxels]
        return {label: np.flatnonzero(labels == label) for label in self.names}


def _names(atlas: Image, notes: list[str]) -> dict[int, str]:
    """From a surface file's own table, or from a table beside the image, as BIDS has it."""
    if isinstance(atlas, Flat) or not atlas.path:
        return atlas.labels if isinstance(atlas, Flat) else {}
    table = Path(atlas.path.removesuffix(".gz")).with_suffix(".tsv")
    if not os.path.lexists(table):
        return {}
    columns = read_records(table, ["index", "name"], notes)
    names: dict[int, str] = {}
    rows = zip(columns.lines, columns.numbers("index").tolist(), columns.texts("name"), strict=True)
    for line, index, name in rows:
        if not index.is_integer():
            raise ValueError(f"{table}, line {line}: the index must be a whole number")
        if names.setdefault(int(index), name) != name:
            raise ValueError(f"{table}, line {line}: the index {index:g} has a second name")
    return names


def read_atlas(atlas: Image, like: Image, notes: list[str]) -> Atlas:
    names, atlas = _names(atlas, notes), atlas.at_places_of(like)
    values, name = np.nan_to_num(atlas.volume()), atlas.called("the atlas")
    # A scaled image holds its labels only to rounding.
    if np.abs(values - values.round()).max() > 0.01 or values.min() < 0:
        raise ValueError(f"{name} must label regions by whole numbers, from 1")
    labels = np.unique(values.round()[values > 0.5]).astype(int).tolist()
    if atlas.grid_difference(like):
        if not (atlas.is_volume and like.is_volume):
            atlas.require_grid_of(like)
        values = resampled(values, atlas, like)
        notes.append("the atlas was brought onto the images' grid by the nearest voxel")
    if not (values > 0.5).any():
        raise ValueError(f"{name} has no region where the images lie")
    names = {label: names.get(label) or str(label) for label in labels}
    return Atlas(values.round().astype(int), names)
