"""Pictures of findings on slices or surfaces, of designs, and of model recovery, each as a PNG."""

import math
import textwrap
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, SubFigure

from ..._arrays.checks import Array
from ..._arrays.display import distinct_colours
from ..._arrays.messages import shortened
from ..._limits import LEVEL, too_few_subjects
from ..._notes import note
from .._sources.formats import resampled
from .._sources.images import Image, map_of
from .._sources.inputs import GroupInputs
from .._sources.surfaces import MappedSurface
from .._steps.findings import CorrectedWinners, Findings, Relation
from .._steps.parameters import GroupParameter
from .._steps.places import MapGrid
from .._steps.uncorrected import label_counts
from .._store.record import read_record
from .charts import (
    Drawing,
    draw_parameter_rows,
    draw_region_panels,
    png,
    relation_panel,
    winner_panel,
)

if TYPE_CHECKING:
    from ...planning import Recovery

_MNI_CODE = 4  # the sform code of that space
_MOST_SLICES = 12
_MOST_BARS = 16
_MOST_PEAKS = 4
_PARAMETER_LEVELS = 128
_MOST_LABELS = 24  # of a design's columns
_LONGEST_LABEL = 24
# For slices across each axis: its letter, then the sides at their left and right.
_SLICE_VIEWS = ("x", "P", "A"), ("y", "L", "R"), ("z", "L", "R")
# A mesh is a flat map if its least extent is below this share of its greatest.
_FLAT_SHARE = 0.05
_FLAT_TITLES = {"CortexLeft": "left", "CortexRight": "right"}
_FROM_LEFT, _FROM_RIGHT = -1, 1
_SURFACE_TITLES = {
    "CortexLeft": ("left, lateral", "left, medial"),
    "CortexRight": ("right, medial", "right, lateral"),
}
_ANALYSED_GREY, _OUTSIDE_GREY = (0.8, 0.8, 0.8), (0.45, 0.45, 0.45)


class _LabelMap(NamedTuple):
    """Labels to draw, from 1. ``leads`` has each voxel's leader, if the labels are uncorrected."""

    grid: MapGrid
    names: list[str]
    labels: Array
    leads: Array | None = None


class Backdrop(NamedTuple):
    """What findings are drawn on: an anatomy for volumes, and meshes for surfaces."""

    anatomy: Image | None
    surfaces: Sequence[MappedSurface]


def _first_scan(evidence: Image) -> Image | None:
    """Read the first scan of the run that this map came from, if that is still there."""
    record = read_record(Path(evidence.path).parent, "cvlme") if evidence.path else None
    if record is None:
        return None
    try:
        run = Image(record.inputs["bold"][0]["path"], "a run")
        run.require_grid_of(evidence)
        scan = next(run.each_volume()).reshape(run.grid, order="F")
        return Image(nib.Nifti1Image(scan, run.source.affine), "the first scan")
    except (OSError, ValueError, TypeError, LookupError):
        return None


def _default_anatomy(evidence: Image) -> Image | None:
    """Load the MNI template if the header claims that space, and otherwise a scan."""
    header = evidence.source.header
    if isinstance(header, nib.Nifti1Header) and header["sform_code"] == _MNI_CODE:
        with suppress(ImportError):
            from nilearn.datasets import load_mni152_template  # it comes with nilearn

            return Image(load_mni152_template(), "the MNI152 template")
    return _first_scan(evidence) if evidence.is_volume else None


def backdrop_of(inputs: GroupInputs, grid: MapGrid) -> Backdrop:
    anatomy = inputs.anatomy
    if anatomy and not resampled(anatomy.volume(), anatomy, grid.like)[grid.voxels].any():
        note(f"{anatomy.called('the anatomy')} is empty where the maps lie")
    return Backdrop(anatomy or _default_anatomy(grid.like), inputs.surfaces)


def _background(grid: MapGrid, anatomy: Image | None) -> nib.Nifti1Image:
    """Scale the anatomy to greys from 0 to 1 on the grid. Without one, show the analysed voxels."""
    like, voxels = grid
    if anatomy:
        values = resampled(np.nan_to_num(anatomy.volume()), anatomy, like)
        bright = np.quantile(values[voxels], 0.98)
        if bright > 0:
            return map_of(like, np.clip(0.8 * values / bright, 0, 1), np.arange(len(values)), 0)
    return map_of(like, np.full(len(voxels), 0.55), voxels, 0)


def _pick_slices(counts: Array, analysed: Array) -> list[int]:
    """From each stretch of the analysed slices, pick that with most winners, or else the middle."""
    return [
        stretch[counts[stretch].argmax() if counts[stretch].any() else len(stretch) // 2]
        for stretch in np.array_split(analysed, min(_MOST_SLICES, len(analysed)))
    ]


def _draw_slices(
    figure: SubFigure, shown: _LabelMap, anatomy: Image | None, colours: Array
) -> None:
    """Draw a mosaic of axial slices, or the one plane in which all analysed voxels lie."""
    image = nib.as_closest_canonical(map_of(shown.grid.like, shown.labels, shown.grid.voxels, -1))
    labels = np.asarray(image.dataobj)
    grey = nib.as_closest_canonical(_background(shown.grid, anatomy)).get_fdata()
    analysed = [np.unique(indices) for indices in np.nonzero(labels >= 0)]
    across = max((axis for axis in range(3) if len(analysed[axis]) == 1), default=2)
    plane = [axis for axis in range(3) if axis != across]
    slices = _pick_slices((labels > 0).sum(axis=tuple(plane)), analysed[across])
    box = tuple(slice(max(analysed[axis][0] - 2, 0), analysed[axis][-1] + 3) for axis in plane)
    voxel_sizes = np.linalg.norm(image.affine[:3, :3], axis=0)[plane]
    columns = math.ceil(math.sqrt(len(slices)))
    letter, left, right = _SLICE_VIEWS[across]
    axes = figure.add_subplot()  # one for all slices, as laying out each would take a second
    for number, index in enumerate(slices):
        winners = labels.take(index, across)[box].T
        picture = np.repeat(grey.take(index, across)[box].T[..., None], 3, axis=2)
        picture[winners > 0] = colours[winners[winners > 0] - 1, :3]
        width, height = voxel_sizes * winners.shape[::-1]
        gap = 0.18 * max(width, height)
        x, y = number % columns * (width + gap), -(number // columns) * (height + gap)
        extent = x, x + width, y, y + height
        axes.imshow(picture, origin="lower", interpolation="nearest", extent=extent)
        centre = [index if axis == across else analysed[axis].mean() for axis in range(3)]
        title = f"{letter} = {round((image.affine @ [*centre, 1])[across])} mm"
        axes.text(x + width / 2, y + height + gap / 8, title, ha="center", va="bottom", size=10)
        if number == 0:
            axes.text(0.05 * width, 0.04 * height, left, ha="center", color="white")
            axes.text(0.95 * width, 0.04 * height, right, ha="center", color="white")
    axes.set(xlim=(0, columns * (width + gap) - gap), ylim=(y, height + gap))
    axes.set_axis_off()


def _draw_mesh(figure: SubFigure, surface: MappedSurface, triangle_colours: Array) -> None:
    """Draw a mesh from the left and the right, or a flat map once, across its plane."""
    corners = surface.mesh.points[surface.mesh.triangles]
    structure = str(surface.mesh.structure)
    extents = np.ptp(corners, axis=(0, 1))
    if extents.min() < _FLAT_SHARE * extents.max():
        corners = np.roll(corners, -extents.argmin(), axis=2)
        views = {_FROM_RIGHT: _FLAT_TITLES.get(structure, "flat")}
    else:
        left, right = _SURFACE_TITLES.get(structure, ("from the left", "from the right"))
        views = {_FROM_LEFT: left, _FROM_RIGHT: right}
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, :1]) / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
    shaded = triangle_colours * (0.55 + 0.45 * facing)
    for number, (side, title) in enumerate(views.items(), 1):
        axes = figure.add_subplot(1, len(views), number, aspect="equal")
        order = np.argsort(side * corners[..., 0].mean(axis=1))  # the nearest are drawn last
        outlines = list(corners[order, :, 1:] * [side, 1])
        axes.add_collection(
            PolyCollection(outlines, facecolors=shaded[order], linewidths=0, antialiased=False)
        )
        axes.autoscale()
        axes.set_axis_off()
        axes.set_title(title, fontsize=10)


def _draw_surfaces(
    figure: SubFigure, shown: _LabelMap, surfaces: Sequence[MappedSurface], colours: Array
) -> None:
    """Draw a row for each mesh. A triangle takes the highest label of its corners."""
    length = shown.grid.like.grid[0]
    labels = np.full(length + 1, -1)  # the last is for the vertices that the maps lack
    labels[shown.grid.voxels] = shown.labels
    palette = np.vstack([_ANALYSED_GREY, colours[:, :3], _OUTSIDE_GREY])
    rows = figure.add_gridspec(len(surfaces))
    for row, surface in enumerate(surfaces):
        triangle_labels = labels[surface.places][surface.mesh.triangles].max(axis=1)
        _draw_mesh(figure.add_subfigure(rows[row]), surface, palette[triangle_labels])
    legend = "dark grey: not analysed"
    if sum(np.count_nonzero(surface.places >= 0) for surface in surfaces) < length:
        legend += "; structures without a mesh are counted, but not drawn"
    figure.supxlabel(legend, fontsize=9)


def _draw_counts(axes: Axes, shown: _LabelMap, colours: Array) -> None:
    """Draw a bar of each model's voxels that pass, over a faint one of all in which it leads."""
    passed = label_counts(shown.labels, shown.names)
    # A smaller model leads wherever nothing happens, so beside findings those leads would mislead.
    won = passed if shown.leads is None else label_counts(shown.leads, shown.names)
    drawn = np.sort(np.lexsort([-won, -passed])[:_MOST_BARS])
    rows = np.arange(len(drawn))
    bars = axes.barh(rows, won[drawn], height=0.65, color=colours[drawn], alpha=0.25)
    axes.barh(rows, passed[drawn], height=0.65, color=colours[drawn])
    if shown.leads is None:
        counts = [f"{passed[model]:,}" for model in drawn]
        label = f"{shown.grid.unit} in corrected clusters"
    else:
        counts = [f"{passed[model]:,} of {won[model]:,}" for model in drawn]
        label = f"{shown.grid.unit} above the threshold, of those won"
    if len(drawn) < len(shown.names):
        label += f"\n(the leading {len(drawn)} of {len(shown.names)})"
    axes.bar_label(bars, counts, padding=4)
    names = [textwrap.fill(shown.names[model], _LONGEST_LABEL) for model in drawn]
    axes.set_yticks(rows, names, parse_math=False)
    middle = (len(rows) - 1) / 2
    reach = max(len(rows), 5) / 2 + 0.1
    longest = max(won[drawn].max(), 1)
    axes.set(xlabel=label, xlim=(0, 1.7 * longest), ylim=(middle + reach, middle - reach))
    axes.locator_params(axis="x", nbins=3, integer=True)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_winners(shown: _LabelMap, backdrop: Backdrop, title: str) -> bytes:
    """Draw a map of the winners if the format has one, beside bars that count their voxels."""
    colours = distinct_colours(len(shown.names))
    height = 0.5 * min(len(shown.names), _MOST_BARS)
    has_map = shown.grid.like.is_volume or bool(backdrop.surfaces)
    figure = Figure(figsize=(12.8, max(7.2, height)) if has_map else (8, max(4, height + 1.5)))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    if has_map:
        halves = figure.add_gridspec(1, 2, width_ratios=[2, 1])
        brain, counts = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        if backdrop.surfaces:
            _draw_surfaces(brain, shown, backdrop.surfaces, colours)
        else:
            _draw_slices(brain, shown, backdrop.anatomy, colours)
    _draw_counts((counts if has_map else figure).subplots(), shown, colours)
    figure.suptitle(title, size=13, parse_math=False)
    return png(figure, 150)


def _caption(found: Findings, winners: CorrectedWinners) -> str:
    assert found.search
    lines = [f"clusters with p ≤ {LEVEL}, corrected for all {found.tested} and models"]
    if winners.is_of_confounds:
        lines.append("no baseline, as only confounds differ")
    elif not winners.has_baseline:
        lines.append("no baseline: the smallest model can win where nothing happens")
    elif winners.unbeaten is not None:
        share = f"{winners.unbeaten:,} of {len(found.grid.voxels):,} {found.grid.unit}"
        lines.append(f"on average, no model beats the baseline in {share}")
    if winners.smallest:
        lines.append("a smaller model wins where no larger one was shown to be needed")
    if too_few_subjects(found.subjects, found.search.threshold):
        lines.append(
            f"too few subjects for {'most findings' if winners.labels.any() else 'any finding'}"
        )
    return "\n".join(lines)


def _is_by_region(found: Findings) -> bool:
    return found.edition == 2 and bool(found.grid.like.locations)


def _draw_corrected(found: Findings, condition: str, backdrop: Backdrop) -> bytes:
    if _is_by_region(found):
        return draw_region_panels(found.grid, [winner_panel(found, condition)])
    winners = found.winners[condition]
    title = f"{found.title(condition)}: {found.subjects} subjects\n{_caption(found, winners)}"
    return _draw_winners(_LabelMap(found.grid, found.names, winners.labels), backdrop, title)


def _draw_relation(found: Findings, relation: Relation, backdrop: Backdrop) -> bytes:
    """Draw a relation's clusters as winners, with a colour for each model and direction."""
    if _is_by_region(found):
        return draw_region_panels(found.grid, [relation_panel(found, relation)])
    count = len(found.names)
    falls = relation.labels < 0
    labels = np.where(falls, count - relation.labels, relation.labels)
    directions = relation.directions if falls.any() else relation.directions[:1]
    names = [f"{name}: {direction}" for direction in directions for name in found.names]
    tested = "leads in" if relation.is_change else "probabilities against"
    title = (
        f"Models' {tested} {shortened(relation.name)}: {relation.subjects} subjects\n"
        f"clusters with p ≤ {LEVEL}, corrected for all {found.tested}, models and both signs"
    )
    if count > 2:
        title += "\nwhere they overlap, only the heaviest is shown"
    return _draw_winners(_LabelMap(found.grid, names, labels), backdrop, title)


def finding_drawings(found: Findings, backdrop: Backdrop) -> dict[str, Drawing]:
    """The pictures of the winners and of each relation, by the stems of their files."""
    drawings: dict[str, Drawing] = {}
    if (plain := found.uncorrected) and not found.corrected:
        title = (
            f"{found.title()}: {found.subjects} subjects\n"
            f"{plain.criterion}, not corrected for the number of {found.grid.unit}"
        )
        shown = _LabelMap(found.grid, plain.names, plain.thresholded, plain.selected)
        drawings["overview"] = partial(_draw_winners, shown, backdrop, title)
    for condition in found.winners:
        stem = f"{condition}_overview" if condition else "overview"
        drawings[stem] = partial(_draw_corrected, found, condition, backdrop)
    for word, relation in found.relations.items():
        drawings[word] = partial(_draw_relation, found, relation, backdrop)
    return drawings


def _draw_parameter(
    grid: MapGrid, parameter: GroupParameter, backdrop: Backdrop, title: str
) -> bytes:
    """Draw a parameter's mean in colours over its grid's range; without a map, by cluster."""
    if not (grid.like.is_volume or backdrop.surfaces):
        return draw_parameter_rows(parameter, title)
    scale = ScalarMappable(Normalize(parameter.grid.min(), parameter.grid.max()), "viridis")
    levels = np.linspace(*scale.get_clim(), _PARAMETER_LEVELS)
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, parameter.mean)
    shown = _LabelMap(grid, [], np.where(parameter.is_told, nearest + 1, 0).astype(np.int16))
    figure = Figure(figsize=(10, 7.2))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    halves = figure.add_gridspec(1, 2, width_ratios=[9, 1])
    brain, key = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    if backdrop.surfaces:
        _draw_surfaces(brain, shown, backdrop.surfaces, scale.to_rgba(levels))
    else:
        _draw_slices(brain, shown, backdrop.anatomy, scale.to_rgba(levels))
    bar = key.colorbar(scale, cax=key.add_subplot(box_aspect=16))
    bar.set_label(shortened(parameter.name), parse_math=False)
    figure.suptitle(title, size=13, parse_math=False)
    return png(figure, 120)


def parameter_drawings(found: Findings, backdrop: Backdrop) -> dict[str, Drawing]:
    """The picture of each parameter that is told anywhere, by the stems of their files."""
    assert found.parameters
    drawings: dict[str, Drawing] = {}
    for family in found.parameters.families:
        for parameter in family.parameters:
            title = (
                f"Mean {shortened(parameter.name)} of {shortened(family.label)}: {found.subjects} "
                f"subjects\nwhere the data tell it, in clusters with a corrected p ≤ {LEVEL}"
            )
            if len(parameter.rows):
                arguments = found.grid, parameter, backdrop, title
                drawings[parameter.stem] = partial(_draw_parameter, *arguments)
    return drawings


def _draw_peaks(
    grid: MapGrid, names: list[str], labels: Array, anatomy: Image | None, peaks: pd.DataFrame
) -> bytes:
    """Draw three sections through the peak of each of these clusters."""
    from nilearn import plotting

    rows = math.ceil(len(peaks) / 2)
    figure = Figure(figsize=(12.8, 2.5 * rows))
    figure.subplots_adjust(0, 0, 1, 1 - 0.12 / rows, 0.02, 0.15)
    image = map_of(grid.like, labels, grid.voxels, 0)
    background = anatomy.source if anatomy else _background(grid, None)
    colours = ListedColormap(distinct_colours(len(names)))
    for number, peak in enumerate(peaks.itertuples(), 1):
        axes = figure.add_subplot(rows, 2, number)
        with warnings.catch_warnings(action="ignore"):  # on data types and resampling
            plotting.plot_img(
                image,
                (peak.peak_x, peak.peak_y, peak.peak_z),
                figure=figure,
                axes=axes,
                bg_img=background,
                black_bg=True,
                colorbar=False,
                threshold=0.5,
                cmap=colours,
                vmin=0.5,
                vmax=len(names) + 0.5,
                resampling_interpolation="nearest",
            )
        title = f"cluster {peak.cluster}: {shortened(peak.model)}"
        axes.set_title(title, size=11, color="white", parse_math=False)
    return png(figure, 100, "black")


def peaks_drawing(found: Findings, anatomy: Image | None) -> Drawing | None:
    """The picture of the leading clusters, if there are any and they lie in a volume."""
    if found.corrected:
        names, labels, clusters = found.names, found.corrected.labels, found.corrected.clusters
    elif (plain := found.uncorrected) and plain.clusters is not None:
        names, labels, clusters = plain.names, plain.thresholded, plain.clusters
    else:
        return None
    if not len(clusters) or min(found.grid.like.grid) == 1:
        return None
    # Each model's best cluster comes before any model's second.
    rank_in_model = clusters.groupby("model").cumcount().sort_values(kind="stable")
    leading = clusters.loc[rank_in_model.index[:_MOST_PEAKS].sort_values()]
    return partial(_draw_peaks, found.grid, names, labels, anatomy, leading)


def draw_design(design: pd.DataFrame) -> bytes:
    figure = Figure(figsize=(min(6, 1.6 + 0.22 * design.shape[1]), 4))
    labels = [str(name)[:_LONGEST_LABEL] for name in design]
    # Margins in inches, as an automatic layout would take most of the time.
    left, bottom = 0.7, 0.3 + 0.075 * max(map(len, labels))
    figure.subplots_adjust(left / figure.get_figwidth(), bottom / 4, 0.98, 0.98)
    values = design.to_numpy(float)
    scaled = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    axes = figure.subplots()
    axes.imshow(scaled, "RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    step = math.ceil(len(labels) / _MOST_LABELS)
    ticks = range(0, len(labels), step)
    axes.set_xticks(ticks, labels[::step], rotation=90, size=9, parse_math=False)
    axes.set_ylabel("scan")
    return png(figure, 80)


def draw_confusion(result: "Recovery") -> bytes:
    from ... import plot  # only model recovery waits for its imports

    longest = min(28, max(len(str(name)) for name in result.names))
    side = min(14, max(2.6, 0.55 * len(result.names))) + 0.07 * longest
    figure = Figure(figsize=(side + 1.5, side + 0.6), layout="compressed")
    plot.confusion(result, ax=figure.subplots())
    return png(figure, 200)
