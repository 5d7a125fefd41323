"""Figures of model recovery and power."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._arrays.display import distinct_colours
from .._arrays.messages import shortened
from .._arrays.process import isolated
from ..planning import Power, Recovery, SampleSize
from ._axes import GREY, model_labels, new_axes, show_literally

_Curve: TypeAlias = SampleSize | Power | Sequence[Power]
# With more models, the cells are too small for numbers.
_MOST_NUMBERED = 12
# Above this share, a cell is so dark that its number is white.
_DARK = 0.55
_LETTER_INCHES = 0.09
# Longer labels do not fit side by side in a legend.
_SHORT_LABEL = 20


@isolated
def confusion(result: Recovery, *, ax: Axes | None = None) -> Axes:
    """For each true model, the share of its simulations in which each model was chosen.

    Parameters
    ----------
    result : Recovery
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    fastbms.planning.recovery, power

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> from matplotlib.figure import Figure
    >>> a, b = np.random.default_rng(0).normal(size=(2, 100))
    >>> result = fb.planning.recovery({"a": a, "b": b})
    >>> fb.plot.confusion(result, ax=Figure().subplots()).get_ylabel()
    'true model'
    """
    if not isinstance(result, Recovery):
        raise TypeError(
            "result must come from fastbms.planning.recovery or Recovery.from_fits; got "
            + type(result).__name__
        )
    k = len(result.names)
    shows_numbers = k <= _MOST_NUMBERED
    labels = model_labels(result.names, is_wrapped=shows_numbers)
    longest = max(len(label) for label in labels)
    side = min(14, max(2.4, (0.55 if shows_numbers else 0.2) * k))
    margin = _LETTER_INCHES * (min(longest, 28) if shows_numbers else 0.8 * longest)
    is_turned = not shows_numbers or longest * _LETTER_INCHES > side / k
    bottom_margin = 0.7 * margin if is_turned else 0
    ax = ax or new_axes(side + margin + 1.5, side + 0.8 + bottom_margin, "compressed")
    image = ax.imshow(result.confusion, "Blues", vmin=0, vmax=1, interpolation="nearest")
    if shows_numbers:
        for (row, column), share in np.ndenumerate(result.confusion):
            colour = "white" if share > _DARK else "black"
            weight = "bold" if row == column else "normal"
            ax.text(column, row, f"{share:.2f}", ha="center", va="center", c=colour, weight=weight)
        edges = np.arange(1, k) - 0.5
        ax.hlines(edges, -0.5, k - 0.5, color="white", linewidth=1.5)
        ax.vlines(edges, -0.5, k - 0.5, color="white", linewidth=1.5)
    size = "medium" if shows_numbers else min(8, 60 * side / k)
    ax.set_xticks(range(k), labels, size=size, parse_math=False)
    ax.set_yticks(range(k), labels, size=size, parse_math=False)
    if is_turned:
        for label in ax.get_xticklabels():
            label.set(rotation=45, ha="right", rotation_mode="anchor")
    ax.set(xlabel="chosen model", ylabel="true model")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1)), ticks=[0, 0.5, 1])
    bar.set_label("share of simulations")
    bar.ax.spines[:].set_visible(False)
    return ax


def _curve_points(curve: _Curve) -> tuple[list[int], list[float], list[float]]:
    """Return a curve's numbers of subjects, their powers, and the standard errors of those."""
    if isinstance(curve, SampleSize):
        return curve.sizes.tolist(), curve.power.tolist(), curve.standard_error.tolist()
    points = curve if isinstance(curve, Sequence) else [curve]
    if not (points and all(isinstance(point, Power) for point in points)):
        raise TypeError(
            "result must come from fastbms.planning.sample_size, or be a list of results of "
            f"fastbms.planning.power, or a dict of either by label; got {type(curve).__name__}"
        )
    if len({(len(point.names), point.level) for point in points}) > 1:
        raise ValueError("one curve has one count of models and one level; give a dict of curves")
    ordered = sorted(points, key=lambda point: point.subjects)
    sizes = [point.subjects for point in ordered]
    powers = [point.power for point in ordered]
    errors = [point.standard_error for point in ordered]
    return sizes, powers, errors


@isolated
def power(result: _Curve | Mapping[str, _Curve], *, ax: Axes | None = None) -> Axes:
    """Power against the number of subjects, with two standard errors to either side.

    Parameters
    ----------
    result : SampleSize, list of Power, or dict
        A sample size is marked on its curve. A dict has several curves, by their labels.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    fastbms.planning.sample_size, fastbms.planning.power

    Examples
    --------
    >>> import fastbms as fb
    >>> from matplotlib.figure import Figure
    >>> curve = [fb.planning.power(n, 3, simulations=2000) for n in (10, 20, 40)]
    >>> fb.plot.power({"3 models": curve}, ax=Figure().subplots()).get_xlabel()
    'subjects'
    """
    curves = dict(result) if isinstance(result, Mapping) else {"": result}
    # An empty dict is refused as an empty curve is.
    points = [_curve_points(curve) for curve in curves.values() or [()]]
    labels = [textwrap.fill(shortened(label), 48) for label in curves]
    columns = 2 if max(map(len, labels)) <= _SHORT_LABEL else 1
    legend_lines = sum(label.count("\n") + 1 for label in labels) / columns
    ax = ax or new_axes(5, 3.4 + 0.2 * legend_lines)
    lines = []
    colours = distinct_colours(len(curves))
    for index, curve in enumerate(curves.values()):
        sizes, powers, errors = points[index]
        margin = 2 * np.array(errors)
        colour = colours[index]
        lines += ax.plot(sizes, powers, "o-", color=colour, markersize=3, linewidth=1.5)
        if len(sizes) > 1:
            ax.fill_between(sizes, powers - margin, powers + margin, color=colour, alpha=0.2, lw=0)
        else:
            ax.errorbar(sizes, powers, margin, fmt="none", color=colour, capsize=3)
        if isinstance(curve, SampleSize):
            ax.plot([curve.subjects] * 2, [0, curve.achieved.power], "--", c=colour, linewidth=1)
            place = {"xytext": (4, 5 + 12 * index), "textcoords": "offset points", "color": colour}
            ax.annotate(f"{curve.subjects:,}", (curve.subjects, 0), **place)
    for target in {curve.target for curve in curves.values() if isinstance(curve, SampleSize)}:
        ax.axhline(target, color=GREY, linestyle=":", linewidth=1)
    if isinstance(result, Mapping):
        legend = ax.legend(
            lines,
            labels,
            frameon=False,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=columns,
        )
        show_literally(legend)
    ax.set(xlim=(0, None), ylim=(0, 1), xlabel="subjects", ylabel="power")
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    ax.spines[["top", "right"]].set_visible(False)
    return ax
