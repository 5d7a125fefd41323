"""Load the in-mask part of a subject's runs, in its stored precision, in the background."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np
from tqdm import tqdm

from ..._arrays.checks import Array
from .images import Image
from .latecomers import Latecomers, varying
from .streams import file_threads

# A voxel that varies this much less in one fold than in another holds only rounding there.
_RESIDUE = 1e-6
# Without a mask, room is made for the voxels that vary within this many scans.
_SCANS_TO_GUESS = 16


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


class _Room(NamedTuple):
    stored: Array
    voxels: Array


class _Loader:
    """Without a mask, the voxels are those that vary in the first run.

    Its first scans show nearly all of them, so the other runs need not wait for its end.
    """

    def __init__(self, runs: list[Image], mask: Array | None) -> None:
        self._runs, self._mask, self.cancelled = runs, mask, threading.Event()
        self._bounds = np.cumsum([0, *(run.volumes for run in runs)])
        self._room: Future[_Room] = Future()
        self._latecomers: dict[int, Latecomers] = {}
        self._late: Array | None = None  # the first run's, once it is read

    def _chunks(self, index: int) -> Iterator[Array]:
        for chunk in self._runs[index].chunks():
            if self.cancelled.is_set():
                raise CancelledError
            yield chunk

    def _make_room(self, chunks: Iterator[Array]) -> list[Array]:
        """Returns those of the first run's chunks that this took."""
        voxels, taken = self._mask, list[Array]()
        try:
            if voxels is None:
                for chunk in chunks:
                    taken.append(chunk)
                    if sum(map(len, taken)) >= _SCANS_TO_GUESS:
                        break
                voxels = np.flatnonzero(varying(np.vstack(taken)))
            dtype = np.result_type(*(run.dtype.newbyteorder("=") for run in self._runs))
            self._room.set_result(_Room(np.empty((self._bounds[-1], len(voxels)), dtype), voxels))
        except BaseException as error:  # the other runs are waiting
            self._room.set_exception(error)
            raise
        return taken

    def read(self, index: int) -> None:
        chunks, row = self._chunks(index), self._bounds[index]
        if index == 0:
            chunks = chain(iter(self._make_room(chunks)), chunks)
        stored, voxels = self._room.result()
        may_lack = self._mask is None and (self._late is None or len(self._late) > 0)
        for chunk in chunks:
            rows, row = stored[row : row + len(chunk)], row + len(chunk)
            if chunk.dtype == rows.dtype:
                chunk.take(voxels, axis=1, out=rows, mode="wrap")  # to raise, it would buffer
            else:
                rows[:] = chunk.take(voxels, axis=1)
            if may_lack:
                if index not in self._latecomers:
                    self._latecomers[index] = Latecomers(chunk[0], voxels)
                self._latecomers[index].add(chunk)
        if may_lack and index == 0:
            self._late = self._latecomers[0].that_vary()

    def finish(self, pool: ThreadPoolExecutor) -> _Room:
        """Once all runs are read: with the voxels that began to vary late in their places."""
        (early, known), late = self._room.result(), self._late
        self._room = Future()  # so that the early array can be freed once it is merged
        if late is None or not len(late):
            return _Room(early, known)
        voxels = np.append(known, late)
        order, stored = np.argsort(voxels), np.empty((len(early), len(voxels)), early.dtype)

        def merge(index: int) -> None:
            series = self._latecomers.pop(index).series(late)
            for row, added in enumerate(series, self._bounds[index]):
                stored[row] = np.append(early[row], added).take(order)

        list(pool.map(merge, range(len(self._runs))))
        return _Room(stored, voxels[order])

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
        for part in tqdm(parts, "reading", unit="run", disable=not progress):
            part.result()
        stored, voxels = loader.finish(pool)
        usable = loader.usable(pool.map(lambda rows: _ranges(stored, rows), folds), folds)
        stored[:, ~usable] = 0
        scaling = np.vstack([run.scaling() for run in runs])
        inside = usable if mask is None else np.ones(len(voxels), bool)
        return Loaded(stored, scaling, voxels, inside, usable)

    with file_threads() as pool:
        parts = [pool.submit(loader.read, index) for index in range(len(runs))]
        try:
            yield collect
        finally:
            loader.cancelled.set()
