"""Read xarrays by the names of their dims, and match other arguments to the evidence by label.

The first part puts an argument, such as a baseline or a covariate, into the order of the
evidence's labels. The second finds the dims of subjects and models in an xarray. The third matches
an adjacency matrix to a voxel axis. Neither pandas nor xarray is imported unless the user gave one.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import PLAIN, Axes, library
from .._arrays.checks import Array
from .._arrays.labels import (
    Role,
    is_labelled,
    is_list_of_xarrays,
    is_numbered,
    is_unordered,
    is_xarray,
    role_of,
)
from .._arrays.messages import listed, quoted, warn
from .._clusters.adjacency import Adjacency, checked_matrix, extend_from_axis

if TYPE_CHECKING:
    from pandas import Index
    from xarray import DataArray

_Argument = TypeVar("_Argument")


class LabelMismatch(ValueError):
    """Two xarrays cannot be paired by their dims and labels."""


def warn_paired_by_position(cause: str | LabelMismatch) -> None:
    warn(f"{cause}, so they were paired by position", UserWarning)


def label_order(given: "Index", wanted: "Index") -> Array | None:
    """Return each wanted label's position among the given, or None if any lacks or repeats."""
    if given.equals(wanted):
        return np.arange(len(given))
    # Times that were stored in float32, or computed anew, are still the same times.
    are_times = given.dtype.kind == wanted.dtype.kind == "f" and len(given) == len(wanted)
    if are_times and np.allclose(given, wanted, rtol=0, atol=1e-7 * np.abs(wanted).max()):
        return np.arange(len(given))
    positions = {str(label): position for position, label in enumerate(given)}
    if len(positions) < len(given) or any(str(label) not in positions for label in wanted):
        return None
    return np.array([positions[str(label)] for label in wanted])


def _shared_labels(given: "DataArray", dim: Hashable, axes: Axes) -> "tuple[Index, Index] | None":
    """Return the labels that ``given`` and the evidence have along ``dim``, if both have some.

    They are the dim's own, or else those of another coordinate whose values are all different.
    """
    coords = {} if axes.coordinates is None else axes.coordinates.coords
    for name in [dim, *given.coords]:
        is_shared = name in given.coords and name in coords
        if is_shared and given[name].dims == coords[name].dims == (dim,):
            labels = given[name].to_index()
            wanted = coords[name].to_index()
            if name == dim or wanted.is_unique:
                return labels, wanted
    return None


def align_xarray(
    given: "DataArray", name: str, dims: Sequence[Hashable], axes: Axes
) -> "DataArray":
    """Transpose ``given`` to ``dims``, and put its labels into the order of the evidence's."""
    if set(given.dims) != set(dims):
        raise LabelMismatch(f"{name} has the dims {listed(given.dims)}; expected {listed(dims)}")
    for dim in dims:
        shared = _shared_labels(given, dim, axes)
        if shared is None:
            continue
        labels, wanted = shared
        order = label_order(labels, wanted)
        if order is None:
            raise LabelMismatch(
                f"along {quoted(dim)}, {name} has the labels {listed(labels)}; expected "
                f"{listed(wanted)}"
            )
        if not np.array_equal(order, np.arange(given.sizes[dim])):
            given = given.isel({dim: order})
    return given.transpose(*dims)


def align_along(
    given: _Argument, name: str, dim: Hashable, axes: Axes, *, may_lack: bool = False
) -> _Argument | Array:
    """Return the argument ``name`` with one value for each of the evidence's labels along ``dim``.

    A string names a coordinate of the evidence. An xarray or a Series is matched by its labels;
    with ``may_lack``, a label that a Series does not list gets None. Anything else is returned as
    it is, and so is everything if the evidence is no xarray.
    """
    if axes.coordinates is None:
        return given
    if isinstance(given, str):
        coords = axes.coordinates.coords
        known = [key for key, coordinate in coords.items() if coordinate.dims == (dim,)]
        if given not in known:
            raise ValueError(
                f"{name}={quoted(given)} is no coordinate of {axes.argument} along "
                f"{quoted(dim)}; it has {listed(known)}"
            )
        return coords[given].values
    if is_xarray(given) and given.dims == (dim,):
        return align_xarray(cast("DataArray", given), name, [dim], axes).values
    wanted = axes.labels(dim)
    if wanted is None or not is_labelled(given) or len(given.shape) != 1:
        return given
    values = np.asarray(given)
    labels = given.index
    # Row numbers may have been reset after sorting, and then label nothing.
    has_labels = labels.name is not None or not is_numbered(labels) or is_numbered(wanted)
    if has_labels:
        order = label_order(labels, wanted)
        if order is not None:
            return values[order]
        value_of = dict(zip(map(str, labels), values.tolist(), strict=True))
        if may_lack and any(str(label) in value_of for label in wanted):
            if len(value_of) < len(values):
                raise ValueError(f"{name} lists some {quoted(dim)} more than once")
            return np.array([value_of.get(str(label)) for label in wanted], object)
    warn_paired_by_position(
        f"{name} has the labels {listed(labels)}, but {axes.argument} has {listed(wanted)}"
    )
    return values


def stack_xarrays(items: Sequence["DataArray"], dim: Hashable) -> "DataArray":
    """Stack xarrays along a new first dim, each in the order of the first one's labels.

    If all have a scalar coordinate named ``dim``, its values label the new dim.
    """
    first = items[0]
    axes = Axes(coordinates=first.coords.to_dataset())
    parts = [align_xarray(item, "an item of the list", first.dims, axes) for item in items]
    if any(part.size < item.size for part, item in zip(parts, items, strict=True)):
        raise ValueError("some xarrays in the list have labels that its first lacks; align them")
    scalars = [name for name in first.coords if not first[name].dims]
    coordinates = first.drop_vars(scalars).coords
    xarray = library("xarray", "a list of xarrays")
    stacked: DataArray = xarray.DataArray(np.stack(parts), coordinates, (dim, *first.dims))
    if all(dim in item.coords for item in items):
        return stacked.assign_coords({dim: [item[dim].item() for item in items]})
    return stacked


def _stack_list(items: Sequence["DataArray"], roles: Sequence[Role]) -> ArrayLike:
    """Stack a list of xarrays, which runs over the first role that their dims do not name."""
    named = {role_of(dim) for dim in items[0].dims}
    lacking = [role for role in roles if role not in named]
    if not lacking:
        raise ValueError(
            f"each xarray in the list has the dims {listed(items[0].dims)}, so the list itself has "
            "no meaning; join them by xarray.concat"
        )
    try:
        return stack_xarrays(items, lacking[0].removesuffix("s"))
    except LabelMismatch as error:
        warn_paired_by_position(error)
        return items


def _named_dims(dims: Sequence[Hashable], roles: Sequence[Role], name: str) -> dict[Role, Hashable]:
    """Return the dim of each role that a dim's name shows, as "sub" shows the subjects."""
    dim_of: dict[Role, Hashable] = {}
    for position, role in enumerate(roles):
        candidates = [dim for dim in dims if role_of(dim) == role]
        if dims[position] in candidates:
            dim_of[role] = dims[position]
        elif len(candidates) > 1:
            raise ValueError(
                f"the dims {listed(candidates)} of {name} could each be its {role}; rename one, or "
                f"transpose {name} to ({', '.join(roles)}, ...)"
            )
        elif candidates:
            dim_of[role] = candidates[0]
    return dim_of


def _warn_of_doubtful_positions(
    dims: Sequence[Hashable], roles: Sequence[Role], dim_of: dict[Role, Hashable], name: str
) -> None:
    """Warn if a dim that got its role by position has a name that suggests another role."""
    # A single letter, such as y, may stand for anything.
    last = dims[len(roles) - 1]
    if dim_of and role_of(last) not in (None, roles[-1]) and len(str(last)) > 1:
        warn(f"no dim of lme is named 'model', so {quoted(last)} was taken for it", UserWarning)
    first = dims[0]
    may_be_models = first in ("variable", "design") and "models" not in dim_of
    may_be_voxels = role_of(first) in ("voxels", "times") and len(str(first)) > 1
    has_unknown_dim = any(role_of(dim) is None for dim in dims[len(roles) :])
    if may_be_models or (may_be_voxels and has_unknown_dim):
        warn(f"the first dim of {name}, {quoted(first)}, was taken for the subjects", UserWarning)


def _leading_dims(dims: Sequence[Hashable], roles: Sequence[Role], name: str) -> list[Hashable]:
    """Return a dim for each role. They go by position, unless a dim's name contradicts that."""
    dim_of = _named_dims(dims, roles, name)
    if all(dims[roles.index(role)] == dim for role, dim in dim_of.items()):
        _warn_of_doubtful_positions(dims, roles, dim_of, name)
        return list(dims[: len(roles)])
    for role in roles:
        if role in dim_of:
            continue
        unfit = ["voxels"] if role == "conditions" else ["voxels", "times"]
        free = [dim for dim in dims if dim not in dim_of.values() and role_of(dim) not in unfit]
        if len(free) > 1:
            free = [dim for dim in free if role_of(dim) is None]
        if len(free) != 1:
            raise ValueError(
                f"{name} has the dims {listed(dims)}, which do not show its {role}; name that dim "
                f"{role.removesuffix('s')!r}"
            )
        dim_of[role] = free[0]
    return [dim_of[role] for role in roles]


def unpack_xarray(
    given: ArrayLike, roles: Sequence[Role], name: str = "lme"
) -> tuple[ArrayLike, Axes]:
    """Return an xarray's values, with an axis for each role first, and its dims and coordinates.

    A list of xarrays is stacked first. Anything else is returned as it is, with plain axes.
    """
    if is_list_of_xarrays(given):
        given = _stack_list(cast("Sequence[DataArray]", given), roles)
    if not is_xarray(given) or len(given.dims) < len(roles):
        return given, PLAIN
    array = cast("DataArray", given)
    leading = _leading_dims(array.dims, roles, name)
    array = array.transpose(*leading, ...)
    coordinates = array.coords.to_dataset().copy(deep=True)
    voxel_dims = array.dims[len(leading) :]
    return array.values, Axes(leading[0], leading[-1], voxel_dims, coordinates, argument=name)


def _matrix_labels(adjacency: Adjacency) -> "list[Index]":
    """Return the labels of the rows and of the columns, or an empty list if neither has any.

    Where only one has labels, they serve for both.
    """
    indexes = []
    if is_xarray(adjacency) and len(adjacency.dims) == 2:
        indexes = [adjacency.indexes[dim] for dim in adjacency.dims if dim in adjacency.indexes]
    elif is_labelled(adjacency) and len(adjacency.axes) == 2:
        indexes = adjacency.axes
    indexes = [labels for labels in indexes if not is_numbered(labels)]
    return [indexes[0], indexes[-1]] if indexes else []


def align_adjacency(adjacency: Adjacency, shape: tuple[int, ...], axes: Axes) -> Adjacency:
    """Settle what the labels of the voxel axes say about ``adjacency``.

    A matrix with labels belongs to the axis that has those labels. One without belongs to the axis
    of its length whose order means nothing, such as one of channels. Either is then extended over
    all voxels. In any other case, the adjacency is left to go by its size.
    """
    if adjacency is None and axes.regions is not None and axes.regions.dtype.kind not in "fiumM":
        return False  # the order of named regions says nothing of their places
    unordered = [axis for axis, dim in enumerate(axes.voxels) if is_unordered(dim)]
    if adjacency is None and unordered:
        warn(
            f"without adjacency, each {quoted(axes.voxels[unordered[0]])} touches the next in the "
            "list; pass a matrix of their neighbours, or False if none touch",
            UserWarning,
        )
    matrix_labels = _matrix_labels(adjacency)
    matrix_shape = getattr(adjacency, "shape", ())
    is_square = len(set(matrix_shape)) == 1
    axis_labels = {}
    for axis, dim in enumerate(axes.voxels):
        labels = axes.labels(dim)
        if matrix_labels and labels is not None:
            axis_labels[axis] = labels
    for axis, wanted in axis_labels.items():
        rows, columns = (label_order(side, wanted) for side in matrix_labels)
        if rows is not None and columns is not None and is_square:
            matrix = np.asarray(adjacency)[np.ix_(rows, columns)]
            return extend_from_axis(checked_matrix(matrix), shape, axis)
    for axis, wanted in axis_labels.items():
        row_labels, column_labels = matrix_labels
        lacking = [
            label for label in wanted if not (label in row_labels and label in column_labels)
        ]
        if axis in unordered or len(lacking) < len(wanted):
            raise ValueError(
                f"adjacency must list each {quoted(axes.voxels[axis])} of {axes.argument} once in "
                f"its rows and columns; it lacks {listed(lacking)}. To go by position, pass its "
                ".values"
            )
    fitting = [axis for axis in unordered if matrix_shape == (shape[axis], shape[axis])]
    if len(fitting) == 1:
        return extend_from_axis(checked_matrix(adjacency), shape, fitting[0])
    return adjacency
