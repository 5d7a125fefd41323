"""Evidence in an xarray goes by its dims' names, and what comes with it by their labels."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.dims import Role, is_unordered, is_xarray, role_of
from .._arrays.labelled import is_labelled
from .._arrays.messages import listed, quoted
from .._arrays.report import warn
from .._clusters.adjacency import Adjacency
from ._axes import PLAIN, Axes, library

if TYPE_CHECKING:
    from pandas import Index
    from xarray import DataArray

_Given = TypeVar("_Given")


def _named_dims(dims: Sequence[Hashable], roles: Sequence[Role]) -> dict[Role, Hashable]:
    found: dict[Role, Hashable] = {}
    for position, role in enumerate(roles):
        named = [dim for dim in dims if role_of(dim) == role]
        if len(named) > 1 and dims[position] not in named:
            raise ValueError(
                f"the dims {listed(named)} of lme could each be its {role}; rename one, or "
                f"transpose lme to ({', '.join(roles)}, ...)"
            )
        if named:
            found[role] = dims[position] if dims[position] in named else named[0]
    return found


def _leading_dims(dims: Sequence[Hashable], roles: Sequence[Role]) -> list[Hashable]:
    """A dim for each role. Positions hold, unless a name contradicts them."""
    found = _named_dims(dims, roles)
    if all(dims[roles.index(role)] == dim for role, dim in found.items()):
        # A single letter, such as y, may stand for anything.
        last = dims[len(roles) - 1]
        if found and role_of(last) not in (None, roles[-1]) and len(str(last)) > 1:
            warn(f"no dim of lme is named 'model', so {quoted(last)} was taken for it", UserWarning)
        return list(dims[: len(roles)])
    for role in (role for role in roles if role not in found):
        unfit = ["voxels"] if role == "conditions" else ["voxels", "times"]
        free = [dim for dim in dims if dim not in found.values() and role_of(dim) not in unfit]
        if len(free) > 1:
            free = [dim for dim in free if role_of(dim) is None]
        if len(free) != 1:
            raise ValueError(
                f"lme has the dims {listed(dims)}, which do not show its {role}; name that dim "
                f"{role.removesuffix('s')!r}"
            )
        found[role] = free[0]
    return [found[role] for role in roles]


def _order(given: "Index", wanted: "Index") -> Array | None:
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


def aligned(given: "DataArray", name: str, dims: Sequence[Hashable], axes: Axes) -> "DataArray":
    """``given`` with these dims, and with its labels in the order of the evidence's."""
    if set(given.dims) != set(dims):
        raise ValueError(f"{name} has the dims {listed(given.dims)}; expected {listed(dims)}")
    for dim in dims:
        wanted, labels = axes.labels(dim), given.indexes.get(dim)
        if wanted is None or labels is None:
            continue
        if (order := _order(labels, wanted)) is None:
            raise ValueError(
                f"along {quoted(dim)}, {name} has the labels {listed(labels)}, but lme has "
                f"{listed(wanted)}"
            )
        if not np.array_equal(order, np.arange(len(labels))):
            given = given.isel({dim: order})
    return given.transpose(*dims)


def _stacked(items: Sequence["DataArray"], roles: Sequence[Role]) -> "DataArray | None":
    """A list of xarrays runs over the first role that their dims do not name."""
    first = items[0]
    named = {role_of(dim) for dim in first.dims}
    lacking = [role for role in roles if role not in named]
    if not lacking or len(lacking) == len(roles):
        return None
    axes = Axes(coordinates=first.coords.to_dataset())
    try:
        parts = [aligned(item, "an item of the list", first.dims, axes) for item in items]
    except ValueError as error:
        warn(error.args[0] + " in its first; they were paired by position", UserWarning)
        return None
    xarray, dim = library("xarray", "a list of xarrays"), lacking[0].removesuffix("s")
    coordinates = first.drop_vars([name for name in first.coords if not first[name].dims]).coords
    stacked: DataArray = xarray.DataArray(np.stack(parts), coordinates, (dim, *first.dims))
    if all(dim in item.coords for item in items):
        return stacked.assign_coords({dim: [item[dim].item() for item in items]})
    return stacked


def by_dims(lme: ArrayLike, roles: Sequence[Role]) -> tuple[ArrayLike, Axes]:
    """The evidence with an axis for each role first, and what its axes are called."""
    if isinstance(lme, list | tuple) and lme and all(map(is_xarray, lme)):
        stacked = _stacked(cast("Sequence[DataArray]", lme), roles)
        lme = lme if stacked is None else stacked
    if not is_xarray(lme) or len(lme.dims) < len(roles):
        return lme, PLAIN
    evidence = cast("DataArray", lme)
    lead = _leading_dims(evidence.dims, roles)
    evidence = evidence.transpose(*lead, ...)
    coordinates = evidence.coords.to_dataset().copy(deep=True)
    return evidence.values, Axes(lead[0], lead[-1], evidence.dims[len(lead) :], coordinates)


def along(
    given: _Given, name: str, dim: Hashable, axes: Axes, *, may_lack: bool = False
) -> _Given | Array:
    """A value for each label of ``dim``: from a coordinate's name, or by the labels of ``given``.

    With ``may_lack``, a label that it does not list gets None.
    """
    if axes.coordinates is None:
        return given
    if isinstance(given, str):
        known = [key for key, values in axes.coordinates.coords.items() if values.dims == (dim,)]
        if given not in known:
            raise ValueError(
                f"{name}={quoted(given)} is no coordinate of lme along {quoted(dim)}; it has "
                f"{listed(known)}"
            )
        return axes.coordinates[given].values
    wanted = axes.labels(dim)
    if wanted is None or not is_labelled(given) or len(given.shape) != 1:
        return given
    values = np.asarray(given)
    if (order := _order(given.index, wanted)) is not None:
        if given.index.name is not None or list(given.index) != list(range(len(values))):
            return values[order]
        if np.array_equal(order, np.arange(len(values))):
            return values
    value_of = dict(zip(map(str, given.index), values.tolist(), strict=True))
    is_numbered = list(given.index) == list(range(len(values)))
    if may_lack and not is_numbered and value_of.keys() & set(map(str, wanted)):
        if len(value_of) < len(values):
            raise ValueError(f"{name} lists some {quoted(dim)} more than once")
        return np.array([value_of.get(str(label)) for label in wanted], object)
    warn(
        f"{name} has the labels {listed(given.index)}, but lme has {listed(wanted)}, so they were "
        f"paired by position; label them alike, or pass {name}.to_numpy() if they are in one order",
        UserWarning,
    )
    return values


def adjacency_for(adjacency: Adjacency, axes: Axes) -> Adjacency:
    """A labelled matrix goes by the labels of the voxel axis that has the same."""
    if adjacency is None and (unordered := list(filter(is_unordered, axes.voxels))):
        warn(
            f"without adjacency, each {quoted(unordered[0])} touches the next in the list; pass a "
            "matrix of their neighbours, or False if none touch",
            UserWarning,
        )
    matrix = cast("DataArray", adjacency)
    is_named = is_xarray(adjacency) and matrix.ndim == 2 and len(matrix.indexes) == 2
    frame = matrix.to_pandas() if is_named else adjacency
    if not is_labelled(frame) or len(frame.axes) != 2:
        return adjacency
    for wanted in (labels for labels in map(axes.labels, axes.voxels) if labels is not None):
        rows, columns = (_order(labels, wanted) for labels in frame.axes)
        is_numbered = list(frame.index) == list(range(frame.shape[0]))
        if rows is not None and columns is not None and not is_numbered:
            return np.asarray(frame)[np.ix_(rows, columns)]
    return adjacency
