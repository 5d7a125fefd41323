"""A figure of corrected findings, or of one subject's scores."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from .. import Evidence, ModelComparison
from .._arrays import axes as labelled
from .._arrays.checks import Array
from .._arrays.display import distinct_colours
from .._arrays.messages import shortened
from .._arrays.process import isolated
from ..group import EffectTest
from ._axes import GREY, model_labels, new_axes, show_literally

_MOST_BARS = 30
_MOST_TICKS = 12
_MOST_SLICES = 36
_NO_WINNER_COLOUR = "0.9"


class _FigureContent(NamedTuple):
    """What a figure shows, from any kind of result. Arrays have the result's voxel axes."""

    values: Array  # a row for each line or set of bars; NaN where there is none to draw
    winner: Array  # each voxel's place among the labels; -1 for none, and NaN outside
    labels: list[str]
    quantity: str  # what the values are
    rule: str  # what makes a winner
    mask: Array | None


def _content_of(result: ModelComparison | EffectTest | Evidence, level: float) -> _FigureContent:
    significant = f"corrected p ≤ {level:g}"
    if isinstance(result, ModelComparison):
        return _FigureContent(
            values=np.where(result.withdrawn, np.nan, result.z),
            winner=np.where(np.isnan(result.z[0]), np.nan, result.winner(level)),
            labels=model_labels(result.names),
            quantity="z (\N{MULTIPLICATION SIGN}: withdrawn, or no result)",
            rule=significant,
            mask=result._mask,
        )
    if isinstance(result, EffectTest):
        no_winner = np.where(np.isnan(result.z), np.nan, -1)
        return _FigureContent(
            values=np.array([result.z]),
            winner=np.where(result.p <= level, result.z > 0, no_winner),
            labels=["negative", "positive"],
            quantity="z",
            rule=f"the {result._kind} has a {significant}",
            mask=result._mask,
        )
    if isinstance(result, Evidence):
        best = result.score.max(axis=0)
        no_winner = np.where(np.isnan(best), np.nan, -1)
        return _FigureContent(
            values=result.score,
            winner=np.where(best > 0, result.score.argmax(axis=0), no_winner),
            labels=model_labels(result.names),
            quantity="score",
            rule="highest score above 0, which is no test",
            mask=None,
        )
    raise TypeError(
        "result must come from fastbms.compare, fastbms.group.effect_test or fastbms.evidence; "
        f"got {type(result).__name__}"
    )


def _ticks(
    axes: labelled.Axes, axis: int, shape: tuple[int, ...], most: int
) -> tuple[Array, list[str], str]:
    """Return the places and labels of up to ``most`` ticks on a voxel axis, and its name."""
    dim = axes.voxel_dims(len(shape))[axis]
    places = np.arange(0, shape[axis], math.ceil(shape[axis] / most))
    labels = axes.labels(dim)
    values = places.tolist() if labels is None else labels[places].tolist()
    return places, list(map(labelled.label_as_text, values)), shortened(dim)


def _draw_profile(ax: Axes, content: _FigureContent, colours: Array) -> None:
    """Draw bars for a few voxels or regions, and lines for many. Winners are solid, or marked."""
    winner = content.winner.ravel()
    values = content.values.reshape(-1, len(winner))
    places = np.arange(len(winner))
    width = 0.8 / len(values)
    is_signed = len(values) < len(colours)  # an effect has one row, and a colour for each sign
    for index, row in enumerate(values):
        label_of = (row > 0).astype(int) if is_signed else np.full(len(row), index)
        wins = winner == label_of
        row_colour = GREY if is_signed else colours[index]
        if len(row) <= _MOST_BARS:
            faces = np.where(wins[:, None], colours[label_of], 1.0)
            offset = (index - (len(values) - 1) / 2) * width
            ax.bar(places + offset, row, 0.85 * width, color=faces, edgecolor=colours[label_of])
            absent = places[np.isnan(row)] + offset
            ax.plot(absent, np.zeros(len(absent)), "x", color=row_colour, clip_on=False)
        else:
            ax.plot(row, color=row_colour, linewidth=0.8)
            ax.scatter(places[wins], row[wins], 14, colours[label_of[wins]], zorder=3)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xlim=(-0.6, len(winner) - 0.4), ylabel=content.quantity)
    ax.spines[["top", "right"]].set_visible(False)


def _slice_mosaic(ax: Axes, winner: Array) -> Array:
    """Return the slices along the last axis side by side, and write their numbers on ``ax``.

    The second axis runs upwards. Of many slices, it takes those with the most winners.
    """
    has_data = ~np.isnan(winner).all(axis=(0, 1))
    interest = (winner >= 0).sum(axis=(0, 1)) + has_data
    count = min(_MOST_SLICES, max(1, np.count_nonzero(interest)))
    shown = np.sort(np.argsort(-interest, kind="stable")[:count])
    columns = math.ceil(math.sqrt(len(shown)))
    width, height = np.add(winner.shape[:2], 1)  # with a gap
    mosaic = np.full((math.ceil(len(shown) / columns) * height, columns * width), np.nan)
    for tile, index in enumerate(shown):
        row, column = divmod(tile, columns)
        top, left = row * height, column * width
        mosaic[top : top + height - 1, left : left + width - 1] = winner[:, ::-1, index].T
        backing = {"color": "white", "pad": 1}
        ax.text(left - 0.3, top - 0.3, str(index), va="top", size="x-small", bbox=backing)
    ax.set_axis_off()
    return mosaic


@isolated
def findings(
    result: ModelComparison | EffectTest | Evidence, *, level: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Where each model wins, or where an effect has each sign.

    Regions get bars of ``z``, which are solid for a winner, and a longer axis gets lines. Two voxel
    axes give a map of the winners, and three give its slices along the last.

    Parameters
    ----------
    result : ModelComparison, EffectTest or Evidence
        For one subject's evidence it shows the scores, and the highest in place of a winner.
    level : float
        The greatest corrected p-value of a finding.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    fastbms.compare, fastbms.group.effect_test, fastbms.evidence

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> from matplotlib.figure import Figure
    >>> weights = np.random.default_rng(0).normal([0, 2, -2], size=(20, 3))
    >>> result = fb.group.effect_test(weights, adjacency=False)
    >>> len(fb.plot.findings(result, ax=Figure().subplots()).patches)
    3
    """
    content = _content_of(result, level)
    winner = content.winner
    axes = result._axes
    colours = distinct_colours(len(content.labels))
    if content.mask is not None and content.mask.ndim > 1:
        axes = labelled.PLAIN
        winner = np.full(content.mask.shape, np.nan)
        winner[content.mask] = content.winner
    if winner.ndim > 3 or not winner.size:
        raise ValueError(f"a figure takes up to 3 voxel axes, none empty; got shape {winner.shape}")
    ax = ax or new_axes(7.5, 3.6 if winner.ndim < 2 else 5)
    if winner.ndim < 2:
        _draw_profile(ax, content, colours)
    else:
        picture = winner if winner.ndim == 2 else _slice_mosaic(ax, winner)
        palette = ListedColormap([_NO_WINNER_COLOUR, *colours]).with_extremes(bad="white")
        ax.imshow(picture, palette, vmin=-1.5, vmax=len(colours) - 0.5, interpolation="nearest")
        if axes.voxels and winner.ndim == 2:  # such as channels by times
            ax.set_aspect("auto")
    if winner.ndim in (1, 2):
        most = _MOST_BARS if winner.size <= _MOST_BARS else _MOST_TICKS
        places, texts, name = _ticks(axes, winner.ndim - 1, winner.shape, most)
        is_crowded = sum(map(len, texts)) > 50
        ax.set_xticks(places, texts, rotation=90 if is_crowded else 0, parse_math=False)
        ax.set_xlabel(name, parse_math=False)
    if winner.ndim == 2:
        places, texts, name = _ticks(axes, 0, winner.shape, _MOST_TICKS)
        ax.set_yticks(places, texts, parse_math=False)
        ax.set_ylabel(name, parse_math=False)
    if not winner.ndim:
        ax.set_xticks([])
    handles: list[Artist] = [Patch(color=colour) for colour in colours]
    legend = ax.legend(
        handles, content.labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    show_literally(legend)
    mark = "solid" if winner.ndim < 2 else "coloured"
    ax.set_title(f"{mark}: {content.rule}", size="medium", loc="left")
    return ax
