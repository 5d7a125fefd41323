"""Load the in-mask part of a subject's runs, in its stored precision."""

import math
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from tqdm import tqdm

from .._checks import Array
from .._voxels import Voxels
from ._images import Image


class _ScaledVoxels(Voxels):
    """Stored integers, scaled row by row only as kernels ask for them."""

    def __init__(self, stored: Array, slopes: Array, intercepts: Array) -> None:
        super().__init__(stored, "the runs")
        self.in_place, self._slopes, self._intercepts = False, slopes, intercepts

    def take(self, voxels: Array | slice) -> Array:
        values = super().take(voxels)
        values *= self._slopes[:, None]
        values += self._intercepts[:, None]
        return values


def _usable(series: Array) -> Array:
    """Whether each voxel is finite and varies."""
    low, high = series.min(axis=0), series.max(axis=0)
    return np.isfinite(low) & np.isfinite(high) & (low < high)


def _fill(out: Array, chunks: Iterable[Array], voxels: Array | slice) -> None:
    row = 0
    for chunk in chunks:
        out[row : row + len(chunk)] = chunk[:, voxels]
        row += len(chunk)


def load_runs(
    runs: list[Image], voxels: Array | None, progress: bool
) -> tuple[Voxels, Array, Array]:
    """The data, their voxels' numbers, and which of those belong to the mask.

    Without ``voxels`` the mask is what is finite and varies in every run. Voxels that
    only a later run rules out stay in the data as zeros, which saves a copy.
    """
    bounds, automatic = np.cumsum([0, *(run.volumes for run in runs)]), voxels is None
    dtype = np.result_type(*(run.dtype.newbyteorder("=") for run in runs))
    with tqdm(total=len(runs), desc="reading", unit="run", disable=not progress) as bar:
        if voxels is None:
            whole = np.empty(
                (runs[0].volumes, math.prod(runs[0].grid)), runs[0].dtype.newbyteorder("=")
            )
            _fill(whole, runs[0].chunks(), slice(None))
            voxels = np.flatnonzero(_usable(whole))
        stored = np.empty((bounds[-1], len(voxels)), dtype)
        parts = np.split(stored, bounds[1:-1])
        if automatic:
            _fill(parts[0], np.split(whole, len(whole)), voxels)
            del whole
            bar.update()
        # zlib releases the GIL, so runs decompress side by side.
        with ThreadPoolExecutor(min(4, numba.get_num_threads())) as pool:
            chunks = [run.chunks() for run in runs[automatic:]]
            for _ in pool.map(_fill, parts[automatic:], chunks, [voxels] * len(chunks)):
                bar.update()
    inside = np.ones(len(voxels), bool)
    for run, part in zip(runs, parts, strict=True) if automatic else ():
        inside &= _usable(part)
        if not inside.any():
            raise ValueError(
                f"the mask is empty: no voxel is finite and varies in {run.name} and all runs "
                "before it"
            )
    stored[:, ~inside] = 0
    scaling = np.repeat([(run.slope, run.intercept) for run in runs], np.diff(bounds), axis=0)
    plain = (scaling == (1, 0)).all()
    return (
        Voxels(stored, "the runs") if plain else _ScaledVoxels(stored, *scaling.T),
        voxels,
        inside,
    )
