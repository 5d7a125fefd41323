"""Subjects-by-models tables of evidence."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .layout import Table, names_labels, read_table, simplified

_SUMMARIES = {"total", "sum", "mean", "average", "median", "sd", "std", "sem", "grandtotal"}


class Evidence(NamedTuple):
    models: list[str]
    values: Array
    lines: list[int]
    notes: list[str]


def _chosen_column(table: Table, choice: str) -> int:
    if table.names and choice in table.names:
        return table.names.index(choice)
    if choice.isdecimal() and 1 <= int(choice) <= len(table.cells):
        return int(choice) - 1
    raise ValueError(f"--id-column {choice!r} is neither a column's name nor its number")


def _is_whole(values: Array) -> bool:
    return bool((np.isnan(values) | (values == np.round(values))).all())


def _numeric_labels(table: Table, candidates: list[int], values: Array) -> list[int]:
    """Columns that count the rows; an error for one that only looks like labels."""
    counting = [
        j
        for j in candidates
        if len(values) > 1
        and values[0, j] in (0, 1)
        and np.array_equal(values[:, j] - values[0, j], np.arange(len(values)))
    ]
    others = [j for j in candidates if j not in counting]
    for j in others:
        own, rest = values[:, j], values[:, [other for other in others if other != j]]
        own = own[~np.isnan(own)]
        if len(own) < 2 or not rest.size or not _is_whole(own) or own.min() < 0 or not own.any():
            continue
        sorted_like_labels = len(own) > 3 and (np.diff(own) > 0).all()
        if sorted_like_labels or not _is_whole(rest[np.isfinite(rest)]) or not (rest > 0).any():
            raise ValueError(
                f"{table.describe(j)} holds whole numbers that could be subject labels or a "
                f"model's evidence; pass --id-column {j + 1}, or --id-column none"
            )
    return counting


def _interpret(table: Table, id_columns: list[str]) -> Evidence:
    columns, notes = range(len(table.cells)), list(table.notes)
    labels = [_chosen_column(table, choice) for choice in id_columns if choice != "none"]
    guessing = "none" not in id_columns
    for j in (j for j in columns if j not in labels):
        name = table.names[j] if table.names else None
        named = name is not None and names_labels(name) and (guessing or not name)
        if named and not table.is_text[j] and not _is_whole(table.values[:, j]):
            raise ValueError(
                f"{table.describe(j)} holds fractions, but "
                + (
                    "is named like labels; pass its number or none as --id-column"
                    if name
                    else "has no name in the header"
                )
            )
        if table.is_text[j] or named:
            labels.append(j)
    rows = list(range(len(table.lines)))
    while len(rows) > 1 and any(simplified(table.cells[j][rows[-1]]) in _SUMMARIES for j in labels):
        notes.append(f"line {table.lines[rows.pop()]} is a summary, not a subject")
    if guessing:
        labels += _numeric_labels(
            table, [j for j in columns if j not in labels], table.values[rows]
        )
    notes.extend(f"{table.describe(j)} was read as labels, not as a model" for j in sorted(labels))
    models = [j for j in columns if j not in labels]
    for j in models:
        if table.names and simplified(table.names[j]) in _SUMMARIES:
            raise ValueError(f"{table.describe(j)} looks like a summary; remove or rename it")
    subjects = [j for j in labels if table.names and names_labels(table.names[j])]
    keys = Counter(tuple(table.cells[j][i] for j in subjects) for i in rows)
    if repeated := [key for key, count in keys.items() if count > 1 and any(key)]:
        raise ValueError(f"subject {repeated[0][0]!r} has several rows; expected one row for each")
    if len(models) < 2:
        raise ValueError(
            f"it has {len(models)} columns of evidence; expected one for each of 2 or more models"
        )
    names = [table.names[j] if table.names else f"model{at}" for at, j in enumerate(models, 1)]
    return Evidence(
        names, table.values[np.ix_(rows, models)], [table.lines[i] for i in rows], notes
    )


def read_evidence(path: Path, id_columns: list[str], decimal: str | None) -> Evidence:
    """``id_columns`` are names or numbers from 1; more are found unless one is "none"."""
    try:
        return _interpret(read_table(path, decimal=decimal), id_columns)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
