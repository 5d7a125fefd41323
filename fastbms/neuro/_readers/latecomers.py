"""Keep the voxels of a run that were taken for constant, from when they first change."""

import numpy as np

from ..._arrays.checks import Array


def varying(series: Array) -> Array:
    """Whether each column has two values or more, beside NaN."""
    varies: Array = np.fmin.reduce(series) < np.fmax.reduce(series)
    return varies


class Latecomers:
    """``known`` lists the voxels that are kept elsewhere."""

    def __init__(self, first_volume: Array, known: Array) -> None:
        self._first, self._was_nan = first_volume.copy(), np.isnan(first_volume)
        self._is_still = np.ones(len(first_volume), bool)
        self._is_still[known] = False
        self._kept = np.arange(0)  # in the order of their arrival, which is that of the columns
        self._blocks: list[Array] = []

    def add(self, chunk: Array) -> None:
        if self._is_still.any():
            changes = (chunk != self._first) & self._is_still
            if self._was_nan.any():
                changes &= ~(self._was_nan & np.isnan(chunk))
            if changes.any():
                new = np.flatnonzero(changes.any(axis=0))
                self._is_still[new], self._kept = False, np.append(self._kept, new)
        self._blocks.append(chunk.take(self._kept, axis=1))

    def series(self, voxels: Array) -> Array:
        """``(scans, voxels)``, for any that are not known."""
        column_of = np.full(len(self._first), len(self._first))
        column_of[self._kept] = np.arange(len(self._kept))
        columns, parts = column_of[voxels], []
        for block in self._blocks:
            part, arrived = np.tile(self._first[voxels], (len(block), 1)), columns < block.shape[1]
            part[:, arrived] = block[:, columns[arrived]]
            parts.append(part)
        return np.vstack(parts)

    def that_vary(self) -> Array:
        kept = np.sort(self._kept)
        return kept[varying(self.series(kept))] if len(kept) else kept
