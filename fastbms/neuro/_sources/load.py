"""Read voxels into arrays: a subject's runs, and the group's maps of evidence.

Runs are read in the background, inside the mask alone, and in the type in which they are stored.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..._arrays.checks import Array
from ..._cores import has_neighbours
from ..._notes import note
from ..._options import advice
from .images import Image, common_dtype, file_threads

# A voxel that varies this much less in one fold than in another holds only rounding there.
_RESIDUE = 1e-6
# Without a mask, room is made for the voxels that vary within this many scans.
_SCANS_TO_GUESS = 16


class LoadedRuns(NamedTuple):
    """A subject's scans by voxels. Unusable voxels stay in ``stored`` as zeros, to save a copy."""

    stored: Array
    scaling: Array  # each row's slope and intercept
    voxels: Array  # each column's number in the grid
    inside: Array  # whether the column belongs to the mask
    usable: Array  # whether it is finite and varies in every fold

    def values(self, rows: Array, columns: Array) -> Array:
        values = self.stored[np.ix_(rows, columns)] * self.scaling[rows, :1]
        values += self.scaling[rows, 1:]
        return values


def _varying(series: Array) -> Array:
    """Whether each column has two values or more, beside NaN."""
    varies: Array = np.fmin.reduce(series) < np.fmax.reduce(series)
    return varies


class _LateVoxels:
    """Records one run's voxels, other than the ``known`` ones, from when they begin to vary.

    Until then each has its value in the first volume, so its whole series can be rebuilt.
    """

    def __init__(self, first_volume: Array, known: Array) -> None:
        self._first = first_volume.copy()
        self._was_nan = np.isnan(first_volume)
        self._is_constant = np.ones(len(first_volume), bool)
        self._is_constant[known] = False
        self._kept = np.arange(0)  # in the order of their arrival, which is that of the columns
        self._blocks: list[Array] = []

    def add(self, chunk: Array) -> None:
        if self._is_constant.any():
            changes = (chunk != self._first) & self._is_constant
            if self._was_nan.any():
                changes &= ~(self._was_nan & np.isnan(chunk))
            if changes.any():
                new = np.flatnonzero(changes.any(axis=0))
                self._is_constant[new] = False
                self._kept = np.append(self._kept, new)
        self._blocks.append(chunk.take(self._kept, axis=1))

    def series(self, voxels: Array) -> Array:
        """The values ``(scans, voxels)`` of any voxels but the known ones."""
        column_of = np.full(len(self._first), len(self._first))
        column_of[self._kept] = np.arange(len(self._kept))
        columns = column_of[voxels]
        parts = []
        for block in self._blocks:
            part = np.tile(self._first[voxels], (len(block), 1))
            arrived = columns < block.shape[1]
            part[:, arrived] = block[:, columns[arrived]]
            parts.append(part)
        return np.vstack(parts)

    def that_vary(self) -> Array:
        kept = np.sort(self._kept)
        return kept[_varying(self.series(kept))] if len(kept) else kept


def _ranges(stored: Array, rows: Array) -> Array:
    """Each voxel's range over these rows; 0 where it is not finite."""
    adjacent = rows[-1] - rows[0] + 1 == len(rows)
    series = stored[rows[0] : rows[-1] + 1] if adjacent else stored[rows]
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = series.max(axis=0).astype(np.float64) - series.min(axis=0)
    return np.where(np.isfinite(ranges), ranges, 0.0)


class _RunLoader:
    """Reads each run, on a thread of its own, into its rows of one array.

    Without a mask, the voxels are those that vary in the first run. Its first scans show nearly all
    of them, so the other runs need not wait for its end. `finish` adds the few that vary later.
    """

    def __init__(self, runs: list[Image], mask: Array | None) -> None:
        self._runs = runs
        self._mask = mask
        self.cancelled = threading.Event()
        self._bounds = np.cumsum([0, *(run.volumes for run in runs)])
        self._stored: Future[tuple[Array, Array]] = Future()  # the array, and its voxels
        self._late_voxels: dict[int, _LateVoxels] = {}
        self._late: Array | None = None  # the first run's, once it is read

    def _chunks(self, index: int) -> Iterator[Array]:
        for chunk in self._runs[index].chunks():
            if self.cancelled.is_set():
                raise CancelledError
            yield chunk

    def _allocate(self, chunks: Iterator[Array]) -> list[Array]:
        """Make the array for all runs, and return the first run's chunks that were read for it."""
        voxels = self._mask
        taken: list[Array] = []
        try:
            if voxels is None:
                for chunk in chunks:
                    taken.append(chunk)
                    if sum(map(len, taken)) >= _SCANS_TO_GUESS:
                        break
                voxels = np.flatnonzero(_varying(np.vstack(taken)))
            stored = np.empty((self._bounds[-1], len(voxels)), common_dtype(self._runs))
            self._stored.set_result((stored, voxels))
        except BaseException as error:  # the other runs are waiting
            self._stored.set_exception(error)
            raise
        return taken

    def read(self, index: int) -> None:
        chunks = self._chunks(index)
        if index == 0:
            chunks = chain(iter(self._allocate(chunks)), chunks)
        stored, voxels = self._stored.result()
        may_lack = self._mask is None and (self._late is None or len(self._late) > 0)
        row = self._bounds[index]
        for chunk in chunks:
            rows = stored[row : row + len(chunk)]
            row += len(chunk)
            if chunk.dtype == rows.dtype:
                chunk.take(voxels, axis=1, out=rows, mode="wrap")  # to raise, it would buffer
            else:
                rows[:] = chunk.take(voxels, axis=1)
            if may_lack:
                if index not in self._late_voxels:
                    self._late_voxels[index] = _LateVoxels(chunk[0], voxels)
                self._late_voxels[index].add(chunk)
        if may_lack and index == 0:
            self._late = self._late_voxels[0].that_vary()

    def finish(self, pool: ThreadPoolExecutor) -> tuple[Array, Array]:
        """Once all runs are read, return the array and its voxels, with the late ones merged in."""
        early, known = self._stored.result()
        late = self._late
        self._stored = Future()  # so that the early array can be freed once it is merged
        if late is None or not len(late):
            return early, known
        voxels = np.append(known, late)
        order = np.argsort(voxels)
        stored = np.empty((len(early), len(voxels)), early.dtype)

        def merge(index: int) -> None:
            series = self._late_voxels.pop(index).series(late)
            for row, added in enumerate(series, self._bounds[index]):
                stored[row] = np.append(early[row], added).take(order)

        list(pool.map(merge, range(len(self._runs))))
        return stored, voxels[order]

    def usable(self, ranges: Iterable[Array], folds: list[Array]) -> Array:
        """Whether each voxel varies by more than rounding in every fold, given its ranges."""
        usable = np.ones(1, bool)
        shares = []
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


@contextmanager
def reading(runs: list[Image], mask: Array | None) -> Iterator[Callable[..., LoadedRuns]]:
    """Start reading, and give a function ``collect(folds, progress=)`` that waits for the result.

    ``folds`` has each fold's rows. Without ``mask``, the voxels are those that vary in every fold.
    """
    loader = _RunLoader(runs, mask)

    def start() -> list[Future[None]]:
        return [pool.submit(loader.read, index) for index in range(len(runs))]

    def collect(folds: list[Array], *, progress: bool) -> LoadedRuns:
        for part in tqdm(parts or start(), "reading", unit="run", disable=not progress):
            part.result()
        stored, voxels = loader.finish(pool)
        usable = loader.usable(pool.map(lambda rows: _ranges(stored, rows), folds), folds)
        stored[:, ~usable] = 0
        scaling = np.vstack([run.scaling() for run in runs])
        inside = usable if mask is None else np.ones(len(voxels), bool)
        return LoadedRuns(stored, scaling, voxels, inside, usable)

    with file_threads() as pool:
        # Beside other jobs, no core is spare for reading while this thread works.
        parts = [] if has_neighbours() else start()
        try:
            yield collect
        finally:
            loader.cancelled.set()


def release_free_memory() -> None:
    """Hand freed memory back to the system. glibc keeps it where large arrays cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _read_subject(maps: Sequence[Image], inside: Array | slice) -> tuple[Array, Array, Array]:
    """Return the evidence where there is any, flags for those voxels, and flags for all-0 ones."""
    first = maps[0].volume()[inside]
    possible = np.flatnonzero(first < np.inf)  # most of a grid is NaN, and need not be held
    values = np.empty((len(maps), len(possible)))

    def read(at: int) -> None:
        values[at] = (maps[at].volume()[inside] if at else first)[possible]

    with file_threads() as pool:
        list(pool.map(read, range(len(maps))))
    present, blank = np.zeros((2, len(first)), bool)
    blank[possible] = ~values.any(axis=0)  # some tools write 0 outside the brain
    is_kept = np.isfinite(values.max(axis=0)) & ~blank[possible]
    present[possible] = is_kept
    return values if is_kept.all() else values.compress(is_kept, axis=1), present, blank


def load_evidence(
    maps: dict[str, list[Image]], inside: Array | slice, *, omit: bool, progress: bool
) -> tuple[Array, Array]:
    """Read the evidence ``(subjects, models, voxels)``, and return it with the voxels' numbers."""
    subjects = list(zip(*maps.values(), strict=True))
    parts = []
    zeros = 0
    coverage = np.zeros((), int)  # it takes its size from a map that could be read
    for images in tqdm(subjects, desc="reading", unit="subject", disable=not progress):
        values, present, blank = _read_subject(images, inside)
        if not present.any():
            names = ", ".join(image.name for image in images)
            raise ValueError(f"no voxel has evidence in all of {names}")
        zeros += blank.sum()
        coverage = coverage + present
        parts.append((present, values))
    kept = coverage >= (1 if omit else len(subjects))
    if not kept.any():
        raise ValueError(
            "no voxel has evidence from every subject" + advice("; see {nan_policy=omit}")
        )
    if zeros:
        note("voxels where all of a subject's maps are exactly 0 were read as missing")
    if partly := np.count_nonzero((coverage > 0) & (coverage < len(subjects))):
        kept_out = "are NaN" + advice("; {nan_policy=omit} keeps them")
        fate = "use the other subjects" if omit else kept_out
        counts = [np.count_nonzero(present) for present, _ in parts]
        unit = "regions" if subjects[0][0].column else "voxels"
        fewest = subjects[counts.index(min(counts))][0].name
        note(f"{partly} {unit} lack some subjects ({fewest} has fewest), and " + fate)
    lme = np.empty((len(subjects), len(maps), kept.sum()))
    for subject in lme[::-1]:
        present, values = parts.pop()  # so that each part is freed once it is copied
        release_free_memory()
        subject[:] = np.nan
        for model, evidence in zip(subject, values, strict=True):
            model[present[kept]] = evidence[kept[present]]
    return lme, np.flatnonzero(kept) if isinstance(inside, slice) else inside[kept]
