"""One run's design or nuisance regressors, from a table."""

import fnmatch
import os
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays.checks import Array, floats
from ..._arrays.labels import is_frame, is_labelled
from ..._arrays.messages import listed
from ..._options import Option, advice, message_of, spelled
from ..._paths import PathLike
from ..._tables.cells import EmptyTable
from ..._tables.grid import Column, Grid
from ..._tables.layout import Reading, read_table
from ..._tables.words import names_labels, simplified
from .records import Records

TableLike: TypeAlias = PathLike | ArrayLike

_TIMES = {"time", "times", "frametimes", "frametime"}
_CLOCKS = _TIMES | {"frame", "scan", "volume", "vol", "tr", "timepoint"}
# fMRIPrep's columns that have no value for the first scan. A change is 0 on average, a size is not.
_CHANGES = re.compile(r"derivative", re.IGNORECASE)
_SIZES = re.compile(r"dvars|framewise[_ ]?displacement|^rmsd$|^fd($|_)", re.IGNORECASE)


class Scans(NamedTuple):
    """A run's name, its number of scans, and each set of scans that a table's rows may be."""

    name: str
    label: str  # short, as in "run 2"
    volumes: int
    subsets: Sequence[Array]


class Regressors(NamedTuple):
    """A column has a value for each of the run's scans, which is 0 outside ``rows``.

    Without a header, the columns are named by position. ``seconds`` is the step of the
    table's index, if that is a time.
    """

    columns: dict[str, Array]
    named: bool
    name: str
    run: str  # its run's label
    scans: int
    rows: Array
    seconds: float | None = None

    def matrix(self, names: Sequence[str] | None = None) -> Array:
        """These columns or all, with zeros for any that the run lacks."""
        absent, names = np.zeros(self.scans), list(self.columns) if names is None else names
        return np.reshape([self.columns.get(name, absent) for name in names], (-1, self.scans)).T


def matches(name: str, patterns: Sequence[str]) -> bool:
    return any(name == pattern or fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


def picks_any(pattern: str, names: Iterable[str]) -> bool:
    return any(matches(name, [pattern]) for name in names)


def read_scans_table(
    path: PathLike, decimal: str | None, notes: list[str], expected_rows: Collection[int]
) -> Grid:
    """As `read_table`, for callers whose only option is the decimal mark."""

    def if_followable(option: Option) -> Option | None:
        return option if option.name == "decimal" else None

    told: list[str] = []
    try:
        grid = read_table(path, Reading(decimal), told, expected_rows)
    except EmptyTable:
        raise
    except ValueError as error:
        raise ValueError(spelled(message_of(error), if_followable)) from None
    notes.extend(spelled(note, if_followable) for note in told)
    return grid


def _as_grid(given: ArrayLike) -> Grid:
    if hasattr(given, "to_frame"):
        given = given.to_frame()
    values = floats(given, "a table")
    if values.ndim not in (1, 2):
        raise ValueError(f"it must have shape (scans, columns); got {values.shape}")
    values = values if values.ndim == 2 else values[:, None]
    names = [str(name) for name in given.columns] if is_frame(given) else None
    if names and len(set(names)) < len(names):
        raise ValueError("a column name appears more than once")
    headings: Sequence[str | None] = names or [None] * len(values.T)
    columns = [Column(j + 1, name, (), values[:, j]) for j, name in enumerate(headings)]
    return Grid(columns, [f"row {row}" for row in range(len(values))])


def _grid_of(table: Records, patterns: Sequence[str]) -> Grid:
    picked = [(at, name) for at, name in enumerate(table.cells, 1) if matches(name, patterns)]
    columns = [Column(at, name, (), table.numbers(name, named=False)) for at, name in picked]
    return Grid(columns, [f"line {line}" for line in table.lines])


def _even_step(values: Array) -> float | None:
    steps = np.diff(values)
    even = len(values) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3)
    return float(steps.mean()) if even else None


def is_index(column: Column, notes: list[str], *, on_disk: bool) -> bool:
    counts = _even_step(column.values) and column.values[0] >= 0
    if column.name is None:
        if on_disk and column.number == 1 and counts:
            raise ValueError(
                "its first column rises in equal steps, and could be an index or a drift; "
                "add a header that names it 'index' to skip it, or anything else to keep it"
            )
        return False
    steps = np.diff(column.values)
    ordered = column.is_text or (steps > 0).all() or not steps.any()
    if ordered and (names_labels(column.name) or simplified(column.name) in _CLOCKS):
        if column.name or not counts:  # pandas saves its index unnamed, which leaves no doubt
            notes.append(f"{column} was read as an index, not as a regressor")
        return True
    if not column.name:
        raise ValueError(f"{column} has numbers but no name in the header")
    if counts and not re.search("drift|trend|linear", column.name, re.IGNORECASE):
        notes.append(f"{column} rises like an index, but was kept as a regressor")
    return False


def _index_seconds(given: object, indices: list[Column]) -> float | None:
    names = {"", "unnamed0", *_TIMES}
    clocks = [index.values for index in indices if simplified(index.name or "") in names]
    if is_labelled(given) and np.asarray(given.index).dtype.kind == "f":
        clocks.append(np.asarray(given.index))
    # A step of 1 may just count the rows.
    return next((step for step in map(_even_step, clocks) if step and step != 1), None)


def _filled(column: Column, places: list[str], used: Array, filled: dict[str, list[str]]) -> Array:
    """The column's numbers. Only those in the ``used`` rows must be there."""
    values, name = column.numbers().copy(), column.name or ""
    leading = int(np.argmin(np.isnan(values)))
    if used[:leading].any() and (_CHANGES.search(name) or _SIZES.search(name)):
        change = bool(_CHANGES.search(name))
        values[:leading] = 0.0 if change else values[np.isfinite(values)].mean()
        filled.setdefault("0" if change else "their column's mean", []).append(name)
    for row in np.flatnonzero(~np.isfinite(values) & used)[:1]:
        raise ValueError(f"{places[row]}, {column}: the value is missing or infinite")
    return np.where(np.isfinite(values), values, 0.0)


def _require_no_empty_row(places: list[str], run: Scans) -> None:
    """Empty lines are skipped, but where they make up the run's length, they are its scans."""
    lines = [int(place.split()[1]) for place in places]
    if lines and len(lines) < run.volumes == lines[-1] - lines[0] + 1:
        empty = min(set(range(lines[0], lines[-1])) - set(lines))
        raise ValueError(f"line {empty} has no values, but stands for a scan of {run.name}")


def _scans_of(places: list[str], run: Scans) -> Array:
    _require_no_empty_row(places, run)
    rows = len(places)
    for subset in run.subsets:
        if len(subset) == rows:
            return subset
    remedy = ""
    if 0 < run.volumes - rows < run.volumes / 2:
        lacking = run.volumes - rows
        remedy = advice("; if it starts after dummy scans, pass {drop_first}", drop_first=lacking)
    elif 0 < rows - run.volumes < run.volumes / 2:
        remedy = (
            "; if scans were cut from the image, build the designs for the uncut run, and cut "
            "those scans' rows from all tables. Designs built for the cut run shift its events"
        )
    raise ValueError(f"it has {rows} rows, but {run.name} has {run.volumes} scans" + remedy)


def read_regressors(
    given: TableLike | Records | None,
    label: str,
    run: Scans,
    patterns: Sequence[str],
    decimal: str | None,
    notes: list[str],
    *,
    optional: bool,
) -> Regressors:
    """From a path, a DataFrame or an array. An ``optional`` table may be None or empty."""
    on_disk = isinstance(given, str | os.PathLike)
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else label
    if isinstance(given, Records):
        name = str(given.path)
    table_notes, filled = list[str](), dict[str, list[str]]()
    try:
        if isinstance(given, str | os.PathLike):
            grid = read_scans_table(given, decimal, table_notes, {*map(len, run.subsets)})
        elif isinstance(given, Records):
            grid = _grid_of(given, patterns)
        elif given is None:
            raise EmptyTable
        else:
            grid = _as_grid(given)
        rows = _scans_of(grid.places, run)
        if patterns and grid.columns and not grid.has_header:
            raise ValueError("it has no header, so its columns cannot be picked by name")
        indices, regressors = list[Column](), list[Column]()
        for column in grid.columns:
            if not patterns or matches(column.name or "", patterns):
                kind = indices if is_index(column, table_notes, on_disk=on_disk) else regressors
                kind.append(column)
        columns, used = {}, np.isin(rows, min(run.subsets, key=len))
        for column in regressors:
            values = columns[column.name or f"column {column.number}"] = np.zeros(run.volumes)
            values[rows] = _filled(column, grid.places, used, filled)
    except (ValueError, TypeError) as error:
        if not (optional and isinstance(error, EmptyTable)):
            raise ValueError(f"{name}: " + message_of(error)) from None
        notes.append(f"{name} is empty, so that run has no nuisance regressors of its own")
        every = np.arange(run.volumes)
        return Regressors({}, named=True, name=name, run=run.label, scans=run.volumes, rows=every)
    notes.extend(f"{name}: " + note for note in table_notes)
    # Without the file's name, this is one note for all runs.
    for how, names in filled.items():
        notes.append(f"leading n/a cells were read as {how} in {listed(names)}")
    seconds = _index_seconds(given, indices)
    return Regressors(
        columns, grid.has_header or not columns, name, run.label, run.volumes, rows, seconds
    )
