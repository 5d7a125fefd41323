"""Smooth loaded volumes, by a width in mm."""

import math

import numpy as np
from nibabel.affines import voxel_sizes

from ..._arrays.smoothing import smooth
from ..._options import advice
from .._readers.images import Image
from .._readers.runs import Loaded

_WIDTH_IN_SIGMAS = math.sqrt(8 * math.log(2))
# A kernel of this share of a voxel gives a neighbour a thousandth of the centre's weight.
_LEAST_USEFUL = 0.63
# In voxels. Even 10 mm on a grid of 0.7 mm is less.
_MOST_USUAL = 15


def smoothed(runs: Loaded, width: float, like: Image, notes: list[str]) -> Loaded:
    """``width`` is the full one at half maximum. Floating-point runs are overwritten."""
    sizes = voxel_sizes(like.source.affine)[:3]
    if width < _LEAST_USEFUL * sizes.min():
        notes.append(
            advice("{smoothing} changes next to nothing", smoothing=width)
            + f", as it is in mm, and the voxels are {sizes.min():.3g} mm or more"
        )
    if width > _MOST_USUAL * sizes.max():
        notes.append(
            advice("{smoothing} is very wide", smoothing=width)
            + f" for voxels of {sizes.max():.3g}; are both it and the header's sizes in mm?"
        )
    indices = np.column_stack(np.unravel_index(runs.voxels, like.grid, order="F"))
    stored = out = runs.stored
    if stored.dtype.kind != "f":
        out = np.empty(stored.shape, np.result_type(stored, np.float32))
    # Each scan's slope and intercept pass through a weighted mean, so they can wait.
    smooth(stored, indices, width / _WIDTH_IN_SIGMAS / sizes, runs.usable, out)
    return runs._replace(stored=out)
