"""Find the subjects, the models and their evidence in a grid, with a note of all that is assumed.

`interpret` first sets aside a covariate and any column of groups or conditions. A long table, with
a row for each subject and model, is then made wide, and one with a column for each subject is
turned. From the wide form, `_read_wide` keeps the rows of subjects and the columns of models.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeVar, cast

import numpy as np

from .._arrays.checks import Array
from .._arrays.messages import listed, quoted
from .._notes import note
from .._options import advice
from .columns import (
    FactorColumns,
    find_factors,
    label_columns,
    levels_of,
    main_label,
    model_columns,
    note_unused_groups,
    of_one_criterion,
)
from .grid import (
    FACTORS,
    CellGrid,
    Choices,
    Column,
    Doubt,
    Values,
    finite_rows,
    refuse_or_note,
    stacked,
    text_column,
)
from .names import (
    are_placeholders,
    criterion_in,
    is_criterion_header,
    is_id_header,
    is_model_header,
    is_summary_label,
    look_like_models,
    look_like_subjects,
)
from .rows import subject_rows
from .text import NO_LABEL

_PASS_LONG = "pass {long=SUBJECT MODEL VALUE}"
# The most cells of the wide form for each row of a long table. A sparser one is no long table.
_MOST_CELLS_PER_ROW = 4

_Label = TypeVar("_Label", bound=Hashable)


class EvidenceTable(NamedTuple):
    """What was read. All lists but ``models`` have an entry for each row of ``values``."""

    models: list[str]
    subjects: list[str]  # empty where a row has no label
    places: list[str]  # what messages call each row
    values: Array  # (rows, models), on the scale that ``kind`` names
    kind: Values
    groups: list[str] | None = None
    conditions: list[str] | None = None
    factor: str = ""  # what messages call the column of groups or conditions
    covariate: Column | None = None

    def by_condition(self) -> tuple[list[str], list[str], Array]:
        """Return the subjects, the conditions, and values ``(subjects, conditions, models)``."""
        if not (self.conditions and all(self.subjects)):
            raise ValueError("conditions need a column that labels the subjects")
        subjects, conditions = _positions(self.subjects), _positions(self.conditions)
        if len(conditions) < 2 or len(subjects) == len(self.subjects):
            raise ValueError(
                f"no subject has rows for more than one of the conditions {listed(conditions)}"
            )
        values = np.full((len(subjects), len(conditions), len(self.models)), np.nan)
        seen = set()
        for subject, condition, row in zip(
            self.subjects, self.conditions, self.values, strict=True
        ):
            if (subject, condition) in seen:
                raise ValueError(
                    f"subject {quoted(subject)} has several rows for {quoted(condition)}"
                )
            seen.add((subject, condition))
            values[subjects[subject], conditions[condition]] = row
        return list(subjects), list(conditions), values


def _positions(labels: Iterable[_Label]) -> dict[_Label, int]:
    """Number the distinct labels in the order in which they first appear."""
    return {label: position for position, label in enumerate(dict.fromkeys(labels))}


def interpret(grid: CellGrid, choices: Choices) -> EvidenceTable:
    """Read a grid as evidence, whether it is wide, long or has a column for each subject."""
    covariate = _covariate_column(grid, choices)
    if covariate:
        grid = grid.without([covariate])
    filled = _filled_down(grid)
    factors = find_factors(filled, choices)
    if covariate and factors.condition:
        raise ValueError(
            f"a covariate is tested in one condition at a time, but {factors.condition} has several"
        )
    grid, filled = grid.without(factors.columns), filled.without(factors.columns)
    labels = label_columns(grid, choices)
    if long_columns := _long_columns(filled, labels, choices):
        return _read_long(filled, long_columns, choices, factors, covariate)

    label = main_label(labels)
    numeric = grid.without(labels).columns
    if choices.subjects_in == "columns":
        return _read_turned(grid, numeric, label, choices)
    has_subjects_in_rows = (
        choices.subjects_in or choices.model_columns or factors.columns or covariate
    )
    if not has_subjects_in_rows and _has_subjects_in_columns(numeric, label, choices):
        note("its columns were read as subjects, and its rows as models")
        return _read_turned(grid, numeric, label, choices)
    for column in labels:
        # A DataFrame's index, and a column that plainly names the subjects, need no note.
        names_subjects = column is label and column.is_text and column.labels_subjects
        if column.number > 0 and not (names_subjects or choices.model_columns):
            note(f"{column} was read as labels, not as a model")
    return _read_wide(grid, choices, factors, covariate)


def _filled_down(grid: CellGrid) -> CellGrid:
    """Repeat labels that a spreadsheet gives once for several rows, in a merged cell."""
    columns = list(grid.columns)
    for j, column in enumerate(columns[:3]):
        has_labels = column.is_text or (column.name and is_id_header(column.name))
        if has_labels and column.cells[0] and 2 * sum(map(bool, column.cells)) <= len(column.cells):
            cells = list(column.cells)
            for i in range(1, len(cells)):
                cells[i] = cells[i] or cells[i - 1]
            columns[j] = column._replace(cells=cells)
    return grid._replace(columns=columns)


def _covariate_column(grid: CellGrid, choices: Choices) -> Column | None:
    if choices.covariate_column is None:
        return None
    if choices.subjects_in == "columns":
        raise ValueError(advice("{covariate_column} needs a table with a row for each subject"))
    column = grid.find(choices.covariate_column, "covariate_column")
    taken = {
        *choices.model_columns,
        *choices.long_columns,
        choices.group_column,
        choices.condition_column,
    }
    if {column.name or "", str(column.number)} & taken:
        raise ValueError(f"{column} is the covariate, and cannot have another role too")
    return column


def covariate_cells(column: Column) -> list[float | str]:
    """Return a covariate's numbers, or else its labels. What is missing is NaN, or empty."""
    if column.is_text:
        return ["" if cell.lower() in NO_LABEL else cell for cell in column.cells]
    return list(column.numbers().tolist())


# Long tables


def _could_be_keys(subjects: Column, models: Column) -> bool:
    """Whether both columns repeat their labels, and most of their combinations have a row."""
    rows = len(models.cells)
    subject_count, model_count = len(set(subjects.cells)), len(set(models.cells))
    pair_count = len(set(zip(subjects.cells, models.cells, strict=True)))
    both_repeat = 1 < model_count < rows and subject_count < pair_count
    is_dense = subject_count * model_count <= _MOST_CELLS_PER_ROW * rows
    return both_repeat and is_dense and _MOST_CELLS_PER_ROW * pair_count >= rows


def _value_column(numeric: list[Column], grid: CellGrid, choices: Choices) -> Column:
    """Return the column of a long table that holds the evidence."""
    if choices.value_column:
        return grid.find(choices.value_column, "value_column")
    criteria = [column for column in numeric if criterion_in(column.name or "")]
    wanted = [column for column in criteria if criterion_in(column.name or "") == choices.values]
    for candidates in wanted, numeric, criteria:
        if len(candidates) == 1:
            return candidates[0]
    raise Doubt(
        "it has a row for each subject and model, and values in "
        + listed(column.name or column.number for column in numeric),
        "pick one with {value_column}",
    )


def _long_columns(grid: CellGrid, labels: list[Column], choices: Choices) -> list[Column]:
    """Return the columns of subject, model and value, or none if the table is not long."""
    if choices.long_columns:
        return [grid.find(choice, "long") for choice in choices.long_columns]
    if choices.model_columns or choices.subjects_in:
        return []
    # The labels are taken anew from this grid, in which merged cells are filled.
    label_numbers = {column.number for column in labels}
    labels = [column for column in grid.columns if column.number in label_numbers]
    of_models = [column for column in grid.columns if is_model_header(column.name or "")]
    numeric = grid.without(labels + of_models).columns
    holds_one_model = len(numeric) == 1 or all(
        is_criterion_header(column.name or "") for column in numeric
    )
    if holds_one_model and not of_models:
        of_models = [column for column in labels if column.is_text]
    pairs = [
        (subjects, models)
        for models in of_models[:9]
        for subjects in labels[:9]
        if subjects is not models and _could_be_keys(subjects, models)
    ]
    pairs = [(subjects, models) for subjects, models in pairs if subjects.labels_subjects] or pairs
    if len(pairs) > 1:
        raise Doubt("it seems to have a row for each subject and model", _PASS_LONG)
    if pairs:
        return [*pairs[0], _value_column(numeric, grid, choices)]
    if choices.value_column:
        raise Doubt("no columns of subjects and of models were found", _PASS_LONG)
    return []


def _require_one_group_each(subjects: Column, groups: Column, models: Column) -> None:
    """Refuse a label in two groups, unless it has more rows than one person could have."""
    rows_in_group = Counter(zip(subjects.cells, groups.cells, strict=True))
    rows_in_all = Counter(subjects.cells)
    model_count = len(set(models.cells))
    for (subject, group), count in rows_in_group.items():
        if count < rows_in_all[subject] <= model_count:
            raise ValueError(
                f"subject {quoted(subject)} has {quoted(group)} in {groups} on only some rows"
            )


def _widened(keys: list[Column], models: Column, value: Column) -> CellGrid:
    """Give a long table a row for each distinct key, and a column for each model.

    ``keys`` are the subjects and any factor. They become the first columns, numbered 0 and -1.
    """
    row_keys = list(zip(*(column.cells for column in keys), strict=True))
    pairs = list(zip(row_keys, models.cells, strict=True))
    (key, model), count = Counter(pairs).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"subject {quoted(key[0])} has {count} rows for model {quoted(model)}; expected "
            "one, so sum its sessions"
            + advice(" or name their {condition_column}")
            + advice("; if they are different people, name their {group_column}")
        )
    rows, columns = _positions(row_keys), _positions(models.cells)
    if len(rows) * len(columns) > _MOST_CELLS_PER_ROW * len(pairs):
        raise ValueError(f"most pairs of {keys[0]} and {models} have no row")
    table = np.full((len(columns), len(rows)), np.nan)
    for (key, model), number in zip(pairs, value.numbers(), strict=True):
        table[columns[model], rows[key]] = number
    labels = [text_column(-j, "", [key[j] for key in rows]) for j in range(len(keys))]
    blank = [""] * len(rows)
    numeric = [Column(j + 1, model, blank, table[j]) for model, j in columns.items()]
    return CellGrid(labels + numeric, [f"subject {quoted(key[0])}" for key in rows])


def _widened_covariate(column: Column, keys: list[Column]) -> Column:
    """Keep one cell for each row of the wide form. A subject may state it on one row only."""
    cells = covariate_cells(column)
    is_stated = [cell == cell and cell != "" for cell in cells]  # NaN does not equal itself
    row_of: dict[tuple[str, ...], int] = {}
    for row, key in enumerate(zip(*(key.cells for key in keys), strict=True)):
        earlier = row_of.setdefault(key, row)
        if not is_stated[earlier]:
            row_of[key] = row
        elif is_stated[row] and cells[row] != cells[earlier]:
            both = f"{quoted(column.cells[earlier])} and {quoted(column.cells[row])}"
            raise ValueError(f"subject {quoted(key[0])} has both {both} in {column}")
    return column.at(list(row_of.values()))


def _read_long(
    grid: CellGrid,
    long_columns: list[Column],
    choices: Choices,
    factors: FactorColumns,
    covariate: Column | None,
) -> EvidenceTable:
    subjects, models, value = long_columns
    if not choices.long_columns:
        note(f"it was read as a long table: {subjects} by {models}, values in {value}")
    note_unused_groups(grid, long_columns, choices)
    if factors.group:
        _require_one_group_each(subjects, factors.group, models)
    keys = [subjects, *factors.columns]
    wide = _widened(keys, models, value)
    if covariate:
        covariate = _widened_covariate(covariate, keys)
    if factors.columns:
        # It keeps its own name, for messages.
        factor = factors.columns[0]._replace(number=-1, cells=wide.columns[1].cells)
        factors = FactorColumns(group=factor) if factors.group else FactorColumns(condition=factor)
        wide = wide.without([factor])
    picked = choices.model_columns or list(dict.fromkeys(models.cells))
    choices = choices._replace(id_columns=(), model_columns=picked, subjects_in=None)
    return _read_wide(wide, choices, factors, covariate, value_name=value.name or "")


# Tables with a column for each subject


def _robust_spread(values: Array) -> float:
    """Return a standard deviation that a few outliers do not move."""
    return float(1.48 * np.median(np.abs(values - np.median(values))))


def row_over_column_spread(values: Array) -> float:
    """Return how much more the rows differ than the columns do.

    It is large if the rows are subjects, who usually differ far more than one subject's models.
    """
    values = finite_rows(values)
    if min(values.shape) < 2:
        return 1.0
    of_rows = _robust_spread(np.median(values, axis=1))
    of_columns = _robust_spread(np.median(values, axis=0))
    within_rows = values - np.median(values, axis=1, keepdims=True)
    noise = _robust_spread(within_rows - np.median(within_rows, axis=0)) + 1e-300
    return (of_rows + noise) / (of_columns + noise)


def _has_subjects_in_columns(numeric: list[Column], label: Column | None, choices: Choices) -> bool:
    """Whether labels and values both show that each column is a subject, and each row a model."""
    across = [column.name or "" for column in numeric]
    down = label.cells if label else ()
    corner = (label.name or "") if label else ""
    if look_like_subjects(down) or look_like_models(across) or len(numeric) < 2:
        return False
    rows, columns = len(numeric[0].values), len(numeric)
    are_unnamed = are_placeholders(across)
    rows_are_models = is_model_header(corner) or look_like_models(down, surely=True)
    is_stated = look_like_subjects(across, surely=True) or (
        rows_are_models and len(set(down)) == rows
    )
    is_hinted = look_like_subjects(across) or (
        look_like_models(down) and (are_unnamed or columns > 9)
    )
    # Subjects are usually more than models, and differ far more.
    is_wide = columns > rows
    spread = row_over_column_spread(stacked(numeric))
    is_far_wider = columns > 2 * rows and spread < 2
    if (is_stated and (is_wide or spread < 0.5)) or (is_hinted and is_far_wider):
        return True
    if is_stated or (is_wide and is_hinted) or (columns >= 2 * rows and spread < 0.5):
        cause = "its columns look like subjects, by their names or their values"
        refuse_or_note(cause, "pass {subjects_in=rows}, or {subjects_in=columns}", choices)
    elif is_hinted or (are_unnamed and is_wide and spread < 2):
        note("its rows were read as subjects" + advice("; see {subjects_in}"))
    return False


def _read_turned(
    grid: CellGrid, numeric: list[Column], label: Column | None, choices: Choices
) -> EvidenceTable:
    # The options that pick columns have picked subjects, and say nothing of the turned table.
    subjects = [grid.find(choice, "columns") for choice in choices.model_columns] or numeric
    id_columns = ["none"] if "none" in choices.id_columns else []
    choices = choices._replace(id_columns=id_columns, model_columns=(), subjects_in="columns")
    table = np.array([column.numbers() for column in subjects])
    blank = [""] * len(subjects)
    columns = [text_column(0, "", [column.name or "" for column in subjects])]
    for i in range(len(grid.places)):
        name = label.cells[i] if label and label.is_text else None
        columns.append(Column(i + 1, name, blank, table[:, i]))
    turned = CellGrid(columns, [str(column) for column in subjects])
    return _read_wide(turned, choices, FactorColumns(), covariate=None)


# Tables with a row for each subject


def _require_distinct_subjects(
    labels: list[Column], factors: list[Column], rows: list[int], places: list[str]
) -> None:
    """Refuse a subject on several rows of the same level of the ``factors``."""
    # Row numbers do not count as labels, since they repeat where tables were joined.
    keys = [label for label in labels if label.labels_subjects]
    keys = keys or [label for label in labels if label.name == "" and label.is_text]
    if not keys:
        return
    first_row: dict[tuple[str, ...], int] = {}
    for i in rows:
        key = tuple(column.cells[i] for column in keys + factors)
        if first_row.setdefault(key, i) == i or not any(key):
            continue
        cause = (
            f"subject {quoted(key[0])} has several rows, {places[first_row[key]]} and {places[i]}"
        )
        if factors:
            raise Doubt(
                cause, "keep one, as only one column of groups or conditions is compared at a time"
            )
        raise Doubt(
            cause,
            "pass {condition_column} if they are its conditions, {group_column} or {all_rows} if "
            "they are different people, or {long=SUBJECT MODEL VALUE} if there is a row for each "
            "model",
        )


def _kind_of_values(names: list[str], values: Array, given: Values | None) -> Values:
    """Return the kind that was given, or that all names state. Note values that contradict it."""
    kinds = {criterion_in(name) for name in names}
    stated = cast(Values | None, kinds.pop()) if len(kinds) == 1 else None
    are_positive = not (values <= 0).any()
    are_negative = not (values >= 0).any()
    if given is None and stated and stated != "lme":
        if FACTORS[stated] < 0 and not are_positive:
            raise Doubt(f"its columns are named as {stated}", "say what they hold with {values}")
        note(f"its columns are named as {stated}, and read so" + advice("; see {values}"))
        return stated
    if given is None and are_positive:
        note(
            "all values are positive"
            + advice("; if they are NLL, BIC or AIC, say so with {values}")
        )
    elif given and FACTORS[given] < 0 and are_negative:
        remedy = "; if they are log evidences or log-likelihoods, where higher is better, "
        remedy += "{values=" + given + "} names the worst model: pass {values=lme}"
        note("all values are negative" + advice(remedy))
    elif given and stated and FACTORS[stated] != FACTORS[given]:
        remedy = advice("; if they are, pass {values}", values=stated)
        note(f"its columns are named as {stated}, but were read as {given}" + remedy)
    return given or "lme"


def _candidate_models(grid: CellGrid, labels: list[Column], choices: Choices) -> list[Column]:
    """Return the columns that the user names, or else all that may be models. All hold numbers."""
    models = [grid.find(choice, "columns") for choice in dict.fromkeys(choices.model_columns)]
    models = models or of_one_criterion(grid.without(labels).columns, choices)
    for column in models:
        if column.problem:
            remedy = "mend the cell, leave out its line with {skip_line}, or name the other models"
            raise Doubt(column.problem, remedy + " with {columns}")
        column.numbers()  # refuses text
    return models


def _read_wide(
    grid: CellGrid,
    choices: Choices,
    factors: FactorColumns,
    covariate: Column | None,
    value_name: str | None = None,
) -> EvidenceTable:
    """Read a table with a row for each subject. If it was long, ``value_name`` named its values."""
    labels = label_columns(grid, choices)
    models = _candidate_models(grid, labels, choices)
    label = main_label(labels)
    subjects = list(label.cells) if label else [""] * len(grid.places)

    rows = list(range(len(grid.places)))
    if models and not choices.all_rows:
        # A summary's word may stand in any column of labels, as in a DataFrame's index.
        texts = zip(subjects, *(column.cells for column in labels if column.is_text), strict=True)
        row_labels = [next(filter(is_summary_label, cells), cells[0]) for cells in texts]
        rows = subject_rows(stacked(models), row_labels, grid.places, choices)
    if not (choices.all_rows or choices.is_trusted or choices.is_simulated):
        # Groups may each number their subjects from 1, but only those that the user names.
        within = factors.columns if choices.group_column or factors.condition else []
        _require_distinct_subjects(labels, within, rows, grid.places)
    if not rows:
        raise Doubt("no row is a subject's", "pass {all_rows} if they all are")
    if len(rows) < len(subjects):
        models = [column.at(rows) for column in models]
        subjects = [subjects[i] for i in rows]

    if models and not choices.model_columns and "none" not in choices.id_columns:
        likely_kind = cast(Values, choices.values or criterion_in(models[0].name or "") or "lme")
        models = model_columns(models, grid.places, choices, 1 if FACTORS[likely_kind] > 0 else -1)
    if len(models) < 2:
        cause = f"it has {len(models)} columns of evidence; expected one each for 2 or more models"
        raise ValueError(cause + advice(", or {long=SUBJECT MODEL VALUE} if a row is one model's"))
    names = [column.name or f"model{j}" for j, column in enumerate(models, 1)]
    values = np.ascontiguousarray(stacked(models))
    kind = _kind_of_values(names if value_name is None else [value_name], values, choices.values)

    groups, conditions = (
        levels_of(factor, rows, grid.places, choices) if factor else None for factor in factors
    )
    if groups and not choices.is_simulated:
        people = set(zip(subjects, groups, strict=True))
        if len(people) > len(set(subjects)) > 1:
            note(
                "subjects of one label in several groups were taken for different people"
                + advice("; if they are the same, use {condition_column}")
            )
    return EvidenceTable(
        models=names,
        subjects=subjects,
        places=[grid.places[i] for i in rows],
        values=values,
        kind=kind,
        groups=groups,
        conditions=conditions,
        factor="".join(map(str, factors.columns)),
        covariate=covariate.at(rows) if covariate else None,
    )
