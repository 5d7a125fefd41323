"""The one reader of a study's tables: events, confounds, participants and an atlas's names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import nearest, quoted
from ..._options import about
from ..._paths import contents
from ..._tables.cells import MISSING, Row, is_number, is_text, plain_numbers, to_number
from ..._tables.lines import Line, cells_of, rows_of
from ..._tables.text import decoded, filled_lines

# fMRIPrep's confounds may have thousands of columns.
_LARGEST_BYTES = 256 << 20
_MOST_TITLES = 20


def composed(text: str) -> str:
    """In the one of Unicode's forms in which names are compared, and with plain spaces."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def _found(name: str, names: Sequence[str]) -> str | None:
    """The column of this name, or the only one that differs from it in case or spacing."""
    if composed(name) in names:
        return composed(name)

    def key(text: str) -> str:
        return re.sub(r"[\s_]", "", composed(text).casefold())

    alike = [other for other in names if key(other) == key(name)]
    return alike[0] if len(alike) == 1 else None


def _decimal_mark(cells: list[str]) -> str:
    """A comma is a decimal mark, unless it groups the thousands of numbers with points."""
    has_points = any("." in cell for cell in cells)
    return "." if has_points and all(is_number(cell, ".") for cell in cells) else ","


@dataclass(frozen=True)
class Records:
    """``cells`` has those of the columns in ``names`` that were kept."""

    path: Path
    names: list[str]
    cells: dict[str, list[str]]
    lines: list[int]

    def has(self, name: str) -> bool:
        return _found(name, self.names) is not None

    def _column(self, name: str) -> list[str]:
        if (found := _found(name, self.names)) is None:
            raise ValueError(f"{self.path} has no column {quoted(name)}{nearest(name, self.names)}")
        return self.cells[found]

    def _missing_mark(self) -> str:
        """That of BIDS, unless the file lacks it and has R's among its numbers."""
        if not any("n/a" in cells for cells in self.cells.values()):
            for cells in (cells for cells in self.cells.values() if "NA" in cells):
                if any(map(is_number, cells)) and not any(map(is_text, cells)):
                    return "NA"
        return "n/a"

    def texts(self, name: str) -> list[str]:
        """What is missing is empty. No other word is, as ``na`` may be a syllable."""
        mark = self._missing_mark()
        return ["" if cell == mark else cell for cell in self._column(name)]

    def labels(self, name: str) -> list[str]:
        """Texts, or codes: pandas writes 1 as 1.0 beside a missing cell, and MATLAB that as NaN."""
        cells = self.texts(name)
        if any(map(is_number, cells)) and not any(map(is_text, cells)):
            cells = ["" if cell.lower() in ("na", "nan", "n/a") else cell for cell in cells]
        return [re.sub(r"^(-?\d+)\.0*$", r"\1", cell) for cell in cells]

    def numbers(self, name: str, *, named: bool = True) -> Array:
        """NaN where a cell is missing. An error is ``named`` after the file."""
        cells = self._column(name)
        values = np.array(plain_numbers(cells) or np.full(len(cells), np.nan))
        given = [at for at in np.flatnonzero(np.isnan(values)) if cells[at].lower() not in MISSING]
        usual = _decimal_mark([cells[at] for at in given])
        for at in given:
            mark = next((mark for mark in (usual, ".", ",") if is_number(cells[at], mark)), None)
            values[at] = to_number(cells[at], mark) if mark else np.inf
        for at in np.flatnonzero(np.isinf(values))[:1]:
            cause = f"line {self.lines[at]}: {quoted(cells[at])} in column {quoted(name)}"
            raise ValueError(f"{f'{self.path}, ' if named else ''}{cause} is not a number")
        return values

    def at(self, rows: slice) -> "Records":
        cells = {name: column[rows] for name, column in self.cells.items()}
        return replace(self, cells=cells, lines=self.lines[rows])


def _delimiter(line: str) -> str:
    return next((mark for mark in "\t;,|" if mark in line), " ")


def _header_at(lines: list[Line], required: Sequence[str]) -> int:
    """The first line with the required names; or else the one above the first numbers."""
    top = [cells_of(line, _delimiter(line)) for _, line in lines[:_MOST_TITLES]]
    counts = [sum(_found(name, cells) is not None for name in required) for cells in top]
    if max(counts):
        return counts.index(max(counts))
    for at, cells in enumerate(top):
        words = [cell for cell in cells if is_text(cell) and any(map(str.isalpha, cell))]
        if 2 * len(words) < sum(map(bool, cells)):
            return max(at - 1, 0)
    return 0


def _is_remark(row: Row, width: int, *, marks_comments: bool) -> bool:
    """Whether a line is commented out, or is a sentence where a row has several cells."""
    first, *rest = row.cells
    if marks_comments and first.startswith("#") and (not any(rest) or is_number(first[1:].strip())):
        return True
    return width > 1 and " " in first and not any(rest) and not is_number(first.split()[0])


def _read(
    path: Path, required: Sequence[str], keep: Callable[[str], bool], notes: list[str]
) -> Records:
    lines = filled_lines(composed(decoded(contents(path, _LARGEST_BYTES, "tables"), notes)))
    if not lines:
        raise ValueError("it is empty")
    start = _header_at(lines, required)
    notes.extend(f"line {line} was read as a title" for line, _ in lines[:start])
    delimiter = _delimiter(header := lines[start][1].removeprefix("# "))
    names, body = cells_of(header, delimiter), lines[start + 1 :]
    first = cells_of(body[0][1], delimiter, len(names)) if body else []
    if len(first) == len(names) + 1 and first[0] == "1" and first[-1]:
        names.insert(0, "")  # R's header has no cell above its row numbers
    for name, count in Counter(filter(None, names)).most_common(1):
        if count > 1:
            raise ValueError(f"it has the column {quoted(name)} twice")
    width = max((at for at, name in enumerate(names, 1) if name), default=0)
    kept = [at for at, name in enumerate(names) if name and keep(name)]
    cells, numbers = {names[at]: list[str]() for at in kept}, []
    marks_comments = 2 * sum(line.startswith("#") for _, line in body) < len(body)  # not labels
    for row in rows_of(body, delimiter, len(names)):
        if _is_remark(row, width, marks_comments=marks_comments):
            notes.append(f"line {row.line} was read as a remark, not as data")
            continue
        if len(row.cells) < width or any(row.cells[len(names) :]):
            raise ValueError(f"line {row.line} has {len(row.cells)} cells for {width} columns")
        for at in kept:
            cells[names[at]].append(row.cells[at])
        numbers.append(row.line)
    return Records(path, list(filter(None, names)), cells, numbers)


def read_records(
    path: Path,
    required: Sequence[str],
    notes: list[str],
    keep: Callable[[str], bool] = lambda _: True,
) -> Records:
    """A table with a header. ``keep`` picks the columns that are held in memory."""
    about_it: list[str] = []
    with about(path):
        table = _read(path, required, keep, about_it)
    notes.extend(f"{path.name}: {note}" for note in about_it)
    for name in required:
        table.texts(name)
    return table
