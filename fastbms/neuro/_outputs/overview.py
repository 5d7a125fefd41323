"""One picture of a group analysis."""

import math
import textwrap
from pathlib import Path
from typing import Any

import matplotlib as mpl
import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..._arrays.checks import Array
from ..._arrays.colours import distinct_colours

_OUTSIDE, _TIE = "white", "#CCCCCC"
_SLICES = 12
# For slices across each axis: its letter, then the sides at their left and right.
_VIEWS = ("x", "P", "A"), ("y", "L", "R"), ("z", "L", "R")


def _draw_slices(figure: Any, image: Any, colours: Array) -> None:
    image = nib.as_closest_canonical(image)
    labels = np.asarray(image.dataobj)
    used = [np.unique(axis) for axis in np.nonzero(labels >= 0)]
    flat = [axis for axis in range(3) if len(used[axis]) == 1]
    across = flat[-1] if flat else 2
    picks = used[across][
        np.unique(((np.arange(_SLICES) + 0.5) * len(used[across]) / _SLICES).astype(int))
    ]
    plane = [axis for axis in range(3) if axis != across]
    box = np.ix_(*(np.arange(used[axis][0], used[axis][-1] + 1) for axis in plane))
    sizes = np.linalg.norm(image.affine[:3, :3], axis=0)[plane]
    palette = np.vstack([mpl.colors.to_rgba_array([_OUTSIDE, _TIE]), colours])
    columns, (letter, left, right) = math.ceil(math.sqrt(len(picks))), _VIEWS[across]
    for number, index in enumerate(picks):
        axes = figure.add_subplot(math.ceil(len(picks) / columns), columns, number + 1)
        picture = palette[labels.take(index, across)[box].T + 1]
        axes.imshow(picture, origin="lower", interpolation="nearest", aspect=sizes[1] / sizes[0])
        centre = [index if axis == across else used[axis].mean() for axis in range(3)]
        axes.set_title(f"{letter} = {round((image.affine @ [*centre, 1])[across])} mm", fontsize=10)
        axes.set_axis_off()
        for x, side, align in (
            ((-0.01, left, "right"), (1.01, right, "left")) if number == 0 else ()
        ):
            axes.text(x, 0.5, side, transform=axes.transAxes, ha=align, va="center", color="0.3")


def _draw_counts(axes: Any, names: list[str], won: Array, sure: Array, colours: Array) -> None:
    rows = np.arange(len(names))
    bars = axes.barh(rows, won, height=0.65, color=colours)
    axes.barh(rows, sure, height=0.65, fill=False, hatch="///", edgecolor="black", linewidth=0)
    axes.bar_label(
        bars, [f"{count:,}\n({count / max(won.sum(), 1):.0%})" for count in won], padding=4
    )
    axes.set_yticks(rows, names, parse_math=False)
    middle, reach = (len(names) - 1) / 2, max(len(names), 5) / 2 + 0.1
    axes.set(
        xlabel="voxels won",
        xlim=(0, 1.4 * max(won.max(), 1)),
        ylim=(middle + reach, middle - reach),
    )
    axes.locator_params(axis="x", nbins=4, integer=True)
    axes.spines[["top", "right"]].set_visible(False)


def draw_overview(
    image: Any, names: list[str], won: Array, sure: Array, title: str, path: Path
) -> None:
    """``image`` labels the winners from 1, ties 0, and the outside -1."""
    colours, names = distinct_colours(len(names)), [textwrap.fill(name, 24) for name in names]
    figure = Figure(figsize=(12.8, max(7.2, 0.5 * len(names))))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    grid = figure.add_gridspec(1, 2, width_ratios=[2, 1])
    slices, counts = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _draw_slices(slices, image, colours)
    _draw_counts(counts.subplots(), names, won, sure, colours)
    handles, texts = [Patch(color=colour) for colour in colours], list(names)
    if (np.asarray(image.dataobj) == 0).any():
        handles, texts = [*handles, Patch(color=_TIE)], [*texts, "tie"]
    handles.append(Patch(fill=False, hatch="///"))
    texts.append("protected exceedance > 0.95")
    legend = figure.legend(
        handles,
        [" "] * len(texts),
        loc="outside lower center",
        ncols=min(5, len(texts)),
        frameon=False,
    )
    for shown, text in zip(legend.get_texts(), texts, strict=True):
        shown.set(text=text, parse_math=False)  # "$" and a leading "_" are just characters
    figure.suptitle(title, fontsize=15)
    figure.savefig(path, dpi=150)
