"""One picture of a group analysis: the corrected or thresholded map, on anatomy."""

import io
import math
import textwrap

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ..._arrays.checks import Array
from ..._arrays.display import distinct_colours
from ..._arrays.messages import shortened
from ..._clusters.limits import LEVEL, too_few_subjects
from .._readers.masks import resampled
from .maps import map_of
from .selection import Findings, Relation
from .surfaces import draw_surfaces

_SLICES, _MOST_BARS = 12, 16
_FAINT, _GAP = 0.25, 0.18
# For slices across each axis: its letter, then the sides at their left and right.
_VIEWS = ("x", "P", "A"), ("y", "L", "R"), ("z", "L", "R")


def background(found: Findings) -> nib.Nifti1Image:
    """Grey from 0 to 1, on the results' grid; without anatomy, the analysed voxels."""
    (like, voxels), anatomy = found.grid, found.anatomy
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


def _draw_slices(figure: SubFigure, found: Findings, colours: Array) -> None:
    image = nib.as_closest_canonical(map_of(found.grid.like, found.shown, found.grid.voxels, -1))
    labels = np.asarray(image.dataobj)
    grey = nib.as_closest_canonical(background(found)).get_fdata()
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


def _draw(found: Findings, caption: str) -> bytes:
    colours, height = distinct_colours(len(found.names)), 0.5 * min(len(found.names), _MOST_BARS)
    has_map = found.grid.like.is_volume or bool(found.surfaces)
    figure = Figure(figsize=(12.8, max(7.2, height)) if has_map else (8, max(4, height + 1.5)))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    if has_map:
        grid = figure.add_gridspec(1, 2, width_ratios=[2, 1])
        brain, counts = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        draw = draw_surfaces if found.surfaces else _draw_slices
        draw(brain, found, colours)
    _draw_counts((counts if has_map else figure).subplots(), found, colours)
    figure.suptitle(
        f"{found.title}: {found.subjects} subjects\n{caption}", size=13, parse_math=False
    )
    figure.savefig(picture := io.BytesIO(), format="png", dpi=150)
    return picture.getvalue()


def draw_overview(found: Findings) -> bytes:
    return _draw(found, _caption(found))


def draw_relation(found: Findings, relation: Relation) -> bytes:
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
    return _draw(shown, f"clusters with p ≤ {LEVEL}, corrected for {tested}{overlap}")
