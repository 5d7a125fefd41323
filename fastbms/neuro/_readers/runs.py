"""Load the in-mask part of a subject's runs, in its stored precision, in the background."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..._arrays.checks import Array
from .images import Image, file_threads


class Loaded(NamedTuple):
    """Voxels that only a later run rules out stay in ``stored`` as zeros, which saves a copy."""

    stored: Array
    scaling: Array  # each row's slope and intercept
    voxels: Array  # each column's number in the grid
    inside: Array  # whether the column belongs to the mask


def _usable(series: Array) -> Array:
    """Whether each voxel is finite and varies."""
    low, high = series.min(axis=0), series.max(axis=0)
    return np.isfinite(low) & np.isfinite(high) & (low < high)


class _Loader:
    def __init__(self, runs: list[Image], mask: Array | None) -> None:
        self._runs, self._mask, self.cancelled = runs, mask, threading.Event()
        self._bounds = np.cumsum([0, *(run.volumes for run in runs)])

    def _fill(self, out: Array, chunks: Iterable[Array], voxels: Array | None) -> None:
        row = 0
        for chunk in chunks:
            if self.cancelled.is_set():
                raise CancelledError
            out[row : row + len(chunk)] = chunk if voxels is None else chunk.take(voxels, axis=1)
            row += len(chunk)

    def prepare(self) -> tuple[Array, Array]:
        """Make room. Without a mask, the first run is read whole to find its voxels."""
        first, voxels, whole = self._runs[0], self._mask, None
        if voxels is None:
            whole = np.empty((first.volumes, math.prod(first.grid)), first.dtype.newbyteorder("="))
            self._fill(whole, first.chunks(), None)
            voxels = np.flatnonzero(_usable(whole))
        dtype = np.result_type(*(run.dtype.newbyteorder("=") for run in self._runs))
        stored = np.empty((self._bounds[-1], len(voxels)), dtype)
        if whole is not None:
            self._fill(stored, np.array_split(whole, 1 + whole.nbytes // (1 << 22)), voxels)
        return stored, voxels

    def read(self, index: int, prepared: Future[tuple[Array, Array]]) -> Array:
        """Fill one run's rows, and return which voxels it leaves in the mask."""
        (stored, voxels), automatic = prepared.result(), self._mask is None
        own = stored[self._bounds[index] : self._bounds[index + 1]]
        if index or not automatic:
            self._fill(own, self._runs[index].chunks(), voxels)
        return _usable(own) if automatic else np.ones(len(voxels), bool)


@contextmanager
def reading(runs: list[Image], mask: Array | None) -> Iterator[Callable[[bool], Loaded]]:
    """Start reading, and give a function that waits for the result.

    Without ``mask``, the voxels are those that are finite and vary in every run.
    """
    loader = _Loader(runs, mask)

    def collect(progress: bool) -> Loaded:
        stored, voxels = prepared.result()
        inside = np.ones(len(voxels), bool)
        for run, part in zip(
            runs, tqdm(parts, "reading", unit="run", disable=not progress), strict=True
        ):
            inside &= part.result()
            if not inside.any():
                raise ValueError(
                    f"the mask is empty: no voxel is finite and varies in {run.name} and all "
                    "runs before it"
                )
        stored[:, ~inside] = 0
        scaling = [(run.slope, run.intercept) for run in runs for _ in range(run.volumes)]
        return Loaded(stored, np.array(scaling), voxels, inside)

    with file_threads() as pool:
        prepared = pool.submit(loader.prepare)
        parts = [pool.submit(loader.read, index, prepared) for index in range(len(runs))]
        try:
            yield collect
        finally:
            loader.cancelled.set()
