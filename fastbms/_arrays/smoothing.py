"""Gaussian smoothing of scans, within a mask."""

import math

import numpy as np

from ..kernels._vector.lanes import LANES
from ..kernels.smoothing import smooth_job
from .checks import Array
from .launch import launch

# In standard deviations, as in SciPy and nilearn.
_REACH = 4.0
_SCANS_AT_ONCE = 32


def _taps(sigma: float, extent: int) -> Array:
    """From the centre outwards. Their scale cancels."""
    radius = int(min(_REACH * sigma + 0.5, extent - 1))
    return np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)


def _in_panels(count: int) -> int:
    return math.ceil(count / LANES) * LANES


class _Box:
    """The voxels' bounding box, as `smooth_job` takes it."""

    def __init__(self, indices: Array, sigmas: Array) -> None:
        indices = indices - indices.min(axis=0)
        extents = indices.max(axis=0) + 1
        taps = [_taps(sigma, extent) for sigma, extent in zip(sigmas, extents, strict=True)]
        radii = np.array([len(weights) - 1 for weights in taps])
        strides = np.cumprod([1, *(extents + radii)[:2]])
        margin, size = _in_panels(int(radii @ strides)), _in_panels(int(extents[2] * strides[2]))
        axes = np.column_stack([strides, radii, np.cumsum(radii + 1) - radii - 1])
        self._places = (margin + indices @ strides).astype(np.int64)
        self._layout = axes.astype(np.int64), np.concatenate(taps), margin, size
        self._cost = 2e-10 * size * (3 + int(radii.sum()))

    def convolve(self, scans: Array, scales: Array) -> None:
        """In place, on float64."""
        arguments = scans, self._places, scales, *self._layout
        launch(smooth_job, [], *arguments, cost=self._cost, step=1, count=len(scans))


def smooth(scans: Array, indices: Array, sigmas: Array, inside: Array, out: Array) -> None:
    """Give each voxel the weighted mean of those that are ``inside``, and the others 0.

    ``scans`` and ``out`` are ``(scans, voxels)``, and may be one array; ``scans`` are 0 outside.
    ``indices`` are the voxels' three in their grid, and ``sigmas`` count voxels.
    """
    box, weights = _Box(indices, sigmas), inside[None].astype(np.float64)
    box.convolve(weights, np.ones(len(inside)))
    scales = np.divide(1, weights[0], out=np.zeros(len(inside)), where=inside)
    room = np.empty((min(_SCANS_AT_ONCE, len(scans)), len(inside)))
    for start in range(0, len(scans), len(room)):
        rows, values = slice(start, start + len(room)), room[: len(scans) - start]
        values[:] = scans[rows]
        box.convolve(values, scales)
        out[rows] = values
