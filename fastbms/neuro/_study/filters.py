"""A regressor's ``where``: picking events by the cells of a column."""

from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from .._readers.records import Records, composed
from .._readers.regressors import matches
from .._settings import NUMBER, Kinds
from .keys import checked_table

# The patterns that each stand for one value of the study file.
_Spellings: TypeAlias = tuple[str, ...]
_TRUTHS = {True: ("true", "True", "TRUE", "1"), False: ("false", "False", "FALSE", "0")}
_KEYS: dict[str, Kinds] = {"above": NUMBER, "below": NUMBER, "not": (str, list, bool, *NUMBER)}


def matching(labels: list[str], patterns: tuple[str, ...]) -> Array:
    """A missing label matches nothing."""
    return np.isin(labels, [label for label in set(labels) if label and matches(label, patterns)])


class Filter(NamedTuple):
    column: str
    among: tuple[_Spellings, ...] = (("*",),)
    besides: tuple[_Spellings, ...] = ()
    above: float | None = None
    below: float | None = None

    @property
    def is_numeric(self) -> bool:
        return self.above is not None or self.below is not None

    def passes(self, table: Records) -> Array:
        labels = table.labels(self.column)
        passing = matching(labels, tuple(chain(*self.among)))
        passing &= ~matching(labels, tuple(chain(*self.besides)))
        if self.above is not None:
            passing &= table.numbers(self.column) > self.above
        if self.below is not None:
            passing &= table.numbers(self.column) < self.below
        return passing

    def other_cases(self, table: Records) -> list[str]:
        """The labels that its values would match, but for their case."""
        stated = [pattern for pattern in chain(*self.among, *self.besides) if pattern != "*"]
        folded = [pattern.casefold() for pattern in stated]
        labels = sorted(set(table.labels(self.column)) - {""})
        return [
            label
            for label in labels
            if matches(label.casefold(), folded) and not matches(label, stated)
        ]

    def in_words(self) -> str:
        parts = [f"not {first}" for first, *_ in self.besides]
        for word, bound in ("above", self.above), ("below", self.below):
            if bound is not None:
                parts.append(f"{word} {bound:g}")
        values = " or ".join(first for first, *_ in self.among)
        return f"{self.column} is {' and '.join(parts) or values}"


def _spellings(value: object, place: str) -> _Spellings:
    if isinstance(value, bool):
        return _TRUTHS[value]
    if isinstance(value, float):
        return (str(value).removesuffix(".0"),)
    if type(value) not in (str, int):
        raise ValueError(f"{place} must be a value or a list of them; got {quoted(value)}")
    return (composed(str(value)),)


def _values(given: object, place: str) -> tuple[_Spellings, ...]:
    values = given if isinstance(given, list) and given else [given]
    return tuple(_spellings(value, place) for value in values)


def filter_of(column: str, given: object) -> Filter:
    place = f"where.{column}"
    if not isinstance(given, dict):
        return Filter(column, among=_values(given, place))
    keys = checked_table(given, _KEYS, place)
    besides = _values(keys["not"], place) if "not" in keys else ()
    return Filter(column, besides=besides, above=keys.get("above"), below=keys.get("below"))
