"""What all figures share."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import Literal

from matplotlib.axes import Axes

from .._arrays.labels import is_numbered
from .._arrays.messages import shortened

GREY = "0.35"


def new_axes(
    width: float, height: float, layout: Literal["constrained", "compressed"] = "constrained"
) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout=layout)[1]


def labels_of(names: Sequence[Hashable], kind: str, *, is_wrapped: bool = True) -> list[str]:
    if is_numbered(names):
        return [f"{kind} {name}" for name in names]
    return [textwrap.fill(shortened(name), 28) if is_wrapped else shortened(name) for name in names]
