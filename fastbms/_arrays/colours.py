"""The colours of models, in every figure."""

import numpy as np

from .checks import Array

# Okabe and Ito's colours, which people with colour blindness can tell apart.
_SAFE_COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#F0E442",
    "#332288",
    "#666666",
)


def distinct_colours(count: int) -> Array:
    import matplotlib as mpl

    if count <= len(_SAFE_COLOURS):
        return mpl.colors.to_rgba_array(_SAFE_COLOURS[:count])
    return mpl.colormaps["turbo"](np.linspace(0.03, 0.97, count))
