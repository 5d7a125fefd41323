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
from ..group import EffectTest
from ._axes import GREY, labels_of, new_axes

_MOST_BARS, _MOST_TICKS, _MOST_SLICES = 30, 12, 36
_NOTHING = "0.9"


class _Drawn(NamedTuple):
    """Arrays have the result's voxel axes."""

    values: Array  # a row for each line or set of bars; NaN where there is none to draw
    winner: Array  # each voxel's place among the labels; -1 for none, and NaN outside
    labels: list[str]
    quantity: str
    rule: str  # what makes a winner
    mask: Array | None


def _drawn(result: ModelComparison | EffectTest | Evidence, level: float) -> _Drawn:
    rule = f"corrected p ≤ {level:g}"
    if isinstance(result, ModelComparison):
        winner = np.where(np.isnan(result.z[0]), np.nan, result.winner(level))
        z, labels = np.where(result.withdrawn, np.nan, result.z), labels_of(result.names, "model")
        return _Drawn(
            z,
            winner,
            labels,
            "z (\N{MULTIPLICATION SIGN}: withdrawn, or no result)",
            rule,
            result._mask,
        )
    if isinstance(result, EffectTest):
        winner = np.where(result.p <= level, result.z > 0, np.where(np.isnan(result.z), np.nan, -1))
        return _Drawn(
            np.array([result.z]),
            winner,
            ["negative", "positive"],
            "z",
            f"the {result._kind} has a {rule}",
            result._mask,
        )
    if isinstance(result, Evidence):
        best = result.score.max(axis=0)
        winner = np.where(
            best > 0, result.score.argmax(axis=0), np.where(np.isnan(best), np.nan, -1)
        )
        rule = "highest score above 0, which is no test"
        return _Drawn(result.score, winner, labels_of(result.names, "model"), "score", rule, None)
    raise TypeError(
        "result must come from fastbms.compare, fastbms.group.effect_test or fastbms.evidence; "
        f"got {type(result).__name__}"
    )


def _ticks(
    axes: labelled.Axes, axis: int, shape: tuple[int, ...], most: int
) -> tuple[Array, list[str], str]:
    """Their places, their labels, and the name of this voxel axis."""
    dim = axes.voxel_dims(len(shape))[axis]
    places, labels = np.arange(0, shape[axis], math.ceil(shape[axis] / most)), axes.labels(dim)
    values = places.tolist() if labels is None else labels[places].tolist()
    return places, list(map(labelled.label_as_text, values)), shortened(dim)


def _draw_profile(ax: Axes, drawn: _Drawn, colours: Array) -> None:
    """Bars for a few voxels or regions, and lines for many. Winners are solid, or marked."""
    winner = drawn.winner.ravel()
    values, places = drawn.values.reshape(-1, len(winner)), np.arange(len(winner))
    is_signed = len(values) < len(colours)
    for at, row in enumerate(values):
        rows = (row > 0).astype(int) if is_signed else np.full(len(row), at)
        wins, width = winner == rows, 0.8 / len(values)
        if len(row) <= _MOST_BARS:
            faces = np.where(wins[:, None], colours[rows], 1.0)
            offset = (at - (len(values) - 1) / 2) * width
            ax.bar(places + offset, row, 0.85 * width, color=faces, edgecolor=colours[rows])
            absent = places[np.isnan(row)] + offset
            ax.plot(
                absent, 0 * absent, "x", color=GREY if is_signed else colours[at], clip_on=False
            )
        else:
            ax.plot(row, color=GREY if is_signed else colours[at], linewidth=0.8)
            ax.scatter(places[wins], row[wins], 14, colours[rows[wins]], zorder=3)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xlim=(-0.6, len(winner) - 0.4), ylabel=drawn.quantity)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_slices(ax: Axes, winner: Array) -> Array:
    """Number the slices along the last axis, and return them side by side, the second axis upwards.

    Of many, it takes those with the most winners.
    """
    counts = (winner >= 0).sum(axis=(0, 1)) + ~np.isnan(winner).all(axis=(0, 1))
    shown = np.sort(
        np.argsort(-counts, kind="stable")[: min(_MOST_SLICES, max(1, np.count_nonzero(counts)))]
    )
    across, (width, height) = math.ceil(math.sqrt(len(shown))), np.add(winner.shape[:2], 1)
    mosaic = np.full((math.ceil(len(shown) / across) * height, across * width), np.nan)
    for at, index in enumerate(shown):
        top, left = at // across * height, at % across * width
        mosaic[top : top + height - 1, left : left + width - 1] = winner[:, ::-1, index].T
        backing = {"color": "white", "pad": 1}
        ax.text(left - 0.3, top - 0.3, str(index), va="top", size="x-small", bbox=backing)
    ax.set_axis_off()
    return mosaic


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
    drawn = _drawn(result, level)
    winner, axes, colours = drawn.winner, result._axes, distinct_colours(len(drawn.labels))
    if drawn.mask is not None and drawn.mask.ndim > 1:
        winner, axes = np.full(drawn.mask.shape, np.nan), labelled.PLAIN
        winner[drawn.mask] = drawn.winner
    if winner.ndim > 3 or not winner.size:
        raise ValueError(f"a figure takes up to 3 voxel axes, none empty; got shape {winner.shape}")
    ax = ax or new_axes(7.5, 3.6 if winner.ndim < 2 else 5)
    if winner.ndim < 2:
        _draw_profile(ax, drawn, colours)
    else:
        picture = winner if winner.ndim == 2 else _draw_slices(ax, winner)
        palette = ListedColormap([_NOTHING, *colours]).with_extremes(bad="white")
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
        handles, drawn.labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.set_title(
        f"{'solid' if winner.ndim < 2 else 'coloured'}: {drawn.rule}", size="medium", loc="left"
    )
    return ax
