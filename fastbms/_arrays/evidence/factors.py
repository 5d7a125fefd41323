"""The columns that put subjects in groups, or a subject's rows in conditions."""

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..messages import listed, quoted
from .grid import Choices, Column, Evidence, Grid
from .values import is_whole
from .words import look_like_subjects, names_conditions, names_groups, names_labels

_MOST_CODES = 12


class Factors(NamedTuple):
    group: Column | None
    condition: Column | None

    @property
    def columns(self) -> list[Column]:
        return [column for column in self if column]


def _is_factor(column: Column) -> bool:
    """Whether it has a few levels, each on several rows: as text, or as small codes."""
    levels = len({*column.cells} - {""})
    coded = is_whole(column.values) and not (np.abs(column.values) > _MOST_CODES).any()
    return (column.is_text or coded) and 2 <= levels <= len(column.cells) / 2


def _repeats_subjects(grid: Grid, condition: Column) -> bool:
    for column in grid.columns:
        if (column.name and names_labels(column.name)) or look_like_subjects(column.cells):
            pairs = {pair for pair in zip(column.cells, condition.cells, strict=True) if all(pair)}
            return len(pairs) > len({subject for subject, _ in pairs})
    return False


def find_factors(grid: Grid, choices: Choices) -> Factors:
    """Those that the user names; without any, those whose own names say what they are."""
    if choices.group_column or choices.condition_column:
        if choices.group_column and choices.condition_column:
            raise ValueError("groups and conditions cannot be compared at once; name one column")
        return Factors(
            grid.find(choices.group_column, "--group-column") if choices.group_column else None,
            grid.find(choices.condition_column, "--condition-column")
            if choices.condition_column
            else None,
        )
    settled = {*choices.id_columns, *choices.model_columns, *choices.long_columns}
    if "none" in settled or choices.all_rows:
        return Factors(None, None)
    free = [own for own in grid.columns if own.name and not settled & {own.name, str(own.number)}]
    named = [own for own in free if names_groups(str(own.name)) or names_conditions(str(own.name))]
    found = [own for own in named if _is_factor(own)]
    for column in found:
        if names_conditions(str(column.name)) and _repeats_subjects(grid, column):
            return Factors(None, column)
    # A condition that each subject has only one of is a group.
    found.sort(key=lambda own: not names_groups(str(own.name)))
    between = [own for own in found if not _repeats_subjects(grid, own)]
    return Factors(between[0] if between else None, None)


def by_condition(table: Evidence) -> tuple[list[str], list[str], Array]:
    """The subjects, the conditions, and the values ``(subjects, conditions, models)``."""
    if not (table.conditions and all(table.subjects)):
        raise ValueError("conditions need a column that labels the subjects")
    subjects, conditions = (
        {label: at for at, label in enumerate(dict.fromkeys(own))}
        for own in (table.subjects, table.conditions)
    )
    if len(conditions) < 2 or len(subjects) == len(table.subjects):
        raise ValueError(
            f"no subject has rows for more than one of the conditions {listed(conditions)}"
        )
    values, seen = np.full((len(subjects), len(conditions), len(table.models)), np.nan), set()
    for subject, condition, row in zip(table.subjects, table.conditions, table.values, strict=True):
        if (subject, condition) in seen:
            raise ValueError(f"subject {quoted(subject)} has several rows for {quoted(condition)}")
        seen.add((subject, condition))
        values[subjects[subject], conditions[condition]] = row
    return list(subjects), list(conditions), values
