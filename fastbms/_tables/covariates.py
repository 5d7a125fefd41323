"""A covariate as numbers, from numbers or from the labels of two groups."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import compress
from numbers import Number
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from .._arrays.checks import Array, Labels, floats
from .._arrays.messages import listed, quoted
from .cells import MISSING, NO_LABEL, is_number, is_text, to_number

_FEWEST_VALUES, _FEWEST_IN_GROUP = 3, 5
# A value is a stray if it is this many times further from the others than they are spread.
_STRAY, _STRAY_CODE, _RARE = 5, 1.5, 0.25
_CODE = re.compile(r"-?9+|-?9+[78]|-?(77+|88+)")
# The first number and the count of those that often stand for diagnoses or sites.
_GROUP_CODES = (0, 3), (1, 3), (0, 4), (1, 4)


class Covariate(NamedTuple):
    values: Array  # NaN where it is missing
    levels: list[str]  # the labels that 0 and 1 stand for, if it had labels
    doubt: str | None

    @property
    def span(self) -> str:
        return f"from {np.nanmin(self.values):g} to {np.nanmax(self.values):g}"


def _stated(cells: list[object]) -> list[int]:
    """The positions of those that are not missing."""
    texts = [str(cell).strip() for cell in cells]
    has_labels = any(isinstance(cell, str) and is_text(cell.strip()) for cell in cells)
    missing = {*NO_LABEL, "<na>"} if has_labels else MISSING
    return [
        at for at, text in enumerate(texts) if cells[at] is not None and text.lower() not in missing
    ]


def _of_texts(
    cells: Sequence[str], name: str, *, many_levels: bool
) -> tuple[list[float], list[str]]:
    """None of them is missing."""
    for mark in ".,":
        if all(is_number(cell, mark) for cell in cells):
            return [to_number(cell, mark) for cell in cells], []
    levels, words = sorted(set(cells)), [cell for cell in cells if not is_number(cell, ".")]
    if len(words) < len(cells) and len(levels) > 2:
        raise ValueError(name + f" has {quoted(words[0])} among numbers; a missing value is n/a")
    has_two_spellings = len({level.casefold() for level in levels}) < len(levels)
    if many_levels and has_two_spellings:
        raise ValueError(name + f" spells a category in two ways; got {listed(levels)}")
    if has_two_spellings or (len(levels) > 2 and not many_levels):
        raise ValueError(
            name + f" must be numbers, or the labels of two groups; got {listed(levels)}"
        )
    return [levels.index(cell) for cell in cells], levels


def _stray(values: Array, name: str) -> str | None:
    """One code for a missing value, such as -999, would decide the correlation."""
    distinct = np.unique(values)
    for extreme, others in (distinct[0], distinct[1:]), (distinct[-1], distinct[:-1]):
        is_code = _CODE.fullmatch(f"{extreme:g}")
        # Few values, or a large share of the subjects, make a scale of their own, as doses do.
        is_rare = np.mean(values == extreme) <= _RARE
        reach = (_STRAY_CODE if is_code else _STRAY) * np.ptp(others)
        if (is_code or is_rare) and np.abs(others - extreme).min() > reach > 0:
            return name + (
                f" has the value {extreme:g}, which lies so far from the others that it decides "
                "the test; if it stands for a missing one, make it n/a"
            )
    return None


def _small_group(values: Array, name: str) -> str | None:
    counts = np.unique(values, return_counts=True)[1]
    if len(counts) != 2 or counts.min() >= _FEWEST_IN_GROUP:
        return None
    return name + (
        f" sets only {counts.min()} of the subjects against the rest. With fewer than "
        f"{_FEWEST_IN_GROUP}, a mere difference in the strength of their evidence can pass as one "
        "of the models"
    )


def doubt_of(values: Array, name: str) -> str | None:
    """What makes a test of these values unreliable. None of them is missing."""
    return _stray(values, name) or _small_group(values, name)


def _cells(given: Labels, name: str, subjects: int) -> list[object]:
    array: Array = np.ma.asarray(given, object)
    if array.shape != (subjects,):
        found = f"{array.size:,}" if array.ndim == 1 else f"shape {array.shape}"
        found = quoted(given) if isinstance(given, str) else found
        raise ValueError(
            name + f" needs one value for each of the {subjects} subjects; got {found}"
        )
    return list(array.tolist())


def _as_numbers(
    cells: list[object], name: str, *, many_levels: bool = False, are_labels: bool = False
) -> tuple[Array, list[str]]:
    """NaN for what is missing. Labels become positions among the levels, which come second."""
    stated = _stated(cells)
    values, levels = np.full(len(cells), math.nan), list[str]()
    texts = [normalize("NFC", str(cells[at]).strip()) for at in stated]
    if are_labels:
        levels = sorted(set(texts))
        values[stated] = list(map(levels.index, texts))
    elif not all(isinstance(cells[at], Number | np.bool_) for at in stated):
        values[stated], levels = _of_texts(texts, name, many_levels=many_levels)
    else:
        values[stated] = floats([cells[at] for at in stated], name)
    if np.isinf(values).any():
        raise ValueError(name + " must be finite, but has an infinite value; a missing one is n/a")
    return values, levels


def checked_adjustment(
    given: Labels, name: str, subjects: int, *, are_labels: bool
) -> tuple[Array, str | None]:
    """A variable to adjust for, as ``(subjects, columns)``; and any doubt about its values.

    Labels get a column for each level. A subject without a value has NaN.
    """
    cells = _cells(given, name, subjects)
    values, levels = _as_numbers(cells, name, many_levels=True, are_labels=are_labels)
    is_missing = np.isnan(values)
    if levels:
        return np.where(is_missing[:, None], np.nan, values[:, None] == range(len(levels))), None
    varies = len(np.unique(values[~is_missing])) > 1
    return values[:, None], _stray(values[~is_missing], name) if varies else None


def checked_covariate(given: Labels, name: str, subjects: int) -> Covariate:
    values, levels = _as_numbers(_cells(given, name, subjects), name)
    stated = np.flatnonzero(~np.isnan(values))
    if len(stated) < _FEWEST_VALUES:
        raise ValueError(name + f" needs values of {_FEWEST_VALUES} subjects; got {len(stated)}")
    if values[stated].min() == values[stated].max():
        raise ValueError(name + " is the same in all subjects, so nothing can go with it")
    return Covariate(values, levels, doubt_of(values[stated], name))


def covariate_notes(covariate: Covariate, name: str, subjects: Iterable[str]) -> list[str]:
    notes, is_missing = list(filter(None, [covariate.doubt])), np.isnan(covariate.values)
    if lacking := list(compress(subjects, is_missing)):
        notes.append(f"the test of {name} leaves out {listed(lacking)}, who have no value")
    distinct = np.unique(covariate.values[~is_missing]).tolist()
    if any(distinct == list(range(first, first + count)) for first, count in _GROUP_CODES):
        notes.append(
            f"{name} has only the whole numbers {covariate.span}, which were read as a scale; if "
            "they number groups, compare those as groups"
        )
    return notes
