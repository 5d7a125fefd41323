"""The distinct columns of several designs."""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .designs import Design

_SAMPLED_ROWS = 12


class ModelSpace(NamedTuple):
    """Columns that many models share come first in ``union``, where their fits can share work."""

    models: list[Design]
    union: Array  # (n, distinct columns)
    members: list[Array]  # each model's columns, as positions in the union

    def membership(self) -> Array:
        """Whether each model has each column."""
        flags = np.zeros((len(self.models), self.union.shape[1]), bool)
        owners = np.repeat(np.arange(len(self.models)), list(map(len, self.members)))
        flags[owners, np.concatenate(self.members)] = True
        return flags

    def names(self, model: int, columns: Array) -> list[object]:
        """What users call these columns of the union, in one model."""
        chosen, places = set(columns.tolist()), self.members[model].tolist()
        pairs = zip(self.models[model].columns, places, strict=True)
        return [name for name, at in pairs if at in chosen]


class _Columns:
    """Numbers the columns that it is shown, giving equal ones the same number."""

    def __init__(self, n: int) -> None:
        self._sampled = slice(None, None, -(-n // _SAMPLED_ROWS))
        self._by_sample: dict[bytes, int] = {}
        self._by_values: dict[bytes, int] = {}
        self._room = np.empty((16, n))

    @property
    def seen(self) -> Array:
        """``(columns, n)``"""
        return self._room[: len(self._by_values)]

    def _number(self, column: Array) -> int:
        number = self._by_values.setdefault(column.tobytes(), len(self._by_values))
        if number == len(self._room):
            self._room = np.vstack([self._room, np.empty_like(self._room)])
        self._room[number] = column
        return number

    def numbers(self, matrix: Array) -> Array:
        """A few rows suggest the numbers, which is far quicker than hashing all."""
        samples = np.ascontiguousarray(matrix[self._sampled].T)
        keys = samples.view(f"V{8 * samples.shape[1]}").ravel().tolist()
        numbers = np.array([self._by_sample.get(key, -1) for key in keys], np.int64)
        right = (self._room.take(numbers, axis=0) == matrix.T).all(axis=1) & (numbers >= 0)
        for j in () if right.all() else np.flatnonzero(~right):
            numbers[j] = self._by_sample[keys[j]] = self._number(matrix[:, j])
        return numbers


def model_space(models: list[Design]) -> ModelSpace:
    columns = _Columns(len(models[0].matrix))
    members = [columns.numbers(model.matrix) for model in models]
    uses = np.bincount(np.concatenate(members), minlength=len(columns.seen))
    order = np.argsort(-uses, kind="stable")
    places = np.argsort(order)
    return ModelSpace(models, columns.seen[order].T, [places[member] for member in members])
