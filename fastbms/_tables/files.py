"""Read a file of evidence, or one of simulated fits.

Simulated fits are evidence with one more column, which has each subject's true model. That column
is read as groups, whose labels are then matched with the models' names.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from unicodedata import normalize

import numpy as np

from .._arrays.checks import Array
from .._arrays.messages import listed, quoted
from .._notes import note
from .._options import Option, about, advice, message_of, spelled
from .._paths import PathLike
from .columns import label_columns
from .evidence import EvidenceTable, interpret
from .grid import CellGrid, Choices, Column, Doubt, is_whole
from .layout import RaggedRow, Reading, read_table
from .names import stem_of, words_of
from .text import is_number

_TRUE_WORDS = {"true", "truth", "generating", "generative", "generator", "gen", "source"}
_SIMULATED_WORDS = {"simulated", "simulating", "sim"}
# Where the fits' winner has a column, its cells are the models' names too.
_WINNER_WORDS = {"best", "winner", "winning", "chosen", "selected", "recovered", "fit", "fitted"}
_COUNTER = re.compile(
    r"(sim(ulation)?|iter(ation)?|rep(etition|licate|lication)?|dataset|seed)[_. ]?(id|no|nr)?",
    re.IGNORECASE,
)
_MOST_MODELS = 256


def _read_grid(path: PathLike, reading: Reading) -> CellGrid:
    try:
        return read_table(path, reading)
    except RaggedRow as error:
        raise Doubt(str(error), "{skip_line} leaves it out", skip_line=error.line) from None


def read_evidence(path: PathLike, reading: Reading, choices: Choices) -> EvidenceTable:
    with about(path):
        return interpret(_read_grid(path, reading), choices)


def _model_words(name: str) -> frozenset[str]:
    return stem_of(name) - {"model"} or stem_of(name)


def _matches(labels: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Find each label among the names: as it is, in any case, or as ``rw`` in ``bic_rw``."""
    keys: list[Callable[[str], Hashable]] = [str, str.casefold, _model_words]
    for key in keys:
        of_names = [key(normalize("NFC", name)) for name in names]
        of_labels = [key(normalize("NFC", label)) for label in labels]
        if len(set(of_labels)) == len(labels) and all(of_names.count(k) == 1 for k in of_labels):
            return list(map(of_names.index, of_labels))
    return None


def _true_column(grid: CellGrid) -> Column:
    """Find the true models by their column's name, or else by cells that name other columns."""
    names = [column.name or "" for column in grid.columns]
    by_name, by_cells = [], []
    for column in grid.columns:
        labels = sorted(set(column.cells) - {""})
        if not 2 <= len(labels) <= min(_MOST_MODELS, len(column.cells) / 2):
            continue
        words = set(words_of(column.name or ""))
        if words & _TRUE_WORDS or (
            words & _SIMULATED_WORDS and ("model" in words or column.is_text)
        ):
            by_name.append(column)
        if column.is_text and not words & _WINNER_WORDS and _matches(labels, names):
            by_cells.append(column)
    for candidates in by_name, by_cells:
        if len(candidates) == 1:
            return candidates[0]
    raise Doubt(
        "no one column plainly has the true models, each for 2 subjects or more",
        "name it with {true_column}",
    )


def _with_counters(grid: CellGrid, true: Column, choices: Choices) -> Choices:
    """Choose as labels the columns that number the simulations."""
    if choices.id_columns or choices.model_columns or choices.long_columns:
        return choices
    counters = []
    for column in grid.columns:
        name = column.name or ""
        is_named = _COUNTER.fullmatch(name) and name not in (true.name, *true.cells)
        if is_named and not column.is_text and is_whole(column.values):
            counters.append(name)
    return choices._replace(id_columns=counters)


def _with_models(grid: CellGrid, true: Column, choices: Choices) -> Choices:
    """Choose as evidence the columns that are named for true models, and not any parameters."""
    if choices.model_columns or choices.long_columns or not true.is_text:
        return choices
    numeric = [column for column in grid.columns if not column.is_text]
    positions = _matches(sorted(set(true.cells) - {""}), [column.name or "" for column in numeric])
    if not positions:
        return choices
    models = [numeric[j] for j in sorted(positions)]
    rest = grid.without(models + label_columns(grid, choices)).columns
    if unread := [column.name or column.number for column in rest if not column.is_text]:
        note(f"the columns {listed(unread)} were left out, as they are never the true model")
    return choices._replace(model_columns=[column.name or "" for column in models])


def _true_models(table: EvidenceTable) -> tuple[Array, list[str]]:
    """Return the position of each row's true model, and the models' names.

    The true models' labels serve as names unless they are numbers, so ``bic_rw`` becomes ``rw``.
    """
    assert table.groups, "the column was read as groups"
    labels = list(dict.fromkeys(table.groups))
    models = table.models
    positions = _matches(labels, models)
    if positions is None and all(is_number(label, ".") for label in labels):
        codes = [float(label) for label in labels]
        if sorted(codes) in (list(range(len(models))), list(range(1, len(models) + 1))):
            positions = [int(code - min(codes)) for code in codes]
            note(f"the true models {min(codes):g} to {max(codes):g} were read as {listed(models)}")
    if positions is None:
        remedy = ". To pick the models, pass {columns}"
        if len(labels) > len(models):
            remedy = ". To compare fewer models, remove the rows in which another is true"
        raise ValueError(
            f"the true models {listed(labels)} of {table.factor} are not the fitted ones, "
            f"{listed(models)}; name them alike, or number them in that order" + advice(remedy)
        )
    if never_true := [model for j, model in enumerate(models) if j not in positions]:
        raise ValueError(
            f"{listed(never_true)} were fitted, but are never the true model; simulate each model"
            + advice(", or name the others with {columns}")
        )
    position_of = dict(zip(labels, positions, strict=True))
    names = models if any(map(is_number, labels)) else sorted(labels, key=position_of.__getitem__)
    return np.array([position_of[label] for label in table.groups]), names


def _complete_rows(table: EvidenceTable, *, omit: bool) -> Array:
    """Mark the rows that have every fit. Any other row is an error, unless it is to be omitted."""
    is_missing: Array = np.isnan(table.values.max(axis=1))
    if is_missing.any():
        if not omit:
            row, model = np.argwhere(np.isnan(table.values))[0]
            raise ValueError(
                f"{table.places[row]} has no value for {quoted(table.models[model])}"
                + advice("; pass {nan_policy=omit} to leave such subjects out")
            )
        note(f"{is_missing.sum()} simulated subjects were left out, as a fit is missing")
    if count := np.count_nonzero(np.isinf(table.values[~is_missing])):
        note(f"{count} fits are infinite, and so rule out their model")
    return ~is_missing


def _without_factor_options(option: Option) -> Option | None:
    """Drop advice on groups and conditions, which a table of simulated fits cannot have."""
    return None if option.name in ("group_column", "condition_column") else option


def read_simulated(
    path: PathLike, reading: Reading, choices: Choices, true_column: str | None, *, omit: bool
) -> tuple[EvidenceTable, list[Array]]:
    """Return the table, and for each true model its fits ``(models, simulations)`` as they are."""
    with about(path):
        if choices.subjects_in == "columns":
            raise ValueError("simulated fits need a row for each subject, with its true model")
        grid = _read_grid(path, reading)
        column = grid.find(true_column, "true_column") if true_column else _true_column(grid)
        choices = choices._replace(group_column=str(column.number), is_simulated=True)
        choices = _with_counters(grid, column, choices)
        try:
            table = interpret(grid, _with_models(grid, column, choices))
        except ValueError as error:
            raise ValueError(spelled(message_of(error), _without_factor_options)) from None
        true, names = _true_models(table)
        is_complete = _complete_rows(table, omit=omit)
        fits = [table.values[is_complete & (true == j)].T for j in range(len(table.models))]
        for model, block in zip(table.models, fits, strict=True):
            if block.shape[1] < 2:
                raise ValueError(f"the true model {quoted(model)} needs at least 2 subjects")
    return table._replace(models=names), fits
