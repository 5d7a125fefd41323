"""Load the in-mask part of a subject's runs, in its stored precision, in the background."""

import math
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np
from tqdm import tqdm

from ..._arrays.checks import Array
from .images import Image
from .streams import file_threads

# A voxel that varies this much less in one fold than in another holds only rounding there.
_RESIDUE = 1e-6


class Loaded(NamedTuple):
    """Voxels without usable data stay in ``stored`` as zeros, which saves a copy."""

    stored: Array
    scaling: Array  # each row's slope and intercept
    voxels: Array  # each column's number in the grid
    inside: Array  # whether the column belongs to the mask
    usable: Array  # whether it is finite and varies in every fold

    def values(self, rows: Array, columns: Array) -> Array:
        values = self.stored[np.ix_(rows, columns)] * self.scaling[rows, :1]
        values += self.scaling[rows, 1:]
        return values


def _ranges(stored: Array, rows: Array) -> Array:
    """Each voxel's range over these rows; 0 where it is not finite."""
    adjacent = rows[-1] - rows[0] + 1 == len(rows)
    series = stored[rows[0] : rows[-1] + 1] if adjacent else stored[rows]
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = series.max(axis=0).astype(np.float64) - series.min(axis=0)
    return np.where(np.isfinite(ranges), ranges, 0.0)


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
            voxels = np.flatnonzero(np.fmin.reduce(whole) < np.fmax.reduce(whole))
        dtype = np.result_type(*(run.dtype.newbyteorder("=") for run in self._runs))
        stored = np.empty((self._bounds[-1], len(voxels)), dtype)
        if whole is not None:
            self._fill(stored, np.array_split(whole, 1 + whole.nbytes // (1 << 22)), voxels)
        return stored, voxels

    def read(self, index: int, prepared: Future[tuple[Array, Array]]) -> None:
        stored, voxels = prepared.result()
        if index or self._mask is not None:
            rows = stored[self._bounds[index] : self._bounds[index + 1]]
            self._fill(rows, self._runs[index].chunks(), voxels)

    def usable(self, ranges: Iterable[Array], folds: list[Array]) -> Array:
        shares, usable = [], np.ones(1, bool)
        for rows, spread in zip(folds, ranges, strict=True):
            usable = usable & (spread > 0)
            if not usable.any():
                run = self._runs[np.searchsorted(self._bounds, rows[0], "right") - 1]
                raise ValueError(
                    f"the mask is empty: no voxel is finite and varies in {run.name} and all "
                    "runs before it"
                )
            shares.append(spread / spread[usable].mean())
        return usable & (np.min(shares, axis=0) > _RESIDUE * np.max(shares, axis=0))


class _Collector(Protocol):
    def __call__(self, folds: list[Array], *, progress: bool) -> Loaded: ...


@contextmanager
def reading(runs: list[Image], mask: Array | None) -> Iterator[_Collector]:
    """Start reading, and give a function of the folds' rows that waits for the result.

    Without ``mask``, the voxels are those that are finite and vary in every fold.
    """
    loader = _Loader(runs, mask)

    def collect(folds: list[Array], *, progress: bool) -> Loaded:
        stored, voxels = prepared.result()
        for part in tqdm(parts, "reading", unit="run", disable=not progress):
            part.result()
        usable = loader.usable(pool.map(lambda rows: _ranges(stored, rows), folds), folds)
        stored[:, ~usable] = 0
        scaling = np.vstack([run.scaling() for run in runs])
        inside = usable if mask is None else np.ones(len(voxels), bool)
        return Loaded(stored, scaling, voxels, inside, usable)

    with file_threads() as pool:
        prepared = pool.submit(loader.prepare)
        parts = [pool.submit(loader.read, index, prepared) for index in range(len(runs))]
        try:
            yield collect
        finally:
            loader.cancelled.set()
