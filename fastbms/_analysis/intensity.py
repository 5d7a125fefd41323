"""What the brightness of runs shows: air around the head, and runs of different gain."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays.checks import Array

# Gives the values of some scans in some voxels, as ``(scans, voxels)``.
Sampler: TypeAlias = Callable[[Array, Array], Array]

_SCANS_FOR_MEANS = 16
_VOXELS_FOR_GAINS = 2048
_MOST_ITERATIONS = 20
# Air is at most this bright beside the head.
_AIR = 0.25
# Data have a baseline, as raw images do, if their mean is this many times their noise.
_BASELINE = 3
_SCALED_MEAN = 100
# Noise this much larger in one run matters: with a mean to match, and without.
_GAIN_RATIO, _NOISE_RATIO = 1.5, 2.0


def _thinned(items: Array, most: int) -> Array:
    return items[:: -(-len(items) // most)]


def _ratio(values: Array) -> float:
    return float(values.max() / values.min())


def head_voxels(values: Sampler, scans: Array, voxels: Array) -> Array:
    """These voxels, without any that are far darker than the rest in these scans."""
    scans = _thinned(scans, _SCANS_FOR_MEANS)
    means = np.zeros(len(voxels))
    for scan in scans[:, None]:  # one at a time, which needs little memory
        means += values(scan, voxels)[0]
    means /= len(scans)
    is_bright = means > means.mean()
    for _ in range(_MOST_ITERATIONS):  # two-means clustering
        if is_bright.all() or not is_bright.any():
            return voxels
        head = means[is_bright].mean()
        dark = means[~is_bright].mean()
        was_bright = is_bright
        is_bright = means > (head + dark) / 2
        if np.array_equal(is_bright, was_bright):
            break
    if abs(dark) > _AIR * head:
        return voxels
    if head < _BASELINE * np.median(values(scans, voxels[is_bright]).std(axis=0)):
        return voxels
    return voxels[means > _AIR * head]


class Gains(NamedTuple):
    """How loud each run is."""

    noise: Array  # of its typical voxel
    scales: Array  # the factors that bring the runs to one gain
    differ: bool  # whether by so much that shared weights and noise would suffer
    means: Array | None  # if the data have a baseline, as raw images do

    @property
    def scales_with_unit(self) -> Array:
        """The scales, so that weights are in percent of any baseline, or else in the data's units.

        Subjects then have one unit, whichever way their runs were brought to one gain.
        """
        if self.means is None:
            return self.scales / self.scales.mean()
        return self.scales * _SCALED_MEAN / (self.scales * self.means).mean()


def run_gains(values: Sampler, runs: Sequence[Array], head: Array) -> Gains:
    """Measure each run, given its scans. Raw images are scaled by their mean, others by noise."""
    means, noise = np.empty((2, len(runs)))
    for run, scans in enumerate(runs):
        sample = values(scans, _thinned(head, _VOXELS_FOR_GAINS))
        means[run] = sample.mean()
        # Drifts hardly enter the differences of successive scans.
        noise[run] = np.median(np.sqrt((np.diff(sample, axis=0) ** 2).mean(axis=0) / 2))
    has_baseline = (means > _BASELINE * noise).all()
    if has_baseline and _ratio(noise / means) < _GAIN_RATIO:
        return Gains(noise, _SCALED_MEAN / means, _ratio(noise) > _GAIN_RATIO, means)
    return Gains(noise, 1 / noise, _ratio(noise) > _NOISE_RATIO, means if has_baseline else None)
