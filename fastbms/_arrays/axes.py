"""The names and coordinates of a result's axes, and the frames and Datasets made with them."""

import importlib
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .checks import Array
from .dims import is_xarray
from .families import Names
from .labelled import is_frame, is_numbered
from .messages import shortened

if TYPE_CHECKING:
    from pandas import DataFrame, Index
    from xarray import DataArray, Dataset


def library(name: str, method: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ModuleNotFoundError(f"{method} needs {name}: run pip install {name}") from None


def index_of(labels: Names, name: Hashable) -> "Index":
    return library("pandas", "to_frame").Index(labels, name=name, tupleize_cols=False)


def frame_of(
    index: "Index", columns: Names, values: Array, voxels: "Index | None" = None
) -> "DataFrame":
    """``values`` is ``(index, columns, ...)``. Voxels become a further level, in C order."""
    pandas = library("pandas", "to_frame")
    table = np.moveaxis(values, 1, -1).reshape(-1, len(columns))
    if values.ndim > 2:
        if voxels is None:
            voxels = pandas.RangeIndex(math.prod(values.shape[2:]), name="voxel")
        index = pandas.MultiIndex.from_product([index, voxels])
    return pandas.DataFrame(table, index, columns)


def label_as_text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else shortened(value)


class Variable(NamedTuple):
    """Values whose voxel axes follow the named ``lead``."""

    values: Array
    lead: tuple[Hashable, ...] = ()


class Axes(NamedTuple):
    """``coordinates`` is a Dataset without variables, if the evidence was an xarray.

    ``regions`` are the columns of a DataFrame of data, which label its one voxel axis.
    """

    subject: Hashable = "subject"
    model: Hashable = "model"
    voxels: tuple[Hashable, ...] = ()
    coordinates: "Dataset | None" = None
    regions: "Index | None" = None
    argument: str = "lme"  # what messages call the array that has these axes

    def __repr__(self) -> str:
        """Short, since results' signatures show it as a default."""
        return f"Axes(voxels={self.voxels!r})"

    def voxel_dims(self, count: int) -> tuple[Hashable, ...]:
        if self.coordinates is not None or self.voxels:
            return self.voxels
        return ("voxel",) if count == 1 else tuple(f"voxel_{axis}" for axis in range(count))

    def labels(self, dim: Hashable) -> "Index | None":
        if self.coordinates is None:
            return self.regions if dim in self.voxels else None
        return self.coordinates.indexes.get(dim)

    def only_labels(self) -> "Index | None":
        """Those of the voxels, if they lie on one axis."""
        labels = self.labels(self.voxels[0]) if len(self.voxels) == 1 else None
        if labels is None or labels.nlevels == 1:
            return labels
        return labels.to_flat_index().rename(self.voxels[0])

    def of_subjects(self, positions: Array) -> "Axes":
        if self.coordinates is None:
            return self
        chosen = self.coordinates.isel({self.subject: positions}, missing_dims="ignore")
        return self._replace(coordinates=chosen)

    def with_models(self, names: Names) -> "Axes":
        if self.coordinates is None:
            return self
        named = self.coordinates.assign_coords({self.model: index_of(names, self.model)})
        return self._replace(coordinates=named)

    def without_models(self) -> "Axes":
        """For results whose rows are families or classes, which the models' coordinates miss."""
        if self.coordinates is None:
            return self
        return self._replace(coordinates=self.coordinates.drop_dims(self.model, errors="ignore"))

    def place(self, position: Sequence[int]) -> dict[Hashable, Hashable]:
        """A voxel's label on each axis, or else its index."""
        place: dict[Hashable, Hashable] = {}
        for dim, at in zip(self.voxel_dims(len(position)), position, strict=True):
            labels = self.labels(dim)
            place[dim] = at if labels is None else labels[at : at + 1].tolist()[0]
        return place

    def place_as_text(self, position: Sequence[int]) -> str:
        if self.regions is not None:
            return label_as_text(self.place(position)[self.voxels[0]])
        if self.coordinates is None:
            return str(tuple(position))
        pairs = self.place(position).items()
        return ", ".join(f"{shortened(dim)} {label_as_text(value)}" for dim, value in pairs)

    def extent(self, shape: tuple[int, ...]) -> str:
        """The number of voxels, and their axes."""
        if self.regions is not None:
            return "1 region" if shape == (1,) else f"{shape[0]:,} regions"
        sizes = [f"{size:,}" for size in shape]
        if self.coordinates is not None:
            sizes = [f"{shortened(dim)}: {n}" for dim, n in zip(self.voxels, sizes, strict=True)]
        text = f"{math.prod(shape):,} voxels"
        return f"{text} ({' x '.join(sizes)})" if len(shape) > 1 or self.voxels else text

    def _kept(self, dims: Collection[Hashable]) -> "Dataset":
        """The coordinates that lie along these dims and the voxels'."""
        if self.coordinates is None:
            labels = {dim: (dim, np.asarray(self.regions)) for dim in self.voxels}
            return library("xarray", "to_xarray").Dataset(coords=labels)
        others = {*self.coordinates.dims} - {*dims, *self.voxels}
        return self.coordinates.drop_dims(others)

    def free(self, name: str, dims: Collection[Hashable]) -> str:
        """A name that neither these dims nor any coordinate has; a volume's ``z`` is usual."""
        taken = {*dims, *self.voxels, *self._kept(dims).coords}
        while name in taken:
            name += "_value"
        return name

    def dataset(
        self,
        variables: Mapping[str, Variable],
        labels: Mapping[Hashable, Names],
        attributes: Mapping[str, str | int | float],
    ) -> "Dataset":
        """``labels`` has each leading dim, and serves those that have no coordinate yet."""
        data = {}
        for name, (values, lead) in variables.items():
            voxels = self.voxel_dims(np.ndim(values) - len(lead))
            data[self.free(name, labels)] = (*lead, *voxels), values
        xarray = library("xarray", "to_xarray")
        result = xarray.Dataset(data, self._kept(labels).coords, dict(attributes))
        missing = {dim: names for dim, names in labels.items() if dim not in result.indexes}
        return result.assign_coords({dim: index_of(names, dim) for dim, names in missing.items()})


# Of evidence that was no xarray.
PLAIN = Axes()


def axes_of_voxels(data: object) -> Axes:
    """Of all axes but the first, in an xarray or a DataFrame."""
    if is_xarray(data):
        coordinates = cast("DataArray", data).coords.to_dataset()
        kept = coordinates.drop_dims(data.dims[0], errors="ignore").copy(deep=True)
        return Axes(voxels=data.dims[1:], coordinates=kept)
    if is_frame(data) and not is_numbered(data.columns):
        name = "region" if data.columns.name is None else data.columns.name
        return Axes(voxels=(name,), regions=index_of(list(data.columns), name))
    return PLAIN
