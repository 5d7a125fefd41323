"""Say what each argument of a public kernel must be, and what is wrong with a type that is not."""

from typing import NamedTuple, Protocol

import numpy as np
from numba import types

from .source import KINDS

_REAL = types.Boolean, types.Integer, types.Float
_LISTS = types.List, types.ListType, types.UniTuple


class Expected(Protocol):
    def fault(self, kind: types.Type) -> str | None:
        """Return the end of a sentence that starts with the argument's name, if it is wrong."""


def _described(kind: types.Type) -> str:
    if isinstance(kind, types.Array):
        return f"a {kind.ndim}-D array of {kind.dtype}"
    if kind == types.pyobject:
        return "an object that Numba cannot take, such as a DataFrame or a plain function"
    if kind == types.none:
        return "None"
    if isinstance(kind, types.List | types.ListType):
        return "a list"
    if isinstance(kind, types.BaseTuple):
        return f"a {getattr(kind, 'instance_class', tuple).__name__}"
    return str(types.unliteral(kind))


def foreign_dtype(dtype: np.dtype) -> str | None:
    """Return the fault of an array of numbers for which Numba has no type."""
    if not dtype.isnative:
        return f"has another machine's byte order ({dtype}); convert it to float64"
    if dtype.kind == "f" and dtype.itemsize > 8:
        return f"cannot be read in place as {dtype}; convert it to float64"
    return None


class Number(NamedTuple):
    or_none: bool = False

    def fault(self, kind: types.Type) -> str | None:
        held = kind.dtype if isinstance(kind, types.Array) and kind.ndim == 0 else kind
        if isinstance(held, (*_REAL, types.IntEnumMember, types.Omitted, types.Optional)):
            return None
        if self.or_none and kind == types.none:
            return None
        return f"must be one real number; got {_described(kind)}"


class Numbers(NamedTuple):
    """An array with these ``axes``, or with any if there are none.

    An array of one axis may also come as a column, which its type does not tell from a table.
    """

    axes: str = ""
    results: bool = False
    in_place: bool = False  # whether it is read through a source, which knows fewer types
    or_list: bool = False
    or_number: bool = False

    @property
    def is_vector(self) -> bool:
        return bool(self.axes) and "," not in self.axes

    def fault(self, kind: types.Type) -> str | None:
        if self.or_number and not Number().fault(kind):
            return None
        if isinstance(kind, types.Array):
            fits = kind.ndim == self.axes.count(",") + 1 or (self.is_vector and kind.ndim > 1)
            fits = fits or not self.axes
        else:
            fits = self.or_list and isinstance(kind, _LISTS)
        if not fits:
            shape = f" of shape ({self.axes})" if self.axes else ""
            number = "one number, or " if self.or_number else ""
            return f"must be {number}a NumPy array{shape}; got {_described(kind)}"
        if self.results and not isinstance(kind.dtype, types.Float):
            return f"for the results must be float64; got {kind.dtype}"
        if self.results and not kind.mutable:
            return "for the results must not be read-only"
        if not isinstance(kind.dtype, _REAL):
            return f"must hold real numbers; got {kind.dtype}"
        is_readable = not self.in_place or str(kind.dtype) in ("bool", *map(str, KINDS))
        if kind.dtype == types.float16 or not is_readable:
            return f"cannot be read in place as {kind.dtype}; convert it to float64"
        return None


def results(axes: str) -> Numbers:
    return Numbers(axes, results=True, or_list="," not in axes)


class OneOrMoreColumns:
    def fault(self, kind: types.Type) -> str | None:
        is_one = isinstance(kind, types.Array) and kind.ndim == 1
        return Numbers("n" if is_one else "n, columns").fault(kind)


class Special(NamedTuple):
    """Anything else: one of some Numba types, which a named tuple must also have the class of."""

    what: str
    kinds: tuple[type, ...]
    tuple_class: type | None = None

    def fault(self, kind: types.Type) -> str | None:
        if isinstance(kind, self.kinds) and self.tuple_class in (
            None,
            getattr(kind, "instance_class", None),
        ):
            return None
        return f"must be {self.what}; got {_described(kind)}"
