"""The files that show one selection over voxels."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._arrays.checks import Array
from ...group import RandomEffects
from .._readers.images import Image
from .maps import map_writer

Writers: TypeAlias = dict[str, Callable[[Path], object]]
FIELDS = "alpha", "expected_frequency", "likeliest_frequency", "exceedance", "protected_exceedance"
PART_FIELDS = "expected_frequency", "exceedance", "protected_exceedance"


class Grid(NamedTuple):
    """The voxels that results are for."""

    like: Image
    voxels: Array

    def writers(self, maps: dict[str, Array]) -> Writers:
        """By file name. Outside the voxels, labels are 0 and other values NaN."""
        return {
            name + self.like.suffix: map_writer(
                self.like, values, self.voxels, np.nan if values.dtype.kind == "f" else 0
            )
            for name, values in maps.items()
        }


def field_names(names: list[str], fields: tuple[str, ...] = FIELDS, prefix: str = "") -> list[str]:
    return [f"{prefix}{name}_{field}" for field in fields for name in names]


def field_maps(
    result: object, names: list[str], fields: tuple[str, ...] = FIELDS, prefix: str = ""
) -> dict[str, Array]:
    rows = [row for field in fields for row in getattr(result, field)]
    return dict(zip(field_names(names, fields, prefix), rows, strict=True))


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
    regions: pd.DataFrame | None
    overview: bytes = b""  # as PNG

    def counts(self, labels: Array) -> Array:
        return np.bincount(labels, minlength=len(self.names) + 1)[1:]
