"""Tables with a row for each scan, which become named regressors; and BIDS tables of text.

Events, confounds, participants and an atlas's names always have a header, and are read as a
`TextTable`. Users' design tables may have any layout, and are read by `fastbms._tables`.
"""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays.checks import Array, floats
from ..._arrays.labels import is_frame, is_labelled
from ..._arrays.messages import listed, nearest, quoted
from ..._notes import concerning, gathered, headed, muted, note
from ..._options import Option, about, advice, message_of, spelled
from ..._paths import PathLike, contents
from ..._tables.grid import CellGrid, Column
from ..._tables.layout import Reading, read_table
from ..._tables.names import is_id_header, simplified
from ..._tables.text import (
    MISSING,
    CellRow,
    EmptyTable,
    Line,
    cells_of,
    decoded,
    filled_lines,
    is_number,
    is_text,
    plain_numbers,
    rows_of,
    to_number,
)
from .._names import composed, matches

TableLike: TypeAlias = PathLike | ArrayLike

# fMRIPrep's confounds may have thousands of columns.
_LARGEST_BYTES = 256 << 20
_MOST_TITLES = 20
_TIME_HEADERS = {"time", "times", "frametimes", "frametime"}
_INDEX_HEADERS = _TIME_HEADERS | {"frame", "scan", "volume", "vol", "tr", "timepoint"}
# fMRIPrep's columns that have no value for the first scan. A change is 0 on average, a size is not.
_CHANGES = re.compile(r"derivative", re.IGNORECASE)
_SIZES = re.compile(r"dvars|framewise[_ ]?displacement|^rmsd$|^fd($|_)", re.IGNORECASE)


def _column_named(name: str, names: Sequence[str]) -> str | None:
    """The column of this name, or the only one that differs from it in case or spacing."""
    if composed(name) in names:
        return composed(name)

    def key(text: str) -> str:
        return re.sub(r"[\s_]", "", composed(text).casefold())

    alike = [other for other in names if key(other) == key(name)]
    return alike[0] if len(alike) == 1 else None


def _is_numeric(cells: list[str]) -> bool:
    return any(map(is_number, cells)) and not any(map(is_text, cells))


@dataclass(frozen=True)
class TextTable:
    """A table as text. ``names`` has all its columns, and ``cells`` those that were kept."""

    path: Path
    names: list[str]
    cells: dict[str, list[str]]
    lines: list[int]

    def has(self, name: str) -> bool:
        return _column_named(name, self.names) is not None

    def _column(self, name: str) -> list[str]:
        if (found := _column_named(name, self.names)) is None:
            raise ValueError(f"{self.path} has no column {quoted(name)}{nearest(name, self.names)}")
        return self.cells[found]

    @cached_property
    def _missing_mark(self) -> str:
        """BIDS's n/a, unless the file lacks that and has R's NA among its numbers."""
        if not any("n/a" in cells for cells in self.cells.values()):
            for cells in self.cells.values():
                if "NA" in cells and _is_numeric(cells):
                    return "NA"
        return "n/a"

    def texts(self, name: str) -> list[str]:
        """A column, with missing cells empty. Only the mark counts, as ``na`` may be a syllable."""
        mark = self._missing_mark
        return ["" if cell == mark else cell for cell in self._column(name)]

    def labels(self, name: str) -> list[str]:
        """A column of names or codes. A code may be 1.0 for 1, and a missing one NaN."""
        cells = self.texts(name)
        if _is_numeric(cells):
            cells = ["" if cell.lower() in ("na", "nan", "n/a") else cell for cell in cells]
        return [re.sub(r"^(-?\d+)\.0*$", r"\1", cell) for cell in cells]

    def numbers(self, name: str, *, named: bool = True) -> Array:
        """A column, with NaN where a cell is missing. If ``named``, an error names the file."""
        cells = self._column(name)
        values = np.array(plain_numbers(cells) or np.full(len(cells), np.nan))
        given = [at for at in np.flatnonzero(np.isnan(values)) if cells[at].lower() not in MISSING]
        # A comma is a decimal mark, unless it groups the thousands of numbers with points.
        has_points = any("." in cells[at] for at in given)
        usual = "." if has_points and all(is_number(cells[at], ".") for at in given) else ","
        for at in given:
            mark = next((mark for mark in (usual, ".", ",") if is_number(cells[at], mark)), None)
            values[at] = to_number(cells[at], mark) if mark else np.inf
        if np.isinf(values).any():
            at = np.isinf(values).argmax()
            place = f"{self.path}, line {self.lines[at]}" if named else f"line {self.lines[at]}"
            cell = f"{quoted(cells[at])} in column {quoted(name)}"
            raise ValueError(f"{place}: {cell} is not a number")
        return values

    def at(self, rows: slice) -> "TextTable":
        cells = {name: column[rows] for name, column in self.cells.items()}
        return replace(self, cells=cells, lines=self.lines[rows])


def _delimiter(line: str) -> str:
    return next((mark for mark in "\t;,|" if mark in line), " ")


def _header_at(lines: list[Line], required: Sequence[str]) -> int:
    """The header's position: the line with most required names, or the one above the numbers."""
    top = [cells_of(line, _delimiter(line)) for _, line in lines[:_MOST_TITLES]]
    counts = [sum(_column_named(name, cells) is not None for name in required) for cells in top]
    if max(counts):
        return counts.index(max(counts))
    for at, cells in enumerate(top):
        words = [cell for cell in cells if is_text(cell) and any(map(str.isalpha, cell))]
        if 2 * len(words) < sum(map(bool, cells)):
            return max(at - 1, 0)
    return 0


def _is_remark(row: CellRow, width: int, *, marks_comments: bool) -> bool:
    """Whether a line is commented out, or is a sentence where a row has several cells."""
    first, *rest = row.cells
    if marks_comments and first.startswith("#") and (not any(rest) or is_number(first[1:].strip())):
        return True
    return width > 1 and " " in first and not any(rest) and not is_number(first.split()[0])


def _parse_text_table(
    path: Path, required: Sequence[str], keep: Callable[[str], bool]
) -> TextTable:
    lines = filled_lines(composed(decoded(contents(path, _LARGEST_BYTES, "tables"))))
    if not lines:
        raise ValueError("it is empty")
    start = _header_at(lines, required)
    for line, _ in lines[:start]:
        note(f"line {line} was read as a title")
    header = lines[start][1].removeprefix("# ")
    delimiter = _delimiter(header)
    names = cells_of(header, delimiter)
    body = lines[start + 1 :]
    first = cells_of(body[0][1], delimiter, len(names)) if body else []
    if len(first) == len(names) + 1 and first[0] == "1" and first[-1]:
        names.insert(0, "")  # R's header has no cell above its row numbers
    named = [name for name in names if name]
    if len(set(named)) < len(named):
        raise ValueError(f"it has the column {quoted(Counter(named).most_common()[0][0])} twice")
    width = max((at for at, name in enumerate(names, 1) if name), default=0)
    kept = [at for at, name in enumerate(names) if name and keep(name)]
    cells: dict[str, list[str]] = {names[at]: [] for at in kept}
    line_numbers = []
    marks_comments = 2 * sum(line.startswith("#") for _, line in body) < len(body)  # not labels
    for row in rows_of(body, delimiter, len(names)):
        if _is_remark(row, width, marks_comments=marks_comments):
            note(f"line {row.line} was read as a remark, not as data")
            continue
        if len(row.cells) < width or any(row.cells[len(names) :]):
            raise ValueError(f"line {row.line} has {len(row.cells)} cells for {width} columns")
        for at in kept:
            cells[names[at]].append(row.cells[at])
        line_numbers.append(row.line)
    return TextTable(path, named, cells, line_numbers)


def read_text_table(
    path: Path, required: Sequence[str], keep: Callable[[str], bool] = lambda _: True
) -> TextTable:
    """Read a table with a header. ``keep`` picks the columns that are held in memory."""
    with about(path), headed(path.name):
        table = _parse_text_table(path, required, keep)
    for name in required:
        table.texts(name)  # which refuses a column that is absent
    return table


class RunScans(NamedTuple):
    """All that designs need to know of a run's series."""

    name: str  # of its file, for messages
    label: str  # short, as in "run 2"
    volumes: int
    drop_first: int
    sampled: Array  # the scans that a sample mask keeps

    @property
    def kept(self) -> Array:
        return self.sampled[self.sampled >= self.drop_first]

    @property
    def subsets(self) -> list[Array]:
        """A table may cover the whole run, the run without its first scans, or the kept scans."""
        every = np.arange(self.volumes)
        return [every, every[self.drop_first :], self.kept]


class RunTable(NamedTuple):
    """One run's design or nuisance. Columns cover all scans, and are 0 outside ``rows``."""

    columns: dict[str, Array]
    scans: int
    rows: Array  # the scans that the table has rows for
    name: str  # of its file, for messages
    run: str  # its run's label
    has_header: bool = True  # without one, the columns are named by position
    seconds: float | None = None  # the step of the table's index, if that is a time

    def matrix(self, names: Sequence[str] | None = None) -> Array:
        """These columns or all, with zeros for any that the run lacks."""
        absent = np.zeros(self.scans)
        picked = self.columns if names is None else names
        return np.reshape([self.columns.get(name, absent) for name in picked], (-1, self.scans)).T


class FamilyTable(NamedTuple):
    """The columns in which a model's members differ. Its runs' tables have their means."""

    columns: list[str]
    members: Array  # (members, scans of all runs, columns)
    labels: list[str]
    values: dict[str, list[float]]  # by parameter
    digests: frozenset[str]  # of each column's versions and parameters, which models may share


def whole_table(columns: dict[str, Array], name: str, run: str, scans: int) -> RunTable:
    """A table of columns that are known for all scans of the run."""
    return RunTable(columns, scans, np.arange(scans), name, run)


def read_scans_table(
    path: PathLike, decimal: str | None, expected_rows: Collection[int]
) -> CellGrid:
    """As `read_table`, but its messages advise only the one option that our users have."""

    def if_followable(option: Option) -> Option | None:
        return option if option.name == "decimal" else None

    try:
        with gathered() as raised:
            grid = read_table(path, Reading(decimal), expected_rows)
    except EmptyTable:
        raise
    except ValueError as error:
        raise ValueError(spelled(message_of(error), if_followable)) from None
    for text, *_ in raised:
        note(spelled(text, if_followable))
    return grid


def peek_at_table(path: PathLike) -> CellGrid:
    """A design table as it reads while its run's length is unknown. Its notes come later."""
    with muted():
        return read_table(path, Reading(), [0])


def _grid_of_array(given: ArrayLike) -> CellGrid:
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
    return CellGrid(columns, [f"row {row}" for row in range(len(values))])


def _grid_of_text(table: TextTable, patterns: Sequence[str]) -> CellGrid:
    picked = [(at, name) for at, name in enumerate(table.cells, 1) if matches(name, patterns)]
    columns = [Column(at, name, (), table.numbers(name, named=False)) for at, name in picked]
    return CellGrid(columns, [f"line {line}" for line in table.lines])


def _even_step(values: Array) -> float | None:
    steps = np.diff(values)
    even = len(values) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3)
    return float(steps.mean()) if even else None


def is_index(column: Column, *, on_disk: bool) -> bool:
    """Whether a column only counts or times the scans, and so is no regressor."""
    rises = _even_step(column.values) and column.values[0] >= 0
    if column.name is None:
        if on_disk and column.number == 1 and rises:
            raise ValueError(
                "its first column rises in equal steps, and could be an index or a drift; "
                "add a header that names it 'index' to skip it, or anything else to keep it"
            )
        return False
    steps = np.diff(column.values)
    ordered = column.is_text or (steps > 0).all() or not steps.any()
    if ordered and (is_id_header(column.name) or simplified(column.name) in _INDEX_HEADERS):
        if column.name or not rises:  # pandas saves its index unnamed, which leaves no doubt
            note(f"{column} was read as an index, not as a regressor")
        return True
    if not column.name:
        raise ValueError(f"{column} has numbers but no name in the header")
    if rises and not re.search("drift|trend|linear", column.name, re.IGNORECASE):
        note(f"{column} rises like an index, but was kept as a regressor")
    return False


def _index_seconds(given: object, indices: list[Column]) -> float | None:
    """The step of a table's index, if that is evenly spaced and looks like a time."""
    names = {"", "unnamed0", *_TIME_HEADERS}
    times = [index.values for index in indices if simplified(index.name or "") in names]
    if is_labelled(given) and np.asarray(given.index).dtype.kind == "f":
        times.append(np.asarray(given.index))
    # A step of 1 may just count the rows.
    return next((step for step in map(_even_step, times) if step and step != 1), None)


def _filled(column: Column, places: list[str], used: Array, filled: dict[str, list[str]]) -> Array:
    """A column's numbers, with 0 for those that are missing outside the ``used`` rows.

    fMRIPrep's leading n/a cells are filled in, and ``filled`` lists the columns by what they got.
    """
    values = column.numbers().copy()
    name = column.name or ""
    leading = int(np.argmin(np.isnan(values)))
    if used[:leading].any() and (_CHANGES.search(name) or _SIZES.search(name)):
        change = bool(_CHANGES.search(name))
        values[:leading] = 0.0 if change else values[np.isfinite(values)].mean()
        filled.setdefault("0" if change else "their column's mean", []).append(name)
    missing = ~np.isfinite(values) & used
    if missing.any():
        raise ValueError(f"{places[missing.argmax()]}, {column}: the value is missing or infinite")
    return np.where(np.isfinite(values), values, 0.0)


def _scans_of_rows(places: list[str], run: RunScans) -> Array:
    """The scans that a table's rows stand for, judged by their number."""
    rows = len(places)
    # Empty lines are skipped, but where they make up the run's length, they are its scans.
    lines = [int(place.split()[1]) for place in places]
    if lines and rows < run.volumes == lines[-1] - lines[0] + 1:
        empty = min(set(range(lines[0], lines[-1])) - set(lines))
        raise ValueError(f"line {empty} has no values, but stands for a scan of {run.name}")
    for subset in run.subsets:
        if len(subset) == rows:
            return subset
    remedy = ""
    lacking = run.volumes - rows
    if 0 < lacking < run.volumes / 2:
        remedy = advice("; if it starts after dummy scans, pass {drop_first}", drop_first=lacking)
    elif 0 < -lacking < run.volumes / 2:
        remedy = (
            "; if scans were cut from the image, build the designs for the uncut run, and cut "
            "those scans' rows from all tables. Designs built for the cut run shift its events"
        )
    raise ValueError(f"it has {rows} rows, but {run.name} has {run.volumes} scans" + remedy)


def checked_columns(table: RunTable) -> RunTable:
    """Give the columns that a study has built the checks that those of a user's table get."""
    columns = {}
    with about(table.name), concerning(run=table.run), headed(table.name):
        for number, (name, values) in enumerate(table.columns.items(), 1):
            column = Column(number, name, (), values)
            if not np.isfinite(values).all():
                row = np.isfinite(values).argmin()
                raise ValueError(f"row {row}, {column}: the value is missing or infinite")
            if not is_index(column, on_disk=False):
                columns[name] = values
    return table._replace(columns=columns)


def read_run_table(
    given: TableLike | TextTable | None,
    label: str,
    run: RunScans,
    patterns: Sequence[str] = (),
    decimal: str | None = None,
    *,
    is_optional: bool = False,
) -> RunTable:
    """Read a run's regressors from a path, a DataFrame or an array, and leave out any index.

    ``label`` is what messages call a table without a file. ``patterns`` pick columns. An
    optional table may be None or empty.
    """
    on_disk = isinstance(given, str | os.PathLike)
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else label
    if isinstance(given, TextTable):
        name = str(given.path)
    columns: dict[str, Array] = {}
    indices: list[Column] = []
    filled: dict[str, list[str]] = {}
    try:
        with concerning(run=run.label), headed(name):
            if isinstance(given, str | os.PathLike):
                grid = read_scans_table(given, decimal, set(map(len, run.subsets)))
            elif isinstance(given, TextTable):
                grid = _grid_of_text(given, patterns)
            elif given is None:
                raise EmptyTable
            else:
                grid = _grid_of_array(given)
            rows = _scans_of_rows(grid.places, run)
            if patterns and grid.columns and not grid.has_header:
                raise ValueError("it has no header, so its columns cannot be picked by name")
            regressors: list[Column] = []
            for column in grid.columns:
                if not patterns or matches(column.name or "", patterns):
                    kind = indices if is_index(column, on_disk=on_disk) else regressors
                    kind.append(column)
            is_used = np.isin(rows, run.kept)
            for column in regressors:
                values = np.zeros(run.volumes)
                values[rows] = _filled(column, grid.places, is_used, filled)
                columns[column.name or f"column {column.number}"] = values
    except (ValueError, TypeError) as error:
        if not (is_optional and isinstance(error, EmptyTable)):
            raise ValueError(f"{name}: " + message_of(error)) from None
        note(f"{name} is empty, so that run has no nuisance regressors of its own", run=run.label)
        return whole_table({}, name, run.label, run.volumes)
    # Without the file's name, this is one note for all runs.
    for how, names in filled.items():
        note(f"leading n/a cells were read as {how} in {listed(names)}")
    has_header = grid.has_header or not columns
    seconds = _index_seconds(given, indices)
    return RunTable(columns, run.volumes, rows, name, run.label, has_header, seconds)
