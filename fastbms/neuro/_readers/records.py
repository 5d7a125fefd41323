"""Tables with a header and named fields, such as events and participants."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import nearest, quoted
from ..._options import message_of
from ..._tables.text import decoded

_MISSING = "", "n/a", "na", "nan"


class Records(NamedTuple):
    """A missing cell is empty."""

    path: Path
    cells: dict[str, list[str]]
    lines: list[int]

    def column(self, name: str) -> list[str]:
        if name not in self.cells:
            raise ValueError(f"{self.path} has no column {quoted(name)}{nearest(name, self.cells)}")
        return self.cells[name]

    def numbers(self, name: str) -> Array:
        values = np.full(len(self.lines), np.nan)
        for at, cell in enumerate(self.column(name)):
            try:
                values[at] = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") or "nan")
            except ValueError:
                values[at] = np.inf
            if np.isinf(values[at]):
                raise ValueError(
                    f"{self.path}, line {self.lines[at]}: {quoted(cell)} in column {quoted(name)} "
                    "is not a number"
                )
        return values


def _rows(text: str) -> list[tuple[int, list[str]]]:
    header = text.lstrip().partition("\n")[0]
    delimiter = next((mark for mark in "\t;," if mark in header), " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]


def read_records(path: Path, required: Sequence[str], notes: list[str]) -> Records:
    try:
        rows = _rows(re.sub("\r\n?", "\n", decoded(path.read_bytes(), notes)))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: " + message_of(error)) from None
    if not rows:
        raise ValueError(f"{path} is empty")
    (_, names), *body = rows
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"{path} has the column {quoted(twice[0])} twice")
    width = max(at for at, name in enumerate(names, 1) if name)
    for line, row in body:
        if len(row) < width or any(row[len(names) :]):
            raise ValueError(f"{path}, line {line} has {len(row)} cells for {width} columns")
    cells = {
        name: ["" if row[at].lower() in _MISSING else row[at] for _, row in body]
        for at, name in enumerate(names[:width])
    }
    found = Records(path, cells, [line for line, _ in body])
    for name in required:
        found.column(name)
    return found
