"""An analysis's files: their names, known at once, and how each follows from its result."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar

import numpy as np

from ..._arrays.checks import Array
from .._readers.images import Image
from .folder import Writer
from .maps import map_writer
from .tables import table_writer

if TYPE_CHECKING:  # importing it takes as long as reading a run
    import pandas as pd

_Result = TypeVar("_Result")
# A map with a value for each voxel, a table, or what writes any other file.
Content: TypeAlias = "Array | pd.DataFrame | Writer"


class Files(Generic[_Result]):
    """Maps are in the format of ``like``, which gives them their suffix."""

    def __init__(self, like: Image) -> None:
        self._suffix = like.suffix
        self._entries: list[tuple[list[str], Callable[[_Result], Iterable[Content]]]] = []

    def add_files(self, names: list[str], each: Callable[[_Result], Iterable[Content]]) -> None:
        self._entries.append((names, each))

    def add_file(self, name: str, content: Callable[[_Result], Content]) -> None:
        self.add_files([name], lambda result: [content(result)])

    def add_maps(
        self, names: Iterable[str], ending: str, rows: Callable[[_Result], Iterable[Content]]
    ) -> None:
        """One map for each of the ``names``, such as the models', from its row."""
        self.add_files([name + ending + self._suffix for name in names], rows)

    def add_map(self, name: str, values: Callable[[_Result], Array]) -> None:
        self.add_file(name + self._suffix, values)

    @property
    def names(self) -> list[str]:
        return [name for names, _ in self._entries for name in names]

    def contents(self, result: _Result) -> dict[str, Content]:
        found: dict[str, Content] = {}
        for names, each in self._entries:
            found.update(zip(names, each(result), strict=True))
        return found


def writers_of(contents: Mapping[str, Content], like: Image, voxels: Array) -> dict[str, Writer]:
    writers = {}
    for name, content in contents.items():
        if isinstance(content, np.ndarray):
            writers[name] = map_writer(like, content, voxels)
        elif callable(content):
            writers[name] = content
        else:
            writers[name] = table_writer(content)
    return writers
