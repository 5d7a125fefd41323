"""Find the evidence in a DataFrame, by the same rules as in a file.

The DataFrame becomes a grid of texts and numbers. What is read from that gets the frame's own
labels back, and the notes become one warning. pandas is never imported.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import choice, floats
from .._arrays.labels import Frame, Index, is_frame
from .._arrays.messages import warn
from .._notes import gathered, note
from .._options import Option, as_keyword, spelled
from .evidence import EvidenceTable, covariate_cells, interpret, row_over_column_spread
from .grid import FACTORS, CellGrid, Choices, Column, Doubt, text_column
from .names import (
    are_placeholders,
    is_id_header,
    is_model_header,
    look_like_models,
    look_like_subjects,
)

# How pandas prints what is missing.
_MISSING = "nan", "None", "<NA>", "NaT"
_REMEDY = (
    "give it one row for each subject and one column for each model, with any labels in its "
    "index. If it has that form already, pass its .to_numpy(), which is taken as it is"
)


class LabelledEvidence(NamedTuple):
    """Evidence as an array, and the labels that came with it, if any."""

    values: ArrayLike
    models: Sequence[Hashable] = ()
    subjects: Sequence[Hashable] = ()
    groups: Sequence[Hashable] = ()
    covariate: Sequence[float | str] = ()


def _texts(labels: Iterable[object]) -> list[str]:
    return [
        " ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels
    ]


def _cells(values: Iterable[object]) -> list[str]:
    """Return values as the cells of a file, in which what is missing is empty."""
    pairs = zip(values, _texts(values), strict=True)
    return [
        "" if text in _MISSING and not isinstance(value, str) else text for value, text in pairs
    ]


def _column(number: int, name: str, series: ArrayLike) -> Column:
    values = np.asarray(series, object)
    cells = _cells(values)
    try:
        return Column(number, name, cells, floats(series, name))
    except TypeError:
        column = text_column(number, name, cells)
    if any(isinstance(value, float) and not np.isnan(value) for value in values):
        return column._replace(is_text=False, problem=f"column {name!r} mixes numbers with text")
    return column


def _levels(index: Index) -> list[Index]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _grid_of(frame: Frame) -> CellGrid:
    """Make a grid whose first columns, numbered up to 0, are the levels of the index."""
    levels = _levels(frame.index)
    columns = [
        text_column(number, str(level.name or ""), _cells(level))
        for number, level in enumerate(levels, 1 - len(levels))
    ]
    columns += [
        _column(j + 1, name, frame.iloc[:, j]) for j, name in enumerate(_texts(frame.columns))
    ]
    return CellGrid(columns, [f"row {label!r}" for label in _texts(frame.index)])


def _originals(texts: Sequence[str], sources: Sequence[Iterable[Hashable]]) -> list[Hashable]:
    """Return the labels among the ``sources``, such as numbers, that these texts were made from."""
    label_of: dict[str, Hashable] = {}
    for labels in sources:
        label_of.update(zip(_texts(labels), labels, strict=True))
    return [label_of.get(text, text) for text in texts]


def _as_argument(option: Option) -> str | None:
    """Spell ``values``, the only one of a file's options that a DataFrame has too."""
    return as_keyword(option) if option.name == "values" else None


def _interpreted(frame: Frame, choices: Choices, *, pooled: bool, repeated: bool) -> EvidenceTable:
    """Read a DataFrame, with one warning for all that was assumed."""
    grid = _grid_of(frame)
    if are_placeholders(_texts(frame.columns)) and are_placeholders(_texts(frame.index)):
        choices = choices._replace(subjects_in="rows")  # as for an array
    with gathered() as notes:
        try:
            table = interpret(grid, choices._replace(is_trusted=True))
        except Doubt as doubt:
            raise ValueError(f"in the DataFrame lme, {doubt.cause}; {_REMEDY}") from None
        if table.groups and pooled:
            note("its groups were pooled (between_groups compares them)")
        # A resampled row, or a joined table's numbering, repeats no subject.
        rows = set(zip(table.subjects, map(bytes, table.values), strict=True))
        has_repeats = len(rows) > len(set(table.subjects)) and not are_placeholders(table.subjects)
        if (has_repeats or table.conditions) and not repeated:
            note("a subject's several rows count as several subjects (see between_conditions)")
    if notes:
        texts = [spelled(raised.text, _as_argument) for raised in notes]
        warn(f"in the DataFrame lme, {'; '.join(texts)}", UserWarning)
    return table


def labelled_evidence(
    lme: ArrayLike, choices: Choices, *, pooled: bool = True, repeated: bool = False
) -> LabelledEvidence:
    """Return the evidence and labels in a DataFrame. Anything else is returned as it is.

    ``pooled`` says that the caller ignores groups, and ``repeated`` asks for an axis of conditions.
    """
    if repeated and isinstance(lme, list | tuple) and any(map(is_frame, lme)):
        raise TypeError(
            "a list of DataFrames does not say whether each is a subject or a condition; pass "
            'pd.concat({"pre": first, "post": second}, names=["condition"])'
        )
    choice(choices.values, "values", FACTORS)
    if isinstance(lme, np.ndarray) or not is_frame(lme):
        return LabelledEvidence(lme)
    if min(lme.shape) < 1 or lme.shape[1] + lme.index.nlevels < 3:
        return LabelledEvidence(lme, list(lme.columns), list(lme.index))
    table = _interpreted(lme, choices, pooled=pooled, repeated=repeated)
    subjects, values = table.subjects, table.values
    if repeated:
        if not table.conditions:
            raise ValueError(
                "the DataFrame lme needs a row for each subject and condition, with both as "
                "columns or levels of its index, named like subject and condition"
            )
        subjects, _, values = table.by_condition()
    groups: Sequence[Hashable] = table.groups or ()
    names = _texts(lme.columns)
    if choices.group_column in names:
        given = np.asarray(lme.iloc[:, names.index(choices.group_column)]).tolist()
        groups = _originals(table.groups or (), [given])
    return LabelledEvidence(
        values,
        models=_originals(table.models, [lme.columns]),
        subjects=_originals(subjects, _levels(lme.index)),
        groups=groups,
        covariate=covariate_cells(table.covariate) if table.covariate else (),
    )


def warn_if_subjects_first(lme: ArrayLike) -> None:
    """Warn of a DataFrame with a row for each subject, where a function wants models first."""
    if not is_frame(lme):
        return
    down, across = _texts(lme.index), _texts(lme.columns)
    corner = str(lme.index.name or "rows of the frame")  # an empty name would count as an ID's
    if look_like_models(down) or is_model_header(corner) or look_like_subjects(across):
        return
    labels_show_it = look_like_subjects(down) or is_id_header(corner) or look_like_models(across)
    if are_placeholders(down) != are_placeholders(across):
        is_likely = are_placeholders(down)
    else:
        is_likely = len(down) > len(across) or row_over_column_spread(floats(lme, "lme")) > 3
    if labels_show_it or is_likely:
        warn(
            "this function compares the rows of lme, but the DataFrame seems to have a row for "
            "each subject and a column for each model; pass lme.T, or lme.to_numpy() if its "
            "rows are models",
            UserWarning,
        )
