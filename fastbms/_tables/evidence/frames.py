"""Evidence in a DataFrame, which is changed only where labels and values both show a need."""

from collections.abc import Hashable, Sequence
from itertools import chain
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays.checks import choice, floats
from ..._arrays.labels import Frame, Index, is_frame
from ..._arrays.messages import warn
from ..._options import Option, as_keyword, spelled
from ..grid import Column, Doubt, Grid
from ..values import row_over_column_spread
from ..words import look_like_models, look_like_subjects, names_labels, names_models, say_nothing
from .choices import FACTORS, Choices, Evidence
from .covariates import covariate_cells
from .factors import by_condition
from .interpret import interpret

_MISSING = "nan", "None", "<NA>", "NaT"
_REMEDY = (
    "give it one row for each subject and one column for each model, with any labels in its "
    "index. If it has that form already, pass its .to_numpy(), which is taken as it is"
)


def _texts(labels: object) -> list[str]:
    return [
        " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        for label in cast(list[object], labels)
    ]


def _cells(values: object) -> list[str]:
    """What is missing is empty, as in a file."""
    pairs = zip(cast(list[object], values), _texts(values), strict=True)
    return [
        "" if text in _MISSING and not isinstance(value, str) else text for value, text in pairs
    ]


def _column(number: int, name: str, cells: ArrayLike) -> Column:
    texts = _cells(np.asarray(cells, object))
    try:
        return Column(number, name, texts, floats(cells, name))
    except TypeError:
        problem = ""
        if any(isinstance(cell, float) and cell == cell for cell in np.asarray(cells, object)):
            problem = f"column {name!r} mixes numbers with text"
        return Column(number, name, texts, np.full(len(texts), np.nan), not problem, problem)


def grid_of(frame: Frame) -> Grid:
    """The levels of the index come first, numbered up to 0."""
    index, names = frame.index, _texts(frame.columns)
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    columns = [
        Column(at, str(level.name or ""), _cells(level), np.full(len(level), np.nan), is_text=True)
        for at, level in enumerate(levels, 1 - len(levels))
    ]
    columns += [_column(j + 1, name, frame.iloc[:, j]) for j, name in enumerate(names)]
    return Grid(columns, [f"row {label!r}" for label in _texts(index)])


class Labelled(NamedTuple):
    """Evidence as an array, and the labels that came with it, if any."""

    values: ArrayLike
    models: Sequence[Hashable] = ()
    subjects: Sequence[Hashable] = ()
    groups: Sequence[Hashable] = ()
    covariate: Sequence[float | str] = ()


def _originals(texts: Sequence[str], frame: Frame, axis: Index) -> list[Hashable]:
    """The frame's own labels, such as numbers, that these texts came from."""
    levels = [axis] if axis is frame.columns else map(axis.get_level_values, range(axis.nlevels))
    pairs = (zip(_texts(level), level, strict=True) for level in levels)
    labels = dict(chain(*pairs))
    return [labels.get(text, text) for text in texts]


def _as_argument(option: Option) -> str | None:
    """Of a file's options, a DataFrame has only this one."""
    return as_keyword(option) if option.name == "values" else None


def _interpreted(frame: Frame, choices: Choices, *, pooled: bool, repeated: bool) -> Evidence:
    """With a warning for all that was assumed."""
    grid, notes = grid_of(frame), list[str]()
    if say_nothing(_texts(frame.columns)) and say_nothing(_texts(frame.index)):
        choices = choices._replace(subjects_in="rows")  # as for an array
    try:
        found = interpret(grid, choices._replace(is_trusted=True), notes)
    except Doubt as doubt:
        raise ValueError(f"in the DataFrame lme, {doubt.cause}; {_REMEDY}") from None
    if found.groups and pooled:
        notes.append("its groups were pooled (between_groups compares them)")
    # A resampled row, or a joined table's numbering, repeats no subject.
    rows = set(zip(found.subjects, map(bytes, found.values), strict=True))
    is_repeated = len(rows) > len({*found.subjects}) and not say_nothing(found.subjects)
    if (is_repeated or found.conditions) and not repeated:
        notes.append("a subject's several rows count as several subjects (see between_conditions)")
    told = [spelled(note, _as_argument) for note in notes]
    if told:
        warn(f"in the DataFrame lme, {'; '.join(told)}", UserWarning)
    return found


def labelled_evidence(
    lme: ArrayLike, choices: Choices, *, pooled: bool = True, repeated: bool = False
) -> Labelled:
    """``lme`` as it is, unless it is a DataFrame. ``repeated`` asks for an axis of conditions."""
    if repeated and isinstance(lme, list | tuple) and any(map(is_frame, lme)):
        raise TypeError(
            "a list of DataFrames does not say whether each is a subject or a condition; pass "
            'pd.concat({"pre": first, "post": second}, names=["condition"])'
        )
    choice(choices.values, "values", FACTORS)
    if isinstance(lme, np.ndarray) or not is_frame(lme):
        return Labelled(lme)
    if min(lme.shape) < 1 or lme.shape[1] + lme.index.nlevels < 3:
        return Labelled(lme, list(lme.columns), list(lme.index))
    found = _interpreted(lme, choices, pooled=pooled, repeated=repeated)
    if repeated and not found.conditions:
        raise ValueError(
            "the DataFrame lme needs a row for each subject and condition, with both as columns or "
            "levels of its index, named like subject and condition"
        )
    subjects, _, values = by_condition(found) if repeated else (found.subjects, (), found.values)
    models = _originals(found.models, lme, lme.columns)
    groups: Sequence[Hashable] = found.groups or ()
    if choices.group_column in (names := _texts(lme.columns)):
        given = np.asarray(lme.iloc[:, names.index(choices.group_column)]).tolist()
        original = dict(zip(_texts(given), given, strict=True))
        groups = [original.get(str(text), text) for text in groups]
    covariate = covariate_cells(found.covariate) if found.covariate else ()
    return Labelled(values, models, _originals(subjects, lme, lme.index), groups, covariate)


def warn_if_subjects_first(lme: ArrayLike) -> None:
    """Functions of one subject want models first, which is not how tables are kept."""
    if not is_frame(lme):
        return
    down, across = _texts(lme.index), _texts(lme.columns)
    corner = str(lme.index.name or "rows of the frame")
    if look_like_models(down) or names_models(corner) or look_like_subjects(across):
        return
    labelled = look_like_subjects(down) or names_labels(corner) or look_like_models(across)
    if say_nothing(down) != say_nothing(across):
        suspect = say_nothing(down)
    else:
        suspect = len(down) > len(across) or row_over_column_spread(floats(lme, "lme")) > 3
    if labelled or suspect:
        warn(
            "this function compares the rows of lme, but the DataFrame seems to have a row for "
            "each subject and a column for each model; pass lme.T, or lme.to_numpy() if its "
            "rows are models",
            UserWarning,
        )
