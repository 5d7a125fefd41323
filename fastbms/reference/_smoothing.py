"""Gaussian smoothing of scans, within a mask."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


def smooth(
    scans: NDArray[np.number],
    indices: NDArray[np.integer],
    sigmas: NDArray[np.floating],
    inside: NDArray[np.bool_],
    out: NDArray[np.floating],
) -> None:
    """Give each voxel the weighted mean of those that are ``inside``, and the others 0."""
    places = tuple(indices.T)

    def filtered(values: NDArray[np.number]) -> NDArray[np.floating]:
        volume = np.zeros(indices.max(axis=0) + 1)
        volume[places] = values
        smoothed: NDArray[np.floating] = ndimage.gaussian_filter(volume, sigmas, mode="constant")
        return smoothed[places]

    weights = np.where(inside, filtered(inside * 1.0), np.inf)
    for row, scan in enumerate(scans):
        out[row] = filtered(scan) / weights
