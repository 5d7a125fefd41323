"""Designs and nuisance regressors from tables, matched across runs."""

import fnmatch
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.checks import Array, floats
from ..._linear.designs import Design
from ..._tables.layout import Table, names_labels, read_table, simplified
from .images import Image

_CLOCKS = {
    "time",
    "times",
    "frametimes",
    "frametime",
    "frame",
    "scan",
    "volume",
    "vol",
    "tr",
    "timepoint",
}
# fMRIPrep's columns that have no value for the first scan.
_DIFFERENCES = re.compile(r"derivative|dvars|framewise_?displacement|^rmsd$", re.IGNORECASE)


class Regressors(NamedTuple):
    """One run's columns; without a header, they are named by position."""

    columns: dict[str, Array]
    named: bool
    name: str
    scans: int

    def matrix(self, names: Sequence[str]) -> Array:
        """These columns, with zeros for any that the run lacks."""
        absent = np.zeros(self.scans)
        return np.reshape([self.columns.get(name, absent) for name in names], (-1, self.scans)).T


def _as_table(given: Any) -> Table:
    if hasattr(given, "to_frame"):
        given = given.to_frame()
    values = floats(given, "a table")
    if values.ndim not in (1, 2):
        raise ValueError(f"it must have shape (scans, columns); got {values.shape}")
    values = values.reshape(len(values), -1)
    names = [str(name) for name in given.columns] if hasattr(given, "columns") else None
    if names and len(set(names)) < len(names):
        raise ValueError("a column name appears more than once")
    return Table(names, values, [], [False] * values.shape[1], [], [])


def _is_index(table: Table, j: int, on_disk: bool) -> bool:
    values = table.values[:, j]
    steps = np.diff(values)
    counts = len(values) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3)
    if table.names is None:
        if on_disk and j == 0 and counts and values[0] >= 0:
            raise ValueError(
                "its first column rises in equal steps, and could be an index or a drift; "
                "add a header that names it 'index' to skip it, or anything else to keep it"
            )
        return False
    name = table.names[j]
    ordered = table.is_text[j] or (steps > 0).all() or not steps.any()
    if ordered and (names_labels(name) or simplified(name) in _CLOCKS):
        table.notes.append(f"{table.describe(j)} was read as an index, not as a regressor")
        return True
    if not name:
        raise ValueError(f"{table.describe(j)} has numbers but no name in the header")
    if counts and values[0] >= 0 and not re.search("drift|trend|linear", name, re.IGNORECASE):
        table.notes.append(f"{table.describe(j)} rises like an index, but was kept as a regressor")
    return False


def _column(table: Table, j: int, filled: list[str]) -> Array:
    values = table.values[:, j].copy()
    if table.is_text[j]:
        raise ValueError(f"{table.describe(j)} holds text, such as {max(table.cells[j])!r}")
    leading = int(np.argmin(np.isnan(values)))
    if leading and table.names and _DIFFERENCES.search(table.names[j]):
        values[:leading] = 0.0
        filled.append(table.names[j])
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        place = f"line {table.lines[row]}" if table.lines else f"row {row}"
        raise ValueError(f"{place}, {table.describe(j)}: the value is missing or infinite")
    return values


def read_regressors(
    given: Any,
    label: str,
    run: Image,
    patterns: Sequence[str] | None,
    decimal: str | None,
    notes: list[str],
) -> Regressors:
    """One run's table, from a path, a DataFrame or an array."""
    on_disk = isinstance(given, str | os.PathLike)
    name, filled = os.fspath(given) if on_disk else label, list[str]()
    try:
        table = (
            read_table(Path(given), expected_rows=run.volumes, decimal=decimal)
            if on_disk
            else _as_table(given)
        )
        if len(table.values) != run.volumes:
            raise ValueError(
                f"it has {len(table.values)} rows, but {run.name} has {run.volumes} scans"
            )
        if patterns and table.names is None:
            raise ValueError("it has no header, so its columns cannot be picked by name")
        names = table.names or [f"column {j + 1}" for j in range(table.values.shape[1])]
        columns = {
            column: _column(table, j, filled)
            for j, column in enumerate(names)
            if (
                not patterns or any(column == p or fnmatch.fnmatchcase(column, p) for p in patterns)
            )
            and not _is_index(table, j, on_disk)
        }
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name}: {error}") from None
    if filled:
        table.notes.append(f"leading n/a cells were read as 0 in {', '.join(filled)}")
    notes.extend(f"{name}: {note}" for note in table.notes)
    return Regressors(columns, table.names is not None, name, run.volumes)


def match_by_name(model: str, tables: list[Regressors], notes: list[str]) -> Design:
    """Stack the runs; a column that a run lacks is zero there."""
    for table in tables:
        if not table.named and any(t.named or len(t.columns) != len(table.columns) for t in tables):
            raise ValueError(
                f"{table.name} has no header, so its columns cannot be matched with those "
                f"of the other runs of model {model!r}; name them"
            )
    names = list(dict.fromkeys(name for table in tables for name in table.columns))
    if partial := [name for name in names if any(name not in table.columns for table in tables)]:
        notes.append(f"model {model!r}: some runs lack {partial}, which are zero there")
    return Design(np.vstack([table.matrix(names) for table in tables]), f"model {model!r}", names)


def require_matches(patterns: Sequence[str], tables: list[Regressors]) -> None:
    names = {name for table in tables for name in table.columns}
    for pattern in patterns:
        if pattern not in names and not any(fnmatch.fnmatchcase(name, pattern) for name in names):
            raise ValueError(
                f"the pattern {pattern!r} matches no column of {tables[0].name} or the other "
                "nuisance tables"
            )


def cosine_drifts(scans: int, tr: float, hertz: float) -> Array:
    """The discrete cosines below the cut-off, without the constant."""
    count = int(2 * scans * tr * hertz)
    if count >= scans - 1:
        raise ValueError(
            f"a high-pass of {hertz:g} Hz would remove all of a signal sampled every {tr:g} s"
        )
    return np.cos(np.pi / scans * np.outer(np.arange(scans) + 0.5, np.arange(1, count + 1)))
