"""A table of simulated fits: evidence, and a column with each subject's true model."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from ..._options import Option, about, advice, message_of, spelled
from ..._paths import PathLike
from ..cells import is_number
from ..grid import Column, Doubt, Grid
from ..layout import Reading
from ..values import is_whole
from ..words import stem_of, words_of
from .choices import Choices, Evidence
from .columns import label_columns
from .files import read_grid
from .interpret import interpret

_TRUE_WORDS = {"true", "truth", "generating", "generative", "generator", "gen", "source"}
_SIMULATED_WORDS = {"simulated", "simulating", "sim"}
# Where the fits' winner has a column, its cells are the models' names too.
_CHOSEN_WORDS = {"best", "winner", "winning", "chosen", "selected", "recovered", "fit", "fitted"}
_COUNTER = re.compile(
    r"(sim(ulation)?|iter(ation)?|rep(etition|licate|lication)?|dataset|seed)[_. ]?(id|no|nr)?",
    re.IGNORECASE,
)
_MOST_MODELS = 256


class SimulatedFits(NamedTuple):
    table: Evidence
    fits: list[Array]  # each true model's, (models, simulations), on the table's scale


def _words_of_model(name: str) -> frozenset[str]:
    return stem_of(name) - {"model"} or stem_of(name)


def _places(labels: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where each label is among the names: as it is, in any case, or as ``rw`` in ``bic_rw``."""
    keys: list[Callable[[str], Hashable]] = [str, str.casefold, _words_of_model]
    for key in keys:
        of_names = [key(normalize("NFC", name)) for name in names]
        of_labels = [key(normalize("NFC", label)) for label in labels]
        if len(set(of_labels)) == len(labels) and all(of_names.count(k) == 1 for k in of_labels):
            return list(map(of_names.index, of_labels))
    return None


def _true_column(grid: Grid) -> Column:
    """By its name, or else because its cells are the names of other columns."""
    names, named, naming = [column.name or "" for column in grid.columns], [], []
    for column in grid.columns:
        words, labels = set(words_of(column.name or "")), sorted({*column.cells} - {""})
        is_few = 2 <= len(labels) <= min(_MOST_MODELS, len(column.cells) / 2)
        is_of_models = "model" in words or column.is_text
        says_so = words & _TRUE_WORDS or (words & _SIMULATED_WORDS and is_of_models)
        if is_few and says_so:
            named.append(column)
        if is_few and column.is_text and not words & _CHOSEN_WORDS and _places(labels, names):
            naming.append(column)
    for found in named, naming:
        if len(found) == 1:
            return found[0]
    raise Doubt(
        "no one column plainly has the true models, each for 2 subjects or more",
        "name it with {true_column}",
    )


def _with_counters(grid: Grid, true: Column, choices: Choices) -> Choices:
    """A column that numbers the simulations labels them, as a subject's does."""
    if choices.id_columns or choices.model_columns or choices.long_columns:
        return choices
    counters = [
        column.name or ""
        for column in grid.columns
        if _COUNTER.fullmatch(column.name or "") and column.name not in (true.name, *true.cells)
        if not column.is_text and is_whole(column.values)
    ]
    return choices._replace(id_columns=counters)


def _with_models(grid: Grid, true: Column, choices: Choices, notes: list[str]) -> Choices:
    """The true models' names settle the columns of evidence, among any true parameters."""
    numeric = [column for column in grid.columns if not column.is_text and column is not true]
    places = _places(sorted({*true.cells} - {""}), [column.name or "" for column in numeric])
    if choices.model_columns or choices.long_columns or not (true.is_text and places):
        return choices
    labels = {column.number for column in label_columns(grid, choices)}
    rest = [column for at, column in enumerate(numeric) if at not in places]
    if unread := [column.name or column.number for column in rest if column.number not in labels]:
        notes.append(
            f"the columns {listed(unread)} were left out, as they are never the true model"
        )
    return choices._replace(model_columns=[numeric[at].name or "" for at in sorted(places)])


def _true_models(table: Evidence) -> tuple[Array, list[str]]:
    """Each row's, as a position among the models; and their names, without any criterion's."""
    assert table.groups, "the column was read as groups"
    labels, models = list(dict.fromkeys(table.groups)), table.models
    places = _places(labels, models)
    if places is None and all(is_number(label, ".") for label in labels):
        codes = [float(label) for label in labels]
        if sorted(codes) in (list(range(len(models))), list(range(1, len(models) + 1))):
            places = [int(code - min(codes)) for code in codes]
            table.notes.append(
                f"the true models {min(codes):g} to {max(codes):g} were read as {listed(models)}"
            )
    if places is None:
        remedy = ". To pick the models, pass {columns}"
        if len(labels) > len(models):
            remedy = ". To compare fewer models, remove the rows in which another is true"
        raise ValueError(
            f"the true models {listed(labels)} of {table.factor} are not the fitted ones, "
            f"{listed(models)}; name them alike, or number them in that order" + advice(remedy)
        )
    if unseen := [model for at, model in enumerate(models) if at not in places]:
        raise ValueError(
            f"{listed(unseen)} were fitted, but are never the true model; simulate each model"
            + advice(", or name the others with {columns}")
        )
    place_of = dict(zip(labels, places, strict=True))
    names = models if any(map(is_number, labels)) else sorted(labels, key=place_of.__getitem__)
    return np.array([place_of[label] for label in table.groups]), names


def _complete_rows(table: Evidence, *, omit: bool) -> Array:
    is_missing: Array = np.isnan(table.values.max(axis=1))
    for row in [] if omit else np.flatnonzero(is_missing)[:1]:
        model = table.models[int(np.isnan(table.values[row]).argmax())]
        raise ValueError(
            f"{table.places[row]} has no value for {quoted(model)}"
            + advice("; pass {nan_policy=omit} to leave such subjects out")
        )
    if count := np.count_nonzero(is_missing):
        table.notes.append(f"{count} simulated subjects were left out, as a fit is missing")
    if count := np.count_nonzero(np.isinf(table.values[~is_missing])):
        table.notes.append(f"{count} fits are infinite, and so rule out their model")
    return ~is_missing


def _without_factors(option: Option) -> Option | None:
    return None if option.name in ("group_column", "condition_column") else option


def read_simulated(
    path: PathLike, reading: Reading, choices: Choices, true_column: str | None, *, omit: bool
) -> SimulatedFits:
    notes: list[str] = []
    with about(path):
        grid = read_grid(path, reading, notes)
        column = grid.find(true_column, "true_column") if true_column else _true_column(grid)
        as_groups = choices._replace(group_column=str(column.number), is_simulated=True)
        as_groups = _with_counters(grid, column, as_groups)
        try:
            table = interpret(grid, _with_models(grid, column, as_groups, notes), notes)
        except ValueError as error:
            raise ValueError(spelled(message_of(error), _without_factors)) from None
        true, names = _true_models(table)
        is_complete = _complete_rows(table, omit=omit)
        fits = [table.values[is_complete & (true == at)].T for at in range(len(table.models))]
        for model, block in zip(table.models, fits, strict=True):
            if block.shape[1] < 2:
                raise ValueError(f"the true model {quoted(model)} needs at least 2 subjects")
    return SimulatedFits(table._replace(models=names), fits)
