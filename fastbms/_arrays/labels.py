"""Make use of the labels that come with users' data.

The names of an xarray's dims show which axis has the observations. The index of a pandas object
shows which rows belong together, or that two arguments are in different orders. Labels of models
group them into families.

pandas and xarray are optional, so their objects are recognised by their attributes, and the
protocols below stand for their types.
"""

import functools
import re
from collections import Counter
from collections.abc import (
    Callable,
    Collection,
    Hashable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
    Sized,
)
from functools import lru_cache
from itertools import combinations, islice
from typing import Literal, NamedTuple, ParamSpec, Protocol, TypeAlias, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .checks import Array, Labels, labels
from .messages import listed, quoted, warn

# What a dim holds. Times differ from observations: in EEG those are trials, and times are voxels.
Role: TypeAlias = Literal["subjects", "models", "conditions", "observations", "times", "voxels"]

# Regular expressions for the names of dims.
_NAME_ENDING = "s?(ids?|idx|index|names?|labels?|no|nr|num|number)?"
# In a list of these, neighbours need not be neighbours in the head.
_UNORDERED_WORDS = "channel|chan|ch|sensor|electrode|vertex|vertices|region|roi|parcel"
_ROLE_WORDS: dict[Role, str] = {
    "subjects": "subject|subj|sub|participant|id",
    "models": "model|mdl",
    "conditions": "condition|cond|session|ses|visit",
    "observations": "observation|obs|scan|volume|trial|epoch|event",
    "times": "time|timepoint|t|sample|frame|tr",
    "voxels": f"{_UNORDERED_WORDS}|voxel|space|location|node|source|component|neuron|cell|unit"
    "|frequency|frequencies|freq|feature|signal|[xyzijk]",
}

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Value = TypeVar("_Value")

# Of an argument that is a list or dict, only so many items are checked for their order.
_MOST_ITEMS_CHECKED = 64

# Each model's label; or each family's name, with its models' names or positions.
FamiliesLike: TypeAlias = Labels | Mapping[Hashable, Sequence[Hashable]]
Names: TypeAlias = Sequence[Hashable]
_Name = TypeVar("_Name", bound=Hashable)


class Index(Protocol):
    """A pandas Index."""

    name: Hashable
    is_unique: bool
    nlevels: int

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Hashable]: ...
    def get_level_values(self, level: int) -> "Index": ...
    def equals(self, other: "Index") -> bool: ...
    def get_indexer(self, labels: "Index") -> Array: ...


class _ILocIndexer(Protocol):
    def __getitem__(self, key: object) -> "PandasLike": ...


class PandasLike(Protocol):
    """A Series or a DataFrame."""

    axes: list[Index]
    index: Index
    iloc: _ILocIndexer
    shape: tuple[int, ...]

    def __array__(self) -> Array: ...
    def take(self, positions: Array, axis: int) -> "PandasLike": ...


class Frame(PandasLike, Protocol):
    """A DataFrame."""

    columns: Index


class DataArrayLike(Protocol):
    """A DataArray."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    sizes: Mapping[Hashable, int]
    indexes: Mapping[Hashable, Index]

    def __array__(self) -> Array: ...
    def to_series(self) -> PandasLike: ...
    def transpose(self, *dims: Hashable) -> "DataArrayLike": ...


def is_xarray(value: object) -> TypeGuard[DataArrayLike]:
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "shape")


def is_list_of_xarrays(value: object) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(map(is_xarray, value))


def is_labelled(value: object) -> TypeGuard[PandasLike]:
    """Whether ``value`` is a Series or a DataFrame."""
    return hasattr(value, "iloc") and hasattr(value, "axes")


def is_frame(value: object) -> TypeGuard[Frame]:
    return is_labelled(value) and len(value.axes) == 2


def as_series(value: _Value) -> "_Value | PandasLike":
    """Turn an xarray of one labelled dim into a Series. Anything else is returned as it is."""
    if is_xarray(value) and len(value.dims) == 1 and value.dims[0] in value.indexes:
        return value.to_series()
    return value


def _is_called(words: str, dim: Hashable) -> bool:
    letters = re.sub(r"[\W_]", "", str(dim).casefold())
    return bool(re.fullmatch(f"n?({words}){_NAME_ENDING}", letters))


def role_of(dim: Hashable) -> Role | None:
    """Guess from a dim's name what it holds, such as subjects for ``sub_id``."""
    return next((role for role, words in _ROLE_WORDS.items() if _is_called(words, dim)), None)


def is_unordered(dim: Hashable) -> bool:
    """Whether a dim is named like channels or regions, whose order says nothing of adjacency."""
    return _is_called(_UNORDERED_WORDS, dim)


def _observation_dim(Y: DataArrayLike, lengths: Collection[int], dim_in_X: Hashable) -> Hashable:
    """Choose the dim of ``Y`` that has the observations, and warn if another is as likely.

    A dim that is named as in ``X`` or like observations wins, if its length fits. Otherwise the
    first dim is kept, unless its length or its name rules it out.
    """
    first = Y.dims[0]
    fitting = [dim for dim in Y.dims if not lengths or Y.sizes[dim] in lengths]
    named = [dim for dim in Y.dims if role_of(dim) == "observations"]
    if dim_in_X in Y.dims and not re.fullmatch(r"dim_\d+", str(dim_in_X)):
        named.insert(0, dim_in_X)
    for dim in named:
        if dim in fitting:
            return dim
    if named and first not in fitting:
        return named[0]  # its length is an error, and no reason to take the times

    plausible = [dim for dim in fitting if role_of(dim) in ("times", "subjects")]
    without_role = [dim for dim in fitting if role_of(dim) is None]
    if first not in fitting and role_of(first) and not plausible and len(without_role) == 1:
        return without_role[0]
    is_first_ruled_out = first not in fitting or role_of(first) in ("voxels", "models")
    chosen = plausible[0] if plausible and is_first_ruled_out else first

    rivals: list[Hashable] = []
    if role_of(chosen) is None:
        rivals = plausible
    elif role_of(chosen) == "times":  # in EEG they are voxels
        rivals = named + [dim for dim in (first, *without_role) if role_of(dim) is None]
    if rivals and lengths and chosen in fitting:
        warn(
            f"the observations of Y were taken to be its dim {quoted(chosen)}, and not "
            f"{quoted(rivals[0])}; to be sure, name the right one 'observation'",
            UserWarning,
        )
    return chosen


def observations_first(
    Y: ArrayLike, lengths: Collection[int], dim_in_X: Hashable = None
) -> ArrayLike:
    """Transpose an xarray so that its observations come first. Anything else stays as it is.

    They must have one of the ``lengths``, if any are given. ``dim_in_X`` is their dim in the
    design.
    """
    if not is_xarray(Y) or len(Y.dims) < 2:
        return Y
    return Y.transpose(_observation_dim(Y, lengths, dim_in_X), ...)


def warn_if_misplaced(value: object, name: str, *wanted: Role) -> None:
    """Warn if an xarray has a dim of a ``wanted`` role, but not as its first.

    This is for functions that take their axes by position.
    """
    if not is_xarray(value) or not value.dims:
        return
    first = role_of(value.dims[0])
    if first in wanted:
        return
    later = [dim for dim in value.dims[1:] if role_of(dim) in wanted]
    if later and (first or wanted == ("models",)):
        warn(
            f"this function works along the first dim of {name}, {quoted(value.dims[0])}; if you "
            f"mean {quoted(later[0])}, pass {name}.transpose({quoted(later[0])}, ...), and "
            f"otherwise {name}.values",
            UserWarning,
        )


def _is_reordered(first: Index, second: Index) -> bool:
    """Whether the two have the same distinct labels in different orders."""
    if len(first) != len(second) or first.equals(second):
        return False
    return first.is_unique and second.is_unique and set(first) == set(second)


def is_numbered(index: Iterable[Hashable]) -> bool:
    """Whether the labels are just the positions 0, 1, 2 and so on."""
    given = list(index)
    return given == list(range(len(given)))


def _is_default_index(index: Index) -> bool:
    return index.name is None and is_numbered(index)


def paired_by_label(first: ArrayLike, second: ArrayLike, axes: Sequence[int] = (0, 1)) -> ArrayLike:
    """Return ``second`` in the order of ``first``, along those axes where they share labels."""
    if not (is_labelled(first) and is_labelled(second)):
        return second
    for axis, (ours, theirs) in enumerate(zip(first.axes, second.axes, strict=False)):
        if axis not in axes or ours.equals(theirs) or set(ours).isdisjoint(theirs):
            continue
        # Row numbers may have been reset after sorting, and then label nothing.
        if not _is_reordered(ours, theirs) or _is_default_index(ours) or _is_default_index(theirs):
            raise ValueError(
                f"the labels of A, {listed(ours)}, and of B, {listed(theirs)}, do not pair up "
                "for certain; align them with B.loc[A.index], or pass B.to_numpy() to pair by "
                "position"
            )
        second = second.take(theirs.get_indexer(ours), axis)
    return second


def by_subject(
    given: Labels | str, name: str, lme: ArrayLike, subjects: Sequence[Hashable]
) -> object:
    """Put a Series with a value for each subject in the order of the DataFrame ``lme``.

    Its index may name the frame's rows or the ``subjects``. Other input is returned as it is.
    """
    if not (is_labelled(given) and is_frame(lme)):
        return given
    keys = list(map(str, given.index))
    rows = list(map(str, lme.index))
    people = list(map(str, subjects))
    candidates = (rows, people) if given.index.name == lme.index.name else (people, rows)
    for wanted in candidates:
        if wanted == keys:
            return given
        if len(set(keys)) == len(keys) and set(wanted) <= set(keys):
            label_of = dict(zip(keys, np.asarray(given, object), strict=True))
            return [label_of[key] for key in wanted]
    if not is_numbered(given.index):
        raise ValueError(
            f"the index of {name} names neither the table's rows nor its subjects; to pair them by "
            f"position, pass {name}.to_numpy()"
        )
    if not _is_default_index(lme.index):
        _warn_of_position(name)
    return given


def _warn_of_position(name: str) -> None:
    warn(
        f"{name} has no labels, and so was paired with the subjects by position; index it by "
        f"subject, or pass {name}.to_numpy() if they are in one order",
        UserWarning,
    )


def scores_by_subject(
    given: Labels | str, name: str, lme: ArrayLike, subjects: Sequence[Hashable]
) -> object:
    """Do as `by_subject` does, but give None to subjects that the Series does not list."""
    if not (is_labelled(given) and is_frame(lme)):
        return given
    if _is_default_index(given.index):
        # Row numbers are no subject's label, but a filtered frame keeps its own.
        is_filtered = lme.index.name is None and not _is_default_index(lme.index)
        if is_filtered and set(lme.index) <= set(given.index):
            return by_subject(given, name, lme, subjects)
        if list(map(str, subjects)) != list(map(str, given.index)):
            _warn_of_position(name)
        return given
    if given.index.equals(lme.index):
        return given
    if repeated := [label for label, count in Counter(given.index).items() if count > 1]:
        raise ValueError(f"{name} lists {listed(repeated)} more than once")
    score_of = dict(zip(map(str, given.index), np.asarray(given, object), strict=True))
    people = list(map(str, subjects))
    listed_count = len(score_of.keys() & set(people))
    has_rows = set(map(str, lme.index)) <= score_of.keys()
    if 0 < listed_count < len(people) and not has_rows:
        return [score_of.get(person) for person in people]
    return by_subject(given, name, lme, subjects)


def _indexes_of_arguments(arguments: tuple[object, ...]) -> Iterator[list[Index]]:
    """Yield the axes' labels of each pandas or xarray object, also within lists and dicts."""
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            continue
        items = [argument]
        if isinstance(argument, list | tuple | dict):
            values = argument.values() if isinstance(argument, dict) else argument
            items = list(islice(values, _MOST_ITEMS_CHECKED))
        for item in items:
            if is_labelled(item):
                yield item.axes
            elif is_xarray(item) and item.indexes:
                yield list(item.indexes.values())


def _have_other_orders(first: list[Index], second: list[Index]) -> bool:
    """Whether two objects, given by their axes' labels, order the same labels differently.

    A Series may label any axis. Of two tables, only the rows and axes of one name are compared.
    """
    if len(second) == 1:
        return any(_is_reordered(axis, second[0]) for axis in first)
    alike = [(a, b) for a in first for b in second if a.name is not None and a.name == b.name]
    return any(_is_reordered(*pair) for pair in [(first[0], second[0]), *alike])


def warn_of_other_orders(function: str, *arguments: object) -> None:
    """Warn where two arguments have the same labels in different orders.

    It is no error, since a permutation test shuffles one of them on purpose.
    """
    pairs = combinations(_indexes_of_arguments(arguments), 2)
    if any(_have_other_orders(first, second) for first, second in pairs):
        warn(
            f"two arguments of {function} have the same labels in different orders, but are "
            "paired by position; align them, or pass .to_numpy()",
            UserWarning,
        )


def warns_of_other_orders(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function that pairs its arguments by position with `warn_of_other_orders`."""

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        warn_of_other_orders(function.__name__, *arguments, *options.values())
        return function(*arguments, **options)

    return checked


class Families(NamedTuple):
    """A partition of the models. Family ``f`` has ``members[bounds[f]:bounds[f + 1]]``."""

    names: Array
    of_model: Array
    members: Array
    bounds: Array
    shares: Array  # each model's equal share of its family
    are_equal: bool  # in size
    are_single: bool  # whether family f is just model f


@lru_cache(8)
def _one_family_each(models: int) -> Families:
    each = np.arange(models)
    bounds = np.arange(models + 1)
    shares = np.ones(models)
    return Families(each, each, each, bounds, shares, are_equal=True, are_single=True)


def families_of(families: Labels | None, models: int) -> Families:
    """Group the models by their labels, in sorted order. With None, each is its own family."""
    if families is None:
        return _one_family_each(models)
    names, positions = labels(families, "families", models, "models")
    sizes = np.bincount(positions)
    return Families(
        names=names,
        of_model=positions,
        members=np.argsort(positions, kind="stable"),
        bounds=np.append(0, np.cumsum(sizes)),
        shares=1 / sizes[positions],
        are_equal=bool(sizes.min() == sizes.max()),
        are_single=False,
    )


def family_positions(
    models: Sequence[_Name], families: Mapping[_Name, Sequence[_Name]]
) -> list[int]:
    """Return each model's family as a position in ``families``. Each must be in just one."""
    known = set(models)
    found: dict[_Name, int] = {}
    for position, (family, members) in enumerate(families.items()):
        if isinstance(members, str) or not isinstance(members, Sized) or not len(members):
            raise ValueError(f"family {family!r} needs a list of models; got {members!r}")
        for model in members:
            if model not in known:
                raise ValueError(
                    f"family {family!r} lists {model!r}, which is not among the models "
                    f"{listed(models)}"
                )
            if model in found:
                raise ValueError(f"model {model!r} is listed twice; it can be in one family only")
            found[model] = position
    if missing := [model for model in models if model not in found]:
        raise ValueError(f"every model needs a family, but {listed(missing)} have none")
    return [found[model] for model in models]


def by_name(value: ArrayLike, names: Names) -> ArrayLike:
    """Put a Series that is indexed by ``names`` in their order. Anything else stays as it is."""
    if is_labelled(value) and len(value.index) == len(names) and set(value.index) == set(names):
        places = {name: at for at, name in enumerate(value.index)}
        return np.asarray(value)[[places[name] for name in names]]
    return value


def _are_positions(families: Mapping[Hashable, Sequence[Hashable]], models: Names) -> bool:
    """Whether the families list their models by position, and not by name."""
    given: set[Hashable] = set()
    for members in families.values():
        if isinstance(members, Collection):
            given.update(member for member in members if isinstance(member, Hashable))
    return given == set(range(len(models))) and given != set(models)


def named_families(families: FamiliesLike | None, models: Names) -> tuple[Families, Names]:
    """Return the families and their names, in a mapping's order or else by sorted label."""
    if families is None:
        return families_of(None, len(models)), models
    if isinstance(families, Mapping):
        keys = range(len(models)) if _are_positions(families, models) else models
        return families_of(family_positions(keys, families), len(models)), list(families)
    groups = families_of(by_name(families, models), len(models))  # type: ignore[arg-type]
    return groups, groups.names.tolist()
