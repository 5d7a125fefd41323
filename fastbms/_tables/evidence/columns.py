"""Tell the columns of models from labels, covariates and columns derived from the models."""

import numpy as np

from ..._arrays.checks import Array
from ..grid import Column, Doubt, Grid, stacked
from ..values import Comparison, compare, finite_rows, is_difference, is_whole, summary_of
from ..words import names_count, names_covariate, names_labels, names_summary
from .choices import Choices
from .factors import is_factor

# With more columns than this, one of them hardly moves the others' median.
_FEW = 12
_CERTAIN = 1e-7
_CODES = 0, 999, 9999, 99999, 999999
_SHORT_CODES = 1, 9, 99  # these count only with the wrong sign


class ColumnDoubt(Doubt):
    """One column may or may not be a model's."""


def _doubt(column: Column, cause: str) -> ColumnDoubt:
    remedy = "pass {id_column} to leave it out, or {id_column=none} to keep it, "
    remedy += "or name the models with {columns}"
    if is_factor(column):
        remedy += "; for groups, see {group_column}"
    return ColumnDoubt(f"{column} {cause}", remedy, id_column=column.number)


def _counts_rows(column: Column) -> bool:
    values = column.values[~np.isnan(column.values)]
    counting = np.arange(len(values)) + values[:1]
    return len(values) > 1 and values[0] in (0, 1) and np.array_equal(values, counting)


def label_columns(grid: Grid, choices: Choices) -> list[Column]:
    """The columns that plainly hold no evidence: text, row numbers, and those named so."""
    named_ids = [choice for choice in choices.id_columns if choice != "none"]
    given = {grid.find(choice, "id_column").number for choice in named_ids}
    chosen = {grid.find(choice, "columns").number for choice in choices.model_columns}
    guessing, labels = "none" not in choices.id_columns, []
    for column in grid.columns:
        if column.number in chosen:
            continue
        named = column.name is not None and names_labels(column.name)
        named &= guessing or not column.name
        if named and not (chosen or column.number in given or is_whole(column.values)):
            if column.name:
                raise _doubt(column, "holds fractions, but is named like labels")
            raise _doubt(column, "holds fractions, but has no name in the header")
        if column.number in given or column.is_text or named or (guessing and _counts_rows(column)):
            labels.append(column)
    return labels


def _level_and_gap(others: Array) -> tuple[Array, float]:
    """Each row's typical value, and how far the columns typically lie from their nearest."""
    level = np.median(others, axis=1)
    if others.shape[1] < 2:
        return level, 0.0
    if others.shape[1] > _FEW:
        return level, float(np.median(np.abs(others - level[:, None])))
    gaps = np.median(np.abs(others[:, :, None] - others[:, None, :]), axis=0)
    np.fill_diagonal(gaps, np.inf)
    gap = float(np.median(gaps.min(axis=1)))
    close = gaps.min(axis=1) <= gap  # so that two strays cannot vouch for each other
    return np.median(others[:, close], axis=1), gap


def _off_scale(values: Array, found: Comparison, *, lower_wins: bool, alone: bool) -> bool:
    """A model that wins by far still follows the others, and a chance model does not win."""
    wins = found.below if lower_wins else 1 - found.below
    if found.follows:
        return False
    if not values.any():  # the baseline of differences, unless it wins by far throughout
        return not alone and wins == 1 and found.far and found.size == 0
    if values.min() == values.max():
        return found.far and not alone and (found.size < 0.25 or (wins == 1 and found.size != 1))
    larger = found.size > 2.5 and ((is_whole(values) and not found.related) or wins > 0.5)
    if found.far and (found.size < 0.2 or larger):
        return not alone or found.size < 0.1
    if found.variation > 2 and wins > 0.8:  # a good model beside some that are near chance
        return False
    if is_whole(values) and found.far and found.size < 0.5:
        return not alone
    return found.ignores and (wins >= 0.7 or (is_whole(values) and wins >= 0.3))


def _is_covariate(column: Column, values: Array, found: Comparison, *, among_whole: bool) -> bool:
    """Whether its name says that it is no model, and its values agree."""
    name, whole = column.name or "", is_whole(values)
    if names_count(name) and whole and values.min() >= 0:
        return len(name) > 1 or not (found.follows and among_whole)
    if not names_covariate(name) or found.follows:
        return False
    counts = whole and not among_whole and values.min() >= 0 and values.any()
    return bool(counts or (found.far and found.size < (0.5 if whole else 0.2)))


def _derived(columns: list[Column], values: Array, notes: list[str]) -> list[Column]:
    """Drop differences, and the last or first columns while they sum up those beside them."""
    for j, column in enumerate(columns if 2 < len(columns) <= _FEW else []):
        if is_difference(values[:, j], others := np.delete(values, j, axis=1)):
            notes.append(f"{column} is the difference of two other columns, not a model")
            return _derived(columns[:j] + columns[j + 1 :], others, notes)
    for order in np.arange(len(columns)), np.arange(len(columns))[::-1]:
        for start in range(max(2, len(order) - 4), len(order)):
            column = columns[order[start]]
            found = summary_of(values[:, order[start]], values[:, order[:start]].T)
            if not found or found.chance >= _CERTAIN or len(values) < 4:
                continue
            if found.name == "sum" and len(order) == 3:  # either of the others may be a difference
                continue
            notes.append(f"{column} is the {found.name} of other columns, not a model")
            rest = [other for other in columns if other is not column]
            return _derived(rest, np.delete(values, order[start], axis=1), notes)
    return columns


def _judge(
    column: Column, values: Array, found: Comparison, *, whole: bool, lower_wins: bool
) -> None:
    """Refuse whole numbers that could be labels, and values that do not suit their name."""
    wins = found.below if lower_wins else 1 - found.below
    at_chance = values.min() == values.max() and wins < 0.5
    if is_whole(values) and values.min() >= 0 and values.any() and not at_chance:
        enough = len(values) > (3 if found.far else 6)
        rising = enough and not found.follows and (np.diff(values) > 0).all()
        if rising or not (whole or (found.follows and not found.far)):
            raise _doubt(column, "holds whole numbers that could be labels or a model's evidence")
    if names_summary(column.name or ""):
        raise _doubt(column, "is named like a summary")
    if names_covariate(column.name or "") and found.ignores:
        raise _doubt(column, "does not follow the other models from subject to subject")


def _require_no_codes(columns: list[Column], places: list[str], *, lower_wins: bool) -> None:
    """A failed fit that was saved as 0 or -999 would be that subject's best."""
    values = stacked(columns) * (-1 if lower_wins else 1)
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    ordered = np.sort(values[rows], axis=1)
    best, second, usual = ordered[:, -1], ordered[:, -2], np.median(np.ptp(ordered, axis=1))
    coded = np.isin(np.abs(best), _CODES) | (np.isin(best, _SHORT_CODES) & (second < 0))
    coded &= best - second > max(10 * usual, 20)
    for row in rows[coded][:1]:
        column = columns[int(values[row].argmax())]
        raise Doubt(
            f"{places[row]}, {column}: {column.values[row]:g} looks like a code for a failed fit",
            "empty that cell and pass {nan_policy=omit}, or keep it by naming {columns}",
        )


def _typical_rows(columns: list[Column]) -> Array:
    """Without the rows in which a fit went astray, which would hide how columns relate."""
    values = finite_rows(stacked(columns))
    ranges = np.ptp(values, axis=1)
    return values[ranges <= 10 * np.median(ranges) + 20]


def model_columns(
    candidates: list[Column], places: list[str], notes: list[str], *, lower_wins: bool
) -> list[Column]:
    """The candidates that hold evidence."""
    usable = [column for column in candidates if np.isfinite(column.values).any()]
    values = finite_rows(stacked(usable)) if len(usable) > 1 else np.zeros((0, 0))
    if len(values) < 2:
        return candidates
    kept = _derived(usable, values, notes)
    _require_no_codes(kept, places, lower_wins=lower_wins)
    values = _typical_rows(kept)
    whole = (values == np.round(values)).all(axis=0)
    # With a zero in each row, the values are differences from the row's best or a baseline.
    relative = (values == 0).any(axis=1).all() and not (values == 0).all(axis=0).any()
    everyone = _level_and_gap(values) if len(kept) > _FEW else None
    among_whole = np.count_nonzero(~whole) - ~whole == 0
    findings = [
        compare(values[:, j], *(everyone or _level_and_gap(np.delete(values, j, axis=1))))
        for j in range(len(kept))
    ]
    judged = list(zip(kept, values.T, findings, among_whole.tolist(), strict=True))
    covariates = set()
    for column, numbers, found, others_whole in judged:
        if _is_covariate(column, numbers, found, among_whole=others_whole):
            covariates.add(column.number)
            notes.append(f"{column} was left out, as neither its name nor its values are a model's")
    left_out = {column.number for column in usable} - {column.number for column in kept}
    rest = [column for column in candidates if column.number not in left_out | covariates]
    if covariates:
        return model_columns(rest, places, notes, lower_wins=lower_wins)
    # The smallest come first: where two columns are apart, that one is likelier to be a stray.
    judged.sort(key=lambda row: np.abs(row[1]).max())
    for column, numbers, found, others_whole in judged:
        _judge(column, numbers, found, whole=others_whole, lower_wins=lower_wins)
        if not relative and _off_scale(numbers, found, lower_wins=lower_wins, alone=len(kept) == 2):
            raise _doubt(column, "does not lie on one scale with the other models")
    return rest
