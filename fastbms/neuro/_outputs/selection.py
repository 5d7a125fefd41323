"""One selection over voxels, as maps and pictures show it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arrays.checks import Array
from ...group import RandomEffects
from .._readers.images import Image


class Grid(NamedTuple):
    """The voxels that results are for."""

    like: Image
    voxels: Array


def selected_models(result: RandomEffects, notes: list[str]) -> Array:
    """The most frequent, from 1; 0 for exact ties."""
    leaders = result._leaders()
    tied = leaders.sum(axis=0) != 1
    for flags, problem in (
        (tied, "are exact ties, labelled 0"),
        (~result.converged, "did not converge"),
    ):
        if flags.any():
            notes.append(f"{flags.sum()} voxels {problem}")
    return np.where(tied, 0, leaders.argmax(axis=0) + 1).astype(np.int16)


class Findings(NamedTuple):
    """What figures and reports show. Labels count from 1."""

    grid: Grid
    names: list[str]
    title: str
    selected: Array
    thresholded: Array
    criterion: str  # of the threshold, in words
    anatomy: Image | None
    clusters: pd.DataFrame | None
    regions: pd.DataFrame | None = None
    overview: bytes = b""  # as PNG

    def counts(self, labels: Array) -> Array:
        return np.bincount(labels, minlength=len(self.names) + 1)[1:]
