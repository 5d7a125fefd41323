"""Gaussian smoothing of scans, within a mask."""

import math

import numpy as np

from ..kernels._vector.lanes import LANES
from ..kernels.smoothing import smooth_job
from .checks import Array
from .launch import launch

# The Gaussian is cut off at this many standard deviations, as in SciPy and nilearn.
_TRUNCATE = 4.0
_SCANS_AT_ONCE = 32


def _half_kernel(sigma: float, extent: int) -> Array:
    """Return the Gaussian's weights from the centre outwards. Their scale cancels later."""
    radius = int(min(_TRUNCATE * sigma + 0.5, extent - 1))
    return np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)


def _round_up_to_lanes(count: int) -> int:
    return math.ceil(count / LANES) * LANES


class _BoundingBox:
    """The voxels' bounding box, as `smooth_job` takes it."""

    def __init__(self, indices: Array, sigmas: Array) -> None:
        indices = indices - indices.min(axis=0)
        extents = indices.max(axis=0) + 1
        taps = [_half_kernel(sigma, extent) for sigma, extent in zip(sigmas, extents, strict=True)]
        radii = np.array([len(weights) - 1 for weights in taps])
        strides = np.cumprod([1, *(extents + radii)[:2]])
        margin = _round_up_to_lanes(int(radii @ strides))
        size = _round_up_to_lanes(int(extents[2] * strides[2]))
        axes = np.column_stack([strides, radii, np.cumsum(radii + 1) - radii - 1])
        self._places = (margin + indices @ strides).astype(np.int64)
        self._layout = axes.astype(np.int64), np.concatenate(taps), margin, size
        self._cost = 2e-10 * size * (3 + int(radii.sum()))

    def convolve(self, scans: Array, scales: Array) -> None:
        """Smooth float64 scans in place, and multiply each voxel by its entry of ``scales``."""
        arguments = scans, self._places, scales, *self._layout
        launch(smooth_job, [], *arguments, cost=self._cost, step=1, count=len(scans))


def smooth(scans: Array, indices: Array, sigmas: Array, inside: Array, out: Array) -> None:
    """Give each voxel the weighted mean of those that are ``inside``, and the others 0.

    ``scans`` and ``out`` are ``(scans, voxels)``, and may be one array. ``scans`` must be 0
    outside. ``indices`` has each voxel's three grid indices, and ``sigmas`` are in voxels.
    """
    box = _BoundingBox(indices, sigmas)
    weights = inside[None].astype(np.float64)
    box.convolve(weights, np.ones(len(inside)))
    scales = np.divide(1, weights[0], out=np.zeros(len(inside)), where=inside)
    buffer = np.empty((min(_SCANS_AT_ONCE, len(scans)), len(inside)))
    for start in range(0, len(scans), len(buffer)):
        rows = slice(start, start + len(buffer))
        values = buffer[: len(scans) - start]
        values[:] = scans[rows]
        box.convolve(values, scales)
        out[rows] = values
