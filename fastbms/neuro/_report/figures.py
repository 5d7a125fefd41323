"""Pictures of findings on slices or surfaces, of designs, and of model recovery, each as a PNG."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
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
from .._steps.findings import CovariateFindings, Findings
from .._steps.places import MapGrid
from .._store.record import read_record

if TYPE_CHECKING:
    from ...planning import Recovery

_MNI_CODE = 4
_MOST_LABELS = 24
_LONGEST_LABEL = 24
_SLICES, _MOST_BARS = 12, 16
_FAINT, _GAP = 0.25, 0.18
# For slices across each axis: its letter, then the sides at their left and right.
_VIEWS = ("x", "P", "A"), ("y", "L", "R"), ("z", "L", "R")
_ANALYSED, _OUTSIDE = 0.8, 0.45
_FLAT = 0.05
_FROM_LEFT, _FROM_RIGHT = -1, 1
_SIDES = {"CortexLeft": "left", "CortexRight": "right"}
_TITLES = {
    "CortexLeft": ("left, lateral", "left, medial"),
    "CortexRight": ("right, medial", "right, lateral"),
}


class Backdrop(NamedTuple):
    """What findings are drawn on: an anatomy for volumes, and meshes for surfaces."""

    anatomy: Image | None
    surfaces: Sequence[MappedSurface]


def _png(figure: Figure, dpi: int, facecolor: str = "auto") -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi, facecolor=facecolor)
    return picture.getvalue()


def _first_scan(evidence: Image) -> Image | None:
    """That of the run from which this map was computed, if the run is still there."""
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
    """The MNI template if the header claims that space, and otherwise a scan."""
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


def _background(found: Findings, anatomy: Image | None) -> nib.Nifti1Image:
    """Grey from 0 to 1, on the results' grid; without anatomy, the analysed voxels."""
    like, voxels = found.grid
    if anatomy:
        values = resampled(np.nan_to_num(anatomy.volume()), anatomy, like)
        if (bright := np.quantile(values[voxels], 0.98)) > 0:
            return map_of(like, np.clip(0.8 * values / bright, 0, 1), np.arange(len(values)), 0)
    return map_of(like, np.full(len(voxels), 0.55), voxels, 0)


def _picks(labels: Array, across: int, used: Array) -> Array:
    """In each stretch of slices, the one with most voxels above the threshold; else the middle."""
    counts = (labels > 0).sum(axis=tuple({0, 1, 2} - {across}))
    picks = []
    for stretch in np.array_split(used, min(_SLICES, len(used))):
        found = counts[stretch]
        picks.append(stretch[found.argmax() if found.any() else len(stretch) // 2])
    return np.array(picks)


def _draw_slices(figure: SubFigure, found: Findings, anatomy: Image | None, colours: Array) -> None:
    image = nib.as_closest_canonical(map_of(found.grid.like, found.shown, found.grid.voxels, -1))
    labels = np.asarray(image.dataobj)
    grey = nib.as_closest_canonical(_background(found, anatomy)).get_fdata()
    used = [np.unique(axis) for axis in np.nonzero(labels >= 0)]
    flat = [axis for axis in range(3) if len(used[axis]) == 1]
    across = flat[-1] if flat else 2
    picks, plane = _picks(labels, across, used[across]), [a for a in range(3) if a != across]
    box = tuple(slice(max(used[axis][0] - 2, 0), used[axis][-1] + 3) for axis in plane)
    sizes = np.linalg.norm(image.affine[:3, :3], axis=0)[plane]
    columns, (letter, left, right) = math.ceil(math.sqrt(len(picks))), _VIEWS[across]
    axes = figure.add_subplot()  # one for all slices, as laying out each would take a second
    for number, index in enumerate(picks):
        models, under = (whole.take(index, across)[box].T[..., None] for whole in (labels, grey))
        picture = np.where(models > 0, colours[np.maximum(models[..., 0], 1) - 1, :3], under)
        width, height = sizes * picture.shape[1::-1]
        gap = _GAP * max(width, height)
        x, y = number % columns * (width + gap), -(number // columns) * (height + gap)
        extent = x, x + width, y, y + height
        axes.imshow(picture, origin="lower", interpolation="nearest", extent=extent)
        centre = [index if axis == across else used[axis].mean() for axis in range(3)]
        title = f"{letter} = {round((image.affine @ [*centre, 1])[across])} mm"
        axes.text(x + width / 2, y + height + gap / 8, title, ha="center", va="bottom", size=10)
        for share, side in ((0.05, left), (0.95, right)) if number == 0 else ():
            axes.text(x + share * width, y + 0.04 * height, side, ha="center", color="white")
    axes.set(xlim=(0, columns * (width + gap) - gap), ylim=(y, height + gap))
    axes.set_axis_off()


def _triangle_colours(surface: MappedSurface, found: Findings, colours: Array) -> Array:
    labels = np.full(found.grid.like.grid[0] + 1, -1)  # the last is for vertices without a place
    labels[found.grid.voxels] = found.shown
    palette = np.vstack([np.full(3, _ANALYSED), colours[:, :3], np.full(3, _OUTSIDE)])
    return palette[labels[surface.places][surface.mesh.triangles].max(axis=1)]


def _draw_surface(figure: SubFigure, surface: MappedSurface, colours: Array) -> None:
    """``colours`` are the triangles'."""
    corners, structure = surface.mesh.points[surface.mesh.triangles], str(surface.mesh.structure)
    titles = _TITLES.get(structure, ("from the left", "from the right"))
    views = dict(zip((_FROM_LEFT, _FROM_RIGHT), titles, strict=True))
    extents = np.ptp(corners, axis=(0, 1))
    if extents.min() < _FLAT * extents.max():  # a flat map is seen once, across its plane
        corners = np.roll(corners, -extents.argmin(), axis=2)
        views = {_FROM_RIGHT: _SIDES.get(structure, "flat")}
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, :1]) / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
    shaded = colours * (0.55 + 0.45 * facing)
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
    figure: SubFigure, found: Findings, surfaces: Sequence[MappedSurface], colours: Array
) -> None:
    rows = figure.add_gridspec(len(surfaces))
    for at, surface in enumerate(surfaces):
        _draw_surface(
            figure.add_subfigure(rows[at]), surface, _triangle_colours(surface, found, colours)
        )
    legend = "dark grey: not analysed"
    drawn = sum(np.count_nonzero(surface.places >= 0) for surface in surfaces)
    if drawn < found.grid.like.grid[0]:
        legend += "; structures without a mesh are counted, but not drawn"
    figure.supxlabel(legend, fontsize=9)


def _draw_counts(axes: Axes, found: Findings, colours: Array) -> None:
    sure, unit = found.counts(found.shown), found.grid.unit
    # A smaller model leads wherever nothing happens, so beside findings those leads would mislead.
    won = sure if found.corrected else found.counts(found.selected)
    drawn = np.sort(np.lexsort([-won, -sure])[:_MOST_BARS])
    rows, sure, won, colours = np.arange(len(drawn)), sure[drawn], won[drawn], colours[drawn]
    bars = axes.barh(rows, won, height=0.65, color=colours, alpha=_FAINT)
    axes.barh(rows, sure, height=0.65, color=colours)
    if found.corrected:
        counts, meaning = [f"{count:,}" for count in sure], f"{unit} in corrected clusters"
    else:
        counts = [f"{a:,} of {b:,}" for a, b in zip(sure, won, strict=True)]
        meaning = f"{unit} above the threshold, of those won"
    if len(drawn) < len(found.names):
        meaning += f"\n(the leading {len(drawn)} of {len(found.names)})"
    axes.bar_label(bars, counts, padding=4)
    axes.set_yticks(rows, [textwrap.fill(found.names[at], 24) for at in drawn], parse_math=False)
    middle, reach = (len(rows) - 1) / 2, max(len(rows), 5) / 2 + 0.1
    axes.set(
        xlabel=meaning,
        xlim=(0, 1.7 * max(won.max(), 1)),
        ylim=(middle + reach, middle - reach),
    )
    axes.locator_params(axis="x", nbins=3, integer=True)
    axes.spines[["top", "right"]].set_visible(False)


def _caption(found: Findings) -> str:
    if not found.corrected:
        return f"{found.criterion}, not corrected for the number of {found.grid.unit}"
    lines = [f"clusters with p ≤ {LEVEL}, corrected for all {found.tested} and models"]
    if found.corrected.is_of_confounds:
        lines.append("no baseline, as only confounds differ")
    elif (unbeaten := found.corrected.unbeaten) is None:
        lines.append("no baseline: the smallest model can win where nothing happens")
    else:
        among = f"{len(found.grid.voxels):,} {found.grid.unit}"
        lines.append(f"on average, no model beats the baseline in {unbeaten:,} of {among}")
    if too_few_subjects(found.subjects):
        lines.append("too few subjects for any finding")
    return "\n".join(lines)


def _draw_relation(found: Findings, relation: CovariateFindings, backdrop: Backdrop) -> bytes:
    """Of two models, one's fall is the other's rise, and so is not drawn."""
    assert found.corrected, "they share their limits"
    labels, count = relation.labels, len(found.names)
    directions = relation.directions if (labels < 0).any() else relation.directions[:1]
    shown = found._replace(
        names=[f"{name}: {direction}" for direction in directions for name in found.names],
        title=f"Models' probabilities against {shortened(relation.name)}",
        subjects=relation.subjects,
        corrected=found.corrected._replace(labels=np.where(labels < 0, count - labels, labels)),
    )
    tested = f"all {found.tested}, models and both signs"
    overlap = "\nwhere they overlap, only the heaviest is shown" if count > 2 else ""
    return _draw(shown, backdrop, f"clusters with p ≤ {LEVEL}, corrected for {tested}{overlap}")


def _draw(found: Findings, backdrop: Backdrop, caption: str) -> bytes:
    """A map of the winners where the format has one, beside bars that count their voxels."""
    colours = distinct_colours(len(found.names))
    height = 0.5 * min(len(found.names), _MOST_BARS)
    has_map = found.grid.like.is_volume or bool(backdrop.surfaces)
    figure = Figure(figsize=(12.8, max(7.2, height)) if has_map else (8, max(4, height + 1.5)))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    if has_map:
        grid = figure.add_gridspec(1, 2, width_ratios=[2, 1])
        brain = figure.add_subfigure(grid[0])
        counts = figure.add_subfigure(grid[1])
        if backdrop.surfaces:
            _draw_surfaces(brain, found, backdrop.surfaces, colours)
        else:
            _draw_slices(brain, found, backdrop.anatomy, colours)
    _draw_counts((counts if has_map else figure).subplots(), found, colours)
    title = f"{found.title}: {found.subjects} subjects\n{caption}"
    figure.suptitle(title, size=13, parse_math=False)
    return _png(figure, 150)


def draw_findings(found: Findings, backdrop: Backdrop) -> dict[str, bytes]:
    """The overview, and a picture for each covariate by the word in its files' names."""
    pictures = {"overview": _draw(found, backdrop, _caption(found))}
    for word, relation in found.relations.items():
        pictures[word] = _draw_relation(found, relation, backdrop)
    return pictures


def draw_peaks(found: Findings, anatomy: Image | None, peaks: pd.DataFrame) -> bytes:
    """Three sections through the peak of each of these clusters."""
    from nilearn import plotting

    figure, rows = Figure(figsize=(12.8, 2.5 * ((len(peaks) + 1) // 2))), (len(peaks) + 1) // 2
    figure.subplots_adjust(0, 0, 1, 1 - 0.12 / rows, 0.02, 0.15)
    labels = map_of(found.grid.like, found.shown, found.grid.voxels, 0)
    under = anatomy.source if anatomy else _background(found, None)
    colours = ListedColormap(distinct_colours(len(found.names)))
    for at, peak in enumerate(peaks.itertuples(), 1):
        axes = figure.add_subplot(rows, 2, at)
        with warnings.catch_warnings(action="ignore"):  # on data types and resampling
            plotting.plot_img(
                labels,
                (peak.peak_x, peak.peak_y, peak.peak_z),
                figure=figure,
                axes=axes,
                bg_img=under,
                black_bg=True,
                colorbar=False,
                threshold=0.5,
                cmap=colours,
                vmin=0.5,
                vmax=len(found.names) + 0.5,
                resampling_interpolation="nearest",
            )
        title = f"cluster {peak.cluster}: {shortened(peak.model)}"
        axes.set_title(title, size=11, color="white", parse_math=False)
    return _png(figure, 100, "black")


def draw_design(design: pd.DataFrame) -> bytes:
    figure = Figure(figsize=(min(6, 1.6 + 0.22 * design.shape[1]), 4))
    # Margins in inches, as an automatic layout would take most of the time.
    left, bottom = 0.7, 0.3 + 0.075 * max(len(str(name)[:_LONGEST_LABEL]) for name in design)
    figure.subplots_adjust(left / figure.get_figwidth(), bottom / 4, 0.98, 0.98)
    axes, values = figure.subplots(), design.to_numpy(float)
    scaled = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    axes.imshow(scaled, "RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    shown = range(0, design.shape[1], -(-design.shape[1] // _MOST_LABELS))
    labels = [str(design.columns[at])[:_LONGEST_LABEL] for at in shown]
    axes.set_xticks(shown, labels, rotation=90, size=9, parse_math=False)
    axes.set_ylabel("scan")
    return _png(figure, 80)


def draw_confusion(result: "Recovery") -> bytes:
    from ... import plot  # only model recovery waits for its imports

    longest = min(28, max(len(str(name)) for name in result.names))
    side = min(14, max(2.6, 0.55 * len(result.names))) + 0.07 * longest
    figure = Figure(figsize=(side + 1.5, side + 0.6), layout="compressed")
    plot.confusion(result, ax=figure.subplots())
    return _png(figure, 200)
