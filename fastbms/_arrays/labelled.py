"""pandas objects, recognised without importing pandas, and how their labels pair up."""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import combinations, islice
from typing import ParamSpec, Protocol, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .checks import Array, Labels
from .dims import is_xarray
from .messages import listed
from .report import warn

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Value = TypeVar("_Value")


class Index(Protocol):
    name: Hashable
    is_unique: bool
    nlevels: int

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Hashable]: ...
    def get_level_values(self, level: int) -> "Index": ...
    def equals(self, other: "Index") -> bool: ...
    def get_indexer(self, labels: "Index") -> Array: ...


class _Positions(Protocol):
    def __getitem__(self, key: object) -> "Labelled": ...


class Labelled(Protocol):
    """A Series or a DataFrame."""

    axes: list[Index]
    index: Index
    iloc: _Positions
    shape: tuple[int, ...]

    def __array__(self) -> Array: ...
    def take(self, positions: Array, axis: int) -> "Labelled": ...


class Frame(Labelled, Protocol):
    columns: Index


def is_labelled(value: object) -> TypeGuard[Labelled]:
    return hasattr(value, "iloc") and hasattr(value, "axes")


def is_frame(value: object) -> TypeGuard[Frame]:
    return is_labelled(value) and len(value.axes) == 2


def as_series(value: _Value) -> "_Value | Labelled":
    """An xarray of one labelled dim as a Series; anything else as it is."""
    if is_xarray(value) and len(value.dims) == 1 and value.dims[0] in value.indexes:
        return value.to_series()
    return value


def _is_reordered(first: Index, second: Index) -> bool:
    if len(first) != len(second) or first.equals(second):
        return False
    return first.is_unique and second.is_unique and set(first) == set(second)


def is_numbered(labels: Iterable[Hashable]) -> bool:
    """Whether the labels are just the positions."""
    given = list(labels)
    return given == list(range(len(given)))


def _is_default(index: Index) -> bool:
    return index.name is None and is_numbered(index)


def paired_by_label(first: ArrayLike, second: ArrayLike, axes: Sequence[int] = (0, 1)) -> ArrayLike:
    """``second``, in the order of ``first`` along those axes where they share their labels."""
    if not (is_labelled(first) and is_labelled(second)):
        return second
    for axis, (ours, theirs) in enumerate(zip(first.axes, second.axes, strict=False)):
        if axis not in axes or ours.equals(theirs) or set(ours).isdisjoint(theirs):
            continue
        # Row numbers may have been reset after sorting, and then label nothing.
        if not _is_reordered(ours, theirs) or _is_default(ours) or _is_default(theirs):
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
    """A Series goes by its index: that of the DataFrame, or else the subjects' labels."""
    if not (is_labelled(given) and is_frame(lme)):
        return given
    keys, rows, people = ([*map(str, labels)] for labels in (given.index, lme.index, subjects))
    same_kind = given.index.name == lme.index.name
    for wanted in (rows, people) if same_kind else (people, rows):
        if wanted == keys:
            return given
        if len({*keys}) == len(keys) and {*wanted} <= {*keys}:
            label_of = dict(zip(keys, np.asarray(given, object), strict=True))
            return [label_of[key] for key in wanted]
    if not is_numbered(given.index):
        raise ValueError(
            f"the index of {name} names neither the table's rows nor its subjects; to pair them by "
            f"position, pass {name}.to_numpy()"
        )
    if not _is_default(lme.index):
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
    """As `by_subject`, but a subject that the Series does not list has None."""
    if not (is_labelled(given) and is_frame(lme)):
        return given
    if _is_default(given.index):
        # Row numbers are no subject's label, but a filtered frame keeps its own.
        is_filtered = lme.index.name is None and not _is_default(lme.index)
        if is_filtered and set(lme.index) <= set(given.index):
            return by_subject(given, name, lme, subjects)
        if list(map(str, subjects)) == list(map(str, given.index)):
            return given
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


def _labelled_arguments(arguments: tuple[object, ...]) -> Iterator[list[Index]]:
    """The labels of each one's axes."""
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            continue
        items = [argument]
        if isinstance(argument, list | tuple | dict):
            items = list(islice(argument.values() if isinstance(argument, dict) else argument, 64))
        for item in items:
            if is_labelled(item):
                yield item.axes
            elif is_xarray(item) and item.indexes:
                yield list(item.indexes.values())


def _have_other_orders(first: list[Index], second: list[Index]) -> bool:
    """A Series may label any axis, but of tables only the rows or axes of one name pair up."""
    if len(second) == 1:
        return any(_is_reordered(axis, second[0]) for axis in first)
    alike = [(a, b) for a in first for b in second if a.name is not None and a.name == b.name]
    return any(_is_reordered(*pair) for pair in [(first[0], second[0]), *alike])


def warn_of_other_orders(function: str, *arguments: object) -> None:
    """Warn where two arguments have the same labels in different orders.

    It is no error, since a permutation test shuffles one of them on purpose.
    """
    pairs = combinations(_labelled_arguments(arguments), 2)
    if any(_have_other_orders(first, second) for first, second in pairs):
        warn(
            f"two arguments of {function} have the same labels in different orders, but are "
            "paired by position; align them, or pass .to_numpy()",
            UserWarning,
        )


def warns_of_other_orders(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a function that pairs all its arguments by position."""

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        warn_of_other_orders(function.__name__, *arguments, *options.values())
        return function(*arguments, **options)

    return checked
