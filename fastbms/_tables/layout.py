"""Find a table's title, header and body, and tell its columns of numbers from its text."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .cells import (
    Row,
    decimal_mark,
    is_number,
    is_text,
    plain_numbers,
    read_text,
    split_rows,
    to_number,
)

_LABEL_NAME = re.compile(
    r"|unnamed\d*|index|idx|level0|row(name|number)?s?|id|no|nr|ids|sid|pid|vp|ppt?"
    r"|(sub|subj|sbj|subject|participant|patient|animal)s?(id|idx|index|no|nr|num|number|code)?"
)


class Table(NamedTuple):
    """``values`` is NaN where a cell is missing, and throughout a column of text."""

    names: list[str] | None
    values: Array
    cells: list[list[str]]
    is_text: list[bool]
    lines: list[int]
    notes: list[str]

    def describe(self, column: int) -> str:
        named = self.names and self.names[column]
        return f"column {named!r}" if named else f"column {column + 1}"


def simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def names_labels(name: str) -> bool:
    """Whether a column of this name holds subject labels or row numbers."""
    return bool(_LABEL_NAME.fullmatch(simplified(name)))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: next(end for end in range(len(cells), 0, -1) if cells[end - 1])]


def _counts_columns(cells: list[str]) -> bool:
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _is_heading(row: Row, text_columns: list[bool]) -> bool:
    """Whether a row has words where the body has numbers, as no row of data would."""
    cells = _trimmed(row.cells)
    numbers = [cell for cell in cells if is_number(cell)]
    if not any(map(is_text, cells)):
        return not cells[0] and len(cells) > 2 and _counts_columns(cells[1:])
    if len(row.cells) != len(text_columns):
        return len(numbers) < len(cells) - len(numbers) or not numbers
    if not numbers:
        return len(cells) == 1 or any(
            is_text(c) and not t for c, t in zip(cells, text_columns, strict=False)
        )
    named = sum(is_text(c) and not t for c, t in zip(cells, text_columns, strict=False))
    numbered = len(cells) > 2 and _counts_columns(cells[1:])
    labelled = is_text(cells[0]) and (names_labels(cells[0]) or numbered)
    return labelled or named > len(numbers)


def _has_numbered_header(body: list[Row], expected_rows: int | None) -> bool:
    """Whether the first row is 0, 1, 2..., as pandas names columns by default."""
    first = _trimmed(body[0].cells)
    if len(body) < 2 or not _counts_columns(first if first[0] else first[1:]):
        return False
    if expected_rows is not None:
        return len(body) == expected_rows + 1
    if all(re.fullmatch(r"[-+]?\d*", cell) for row in body for cell in row.cells):
        raise ValueError(
            f"line {body[0].line} could be column numbers or data; add a header of names"
        )
    return True


def _parts(
    rows: list[Row], expected_rows: int | None, notes: list[str]
) -> tuple[list[str] | None, list[Row]]:
    """The header, if there is one, and the body."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    last_cell = _trimmed(rows[-1].cells)[-1]
    none = f"it has no rows of numbers; line {rows[-1].line} ends with {last_cell!r}"
    if not numeric:
        raise ValueError(none)
    sample = numeric[len(numeric) // 2 :][:15]
    width = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    typical = [row.cells for row in sample if len(row.cells) == width]
    text_columns = [
        2 * sum(map(is_text, column)) > len(column) for column in zip(*typical, strict=True)
    ]
    count = next((i for i, row in enumerate(rows) if not _is_heading(row, text_columns)), None)
    if count is None:
        raise ValueError(none)
    headings, body, names = rows[:count], rows[count:], None
    used = max(len(_trimmed(row.cells)) for row in body)
    last = _trimmed(headings[-1].cells) if headings else []
    if last and (len(last) > 1 or used == 1 or (used == 2 and text_columns[0])):
        fits = len(last) <= max(width, used) and len(headings[-1].cells) >= min(width, used)
        # R's header has no cell above the row names.
        row_names = text_columns[0] or all(row.cells[0].isdecimal() for row in body)
        if fits or (row_names and len(last) == used - 1):
            names, used = (last if fits else ["", *last]), max(used, len(last))
            names += [""] * (used - len(names))
            headings.pop()
    if names is None and _has_numbered_header(body, expected_rows):
        names = _trimmed(body.pop(0).cells)
        names += [""] * (used - len(names))
        notes.append("its first row numbers the columns, and was read as the header")
    notes.extend(
        f"line {row.line} was read as a title, not as data or column names" for row in headings
    )
    for row in body:
        if not min(width, used) <= len(row.cells) or len(_trimmed(row.cells)) > width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but most rows have {width}"
            )
    return names, [Row(row.line, (row.cells + [""] * used)[:used]) for row in body]


def _holds_text(table: Table, j: int) -> bool:
    """Whether a column is text; an error if it mixes words with numbers."""
    column = table.cells[j]
    words = [i for i, cell in enumerate(column) if is_text(cell)]
    if not words or (table.names and names_labels(table.names[j])):
        return bool(words)
    # Words that merely decorate numbers, as in "12.5 ms", must not pass for labels.
    decorated = all(
        re.fullmatch(r"\W*\d*[.,]\d+\W*\w{0,3}|\W+[\d.,]+\W*", column[i]) for i in words
    )
    if decorated or any(map(is_number, column)):
        place = f"line {table.lines[words[0]]}, {table.describe(j)}"
        raise ValueError(f"{place}: {column[words[0]]!r} is not a number")
    return True


def _assemble(
    names: list[str] | None, body: list[Row], delimiter: str, decimal: str | None, notes: list[str]
) -> Table:
    if repeated := [name for name, count in Counter(names or ()).items() if name and count > 1]:
        raise ValueError(f"the column name {repeated[0]!r} appears more than once")
    columns = [list(column) for column in zip(*(row.cells for row in body), strict=True)]
    kept = [j for j, column in enumerate(columns) if any(column) or (names and names[j])]
    columns, names = [columns[j] for j in kept], names and [names[j] for j in kept]
    lines, values = [row.line for row in body], np.full((len(body), len(kept)), np.nan)
    table, plain = (
        Table(names, values, columns, [], lines, notes),
        list(map(plain_numbers, columns)),
    )
    table.is_text.extend(own is None and _holds_text(table, j) for j, own in enumerate(plain))
    numeric = [j for j, text in enumerate(table.is_text) if not text]
    mark = "."
    if decimal or any("," in "".join(columns[j]) for j in numeric):
        cells = [pair for j in numeric for pair in zip(lines, columns[j], strict=True)]
        mark = decimal_mark([pair for pair in cells if is_number(pair[1])], delimiter, decimal)
    for j in numeric:
        values[:, j] = (mark == "." and plain[j]) or [to_number(cell, mark) for cell in columns[j]]
    return table


def read_table(
    path: Path, *, expected_rows: int | None = None, decimal: str | None = None
) -> Table:
    """Read a table; errors give the cause and leave it to the caller to name the file.

    ``expected_rows`` settles whether a first row of small integers is a header. Only
    with it may a table have a single column.
    """
    notes: list[str] = []
    rows, delimiter = split_rows(read_text(path, notes), expected_rows is not None)
    return _assemble(*_parts(rows, expected_rows, notes), delimiter, decimal, notes)
