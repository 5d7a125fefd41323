"""Evidence in an xarray goes by its dims' names."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import PLAIN, Axes, library
from .._arrays.labels import Role, is_list_of_xarrays, is_xarray, role_of
from .._arrays.messages import listed, quoted, warn
from ._pairing import OtherLabels, aligned, warn_of_position

if TYPE_CHECKING:
    from xarray import DataArray


def _named_dims(dims: Sequence[Hashable], roles: Sequence[Role], name: str) -> dict[Role, Hashable]:
    found: dict[Role, Hashable] = {}
    for position, role in enumerate(roles):
        named = [dim for dim in dims if role_of(dim) == role]
        if len(named) > 1 and dims[position] not in named:
            raise ValueError(
                f"the dims {listed(named)} of {name} could each be its {role}; rename one, or "
                f"transpose {name} to ({', '.join(roles)}, ...)"
            )
        if named:
            found[role] = dims[position] if dims[position] in named else named[0]
    return found


def _leading_dims(dims: Sequence[Hashable], roles: Sequence[Role], name: str) -> list[Hashable]:
    """A dim for each role. Positions hold, unless a name contradicts them."""
    found = _named_dims(dims, roles, name)
    if all(dims[roles.index(role)] == dim for role, dim in found.items()):
        # A single letter, such as y, may stand for anything.
        last = dims[len(roles) - 1]
        if found and role_of(last) not in (None, roles[-1]) and len(str(last)) > 1:
            warn(f"no dim of lme is named 'model', so {quoted(last)} was taken for it", UserWarning)
        may_be_models = dims[0] in ("variable", "design") and "models" not in found
        is_of_voxels = role_of(dims[0]) in ("voxels", "times") and len(str(dims[0])) > 1
        has_unnamed = any(role_of(dim) is None for dim in dims[len(roles) :])
        if may_be_models or (is_of_voxels and has_unnamed):
            warn(
                f"the first dim of {name}, {quoted(dims[0])}, was taken for the subjects",
                UserWarning,
            )
        return list(dims[: len(roles)])
    for role in (role for role in roles if role not in found):
        unfit = ["voxels"] if role == "conditions" else ["voxels", "times"]
        free = [dim for dim in dims if dim not in found.values() and role_of(dim) not in unfit]
        if len(free) > 1:
            free = [dim for dim in free if role_of(dim) is None]
        if len(free) != 1:
            raise ValueError(
                f"{name} has the dims {listed(dims)}, which do not show its {role}; name that dim "
                f"{role.removesuffix('s')!r}"
            )
        found[role] = free[0]
    return [found[role] for role in roles]


def stacked(items: Sequence["DataArray"], dim: Hashable) -> "DataArray":
    """Along a new dim, each in the order of the first. Their scalar coordinates label it."""
    first = items[0]
    axes = Axes(coordinates=first.coords.to_dataset())
    parts = [aligned(item, "an item of the list", first.dims, axes) for item in items]
    if any(part.size < item.size for part, item in zip(parts, items, strict=True)):
        raise ValueError("some xarrays in the list have labels that its first lacks; align them")
    coordinates = first.drop_vars([name for name in first.coords if not first[name].dims]).coords
    xarray = library("xarray", "a list of xarrays")
    whole: DataArray = xarray.DataArray(np.stack(parts), coordinates, (dim, *first.dims))
    if all(dim in item.coords for item in items):
        return whole.assign_coords({dim: [item[dim].item() for item in items]})
    return whole


def _of_list(items: Sequence["DataArray"], roles: Sequence[Role]) -> ArrayLike:
    """A list of xarrays runs over the first role that their dims do not name."""
    named = {role_of(dim) for dim in items[0].dims}
    lacking = [role for role in roles if role not in named]
    if not lacking:
        raise ValueError(
            f"each xarray in the list has the dims {listed(items[0].dims)}, so the list itself has "
            "no meaning; join them by xarray.concat"
        )
    try:
        return stacked(items, lacking[0].removesuffix("s"))
    except OtherLabels as error:
        warn_of_position(error)
        return items


def by_dims(lme: ArrayLike, roles: Sequence[Role], name: str = "lme") -> tuple[ArrayLike, Axes]:
    """The evidence with an axis for each role first, and what its axes are called."""
    if is_list_of_xarrays(lme):
        lme = _of_list(cast("Sequence[DataArray]", lme), roles)
    if not is_xarray(lme) or len(lme.dims) < len(roles):
        return lme, PLAIN
    evidence = cast("DataArray", lme)
    lead = _leading_dims(evidence.dims, roles, name)
    evidence = evidence.transpose(*lead, ...)
    coordinates = evidence.coords.to_dataset().copy(deep=True)
    voxels = evidence.dims[len(lead) :]
    return evidence.values, Axes(lead[0], lead[-1], voxels, coordinates, argument=name)
