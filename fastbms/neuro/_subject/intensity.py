"""What the images' brightness shows: air around the head, and runs of different gain."""

import numpy as np

from ..._arrays.checks import Array
from ..._options import advice
from .._readers.images import Image
from .._readers.runs import Loaded
from .scans import Fold

_SCANS_FOR_MEANS = 16
_VOXELS_FOR_GAINS = 2048
# Air is at most this bright beside the head.
_AIR = 0.25
# Data have a baseline, as raw images do, if their mean is this many times their noise.
_BASELINE = 3
_SCALED_MEAN = 100
# Noise this much larger in one run is worth a note: with a mean to match, and without.
_GAIN_RATIO, _NOISE_RATIO = 1.5, 2.0


def head_voxels(runs: Loaded, fold: Fold) -> Array:
    """The usable columns, without those far darker than the rest."""
    columns = np.flatnonzero(runs.usable)
    rows = fold.rows[:: -(-len(fold.rows) // _SCANS_FOR_MEANS)]
    means = np.zeros(len(columns))
    for row, (slope, intercept) in zip(rows, runs.scaling[rows], strict=True):
        means += runs.stored[row].take(columns) * slope + intercept
    means /= len(rows)
    bright = means > means.mean()
    for _ in range(20):  # two-means clustering
        if bright.all() or not bright.any():
            return columns
        head, dark = means[bright].mean(), means[~bright].mean()
        bright, before = means > (head + dark) / 2, bright
        if np.array_equal(bright, before):
            break
    if abs(dark) > _AIR * head:
        return columns
    if head < _BASELINE * np.median(runs.values(rows, columns[bright]).std(axis=0)):
        return columns
    return columns[means > _AIR * head]


def _levels(runs: Loaded, rows: list[Array], head: Array) -> tuple[Array, Array]:
    """Each run's mean, and its typical voxel's noise, which drifts do not enter."""
    means, noise = [], []
    for run_rows in rows:
        values = runs.values(run_rows, head[:: -(-len(head) // _VOXELS_FOR_GAINS)])
        means.append(values.mean())
        noise.append(np.median(np.sqrt((np.diff(values, axis=0) ** 2).mean(axis=0) / 2)))
    return np.array(means), np.array(noise)


def _ratio(values: Array) -> float:
    return float(values.max() / values.min())


def run_scales(
    runs: Loaded, folds: list[Fold], head: Array, notes: list[str], *, wanted: bool
) -> list[float] | None:
    """The factors that bring the runs to one gain, if wanted; else a note if they are needed."""
    count = folds[-1].run + 1
    by_run = [[fold.rows for fold in folds if fold.run == run] for run in range(count)]
    rows = list(map(np.concatenate, by_run))
    means, noise = _levels(runs, rows, head)
    by_mean = (means > _BASELINE * noise).all() and _ratio(noise / means) < _GAIN_RATIO
    if wanted:
        return (_SCALED_MEAN / means if by_mean else 1 / noise).tolist()
    if _ratio(noise) > (_GAIN_RATIO if by_mean else _NOISE_RATIO):
        notes.append(
            f"{folds[noise.argmax()].name} varies {_ratio(noise):.2g} times as much as "
            f"{folds[noise.argmin()].name}, but the models give all runs the same weights and noise"
            + advice("; pass {scale_runs=True} to bring them to one gain")
        )
    return None


def scaled(runs: Loaded, scales: list[float] | None, images: list[Image]) -> Loaded:
    if scales is None:
        return runs
    by_scan = np.repeat(scales, [image.volumes for image in images])
    return runs._replace(scaling=runs.scaling * by_scan[:, None])
