"""Bring a long or transposed table into the form of a row for each subject."""

from collections import Counter

import numpy as np

from ..._arrays.messages import listed, quoted
from ..grid import Column, Doubt, Grid, stacked
from ..values import finite_rows, row_over_column_spread
from ..words import (
    criterion_in,
    look_like_models,
    look_like_subjects,
    names_criterion,
    names_labels,
    names_models,
    say_nothing,
)
from .choices import Choices

_LONG = "--long SUBJECT MODEL VALUE"
# Cells of a long table's wide form; one with many more is not a long table.
_MOST_CELLS_PER_ROW = 4


def _crosses(subjects: Column, models: Column) -> bool:
    """Whether these could be the keys of a long table."""
    counts, rows = (len(set(subjects.cells)), len(set(models.cells))), len(models.cells)
    distinct = len(set(zip(subjects.cells, models.cells, strict=True)))
    repeats = 1 < counts[1] < rows and counts[0] < rows
    return (
        repeats
        and counts[0] * counts[1] <= _MOST_CELLS_PER_ROW * rows
        and _MOST_CELLS_PER_ROW * distinct >= rows
    )


def _value_column(numeric: list[Column], grid: Grid, choices: Choices) -> Column:
    if choices.value_column:
        return grid.find(choices.value_column, "--value-column")
    wanted = [own for own in numeric if criterion_in(own.name or "") == choices.values]
    if choices.values and len(wanted) == 1:
        return wanted[0]
    criteria = [own for own in numeric if criterion_in(own.name or "")]
    for candidates in numeric, criteria:
        if len(candidates) == 1:
            return candidates[0]
    raise Doubt(
        "it has a row for each subject and model, and values in "
        + listed(own.name or own.number for own in numeric),
        "pick one with --value-column",
    )


def filled_down(grid: Grid) -> Grid:
    """Spreadsheets give the label of several rows once, in a merged cell."""
    columns = list(grid.columns)
    for j, column in enumerate(columns[:3]):
        labels = column.is_text or (column.name and names_labels(column.name))
        if labels and column.cells[0] and 2 * sum(map(bool, column.cells)) <= len(column.cells):
            cells = list(column.cells)
            for i in range(1, len(cells)):
                cells[i] = cells[i] or cells[i - 1]
            columns[j] = column._replace(cells=cells)
    return grid._replace(columns=columns)


def long_columns(grid: Grid, labels: list[Column], choices: Choices) -> list[Column]:
    """The columns of subject, model and value, if there is a row for each pair."""
    if choices.long_columns:
        return [grid.find(own, "--long") for own in choices.long_columns]
    if choices.model_columns or choices.subjects_in:
        return []
    taken = {own.number for own in labels}
    labels = [own for own in grid.columns if own.number in taken]
    named = [own for own in grid.columns if names_models(own.name or "")]
    numeric = [own for own in grid.columns if own.number not in taken | {c.number for c in named}]
    one_kind = len(numeric) == 1 or all(names_criterion(own.name or "") for own in numeric)
    models = named or ([own for own in labels if own.is_text] if one_kind else [])
    pairs = [(s, m) for m in models[:9] for s in labels[:9] if s is not m and _crosses(s, m)]
    known = [
        (s, m) for s, m in pairs if (s.name and names_labels(s.name)) or look_like_subjects(s.cells)
    ]
    if pairs and len(known or pairs) > 1:
        raise Doubt("it seems to have a row for each subject and model", f"pass {_LONG}")
    if pairs:
        return [*(known or pairs)[0], _value_column(numeric, grid, choices)]
    if choices.value_column:
        raise Doubt("no columns of subjects and of models were found", f"pass {_LONG}")
    return []


def widened(grid: Grid, keys: list[Column], models: Column, value: Column) -> Grid:
    """A long table with a column for each model. ``keys`` are the subject, then any factors."""
    pairs = list(zip(zip(*(own.cells for own in keys), strict=True), models.cells, strict=True))
    for (key, model), count in Counter(pairs).most_common(1):
        if count > 1:
            raise ValueError(
                f"subject {quoted(key[0])} has {count} rows for model {quoted(model)}; expected "
                "one, so sum its sessions or name their --condition-column; if they are different "
                "people, name their --group-column"
            )
    rows = {key: at for at, key in enumerate(dict.fromkeys(key for key, _ in pairs))}
    columns = {model: at for at, model in enumerate(dict.fromkeys(models.cells))}
    if len(rows) * len(columns) > _MOST_CELLS_PER_ROW * len(pairs):
        raise ValueError(f"most pairs of {keys[0]} and {models} have no row")
    table = np.full((len(columns), len(rows)), np.nan)
    for (key, model), number in zip(pairs, value.numbers(), strict=True):
        table[columns[model], rows[key]] = number
    blank, nothing = [""] * len(rows), np.full(len(rows), np.nan)
    return Grid(
        [
            Column(-at, "", [key[at] for key in rows], nothing, is_text=True)
            for at in range(len(keys))
        ]
        + [Column(at + 1, name, blank, table[at]) for name, at in columns.items()],
        [f"subject {quoted(key[0])}" for key in rows],
    )


def has_subjects_in_columns(numeric: list[Column], label: Column | None, notes: list[str]) -> bool:
    """Whether the labels show that each row is a model; a `Doubt` if only the values hint so."""
    across = [column.name or "" for column in numeric]
    down, corner = (label.cells, label.name or "") if label else ((), "")
    if look_like_subjects(down) or look_like_models(across) or len(numeric) < 2:
        return False
    worded = not say_nothing(down)
    # pandas leaves the name of the old index in the corner of a transposed frame.
    turned_corner = worded and look_like_subjects(across)
    if corner and names_labels(corner) and not turned_corner:
        return False
    rows_are_models = (names_models(corner) or look_like_models(down)) and len({*down}) == len(down)
    values = stacked(numeric)
    (rows, columns), spread = values.shape, row_over_column_spread(values)
    if rows_are_models or (look_like_subjects(across) and (worded or spread < 0.5)):
        return True
    remedy = "pass --subjects-in rows, or --subjects-in columns"
    if look_like_subjects(across) and columns > rows:
        raise Doubt("its columns are named like subjects", remedy)
    relative = (finite_rows(values) == 0).any(axis=1).all()
    unnamed = say_nothing(across)
    if columns > max(rows, 3) and spread < 0.5 and (unnamed or worded) and not relative:
        raise Doubt("its columns differ far more than its rows, as subjects do", remedy)
    if unnamed and worded and columns > rows and spread < 2:
        raise Doubt("its rows have names and its columns none, as if rows were models", remedy)
    if unnamed and ((columns > rows and spread < 2) or (columns > 5 and spread < 0.25)):
        notes.append("its rows were read as subjects; see --subjects-in if they are models")
    return False


def transposed(grid: Grid, numeric: list[Column], label: Column | None) -> Grid:
    table = np.array([column.numbers() for column in numeric])
    names = [column.name or "" for column in numeric]
    blank = [""] * len(names)
    return Grid(
        [Column(0, "", names, np.full(len(names), np.nan), is_text=True)]
        + [
            Column(i + 1, label.cells[i] if label and label.is_text else None, blank, table[:, i])
            for i in range(len(grid.places))
        ],
        [str(column) for column in numeric],
    )
