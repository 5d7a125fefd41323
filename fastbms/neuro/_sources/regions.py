"""Series of regions, as XCP-D and others write them, and the tables that hold their results.

Regions are known by their names. A scan without a value in any region counts as censored.
"""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, compress, pairwise
from pathlib import Path

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from ..._notes import headed, note
from ..._options import about
from ..._tables.grid import Column
from ..._tables.text import is_number, is_text
from .formats import Atlas, open_image
from .images import Image, reading_errors
from .surfaces import FlatImage, from_regions
from .tables import TextTable, is_index, read_text_table

REGION = "region"  # the first column of a table of results
_MOST_NAMED = 30


def _values(image: Image) -> Array:
    return np.array(list(image.each_volume()))


def _with_values(image: Image, values: Array, regions: Sequence[str]) -> FlatImage:
    """An image of other values, which still stands for the same file."""
    return from_regions(
        values,
        image.name,
        list(regions),
        on_disk=bool(image.files),
        tr=image.stated_tr,
        column=image.column,
    )


def _numeric_columns(table: TextTable) -> list[Column]:
    """The columns, but for any that only numbers the scans, or has words and no number."""
    columns = []
    with headed(table.path.name):
        for at, name in enumerate(table.names, 1):
            cells = table.cells[name]
            if not any(map(is_number, cells)) and any(map(is_text, cells)):
                note(f"column {quoted(name)} holds text, and was left out")
            elif not is_index(column := Column(at, name, (), table.numbers(name)), on_disk=True):
                columns.append(column)
    return columns


def _read_table(path: Path) -> FlatImage:
    table = read_text_table(path, [])
    if not (table.names and table.lines):
        raise ValueError(f"{path} has no scans; expected a row for each, below the regions' names")
    if all(is_number(name) or name == "n/a" for name in table.names) and not all(
        name.isdecimal() for name in table.names
    ):
        raise ValueError(f"{path} has no header; its first row must name the regions")
    gaps = [line + 1 for line, later in pairwise(table.lines) if later > line + 1]
    if gaps:
        note(
            f"{path.name}: line {gaps[0]} has no values, and was not read as a scan; if it stands "
            "for one, give it n/a in each region"
        )
    regions = _numeric_columns(table)
    if not regions:
        raise ValueError(f"{path} has no column of a region")
    values = np.column_stack([column.values for column in regions])
    if blank := list(compress(table.lines, np.isnan(values).sum(axis=1) == len(regions))):
        note(f"{path.name}: the lines {listed(blank)} have no value, and count as censored scans")
    return from_regions(values, str(path), [str(column.name) for column in regions])


def _censored(image: Image, outliers: Path) -> FlatImage:
    """Give the series a row for each scan, with NaN in those that XCP-D removed or interpolated."""
    table = read_text_table(outliers, [])
    flags = np.array([column.values for column in _numeric_columns(table)])
    if not (flags.size and np.isin(flags, (0, 1)).all()):
        raise ValueError(f"{outliers} must have a header, and mark each scan with 0 or 1")
    is_kept = flags.sum(axis=0) == 0
    given = _values(image)
    if len(given) not in (len(is_kept), is_kept.sum()):
        raise ValueError(
            f"{image.name} has {len(given)} scans, but {outliers.name} has {len(is_kept)}, of "
            f"which it keeps {is_kept.sum()}; are they of one run?"
        )
    values = np.full((len(is_kept), given.shape[1]), np.nan)
    values[is_kept] = given[is_kept] if len(given) == len(is_kept) else given
    return _with_values(image, values, image.locations)


def open_series(path: Path, outliers: Path | None) -> Image:
    """Open a table or a CIFTI file of regions. ``outliers`` marks its censored scans with 1."""
    image = _read_table(path) if path.suffix == ".tsv" else open_image(path, path.name)
    if not image.locations:
        raise ValueError(f"{path} is named as a series of parcels, but holds none")
    if outliers:
        image = _censored(image, outliers)
    if not len(scans_with_values(image)):
        raise ValueError(f"{path} has no value in any scan and region")
    return image


def scans_with_values(image: Image) -> Array:
    """All scans of an image, but of a series of regions only those that are not censored."""
    if not image.locations:
        return np.arange(image.volumes)
    return np.flatnonzero(~np.isnan(_values(image)).all(axis=1))


def note_filter(filters: object) -> None:
    """Note a low-pass filter among a sidecar's ``SoftwareFilters``."""
    stated = json.dumps(filters).lower()
    if "low" in stated or "band" in stated:
        note(
            "the series were low-pass filtered in time, as their sidecars state. No noise model "
            "fits that. Nor are the designs filtered, so weights are biased and can even change "
            "their sign, and a regressor that resembles a real response can win falsely. Use "
            "unfiltered series, which XCP-D writes without its band-pass filter"
        )


def all_regions(images: Iterable[Image]) -> list[str]:
    """The regions that any of these images has, in the order in which they first appear."""
    return list(dict.fromkeys(chain.from_iterable(image.locations for image in images)))


def with_regions(image: Image, regions: list[str]) -> Image:
    """The image as a table of these regions, with NaN for those that it lacks."""
    if image.suffix == ".tsv" and image.locations == regions and len({*regions}) == len(regions):
        return image
    if not image.locations:
        raise ValueError(f"{image.name} has no named regions, unlike the other files")
    position = {name: at for at, name in enumerate(image.locations)}
    if len(position) < len(image.locations):
        twice = Counter(image.locations).most_common(1)[0][0]
        raise ValueError(f"{image.name} has two regions named {quoted(twice)}; rename one")
    padded = np.column_stack([_values(image), np.full(image.volumes, np.nan)])
    return _with_values(image, padded[:, [position.get(name, -1) for name in regions]], regions)


def joined_by_name(images: list[Image]) -> list[Image]:
    """Give all these images the same regions. Images of other kinds stay as they are."""
    regions = all_regions(images)
    return [with_regions(image, regions) for image in images] if regions else images


def regions_of_atlas(atlas: Atlas) -> FlatImage:
    """An empty map of the atlas's regions. Those that share a name get their label too."""
    counts = Counter(atlas.names.values())
    names = [
        name if counts[name] == 1 else f"{name} ({label})" for label, name in atlas.names.items()
    ]
    return from_regions(np.zeros((1, len(names))), "the atlas", names, on_disk=False)


def places_of(like: Image, voxels: Array) -> Array:
    """What matches these voxels across subjects: their regions' names, or else their numbers."""
    return np.array(like.locations)[voxels] if like.locations else voxels


def note_missing(regions: Sequence[str], is_missing: dict[str, Array], sentence: str) -> None:
    """Name the regions that runs or subjects lack. ``sentence`` has a ``%s`` for each of those."""
    owners: dict[tuple[str, ...], list[str]] = {}
    for owner, flags in is_missing.items():
        if flags.any():
            owners.setdefault(tuple(compress(regions, flags)), []).append(owner)
    for lacking, names in owners.items():
        note(sentence % (listed(lacking, _MOST_NAMED), listed(names, _MOST_NAMED)))


def _as_written(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a name as a formula."""
    is_marked = text.startswith("'") and text[1:].lstrip().startswith(("=", "+", "-", "@"))
    return text[1:] if is_marked else text


def open_results(path: str) -> dict[str, FlatImage]:
    """Open each map in a folder's table of results by region, under the name of its column."""
    import pandas as pd

    with reading_errors(path):
        table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
    with about(path):
        if REGION not in table:
            raise ValueError(f"it has no column {quoted(REGION)}")
        regions = list(map(_as_written, table.pop(REGION)))
        values = np.where(table == "n/a", "nan", table).astype(float)
    columns = zip(map(_as_written, table), values.T, strict=True)
    return {name: from_regions(cells[None], path, regions, column=name) for name, cells in columns}
