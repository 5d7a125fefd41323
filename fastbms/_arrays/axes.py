"""Carry the names and coordinates of the input's axes over to results.

Results hold plain arrays and an `Axes`. From those they make DataFrames and Datasets on request,
and only then is pandas or xarray imported.
"""

import importlib
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .checks import Array
from .labels import Names, is_frame, is_numbered, is_xarray
from .messages import counted, shortened

if TYPE_CHECKING:
    from pandas import DataFrame, Index
    from xarray import DataArray, Dataset


def library(name: str, method: str) -> ModuleType:
    """Import an optional package, or say that ``method`` needs it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ModuleNotFoundError(f"{method} needs {name}: run pip install {name}") from None


def index_of(labels: Names, name: Hashable) -> "Index":
    """Make a pandas Index of one level, even from labels that are tuples."""
    return library("pandas", "to_frame").Index(labels, name=name, tupleize_cols=False)


def frame_of(
    index: "Index", columns: Names, values: Array, voxels: "Index | None" = None
) -> "DataFrame":
    """Make a DataFrame from ``values`` of shape ``(index, columns, ...)``.

    Any further axes are voxels, which become a second level of the index, in C order.
    """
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
    """A variable of a Dataset. ``lead`` names its first dims, and the rest are voxel axes."""

    values: Array
    lead: tuple[Hashable, ...] = ()


class Axes(NamedTuple):
    """The names of an input's axes, and their labels if it had any.

    ``coordinates`` is a Dataset without variables, if the input was an xarray. ``regions`` are the
    columns of a DataFrame of data, which label its one voxel axis.
    """

    subject: Hashable = "subject"
    model: Hashable = "model"
    voxels: tuple[Hashable, ...] = ()
    coordinates: "Dataset | None" = None
    regions: "Index | None" = None
    argument: str = "lme"  # what messages call the array that has these axes

    def __repr__(self) -> str:
        """Stay short, since results' signatures show this as a default."""
        return f"Axes(voxels={self.voxels!r})"

    def voxel_dims(self, count: int) -> tuple[Hashable, ...]:
        """Return the names of the voxel axes, or invent ``count`` names if they have none."""
        if self.coordinates is not None or self.voxels:
            return self.voxels
        return ("voxel",) if count == 1 else tuple(f"voxel_{axis}" for axis in range(count))

    def labels(self, dim: Hashable) -> "Index | None":
        if self.coordinates is None:
            return self.regions if dim in self.voxels else None
        return self.coordinates.indexes.get(dim)

    def only_labels(self) -> "Index | None":
        """Return the voxels' labels as a flat index, if they lie on one labelled axis."""
        labels = self.labels(self.voxels[0]) if len(self.voxels) == 1 else None
        if labels is None or labels.nlevels == 1:
            return labels
        return labels.to_flat_index().rename(self.voxels[0])

    def of_subjects(self, positions: Array) -> "Axes":
        """Keep the coordinates of the subjects at these positions only."""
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
        """Drop the models' coordinates, for results whose rows are families or classes."""
        if self.coordinates is None:
            return self
        return self._replace(coordinates=self.coordinates.drop_dims(self.model, errors="ignore"))

    def place(self, position: Sequence[int]) -> dict[Hashable, Hashable]:
        """Return a voxel's label on each axis, or its index where the axis has no labels."""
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
        """Describe the voxels in words, such as ``6 voxels (2 x 3)``."""
        if self.regions is not None:
            return "1 region" if shape == (1,) else f"{shape[0]:,} regions"
        sizes = [f"{size:,}" for size in shape]
        if self.coordinates is not None:
            sizes = [f"{shortened(dim)}: {n}" for dim, n in zip(self.voxels, sizes, strict=True)]
        text = counted(math.prod(shape), "voxels")
        return f"{text} ({' x '.join(sizes)})" if len(shape) > 1 or self.voxels else text

    def _coordinates_along(self, dims: Collection[Hashable]) -> "Dataset":
        """Return the coordinates that lie along these dims and the voxels'."""
        if self.coordinates is None:
            labels = {dim: (dim, np.asarray(self.regions)) for dim in self.voxels}
            return library("xarray", "to_xarray").Dataset(coords=labels)
        others = set(self.coordinates.dims) - {*dims, *self.voxels}
        return self.coordinates.drop_dims(others)

    def free(self, name: str, dims: Collection[Hashable]) -> str:
        """Lengthen ``name`` until no dim or coordinate has it. A volume's ``z`` often clashes."""
        taken = {*dims, *self.voxels, *self._coordinates_along(dims).coords}
        while name in taken:
            name += "_value"
        return name

    def dataset(
        self,
        variables: Mapping[str, Variable],
        labels: Mapping[Hashable, Names],
        attributes: Mapping[str, str | int | float],
    ) -> "Dataset":
        """Make a Dataset of the variables, with the input's coordinates.

        ``labels`` has an entry for each leading dim, which is used if the dim has no coordinate
        yet.
        """
        data = {}
        for name, (values, lead) in variables.items():
            voxels = self.voxel_dims(np.ndim(values) - len(lead))
            data[self.free(name, labels)] = (*lead, *voxels), values
        xarray = library("xarray", "to_xarray")
        result = xarray.Dataset(data, self._coordinates_along(labels).coords, dict(attributes))
        missing = {dim: names for dim, names in labels.items() if dim not in result.indexes}
        return result.assign_coords({dim: index_of(names, dim) for dim, names in missing.items()})


# The axes of input without labels.
PLAIN = Axes()


def axes_of_voxels(data: object) -> Axes:
    """Return the names and labels of all axes but the first, of an xarray or a DataFrame."""
    if is_xarray(data):
        coordinates = cast("DataArray", data).coords.to_dataset()
        kept = coordinates.drop_dims(data.dims[0], errors="ignore").copy(deep=True)
        return Axes(voxels=data.dims[1:], coordinates=kept)
    if is_frame(data) and not is_numbered(data.columns):
        name = "region" if data.columns.name is None else data.columns.name
        return Axes(voxels=(name,), regions=index_of(list(data.columns), name))
    return PLAIN
