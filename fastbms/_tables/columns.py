"""Find what each column of a table of evidence holds.

It may hold labels (`label_columns`), groups or conditions (`find_factors`), or a model's evidence.
Of the last kind, `of_one_criterion` keeps one score for each model, and `model_columns` leaves out
covariates and what was computed from other columns, such as a difference.
"""

from collections import Counter
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from .._arrays.checks import Array
from .._arrays.messages import listed, quoted
from .._notes import note
from .._options import advice
from .grid import (
    CellGrid,
    Choices,
    Column,
    Doubt,
    finite_rows,
    is_whole,
    refuse_or_note,
    rounding_error,
    stacked,
)
from .names import (
    are_placeholders,
    criterion_in,
    is_condition_header,
    is_count_header,
    is_difference_header,
    is_group_header,
    is_id_header,
    is_mean_label,
    is_trait_header,
    may_be_covariate_header,
    may_be_summary_label,
    stem_of,
    words_of,
)
from .rows import NO_COINCIDENCE, matching_summary
from .text import NO_LABEL

# Only this many columns at either side of a table are checked for being no model.
_EDGE = 24
_LARGEST_GROUP_CODE = 12
# What people save for a fit that failed. The short ones count only with the wrong sign.
_FAILURE_CODES = 0, 999, 9999, 99999, 999999
_SHORT_FAILURE_CODES = 1, 9, 99


# Labels


def _counts_rows(column: Column) -> bool:
    values = column.values[~np.isnan(column.values)]
    if len(values) <= (3 if column.name else 1) or values[0] not in (0, 1):
        return False
    return np.array_equal(values, values[0] + np.arange(len(values)))


def _holds_subject_codes(column: Column, grid: CellGrid) -> bool:
    """Whether a column is named like subjects' labels, and holds whole numbers."""
    if column.name is None or not is_id_header(column.name):
        return False
    # A few fractions are allowed, since a row of means may stand below the codes.
    fractions = np.count_nonzero(np.abs(np.modf(column.values)[0]) > 0)
    if fractions > min(3, len(column.values) // 5):
        return False
    # A model may be called PID, but then another column lies near it.
    is_near = (np.allclose(other.values, column.values, rtol=0.2, atol=0) for other in grid.columns)
    return is_id_header(column.name, surely=True) or sum(is_near) < 2


def label_columns(grid: CellGrid, choices: Choices) -> list[Column]:
    """Return the columns that plainly hold no evidence: text, row numbers and subjects' codes."""
    ids = {grid.find(name, "id_column").number for name in choices.id_columns if name != "none"}
    models = {grid.find(name, "columns").number for name in choices.model_columns}
    may_guess = "none" not in choices.id_columns
    labels = []
    for column in grid.columns:
        if column.number in models:
            continue
        has_codes = _holds_subject_codes(column, grid) and (may_guess or not column.name)
        if (
            column.number in ids
            or column.is_text
            or has_codes
            or (may_guess and _counts_rows(column))
        ):
            labels.append(column)
    return labels


def main_label(labels: list[Column]) -> Column | None:
    """Return the column that tells the rows apart best. A mere row number comes last."""

    def rank(column: Column) -> tuple[bool, bool, int]:
        distinct = len(set(column.cells))
        is_varied_text = column.is_text and 2 * distinct > len(column.cells)
        return column.labels_subjects, is_varied_text, distinct

    return max(labels, key=rank, default=None)


# Groups and conditions


class FactorColumns(NamedTuple):
    """The column that puts subjects in groups, or the one that puts their rows in conditions."""

    group: Column | None = None
    condition: Column | None = None

    @property
    def columns(self) -> list[Column]:
        return [column for column in self if column]


def _is_factor(column: Column) -> bool:
    """Whether it has a few levels, each on several rows, as text or as small codes."""
    levels = len(set(column.cells) - {""})
    is_coded = is_whole(column.values) and not (np.abs(column.values) > _LARGEST_GROUP_CODE).any()
    return (column.is_text or is_coded) and 2 <= levels <= len(column.cells) / 2


def _varies_within_subjects(factor: Column, grid: CellGrid) -> bool:
    for column in grid.columns:
        if column.labels_subjects:
            pairs = {pair for pair in zip(column.cells, factor.cells, strict=True) if all(pair)}
            return len(pairs) > len({subject for subject, _ in pairs})
    return False


def find_factors(grid: CellGrid, choices: Choices) -> FactorColumns:
    """Return the factor that the user names, or else one whose own name says what it is."""
    if choices.group_column and choices.condition_column:
        raise ValueError("groups and conditions cannot be compared at once; name one column")
    if choices.group_column:
        return FactorColumns(group=grid.find(choices.group_column, "group_column"))
    if choices.condition_column:
        return FactorColumns(condition=grid.find(choices.condition_column, "condition_column"))
    settled = {*choices.id_columns, *choices.model_columns, *choices.long_columns}
    if "none" in settled or choices.all_rows:
        return FactorColumns()
    # Rounded differences from a baseline are small whole numbers too.
    numbers = [column.values for column in grid.columns if not column.is_text]
    is_relative = all(map(is_whole, numbers)) and np.equal(numbers, 0).any(axis=0).all()
    candidates = []
    for column in grid.columns:
        name = column.name or ""
        is_named = is_group_header(name) or is_condition_header(name)
        is_free = not settled & {name, str(column.number)}
        if is_named and is_free and _is_factor(column) and (column.is_text or not is_relative):
            candidates.append(column)
    for column in candidates:
        if is_condition_header(str(column.name)) and _varies_within_subjects(column, grid):
            return FactorColumns(condition=column)
    # A condition that each subject has only one of is a group, unless another is named so.
    candidates.sort(key=lambda column: not is_group_header(str(column.name)))
    between = [column for column in candidates if not _varies_within_subjects(column, grid)]
    return FactorColumns(group=between[0] if between else None)


def note_unused_groups(grid: CellGrid, used: list[Column], choices: Choices) -> None:
    """Say so if there are groups among the further columns of a long table, which are ignored."""
    settled = {*(str(column.number) for column in used), *choices.id_columns}
    for column in grid.columns:
        is_unused = not settled & {column.name, str(column.number)}
        if is_unused and is_group_header(column.name or "") and _is_factor(column):
            note(f"the groups of {column} were not compared" + advice("; see {group_column}"))


def levels_of(
    factor: Column, rows: list[int], places: list[str], choices: Choices
) -> list[str] | None:
    """Return these rows' labels in a factor, or None for faulty groups that nobody asked for."""
    unlabelled = [i for i in rows if factor.cells[i].lower() in NO_LABEL]
    problems = [f"{places[i]} has no label in {factor}" for i in unlabelled]
    levels = [normalize("NFC", factor.cells[i]) for i in rows]
    spellings: dict[str, str] = {}
    for level in dict.fromkeys(levels):
        earlier = spellings.setdefault(level.casefold(), level)
        if earlier != level:
            problems.append(f"{factor} has both {quoted(earlier)} and {quoted(level)}")
    if not problems:
        if alone := [level for level, count in Counter(levels).items() if count == 1]:
            note(f"in {factor}, only one subject has {listed(alone)}")
        return levels
    if choices.group_column or choices.condition_column or not is_group_header(str(factor.name)):
        raise Doubt(problems[0], "mend that, or leave the line out with {skip_line}")
    note(f"{problems[0]}, so groups were pooled and not compared")
    return None


# Models


def of_one_criterion(columns: list[Column], choices: Choices) -> list[Column]:
    """Keep one score of each model, where the names show several or show parameters beside it.

    ``rw_aic`` and ``rw_bic`` are two scores of one model, and ``rw_rate`` is its parameter.
    """
    kinds = [criterion_in(column.name or "") for column in columns]
    stems = [stem_of(column.name or "") for column in columns]
    scores = {(stem, kind) for stem, kind in zip(stems, kinds, strict=True) if kind}
    stated = sorted({kind for _, kind in scores})
    models = {stem for stem, _ in scores}
    model_words = {word for stem in models for word in stem}
    unscored = [stem for stem, kind in zip(stems, kinds, strict=True) if not kind]
    has_parameters = bool(unscored) and all(stem & model_words for stem in unscored)
    wanted: str | None = choices.values
    if len(stated) == 1 and len(models) > 1 and has_parameters:
        wanted = stated[0]
        sizes = np.abs(stacked(columns))
        is_score = np.array([bool(kind) for kind in kinds])
        # Models are named after evidence and likelihood too, so the values must show it as well.
        are_small = (sizes[:, is_score].min(axis=1) / 5 > sizes[:, ~is_score].T).all()
        if wanted == "lme" and not are_small:
            return columns
    elif len(scores) == len(models):
        return columns
    elif kinds.count(wanted) < 2:
        remedy = "pick one with {values}, or name the models with {columns}"
        refuse_or_note(f"it holds different kinds of value, {listed(stated)}", remedy, choices)
        return columns
    others = [column.name for column, kind in zip(columns, kinds, strict=True) if kind != wanted]
    note(f"only the columns named as {wanted} were read, and not {listed(others)}")
    return [column for column, kind in zip(columns, kinds, strict=True) if kind == wanted]


def _is_difference(column: Array, others: Array, *, is_expected: bool = False) -> bool:
    """Whether a column is one of the others less another, or half or twice that, in size.

    If its name makes a difference ``is_expected``, it may also be taken from each row's best or
    worst, and need not vary.
    """
    # Beside a baseline of zeros, all columns are differences, and nested penalties add up.
    if not 1 < others.shape[1] < 100 or (others == 0).any(axis=1).all():
        return False
    bases = np.c_[others, others.min(axis=1), others.max(axis=1)] if is_expected else others
    gaps = np.abs(others[:, :, None] - bases[:, None, :]).reshape(len(column), -1).T
    misfit = min(np.abs(factor * gaps - np.abs(column)).max(axis=1).min() for factor in (0.5, 1, 2))
    tolerance = 1.001 * rounding_error(column) + 4 * rounding_error(others)
    is_varied = np.abs(column).std() > 4 * tolerance or (misfit < 1e-9 and len(set(column)) > 5)
    return bool(misfit <= tolerance and (is_expected or is_varied))


def _is_unnamed(name: str, names: list[str]) -> bool:
    """Whether a name says nothing, in a table narrow enough to search for derived columns."""
    return len(names) <= _EDGE and are_placeholders([name])


def _holds_difference(j: int, names: list[str], values: Array) -> bool:
    """Whether column ``j`` is a difference by its values, and by its name or lack of one."""
    name, column = names[j], values[:, j]
    is_smallest = np.count_nonzero(np.abs(values).max(axis=0) <= 2 * np.abs(column).max()) == 1
    if not (is_difference_header(name, names) or (_is_unnamed(name, names) and is_smallest)):
        return False
    if _is_difference(column, np.delete(values, j, axis=1)):
        return True
    plain = [k for k, other in enumerate(names) if not is_difference_header(other, names)]
    stems = [stem_of(names[k]) for k in plain if k != j]
    is_paired = name[:1] == "Δ" or any(stem and stem < stem_of(name) for stem in stems)  # d_rw, rw
    return is_paired and _is_difference(column, values[:, plain], is_expected=True)


def _summary_in(j: int, names: list[str], values: Array) -> str | None:
    """Return the summary of other columns that both the name and the values of ``j`` show."""
    name, column = names[j], values[:, j]
    is_unnamed = _is_unnamed(name, names)
    is_extreme = bool({"best", "worst", "min", "max"} & set(words_of(name)))
    if not (is_unnamed or is_extreme or may_be_summary_label(name)):
        return None
    # A summary follows what it sums up, and maybe other summaries; or it comes first.
    before = [k for k in range(j) if not may_be_summary_label(names[k])]
    match = matching_summary(column, (values[:, :j] if j else values[:, 1:]).T)
    match = match or matching_summary(column, values[:, before].T)
    if not match:
        return None
    if match.name in ("minimum", "maximum"):
        # A full model's likelihood may be its best submodel's, so this needs a telling name.
        is_telling = is_extreme or (is_unnamed and not are_placeholders(names))
        return match.name if is_telling and j == len(names) - 1 and not match.is_copy else None
    name_agrees = (match.name == "mean") == any(map(is_mean_label, [*words_of(name), name]))
    return match.name if match.chance < NO_COINCIDENCE and (name_agrees or is_unnamed) else None


def _follows(column: Array, level: Array) -> bool:
    """Whether a column rises and falls with each subject's general level of evidence."""
    return bool(column.std() > 0.02 * level.std() > 0 and np.corrcoef(column, level)[0, 1] > 0.7)


def _is_out_of_step(column: Array, models: Array) -> bool:
    """Whether the models rise and fall together from subject to subject, and this does not."""
    level = np.median(models, axis=1)
    move_together = level.std() > 5 * np.abs(models - level[:, None]).mean() > 0
    return bool(len(column) > 7 and move_together and not _follows(column, level))


def _relative_size(j: int, is_model: Array, values: Array) -> float:
    """Return the greatest ratio of column ``j`` to the models' median, over the subjects.

    It is 1 if the column follows the models, or if their values are too small to give a scale.
    """
    level = np.median(values[:, is_model], axis=1)
    # A zero in each row is a baseline's, unless all else is large.
    sizes = np.abs(values[:, values.any(axis=0)])
    is_relative = (values == 0).any(axis=1).all() and (sizes < 100).any()
    has_scale = np.abs(level).min() > 1 and np.abs(np.median(level)) > 40 and not is_relative
    if not has_scale or _follows(values[:, j], level):
        return 1.0
    return float(np.max(values[:, j] / level))


def _holds_counts(column: Array, models: Array) -> bool:
    """Whether it holds whole numbers, from 0, where the models mostly hold fractions."""
    is_count = is_whole(column) and column.min() >= 0 and column.any()
    are_whole = np.isfinite(models) & (models == np.round(models))
    return bool(is_count and np.mean(are_whole) < 0.5)


def _is_covariate(name: str, column: Array, models: Array, size: float) -> bool:
    """Whether the values confirm a name that suggests a covariate.

    A model may have such a name too, and win by far or be a baseline of zeros. ``size`` is the
    column's `_relative_size`.
    """
    is_varied = len(column) > 3 and np.ptp(column) > 0
    if is_count_header(name) or (is_varied and _holds_counts(column, models)):
        return is_whole(column) and column.min() >= 0
    if is_whole(models) and not is_whole(column):
        return size < 0.5
    if is_trait_header(name) and column.any():
        return size < (0.5 if _is_out_of_step(column, models) or not is_varied else 0.03)
    return size < 0.03 and bool(column.any() or "clude" in name.lower())  # included, excluded


def _outer_columns(count: int) -> list[int]:
    return [j for j in range(count) if j < _EDGE or j >= count - _EDGE]


def _last_non_model(
    columns: list[Column], is_model: Array, values: Array
) -> tuple[int, str] | None:
    """Find the last column whose name and values both show that it is no model, and say why.

    ``is_model`` marks the columns whose names raise no suspicion of a covariate.
    """
    names = [column.name or "" for column in columns]
    for j in reversed(_outer_columns(len(names))):
        if len(values) > 3 and len(names) > 2:
            if _holds_difference(j, names, values):
                return j, "is the difference of other columns, not a model"
            if summary := _summary_in(j, names, values):
                return j, f"is the {summary} of other columns, not a model"
        if is_model.any() and not is_model[j]:
            size = _relative_size(j, is_model, values)
            if _is_covariate(names[j], values[:, j], values[:, is_model], size):
                return j, "was left out, as neither its name nor its values are a model's"
    return None


def _strong_doubt(column: Column, values: Array, models: Array, size: float) -> str | None:
    """Say why a column's values alone, or its name alone, are not a model's."""
    levels = len(set(values))
    is_key = column.number == 1 and is_whole(values) and values.min() > 0 and levels == len(values)
    if (levels > 2 and _holds_counts(values, models)) or (
        is_key and _is_out_of_step(values, models)
    ):
        return "holds whole numbers that could be labels"
    if size < (0.5 if levels == 1 or _is_out_of_step(values, models) else 0.1):
        return "does not lie on one scale with the other models"
    if column.name is not None and is_id_header(column.name, surely=True):
        return "holds fractions, but is named like labels"
    return None


def _remedy_for_column(choices: Choices) -> str:
    if choices.subjects_in == "columns":
        return "leave its line out with {skip_line}, or keep it with {id_column=none}"
    remedy = (
        "pass {id_column} to leave it out, or {id_column=none} to keep it, or name the models "
        "with {columns}; "
    )
    if choices.is_simulated:
        return remedy + "if a row is one model's, pass {long=SUBJECT MODEL VALUE}"
    return remedy + "for groups, see {group_column}"


def _doubt_failure_codes(
    columns: list[Column], places: list[str], choices: Choices, sign: int
) -> None:
    """Doubt a failed fit that was saved as 0 or -999, since it would be that subject's best."""
    values = stacked(columns) * sign
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    ordered = np.sort(values[rows], axis=1)
    best, second = ordered[:, -1], ordered[:, -2]
    is_code = np.isin(np.abs(best), _FAILURE_CODES)
    is_code |= np.isin(best, _SHORT_FAILURE_CODES) & (second < 0)
    is_far_ahead = best - second > max(10 * np.median(np.ptp(ordered, axis=1)), 20)
    has_baseline = (ordered == 0).any(axis=1).all()
    suspects = rows[is_code & is_far_ahead]
    if suspects.size and not has_baseline:
        row = suspects[0]
        column = columns[int(values[row].argmax())]
        cause = f"{column}: {column.values[row]:g} looks like a code for a failed fit"
        remedy = "empty that cell and pass {nan_policy=omit}, or keep it by naming {columns}"
        refuse_or_note(f"{places[row]}, {cause}", remedy, choices)


def model_columns(
    candidates: list[Column], places: list[str], choices: Choices, sign: int
) -> list[Column]:
    """Return the candidates that hold evidence. ``sign`` is 1 if higher is better, and else -1."""
    # A column without any value cannot be judged, and stays.
    columns = [column for column in candidates if np.isfinite(column.values).any()]
    if len(columns) < 2:
        return candidates
    values = finite_rows(stacked(columns))
    if len(values) < 2:
        return candidates
    is_model = np.array([not may_be_covariate_header(column.name or "") for column in columns])
    while found := _last_non_model(columns, is_model, values):
        j, reason = found
        dropped = columns.pop(j)
        note(f"{dropped} {reason}")
        candidates = [column for column in candidates if column is not dropped]
        is_model = np.delete(is_model, j)
        values = np.delete(values, j, axis=1)
    if len(columns) < 2:
        return candidates

    for j in _outer_columns(len(columns)):
        column = columns[j]
        is_other = np.arange(len(columns)) != j
        numbers, others = values[:, j], values[:, is_other]
        size = _relative_size(j, is_other, values)
        is_small = 0 < 3 * np.median(np.abs(numbers)) < np.median(np.abs(others))
        if cause := _strong_doubt(column, numbers, others, size):
            remedy = _remedy_for_column(choices)
            refuse_or_note(f"{column} {cause}", remedy, choices, id_column=column.number)
        elif size < 0.5 or (not is_model[j] and (is_small or size > 2)):
            note(f"{column} lies far from the others, but was kept as a model")
    _doubt_failure_codes(columns, places, choices, sign)
    return candidates
