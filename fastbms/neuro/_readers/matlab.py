"""Fields of a MATLAB struct, from files of version 6 to 7.3."""

import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays.checks import Array

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class Node:
    """A value as SciPy reads it."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __getitem__(self, field: str) -> "Node":
        """A field of a single struct; a KeyError if it has none."""
        if field not in (self._value.dtype.names or ()):
            raise KeyError(field)
        return Node(self._value.flat[0][field])

    def get(self, field: str) -> "Node | None":
        try:
            return self[field]
        except KeyError:
            return None

    def each(self, field: str) -> list["Node"]:
        """A field of each struct in an array."""
        return [Node(struct[field]) for struct in self._value.flat]

    def cells(self) -> list["Node"]:
        return [Node(cell) for cell in self._value.flat]

    def numbers(self) -> Array:
        dense = self._value.toarray() if hasattr(self._value, "toarray") else self._value
        return np.asarray(dense, np.float64)

    def sparse(self) -> "csc_array":
        from scipy.sparse import csc_array

        return csc_array(self._value)

    def text(self) -> str:
        return "".join(self._value.flat)


class _Hdf5Node(Node):
    """A value of version 7.3, which is read only when it is asked for."""

    def _is_empty(self) -> bool:
        return "MATLAB_empty" in self._value.attrs

    def __getitem__(self, field: str) -> Node:
        if not (found := self.each(field)):
            raise KeyError(field)
        return found[0]

    def each(self, field: str) -> list[Node]:
        if self._is_empty():
            return []
        child = _Hdf5Node(self._value[field])
        # In an array of structs, a field is a list of references that has no class.
        return [child] if "MATLAB_class" in child._value.attrs else child.cells()

    def cells(self) -> list[Node]:
        references = () if self._is_empty() else self._value[()].flat
        return [_Hdf5Node(self._value.file[reference]) for reference in references]

    def numbers(self) -> Array:
        if "MATLAB_sparse" in self._value.attrs:
            return self.sparse().toarray()
        return np.zeros((0, 0)) if self._is_empty() else np.asarray(self._value, np.float64).T

    def sparse(self) -> "csc_array":
        from scipy.sparse import csc_array

        if "MATLAB_sparse" not in self._value.attrs:
            return csc_array(self.numbers())
        data, rows, starts = (np.asarray(self._value.get(key, [])) for key in ("data", "ir", "jc"))
        shape = int(self._value.attrs["MATLAB_sparse"]), len(starts) - 1
        return csc_array((data.astype(float), rows.astype(int), starts.astype(int)), shape)

    def text(self) -> str:
        return "" if self._is_empty() else "".join(map(chr, self._value[()].flat))


@contextmanager
def variable(path: Path, name: str) -> Iterator[Node]:
    """A KeyError if the file has no such variable."""
    with path.open("rb") as stored:
        packed = path.suffix == ".gz"
        file = io.BytesIO(gzip.decompress(stored.read())) if packed else stored
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
        file.seek(0)
        if is_hdf5:
            import h5py

            with h5py.File(file) as contents:
                yield _Hdf5Node(contents[name])
        else:
            from scipy.io import loadmat

            yield Node(loadmat(file, variable_names=[name])[name])
