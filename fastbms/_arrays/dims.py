"""What the names of an xarray's dims say. xarray itself is never imported here."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias, TypeGuard

from numpy.typing import ArrayLike

from .checks import Array
from .messages import quoted
from .report import warn

if TYPE_CHECKING:
    from .labelled import Index, Labelled

# Observations are scans in fMRI but trials in EEG, where the times are voxels. So those differ.
Role: TypeAlias = Literal["subjects", "models", "conditions", "observations", "times", "voxels"]

_ENDING = "s?(ids?|idx|index|names?|labels?|no|nr|num|number)?"
# In a list of these, neighbours need not be neighbours in the head.
_UNORDERED = "channel|chan|ch|sensor|electrode|vertex|vertices|region|roi|parcel"
_WORDS: dict[Role, str] = {
    "subjects": "subject|subj|sub|participant|id",
    "models": "model|mdl",
    "conditions": "condition|cond|session|ses|visit",
    "observations": "observation|obs|scan|volume|trial|epoch|event",
    "times": "time|timepoint|t|sample|frame|tr",
    "voxels": f"{_UNORDERED}|voxel|space|location|node|source|component|neuron|cell|unit|frequency"
    "|frequencies|freq|feature|signal|[xyzijk]",
}


class Named(Protocol):
    """A DataArray."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    sizes: Mapping[Hashable, int]
    indexes: Mapping[Hashable, "Index"]

    def __array__(self) -> Array: ...
    def to_series(self) -> "Labelled": ...
    def transpose(self, *dims: Hashable) -> "Named": ...


def is_xarray(value: object) -> TypeGuard[Named]:
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "shape")


def is_list_of_xarrays(value: object) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(map(is_xarray, value))


def _is_called(words: str, dim: Hashable) -> bool:
    return bool(re.fullmatch(f"n?({words}){_ENDING}", re.sub(r"[\W_]", "", str(dim).casefold())))


def role_of(dim: Hashable) -> Role | None:
    return next((role for role, words in _WORDS.items() if _is_called(words, dim)), None)


def is_unordered(dim: Hashable) -> bool:
    return _is_called(_UNORDERED, dim)


def _observation_dim(Y: Named, lengths: Collection[int], known: Hashable) -> Hashable:
    first = Y.dims[0]
    fitting = [dim for dim in Y.dims if not lengths or Y.sizes[dim] in lengths]
    named = [dim for dim in Y.dims if role_of(dim) == "observations"]
    if known in Y.dims and not re.fullmatch(r"dim_\d+", str(known)):
        named.insert(0, known)
    for dim in named:
        if dim in fitting:
            return dim
    if named and first not in fitting:
        return named[0]  # its length is an error, and no reason to take the times
    possible = [dim for dim in fitting if role_of(dim) in ("times", "subjects")]
    unnamed = [dim for dim in fitting if role_of(dim) is None]
    is_first_unfit = first not in fitting or role_of(first) in ("voxels", "models")
    chosen = (possible or [first])[0] if is_first_unfit else first
    if first not in fitting and role_of(first) and not possible and len(unnamed) == 1:
        return unnamed[0]
    rivals: list[Hashable] = []
    if role_of(chosen) is None:
        rivals = possible
    elif role_of(chosen) == "times":  # in EEG they are voxels
        rivals = named + [dim for dim in (first, *unnamed) if role_of(dim) is None]
    if rivals and lengths and chosen in fitting:
        warn(
            f"the observations of Y were taken to be its dim {quoted(chosen)}, and not "
            f"{quoted(rivals[0])}; to be sure, name the right one 'observation'",
            UserWarning,
        )
    return chosen


def observations_first(Y: ArrayLike, lengths: Collection[int], known: Hashable = None) -> ArrayLike:
    """An xarray with its observations first, if its names plainly show them; else ``Y`` itself.

    They must have one of the ``lengths``, if there are any. ``known`` is their dim in ``X``.
    """
    if not is_xarray(Y) or len(Y.dims) < 2:
        return Y
    return Y.transpose(_observation_dim(Y, lengths, known), ...)


def warn_if_misplaced(value: object, name: str, *wanted: Role) -> None:
    """For functions that go by position, and want one of these roles on the first axis."""
    if not is_xarray(value) or not value.dims or (first := role_of(value.dims[0])) in wanted:
        return
    later = [dim for dim in value.dims[1:] if role_of(dim) in wanted]
    if later and (first or wanted == ("models",)):
        warn(
            f"this function works along the first dim of {name}, {quoted(value.dims[0])}; if you "
            f"mean {quoted(later[0])}, pass {name}.transpose({quoted(later[0])}, ...), and "
            f"otherwise {name}.values",
            UserWarning,
        )
