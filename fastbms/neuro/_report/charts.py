"""Pictures with a panel for each of several tests: by region, as projections, and of weights."""

import io
import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple, TypeAlias

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..._arrays.checks import Array
from ..._arrays.display import distinct_colours
from ..._arrays.messages import shortened
from ..._limits import LEVEL
from .._sources.images import map_of
from .._steps.effects import Effect
from .._steps.findings import Findings, Relation
from .._steps.parameters import GroupParameter
from .._steps.places import MapGrid
from .summary import place_in_words

# A function that returns a PNG. It can be pickled, so that a worker may do the drawing.
Drawing: TypeAlias = Callable[[], bytes]
# Starts a drawing, or puts it off, and returns a function that gives the PNG as often as needed.
Starter: TypeAlias = Callable[[Drawing], Drawing]

_MOST_PANELS = 12
_PANELS_IN_ROW = 4
_MOST_REGIONS = 16
_MOST_CLUSTERS = 8
_LONGEST_TITLE = 30
_SIGN_COLOURS = np.array([[0.84, 0.37, 0.0, 1.0], [0.0, 0.45, 0.70, 1.0]])  # positive, negative
_GREY = "0.45"
# For a projection along each axis: its title, and the sides at its left and right.
_VIEWS = ("from the side", "P", "A"), ("from behind", "L", "R"), ("from above", "L", "R")


class Panel(NamedTuple):
    """One test's result. Each of the ``names`` has a row in the arrays."""

    title: str
    names: list[str]
    colours: Array
    z: Array
    passed: Array
    minor: Sequence[str] = ()  # those whose wins show little, and are drawn faintly
    withdrawn: Array | None = None  # where a larger model leads, so that a high z is no finding


def png(figure: Figure, dpi: int, facecolor: str = "auto") -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi, facecolor=facecolor)
    return picture.getvalue()


def winner_panel(found: Findings, condition: str) -> Panel:
    winners = found.winners[condition]
    title = found.name or "all models"
    if condition:
        title += f", in {condition}"
    passed = winners.labels == np.arange(1, len(found.names) + 1)[:, None]
    colours = distinct_colours(len(found.names))
    return Panel(
        title, found.names, colours, winners.z, passed, winners.smallest, winners.withdrawn
    )


def relation_panel(found: Findings, relation: Relation) -> Panel:
    title = f"{found.name or 'all models'}; above 0: {relation.directions[0]}"
    if not relation.levels:
        title += f" with {relation.name}"
    shown = slice(1 if len(found.names) == 2 else 0, None)  # of two, one mirrors the other
    colours = distinct_colours(len(found.names))[shown]
    return Panel(title, found.names[shown], colours, relation.z[shown], relation.p[shown] <= LEVEL)


def _panel_grid(count: int, rows_of_each: int, *, share_rows: bool) -> tuple[Figure, list[Axes]]:
    columns = math.ceil(count / math.ceil(count / _PANELS_IN_ROW))
    rows = math.ceil(count / columns)
    width = 3.1 * columns + 1.4 if share_rows else 4.2 * columns
    height = rows * (1.5 + 0.27 * max(rows_of_each, 2)) + 0.3
    figure = Figure(figsize=(max(width, 7), height))
    figure.set_layout_engine("constrained", h_pad=0.1, w_pad=0.08)
    grid = figure.subplots(rows, columns, sharey=share_rows, squeeze=False).ravel()
    for axes in grid[count:]:
        axes.set_axis_off()
    return figure, list(grid[:count])


def _label_rows(axes: Axes, title: str, rows: Sequence[str]) -> None:
    axes.set_title(textwrap.fill(title, _LONGEST_TITLE, max_lines=3), size=11, parse_math=False)
    axes.set_yticks(range(len(rows)), list(map(shortened, rows)), parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.axvline(0, color=_GREY, linewidth=0.8)
    axes.locator_params(axis="x", nbins=4)
    axes.spines[["top", "right"]].set_visible(False)


def _leading_regions(z: Array, passed: Array) -> Array:
    """As many regions as fit, in their order: those that pass in any row, and then the nearest."""
    strengths = np.nan_to_num(np.abs(z)).max(axis=0)
    return np.sort(np.lexsort([-strengths, ~passed.any(axis=0)])[:_MOST_REGIONS])


def _footnote(figure: Figure, text: str, shown: int, among: int) -> None:
    if shown < among:
        text += f"\nThese are the leading {shown} of {among:,} regions."
    figure.supxlabel(text, size=9)


def draw_region_panels(grid: MapGrid, panels: Sequence[Panel]) -> bytes:
    """Draw each region's z as a bar, which is filled where it is a finding."""
    panels = panels[:_MOST_PANELS]
    major = [
        [at for at, name in enumerate(each.names) if name not in each.minor] for each in panels
    ]
    shown = _leading_regions(
        np.vstack([panel.z[sides] for panel, sides in zip(panels, major, strict=True)]),
        np.vstack([panel.passed[sides] for panel, sides in zip(panels, major, strict=True)]),
    )
    regions = [grid.like.locations[at] for at in grid.voxels[shown]]
    most_bars = min(max(map(len, major)), 3)
    figure, all_axes = _panel_grid(len(panels), len(shown) * (1 + most_bars) // 2, share_rows=True)
    for axes, panel, sides in zip(all_axes, panels, major, strict=True):
        height = 0.7 / len(sides)
        for number, side in enumerate(sides):
            colour = panel.colours[side]
            fills = np.where(panel.passed[side, shown, None], colour, 1.0)
            rows = np.arange(len(shown)) + height * (number + 0.5) - 0.35
            bars = axes.barh(
                rows, np.nan_to_num(panel.z[side, shown]), height, color=fills, edgecolor=colour
            )
            if panel.withdrawn is not None:
                for bar in compress(bars, panel.withdrawn[side, shown]):
                    bar.set_hatch("////")
        _label_rows(axes, panel.title, regions)
        axes.set_xlabel("z")
        legend = axes.legend(
            [Patch(color=panel.colours[side]) for side in sides],
            [shortened(panel.names[side]) for side in sides],
            loc="upper center",
            ncols=2,
            bbox_to_anchor=(0.5, -0.5 / (0.6 + 0.27 * len(shown))),
            frameon=False,
            fontsize=9,
        )
        for label in legend.get_texts():
            label.set_parse_math(False)
    text = f"A filled bar is a finding, with p ≤ {LEVEL}, corrected for all regions."
    if any(panel.minor for panel in panels):
        text += " The smallest model has no bar."
    if any(
        each.withdrawn is not None and each.withdrawn[sides][:, shown].any()
        for each, sides in zip(panels, major, strict=True)
    ):
        text += "\nA hatched one cannot win, as a larger model leads it."
    _footnote(figure, text, len(shown), len(grid.voxels))
    return png(figure, 130)


def _draw_projection(axes: Axes, labels: Array, colours: Array, axis: int, aspect: float) -> None:
    """Draw what passes anywhere along each line of sight. Higher labels cover lower ones."""
    depth = (labels >= 0).sum(axis=axis).T
    top = labels.max(axis=axis).T
    picture = np.repeat(
        np.where(depth > 0, 0.93 - 0.13 * depth / depth.max(), 1.0)[..., None], 3, 2
    )
    picture[top > 0] = colours[top[top > 0] - 1, :3]
    axes.imshow(picture, origin="lower", interpolation="nearest", aspect=aspect)
    _, left, right = _VIEWS[axis]
    for x, letter in (0, left), (1, right):
        axes.text(x, 0, letter, transform=axes.transAxes, ha="center", size=9, color=_GREY)
    axes.set_axis_off()


def draw_projections(grid: MapGrid, panels: Sequence[Panel]) -> bytes:
    """Draw a row for each panel, with its clusters in a volume as seen from three sides."""
    panels = panels[:_MOST_PANELS]
    height = 2.0 * len(panels) + 0.3
    figure = Figure(figsize=(11, height))
    margins = {"left": 0.02, "right": 0.99, "bottom": 0.1 / height, "top": 1 - 0.3 / height}
    rows = figure.subplots(
        len(panels), 4, squeeze=False, width_ratios=[1.3, 1, 1, 1], gridspec_kw=margins
    )
    for (key, *views), panel in zip(rows, panels, strict=True):
        order = np.argsort([name not in panel.minor for name in panel.names], kind="stable")
        is_minor = np.isin(panel.names, list(panel.minor))[order, None]
        colours = np.where(is_minor, 0.6 + 0.4 * panel.colours[order], panel.colours[order])
        passed = panel.passed[order]
        values = (passed * np.arange(1, len(order) + 1)[:, None]).max(axis=0).astype(np.int16)
        image = nib.as_closest_canonical(map_of(grid.like, values, grid.voxels, -1))
        labels = np.asarray(image.dataobj)
        box = tuple(slice(indices.min(), indices.max() + 1) for indices in np.nonzero(labels >= 0))
        sizes = np.linalg.norm(image.affine[:3, :3], axis=0)
        for axis, axes in enumerate(views):
            across, up = np.delete(sizes, axis)
            _draw_projection(axes, labels[box], colours, axis, up / across)
        texts = [
            f"{shortened(panel.names[side])}: {np.count_nonzero(row):,} voxels"
            for side, row in zip(order, passed, strict=True)
        ]
        listed = [at for at in range(len(order)) if passed[at].any() or len(order) < 5][::-1][:6]
        legend = key.legend(
            [Patch(color=colours[at]) for at in listed],
            [texts[at] for at in listed],
            loc="center left",
            frameon=False,
            title=textwrap.fill(panel.title, _LONGEST_TITLE, max_lines=2),
            alignment="left",
            title_fontproperties={"weight": "bold", "size": 11},
        )
        for text in legend.get_title(), *legend.get_texts():
            text.set_parse_math(False)
        key.set_axis_off()
    for axes, (title, *_) in zip(rows[0, 1:], _VIEWS, strict=True):
        axes.set_title(title, size=10, color=_GREY)
    return png(figure, 110)


def _title_of(effect: Effect) -> str:
    return effect.weight.label + (f": {effect.test.name}" if effect.test.word else "")


def _draw_weights(grid: MapGrid, effects: list[Effect]) -> bytes:
    """Draw each estimate with its interval: in each region, or in each cluster that passes."""
    regions = []
    if grid.like.locations:
        z = np.array([effect.z for effect in effects])
        shown = _leading_regions(z, np.array([effect.p <= LEVEL for effect in effects]))
        regions = [grid.like.locations[at] for at in grid.voxels[shown]]
    most_rows = len(regions) or min(max(len(effect.rows) for effect in effects), _MOST_CLUSTERS)
    figure, all_axes = _panel_grid(len(effects), most_rows, share_rows=bool(regions))
    for axes, effect in zip(all_axes, effects, strict=True):
        if regions:
            rows = effect.rows.set_index("peak_region").reindex(regions)
            places = regions
        else:
            rows = effect.rows[:_MOST_CLUSTERS]
            places = [place_in_words(row) for _, row in rows.iterrows()]
        estimates, low, high, p = rows[["estimate", "low", "high", "p"]].to_numpy(float).T
        colours = _SIGN_COLOURS[(estimates < 0).astype(int)]
        fills = np.where(p[:, None] <= LEVEL, colours, 1.0)
        axes.hlines(range(len(rows)), low, high, colours)
        axes.scatter(estimates, range(len(rows)), facecolors=fills, edgecolors=colours, zorder=3)
        _label_rows(axes, _title_of(effect), places)
        axes.set_xlabel(textwrap.fill(effect.rows.unit.iloc[0], 36), size=9, parse_math=False)
    text = f"Lines are 95 % intervals. A filled point has a corrected p ≤ {LEVEL}."
    _footnote(figure, text, len(regions), len(grid.voxels) if regions else 0)
    return png(figure, 130)


def draw_parameter_rows(parameter: GroupParameter, title: str) -> bytes:
    """Draw a parameter's estimate in each region or cluster, over the range of its grid."""
    rows = parameter.rows[:_MOST_REGIONS]
    figure, (axes,) = _panel_grid(1, len(rows), share_rows=True)
    axes.hlines(
        range(len(rows)), rows.estimate - rows.sd, rows.estimate + rows.sd, color=_SIGN_COLOURS[1]
    )
    axes.scatter(rows.estimate, range(len(rows)), color=_SIGN_COLOURS[1], zorder=3)
    _label_rows(axes, "", [place_in_words(row) for _, row in rows.iterrows()])
    for edge in parameter.grid.min(), parameter.grid.max():
        axes.axvline(edge, color=_GREY, linewidth=0.8, linestyle=":")
    axes.set_xlabel(shortened(parameter.name), parse_math=False)
    figure.suptitle(title, size=11, parse_math=False)
    _footnote(
        figure,
        "Each line reaches one SD between the subjects to each side. Dotted lines bound the grid.",
        len(rows),
        len(parameter.rows),
    )
    return png(figure, 130)


def _effect_panel(effect: Effect) -> Panel:
    passed = (effect.p <= LEVEL) & (np.array([[1], [-1]]) * effect.z > 0)
    return Panel(
        _title_of(effect), ["positive", "negative"], _SIGN_COLOURS, np.array([effect.z] * 2), passed
    )


def effect_drawings(found: Findings) -> dict[str, Drawing]:
    """A plot of each test of the weights that has any estimate, by the stems of their files."""
    assert found.effects
    drawings: dict[str, Drawing] = {}
    for word in found.effects.words:
        effects = [effect for effect in found.effects.of(word) if len(effect.rows)][:_MOST_PANELS]
        stem = f"{word}_effects" if word else "effects"
        if effects:
            drawings[stem] = partial(_draw_weights, found.grid, effects)
        if effects and found.grid.like.is_volume:
            panels = list(map(_effect_panel, effects))
            drawings[f"{stem}_map"] = partial(draw_projections, found.grid, panels)
    return drawings
