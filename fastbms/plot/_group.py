"""Figures of random-effects selection."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from matplotlib.transforms import ScaledTranslation

from .._arrays.checks import Array
from .._arrays.display import distinct_colours
from .._arrays.labels import Names
from .._arrays.messages import listed, shortened
from .._arrays.process import isolated
from ..group import BetweenGroups, RandomEffects
from ._axes import GREY, model_labels, new_axes, show_literally

_Selections: TypeAlias = RandomEffects | BetweenGroups | Mapping[Hashable, RandomEffects]
_MOST_LABELS = 60
_LEGEND_INCHES = 0.15
# The columns beside the bars, and where each ends, in points.
_COLUMNS = {"exceedance": 62, "protected": 118}


def _require_one_table(result: RandomEffects) -> None:
    """Raise unless this is the result of `rfx` for one table, without voxels or NaN."""
    if not isinstance(result, RandomEffects):
        advice = "; pass one of its .groups" if hasattr(result, "groups") else ""
        if isinstance(result, list | tuple):
            advice = "; for several in one figure of frequencies, pass a dict by name"
        raise TypeError(
            f"result must come from fastbms.group.rfx; got {type(result).__name__}{advice}"
        )
    if result.alpha.ndim > 1:
        raise ValueError(
            f"result has the voxel axes {result.alpha.shape[1:]}; run rfx on one voxel's table, "
            "lme[:, :, voxel]"
        )
    if np.isnan(result.alpha).any():
        raise ValueError('result is NaN, as a subject lacks its evidence; see nan_policy="omit"')


def _format_probability(value: float) -> str:
    if value > 0.9995:
        return "> 0.999"
    if value < 0.0005:
        return "< 0.001"
    return f"{value:.3f}"


def _groups_of(result: _Selections) -> dict[Hashable, RandomEffects]:
    """Return the selections to draw, by label. A lone one has the label None."""
    if isinstance(result, BetweenGroups):
        result = result.groups
    if not isinstance(result, Mapping):
        _require_one_table(result)
        return {None: result}
    groups = dict(result)
    if not groups:
        raise ValueError("result is empty; expected a selection for each group")
    first = next(iter(groups.values()))
    for selection in groups.values():
        _require_one_table(selection)
        if len(selection.names) != len(first.names) or {*selection.names} != {*first.names}:
            raise ValueError(
                f"the groups must have the same models; got {listed(first.names)} and "
                f"{listed(selection.names)}"
            )
    return groups


def _draw_bars(
    ax: Axes, result: RandomEffects, places: Array, height: float, colours: Array
) -> BarContainer:
    """Draw each model's bar at its place, with its interval and its exceedances."""
    bars = ax.barh(places, result.expected_frequency, height=height, color=colours)
    low, high = result.interval()
    # A very skewed posterior can have its mean outside its interval.
    middle = (low + high) / 2
    margin = (high - low) / 2
    ax.errorbar(middle, places, xerr=margin, fmt="none", color="black", capsize=3, linewidth=1)
    columns = result.exceedance, result.protected_exceedance
    for offset, values in zip(_COLUMNS.values(), columns, strict=True):
        for place, value in zip(places, values, strict=True):
            ax.annotate(
                _format_probability(value),
                xy=(1, place),
                xycoords=("axes fraction", "data"),
                xytext=(offset, 0),
                textcoords="offset points",
                ha="right",
                va="center",
            )
    return bars


def _draw_side_by_side(ax: Axes, groups: dict[Hashable, RandomEffects], names: Names) -> None:
    """Draw a bar for each group beside each model's name, and a legend of the groups."""
    step = 0.8 / len(groups)
    colours = distinct_colours(len(groups))
    bars = []
    for index, selection in enumerate(groups.values()):
        rows = np.arange(len(names))
        if selection.names != names:
            rows = np.array([names.index(name) for name in selection.names])
        places = rows + step * (index - (len(groups) - 1) / 2)
        bars.append(_draw_bars(ax, selection, places, 0.9 * step, colours[index]))
    labels = [f"{shortened(label)} (n = {len(group.subjects)})" for label, group in groups.items()]
    above = ax.transAxes + ScaledTranslation(0, _LEGEND_INCHES, ax.figure.dpi_scale_trans)
    legend = ax.legend(
        bars,
        labels,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        bbox_transform=above,
        ncols=2,
        frameon=False,
    )
    show_literally(legend)


@isolated
def frequencies(result: _Selections, *, ax: Axes | None = None) -> Axes:
    """Each model's expected frequency with its 95 % credible interval, beside its exceedance.

    Parameters
    ----------
    result : RandomEffects, BetweenGroups, or dict of RandomEffects
        Of one table, without voxels. Groups, or a dict's results, are drawn side by side.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    attribution, fastbms.group.rfx, fastbms.group.between_groups

    Examples
    --------
    >>> import fastbms as fb
    >>> from matplotlib.figure import Figure
    >>> result = fb.group.rfx([[0, -3], [0, -2], [-1, 0]], method="auto")
    >>> fb.plot.frequencies(result, ax=Figure().subplots()).get_xlabel()
    'frequency (mean and 95 % credible interval)'
    """
    groups = _groups_of(result)
    names = next(iter(groups.values())).names
    k = len(names)
    if list(groups) == [None]:
        ax = ax or new_axes(6.4, 1.4 + 0.42 * k)
        _draw_bars(ax, groups[None], np.arange(k), 0.62, distinct_colours(k))
    else:
        ax = ax or new_axes(6.4, 1.7 + 0.3 * k * len(groups))
        _draw_side_by_side(ax, groups, names)
    ax.axvline(1 / k, color=GREY, linestyle=":", linewidth=1)
    ax.annotate(
        "equal",
        xy=(1 / k, 1),
        xycoords=("data", "axes fraction"),
        xytext=(0, 3),
        textcoords="offset points",
        ha="center",
        size="small",
        color=GREY,
    )
    for title, offset in _COLUMNS.items():
        ax.annotate(
            title, (1, 1), (offset, 3), "axes fraction", "offset points", ha="right", size="small"
        )
    ax.set_yticks(range(k), model_labels(names), parse_math=False)
    ax.set(xlim=(0, 1), ylim=(k - 0.5, -0.5), xlabel="frequency (mean and 95 % credible interval)")
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@isolated
def attribution(result: RandomEffects, *, ax: Axes | None = None) -> Axes:
    """Each subject's posterior probability of following each model.

    Parameters
    ----------
    result, ax
        As for `frequencies`, but of one group. A subject that was omitted is left blank.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    frequencies, fastbms.group.rfx

    Examples
    --------
    >>> import fastbms as fb
    >>> from matplotlib.figure import Figure
    >>> result = fb.group.rfx([[0, -3], [0, -2], [-1, 0]], method="auto")
    >>> fb.plot.attribution(result, ax=Figure().subplots()).images[0].get_array().shape
    (2, 3)
    """
    _require_one_table(result)
    n, k = result.attribution.shape
    ax = ax or new_axes(min(12, max(6.4, 2.8 + 0.18 * n)), 1.5 + 0.36 * k)
    colours = colormaps["cividis"].with_extremes(bad="white")
    image = ax.imshow(
        result.attribution.T, colours, vmin=0, vmax=1, aspect="auto", interpolation="nearest"
    )
    shown = np.arange(0, n, math.ceil(n / _MOST_LABELS))
    labels = [shortened(result.subjects[subject]) for subject in shown]
    is_crowded = max(map(len, labels)) > 2 or len(labels) > 30
    ax.set_xticks(shown, labels, rotation=90 if is_crowded else 0, size="small", parse_math=False)
    ax.set_yticks(range(k), model_labels(result.names), parse_math=False)
    ax.set_xlabel("subject")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.hlines(np.arange(1, k) - 0.5, -0.5, n - 0.5, color="white", linewidth=1.5)
    if n <= _MOST_LABELS:
        ax.vlines(np.arange(1, n) - 0.5, -0.5, k - 0.5, color="white", linewidth=0.6)
    bar = ax.figure.colorbar(image, ax=ax, ticks=[0, 0.5, 1], aspect=4 + 2 * k, pad=0.02)
    bar.set_label("probability")
    return ax
