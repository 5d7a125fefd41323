"""Check a covariate, or a variable to adjust for, and turn its values into numbers.

The values may be numbers, texts of numbers or the labels of groups, and some may be missing. A
doubt about them is returned as text, for the caller to warn of or to note.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import compress
from numbers import Number
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from .._arrays.checks import Array, Labels, floats
from .._arrays.messages import listed, quoted
from .text import MISSING, NO_LABEL, is_number, is_text, to_number

_FEWEST_VALUES = 3
_FEWEST_IN_GROUP = 5
# An outlier lies this many times further from the others than they range. For a value that looks
# like a code for a missing one, less is enough.
_OUTLIER_DISTANCE = 5
_CODE_DISTANCE = 1.5
# Any other value is an outlier only if at most this share of the subjects have it.
_RARE = 0.25
_MISSING_CODE = re.compile(r"-?9+|-?9+[78]|-?(77+|88+)")
# The first number and the count of those that often stand for diagnoses or sites.
_GROUP_CODES = (0, 3), (1, 3), (0, 4), (1, 4)


class Covariate(NamedTuple):
    values: Array  # NaN where it is missing
    levels: list[str]  # the labels that 0 and 1 stand for, if it had labels
    doubt: str | None  # what makes a test of it unreliable

    @property
    def span(self) -> str:
        return f"from {np.nanmin(self.values):g} to {np.nanmax(self.values):g}"


def _stated(cells: list[object]) -> list[int]:
    """Return the positions of the cells that are not missing."""
    texts = [str(cell).strip() for cell in cells]
    has_labels = any(isinstance(cell, str) and is_text(cell.strip()) for cell in cells)
    missing = {*NO_LABEL, "<na>"} if has_labels else MISSING
    return [
        i for i, text in enumerate(texts) if cells[i] is not None and text.lower() not in missing
    ]


def _parsed(cells: Sequence[str], name: str, *, many_levels: bool) -> tuple[list[float], list[str]]:
    """Read texts as numbers, or else as positions among their levels, which are returned too."""
    for mark in ".,":
        if all(is_number(cell, mark) for cell in cells):
            return [to_number(cell, mark) for cell in cells], []
    levels = sorted(set(cells))
    words = [cell for cell in cells if not is_number(cell, ".")]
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


def _outlier_doubt(values: Array, name: str) -> str | None:
    """Describe a value, such as -999 for a missing one, that alone would decide a correlation."""
    distinct = np.unique(values)
    for extreme, others in (distinct[0], distinct[1:]), (distinct[-1], distinct[:-1]):
        is_code = _MISSING_CODE.fullmatch(f"{extreme:g}")
        # Few values, or a large share of the subjects, make a scale of their own, as doses do.
        is_rare = np.mean(values == extreme) <= _RARE
        reach = (_CODE_DISTANCE if is_code else _OUTLIER_DISTANCE) * np.ptp(others)
        if (is_code or is_rare) and np.abs(others - extreme).min() > reach > 0:
            return name + (
                f" has the value {extreme:g}, which lies so far from the others that it decides "
                "the test; if it stands for a missing one, make it n/a"
            )
    return None


def _small_group_doubt(values: Array, name: str) -> str | None:
    counts = np.unique(values, return_counts=True)[1]
    if len(counts) != 2 or counts.min() >= _FEWEST_IN_GROUP:
        return None
    return name + (
        f" sets only {counts.min()} of the subjects against the rest. With fewer than "
        f"{_FEWEST_IN_GROUP}, a mere difference in the strength of their evidence can pass as one "
        "of the models"
    )


def doubt_of(values: Array, name: str) -> str | None:
    """Say what makes a test of these values unreliable, if anything. None may be missing."""
    return _outlier_doubt(values, name) or _small_group_doubt(values, name)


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
    """Return the values, with NaN for what is missing, and the levels that they number, if any."""
    stated = _stated(cells)
    values = np.full(len(cells), np.nan)
    levels: list[str] = []
    texts = [normalize("NFC", str(cells[i]).strip()) for i in stated]
    if are_labels:
        levels = sorted(set(texts))
        values[stated] = list(map(levels.index, texts))
    elif not all(isinstance(cells[i], Number | np.bool_) for i in stated):
        values[stated], levels = _parsed(texts, name, many_levels=many_levels)
    else:
        values[stated] = floats([cells[i] for i in stated], name)
    if np.isinf(values).any():
        raise ValueError(name + " must be finite, but has an infinite value; a missing one is n/a")
    return values, levels


def checked_adjustment(
    given: Labels, name: str, subjects: int, *, are_labels: bool
) -> tuple[Array, str | None]:
    """Return a variable to adjust for as ``(subjects, columns)``, and any doubt about its values.

    Labels get a column for each level. A subject without a value has NaN.
    """
    cells = _cells(given, name, subjects)
    values, levels = _as_numbers(cells, name, many_levels=True, are_labels=are_labels)
    is_missing = np.isnan(values)
    if levels:
        return np.where(is_missing[:, None], np.nan, values[:, None] == range(len(levels))), None
    varies = len(np.unique(values[~is_missing])) > 1
    return values[:, None], _outlier_doubt(values[~is_missing], name) if varies else None


def checked_covariate(given: Labels, name: str, subjects: int) -> Covariate:
    """Check that there is a number, or the label of one of two groups, for enough subjects."""
    values, levels = _as_numbers(_cells(given, name, subjects), name)
    stated = np.flatnonzero(~np.isnan(values))
    if len(stated) < _FEWEST_VALUES:
        raise ValueError(name + f" needs values of {_FEWEST_VALUES} subjects; got {len(stated)}")
    if values[stated].min() == values[stated].max():
        raise ValueError(name + " is the same in all subjects, so nothing can go with it")
    return Covariate(values, levels, doubt_of(values[stated], name))


def covariate_notes(covariate: Covariate, name: str, subjects: Iterable[str]) -> list[str]:
    """Return what the user should know of a covariate: its doubt, who lacks it, and its scale."""
    notes = [covariate.doubt] if covariate.doubt else []
    is_missing = np.isnan(covariate.values)
    if lacking := list(compress(subjects, is_missing)):
        notes.append(f"the test of {name} leaves out {listed(lacking)}, who have no value")
    distinct = np.unique(covariate.values[~is_missing]).tolist()
    if any(distinct == list(range(first, first + count)) for first, count in _GROUP_CODES):
        notes.append(
            f"{name} has only the whole numbers {covariate.span}, which were read as a scale; if "
            "they number groups, compare those as groups"
        )
    return notes
