"""What all figures share."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.legend import Legend

from .._arrays.labels import is_numbered
from .._arrays.messages import shortened

GREY = "0.35"


def new_axes(
    width: float, height: float, layout: Literal["constrained", "compressed"] = "constrained"
) -> Axes:
    """Return the axes of a new figure of this size, in inches."""
    from matplotlib import pyplot  # only now, so that a user who passes ax needs no backend

    return pyplot.subplots(figsize=(width, height), layout=layout)[1]


def model_labels(names: Sequence[Hashable], *, is_wrapped: bool = True) -> list[str]:
    """Return the models' names at a length that fits a figure, or "model 0" and so on."""
    if is_numbered(names):
        return [f"model {name}" for name in names]
    labels = [shortened(name) for name in names]
    return [textwrap.fill(label, 28) for label in labels] if is_wrapped else labels


def show_literally(legend: Legend) -> None:
    """Keep Matplotlib from reading a user's name with dollar signs as a formula."""
    for text in legend.get_texts():
        text.set_parse_math(False)
