"""The files that show one selection over voxels."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._arrays.checks import Array
from ...group import RandomEffects
from .._readers.images import Image
from .maps import map_of, map_writer
from .overview import draw_overview

Writers: TypeAlias = dict[str, Callable[[Path], object]]
FIELDS = "alpha", "expected_frequency", "likeliest_frequency", "exceedance", "protected_exceedance"
PART_FIELDS = "expected_frequency", "exceedance", "protected_exceedance"
SHARED_FILES = "omnibus_risk.nii.gz", "selected_model.nii.gz", "selected_model.tsv", "overview.png"


class Grid(NamedTuple):
    """The voxels that results are for."""

    like: Image
    voxels: Array

    def writer(self, values: Array, outside: float = np.nan) -> Callable[[Path], None]:
        return map_writer(self.like, values, self.voxels, outside)


def field_files(names: list[str], fields: tuple[str, ...] = FIELDS, prefix: str = "") -> list[str]:
    return [f"{prefix}{name}_{field}.nii.gz" for field in fields for name in names]


def field_writers(
    result: RandomEffects,
    names: list[str],
    grid: Grid,
    fields: tuple[str, ...] = FIELDS,
    prefix: str = "",
) -> Writers:
    rows = [row for field in fields for row in getattr(result, field)]
    return dict(zip(field_files(names, fields, prefix), map(grid.writer, rows), strict=True))


def selected_models(result: RandomEffects) -> Array:
    """The most frequent, from 1; 0 for exact ties."""
    # Under exact inference the likeliest to be most frequent need not have the largest alpha.
    lead = result.exceedance if result.method == "exact" else result.alpha
    tied = (lead >= lead.max(axis=0) - 1e-8).sum(axis=0) != 1
    return np.where(tied, 0, lead.argmax(axis=0) + 1).astype(np.int16)


def _write_labels(names: list[str], won: Array, path: Path) -> None:
    # A spreadsheet would run a name that starts like a formula.
    texts = [f"'{name}" if name.lstrip()[0] in "=+-@" else name for name in names]
    table = pd.DataFrame({"index": np.arange(len(names)) + 1, "name": texts, "voxels": won})
    table.to_csv(path, sep="\t", index=False)


def selection_writers(
    result: RandomEffects, names: list[str], grid: Grid, title: str, notes: list[str]
) -> tuple[Writers, Array]:
    """The writers of `field_files` and ``SHARED_FILES``, and the voxels that each model won."""
    selected = selected_models(result)
    for flags, problem in (
        (selected == 0, "are exact ties, labelled 0"),
        (~result.converged, "did not converge"),
    ):
        if flags.any():
            notes.append(f"{flags.sum()} voxels {problem}")
    won = np.bincount(selected, minlength=len(names) + 1)[1:]
    sure = np.bincount(
        selected[result.protected_exceedance.max(axis=0) > 0.95], minlength=len(names) + 1
    )[1:]
    shared: list[Callable[[Path], object]] = [
        grid.writer(result.omnibus_risk),
        grid.writer(selected, 0),
        partial(_write_labels, names, won),
        partial(
            draw_overview, map_of(grid.like, selected, grid.voxels, -1), names, won, sure, title
        ),
    ]
    return field_writers(result, names, grid) | dict(zip(SHARED_FILES, shared, strict=True)), won
