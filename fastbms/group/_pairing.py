"""What comes with an xarray of evidence goes by its labels."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from .._arrays.axes import Axes
from .._arrays.checks import Array
from .._arrays.labels import is_labelled, is_numbered, is_unordered, is_xarray
from .._arrays.messages import listed, quoted, warn
from .._clusters.adjacency import Adjacency

if TYPE_CHECKING:
    from pandas import Index
    from xarray import DataArray

_Given = TypeVar("_Given")


class OtherLabels(ValueError):
    """Two xarrays do not pair up by their labels."""


def order_of(given: "Index", wanted: "Index") -> Array | None:
    """Where each wanted label is among the given, if all are there once."""
    if given.equals(wanted):
        return np.arange(len(given))
    # Times that were stored in float32, or computed anew, are still the same times.
    are_times = given.dtype.kind == wanted.dtype.kind == "f" and len(given) == len(wanted)
    if are_times and np.allclose(given, wanted, rtol=0, atol=1e-7 * np.abs(wanted).max()):
        return np.arange(len(given))
    places = {str(label): at for at, label in enumerate(given)}
    if len(places) < len(given) or not places.keys() >= set(map(str, wanted)):
        return None
    return np.array([places[str(label)] for label in wanted])


def _shared_labels(given: "DataArray", dim: Hashable, axes: Axes) -> "tuple[Index, Index] | None":
    """Both sides' labels: the dim's own, or else another coordinate that tells all apart."""
    ours = {} if axes.coordinates is None else axes.coordinates.coords
    for name in [dim, *given.coords]:
        if name in given.coords and name in ours and given[name].dims == ours[name].dims == (dim,):
            labels, wanted = given[name].to_index(), ours[name].to_index()
            if name == dim or wanted.is_unique:
                return labels, wanted
    return None


def aligned(given: "DataArray", name: str, dims: Sequence[Hashable], axes: Axes) -> "DataArray":
    """``given`` with these dims, and with its labels in the order of the evidence's."""
    if set(given.dims) != set(dims):
        raise OtherLabels(f"{name} has the dims {listed(given.dims)}; expected {listed(dims)}")
    for dim in dims:
        if (shared := _shared_labels(given, dim, axes)) is None:
            continue
        if (order := order_of(*shared)) is None:
            raise OtherLabels(
                f"along {quoted(dim)}, {name} has the labels {listed(shared[0])}; expected "
                f"{listed(shared[1])}"
            )
        if not np.array_equal(order, np.arange(given.sizes[dim])):
            given = given.isel({dim: order})
    return given.transpose(*dims)


def warn_of_position(cause: object) -> None:
    warn(f"{cause}, so they were paired by position", UserWarning)


def _coordinate(coordinate: str, name: str, dim: Hashable, axes: Axes) -> Array:
    ours = {} if axes.coordinates is None else axes.coordinates.coords
    known = [key for key, values in ours.items() if values.dims == (dim,)]
    if coordinate not in known:
        raise ValueError(
            f"{name}={quoted(coordinate)} is no coordinate of {axes.argument} along "
            f"{quoted(dim)}; it has {listed(known)}"
        )
    return ours[coordinate].values


def along(
    given: _Given, name: str, dim: Hashable, axes: Axes, *, may_lack: bool = False
) -> _Given | Array:
    """A value for each label of ``dim``: from a coordinate's name, or by the labels of ``given``.

    With ``may_lack``, a label that it does not list gets None.
    """
    if axes.coordinates is None:
        return given
    if isinstance(given, str):
        return _coordinate(given, name, dim, axes)
    if is_xarray(given) and given.dims == (dim,):
        return aligned(cast("DataArray", given), name, [dim], axes).values
    wanted = axes.labels(dim)
    if wanted is None or not is_labelled(given) or len(given.shape) != 1:
        return given
    values, labels = np.asarray(given), given.index
    # Row numbers may have been reset after sorting, and then label nothing.
    has_labels = labels.name is not None or not is_numbered(labels) or is_numbered(wanted)
    if has_labels and (order := order_of(labels, wanted)) is not None:
        return values[order]
    value_of = dict(zip(map(str, labels), values.tolist(), strict=True))
    if may_lack and has_labels and value_of.keys() & set(map(str, wanted)):
        if len(value_of) < len(values):
            raise ValueError(f"{name} lists some {quoted(dim)} more than once")
        return np.array([value_of.get(str(label)) for label in wanted], object)
    warn_of_position(
        f"{name} has the labels {listed(labels)}, but {axes.argument} has {listed(wanted)}"
    )
    return values


def _matrix_labels(adjacency: Adjacency) -> "list[Index]":
    """Those of its rows and its columns. Where only one has any, they serve for both."""
    found = []
    if is_xarray(adjacency) and len(adjacency.dims) == 2:
        found = [adjacency.indexes[dim] for dim in adjacency.dims if dim in adjacency.indexes]
    elif is_labelled(adjacency) and len(adjacency.axes) == 2:
        found = adjacency.axes
    found = [labels for labels in found if not is_numbered(labels)]
    return [found[0], found[-1]] if found else []


def _over_axis(matrix: Adjacency, shape: tuple[int, ...], axis: int) -> Adjacency:
    from .._clusters.matrices import along_axis, checked_matrix

    return along_axis(checked_matrix(matrix), shape, axis)


def adjacency_for(adjacency: Adjacency, shape: tuple[int, ...], axes: Axes) -> Adjacency:
    """A matrix for one voxel axis is for that which has its labels, or else lists channels."""
    if adjacency is None and axes.regions is not None and axes.regions.dtype.kind not in "fiumM":
        return False  # the order of named regions says nothing of their places
    unordered = [axis for axis, dim in enumerate(axes.voxels) if is_unordered(dim)]
    if adjacency is None and unordered:
        warn(
            f"without adjacency, each {quoted(axes.voxels[unordered[0]])} touches the next in the "
            "list; pass a matrix of their neighbours, or False if none touch",
            UserWarning,
        )
    labels, size = _matrix_labels(adjacency), getattr(adjacency, "shape", ())
    of_axis = {axis: axes.labels(dim) for axis, dim in enumerate(axes.voxels)}
    labelled = {axis: wanted for axis, wanted in of_axis.items() if wanted is not None and labels}
    for axis, wanted in labelled.items():
        rows, columns = (order_of(side, wanted) for side in labels)
        if rows is not None and columns is not None and len(set(size)) == 1:
            return _over_axis(np.asarray(adjacency)[np.ix_(rows, columns)], shape, axis)
    for axis, wanted in labelled.items():
        lacking = [label for label in wanted if not all(label in side for side in labels)]
        if axis in unordered or len(lacking) < len(wanted):
            raise ValueError(
                f"adjacency must list each {quoted(axes.voxels[axis])} of {axes.argument} once in "
                f"its rows and columns; it lacks {listed(lacking)}. To go by position, pass its "
                ".values"
            )
    fitting = [axis for axis in unordered if size == (shape[axis], shape[axis])]
    return _over_axis(adjacency, shape, fitting[0]) if len(fitting) == 1 else adjacency
