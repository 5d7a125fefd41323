"""Bring a long or transposed table into the form of a row for each subject."""

from collections import Counter

import numpy as np

from ..._arrays.messages import listed, quoted
from ..._options import advice
from .. import words
from ..grid import Column, Doubt, Grid, stacked
from ..values import row_over_column_spread
from .choices import Choices, doubt

_PASS_LONG = "pass {long=SUBJECT MODEL VALUE}"
# Cells of a long table's wide form; one with many more is not a long table.
_MOST_CELLS_PER_ROW = 4


def _crosses(subjects: Column, models: Column) -> bool:
    """Whether these could be the keys of a long table."""
    counts, rows = (len(set(subjects.cells)), len(set(models.cells))), len(models.cells)
    distinct = len(set(zip(subjects.cells, models.cells, strict=True)))
    repeats = 1 < counts[1] < rows and counts[0] < distinct
    is_dense = counts[0] * counts[1] <= _MOST_CELLS_PER_ROW * rows
    return repeats and is_dense and _MOST_CELLS_PER_ROW * distinct >= rows


def _value_column(numeric: list[Column], grid: Grid, choices: Choices) -> Column:
    if choices.value_column:
        return grid.find(choices.value_column, "value_column")
    wanted = [
        column for column in numeric if words.criterion_in(column.name or "") == choices.values
    ]
    if choices.values and len(wanted) == 1:
        return wanted[0]
    criteria = [column for column in numeric if words.criterion_in(column.name or "")]
    for candidates in numeric, criteria:
        if len(candidates) == 1:
            return candidates[0]
    raise Doubt(
        "it has a row for each subject and model, and values in "
        + listed(column.name or column.number for column in numeric),
        "pick one with {value_column}",
    )


def filled_down(grid: Grid) -> Grid:
    """Spreadsheets give the label of several rows once, in a merged cell."""
    columns = list(grid.columns)
    for j, column in enumerate(columns[:3]):
        labels = column.is_text or (column.name and words.names_labels(column.name))
        if labels and column.cells[0] and 2 * sum(map(bool, column.cells)) <= len(column.cells):
            cells = list(column.cells)
            for i in range(1, len(cells)):
                cells[i] = cells[i] or cells[i - 1]
            columns[j] = column._replace(cells=cells)
    return grid._replace(columns=columns)


def long_columns(grid: Grid, labels: list[Column], choices: Choices) -> list[Column]:
    """The columns of subject, model and value, if there is a row for each pair."""
    if choices.long_columns:
        return [grid.find(choice, "long") for choice in choices.long_columns]
    if choices.model_columns or choices.subjects_in:
        return []
    taken = {column.number for column in labels}
    labels = [column for column in grid.columns if column.number in taken]
    named = [column for column in grid.columns if words.names_models(column.name or "")]
    taken |= {column.number for column in named}
    numeric = [column for column in grid.columns if column.number not in taken]
    one_kind = len(numeric) == 1 or all(
        words.names_criterion(column.name or "") for column in numeric
    )
    models = named or ([column for column in labels if column.is_text] if one_kind else [])
    pairs = [(s, m) for m in models[:9] for s in labels[:9] if s is not m and _crosses(s, m)]
    known = [(s, m) for s, m in pairs if words.label_subjects(s.name, s.cells)]
    if pairs and len(known or pairs) > 1:
        raise Doubt("it seems to have a row for each subject and model", _PASS_LONG)
    if pairs:
        return [*(known or pairs)[0], _value_column(numeric, grid, choices)]
    if choices.value_column:
        raise Doubt("no columns of subjects and of models were found", _PASS_LONG)
    return []


def widened(grid: Grid, keys: list[Column], models: Column, value: Column) -> Grid:
    """A long table with a column for each model. ``keys`` are the subject, then any factors."""
    row_keys = zip(*(column.cells for column in keys), strict=True)
    pairs = list(zip(row_keys, models.cells, strict=True))
    for (key, model), count in Counter(pairs).most_common(1):
        if count > 1:
            raise ValueError(
                f"subject {quoted(key[0])} has {count} rows for model {quoted(model)}; expected "
                "one, so sum its sessions"
                + advice(" or name their {condition_column}")
                + advice("; if they are different people, name their {group_column}")
            )
    rows = {key: at for at, key in enumerate(dict.fromkeys(key for key, _ in pairs))}
    columns = {model: at for at, model in enumerate(dict.fromkeys(models.cells))}
    if len(rows) * len(columns) > _MOST_CELLS_PER_ROW * len(pairs):
        raise ValueError(f"most pairs of {keys[0]} and {models} have no row")
    table = np.full((len(columns), len(rows)), np.nan)
    for (key, model), number in zip(pairs, value.numbers(), strict=True):
        table[columns[model], rows[key]] = number
    blank, nothing = [""] * len(rows), np.full(len(rows), np.nan)
    cells = [[key[at] for key in rows] for at in range(len(keys))]
    labels = [Column(-at, "", texts, nothing, is_text=True) for at, texts in enumerate(cells)]
    numbers = [Column(at + 1, name, blank, table[at]) for name, at in columns.items()]
    return Grid(labels + numbers, [f"subject {quoted(key[0])}" for key in rows])


def has_subjects_in_columns(
    numeric: list[Column], label: Column | None, choices: Choices, notes: list[str]
) -> bool:
    """Whether labels and values both show that each row is a model."""
    across = [column.name or "" for column in numeric]
    down, corner = (label.cells, label.name or "") if label else ((), "")
    if words.look_like_subjects(down) or words.look_like_models(across) or len(numeric) < 2:
        return False
    rows, columns, unnamed = len(numeric[0].values), len(numeric), words.say_nothing(across)
    is_stated = words.look_like_subjects(across, surely=True) or (
        len({*down}) == rows
        and (words.names_models(corner) or words.look_like_models(down, surely=True))
    )
    # Subjects are usually more than models, and differ far more.
    is_wide, spread = columns > rows, row_over_column_spread(stacked(numeric))
    is_hinted = words.look_like_subjects(across) or (
        words.look_like_models(down) and (unnamed or columns > 9)
    )
    is_far_wider = columns > 2 * rows and spread < 2
    if (is_stated and (is_wide or spread < 0.5)) or (is_hinted and is_far_wider):
        return True
    if is_stated or (is_wide and is_hinted) or (columns >= 2 * rows and spread < 0.5):
        cause = "its columns look like subjects, by their names or their values"
        doubt(cause, "pass {subjects_in=rows}, or {subjects_in=columns}", choices, notes)
    elif is_hinted or (unnamed and is_wide and spread < 2):
        notes.append("its rows were read as subjects" + advice("; see {subjects_in}"))
    return False


def transposed(grid: Grid, numeric: list[Column], label: Column | None) -> Grid:
    table = np.array([column.numbers() for column in numeric])
    names = [column.name or "" for column in numeric]
    blank = [""] * len(names)
    columns = [Column(0, "", names, np.full(len(names), np.nan), is_text=True)]
    for i in range(len(grid.places)):
        name = label.cells[i] if label and label.is_text else None
        columns.append(Column(i + 1, name, blank, table[:, i]))
    return Grid(columns, [str(column) for column in numeric])
